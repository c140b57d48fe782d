"""Other ways to put a layer onto a grid, as solvers for `extend.quantize_with`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from admm import extend
from admm.extend import Grid, OnGrid
from experiments.pretrained.baselines import factor_of_inverse

_jit = functools.partial(jax.jit, static_argnames="grid")
_RUN = 64  # Inputs that GPTQ rounds before it corrects all later ones.


@_jit
def nearest(hessian: Array, aim: Array, is_zero: Array, grid: Grid, damping: float) -> OnGrid:
    """Plain rounding, with the best scales for it."""
    return extend.project_onto_grid(grid, jnp.where(is_zero, 0, aim), jnp.ones_like(aim[:, :1]))


class _Rows(NamedTuple):
    """What GPTQ needs to round some inputs. Each array has a row for each of them."""

    is_zero: Array
    block: Array  # The number of the input's block.
    factor: Array  # Of H⁻¹.


@_jit
def gptq(hessian: Array, aim: Array, is_zero: Array, grid: Grid, damping: Any) -> OnGrid:
    """Frantar et al. (arXiv 2210.17323): round input by input, and correct those after it.

    The largest inputs go first ("activation order"). The scales are therefore fixed beforehand
    ("static groups"), by the same search that ADMM starts from. The damping is ADMM's too: a share
    of each entry of the diagonal, not of their mean.
    """
    if len(hessian) > 1:
        raise ValueError("GPTQ has no form for grouped convolutions.")
    inputs, outputs = aim.shape
    squares = jnp.diagonal(hessian[0])
    norms = jnp.sqrt(jnp.where(squares.any(), jnp.maximum(squares, 1e-12 * squares.max()), 1))
    stored = extend.project_onto_grid(grid, jnp.where(is_zero, 0, aim), norms[:, None]).scales
    scales, offsets = map(jnp.asarray, extend.scales_and_offsets(grid, stored))

    order = jnp.argsort(-norms)
    correlations = jnp.fill_diagonal(hessian[0] / norms / norms[:, None], 1, inplace=False)
    damping = jnp.maximum(damping, extend.LEAST_DAMPING)
    with jax.default_matmul_precision("highest"):
        factor = factor_of_inverse(correlations[order][:, order], damping) / norms[order]

    # Inputs that touch no others fill up the last run, so that all runs compile once.
    filling = -inputs % _RUN

    def filled(array: Array) -> Array:
        return jnp.pad(array, [(0, filling)] + [(0, 0)] * (array.ndim - 1))

    factor = jax.scipy.linalg.block_diag(factor, jnp.eye(filling, dtype=factor.dtype))
    rows = _Rows(filled(is_zero[order]), filled(order // (grid.block or inputs)), factor)

    def round_run(w: Array, start: Any) -> tuple[Array, Array]:
        def in_run(array: Array, axis: int = 0) -> Array:
            return lax.dynamic_slice_in_dim(array, start, _RUN, axis)

        run = jax.tree.map(in_run, rows)
        within_run = run._replace(factor=in_run(run.factor, axis=1))
        codes, errors = _round_rows(grid, in_run(w), within_run, scales, offsets)
        return w - jnp.matmul(run.factor.T, errors, precision="highest"), codes

    _, codes = lax.scan(round_run, filled(aim[order]), jnp.arange(0, inputs, _RUN))
    return OnGrid(codes.reshape(-1, outputs)[jnp.argsort(order)].astype(jnp.int8), stored)


def _round_rows(
    grid: Grid, w: Array, rows: _Rows, scales: Array, offsets: Array
) -> tuple[Array, Array]:
    """Returns the codes of one run of inputs, and the errors that later runs must make up for."""

    def round_row(w: Array, row: Any) -> tuple[Array, Any]:
        scale = scales[rows.block[row]]
        offset = offsets[rows.block[row]]
        codes = extend.nearest_codes(grid, jnp.where(rows.is_zero[row], 0, w[row]), scale, offset)
        error = (w[row] - codes * scale - offset) / rows.factor[row, row]
        return w - rows.factor[row][:, None] * error, (codes, error)

    _, codes_and_errors = lax.scan(round_row, w, jnp.arange(len(w)))
    return codes_and_errors
