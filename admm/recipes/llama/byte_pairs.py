"""The byte-pair tokenizer of a GGUF file, described as the `tokenizers` library takes it.

Such a tokenizer first splits text into words, and then merges the bytes of each word. GGUF stores
the merges, but only names the splitter. So we hold the description of each splitter here.
"""

from collections.abc import Mapping
from typing import Any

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


def description(
    fields: Mapping[str, Any], splitter: str, special_ids: Mapping[str, int]
) -> dict[str, Any]:
    """Returns the contents of the tokenizer.json that gives the same tokens.

    Args:
      fields: The file's keys below "tokenizer.ggml.".
      splitter: One of `SPLITTERS`.
      special_ids: The tokens that are never split or merged, such as "<s>", with their ids.
    """
    options = dict.fromkeys(("single_word", "lstrip", "rstrip", "normalized", "special"), False)
    added_tokens = []
    for token, token_id in special_ids.items():
        added_tokens.append({"id": token_id, "content": token, **options})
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
