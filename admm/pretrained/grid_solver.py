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
from admm.quantization.grids import Grid, Int, OnGrid

# As `solver(hessian, aim, is_zero, grid, damping)`. `aim` and the mask of the weights that must
# stay zero are [input, output], and the Hessian is [feature group, input, input].
GridSolver = Callable[[Array, Array, Array, Grid, float], OnGrid]


def _rising(first: float, last: float, count: int, iterations: int) -> Schedule:
    return Schedule(tuple(np.geomspace(first, last, count).tolist()), iterations)


# If ρ ends much below 1, the codes never settle.
_SCHEDULE = _rising(0.3, 1, count=6, iterations=5)
# Raising ρ more slowly lowers the error by about 3%. That is worth its time only on a coarse grid.
_SLOW_SCHEDULE = _rising(0.2, 1, count=20, iterations=5)
# On a fine grid the error is small anyway, and a third of the iterations raises it by only 4%.
_QUICK_SCHEDULE = _rising(0.3, 1, count=3, iterations=3)
# Where the inputs are rounded too, their noise hides what further iterations would gain.
_QUICKEST_SCHEDULE = Schedule(rhos=(0.6,), iterations=3)
_COARSE_BITS = 4
_FINE_LEVELS = 127  # Those of Int(8, inputs=True).


@functools.partial(jax.jit, static_argnames="grid")
def solve(hessian: Array, aim: Array, is_zero: Array, grid: Grid, damping: float) -> OnGrid:
    """Minimizes (W − aim)ᵀ (H + damping · diag H) (W − aim) over the codes and scales of W."""

    def project(layers: Named, norms: Named, previous: OnGrid | None) -> tuple[Named, OnGrid]:
        weights = jnp.where(is_zero, 0, layers["w"][0])
        scales = None if previous is None else previous.scales
        # Only the outputs of a grouped convolution differ in their inputs' norms.
        input_norms = norms["w"][0] if len(hessian) > 1 else norms["w"][0, :, :1]
        on_grid = grids.project(grid, weights, input_norms, scales)
        return {"w": grids.weights_of(grid, on_grid)[None]}, on_grid

    _, on_grid = solve_onto(hessian, {"w": aim[None]}, project, damping, _schedule_for(grid))
    return on_grid


def _schedule_for(grid: Grid) -> Schedule:
    if len(grid.levels) >= _FINE_LEVELS:
        return _QUICKEST_SCHEDULE if grid.inputs else _QUICK_SCHEDULE
    # Other grids are for language models, whose size makes the slow schedule too dear.
    if isinstance(grid, Int) and grid.bits <= _COARSE_BITS:
        return _SLOW_SCHEDULE
    return _SCHEDULE
