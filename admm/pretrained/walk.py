"""The calibration batches on their way through two models: the dense one, and a compressed copy.

All batches wait before a layer. Its problem is posed from what they hold there, and its solution
is stored in the copy. They then pass through the new weights, up to the next layer.
"""

import copy
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.budgets.groups import Layer
from admm.common import paths
from admm.common.paths import Named
from admm.graph.batches import check_finite
from admm.pretrained import devices, rows
from admm.pretrained.calibration import Calibration, held_out_rows
from admm.pretrained.pieces import Rounding, Runner, rounded
from admm.pretrained.problem import Moments, Regression, product, side_by_side
from admm.pretrained.tasks import LayerTask, Use

BatchesByTrace = list[list[list[Any]]]  # For each trace and each of its batches, the input arrays.

_FEWEST_ROWS = 64  # The smallest step in which `_rows_that_count` rounds up a count of rows.
_STRIP = 512  # Inputs. See `_upper_strips`.
_WEAKEST_GAIN = 1e-3  # Relative to the layer's largest. A weaker output is left to its own errors.


class _Seen(NamedTuple):
    """What one model holds where a layer is used, in one batch."""

    input: Array
    stream: Array | None  # The residual stream that the layer's result is added to, if any.


class Walk:
    """One pass through the model. Tasks must be posed in the order in which they were listed.

    Attributes:
      leaves: those of the compressed model. They start as the dense ones.
      changed: the paths of the leaves that have been written to.
    """

    def __init__(
        self,
        calibration: Calibration,
        dense_targets: bool = True,
        compressed_batches: BatchesByTrace | None = None,
    ) -> None:
        """Puts the batches before the first layer.

        Args:
          calibration: the dense model and its batches.
          dense_targets: without them, the dense model does not run, and the gap R is taken as 0.
          compressed_batches: the compressed model's inputs, if they are not the dense model's.
        """
        self.calibration = calibration
        self.leaves = dict(calibration.leaves)
        self.changed: set[str] = set()
        batches = [trace.batches for trace in calibration.traces]
        self._compressed = _runners(calibration, self.leaves, compressed_batches or batches)
        self._dense = _runners(calibration, calibration.leaves, batches) if dense_targets else None

    def changed_leaves(self) -> Named:
        return {path: self.leaves[path] for path in self.changed}

    def writable(self, path: str) -> np.ndarray:
        """Returns a leaf of the compressed model, to be changed in place."""
        if path not in self.changed:
            self.leaves[path] = np.array(self.leaves[path], order="C")
            self.changed.add(path)
        return self.leaves[path]

    def store(self, layer: Layer, weights: Any) -> np.ndarray:
        """Gives a layer new weights, and returns them as stored: in the dtype of their leaf."""
        place = _view_of(self.writable(layer.path), layer)
        if not devices.is_accelerator():
            weights = np.asarray(weights)
        # An accelerator transposes them before they leave it.
        order = _order_in_memory(place)
        stored = np.asarray(weights.reshape(place.shape).transpose(order)).astype(place.dtype)
        check_finite(f"The solution for {layer.name}", stored)
        place.transpose(order)[...] = stored
        return stored.transpose(np.argsort(order)).reshape(weights.shape)

    def round_inputs(self, use: Use, rounding: Rounding) -> None:
        """From now on, the compressed model rounds the data that enters this product."""
        data_side = 1 - use.product.side
        self._compressed[use.trace].roundings[use.product.op] = (data_side, rounding)

    def inputs(self, task: LayerTask) -> Iterator[tuple[Use, list[Any]]]:
        """Moves on to a task as `pose` does. Yields each use, with its input in each batch."""
        for use, seen in zip(task.uses, _visit(self._compressed, task), strict=True):
            yield use, [batch.input for batch in seen]

    def pose(self, task: LayerTask) -> Regression:
        """Moves the batches on to a task's layers, and sums up their rows."""
        xp = devices.library()
        layers = [weights_of(self.calibration.leaves, layer, xp) for layer in task.layers]
        dense = side_by_side(layers, len(task.uses[0].inputs.matrices))
        dense = jnp.asarray(dense, jnp.promote_types(dense.dtype, jnp.float32))

        in_compressed = _visit(self._compressed, task)
        in_dense = _visit(self._dense, task) if self._dense else None
        sums = _Sums(self.calibration, task, dense, has_gap=in_dense is not None)
        for use, weights_by_batch in zip(task.uses, task.row_weights, strict=True):
            seen = next(in_compressed)
            dense_seen = next(in_dense) if in_dense else [None] * len(seen)
            for batch, row_weights in enumerate(weights_by_batch):
                sums.add(use, batch, row_weights, seen[batch], dense_seen[batch])
        return sums.problem()

    def dense_outputs(self) -> list[list[Any]]:
        """Runs the dense model to its end, after which no task can be posed."""
        assert self._dense
        return _outputs(self.calibration, self._dense)

    def compressed_outputs(self) -> list[list[Any]]:
        return _outputs(self.calibration, self._compressed)


def weights_of(leaves: Named, layer: Layer, xp: Any = np) -> Any:
    """Copies one layer as [window, input, output]. The library `xp` transposes it, and holds it."""
    view = _view_of(np.asarray(leaves[layer.path]), layer)
    order = _order_in_memory(view)
    as_stored = xp.asarray(view.transpose(order))
    return as_stored.transpose(np.argsort(order)).flatten().reshape(layer.shape(leaves))


def _order_in_memory(view: np.ndarray) -> list[int]:
    """Returns the axes, from the one with the longest strides to the one with the shortest."""
    return sorted(range(view.ndim), key=lambda axis: -view.strides[axis])


def _view_of(leaf: np.ndarray, layer: Layer) -> np.ndarray:
    """Returns one layer inside its leaf, with its axes in the order of their kinds."""
    assert layer.axes
    by_kind = leaf.reshape(layer.axes.shape).transpose(layer.axes.order)
    stack_shape = by_kind.shape[: layer.axes.kinds.count("stack")]
    if not stack_shape:
        return by_kind
    place: Any = (*np.unravel_index(layer.slice, stack_shape), ...)  # The dots keep it a view.
    return by_kind[place]


def _runners(calibration: Calibration, leaves: Named, batches: BatchesByTrace) -> list[Runner]:
    runners = []
    for trace, of_this_shape in zip(calibration.traces, batches, strict=True):
        runners.append(Runner(trace.pieces, leaves, of_this_shape))
    return runners


def _outputs(calibration: Calibration, runners: list[Runner]) -> list[list[Any]]:
    """Returns the model's outputs for each batch, in the order in which the batches were given."""
    by_number = {}
    for trace, runner in zip(calibration.traces, runners, strict=True):
        program = trace.pieces.program
        runner.advance(len(program.ops))
        by_output = [runner.arrays(value) for value in program.outputs]
        for place, number in enumerate(trace.numbers):
            by_number[number] = [by_batch[place] for by_batch in by_output]
    return [by_number[number] for number in sorted(by_number)]


def _visit(runners: list[Runner], task: LayerTask) -> Iterator[list[_Seen]]:
    """Yields, for each use of a task, what each batch holds there.

    The runners stop at the first use, since they must go through the new weights later. To reach
    further uses, a scout runs ahead, through the layer as it still is. A shallow copy does for
    that, since a `Runner` changes none of its attributes in place.
    """
    scouts: dict[int, Runner] = {}
    for use in task.uses:
        runner = scouts.get(use.trace, runners[use.trace])
        runner.advance(use.product.op)
        scouts.setdefault(use.trace, copy.copy(runner))
        inputs = runner.arrays(use.inputs.source.value)
        if use.product.op in runner.roundings:
            _, rounding = runner.roundings[use.product.op]
            inputs = [rounded(array, rounding) for array in inputs]
        streams = runner.arrays(use.stream.value) if use.stream else [None] * len(inputs)
        yield list(map(_Seen, inputs, streams))


# Adding up the `Moments` of a task, one batch at a time. problem.py defines X, R and the sums.


class _Sums:
    """The moments of a task's fitted rows, and those of its held-out rows.

    With D = X_dense − X and no stream, R is D W₀. If the layers have more outputs than inputs, D is
    narrower than R. We then sum up D in the place of R, and multiply by W₀ once, at the end.
    """

    def __init__(
        self, calibration: Calibration, task: LayerTask, dense: Array, has_gap: bool
    ) -> None:
        self.calibration = calibration
        self.task = task
        self.dense = dense
        _, inputs, outputs = dense.shape
        has_stream = any(use.stream for use in task.uses)
        self.multiplies_later = has_gap and outputs > inputs and not has_stream
        self.totals: dict[bool, Moments] = {}  # By whether their rows are held out.

    def add(
        self,
        use: Use,
        batch: int,
        row_weights: np.ndarray | None,
        seen: _Seen,
        dense_seen: _Seen | None,
    ) -> None:
        trace = self.calibration.traces[use.trace]
        dense_input, drift = None, None
        if dense_seen is not None:
            dense_input = dense_seen.input
            if use.stream:
                layout = rows.result_layout(trace.pieces.reading, use.product)
                gains = _inverse(use.stream.gains)
                drift = _drift(layout, dense_seen.stream, seen.stream, gains)
        for is_held_out, part in _parts(trace.is_held_out[batch], use):
            if is_held_out not in self.totals:
                self.totals[is_held_out] = _no_rows(self.dense, self.multiplies_later)
            self.totals[is_held_out] = _add(
                self.totals[is_held_out],
                use.inputs.anonymous(),
                self.multiplies_later,
                seen.input,
                dense_input,
                self.dense,
                drift,
                row_weights,
                _rows_that_count(row_weights, part),
            )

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


@functools.partial(jax.jit, static_argnames=("inputs", "multiplies_later"), donate_argnames="total")
def _add(
    total: Moments,
    inputs: rows.Inputs,
    multiplies_later: bool,
    array: Array,
    dense_array: Array | None,
    dense: Array,
    drift: Array | None,
    row_weights: Array | None,
    chosen: Array | None,
) -> Moments:
    """Adds the `chosen` rows of one batch to `total`.

    Args:
      array: the layer's input in the compressed model.
      dense_array: its input in the dense model. None means that R is 0.
      dense: W₀.
      drift: the stream's part of R, as [feature group, row, output].
    """

    def select(by_row: Array) -> Array:
        return by_row if chosen is None else by_row[:, chosen]

    def over_rows(by_row: Array) -> Array:
        return by_row.sum(axis=1, keepdims=True)

    # Each sum is of a product of two factors, so each factor gets the root of the row's weight.
    x = select(rows.input_rows(inputs, array))
    roots = jnp.ones_like(x[..., :1])
    if row_weights is not None:
        roots *= jnp.sqrt(select(row_weights))[..., None]

    if dense_array is None:
        x *= roots
        r = rr = jnp.zeros_like(dense[:, :1])
        xr = jnp.zeros_like(dense)
    else:
        gap = select(rows.input_rows(inputs, dense_array)) - x
        if not multiplies_later:
            gap = product(gap, dense)
        if drift is not None:
            gap += select(drift)
        x *= roots
        gap *= roots
        r = over_rows(gap * roots)
        xr = product(x.mT, gap)
        rr = product(gap.mT, gap) if multiplies_later else over_rows(gap**2)

    sums = Moments(over_rows(roots**2), over_rows(x * roots), r, _upper_strips(x), xr, rr)
    return jax.tree.map(jnp.add, total, sums)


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
        xx=_upper_strips(zeros(1, inputs)),
        xr=zeros(inputs, gap_width),
        rr=zeros(gap_width if multiplies_later else 1, gap_width),
    )


def _upper_strips(x: Array) -> list[Array]:
    """XᵀX is symmetric, so only strips of its rows are summed, each from the diagonal onwards.

    For 1,536 inputs they are (512, 1536), (512, 1024) and (512, 512): two thirds of the work.
    """
    starts = range(0, x.shape[2], _STRIP)
    return [product(x[..., start : start + _STRIP].mT, x[..., start:]) for start in starts]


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
