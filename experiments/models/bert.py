"""BERT's encoder, from the tensors of a Hugging Face file. Its blocks are stacked, and scanned."""

from collections.abc import Mapping

import jax
import numpy as np
from jax import Array

from admm.extend import Tree

_EPSILON = 1e-12
_NAMES = {
    "query": "attention.self.query",
    "key": "attention.self.key",
    "value": "attention.self.value",
    "out": "attention.output.dense",
    "attention_norm": "attention.output.LayerNorm",
    "up": "intermediate.dense",
    "down": "output.dense",
    "mlp_norm": "output.LayerNorm",
}


def blocks_of(tensors: Mapping[str, np.ndarray], count: int) -> Tree:
    """Returns a "weight" and a "bias" for each layer. A matrix is [block, input, output]."""

    def stack(name: str) -> np.ndarray:
        return np.stack([tensors[f"encoder.layer.{block}.{name}"].T for block in range(count)])

    return {
        layer: {kind: stack(f"{name}.{kind}") for kind in ("weight", "bias")}
        for layer, name in _NAMES.items()
    }


def embed(tensors: Mapping[str, np.ndarray], tokens: np.ndarray) -> np.ndarray:
    """From [text, token] to the first block's input."""
    words, places, kinds = (
        tensors[f"embeddings.{name}_embeddings.weight"]
        for name in ("word", "position", "token_type")
    )
    norm = {kind: tensors[f"embeddings.LayerNorm.{kind}"] for kind in ("weight", "bias")}
    return _normed(norm, words[tokens] + places[: tokens.shape[1]] + kinds[0])


def encode(blocks: Tree, x: Array, mask: Array, heads: int) -> Array:
    """Returns the tokens' last states. `mask` is 0 for padding."""

    def block(x: Array, params: Tree) -> tuple[Array, None]:
        def linear(name: str, x: Array) -> Array:
            return x @ params[name]["weight"] + params[name]["bias"]

        in_heads = (*x.shape[:2], heads, -1)
        q, k, v = (linear(name, x).reshape(in_heads) for name in ("query", "key", "value"))
        attended = jax.nn.dot_product_attention(q, k, v, mask=mask[:, None, None] > 0)
        x = _normed(params["attention_norm"], x + linear("out", attended.reshape(x.shape)))
        hidden = jax.nn.gelu(linear("up", x), approximate=False)
        return _normed(params["mlp_norm"], x + linear("down", hidden)), None

    return jax.lax.scan(block, x, blocks)[0]


def _normed(params: Tree, x: Tree) -> Tree:
    centred = x - x.mean(-1, keepdims=True)
    return (
        centred / (x.var(-1, keepdims=True) + _EPSILON) ** 0.5 * params["weight"] + params["bias"]
    )
