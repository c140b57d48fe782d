"""From the settings in a GGUF file to an `Architecture`, as llama.cpp reads them."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gguf
import numpy as np

from admm.recipes.llama import checkpoint
from admm.recipes.llama.network import Architecture

FAMILIES = ("llama", "qwen2", "qwen3")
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


def architecture(
    path: Path, family: str, settings: dict[str, Any], tensors: Mapping[str, gguf.ReaderTensor]
) -> Architecture:
    """Returns the model's architecture, or refuses a setting that `Llama` would not follow.

    Args:
      path: The file, for messages.
      family: One of `FAMILIES`.
      settings: The keys below the family's name. Each is popped as it is used, so those that
        are left at the end are the ones that we do not understand.
      tensors: The file's tensors, by name.
    """
    width = settings.pop("embedding_length")
    heads = settings.pop("attention.head_count")
    head_size = settings.pop("attention.key_length", width // heads)
    vocabulary = int(tensors["token_embd.weight"].shape[1])  # GGUF lists the last axis first.
    biased = [layer for layer, name in SPELLING.items() if f"blk.0.{name}.bias" in tensors]
    found = Architecture(
        blocks=settings.pop("block_count"),
        width=width,
        hidden=settings.pop("feed_forward_length"),
        vocabulary=vocabulary,
        heads=heads,
        key_heads=settings.pop("attention.head_count_kv", heads),
        frequencies=tuple(_frequencies(settings, tensors, head_size).tolist()),
        interleaved=family == "llama",  # Its converter reorders the rows of queries and keys.
        epsilon=settings.pop("attention.layer_norm_rms_epsilon"),
        biased=frozenset(biased),
        tied="output.weight" not in tensors,
        context=settings.pop("context_length", math.inf),
        normed_heads=family == "qwen3",
    )
    allowed = {
        "vocab_size": [vocabulary],
        "rope.dimension_count": [head_size],
        "attention.value_length": [head_size],
        "rope.scaling.type": ["none", "linear"],
        "expert_count": [0],
        "expert_used_count": [0],
        "attention.causal": [True],
    }
    checkpoint.check_settings(path, settings, allowed)
    return found


def _frequencies(
    settings: dict[str, Any], tensors: Mapping[str, gguf.ReaderTensor], head_size: int
) -> np.ndarray:
    """Returns the frequencies of the rotary positions, and pops the settings that give them."""
    frequencies = checkpoint.frequencies(settings.pop("rope.freq_base", 10_000.0), head_size)
    if ROPE_FACTORS in tensors:
        frequencies /= tensors[ROPE_FACTORS].data

    # The scaling is linear unless its type is given, and a factor of 0 means no scaling.
    older_factor = settings.pop("rope.scale_linear", 0)
    factor = settings.pop("rope.scaling.factor", older_factor)
    if factor and settings.get("rope.scaling.type", "linear") == "linear":
        frequencies /= factor

    # These count only for the type YaRN, which is refused.
    settings.pop("rope.scaling.original_context_length", None)
    settings.pop("rope.scaling.finetuned", None)
    return frequencies
