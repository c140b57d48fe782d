"""The default optimizer of `distill`, and what it must know of one that the user gives."""

import math
from typing import Any

import jax
import numpy as np
import optax

from admm.common import paths
from admm.common.paths import Tree
from admm.graph import roles
from admm.graph.axes import Axes
from admm.quantization.optimizer import QuantizeState
from admm.state import RETRAIN, PruneState

_MATRIX_RATE, _VECTOR_RATE = 0.2, 2e-3  # Relative to the size of the weights.
_WARM_UP = 0.05  # Of the steps.
_SLOWDOWN = 0.3


def default(
    reading: roles.Reading, weights: Tree, steps: int, rate: float
) -> optax.GradientTransformation:
    """Adam with a learning rate for each leaf, a warm-up and a cosine decay."""
    leaf_rates = {
        path: _leaf_rate(np.asarray(weight), reading.leaves[path].axes)
        for path, weight in paths.named(weights).items()
    }

    def scale_by_leaf(updates: Tree, _: Tree) -> Tree:
        return paths.map_at(leaf_rates, lambda path, update: leaf_rates[path] * update, updates)

    schedule = optax.warmup_cosine_decay_schedule(0.1, 1, int(_WARM_UP * steps), max(steps, 1))
    return optax.chain(
        optax.scale_by_adam(b2=0.99, eps=1e-12),
        optax.stateless(scale_by_leaf),
        optax.scale_by_learning_rate(schedule),
        # This factor is part of the state, so that `slowed` needs no new compilation.
        optax.inject_hyperparams(optax.scale)(step_size=float(rate)),
    )


def slowed(state: optax.OptState) -> optax.OptState:
    """Lowers all rates of the default optimizer."""
    return optax.tree.set(state, step_size=_SLOWDOWN * optax.tree.get(state, "step_size"))


def _leaf_rate(weight: np.ndarray, axes: Axes | None) -> float:
    """Adam moves all weights of an output at once, so a layer with more inputs must go slower."""
    nonzero = max(int(np.count_nonzero(weight)), 1)
    typical_size = math.sqrt(np.square(weight).sum(dtype=np.float64) / nonzero)
    if not axes:  # A bias or a scale.
        return _VECTOR_RATE * max(typical_size, 0.1)
    inputs_per_output = axes.size("window") * axes.size("input") * nonzero / weight.size
    return _MATRIX_RATE * typical_size / math.sqrt(max(inputs_per_output, 16))


def meets_limits(state: optax.OptState) -> bool:
    """Whether each `admm.prune` in the optimizer has made its cut, and each `quantize` is done."""

    def sets_a_limit(node: Any) -> bool:
        return isinstance(node, PruneState | QuantizeState)

    for node in filter(sets_a_limit, jax.tree.leaves(state, sets_a_limit)):
        if isinstance(node, PruneState):
            is_done = bool(node.phase == RETRAIN)
        else:
            is_done = not any(is_free.any() for is_free in node.free.values())
        if not is_done or not meets_limits(node.inner_state):
            return False
    return True
