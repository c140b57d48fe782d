"""Choosing one fixed grid for all inputs of a layer.

A few channels are often far larger than the rest, and would leave those only a few levels. So
channel i is first divided by

  smoothingᵢ = max |xᵢ|^α / max |Wᵢ|^(1 − α),

and its weights are multiplied by it (SmoothQuant, arXiv 2211.10438). That moves a part of the
difficulty into the weights. Rounding to a step d adds noise of variance d² / 12, so the error of
both roundings can be estimated for each α without trying it, and we take the best.
"""

from collections.abc import Sequence

import numpy as np

from admm.calibration.ranges import Ranges
from admm.quantization.grids import Int
from admm.quantization.quantized import INPUT_CODES, InputGrid

# At 1 every channel would fill the whole range, and be clipped on any other kind of data.
_ALPHAS = (0.0, 0.25, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85)
_SMALLEST = 1e-4  # A channel counts as at least this share of the largest.


def choose(
    ranges: Ranges, weights: np.ndarray, channels: np.ndarray, grid: Int
) -> tuple[InputGrid, float]:
    """Returns the grid, and how far the held-out inputs reach, where 1 is the end of its range.

    Args:
      ranges: of the inputs.
      weights: of all layers that read these inputs, as [feature group, input, output].
      channels: the channel of each input, as [feature group, input]. It is smoothed as a whole.
      grid: that of the weights.
    """
    input_sizes = _largest_by_channel(np.maximum(-ranges.lowest, ranges.highest), channels)
    weight_sizes = _largest_by_channel(np.abs(weights).max(axis=2), channels)
    candidates = []
    for alpha in _ALPHAS:
        smoothing = input_sizes**alpha / weight_sizes ** (1 - alpha)
        candidates.append(_covering(ranges, smoothing.astype(np.float32)))
    best = min(candidates, key=lambda inputs: _expected_error(ranges, weights, inputs, grid))
    return best, _reach([ranges.lowest_held_out, ranges.highest_held_out], best)


def _largest_by_channel(sizes: np.ndarray, channels: np.ndarray) -> np.ndarray:
    largest = np.zeros(channels.max() + 1)
    np.maximum.at(largest, channels, sizes)
    return np.maximum(largest, _SMALLEST * (largest.max() or 1))[channels]


def _covering(ranges: Ranges, smoothing: np.ndarray) -> InputGrid:
    """Returns the finest grid that holds all smoothed inputs. Zero is always on it."""
    lowest = float((ranges.lowest / smoothing).min())
    highest = float((ranges.highest / smoothing).max())
    scale = float(np.float32((highest - lowest) / INPUT_CODES[1])) or 1.0
    return InputGrid(smoothing, scale, round(-lowest / scale))


def _expected_error(ranges: Ranges, weights: np.ndarray, inputs: InputGrid, grid: Int) -> float:
    """Returns 12 times the mean squared error of a row of the result."""
    smoothed = weights * inputs.smoothing[..., None]
    from_inputs = inputs.scale**2 * np.sum(smoothed**2)
    weight_steps = np.abs(smoothed).max(axis=1) / grid.codes[1]  # [feature group, output]
    input_energy = np.sum(ranges.mean_squares / inputs.smoothing**2, axis=1, keepdims=True)
    from_weights = np.sum(weight_steps**2 * input_energy)
    return float(from_inputs + from_weights)


def _reach(extremes: Sequence[np.ndarray], inputs: InputGrid) -> float:
    codes = np.array(extremes) / inputs.smoothing / inputs.scale + inputs.zero_point
    middle = INPUT_CODES[1] / 2
    return float(np.abs(codes - middle).max() / middle)
