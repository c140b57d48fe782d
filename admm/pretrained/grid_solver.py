"""Quantizing one layer: the same ADMM as for pruning, with a projection onto a grid."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.common.paths import Named
from admm.pretrained.layer_solver import Schedule, solve_onto
from admm.quantization import grids
from admm.quantization.grids import Int, OnGrid

# As `solver(hessian, aim, is_zero, grid, damping)`. `aim` and the mask of the weights that must
# stay zero are [input, output], and the Hessian is [feature group, input, input].
GridSolver = Callable[[Array, Array, Array, Int, float], OnGrid]

# If ρ ends much below 1, the codes never settle.
_SCHEDULE = Schedule(rhos=tuple(np.geomspace(0.2, 1, 6).tolist()), iterations=5)
# Raising ρ more slowly lowers the error by about 3%. That is worth its time only on a coarse grid.
_SLOW_SCHEDULE = Schedule(rhos=tuple(np.geomspace(0.2, 1, 20).tolist()), iterations=5)
_COARSE_BITS = 4


@functools.partial(jax.jit, static_argnames="grid")
def solve(hessian: Array, aim: Array, is_zero: Array, grid: Int, damping: float) -> OnGrid:
    """Minimizes (W − aim)ᵀ (H + damping · diag H) (W − aim) over the codes and scales of W."""

    def project(layers: Named, norms: Named, previous: OnGrid | None) -> tuple[Named, OnGrid]:
        weights = jnp.where(is_zero, 0, layers["w"][0])
        scales = None if previous is None else previous.scales
        on_grid = grids.project(grid, weights, norms["w"][0], scales)
        return {"w": grids.weights_of(grid, on_grid)[None]}, on_grid

    schedule = _SLOW_SCHEDULE if grid.bits <= _COARSE_BITS else _SCHEDULE
    _, on_grid = solve_onto(hessian, {"w": aim[None]}, project, damping, schedule)
    return on_grid
