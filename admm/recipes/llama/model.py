"""A checkpoint as a function in JAX: whole, or with one block in memory at a time."""

import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm import extend
from admm.extend import Tree
from admm.recipes.llama import checkpoint
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.llama.network import Architecture, Block, Llama
from admm.recipes.scoring import Predictor

TABLE = "embed/embedding"  # The leaf in which tokens are looked up.
BATCH_TOKENS = 1024


def windows_per_batch(window: int) -> int:
    return max(BATCH_TOKENS // window, 1)


def in_batches(windows: np.ndarray) -> list[np.ndarray]:
    """Cuts tokens [window, place] into batches. The last one may be smaller."""
    size = windows_per_batch(windows.shape[1])
    return [windows[start : start + size] for start in range(0, len(windows), size)]


def logits(architecture: Architecture, params: Tree, tokens: Array) -> Any:
    return Llama(architecture).apply({"params": params}, tokens)


def load(model: Checkpoint) -> Tree:
    """Reads all weights, in the types that they have in the file."""
    shapes = checkpoint.shapes(model.architecture)
    return extend.map_at(
        extend.named(shapes), lambda path, _: jnp.asarray(model.read(path)), shapes
    )


def embedded(model: Checkpoint, windows: np.ndarray) -> np.ndarray:
    """Returns the stream before the first block, as [window, place, width]."""
    return model.read(TABLE)[windows].astype(np.float32)


def block_params(model: Checkpoint, number: int) -> Tree:
    """Reads the parameters of one `Block`, in float32."""
    params = checkpoint.read_block(model, number)
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), params)


def apply_block(architecture: Architecture, params: Tree, stream: Array) -> Any:
    return Block(architecture).apply({"params": params}, stream)


def head_leaf(architecture: Architecture) -> str:
    return TABLE if architecture.tied else "head/weight"


def head_params(model: Checkpoint) -> Tree:
    """Reads all that comes after the last block, in float32."""
    leaves = {"scale": "norm/scale", "weight": head_leaf(model.architecture)}
    return {name: jnp.asarray(model.read(path), np.float32) for name, path in leaves.items()}


def apply_head(architecture: Architecture, params: Tree, stream: Array) -> Array:
    """From the stream after the last block to the logits."""
    norm = nn.RMSNorm(architecture.epsilon)
    normed = norm.apply({"params": {"scale": params["scale"]}}, stream)
    return jnp.einsum("...i,oi->...o", normed, params["weight"])


_compiled_block = jax.jit(apply_block, static_argnums=0)
_compiled_head = jax.jit(apply_head, static_argnums=0)


def final_streams(model: Checkpoint, batches: list[np.ndarray]) -> list[Array]:
    """Returns the stream after the last block, for each batch of tokens."""
    table = model.read(TABLE)
    streams = [jnp.asarray(table[batch], np.float32) for batch in batches]
    del table
    for number in range(model.architecture.blocks):
        params = jax.device_put(block_params(model, number))
        for place, stream in enumerate(streams):
            streams[place] = _compiled_block(model.architecture, params, stream)
        jax.block_until_ready(streams)  # Otherwise the weights of many blocks could queue up.
    return streams


def head(model: Checkpoint) -> Predictor:
    """Returns a function from one of the `final_streams` to its logits."""
    return functools.partial(_compiled_head, model.architecture, head_params(model))


def predictor(model: Checkpoint) -> Predictor:
    """Returns a function from windows of tokens to their logits. Each call reads the model."""

    def predict(tokens: np.ndarray) -> Array:
        [stream] = final_streams(model, [np.asarray(tokens)])
        return head(model)(stream)

    return predict


def counts(model: Checkpoint) -> dict[str, int]:
    """Returns the model's entry of "models" in results.json."""
    shapes = extend.named(checkpoint.shapes(model.architecture))
    return {
        "parameters": sum(leaf.size for leaf in shapes.values()),
        "nonzero": sum(int(np.count_nonzero(model.read(path))) for path in shapes),
        "bytes": sum(file.stat().st_size for file in model.files),
    }
