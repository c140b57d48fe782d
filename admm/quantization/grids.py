"""A grid of integers, and the projection onto it.

A weight is `code × scale`. Each output has one scale, or one for each block of its inputs. With 4
inputs, blocks of 2 and 3 bits, one output might be

  weights   0.3  −0.1 │ 2.0   1.0
  codes       3    −1 │  −4    −2
  scales       0.1    │   −0.5

The codes run from −4 to 3, so a negative scale gives the extra level to the positive side.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.budgets.kinds import is_whole_number

# The first scale of a block maps its largest weight to one of these shares of the largest code.
# Above 1, that weight is clipped and the others get a finer grid.
_STRETCHES = (1.0, 1.05, 1.1, 1.2, 1.4)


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


class OnGrid(NamedTuple):
    codes: Any  # [input, output], in int8. A convolution's inputs are its window × its channels.
    scales: Any  # [block, output]


def weights_of(grid: Int, on_grid: OnGrid) -> Any:
    """Returns [input, output], with NumPy or with JAX."""
    inputs = len(on_grid.codes)
    block_of_input = np.arange(inputs) // (grid.block or inputs)
    return on_grid.codes * on_grid.scales[block_of_input]


def project(grid: Int, weights: Array, norms: Array, scales: Array | None = None) -> OnGrid:
    """Finds codes and scales with a small ‖norms · (codes × scales − weights)‖.

    It rounds with the `scales` of an earlier call, refits them to those codes by least squares,
    and rounds again. Without such scales, it starts from the best of a few candidates.
    """
    w = _in_blocks(grid, weights)  # [block, input of that block, output]
    importance = _in_blocks(grid, norms) ** 2
    start = _first_scales(grid, w, importance) if scales is None else scales[:, None]
    refitted = _refitted(nearest_codes(grid, w, start), w, importance, start)
    codes = nearest_codes(grid, w, refitted).reshape(-1, weights.shape[1])[: len(weights)]
    return OnGrid(codes.astype(jnp.int8), refitted[:, 0])


def nearest_codes(grid: Int, weights: Array, scales: Array) -> Array:
    return jnp.clip(jnp.round(weights / scales), *grid.codes)


def _in_blocks(grid: Int, array: Array) -> Array:
    """A last block that is too short is filled up with zeros."""
    inputs, outputs = array.shape
    block = min(grid.block or inputs, inputs)
    return jnp.pad(array, [(0, -inputs % block), (0, 0)]).reshape(-1, block, outputs)


def _first_scales(grid: Int, w: Array, importance: Array) -> Array:
    lowest, highest = grid.codes
    largest = jnp.abs(w).max(axis=1, keepdims=True)
    largest = jnp.where(largest > 0, largest, 1)
    # Where the lowest code has no positive twin, either sign of the scale may suit a block.
    ends = [highest] if lowest == -highest else [highest, lowest, -lowest]
    candidates = jnp.array([end * stretch for end in ends for stretch in _STRETCHES], w.dtype)

    def fit(end: Array) -> tuple[Array, Array]:
        codes = nearest_codes(grid, w, largest / end)
        scales = _refitted(codes, w, importance, largest / end)
        errors = jnp.sum(importance * (codes * scales - w) ** 2, axis=1, keepdims=True)
        return scales, errors

    scales, errors = jax.lax.map(fit, candidates)
    return jnp.take_along_axis(scales, errors.argmin(axis=0, keepdims=True), axis=0)[0]


def _refitted(codes: Array, w: Array, importance: Array, old_scales: Array) -> Array:
    """Returns the best scales for these codes. A block of zeros keeps its old one."""
    overlap = jnp.sum(importance * codes * w, axis=1, keepdims=True)
    squares = jnp.sum(importance * codes**2, axis=1, keepdims=True)
    return jnp.where((squares > 0) & (overlap != 0), overlap / squares, old_scales)
