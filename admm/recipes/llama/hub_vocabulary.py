"""A Hugging Face folder's tokenizer, as a GGUF file holds it.

tokenizer.json describes every step from a text to its tokens. GGUF holds only the vocabulary, and
names one of the tokenizers that are built into llama.cpp. So we recognise the steps, and then check
on a sample that the tokenizer which we named gives the same tokens.
"""

import re
from pathlib import Path
from typing import Any

import gguf
from gguf import TokenType

from admm.recipes.llama import byte_pairs, hub_files, tokenizer
from admm.recipes.llama.gguf_contents import cannot_convert
from admm.recipes.llama.tokenizer import Tokenizer

_SAMPLE = (
    "It's 12345 o'clock, and THEY'LL say 3.14 (or so)...\n\n"
    "def twice(x):\n    return 2 * x  # Done!\r\n\t"
    "Größe, naïve, “déjà vu”, Привет, 東京の天気, 안녕, مرحبا 🙂 and the end.\n"
)
_BYTE_TOKEN = re.compile(r"<0x[0-9A-F]{2}>")
# Some models do not mark these as special, but llama.cpp must not print them as text.
_CONTROL_TOKEN = re.compile(r"<[|｜].*[|｜]>")
_SPACE = "▁"  # SentencePiece's sign for a space.


def add_tokenizer(writer: gguf.GGUFWriter, folder: Path, size: int) -> None:
    """Adds the folder's vocabulary, special tokens and chat templates to the writer's metadata.

    Args:
      writer: Collects the metadata.
      folder: The model's folder.
      size: The rows of the model's token table, which may be more than the tokenizer uses.
    """
    description = hub_files.read_json(folder / "tokenizer.json")
    original = tokenizer.from_json(hub_files.read_text(folder / "tokenizer.json"), folder)
    model = description["model"]
    if model.get("type", "BPE") != "BPE" or "merges" not in model:
        raise cannot_convert(folder, f"its tokenizer is of the type {model.get('type')}")

    tokens, types = _tokens(folder, description, size)
    if model.get("byte_fallback"):
        _add_sentence_pieces(writer, folder, description, tokens)
    else:
        _add_byte_pairs(writer, folder, description)
    writer.add_token_list(tokens)
    writer.add_token_types([int(token_type) for token_type in types])
    _add_special_tokens(writer, folder, tokens, original.start)
    _check_same_tokens(writer, folder, original)

    templates = hub_files.chat_templates(folder)
    writer.add_chat_template([{"name": name, "template": text} for name, text in templates.items()])


def _tokens(
    folder: Path, description: dict[str, Any], size: int
) -> tuple[list[str], list[TokenType]]:
    """Returns the text and the type of the token in each row of the model's table."""
    model = description["model"]
    added_tokens = description.get("added_tokens") or []
    ids = [*model["vocab"].values(), *(token["id"] for token in added_tokens)]
    if max(ids) >= size:
        raise cannot_convert(folder, "its tokenizer has more tokens than its model")

    tokens = [f"[PAD{token_id}]" for token_id in range(size)]
    types = [TokenType.UNUSED] * size
    for text, token_id in model["vocab"].items():
        is_byte = model.get("byte_fallback") and _BYTE_TOKEN.fullmatch(text)
        tokens[token_id] = text
        types[token_id] = TokenType.BYTE if is_byte else TokenType.NORMAL

    for token in added_tokens:
        text = token["content"]
        if token.get("special") or _CONTROL_TOKEN.fullmatch(text):
            types[token["id"]] = TokenType.CONTROL
        else:
            types[token["id"]] = TokenType.USER_DEFINED
            if model.get("byte_fallback"):
                text = text.replace(_SPACE, " ")  # llama.cpp looks for these in the plain text.
        tokens[token["id"]] = text
        if token.get("lstrip") or token.get("rstrip") or token.get("single_word"):
            print(f"Note: GGUF cannot say how the token {text} treats the text beside it.")

    if len(set(tokens)) < size:
        raise cannot_convert(folder, "its tokenizer has the same token twice")
    return tokens, types


def _add_byte_pairs(writer: gguf.GGUFWriter, folder: Path, description: dict[str, Any]) -> None:
    splitter = byte_pairs.name_of_splitter(_steps(description.get("pre_tokenizer")))
    normalizers = {step["type"] for step in _steps(description.get("normalizer"))}
    # Qwen composes accents with their letters, as nearly all text has them anyway.
    if splitter is None or not normalizers <= {"NFC"}:
        raise cannot_convert(folder, "its tokenizer splits text in a way that we do not know")
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre(splitter)
    writer.add_token_merges([" ".join(pair) for pair in _merges(description)])


def _add_sentence_pieces(
    writer: gguf.GGUFWriter, folder: Path, description: dict[str, Any], tokens: list[str]
) -> None:
    """llama.cpp joins the pair that makes the token of the highest score, and knows no merges.

    So a token's score is minus the rank of the first merge that makes it.
    """
    steps = _steps(description.get("normalizer")) + _steps(description.get("pre_tokenizer"))
    adds_space = False
    for step in steps:
        if step["type"] == "Prepend":
            adds_space = True
        elif step["type"] == "Metaspace":
            is_on = step.get("add_prefix_space", True)  # The older form of the setting.
            adds_space |= is_on and step.get("prepend_scheme") != "never"
        elif step != {"type": "Replace", "pattern": {"String": " "}, "content": _SPACE}:
            raise cannot_convert(folder, f"its tokenizer has the step {step['type']}")
    if sum(bool(_BYTE_TOKEN.fullmatch(token)) for token in tokens) < 256:
        raise cannot_convert(folder, "its tokenizer lacks the tokens of some bytes")

    merges = _merges(description)
    rank_by_token: dict[str, int] = {}
    for rank, (left, right) in enumerate(merges):
        rank_by_token.setdefault(left + right, rank)
    writer.add_tokenizer_model("llama")
    writer.add_tokenizer_pre("default")
    writer.add_token_scores([-float(rank_by_token.get(token, len(merges))) for token in tokens])
    writer.add_add_space_prefix(adds_space)


def _steps(stage: dict[str, Any] | None) -> list[dict[str, Any]]:
    """Lists the steps of a normalizer or pre-tokenizer: none, one, or a sequence of them."""
    if stage is None:
        return []
    if stage["type"] != "Sequence":
        return [stage]
    steps = []
    for part in stage.get("normalizers", stage.get("pretokenizers", [])):
        steps += _steps(part)
    return steps


def _merges(description: dict[str, Any]) -> list[list[str]]:
    """Older files write the merge ["a", "b"] as "a b"."""
    merges = description["model"]["merges"]
    return [merge.split(" ") if isinstance(merge, str) else merge for merge in merges]


def _add_special_tokens(
    writer: gguf.GGUFWriter, folder: Path, tokens: list[str], start: list[int]
) -> None:
    if len(start) > 1:
        raise cannot_convert(folder, "its tokenizer begins a text with several tokens")
    start_ids = start or _ids_with_role("bos", folder, tokens)
    end_ids = _ids_with_role("eos", folder, tokens)
    unknown_ids = _ids_with_role("unk", folder, tokens)
    padding_ids = _ids_with_role("pad", folder, tokens)

    writer.add_add_bos_token(bool(start))
    if start_ids:
        writer.add_bos_token_id(start_ids[0])
    if unknown_ids:
        writer.add_unk_token_id(unknown_ids[0])
    if padding_ids:
        writer.add_pad_token_id(padding_ids[0])
    # A chat model may stop at several tokens, and GGUF has three keys for them.
    adders = writer.add_eos_token_id, writer.add_eot_token_id, writer.add_eom_token_id
    for add, token_id in zip(adders, end_ids, strict=False):
        add(token_id)
    if len(end_ids) > len(adders):
        print(f"Note: GGUF names only three end tokens, so it lacks {end_ids[len(adders) :]}.")
    if not end_ids:
        print(f"Note: {folder} names no eos_token, so llama.cpp will not know where a text ends.")


def _ids_with_role(role: str, folder: Path, tokens: list[str]) -> list[int]:
    """Returns the ids that the folder gives for a role such as "eos". The tokenizer's is first."""
    ids: list[Any] = []
    text = hub_files.special_tokens(folder).get(role)
    if text in tokens:
        ids.append(tokens.index(text))
    for name in ("config.json", "generation_config.json"):
        setting = hub_files.read_optional_json(folder / name).get(f"{role}_token_id")
        ids += setting if isinstance(setting, list) else [setting]
    return [token_id for token_id in dict.fromkeys(ids) if token_id in range(len(tokens))]


def _check_same_tokens(writer: gguf.GGUFWriter, folder: Path, original: Tokenizer) -> None:
    fields = {}
    for key, field in writer.kv_data[0].items():
        fields[key.removeprefix("tokenizer.ggml.")] = field.value
    if tokenizer.from_gguf(fields, folder).encode(_SAMPLE) != original.encode(_SAMPLE):
        raise cannot_convert(folder, "llama.cpp would split a text into other tokens")
