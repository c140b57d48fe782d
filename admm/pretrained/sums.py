"""Adding up the `Moments` of a task, one batch at a time. problem.py defines X, R and the sums."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.common import paths
from admm.pretrained import devices, rows
from admm.pretrained.calibration import Calibration, held_out_rows
from admm.pretrained.problem import Moments, Regression, product
from admm.pretrained.tasks import LayerTask, Use

_FEWEST_ROWS = 64  # The smallest step in which `_rows_that_count` rounds up a count of rows.
# See `_upper_strips`. Narrower strips would waste less, but multiply more slowly.
_STRIPS, _NARROWEST_STRIP, _WIDEST_STRIP = 6, 192, 512
_WEAKEST_GAIN = 1e-3  # Relative to the layer's largest. A weaker output is left to its own errors.


class Seen(NamedTuple):
    """What one model holds where a layer is used, in one batch."""

    input: Array
    stream: Array | None  # The residual stream that the layer's result is added to, if any.


class _Factors(NamedTuple):
    """Some rows of X and R. Each sum is of products of two, so each has the root of its weight."""

    roots: Array  # [feature group, row, 1]
    x_transposed: Array  # [feature group, input, row]
    gap: Array | None  # R or D, as [feature group, row, output or input]. None stands for 0.


class Sums:
    """The moments of a task's fitted rows, and those of its held-out rows.

    With D = X_dense − X and no stream, R is D W₀. If the layers have more outputs than inputs, D is
    narrower than R. We then sum up D in the place of R, and multiply by W₀ once, at the end.
    """

    def __init__(
        self,
        calibration: Calibration,
        task: LayerTask,
        dense: Array,
        has_gap: bool,
        with_fitted_errors: bool,
    ) -> None:
        self.calibration = calibration
        self.task = task
        self.dense = dense
        self.with_fitted_errors = with_fitted_errors
        _, inputs, outputs = dense.shape
        is_quick = devices.multiplies_in_bfloat16(inputs) and dense.dtype == jnp.float32
        self.factor_dtype = jnp.bfloat16 if is_quick else dense.dtype
        has_stream = any(use.stream for use in task.uses)
        self.multiplies_later = has_gap and outputs > inputs and not has_stream
        self.totals: dict[bool, Moments] = {}  # By whether their rows are held out.

    def add(
        self,
        use: Use,
        batch: int,
        row_weights: np.ndarray | None,
        seen: Seen,
        dense_seen: Seen | None,
    ) -> None:
        trace = self.calibration.traces[use.trace]
        dense_input, weights, drift = None, None, None
        if dense_seen is not None:
            dense_input = dense_seen.input
            weights = None if self.multiplies_later else self.dense
            if use.stream:
                layout = rows.result_layout(trace.pieces.reading, use.product)
                gains = _inverse(use.stream.gains)
                drift = _drift(layout, dense_seen.stream, seen.stream, gains)
        for is_held_out, part in _parts(trace.is_held_out[batch], use):
            if is_held_out not in self.totals:
                self.totals[is_held_out] = _no_rows(self.dense, self.multiplies_later)
            chosen = _rows_that_count(row_weights, part)
            factors = _factors(
                use.inputs.anonymous(),
                self.factor_dtype,
                *(seen.input, dense_input, weights, drift, row_weights, chosen),
            )
            with_squares = is_held_out or self.with_fitted_errors
            self.totals[is_held_out] = _add(self.totals[is_held_out], factors, with_squares)

    def problem(self) -> Regression:
        totals = {key: sums._replace(xx=_mirrored(sums.xx)) for key, sums in self.totals.items()}
        if self.multiplies_later:
            totals = {key: _times(sums, self.dense) for key, sums in totals.items()}
        if not _are_finite(totals):
            names = [layer.name for layer in self.task.layers]
            raise ValueError(f"The inputs of {paths.listed(names)} overflow or hold NaN.")
        if self.task.look_up_cost:
            totals = _with_look_ups(totals, self.task.look_up_cost)
        has_held_out = True in totals and totals[True].count.any()
        return Regression(self.dense, totals[False], totals[True] if has_held_out else None)


# The next two functions are compiled apart. In one program, XLA would fold the transposition of X
# into each product, and those would take over half as long again.


@functools.partial(jax.jit, static_argnames=("inputs", "dtype"))
def _factors(
    inputs: rows.Inputs,
    dtype: Any,
    array: Array,
    dense_array: Array | None,
    weights: Array | None,
    drift: Array | None,
    row_weights: Array | None,
    chosen: Array | None,
) -> _Factors:
    """Returns the `chosen` rows of one batch, in this `dtype`.

    Args:
      array: the layer's input in the compressed model.
      dense_array: its input in the dense model. None means that R is 0.
      weights: W₀, or None if D is wanted in the place of R.
      drift: the stream's part of R, as [feature group, row, output].
    """

    def select(by_row: Array) -> Array:
        return by_row if chosen is None else by_row[:, chosen]

    x = select(rows.input_rows(inputs, array))
    roots = jnp.ones_like(x[..., :1])
    if row_weights is not None:
        roots *= jnp.sqrt(select(row_weights))[..., None]
    x_transposed = (x * roots).astype(dtype).mT
    if dense_array is None:
        return _Factors(roots, x_transposed, None)

    gap = select(rows.input_rows(inputs, dense_array)) - x
    if weights is not None:
        gap = _wide_product("gri,gio->gro", gap.astype(dtype), weights.astype(dtype))
    if drift is not None:
        gap += select(drift)
    return _Factors(roots, x_transposed, (gap * roots).astype(dtype))


@functools.partial(jax.jit, static_argnames="with_squares", donate_argnames="total")
def _add(total: Moments, factors: _Factors, with_squares: bool) -> Moments:
    roots, x_transposed, gap = factors

    def over_rows(by_row: Array) -> Array:
        return by_row.sum(axis=1, keepdims=True)

    total = total._replace(
        count=total.count + over_rows(roots**2),
        x=total.x + (x_transposed * roots.mT).sum(axis=2)[:, None],
        xx=jax.tree.map(jnp.add, total.xx, _upper_strips(x_transposed)),
    )
    if gap is None:
        return total
    total = total._replace(
        r=total.r + over_rows(gap * roots),
        xr=total.xr + _wide_product("gir,gro->gio", x_transposed, gap),
    )
    if not with_squares:
        return total
    gap = gap.astype(total.rr.dtype)
    holds_all_of_dd = total.rr.shape[1] > 1  # DᵀD, under `multiplies_later`.
    squares = product(gap.mT, gap) if holds_all_of_dd else over_rows(gap**2)
    return total._replace(rr=total.rr + squares)


def _wide_product(axes: str, left: Array, right: Array) -> Array:
    """Is `einsum`, with sums in float32 at least."""
    dtype = jnp.promote_types(left.dtype, jnp.float32)
    return jnp.einsum(axes, left, right, precision="highest", preferred_element_type=dtype)


@functools.partial(jax.jit, static_argnames="multiplies_later")
def _no_rows(dense: Array, multiplies_later: bool) -> Moments:
    """Returns zeros in the shapes that `_add` gives."""
    groups, inputs, outputs = dense.shape
    gap_width = inputs if multiplies_later else outputs

    def zeros(rows: int, columns: int) -> Array:
        return jnp.zeros((groups, rows, columns), dense.dtype)

    return Moments(
        count=zeros(1, 1),
        x=zeros(1, inputs),
        r=zeros(1, gap_width),
        xx=jax.tree.map(jnp.zeros_like, _upper_strips(zeros(inputs, 1))),
        xr=zeros(inputs, gap_width),
        rr=zeros(gap_width if multiplies_later else 1, gap_width),
    )


def _upper_strips(x_transposed: Array) -> list[Array]:
    """XᵀX is symmetric, so only strips of its rows are summed, each from the diagonal onwards.

    For 576 inputs they are (192, 576), (192, 384) and (192, 192): two thirds of the work.
    """
    inputs = x_transposed.shape[1]
    height = np.clip(inputs // _STRIPS, _NARROWEST_STRIP, _WIDEST_STRIP)
    strips = []
    for start in range(0, inputs, height):
        onwards = x_transposed[:, start:]
        strips.append(_wide_product("gir,gjr->gij", onwards[:, :height], onwards))
    return strips


@jax.jit
def _mirrored(strips: list[Array]) -> Array:
    """Returns all of XᵀX, from the result of `_upper_strips`."""
    inputs = strips[0].shape[2]
    padded = [jnp.pad(strip, [(0, 0), (0, 0), (inputs - strip.shape[2], 0)]) for strip in strips]
    upper = jnp.concatenate(padded, axis=1)
    return jnp.triu(upper) + jnp.triu(upper, 1).mT


@jax.jit
def _times(sums: Moments, dense: Array) -> Moments:
    """Turns Σ D, XᵀD and DᵀD into the sums of R = D W₀."""
    rr = jnp.sum(dense * product(sums.rr, dense), axis=1, keepdims=True)
    return sums._replace(r=product(sums.r, dense), xr=product(sums.xr, dense), rr=rr)


@functools.partial(jax.jit, static_argnames="layout")
def _drift(layout: rows.ResultLayout, dense_stream: Array, stream: Array, gains: Array) -> Array:
    """Returns what the layer's result must gain, to bring a stream back to the dense model's."""
    dtype = jnp.promote_types(stream.dtype, jnp.float32)
    error = dense_stream.astype(dtype) - stream.astype(dtype)
    error = jnp.where(dense_stream == stream, 0, error)  # A mask may hold −∞ in both.
    result_shape = [end for _, end in layout.bounds]
    return rows.result_rows(layout, error.reshape(result_shape) * gains)[:, 0]


def _inverse(gains: np.ndarray) -> np.ndarray:
    """Inverts the factors, such as a norm's scale, that lie between a result and its stream."""
    is_strong = np.abs(gains) > _WEAKEST_GAIN * np.abs(gains).max()
    return np.asarray(is_strong / np.where(is_strong, gains, 1), np.float32)


def _parts(is_held_out: bool | None, use: Use) -> Iterator[tuple[bool, np.ndarray | None]]:
    """Yields whether a part of a batch is held out, and the numbers of its rows. None means all.

    If `is_held_out` is None, the batch is on neither side as a whole, and is split by its examples.
    """
    if is_held_out is not None:
        yield is_held_out, None
        return
    marked = held_out_rows(use.row_shape)
    yield False, np.flatnonzero(~marked)
    if marked.any():
        yield True, np.flatnonzero(marked)


def _rows_that_count(weights: np.ndarray | None, part: np.ndarray | None) -> np.ndarray | None:
    """Leaves out of a `part` the rows of no weight, such as padding. None stands for all rows."""
    if weights is None:
        return part
    all_rows = weights.shape[1]
    if part is None:
        part = np.arange(all_rows)
    is_idle = ~weights[:, part].any(axis=0)
    # Each count of rows is compiled anew, so some idle rows fill it up to a whole eighth.
    eighth = max(len(part) // 8, _FEWEST_ROWS)
    eighths = max(math.ceil(np.sum(~is_idle) / eighth), 1)
    chosen = part[np.argsort(is_idle, kind="stable")[: eighths * eighth]]
    return None if len(chosen) == all_rows else chosen


def _with_look_ups(totals: dict[bool, Moments], cost: float) -> dict[bool, Moments]:
    """Adds `cost` times the identity to H. The parts share it as they share the rows."""
    traces = {key: jnp.trace(sums.xx[0]) for key, sums in totals.items()}
    with_cost = {}
    for key, sums in totals.items():
        share = traces[key] / sum(traces.values())
        identity = jnp.eye(sums.xx.shape[1], dtype=sums.xx.dtype)
        with_cost[key] = sums._replace(xx=sums.xx + cost * share * identity)
    return with_cost


@jax.jit
def _are_finite(tree: Any) -> Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
