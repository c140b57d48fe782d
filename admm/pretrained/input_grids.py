"""Choosing one fixed grid for all inputs of a layer.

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

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from admm.calibration.ranges import Ranges
from admm.quantization.grids import Int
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


class LayersSharingInputs(NamedTuple):
    """The layers that read some inputs: one, or several that share them."""

    ranges: Ranges  # Of the inputs.
    magnitudes: np.ndarray  # Of all their weights, as [feature group, input, output].
    # The channel of each input, as [feature group, input]. A channel is smoothed as a whole.
    channels: np.ndarray
    is_convolution: bool
    grid: Int  # That of the weights.
    row_count: int
    effect: float  # The squared change of the model's outputs, for a unit of error in every row.


class Option(NamedTuple):
    inputs: InputGrid
    error: float  # Expected in the model's outputs: squared, and without the common factor 1/12.
    reach: float  # How many times as wide its range would have to be for the held-out inputs.
    product_time: int
    extra_time: int  # For the smoothing and the outliers.


def options_for(layers: LayersSharingInputs) -> list[Option]:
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


def choose(all_options: Sequence[Sequence[Option]]) -> list[Option]:
    """Takes one of each layer's options. The price of time is the same throughout the model."""
    least_error = 0.0
    product_time = 0
    for options in all_options:
        least_error += min(option.error for option in options)
        product_time += options[0].product_time

    def cost(option: Option) -> float:
        price = min(_PRICE * option.extra_time / product_time, _HIGHEST_PRICE)
        return option.error + price * least_error

    return [min(options, key=cost) for options in all_options]


def _with_outliers(
    layers: LayersSharingInputs,
    outliers: np.ndarray,
    option_for: Callable[[LayersSharingInputs], Option],
) -> Option:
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


def _unsmoothed(layers: LayersSharingInputs) -> Option:
    return _best_of(layers, [np.ones(layers.channels.shape, np.float32)], extra_time=0)


def _smoothed(layers: LayersSharingInputs) -> Option:
    input_sizes = _largest_by_channel(_input_sizes(layers.ranges), layers.channels)
    weight_sizes = _largest_by_channel(layers.magnitudes.max(axis=2), layers.channels)
    smoothings = []
    for alpha in _ALPHAS:
        smoothings.append((input_sizes**alpha / weight_sizes ** (1 - alpha)).astype(np.float32))
    extra_time = _SMOOTHING_TIME * layers.channels.size * layers.row_count
    return _best_of(layers, smoothings, extra_time)


def _best_of(
    layers: LayersSharingInputs, smoothings: Sequence[np.ndarray], extra_time: int
) -> Option:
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
        options.append(Option(inputs, error, _reach(ranges, inputs), product_time, extra_time))
    return min(options, key=lambda option: option.error)


def _input_sizes(ranges: Ranges) -> np.ndarray:
    return np.maximum(-ranges.lowest, ranges.highest)


def _largest_by_channel(sizes: np.ndarray, channels: np.ndarray) -> np.ndarray:
    largest = np.zeros(channels.max() + 1)
    np.maximum.at(largest, channels, sizes)
    return np.maximum(largest, _SMALLEST * (largest.max() or 1))[channels]


def _covering(ranges: Ranges, smoothing: np.ndarray) -> InputGrid:
    """Returns the finest grid that holds all smoothed inputs, with a margin. Zero is on it."""
    margin = 1 + _MARGIN / math.sqrt(max(ranges.row_count, 1))
    lowest = margin * float((ranges.lowest / smoothing).min())
    highest = margin * float((ranges.highest / smoothing).max())
    scale = float(np.float32((highest - lowest) / INPUT_CODES[1])) or 1.0
    return InputGrid(smoothing, scale, round(-lowest / scale))


def _reach(ranges: Ranges, inputs: InputGrid) -> float:
    extremes = np.array([ranges.lowest_held_out, ranges.highest_held_out])
    codes = extremes / inputs.smoothing / inputs.scale + inputs.zero_point
    lowest, highest = INPUT_CODES
    return float((max(codes.max(), highest) - min(codes.min(), lowest)) / (highest - lowest))
