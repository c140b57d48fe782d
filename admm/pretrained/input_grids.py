"""Static activation quantization: choosing one fixed grid for all inputs of a layer.

A few channels are often far larger than the rest, and would leave those only a few levels. So
channel i is first divided by

  smoothingᵢ = max |xᵢ|^α / max |Wᵢ|^(1 − α),

and its weights are multiplied by it (SmoothQuant, arXiv 2211.10438). That moves a part of the
difficulty into the weights. Rounding to a step d adds noise of variance d² / 12, so the error of
both roundings can be estimated for each α without trying it, and we take the best.

Smoothing leaves each product xᵢ Wᵢ as it is. Where a few of those are a hundred times the rest, as
after a transformer's GELU, no α suits both sides. Such inputs, the outliers, can stay in floats
with their weights, in a second and narrow product.

Both remedies take time. So each layer has up to four options, with neither, one or both, and gets
the one with the least sum of its error and a price for its time.

A whole example can be far too large as well, as one in the wrong unit is. A range that covers it
leaves all others only a few levels. So the range too is chosen by its error, in which each example
counts relative to its own size. One that is left out of the range is "wild", and counts as lost.
"""

import collections
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.budgets.groups import Layer
from admm.common import paths
from admm.graph import batches
from admm.pretrained import rounded_model, rows, tasks
from admm.pretrained.calibration import Calibration, ClippedInputsWarning, warn
from admm.pretrained.problem import side_by_side
from admm.pretrained.sensitivity import Sensitivity
from admm.pretrained.tasks import LayerTask, Use
from admm.pretrained.walk import Walk, weights_of
from admm.quantization.grids import Grid, Int
from admm.quantization.quantized import INPUT_CODES, InputGrid

# At 1 every channel would fill the whole range, and be clipped on any other kind of data.
_ALPHAS = (0.0, 0.25, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85)
_SMALLEST = 1e-4  # A channel counts as at least this share of the largest.
# Few rows, as a classifier's head gets, miss the extremes. The range grows by this over √rows.
_MARGIN = 3
_MOST_OUTLIERS = 8
_INPUTS_FOR_AN_OUTLIER = 32

# Times are counted in multiplications of integers. These are from ONNX Runtime on a CPU with VNNI.
_SMOOTHING_TIME = 64  # For each input.
_OUTLIERS_TIME = 160  # For each output.
# One more percent of the products' time must save this many percent of the least possible error.
_PRICE = 15
# No option costs more than this share of that error. In a narrow model the products are so quick
# that no remedy would otherwise pay.
_HIGHEST_PRICE = 0.25

_MOST_WILD = 0.05  # At most this share of a layer's examples is wild, or else a single one.

_Example = tuple[int, int, int]  # The numbers of its trace, of its batch, and within that batch.


class _Sizes(NamedTuple):
    """The inputs of a layer in each example, over the rows that matter. Padding does not count.

    Each row counts by its weight, as in the layer's problem. The first three arrays are [example,
    feature group, input], and the others [example].
    """

    lowest: Any
    highest: Any
    squares: Any
    weights: Any
    rows: Any

    def joined(self, other: "_Sizes") -> "_Sizes":
        """Adds further rows of the same examples."""
        return _Sizes(
            np.minimum(self.lowest, other.lowest),
            np.maximum(self.highest, other.highest),
            self.squares + other.squares,
            self.weights + other.weights,
            self.rows + other.rows,
        )


class _Ranges(NamedTuple):
    """The same for some examples together, as [feature group, input]. The ranges include zero."""

    lowest: np.ndarray
    highest: np.ndarray
    mean_squares: np.ndarray
    row_count: int

    @classmethod
    def of(cls, sizes: _Sizes, is_covered: np.ndarray) -> "_Ranges":
        lowest, highest, squares, weights, rows = (array[is_covered] for array in sizes)
        mean_squares = squares.sum(axis=0) / (weights.sum() or 1)
        return cls(lowest.min(axis=0), highest.max(axis=0), mean_squares, int(rows.sum()))

    def only(self, is_counted: np.ndarray) -> "_Ranges":
        """Returns the ranges that there would be if all other inputs were zero."""
        *arrays, row_count = self
        return _Ranges._make([*(array * is_counted for array in arrays), row_count])


class _LayersSharingInputs(NamedTuple):
    """The layers that read some inputs: one, or several that share them."""

    ranges: _Ranges  # Of the inputs.
    magnitudes: np.ndarray  # Of all their weights, as [feature group, input, output].
    # The channel of each input, as [feature group, input]. A channel is smoothed as a whole.
    channels: np.ndarray
    is_convolution: bool
    grid: Int  # That of the weights.
    row_count: int
    effect: float  # The squared change of the model's outputs, for a unit of error in every row.


class _Option(NamedTuple):
    inputs: InputGrid
    error: float  # Expected in the model's outputs: squared, and without the common factor 1/12.
    input_noise: float  # The part of one row's error that is from rounding the inputs, likewise.
    product_time: int
    extra_time: int  # For the smoothing and the outliers.


def grids_of_inputs(
    calibration: Calibration,
    all_tasks: list[LayerTask],
    layer_grids: Mapping[Layer, Grid],
    measured: Sensitivity,
) -> tuple[dict[Layer, InputGrid], list[LayerTask]]:
    """Measures the inputs in the dense model, and gives a grid to each layer that rounds them.

    Also returns the tasks without the wild examples, whose errors no weights could make up for.
    """
    # Queries, keys and values get one grid, so that a runtime rounds their input only once.
    sharing = collections.defaultdict(list)
    for task in all_tasks:
        grid = layer_grids[task.layers[0]]
        if isinstance(grid, Int) and grid.inputs:
            all_inputs = tuple((use.trace, use.inputs) for use in task.uses)
            sharing[grid, all_inputs].append(task)

    walk = Walk(calibration, dense_targets=False)
    all_options = []
    wild: set[_Example] = set()
    clipping = []  # The names of the layers that have wild examples.
    for (grid, _), sharers in sharing.items():
        examples, sizes = _measure(walk, sharers)
        layers = _described(calibration, sharers, sizes, grid, measured)
        options, is_covered = _options_for_the_best_range(layers, sizes)
        all_options.append(options)
        if not is_covered.all():
            wild.update(examples[index] for index in np.flatnonzero(~is_covered))
            clipping.append(sharers[0].layers[0].name)

    inputs_of: dict[Layer, InputGrid] = {}
    for sharers, option in zip(sharing.values(), _choose(all_options), strict=True):
        inputs_of |= {task.layers[0]: option.inputs for task in sharers}
    if not wild:
        return inputs_of, all_tasks
    warn(
        f"The inputs of {paths.listed(clipping)} are far larger in {len(wild):,} of the examples "
        "than in the others, and are clipped there. If such inputs are no mistake, exclude "
        "those layers.",
        ClippedInputsWarning,
    )
    return inputs_of, [_without(calibration, task, wild) for task in all_tasks]


def _described(
    calibration: Calibration,
    sharers: list[LayerTask],
    sizes: _Sizes,
    grid: Int,
    measured: Sensitivity,
) -> _LayersSharingInputs:
    """Describes some tasks that have the same inputs, with a range that covers all examples."""
    uses = sharers[0].uses
    inputs = uses[0].inputs
    layers = [weights_of(calibration.leaves, task.layers[0]) for task in sharers]
    weights = side_by_side(layers, len(inputs.matrices)).astype(np.float32)
    row_count = 0
    for use in uses:
        row_count += math.prod(use.row_shape) * len(calibration.traces[use.trace].batches)
    roots = [tasks.metric_roots(calibration, measured, task.uses, outputs=1) for task in sharers]
    return _LayersSharingInputs(
        ranges=_Ranges.of(sizes, np.ones(len(sizes.rows), bool)),
        magnitudes=np.abs(weights),
        channels=rounded_model.channel_of_each_column(inputs, weights.shape[1]),
        is_convolution=bool(inputs.source.convolution),
        grid=grid,
        row_count=row_count,
        effect=float(np.mean(np.square(roots))),
    )


# The examples, and those that a range covers.


def _measure(walk: Walk, tasks: Sequence[LayerTask]) -> tuple[list[_Example], _Sizes]:
    """Moves on to the first of some tasks that have the same inputs, and measures those.

    A row counts if it matters to any of the tasks. A layer may have several uses for one example.
    """
    by_batch: dict[tuple[int, int], _Sizes] = {}
    for number, (use, arrays) in enumerate(walk.inputs(tasks[0])):
        for batch, array in enumerate(arrays):
            weights = np.zeros(math.prod(use.row_shape), np.float32)
            for task in tasks:
                of_task = task.row_weights[number][batch]
                weights += 1 if of_task is None else of_task.mean(axis=0)
            owners, count = _owners(walk.calibration, use)
            sizes = jax.device_get(_of_rows(use.inputs.anonymous(), count, array, weights, owners))
            earlier = by_batch.get((use.trace, batch))
            by_batch[use.trace, batch] = sizes.joined(earlier) if earlier else sizes

    examples = []
    for (trace, batch), sizes in by_batch.items():
        examples += [(trace, batch, index) for index in range(len(sizes.rows))]
    return examples, _Sizes(*map(np.concatenate, zip(*by_batch.values(), strict=True)))


def _owners(calibration: Calibration, use: Use) -> tuple[np.ndarray, int]:
    """Returns the example that each row of a use belongs to, and the examples in a batch.

    They run along the first axis that has their number as its length. If there is none, the rows
    are taken to be flattened in the order of the examples.
    """
    count = batches.examples(calibration.traces[use.trace].batches[0])
    if count in use.row_shape:
        return np.indices(use.row_shape)[use.row_shape.index(count)].ravel(), count
    row_count = math.prod(use.row_shape)
    return np.arange(row_count) * count // row_count, count


@functools.partial(jax.jit, static_argnames=("inputs", "count"))
def _of_rows(
    inputs: rows.Inputs, count: int, array: Array, row_weights: Array, owners: Array
) -> _Sizes:
    """Measures a batch of `count` examples."""
    matters = row_weights > 0
    x = jnp.where(matters[:, None], rows.input_rows(inputs, array), 0).swapaxes(0, 1)
    zeros = jnp.zeros((count, *x.shape[1:]), x.dtype)
    return _Sizes(
        lowest=zeros.at[owners].min(x),
        highest=zeros.at[owners].max(x),
        squares=zeros.at[owners].add(row_weights[:, None, None] * x**2),
        weights=jnp.bincount(owners, row_weights, length=count),
        rows=jnp.bincount(owners, matters.astype(int), length=count),
    )


def _options_for_the_best_range(
    layers: _LayersSharingInputs, sizes: _Sizes
) -> tuple[list[_Option], np.ndarray]:
    """Returns the options, and which examples they cover. It halves the range while that may pay.

    An example's loss is the noise in its result over the energy of that result, and at most 1.
    Take 1,024 examples, one of them 100 times too large. Covering it gives each of the others a
    noise of 24%, for a loss of 1,023 × 0.24² = 59. Leaving it out costs only about 1.
    """
    weight_energy = np.sum(layers.magnitudes**2, axis=2)
    energies = np.sum(sizes.squares * weight_energy, axis=(1, 2))
    has_energy = energies > 0
    # An input counts by its effect, so that its own unit does not matter.
    peaks = np.max(np.maximum(-sizes.lowest, sizes.highest) * np.sqrt(weight_energy), axis=(1, 2))

    def loss(options: list[_Option], is_covered: np.ndarray) -> float:
        noises = sizes.weights * min(option.input_noise for option in options) / 12
        counted = is_covered & has_energy
        return np.minimum(noises[counted] / energies[counted], 1).sum() + np.sum(~is_covered)

    best = _options_for(layers), np.ones(len(peaks), bool)
    least_loss = loss(*best)
    is_covered = peaks <= peaks.max() / 2
    most_wild = max(_MOST_WILD * has_energy.sum(), 1)
    # Each wild example costs 1, so more of them than `least_loss` cannot pay.
    while is_covered.any() and 0 < np.sum(~is_covered) <= min(least_loss, most_wild):
        options = _options_for(layers._replace(ranges=_Ranges.of(sizes, is_covered)))
        if loss(options, is_covered) < least_loss:
            best = options, is_covered
            least_loss = loss(*best)
        is_covered = peaks <= peaks[is_covered].max() / 2
    return best


def _without(calibration: Calibration, task: LayerTask, wild: Collection[_Example]) -> LayerTask:
    """Gives the rows of the `wild` examples no weight."""
    row_weights = []
    for use, by_batch in zip(task.uses, task.row_weights, strict=True):
        owners, count = _owners(calibration, use)
        all_ones = np.ones((len(use.inputs.matrices), len(owners)), np.float32)
        of_use: list[np.ndarray | None] = []
        for batch, weights in enumerate(by_batch):
            is_tame = np.array([(use.trace, batch, index) not in wild for index in range(count)])
            of_use.append((all_ones if weights is None else weights) * is_tame[owners])
        row_weights.append(of_use)
    return task._replace(row_weights=row_weights)


# The options of a layer, and the choice among them.


def _options_for(layers: _LayersSharingInputs) -> list[_Option]:
    if layers.is_convolution:  # Its smoothing can mostly be folded into the layer before.
        return [_smoothed(layers)._replace(extra_time=0)]
    options = [_unsmoothed(layers), _smoothed(layers)]

    [input_sizes] = _input_sizes(layers.ranges)
    [weight_sizes] = layers.magnitudes.max(axis=2)
    count = min(_MOST_OUTLIERS, len(input_sizes) // _INPUTS_FOR_AN_OUTLIER)
    if count:
        for option_for, sizes in (
            (_unsmoothed, input_sizes),
            (_smoothed, input_sizes * weight_sizes),
        ):
            outliers = np.sort(np.argsort(-sizes)[:count])
            options.append(_with_outliers(layers, outliers, option_for))
    return options


def _choose(all_options: Sequence[Sequence[_Option]]) -> list[_Option]:
    """Takes one of each layer's options. The price of time is the same throughout the model."""
    least_error = 0.0
    product_time = 0
    for options in all_options:
        least_error += min(option.error for option in options)
        product_time += options[0].product_time

    def cost(option: _Option) -> float:
        price = min(_PRICE * option.extra_time / product_time, _HIGHEST_PRICE)
        return option.error + price * least_error

    return [min(options, key=cost) for options in all_options]


def _with_outliers(
    layers: _LayersSharingInputs,
    outliers: np.ndarray,
    option_for: Callable[[_LayersSharingInputs], _Option],
) -> _Option:
    """The grid is found for the other inputs, as if the outliers and their weights were zero."""
    _, input_count, output_count = layers.magnitudes.shape
    is_rounded = ~np.isin(np.arange(input_count), outliers)
    ranges = layers.ranges.only(is_rounded)
    magnitudes = layers.magnitudes * is_rounded[:, None]
    option = option_for(layers._replace(ranges=ranges, magnitudes=magnitudes))

    smoothing = np.where(is_rounded, option.inputs.smoothing, np.float32(1))
    inputs = option.inputs._replace(smoothing=smoothing, outliers=tuple(outliers.tolist()))
    extra_time = option.extra_time + _OUTLIERS_TIME * output_count * layers.row_count
    return option._replace(inputs=inputs, extra_time=extra_time)


def _unsmoothed(layers: _LayersSharingInputs) -> _Option:
    return _best_of(layers, [np.ones(layers.channels.shape, np.float32)], extra_time=0)


def _smoothed(layers: _LayersSharingInputs) -> _Option:
    input_sizes = _largest_by_channel(_input_sizes(layers.ranges), layers.channels)
    weight_sizes = _largest_by_channel(layers.magnitudes.max(axis=2), layers.channels)
    smoothings = []
    for alpha in _ALPHAS:
        smoothings.append((input_sizes**alpha / weight_sizes ** (1 - alpha)).astype(np.float32))
    extra_time = _SMOOTHING_TIME * layers.channels.size * layers.row_count
    return _best_of(layers, smoothings, extra_time)


def _best_of(
    layers: _LayersSharingInputs, smoothings: Sequence[np.ndarray], extra_time: int
) -> _Option:
    """The noise of rounding each side of the product is multiplied by the values of the other."""
    ranges, magnitudes = layers.ranges, layers.magnitudes
    weight_energy = np.einsum("gio,gio->gi", magnitudes, magnitudes)
    product_time = magnitudes.size * layers.row_count
    options = []
    for smoothing in smoothings:
        inputs = _covering(ranges, smoothing)
        from_inputs = inputs.scale**2 * np.sum(weight_energy * smoothing**2)
        weight_steps = (magnitudes * smoothing[..., None]).max(axis=1) / layers.grid.codes[1]
        input_energy = np.sum(ranges.mean_squares / smoothing**2, axis=1, keepdims=True)
        from_weights = np.sum(weight_steps**2 * input_energy)
        error = layers.effect * float(from_inputs + from_weights)
        options.append(_Option(inputs, error, float(from_inputs), product_time, extra_time))
    return min(options, key=lambda option: option.error)


def _input_sizes(ranges: _Ranges) -> np.ndarray:
    return np.maximum(-ranges.lowest, ranges.highest)


def _largest_by_channel(sizes: np.ndarray, channels: np.ndarray) -> np.ndarray:
    largest = np.zeros(channels.max() + 1)
    np.maximum.at(largest, channels, sizes)
    return np.maximum(largest, _SMALLEST * (largest.max() or 1))[channels]


def _covering(ranges: _Ranges, smoothing: np.ndarray) -> InputGrid:
    """Returns the finest grid that holds all smoothed inputs, with a margin. Zero is on it."""
    margin = 1 + _MARGIN / math.sqrt(max(ranges.row_count, 1))
    lowest = margin * float((ranges.lowest / smoothing).min())
    highest = margin * float((ranges.highest / smoothing).max())
    scale = float(np.float32((highest - lowest) / INPUT_CODES[1])) or 1.0
    return InputGrid(smoothing, scale, round(-lowest / scale))
