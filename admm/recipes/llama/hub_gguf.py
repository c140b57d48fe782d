"""A Hugging Face folder's settings and tensors, as a GGUF file holds them."""

import functools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import gguf
import numpy as np
from gguf import GGMLQuantizationType as Kind

from admm import extend
from admm.recipes.llama import checkpoint, gguf_config, gguf_tensors, hub_config, hub_vocabulary
from admm.recipes.llama.gguf_contents import Contents, Tensor, cannot_convert
from admm.recipes.llama.hub_config import Rope
from admm.recipes.llama.network import Architecture

# What transformers assumes for a model that states no context.
_DEFAULT_CONTEXT = {"llama": 2048, "mistral": 131_072, "qwen2": 32_768, "qwen3": 32_768}


def contents(
    folder: Path,
    config: dict[str, Any],
    dtypes: Mapping[str, np.dtype],
    read: Callable[[str], np.ndarray],
) -> Contents:
    """Describes the folder as a GGUF file, or refuses what llama.cpp would not run as we do.

    Args:
      folder: The model's folder, for its tokenizer and for messages.
      config: Its config.json.
      dtypes: The precision of each leaf.
      read: Returns one leaf.
    """
    architecture = hub_config.architecture(folder, config)
    rope = hub_config.rope(folder, dict(config), head_size=2 * len(architecture.frequencies))
    model_type = config["model_type"]
    family = "llama" if model_type == "mistral" else model_type
    _check_runs_in_llama_cpp(folder, family, architecture, rope)
    if math.isinf(architecture.context):
        architecture = architecture._replace(context=_DEFAULT_CONTEXT[model_type])

    writer = gguf.GGUFWriter(None, family)  # It only collects the metadata.
    writer.add_type("model")
    writer.add_name(_model_name(folder))
    _add_settings(writer, architecture, rope)
    hub_vocabulary.add_tokenizer(writer, folder, architecture.vocabulary)

    tensors = {}
    if rope.slowing is not None:
        name = gguf_config.ROPE_FACTORS
        slowing = rope.slowing.astype(np.float32)
        tensors[name] = Tensor(name, slowing.shape, Kind.F32, slowing.copy)
    leaves = extend.named(checkpoint.shapes(architecture))
    for path in sorted(leaves, key=_block_number):
        tensors[path] = Tensor(
            name=checkpoint.tensor_name(path, gguf_config.SPELLING),
            shape=leaves[path].shape,
            kind=gguf_tensors.kind_of_floats(dtypes[path]),
            read=functools.partial(read, path),
            row_order=_row_order(path, architecture) if family == "llama" else None,
        )
    return Contents(writer.kv_data[0], tensors)


def _check_runs_in_llama_cpp(
    folder: Path, family: str, architecture: Architecture, rope: Rope
) -> None:
    """llama.cpp has code of its own for each family, and Qwen's lacks some of Llama's options."""
    if family != "llama" and rope.slowing is not None:
        raise cannot_convert(folder, f"llama.cpp's {family} has no rope_type llama3")
    if family == "qwen3" and architecture.biased:
        raise cannot_convert(folder, "llama.cpp's qwen3 has no attention_bias")
    head_size = 2 * len(architecture.frequencies)
    if family == "qwen2" and architecture.heads * head_size != architecture.width:
        raise cannot_convert(folder, "llama.cpp's qwen2 has no head_dim of its own")


def _model_name(folder: Path) -> str:
    """The hub's cache keeps a model in models--OWNER--NAME/snapshots/COMMIT."""
    folder = folder.resolve()
    if folder.parent.name == "snapshots":
        return folder.parent.parent.name.rpartition("--")[2]
    return folder.name


def _add_settings(writer: gguf.GGUFWriter, architecture: Architecture, rope: Rope) -> None:
    head_size = 2 * len(architecture.frequencies)
    writer.add_block_count(architecture.blocks)
    writer.add_context_length(int(architecture.context))
    writer.add_embedding_length(architecture.width)
    writer.add_feed_forward_length(architecture.hidden)
    writer.add_vocab_size(architecture.vocabulary)
    writer.add_head_count(architecture.heads)
    writer.add_head_count_kv(architecture.key_heads)
    writer.add_key_length(head_size)
    writer.add_value_length(head_size)
    writer.add_layer_norm_rms_eps(architecture.epsilon)
    writer.add_rope_dimension_count(head_size)
    writer.add_rope_freq_base(rope.base)
    if rope.factor != 1:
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
