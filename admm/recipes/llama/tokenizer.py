"""A model's own tokenizer, from tokenizer.json or from a GGUF file's vocabulary.

GGUF holds a vocabulary, and names one of llama.cpp's two kinds of tokenizer.

Byte pairs: the text is split into words, and the bytes of each word are merged. GGUF stores the
merges, but only names the splitter. So we describe each splitter here, for `tokenizers` to run.

Sentence pieces: a text begins as single characters. Then, again and again, the two neighbouring
pieces that make the token of the highest score are joined. With the scores {"bc": 2, "ab": 1,
"abc": 0}:

    a b c d   ->   a bc d   ->   abc d

Of equal scores, the leftmost pair goes first. A ranked list of merges, as `tokenizers` takes it,
cannot say that, and converters do write equal scores. So we run that algorithm here.
"""

import functools
import heapq
import itertools
import json
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import tokenizers
from gguf import TokenType

from admm.jobs.errors import UserError

SPACE = "▁"  # SentencePiece's sign for a space.
# tokenizer.json must state all of these for each added token.
TOKEN_OPTIONS = dict.fromkeys(("single_word", "lstrip", "rstrip", "normalized", "special"), False)
# Maps each byte to a printable character. With "use_regex", it first splits as GPT-2 does.
_BYTES = {"type": "ByteLevel", "add_prefix_space": False, "trim_offsets": True, "use_regex": True}


def _word_splitter(digits: str) -> list[dict[str, Any]]:
    """Describes the splitter of Llama 3 and Qwen, which differ only in the pattern for `digits`."""
    alternatives = [
        r"(?i:'s|'t|'re|'ve|'m|'ll|'d)",  # English contractions.
        r"[^\r\n\p{L}\p{N}]?\p{L}+",  # A word, with the space or sign before it.
        digits,
        r" ?[^\s\p{L}\p{N}]+[\r\n]*",  # Punctuation.
        r"\s*[\r\n]+",  # Line breaks.
        r"\s+(?!\S)",  # Spaces, but for the last one before a word.
        r"\s+",
    ]
    pattern = {"Regex": "|".join(alternatives)}
    split = {"type": "Split", "pattern": pattern, "behavior": "Isolated", "invert": False}
    return [split, _BYTES | {"use_regex": False}]


SPLITTERS: dict[str, list[dict[str, Any]]] = {
    "gpt-2": [_BYTES],
    "smollm": [{"type": "Digits", "individual_digits": True}, _BYTES],
    "llama-bpe": _word_splitter(digits=r"\p{N}{1,3}"),
    "qwen2": _word_splitter(digits=r"\p{N}"),
}
# Names that llama.cpp treats exactly like one of the above.
ALIASES = {
    **dict.fromkeys("phi-2 jina-es jina-de jina-v2-es jina-v2-de".split(), "gpt-2"),
    **dict.fromkeys("gigachat a.x-4.0 mellum".split(), "gpt-2"),
    **dict.fromkeys("llama3 llama-v3 falcon3 falcon-h1 pixtral midm-2.0 lfm2".split(), "llama-bpe"),
    **dict.fromkeys("deepseek-r1-qwen megrez kormo".split(), "qwen2"),
}


class Tokenizer(NamedTuple):
    encode: Callable[[str], list[int]]  # It adds no special token.
    start: list[int]  # The tokens that the model expects before any text.


def from_json(description: dict[str, Any], source: object) -> Tokenizer:
    """Loads the contents of a tokenizer.json. `source` names the model in messages."""
    try:
        description = description | {"truncation": None, "padding": None}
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
    splitter = ALIASES.get(splitter, splitter)

    unsupported_settings = ["remove_extra_whitespaces", "precompiled_charsmap"]
    if kind == "gpt2":
        unsupported_settings.append("add_space_prefix")
    for name in unsupported_settings:
        if fields.get(name):
            raise UserError(f"{source} has the setting {name}, which is not supported.")

    special_ids = {}
    for token_id, token_type in enumerate(fields.get("token_type", ())):
        if token_type in (TokenType.CONTROL, TokenType.USER_DEFINED):
            special_ids[fields["tokens"][token_id]] = token_id

    if kind == "gpt2" and splitter in SPLITTERS:
        encode = from_json(_byte_pairs(fields, splitter, special_ids), source).encode
    elif kind == "llama" and splitter in (None, "default"):
        encode = _sentence_pieces(fields, special_ids)
    else:
        raise UserError(f"{source} has the tokenizer {kind} ({splitter}), which is not supported.")

    has_start_by_default = kind == "llama" or splitter == "llama-bpe"
    has_start = fields.get("add_bos_token", has_start_by_default)
    return Tokenizer(encode, [fields.get("bos_token_id", 1)] if has_start else [])


def name_of_splitter(steps: list[dict[str, Any]]) -> str | None:
    """Returns llama.cpp's name for the steps of a tokenizer.json's pre-tokenizer, if we know it."""
    comparable_steps = []
    for step in steps:
        if step["type"] == "ByteLevel":
            # Older files leave out "use_regex", and offsets do not change the tokens.
            step = {"use_regex": True} | step | {"trim_offsets": True}
        comparable_steps.append(step)
    for name, known_steps in SPLITTERS.items():
        if comparable_steps == known_steps:
            return name
    return None


def _byte_pairs(
    fields: Mapping[str, Any], splitter: str, special_ids: Mapping[str, int]
) -> dict[str, Any]:
    """Returns the contents of the tokenizer.json that gives the same tokens.

    Args:
      fields: The file's keys below "tokenizer.ggml.".
      splitter: One of `SPLITTERS`.
      special_ids: The tokens that are never split or merged, such as "<s>", with their ids.
    """
    added_tokens = []
    for token, token_id in special_ids.items():
        added_tokens.append({"id": token_id, "content": token, **TOKEN_OPTIONS})
    return {
        "version": "1.0",
        "added_tokens": added_tokens,
        "normalizer": {"type": "NFC"} if splitter == "qwen2" else None,
        "pre_tokenizer": {"type": "Sequence", "pretokenizers": SPLITTERS[splitter]},
        "model": {
            "type": "BPE",
            "vocab": {token: token_id for token_id, token in enumerate(fields["tokens"])},
            "merges": [merge.split(" ") for merge in fields["merges"]],
            # Llama 3 takes a word that is in its vocabulary whole, whatever the merges say.
            "ignore_merges": splitter == "llama-bpe",
        },
    }


def _sentence_pieces(
    fields: Mapping[str, Any], special_ids: Mapping[str, int]
) -> Callable[[str], list[int]]:
    """Returns the function from a text to its tokens' ids. The arguments are as above."""
    ids = {token: token_id for token_id, token in enumerate(fields["tokens"])}
    scores = dict(zip(fields["tokens"], fields["scores"], strict=True))
    unknown_id = fields.get("unknown_token_id", 0)
    prefix = " " if fields.get("add_space_prefix", True) else ""
    joinable_pairs: set[tuple[str, str]] = set()
    for token in ids:
        joinable_pairs.update(itertools.pairwise(token))

    @functools.cache  # Words recur, so most are joined only once.
    def encode_word(word: str) -> list[int]:
        word_ids = []
        for piece in _join_pieces(word, scores):
            if piece in ids:
                word_ids.append(ids[piece])
            else:  # A character that has no token is spelled by its bytes.
                word_ids += [ids.get(f"<0x{byte:02X}>", unknown_id) for byte in piece.encode()]
        return word_ids

    def encode(text: str) -> list[int]:
        text_ids = []
        for part in _split_at_special_tokens(text, special_ids):
            if part in special_ids:
                text_ids.append(special_ids[part])
                continue
            for word in _words((prefix + part).replace(" ", SPACE), joinable_pairs):
                text_ids += encode_word(word)
        return text_ids

    return encode


def _split_at_special_tokens(text: str, special_tokens: Collection[str]) -> list[str]:
    """Turns "a<s>b" into ["a", "<s>", "b"]."""
    longest_first = sorted((token for token in special_tokens if token), key=len, reverse=True)
    parts = [text]
    if longest_first:
        pattern = "|".join(re.escape(token) for token in longest_first)
        parts = re.split(f"({pattern})", text)
    return [part for part in parts if part]


def _words(text: str, joinable_pairs: set[tuple[str, str]]) -> list[str]:
    """Cuts between any two characters that no token has side by side.

    No join can cross such a cut, so each word can be tokenized on its own.
    """
    words = []
    start = 0
    for position, pair in enumerate(itertools.pairwise(text), 1):
        if pair not in joinable_pairs:
            words.append(text[start:position])
            start = position
    words.append(text[start:])
    return words


def _join_pieces(word: str, scores: Mapping[str, float]) -> list[str]:
    """Joins the characters of a word until no two neighbouring pieces make a token.

    A piece is `word[start:end]`, and two dicts link the pieces to their neighbours. For the pieces
    a, bc and d, `end_by_start` is {0: 1, 1: 3, 3: 4} and `start_by_end` is {1: 0, 3: 1, 4: 3}.

    A heap holds the possible joins, the best first. A join can spoil others that wait there.
    Those are not removed, but skipped when they come up.
    """
    end_by_start = {start: start + 1 for start in range(len(word))}
    start_by_end = {end: start for start, end in end_by_start.items()}
    joins: list[tuple[float, int, int]] = []  # Minus the score, the start and the end.

    def offer_join(start: int) -> None:
        """Adds the join of the piece at `start` with the next one, if they make a token."""
        middle = end_by_start[start]
        if middle == len(word):
            return
        end = end_by_start[middle]
        if word[start:end] in scores:
            heapq.heappush(joins, (-scores[word[start:end]], start, end))

    for start in range(len(word)):
        offer_join(start)
    while joins:
        _, start, end = heapq.heappop(joins)
        middle = end_by_start.get(start)
        if middle is None or end_by_start.get(middle) != end:
            continue  # One of the two pieces has been joined to another since.
        del end_by_start[middle]
        end_by_start[start] = end
        start_by_end[end] = start
        offer_join(start)
        if start > 0:
            offer_join(start_by_end[start])
    return [word[start:end] for start, end in end_by_start.items()]
