"""A Hugging Face folder as a GGUF file holds it: its settings, its tensors and its tokenizer.

tokenizer.json describes every step from a text to its tokens. GGUF holds only the vocabulary, and
names one of the tokenizers that are built into llama.cpp. So we recognise the steps, and then check
on a sample that the tokenizer which we named gives the same tokens.
"""

import dataclasses
import functools
import math
import re
import shutil
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import gguf
import numpy as np
from gguf import GGMLQuantizationType as Kind
from gguf import TokenType

from admm import extend
from admm.jobs.errors import UserError
from admm.recipes.llama import checkpoint, gguf_file, hub_config, network, tokenizer
from admm.recipes.llama.checkpoint import FileContents, Tensor
from admm.recipes.llama.hub_config import Vocabulary
from admm.recipes.llama.network import Architecture, Rope
from admm.recipes.llama.tokenizer import SPACE

# What transformers assumes for a model that states no context.
_DEFAULT_CONTEXT = {"llama": 2048, "mistral": 131_072, "qwen2": 32_768, "qwen3": 32_768}
# What `gguf.Metadata` guesses from the name of the folder that it is given.
_GUESSES = ("basename", "finetune", "version", "size_label")
_SAMPLE = (
    "It's 12345 o'clock, and THEY'LL say 3.14 (or so)...\n\n"
    "def twice(x):\n    return 2 * x  # Done!\r\n\t"
    "Größe, naïve, “déjà vu”, Привет, 東京の天気, 안녕, مرحبا 🙂 and the end.\n"
)
_BYTE_TOKEN = re.compile(r"<0x[0-9A-F]{2}>")
# Some models do not mark these as special, but llama.cpp must not print them as text.
_CONTROL_TOKEN = re.compile(r"<[|｜].*[|｜]>")


def contents(
    folder: Path,
    config: dict[str, Any],
    vocabulary: Vocabulary,
    kinds: Mapping[str, Kind],
    read: Callable[[str], np.ndarray],
) -> FileContents:
    """Describes the folder as a GGUF file, or refuses what llama.cpp would not run as we do.

    Args:
      folder: The model's folder.
      config: Its config.json.
      vocabulary: Its tokenizer.
      kinds: The precision of each leaf.
      read: Returns one leaf.
    """
    architecture = hub_config.architecture(folder, config)
    rope = hub_config.rope(folder, dict(config), architecture.head_size)
    model_type = config["model_type"]
    family = "llama" if model_type == "mistral" else model_type
    _check_runs_in_llama_cpp(folder, family, architecture, rope)
    if math.isinf(architecture.context):
        architecture = architecture._replace(context=_DEFAULT_CONTEXT[model_type])

    writer = gguf.GGUFWriter(None, family)  # It only collects the metadata.
    writer.add_type("model")
    _add_description(writer, folder)
    _add_settings(writer, architecture, rope)
    _add_tokenizer(writer, folder, vocabulary, architecture.vocabulary)

    tensors = {}
    if rope.slowing is not None:
        name = gguf_file.ROPE_FACTORS
        slowing = rope.slowing.astype(np.float32)
        tensors[name] = Tensor(name, slowing.shape, Kind.F32, slowing.copy)
    leaves = extend.named(network.shapes(architecture))
    for path in sorted(leaves, key=_block_number):
        tensors[path] = Tensor(
            name=checkpoint.tensor_name(path, gguf_file.SPELLING),
            shape=leaves[path].shape,
            kind=kinds[path],
            read=functools.partial(read, path),
            row_order=_row_order(path, architecture) if family == "llama" else None,
        )
    return FileContents(writer.kv_data[0], tensors)


def _cannot_convert(folder: Path, reason: str) -> UserError:
    """Returns the error for a folder that we can read, but cannot write as GGUF."""
    return UserError(
        f"{folder} cannot be written as GGUF here, because {reason}. llama.cpp's "
        "convert_hf_to_gguf.py and llama-quantize may take it."
    )


def _check_runs_in_llama_cpp(
    folder: Path, family: str, architecture: Architecture, rope: Rope
) -> None:
    """llama.cpp has code of its own for each family, and Qwen's lacks some of Llama's options."""
    if family != "llama" and rope.slowing is not None:
        raise _cannot_convert(folder, f"llama.cpp's {family} has no rope_type llama3")
    if family == "qwen3" and architecture.biased:
        raise _cannot_convert(folder, "llama.cpp's qwen3 has no attention_bias")
    if family == "qwen2" and architecture.heads * architecture.head_size != architecture.width:
        raise _cannot_convert(folder, "llama.cpp's qwen2 has no head_dim of its own")


def _add_description(writer: gguf.GGUFWriter, folder: Path) -> None:
    """Adds the model's name and its settings for generation."""
    # The hub's cache keeps a model in models--OWNER--NAME/snapshots/COMMIT.
    folder = folder.resolve()
    is_cached = folder.parent.name == "snapshots"
    name = folder.parent.parent.name.rpartition("--")[2] if is_cached else folder.name
    # It gets this one file alone, or else it would parse the model card too, and fail on many.
    with tempfile.TemporaryDirectory() as alone:
        if (folder / "generation_config.json").is_file():
            shutil.copy(folder / "generation_config.json", alone)
        metadata = gguf.Metadata.load(model_path=Path(alone), model_name=name)
    dataclasses.replace(metadata, **dict.fromkeys(_GUESSES)).set_gguf_meta_model(writer)


def _add_settings(writer: gguf.GGUFWriter, architecture: Architecture, rope: Rope) -> None:
    writer.add_block_count(architecture.blocks)
    writer.add_context_length(int(architecture.context))
    writer.add_embedding_length(architecture.width)
    writer.add_feed_forward_length(architecture.hidden)
    writer.add_vocab_size(architecture.vocabulary)
    writer.add_head_count(architecture.heads)
    writer.add_head_count_kv(architecture.key_heads)
    writer.add_key_length(architecture.head_size)
    writer.add_value_length(architecture.head_size)
    writer.add_layer_norm_rms_eps(architecture.epsilon)
    writer.add_rope_dimension_count(architecture.head_size)
    writer.add_rope_freq_base(rope.base)
    if rope.yarn_context:
        writer.add_rope_scaling_type(gguf.RopeScalingType.YARN)
        writer.add_rope_scaling_factor(rope.factor)
        writer.add_rope_scaling_orig_ctx_len(rope.yarn_context)
    elif rope.factor != 1:
        writer.add_rope_scaling_type(gguf.RopeScalingType.LINEAR)
        writer.add_rope_scaling_factor(rope.factor)


def _block_number(path: str) -> int:
    """Returns -1 for a leaf outside the blocks."""
    module = path.split("/")[0]
    return int(module.removeprefix("block")) if module.startswith("block") else -1


def _row_order(path: str, architecture: Architecture) -> np.ndarray | None:
    """Returns the order in which llama.cpp's Llama wants the rows of a leaf, if it is another.

    Rotary positions turn pairs of a head's entries. A folder pairs each entry in the first half of
    a head with one in the second half, and llama.cpp pairs neighbours. So in the queries and keys,
    two heads of four rows go from 0 1 2 3, 4 5 6 7 to 0 2 1 3, 4 6 5 7.
    """
    heads_by_layer = {"query": architecture.heads, "key": architecture.key_heads}
    layer = path.split("/")[-2]
    if layer not in heads_by_layer:
        return None
    heads = heads_by_layer[layer]
    pairs = len(architecture.frequencies)
    rows = np.arange(heads * 2 * pairs).reshape(heads, 2, pairs)
    return rows.swapaxes(1, 2).ravel()


def _add_tokenizer(
    writer: gguf.GGUFWriter, folder: Path, vocabulary: Vocabulary, size: int
) -> None:
    """`size` counts the rows of the embedding table, which may be more than the tokenizer uses."""
    description = vocabulary.description
    model = description["model"]
    if model.get("type", "BPE") != "BPE" or "merges" not in model:
        raise _cannot_convert(folder, f"its tokenizer is of the type {model.get('type')}")

    tokens, types = _tokens(folder, description, size)
    if model.get("byte_fallback"):
        _add_sentence_pieces(writer, folder, description, tokens)
    else:
        _add_byte_pairs(writer, folder, description)
    writer.add_token_list(tokens)
    writer.add_token_types([int(token_type) for token_type in types])
    _add_special_tokens(writer, folder, vocabulary, size)

    converted = tokenizer.from_gguf(gguf_file.fields(writer.kv_data[0], "tokenizer.ggml."), folder)
    if converted.encode(_SAMPLE) != vocabulary.tokenizer.encode(_SAMPLE):
        raise _cannot_convert(folder, "llama.cpp would split a text into other tokens")


def _tokens(
    folder: Path, description: dict[str, Any], size: int
) -> tuple[list[str], list[TokenType]]:
    """Returns the text and the type of the token in each row of the model's table."""
    model = description["model"]
    added_tokens = description["added_tokens"]
    ids = [*model["vocab"].values(), *(token["id"] for token in added_tokens)]
    if max(ids) >= size:
        raise _cannot_convert(folder, "its tokenizer has more tokens than its model")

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
                text = text.replace(SPACE, " ")  # llama.cpp looks for these in the plain text.
        tokens[token["id"]] = text
        if token.get("lstrip") or token.get("rstrip") or token.get("single_word"):
            print(f"Note: GGUF cannot say how the token {text} treats the text beside it.")

    if len(set(tokens)) < size:
        raise _cannot_convert(folder, "its tokenizer has the same token twice")
    return tokens, types


def _add_byte_pairs(writer: gguf.GGUFWriter, folder: Path, description: dict[str, Any]) -> None:
    splitter = tokenizer.name_of_splitter(_steps(description.get("pre_tokenizer")))
    normalizers = {step["type"] for step in _steps(description.get("normalizer"))}
    # Qwen composes accents with their letters, as nearly all text has them anyway.
    if splitter is None or not normalizers <= {"NFC"}:
        raise _cannot_convert(folder, "its tokenizer splits text in a way that we do not know")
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
        elif step != {"type": "Replace", "pattern": {"String": " "}, "content": SPACE}:
            raise _cannot_convert(folder, f"its tokenizer has the step {step['type']}")
    if sum(bool(_BYTE_TOKEN.fullmatch(token)) for token in tokens) < 256:
        raise _cannot_convert(folder, "its tokenizer lacks the tokens of some bytes")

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
    writer: gguf.GGUFWriter, folder: Path, vocabulary: Vocabulary, size: int
) -> None:
    """Adds the tokens that begin and end a text, and the chat templates."""
    special = vocabulary.special
    start = vocabulary.tokenizer.start
    if len(start) > 1:
        raise _cannot_convert(folder, "its tokenizer begins a text with several tokens")
    # Always say how a text begins, so that llama.cpp sees what the calibration has seen.
    special.add_special_token["bos"] = bool(start)
    if start:
        special.special_token_ids["bos"] = start[0]

    # A chat model may list several tokens at which it stops, and GGUF has three keys for them.
    ends: list[Any] = [special.special_token_ids.get("eos"), special.special_token_ids.get("eot")]
    for read in (gguf.Metadata.load_hf_parameters, gguf.Metadata.load_generation_config):
        listed = read(folder).get("eos_token_id")
        ends += listed if isinstance(listed, list) else [listed]
    end_ids = [token_id for token_id in dict.fromkeys(ends) if token_id in range(size)]
    special.special_token_ids.update(zip(("eos", "eot", "eom"), end_ids, strict=False))
    if len(end_ids) > 3:
        print(f"Note: GGUF names only three end tokens, so it lacks {end_ids[3:]}.")
    if not end_ids:
        print(f"Note: {folder} names no eos_token, so llama.cpp will not know where a text ends.")

    if isinstance(special.chat_template, list):  # They come in the order of the file system.
        special.chat_template.sort(key=lambda entry: entry["name"])
    special.add_to_gguf(writer, quiet=True)
    # The writer lists the templates' names from a set, whose order changes with each process.
    if names := writer.kv_data[0].get(gguf.Keys.Tokenizer.CHAT_TEMPLATES):
        names.value.sort()
