"""Pruning one layer: ADMM chooses the weights to keep, and conjugate gradients polish them."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admm.budgets.plan import Plan, Quota
from admm.budgets.support import support
from admm.common.paths import Named
from admm.masking import apply_masks
from admm.pretrained import layer_solver
from admm.pretrained.layer_solver import Schedule

_SCHEDULE = Schedule(rhos=(0.25, 0.5, 1.0, 2.0), iterations=4, relaxation=1.6)
_POLISHING_STEPS = 2

# Below this many multiplications in an iteration, more of them cost next to nothing.
_SMALL_LAYER = 1 << 26
_SMALL_SCHEDULE = _SCHEDULE._replace(rhos=tuple(np.geomspace(0.05, 5, 16).tolist()))
_SMALL_POLISHING_STEPS = 40


@functools.partial(jax.jit, static_argnames="quotas")
def solve(hessian: Array, dense: Named, quotas: tuple[Quota, ...], damping: float) -> Named:
    """Minimizes (W − dense)ᵀ (H + damping · diag H) (W − dense), subject to the quotas."""

    def keep_largest(weights: Named, norms: Named, _: Any) -> tuple[Named, Named]:
        masks = masks_for(jax.tree.map(jnp.multiply, weights, norms), quotas)
        return apply_masks(weights, masks), masks

    is_small = hessian.shape[1] * sum(layer.size for layer in dense.values()) < _SMALL_LAYER
    schedule = _SMALL_SCHEDULE if is_small else _SCHEDULE
    steps = _SMALL_POLISHING_STEPS if is_small else _POLISHING_STEPS
    sparse, _ = layer_solver.solve_onto(hessian, dense, keep_largest, damping, schedule)

    a, input_norms = layer_solver.with_unit_inputs(hessian, damping)
    polished = {}
    for name, layer in sparse.items():
        norms = layer_solver.for_each_weight(input_norms, layer)
        best = _polished(a, dense[name] * norms, layer * norms, steps) / norms
        polished[name] = jnp.where(layer != 0, best, 0)
    return polished


def masks_for(scores: Named, quotas: Sequence[Quota]) -> Named:
    """Marks the largest `scores` that each layer's quota allows."""
    return support(scores, Plan(scores, list(quotas)))


def _polished(a: Array, aim: Array, start: Array, steps: int) -> Array:
    """Lowers (W − aim)ᵀ A (W − aim) by conjugate gradients, on the weights that `start` keeps.

    Each output is a problem of its own, with its own step lengths.
    """

    def times_a(layer: Array) -> Array:
        return jnp.where(start != 0, layer_solver.multiply(a, layer), 0)

    def ratio_by_output(top: Array, bottom: Array) -> Array:
        top = top.sum(axis=(0, 1))
        bottom = bottom.sum(axis=(0, 1))
        return jnp.where(bottom > jnp.finfo(start.dtype).tiny, top / bottom, 0)

    def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        w, residual, direction = state
        a_direction = times_a(direction)
        length = ratio_by_output(residual**2, direction * a_direction)
        next_residual = residual - length * a_direction
        momentum = ratio_by_output(next_residual**2, residual**2)
        return w + length * direction, next_residual, next_residual + momentum * direction

    residual = times_a(aim - start)
    w, _, _ = lax.fori_loop(0, steps, step, (start, residual, residual))
    return w
