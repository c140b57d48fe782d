"""A grid of integers, and the projection onto it.

A weight is `code × scale`. Each output has one scale, or one for each block of its inputs. With 4
inputs, blocks of 2 and 3 bits, one output might be

  weights   0.3  −0.1 │ 2.0   1.0
  codes       3    −1 │  −4    −2
  scales       0.1    │   −0.5

The codes run from −4 to 3, so a negative scale gives the extra level to the positive side.

`Int` is the plainest grid. Others, such as the types of GGUF, may space their codes unevenly, add
an offset to each block, or store their scales in few bits. `project` serves them all.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admm.budgets.kinds import is_whole_number

# The first scale of a block maps its largest weight to one of these shares of the largest code.
# Above 1, that weight is clipped and the others get a finer grid. Below 1, they may happen to fit.
_STRETCHES = (0.9, 0.95, 1.0, 1.05, 1.15, 1.4)
# If nearly all of a block's importance lies on one code, no fit can tell scale from offset.
# This share of Σ importance · code² is added to the codes' variance, so that the scale stays put.
_RIDGE = 1e-5

_HALF = np.finfo(np.float16)
_HALF_STEP = float(_HALF.smallest_subnormal)  # The spacing of the smallest numbers in float16.


# Formats: the numbers that a file can hold as the scales, or the offsets, of its blocks.
#
# A format has two methods. `nearest(ideal, importance)` returns what a file would store for the
# `ideal` values [block, output], with a small Σ importance · (value − ideal)². `values(stored)`
# gives the values that this stands for.


@dataclasses.dataclass(frozen=True)
class Floats:
    """Each block has a number of its own, in float32, or in float16 if `half`."""

    half: bool = False

    def nearest(self, ideal: Array, importance: Array) -> Array:
        return _nearest_half(ideal) if self.half else ideal

    def values(self, stored: Any) -> Any:
        return stored


class Multiplied(NamedTuple):
    units: Any  # [group of blocks, 1, output], each a float16 number.
    multiples: Any  # [group of blocks, block of that group, output], each a whole number.


@dataclasses.dataclass(frozen=True)
class Multiples:
    """Each block has a whole multiple of a float16 unit, which several blocks share.

    With multiples from 0 to 15, the ideal values 0.3, 1.5 and 0.72 become 3, 15 and 7 times 0.1.
    """

    lowest: int
    highest: int
    blocks: int  # That share a unit.

    def nearest(self, ideal: Array, importance: Array) -> Multiplied:
        shape = (-1, self.blocks, ideal.shape[1])
        ideal = ideal.reshape(shape)
        importance = importance.reshape(shape)
        # The units are found afresh in every iteration of ADMM. Units that were only refitted would
        # lag behind a growing block, whose dual would then overshoot and diverge.
        units = self._first_units(ideal)

        # Refit each unit to its multiples by least squares, and round once more.
        multiples = self._nearest_multiples(ideal, units)
        overlap = jnp.sum(importance * multiples * (ideal - multiples * units), 1, keepdims=True)
        squares = jnp.sum(importance * multiples**2, 1, keepdims=True)
        units = _nearest_half(units + _quotient(overlap, squares))
        return Multiplied(units, self._nearest_multiples(ideal, units))

    def values(self, stored: Multiplied) -> Any:
        return (stored.units * stored.multiples).reshape(-1, stored.units.shape[2])

    def _first_units(self, ideal: Array) -> Array:
        """Gives the largest multiple to the value that is farthest from zero."""
        units = _peak(ideal) / max(self.lowest, self.highest, key=abs)
        # Tiny units are rounded away from zero, or the largest multiple would fall far short.
        return _nearest_half(units + jnp.sign(units) * _HALF_STEP / 2)

    def _nearest_multiples(self, ideal: Array, units: Array) -> Array:
        return jnp.clip(jnp.round(_quotient(ideal, units)), self.lowest, self.highest)


ScaleFormat = Floats | Multiples


# The grids.


@runtime_checkable
class Grid(Protocol):
    """The weights `code × scale + offset`. It is hashable, since solvers are compiled for it."""

    @property
    def levels(self) -> Sequence[int]:
        """The codes, in rising order and within int8. Evenly spaced codes are a `range`."""

    @property
    def block(self) -> int | None:
        """How many inputs of one output share a scale and an offset. None means all."""

    @property
    def scale_format(self) -> ScaleFormat:
        """The values that a scale can have."""

    @property
    def offset_format(self) -> ScaleFormat | None:
        """The values that an offset can have, if there are offsets."""

    @property
    def inputs(self) -> bool:
        """Whether the layer's inputs are rounded to 8 bits too."""


@dataclasses.dataclass(frozen=True)
class Int:
    """Weights as small integers, each times a scale that it shares with its neighbours.

    Args:
      bits: of each weight, from 2 to 8.
      block: how many inputs of one output share a scale. By default, all of them do.
      inputs: whether the layer's inputs are rounded to 8 bits too, with a fixed scale, so that a
        runtime can multiply integers. The weights' codes then stay within ±63, since a CPU without
        VNNI adds two products in 16 bits.

    Example:
      >>> admm.Int(4, block=32).codes, admm.Int(8, inputs=True).codes
      ((-8, 7), (-63, 63))
    """

    bits: int
    block: int | None = None
    inputs: bool = False

    def __post_init__(self) -> None:
        if not is_whole_number(self.bits) or not 2 <= self.bits <= 8:
            raise ValueError(f"Int takes 2 to 8 bits, not {self.bits!r}.")
        if self.block is not None and not (is_whole_number(self.block) and self.block > 0):
            raise ValueError(f"Int's block must be a positive whole number, not {self.block!r}.")
        if self.block and self.inputs:
            raise ValueError("A product of integers has one scale for each output, so no `block`.")

    @property
    def codes(self) -> tuple[int, int]:
        """The lowest code and the highest."""
        highest = 2 ** (self.bits - 1) - 1
        if self.inputs:
            return -min(highest, 63), min(highest, 63)
        return -highest - 1, highest

    @property
    def levels(self) -> range:
        lowest, highest = self.codes
        return range(lowest, highest + 1)

    @property
    def scale_format(self) -> ScaleFormat:
        return Floats()

    @property
    def offset_format(self) -> None:
        return None


class OnGrid(NamedTuple):
    codes: Any  # [input, output], in int8. A convolution's inputs are its window × its channels.
    # What the grid's `scale_format` stores: for `Int`, an array [block, output]. If the grid has
    # offsets, this is a pair of the stored scales and the stored offsets.
    scales: Any


def weights_of(grid: Grid, on_grid: OnGrid) -> Any:
    """Returns [input, output], with NumPy or with JAX."""
    scales, offsets = scales_and_offsets(grid, on_grid.scales)
    weights = _in_blocks(grid, on_grid.codes) * scales[:, None]
    if grid.offset_format:
        weights += offsets[:, None]
    return weights.reshape(-1, weights.shape[2])[: len(on_grid.codes)]


def scales_and_offsets(grid: Grid, stored: Any) -> tuple[Any, Any]:
    """Turns `OnGrid.scales` into two arrays [block, output]."""
    if grid.offset_format is None:
        scales = grid.scale_format.values(stored)
        return scales, np.zeros(scales.shape, scales.dtype)
    stored_scales, stored_offsets = stored
    return grid.scale_format.values(stored_scales), grid.offset_format.values(stored_offsets)


def project(grid: Grid, weights: Array, norms: Array, scales: Any = None) -> OnGrid:
    """Finds codes and scales with a small ‖norms · (their weights − weights)‖.

    It rounds with the `scales` of an earlier call, refits them to those codes by least squares,
    and rounds again. Without such scales, it starts from the best of a few candidates.

    Args:
      grid: the set to project onto.
      weights: [input, output].
      norms: [input, output], or [input, 1] if all outputs have the same.
      scales: `OnGrid.scales` of an earlier call.
    """
    w = _in_blocks(grid, jnp.asarray(weights))  # [block, input of that block, output]
    importance = _in_blocks(grid, jnp.asarray(norms)) ** 2
    if scales is None:
        start = _first_scales(grid, w, importance)
    else:
        start = scales_and_offsets(grid, scales)
    scales = _stored(grid, _fit(grid, w, importance, *start))

    new_scales, new_offsets = scales_and_offsets(grid, scales)
    codes = nearest_codes(grid, w, new_scales[:, None], new_offsets[:, None])
    return OnGrid(codes.reshape(-1, w.shape[2])[: len(weights)].astype(jnp.int8), scales)


def nearest_codes(grid: Grid, weights: Array, scales: Array, offsets: Array) -> Array:
    """Returns the code of each weight, as a float. The three arrays are broadcast."""
    if grid.offset_format:
        weights = weights - offsets
    ideal = weights * _quotient(jnp.ones_like(scales), scales)
    if isinstance(grid.levels, range):
        return jnp.clip(jnp.round(ideal), grid.levels[0], grid.levels[-1])
    # XLA fuses these comparisons into one vectorized loop, as it would not a search in a table.
    codes = jnp.full_like(ideal, grid.levels[0])
    for below, above in itertools.pairwise(grid.levels):
        codes = jnp.where(ideal > (below + above) / 2, above, codes)
    return codes


def _in_blocks(grid: Grid, array: Any) -> Any:
    """A last block that is too short is filled up with zeros."""
    inputs, outputs = array.shape
    block = min(grid.block or inputs, inputs)
    if inputs % block:
        pad = np.pad if isinstance(array, np.ndarray) else jnp.pad
        array = pad(array, [(0, -inputs % block), (0, 0)])
    return array.reshape(-1, block, outputs)


class _Fit(NamedTuple):
    """The best scales and offsets for some codes, before they are stored. All are [block, output].

    If they are moved by s and o, the error grows by `squares · s² + 2 sums · s o + total · o²`.
    """

    scales: Array
    offsets: Array
    errors: Array  # Σ importance · (code × scale + offset − weight)²
    squares: Array  # Σ importance · code²
    sums: Array  # Σ importance · code
    total: Array  # Σ importance


def _fit(grid: Grid, w: Array, importance: Array, scales: Array, offsets: Array) -> _Fit:
    """Rounds with these scales and offsets, and refits them to the codes by least squares.

    It fits their changes to the residuals, which loses fewer digits than a fit to the weights.
    """
    codes = nearest_codes(grid, w, scales[:, None], offsets[:, None])
    residuals = w - codes * scales[:, None] - offsets[:, None]
    squares = jnp.sum(importance * codes**2, axis=1)
    sums = jnp.sum(importance * codes, axis=1)
    # The part of the residuals that a change of the scale can remove.
    overlap = jnp.sum(importance * codes * residuals, axis=1)
    residual_sums = jnp.sum(importance * residuals, axis=1)
    errors = jnp.sum(importance * residuals**2, axis=1)
    total = jnp.broadcast_to(importance.sum(axis=1), scales.shape)

    if grid.offset_format is None:
        scale_changes = _quotient(overlap, squares)
        offset_changes = jnp.zeros_like(offsets)
    else:
        mean_codes = _quotient(sums, total)
        variance = squares - mean_codes * sums + _RIDGE * squares
        scale_changes = _quotient(overlap - mean_codes * residual_sums, variance)
        offset_changes = _quotient(residual_sums, total) - mean_codes * scale_changes
    errors -= scale_changes * overlap + offset_changes * residual_sums
    return _Fit(scales + scale_changes, offsets + offset_changes, errors, squares, sums, total)


def _stored(grid: Grid, fit: _Fit) -> Any:
    """Rounds a fit to the grid's formats, and returns it as `OnGrid.scales`."""
    if grid.offset_format is None:
        return grid.scale_format.nearest(fit.scales, fit.squares)
    ideal_offsets = fit.offsets
    if isinstance(grid.offset_format, Multiples):
        # Offsets that share a unit share its sign. One large positive offset would so leave the
        # other blocks no level below zero, whereas its own block can do with a larger scale.
        ideal_offsets = jnp.minimum(ideal_offsets, 0)
    offsets: Any = grid.offset_format.nearest(ideal_offsets, fit.total)
    # Each scale makes up for the rounding of its offset, as far as it can.
    moves = grid.offset_format.values(offsets) - fit.offsets
    ideal_scales = fit.scales - moves * _quotient(fit.sums, fit.squares)
    return grid.scale_format.nearest(ideal_scales, fit.squares), offsets


def _first_scales(grid: Grid, w: Array, importance: Array) -> tuple[Array, Array]:
    """Returns the scales and offsets of the best candidate for each block."""

    def keep_better(best: Any, candidate: Any) -> tuple[Any, None]:
        fit = _fit(grid, w, importance, *candidate)
        is_better = fit.errors < best[0]
        found = (fit.errors, fit.scales, fit.offsets)
        return jax.tree.map(lambda new, old: jnp.where(is_better, new, old), found, best), None

    scales, offsets = _candidates(grid, w)
    start = (jnp.full_like(scales[0], jnp.inf), scales[0], offsets[0])
    (_, scales, offsets), _ = jax.lax.scan(keep_better, start, (scales, offsets))
    return scales, offsets


def _candidates(grid: Grid, w: Array) -> tuple[Array, Array]:
    """Returns scales and offsets to start from, as [candidate, block, output]."""
    lowest, highest = grid.levels[0], grid.levels[-1]
    stretches = jnp.array(_STRETCHES, w.dtype)[:, None, None]
    if grid.offset_format:
        # The range always reaches down to zero, since the offsets of a K-quant share one sign.
        least = jnp.minimum(w.min(axis=1), 0)
        most = w.max(axis=1)
        scales = (most - least) / ((highest - lowest) * stretches)
        return scales, (least + most - scales * (lowest + highest)) / 2

    peaks = _peak(w)[:, 0]
    if grid.scale_format == Floats():
        # Only `Int` has scales in float32, and runtimes divide by those.
        peaks = jnp.where(peaks == 0, 1, peaks)
    if lowest == -highest:
        scales = abs(peaks) / (highest * stretches)
    else:
        # The two ends of the grid differ, and the sign of the scale decides which the _peak gets.
        scales = peaks / jnp.concatenate([lowest * stretches, highest * stretches])
    return scales, jnp.zeros_like(scales)


def _quotient(numerator: Array, denominator: Array) -> Array:
    """Divides, and gives 0 where the denominator is 0."""
    return jnp.where(denominator == 0, 0, numerator / denominator)


def _peak(values: Array) -> Array:
    """Returns the entry along axis 1 that is farthest from zero, with its sign."""
    highest = values.max(axis=1, keepdims=True)
    lowest = values.min(axis=1, keepdims=True)
    return jnp.where(highest > -lowest, highest, lowest)


def _nearest_half(x: Array) -> Array:
    """Rounds to a finite float16 number. XLA would be free to skip a cast there and back."""
    x = jnp.clip(x, float(_HALF.min), float(_HALF.max))
    normal = lax.reduce_precision(x, exponent_bits=8, mantissa_bits=_HALF.nmant)
    subnormal = jnp.round(x / _HALF_STEP) * _HALF_STEP
    return jnp.where(abs(x) < float(_HALF.smallest_normal), subnormal, normal)
