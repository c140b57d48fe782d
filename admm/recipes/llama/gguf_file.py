"""Reading a language model from a GGUF file, whose settings mean what they do in llama.cpp."""

import functools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gguf
import numpy as np

from admm.jobs.errors import UserError
from admm.recipes.llama import checkpoint, tokenizer
from admm.recipes.llama.checkpoint import FLOATS, Chat, Checkpoint, FileContents, Metadata, Tensor
from admm.recipes.llama.network import Architecture, Rope

_FAMILIES = ("llama", "qwen2", "qwen3")
ROPE_FACTORS = "rope_freqs.weight"  # A tensor that holds Llama 3's scaling, and no weights.
# The file's name for each layer of `Llama`.
SPELLING = {
    "block": "blk.{}.",
    "embed": "token_embd",
    "norm": "output_norm",
    "head": "output",
    "attention_norm": "attn_norm",
    "query": "attn_q",
    "key": "attn_k",
    "value": "attn_v",
    "query_norm": "attn_q_norm",
    "key_norm": "attn_k_norm",
    "out": "attn_output",
    "mlp_norm": "ffn_norm",
    "gate": "ffn_gate",
    "up": "ffn_up",
    "down": "ffn_down",
}


def open_model(path: Path) -> Checkpoint:
    """Checks the file's settings, tensors and tokenizer, without reading its weights."""
    try:
        return _open(path)
    except (ValueError, IndexError, KeyError, TypeError, OverflowError, ZeroDivisionError) as error:
        raise UserError(f"{path} is truncated, damaged or not GGUF: {error!r}.") from error


def _open(path: Path) -> Checkpoint:
    check_unchanged = checkpoint.watch([path])
    reader = gguf.GGUFReader(path)
    metadata = _metadata(reader)
    family = fields(metadata, "general.")["architecture"]
    if family not in _FAMILIES:
        raise checkpoint.unknown_family(path, family, _FAMILIES)
    if fields(metadata, "split.").get("count", 1) > 1:
        raise UserError(f"{path} is one part of a model; join the parts with llama-gguf-split.")
    if reader.byte_order != "I":  # "Identical" to this machine's.
        raise UserError(f"{path} has the other byte order, which is not supported.")

    tensor_by_name = {tensor.name: tensor for tensor in reader.tensors}
    architecture = _architecture(path, family, fields(metadata, f"{family}."), tensor_by_name)
    shapes = {tensor.name: tuple(tensor.shape[::-1].tolist()) for tensor in reader.tensors}
    name_by_leaf = checkpoint.match_tensors(path, architecture, SPELLING, shapes, [ROPE_FACTORS])
    tensor_of_each_kind = {tensor.tensor_type: tensor for tensor in reader.tensors}
    for kind, tensor in tensor_of_each_kind.items():
        try:
            gguf.dequantize(tensor.data[:1], kind)
        except NotImplementedError:
            raise UserError(f"{path} holds {kind.name}, which is not supported.") from None

    def read_bytes(*place: Any) -> np.ndarray:
        with check_unchanged():
            return _read_bytes(path, *place)

    leaf_by_name = {name: leaf for leaf, name in name_by_leaf.items()}
    tensors = {}
    decoded_bytes = 0
    for name, tensor in tensor_by_name.items():
        kind = tensor.tensor_type
        read = functools.partial(read_bytes, tensor.data_offset, tensor.n_bytes, shapes[name])
        tensors[leaf_by_name.get(name, name)] = Tensor(name, shapes[name], kind, read)
        decoded_bytes += int(tensor.n_bytes if kind in FLOATS else 4 * tensor.n_elements)

    return Checkpoint(
        path=path,
        architecture=architecture,
        tokenizer=tokenizer.from_gguf(fields(metadata, "tokenizer.ggml."), path),
        chat=_chat(fields(metadata, "tokenizer.")),
        files=[path],
        bytes=decoded_bytes,
        read=lambda leaf: checkpoint.decoded(tensors[leaf].read(), tensors[leaf].kind),
        as_gguf=lambda: FileContents(metadata, tensors),
        quantized_types=tuple(sorted(k.name for k in tensor_of_each_kind if k not in FLOATS)),
    )


def _metadata(reader: gguf.GGUFReader) -> Metadata:
    metadata = {}
    for key, field in reader.fields.items():
        if key.startswith("GGUF."):
            continue  # The reader lists the file's version and counts among the keys.
        value = field.contents()
        if value == []:
            continue  # The writer cannot express an empty array.
        is_array = len(field.types) > 1
        type_of_entries = field.types[-1] if is_array else None
        metadata[key] = gguf.GGUFValue(value, field.types[0], type_of_entries)
    return metadata


def fields(metadata: Metadata, prefix: str) -> dict[str, Any]:
    """Returns the values of the keys that begin with `prefix`, by the rest of their names."""
    values = {}
    for key, field in metadata.items():
        if key.startswith(prefix):
            values[key.removeprefix(prefix)] = field.value
    return values


def _read_bytes(path: Path, offset: int, size: int, shape: tuple[int, ...]) -> np.ndarray:
    """Copies one tensor, as uint8 with the bytes of a row on the last axis.

    Each tensor gets a map of its own. In one map of the whole file, every page that has been read
    would go on counting as our memory.
    """
    mapped = np.memmap(path, np.uint8, "r", offset, size)
    return np.array(mapped).reshape(*shape[:-1], -1)


def _chat(settings: dict[str, Any]) -> Chat | None:
    """Takes the keys below "tokenizer."."""
    if not settings.get("chat_template"):
        return None
    special_tokens = {}
    for role in ("bos", "eos"):
        token_id = settings.get(f"ggml.{role}_token_id")
        if token_id in range(len(settings["ggml.tokens"])):
            special_tokens[role] = settings["ggml.tokens"][token_id]
    return Chat(settings["chat_template"], special_tokens)


def _architecture(
    path: Path, family: str, settings: dict[str, Any], tensors: Mapping[str, gguf.ReaderTensor]
) -> Architecture:
    """Returns the model's architecture, or refuses a setting that `Llama` would not follow.

    Args:
      path: The file, for messages.
      family: One of `_FAMILIES`.
      settings: The keys below the family's name. Each is popped as it is used, so those that
        are left at the end are the ones that we do not understand.
      tensors: The file's tensors, by name.
    """
    width = settings.pop("embedding_length")
    heads = settings.pop("attention.head_count")
    head_size = settings.pop("attention.key_length", width // heads)
    vocabulary = int(tensors["token_embd.weight"].shape[1])  # GGUF lists the last axis first.
    biased = [layer for layer, name in SPELLING.items() if f"blk.0.{name}.bias" in tensors]
    positions = _rope(settings, tensors)
    found = Architecture(
        blocks=settings.pop("block_count"),
        width=width,
        hidden=settings.pop("feed_forward_length"),
        vocabulary=vocabulary,
        heads=heads,
        key_heads=settings.pop("attention.head_count_kv", heads),
        frequencies=positions.frequencies(head_size),
        interleaved=family == "llama",  # Its converter reorders the rows of queries and keys.
        epsilon=settings.pop("attention.layer_norm_rms_epsilon"),
        biased=frozenset(biased),
        tied="output.weight" not in tensors,
        context=settings.pop("context_length", math.inf),
        normed_heads=family == "qwen3",
        rotary_gain=positions.gain,
    )
    allowed = {
        "vocab_size": [vocabulary],
        "rope.dimension_count": [head_size],
        "attention.value_length": [head_size],
        "rope.scaling.type": ["none", "linear", "yarn"],
        "expert_count": [0],
        "expert_used_count": [0],
        "attention.causal": [True],
    }
    checkpoint.check_settings(path, settings, allowed)
    return found


def _rope(settings: dict[str, Any], tensors: Mapping[str, gguf.ReaderTensor]) -> Rope:
    """Pops the settings of the rotary positions."""
    slowing = np.array(tensors[ROPE_FACTORS].data) if ROPE_FACTORS in tensors else None
    # The scaling is linear unless its type is given, and a factor of 0 means no scaling.
    kind = settings.get("rope.scaling.type", "linear")
    older_factor = settings.pop("rope.scale_linear", 0)
    factor = settings.pop("rope.scaling.factor", older_factor)
    context = settings.pop("rope.scaling.original_context_length", settings.get("context_length"))
    settings.pop("rope.scaling.finetuned", None)  # It changes no logit.
    return Rope(
        base=settings.pop("rope.freq_base", 10_000.0),
        factor=factor if factor and kind != "none" else 1.0,
        slowing=slowing,
        yarn_context=context if kind == "yarn" else 0,
    )
