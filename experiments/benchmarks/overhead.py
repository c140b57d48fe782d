"""A training step with `admm.prune`, beside the optimizer that it wraps."""

import statistics
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import admm
from experiments.benchmarks.timing import Rows, compare
from experiments.models import lenet

_STEPS_PER_ITERATION = 100
_STEPS_PER_TURN = 10


class Transformer(nn.Module):
    """Two blocks of width 128, which classify a sequence of tokens."""

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        x = nn.Embed(256, 128)(tokens)
        for _ in range(2):
            x += nn.MultiHeadDotProductAttention(4)(nn.LayerNorm()(x))
            x += nn.Dense(128)(nn.gelu(nn.Dense(512)(nn.LayerNorm()(x))))
        return nn.Dense(10)(x.mean(axis=1))


def measure() -> Rows:
    rng = np.random.default_rng(0)
    cases: dict[str, tuple[nn.Module, np.ndarray]] = {
        "LeNet-5, batch 128": (lenet.lenet5(10), rng.random((128, 28, 28, 1), np.float32)),
        "Transformer, 16 × 64 tokens": (Transformer(), rng.integers(0, 256, (16, 64))),
    }
    rows: Rows = []
    for name, (model, x) in cases.items():
        plain = optax.adam(1e-3)
        wrapped = admm.prune(plain, 0.05, steps_per_iteration=_STEPS_PER_ITERATION)
        tasks = {"plain": _loop(model, plain, x), "wrapped": _loop(model, wrapped, x)}
        # The mean over whole iterations, so that the Z- and U-steps are paid for.
        turns = 3 * _STEPS_PER_ITERATION // _STEPS_PER_TURN
        seconds = compare(tasks, turns, average=statistics.mean)
        times = {f"{task.title()} ms": 1e3 * seconds[task] / _STEPS_PER_TURN for task in tasks}
        rows.append({"Model": name, **times, "Ratio": seconds["wrapped"] / seconds["plain"]})
    return rows


def _loop(
    model: nn.Module, optimizer: optax.GradientTransformation, x: np.ndarray
) -> Callable[[], object]:
    """Returns a function that trains for one more turn."""

    def step(carry: Any, x: jax.Array) -> Any:
        def loss(params: Any) -> jax.Array:
            labels = jnp.arange(len(x)) % 10
            logits = model.apply(params, x)
            return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

        params, opt_state = carry
        updates, opt_state = optimizer.update(jax.grad(loss)(params), opt_state, params)
        return optax.apply_updates(params, updates), opt_state

    params = jax.jit(model.init)(jax.random.key(0), x)
    carry = (params, optimizer.init(params))
    batch = jnp.asarray(x)
    jitted = jax.jit(step, donate_argnums=0)

    def run() -> Any:
        nonlocal carry
        for _ in range(_STEPS_PER_TURN):
            carry = jitted(carry, batch)
        return carry

    return run
