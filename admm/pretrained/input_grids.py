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
"""

import collections
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.budgets.groups import Layer
from admm.common import paths
from admm.pretrained import rounded_model, rows, tasks
from admm.pretrained.calibration import Calibration, ClippedInputsWarning, held_out_rows, warn
from admm.pretrained.problem import side_by_side
from admm.pretrained.sensitivity import Sensitivity
from admm.pretrained.tasks import LayerTask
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

# Some held-out input is always a little beyond the largest fitted one. This much gets a warning.
_FARTHEST_REACH = 1.5


class _Ranges(NamedTuple):
    """How large each input of a layer gets, over the rows that matter. So padding does not count.

    Each array is [feature group, input]. The ranges include zero.
    """

    lowest: np.ndarray
    highest: np.ndarray
    mean_squares: np.ndarray  # Each row counts by its weight, as in the layer's problem.
    lowest_held_out: np.ndarray
    highest_held_out: np.ndarray
    row_count: int  # Of the fitted rows that matter.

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
    reach: float  # How many times as wide its range would have to be for the held-out inputs.
    product_time: int
    extra_time: int  # For the smoothing and the outliers.


def grids_of_inputs(
    calibration: Calibration,
    all_tasks: list[LayerTask],
    layer_grids: Mapping[Layer, Grid],
    measured: Sensitivity,
) -> dict[Layer, InputGrid]:
    """Measures the inputs in the dense model, and gives a grid to each layer that rounds them."""
    # Queries, keys and values get one grid, so that a runtime rounds their input only once.
    sharing = collections.defaultdict(list)
    for task in all_tasks:
        grid = layer_grids[task.layers[0]]
        if isinstance(grid, Int) and grid.inputs:
            all_inputs = tuple((use.trace, use.inputs) for use in task.uses)
            sharing[grid, all_inputs].append(task)

    walk = Walk(calibration, dense_targets=False)
    all_options = []
    for (grid, _), sharers in sharing.items():
        all_options.append(_options_for(_described(walk, sharers, grid, measured)))

    inputs_of: dict[Layer, InputGrid] = {}
    reaches = {}
    for sharers, option in zip(sharing.values(), _choose(all_options), strict=True):
        inputs_of |= {task.layers[0]: option.inputs for task in sharers}
        reaches[sharers[0].layers[0].name] = option.reach
    _warn_of_clipping(reaches)
    return inputs_of


def _described(
    walk: Walk, sharers: list[LayerTask], grid: Int, measured: Sensitivity
) -> _LayersSharingInputs:
    """Moves the walk on to some tasks that have the same inputs, and describes them."""
    calibration = walk.calibration
    uses = sharers[0].uses
    inputs = uses[0].inputs
    layers = [weights_of(calibration.leaves, task.layers[0]) for task in sharers]
    weights = side_by_side(layers, len(inputs.matrices)).astype(np.float32)
    row_count = 0
    for use in uses:
        row_count += math.prod(use.row_shape) * len(calibration.traces[use.trace].batches)
    roots = [tasks.metric_roots(calibration, measured, task.uses, outputs=1) for task in sharers]
    return _LayersSharingInputs(
        ranges=_measure_ranges(walk, sharers),
        magnitudes=np.abs(weights),
        channels=rounded_model.channel_of_each_column(inputs, weights.shape[1]),
        is_convolution=bool(inputs.source.convolution),
        grid=grid,
        row_count=row_count,
        effect=float(np.mean(np.square(roots))),
    )


def _measure_ranges(walk: Walk, tasks: Sequence[LayerTask]) -> _Ranges:
    """Moves on to the first of some tasks that have the same inputs, and measures those.

    A row counts if it matters to any of the tasks.
    """
    fitted: list[Array] = []
    unseen: list[Array] = []
    fitted_weights = []
    for number, (use, arrays) in enumerate(walk.inputs(tasks[0])):
        is_held_out = walk.calibration.traces[use.trace].is_held_out
        marked_rows = held_out_rows(use.row_shape)
        for batch, array in enumerate(arrays):
            weights = np.zeros(len(marked_rows), np.float32)
            for task in tasks:
                of_task = task.row_weights[number][batch]
                weights += 1 if of_task is None else of_task.mean(axis=0)
            marked = marked_rows if is_held_out[batch] is None else np.bool_(is_held_out[batch])
            for found, part in ((fitted, weights * ~marked), (unseen, weights * marked)):
                if part.any():
                    found.append(_of_rows(use.inputs.anonymous(), array, part))
            fitted_weights.append(weights * ~marked)

    all_weights = np.concatenate(fitted_weights)
    no_rows = np.zeros_like([*fitted, *unseen][0])
    lowest, highest, squares = np.stack([no_rows, *fitted], axis=1)
    lowest_held_out, highest_held_out, _ = np.stack([no_rows, *unseen], axis=1)
    return _Ranges(
        lowest.min(axis=0),
        highest.max(axis=0),
        squares.sum(axis=0) / (all_weights.sum() or 1),
        lowest_held_out.min(axis=0),
        highest_held_out.max(axis=0),
        int(np.count_nonzero(all_weights)),
    )


@functools.partial(jax.jit, static_argnames="inputs")
def _of_rows(inputs: rows.Inputs, array: Array, row_weights: Array) -> Array:
    """Stacks the minimum, the maximum and the weighted sum of squares, of the rows with weight."""
    x = jnp.where(row_weights[:, None] > 0, rows.input_rows(inputs, array), 0)
    squares = jnp.sum(row_weights[:, None] * x**2, axis=1)
    return jnp.stack([x.min(axis=1, initial=0), x.max(axis=1, initial=0), squares])


def _warn_of_clipping(reaches: dict[str, float]) -> None:
    clipped = [name for name, reach in reaches.items() if reach > _FARTHEST_REACH]
    if clipped:
        warn(
            f"Held-out inputs of {paths.listed(clipped)} fall outside their range and are clipped. "
            f"They need one up to {max(reaches.values()):.1f} times as wide. Calibrate on more "
            "varied examples, or give those layers a grid without `inputs=True`.",
            ClippedInputsWarning,
        )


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
        options.append(_Option(inputs, error, _reach(ranges, inputs), product_time, extra_time))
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


def _reach(ranges: _Ranges, inputs: InputGrid) -> float:
    extremes = np.array([ranges.lowest_held_out, ranges.highest_held_out])
    codes = extremes / inputs.smoothing / inputs.scale + inputs.zero_point
    lowest, highest = INPUT_CODES
    return float((max(codes.max(), highest) - min(codes.min(), lowest)) / (highest - lowest))
