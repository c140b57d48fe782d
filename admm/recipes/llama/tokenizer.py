"""A model's own tokenizer, from tokenizer.json or from a GGUF file's vocabulary."""

import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import tokenizers

from admm.jobs.errors import UserError
from admm.recipes.llama import byte_pairs, sentence_pieces

_SPECIAL_TOKEN_TYPES = (3, 4)  # GGUF's numbers for control tokens and for those added by a user.


class Tokenizer(NamedTuple):
    encode: Callable[[str], list[int]]  # It adds no special token.
    start: list[int]  # The tokens that the model expects before any text.


def from_json(text: str, source: object) -> Tokenizer:
    """Loads the `text` of a tokenizer.json. `source` names the model in messages."""
    try:
        description = json.loads(text) | {"truncation": None, "padding": None}
        loaded: Any = tokenizers.Tokenizer.from_str(json.dumps(description))
        if hasattr(loaded, "compile"):  # From version 1.0 of `tokenizers`.
            loaded = loaded.compile()
        plain_ids = list(loaded.encode("a", add_special_tokens=False).ids)
        marked_ids = list(loaded.encode("a", add_special_tokens=True).ids)
    except Exception as error:  # The errors of `tokenizers` have no type of their own.
        raise UserError(f"The tokenizer of {source} cannot be read: {error}") from error

    def encode(text: str) -> list[int]:
        return list(loaded.encode(text, add_special_tokens=False).ids)

    # The start is whatever the tokenizer puts before a text: "<s>", if "a" gives "<s> a </s>".
    start = marked_ids[: marked_ids.index(plain_ids[0])] if plain_ids else []
    return Tokenizer(encode, start)


def from_gguf(fields: Mapping[str, Any], source: object) -> Tokenizer:
    """Builds the tokenizer that llama.cpp would run.

    Args:
      fields: The file's keys below "tokenizer.ggml.". Its "model" is "gpt2" for byte pairs and
        "llama" for SentencePiece, and its "pre" names how text is split into words.
      source: Names the model in messages.
    """
    kind = fields.get("model")
    splitter: Any = fields.get("pre")
    splitter = byte_pairs.ALIASES.get(splitter, splitter)

    unsupported_settings = ["remove_extra_whitespaces", "precompiled_charsmap"]
    if kind == "gpt2":
        unsupported_settings.append("add_space_prefix")
    for name in unsupported_settings:
        if fields.get(name):
            raise UserError(f"{source} has the setting {name}, which is not supported.")

    special_ids = {}
    for token_id, token_type in enumerate(fields.get("token_type", ())):
        if token_type in _SPECIAL_TOKEN_TYPES:
            special_ids[fields["tokens"][token_id]] = token_id

    if kind == "gpt2" and splitter in byte_pairs.SPLITTERS:
        description = byte_pairs.description(fields, splitter, special_ids)
        encode = from_json(json.dumps(description), source).encode
    elif kind == "llama" and splitter in (None, "default"):
        encode = sentence_pieces.encoder(fields, special_ids)
    else:
        raise UserError(f"{source} has the tokenizer {kind} ({splitter}), which is not supported.")

    has_start_by_default = kind == "llama" or splitter == "llama-bpe"
    has_start = fields.get("add_bos_token", has_start_by_default)
    return Tokenizer(encode, [fields.get("bos_token_id", 1)] if has_start else [])
