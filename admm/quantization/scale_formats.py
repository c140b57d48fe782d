"""The numbers that a file can hold as the scales, or the offsets, of its blocks.

A format has two methods. `nearest(ideal, importance)` returns what a file would store for the
`ideal` values [block, output], with a small Σ importance · (value − ideal)². `values(stored)` gives
the values that this stands for.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_HALF = np.finfo(np.float16)
_HALF_STEP = float(_HALF.smallest_subnormal)  # The spacing of the smallest numbers in float16.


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
        units = _nearest_half(units + quotient(overlap, squares))
        return Multiplied(units, self._nearest_multiples(ideal, units))

    def values(self, stored: Multiplied) -> Any:
        return (stored.units * stored.multiples).reshape(-1, stored.units.shape[2])

    def _first_units(self, ideal: Array) -> Array:
        """Gives the largest multiple to the value that is farthest from zero."""
        units = peak(ideal) / max(self.lowest, self.highest, key=abs)
        # Tiny units are rounded away from zero, or the largest multiple would fall far short.
        return _nearest_half(units + jnp.sign(units) * _HALF_STEP / 2)

    def _nearest_multiples(self, ideal: Array, units: Array) -> Array:
        return jnp.clip(jnp.round(quotient(ideal, units)), self.lowest, self.highest)


ScaleFormat = Floats | Multiples


def quotient(numerator: Array, denominator: Array) -> Array:
    """Divides, and gives 0 where the denominator is 0."""
    return jnp.where(denominator == 0, 0, numerator / denominator)


def peak(values: Array) -> Array:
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
