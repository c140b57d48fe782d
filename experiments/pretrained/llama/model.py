"""A checkpoint as a function in JAX, and the size of the batches that it runs on."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admm import extend
from admm.extend import Tree
from experiments.models.llama import Architecture, Llama
from experiments.pretrained.llama import checkpoint
from experiments.pretrained.llama.checkpoint import Checkpoint
from experiments.pretrained.scoring import Predictor

BATCH_TOKENS = 1024


def windows_per_batch(window: int) -> int:
    return max(BATCH_TOKENS // window, 1)


def logits(architecture: Architecture, params: Tree, tokens: jax.Array) -> Any:
    return Llama(architecture).apply({"params": params}, tokens)


_compiled_logits = jax.jit(logits, static_argnums=0)


def load(model: Checkpoint) -> Tree:
    """Reads all weights, in the types that they have in the file."""
    shapes = checkpoint.shapes(model.architecture)
    return extend.map_at(
        extend.named(shapes), lambda path, _: jnp.asarray(model.read(path)), shapes
    )


def predictor(model: Checkpoint) -> Predictor:
    """Returns a function from windows of tokens to their logits."""

    def widened(leaf: jax.Array) -> jax.Array:
        return leaf.astype(np.float32) if leaf.dtype == np.float16 else leaf

    params = jax.tree.map(widened, load(model))
    return functools.partial(_compiled_logits, model.architecture, params)


def counts(model: Checkpoint) -> dict[str, int]:
    """Returns the model's entry of "models" in results.json."""
    shapes = extend.named(checkpoint.shapes(model.architecture))
    return {
        "parameters": sum(leaf.size for leaf in shapes.values()),
        "nonzero": sum(int(np.count_nonzero(model.read(path))) for path in shapes),
        "bytes": sum(file.stat().st_size for file in model.files),
    }
