"""Other people's ways to prune and quantize without training, written from their papers.

Each runs in the same loop as ours, on the same problem. A solver's layers are [1, input, output].
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

import admm
from admm import extend
from admm.extend import Grid, Named, OnGrid, Quadratic, Quota

_BLOCK = 128  # Inputs that SparseGPT prunes before it corrects all later ones.
_jit = functools.partial(jax.jit, static_argnames="quotas")


@_jit
def magnitude(hessian: Array, dense: Named, quotas: tuple[Quota, ...], damping: float) -> Named:
    return admm.apply_masks(dense, extend.masks_for(dense, quotas))


@_jit
def wanda(hessian: Array, dense: Named, quotas: tuple[Quota, ...], damping: float) -> Named:
    """Sun et al. (arXiv 2306.11695): each output keeps its largest |weight| × ‖input‖."""
    input_norms = jnp.sqrt(jnp.diagonal(hessian[0]))[:, None]
    masks: Named = {}
    for quota in quotas:
        name = quota.layer.name
        scores = jnp.abs(dense[name]) * input_norms
        if isinstance(quota.budget, admm.NM):
            masks |= extend.masks_for({name: scores}, [quota])
        else:
            counts = _even_shares(quota.kept, sizes=[1] * scores.shape[2])
            masks[name] = jax.vmap(_largest, in_axes=(2, 0), out_axes=2)(scores, jnp.array(counts))
    return admm.apply_masks(dense, masks)


@_jit
def sparsegpt(hessian: Array, dense: Named, quotas: tuple[Quota, ...], damping: float) -> Named:
    """Frantar and Alistarh (arXiv 2301.00774): prune input by input, and correct those after it."""
    with jax.default_matmul_precision("highest"):
        factor = factor_of_inverse(hessian[0], damping)
        sparse = {}
        for quota in quotas:
            name = quota.layer.name
            sparse[name] = _sweep(dense[name][0], factor, quota)[None]
        return sparse


def osscar(errors: Sequence[Quadratic], channels: np.ndarray, count: int) -> np.ndarray:
    """Meng et al. (arXiv 2403.12983): a local search that removes a few channels at a time.

    With H⁻¹ and the best weights W for the channels that are left, a channel with the rows G costs
    tr(W_Gᵀ [(H⁻¹)_GG]⁻¹ W_G).
    """
    layers = []
    for hessian, c, channel_of_row in errors:
        inverse = np.linalg.inv(hessian)
        layers.append((inverse, inverse @ c, channel_of_row))

    at_once = np.clip(len(channels) // 30, 1, 10)
    left = channels
    wanted = len(channels) - count
    while len(left) > wanted:
        costs = np.zeros(len(left))
        for inverse, w, channel_of_row in layers:
            for place, channel in enumerate(left):
                rows = np.flatnonzero(channel_of_row == channel)
                block = inverse[np.ix_(rows, rows)]
                costs[place] += np.vdot(w[rows], np.linalg.solve(block, w[rows]))

        going = left[np.argsort(costs)[: min(at_once, len(left) - wanted)]]
        for inverse, w, channel_of_row in layers:
            rows = np.flatnonzero(np.isin(channel_of_row, going))
            response = np.linalg.solve(inverse[np.ix_(rows, rows)], inverse[rows]).T
            w -= response @ w[rows]
            inverse -= response @ inverse[rows]
        left = np.setdiff1d(left, going)
    return np.setdiff1d(channels, left)


# For each --method, the keywords of `extend.prune_with`. Magnitude and Wanda change no weight that
# they keep, so they cannot make up for earlier layers. OSSCAR's paper weighs no rows.
METHODS: dict[str, dict[str, Any]] = {
    "admm": {},
    "sparsegpt": {"solver": sparsegpt},
    "wanda": {"solver": wanda, "dense_targets": False},
    "magnitude": {"solver": magnitude, "dense_targets": False},
    "osscar": {"choose": osscar, "weighted": False},
}


def factor_of_inverse(hessian: Array, damping: float) -> Array:
    """Returns the upper Cholesky factor of the damped H⁻¹, without inverting H.

    Factorizing H with its rows and columns in reverse order gives H = U Uᵀ, with an upper U.
    Then H⁻¹ = U⁻ᵀ U⁻¹, and U⁻¹ is that factor.
    """
    identity = jnp.eye(len(hessian))
    added = damping * jnp.diagonal(hessian).mean() + jnp.finfo(hessian.dtype).tiny
    reversed_hessian = (hessian + added * identity)[::-1, ::-1]
    upper = jnp.linalg.cholesky(reversed_hessian)[::-1, ::-1]
    return solve_triangular(upper, identity)


def _sweep(w: Array, factor: Array, quota: Quota) -> Array:
    """Prunes [input, output] block by block. Each block keeps the same share."""
    n_of_m = quota.budget if isinstance(quota.budget, admm.NM) else None
    size = _BLOCK // n_of_m.m * n_of_m.m if n_of_m else _BLOCK
    starts = range(0, len(w), size)
    counts = _even_shares(quota.kept, sizes=[min(size, len(w) - start) for start in starts])

    pruned_blocks = []
    rest = w
    for start, count in zip(starts, counts, strict=True):
        block, rest = rest[:size], rest[size:]
        end = start + len(block)
        pruned, errors = _prune_block(block, factor[start:end, start:end], count, n_of_m)
        rest -= factor[start:end, end:].T @ errors
        pruned_blocks.append(pruned)
    return jnp.concatenate(pruned_blocks)


def _prune_block(
    w: Array, factor: Array, count: int, n_of_m: admm.NM | None
) -> tuple[Array, Array]:
    """Returns the pruned block, and the errors of its rows, which later rows must make up for.

    It chooses `count` weights at the start. Under N:M it chooses as it goes, M rows at a time.
    """
    diagonal = jnp.diagonal(factor)[:, None]
    step = n_of_m.m if n_of_m else 1
    chosen_at_start = None if n_of_m else _largest(w / diagonal, count)

    def prune_rows(number: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        pruned, errors = state
        first = number * step

        def part(array: Any, axis: int = 0) -> Array:
            return lax.dynamic_slice_in_dim(array, first, step, axis)

        rows = part(w) - part(factor, axis=1).T @ errors
        local_factor = part(part(factor), axis=1)
        if n_of_m:
            kept = extend.top_k_along(rows / part(diagonal), 0, jnp.array(n_of_m.n))
        else:
            kept = part(chosen_at_start)
        for row in range(step):
            error = jnp.where(kept[row], 0, rows[row] / local_factor[row, row])
            errors = errors.at[first + row].set(error)
            pruned = pruned.at[first + row].set(jnp.where(kept[row], rows[row], 0))
            rows -= local_factor[row][:, None] * error
        return pruned, errors

    return lax.fori_loop(0, len(w) // step, prune_rows, (jnp.zeros_like(w), jnp.zeros_like(w)))


def _largest(scores: Array, count: Array | int) -> Array:
    """Marks the `count` largest magnitudes."""
    return extend.top_k({"scores": scores}, [["scores"]], jnp.array([count]))["scores"]


def _even_shares(total: int, sizes: Sequence[int]) -> list[int]:
    """Divides `total` in proportion to `sizes`, rounded so that the sum is exact."""
    ends = np.cumsum([0, *sizes]).tolist()
    return np.diff([total * end // ends[-1] for end in ends]).tolist()


# Other ways to put a layer onto a grid, as solvers for `extend.quantize_with`.


_jit_grid = functools.partial(jax.jit, static_argnames="grid")
_RUN = 64  # Inputs that GPTQ rounds before it corrects all later ones.


@_jit_grid
def nearest(hessian: Array, aim: Array, is_zero: Array, grid: Grid, damping: float) -> OnGrid:
    """Plain rounding, with the best scales for it."""
    return extend.project_onto_grid(grid, jnp.where(is_zero, 0, aim), jnp.ones_like(aim[:, :1]))


class _Rows(NamedTuple):
    """What GPTQ needs to round some inputs. Each array has a row for each of them."""

    is_zero: Array
    block: Array  # The number of the input's block.
    factor: Array  # Of H⁻¹.


@_jit_grid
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
