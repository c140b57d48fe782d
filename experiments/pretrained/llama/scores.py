"""A model's logits, and its perplexity on windows of tokens."""

import functools
import math
from typing import Any

import jax
import numpy as np
import optax

from admm.extend import Tree
from experiments.host import cache
from experiments.host.errors import UserError
from experiments.models.llama import Architecture, Llama

BATCH_TOKENS = 1024


def per_batch(window: int) -> int:
    return max(BATCH_TOKENS // window, 1)


def logits(of: Architecture, params: Tree, tokens: jax.Array) -> Any:
    return Llama(of).apply({"params": params}, tokens)


@functools.partial(jax.jit, static_argnums=0)
def _loss(of: Architecture, params: Tree, tokens: jax.Array) -> jax.Array:
    predicted, following = logits(of, params, tokens)[:, :-1], tokens[:, 1:]
    return optax.softmax_cross_entropy_with_integer_labels(predicted, following).mean()


def perplexity(of: Architecture, params: Tree, windows: np.ndarray) -> float:
    params = jax.tree.map(
        lambda w: jax.numpy.asarray(w, np.float32 if w.dtype == np.float16 else None), params
    )
    count = math.gcd(len(windows), per_batch(windows.shape[1]))  # So that it compiles once.
    batches = windows.reshape(-1, count, windows.shape[1])
    mean = np.mean([float(_loss(of, params, batch)) for batch in batches])
    if not mean < 700:
        raise UserError("The model's loss is not finite; its weights may be damaged.")
    return math.exp(mean)


def dense_perplexity(
    of: Architecture, params: Tree, windows: np.ndarray, weights: str, name: str
) -> float:
    """Every point of a sweep, and every resumed run, would measure the same."""
    entry = cache.path(
        "perplexity", weights, windows.shape, windows.tobytes(), jax.default_backend()
    )
    if not (known := cache.read(entry).get("value")):
        known = repr(perplexity(of, params, windows)).encode()
        cache.write(entry, {"value": known})
    print(f"Dense perplexity {float(known):.2f}" + f" on {name}" * bool(name), flush=True)
    return float(known)
