"""Other ways to put a layer onto a grid, as solvers for `extend.quantize_with`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

import admm
from admm import extend
from admm.extend import OnGrid
from experiments.pretrained.baselines import factor_of_inverse

_jit = functools.partial(jax.jit, static_argnames="grid")
_RUN = 128  # Inputs that GPTQ rounds before it corrects all later ones, if there are no blocks.


@_jit
def nearest(hessian: Array, aim: Array, is_zero: Array, grid: admm.Int, damping: float) -> OnGrid:
    """Plain rounding, with the best scales for it."""
    return extend.project_onto_grid(grid, jnp.where(is_zero, 0, aim), jnp.ones_like(aim))


@_jit
def gptq(hessian: Array, aim: Array, is_zero: Array, grid: admm.Int, damping: float) -> OnGrid:
    """Frantar et al. (arXiv 2210.17323): round input by input, and correct those after it.

    A block's scales are chosen when its turn comes, by the same search that ADMM starts from.
    """
    if len(hessian) > 1:
        raise ValueError("GPTQ has no form for grouped convolutions.")
    inputs, outputs = aim.shape
    run = min(grid.block or _RUN, inputs)
    # Inputs of no weight fill up the last run, so that all runs compile once.
    filling = -inputs % run
    with jax.default_matmul_precision("highest"):
        factor = factor_of_inverse(hessian[0], damping)
        factor = jax.scipy.linalg.block_diag(factor, jnp.eye(filling))
        w = jnp.pad(aim, [(0, filling), (0, 0)])
        is_zero = jnp.pad(is_zero, [(0, filling), (0, 0)], constant_values=True)
        norms = jnp.pad(jnp.sqrt(jnp.diagonal(hessian[0])), (0, filling))[:, None]

        def scales_for(w: Array, is_zero: Array, norms: Array) -> Array:
            return extend.project_onto_grid(grid, jnp.where(is_zero, 0, w), norms).scales[0]

        common_scales = None if grid.block else scales_for(w, is_zero, norms)

        def round_run(w: Array, start: Any) -> tuple[Array, Any]:
            def part(array: Array, axis: int = 0) -> Array:
                return lax.dynamic_slice_in_dim(array, start, run, axis)

            scales = common_scales
            if scales is None:
                scales = scales_for(part(w), part(is_zero), part(norms))
            local_factor = part(part(factor), axis=1)
            codes, errors = _round_rows(part(w), part(is_zero), scales, local_factor, grid)
            return w - part(factor).T @ errors, (codes, scales)

        _, by_run = lax.scan(round_run, w, jnp.arange(0, len(w), run))
    codes, scales = by_run
    codes = codes.reshape(-1, outputs)[:inputs].astype(jnp.int8)
    return OnGrid(codes, scales if grid.block else scales[:1])


def _round_rows(
    w: Array, is_zero: Array, scales: Array, factor: Array, grid: admm.Int
) -> tuple[Array, Array]:
    """Returns the codes of one run of inputs, and the errors that later runs must make up for."""

    def round_row(w: Array, row: Any) -> tuple[Array, Any]:
        codes = jnp.where(is_zero[row], 0, jnp.clip(jnp.round(w[row] / scales), *grid.codes))
        error = (w[row] - codes * scales) / factor[row, row]
        return w - factor[row][:, None] * error, (codes, error)

    _, codes_and_errors = lax.scan(round_row, w, jnp.arange(len(w)))
    return codes_and_errors
