"""Which axes of a program's values must keep the same indices, if the program is made narrower.

In `relu(x @ a + b) @ c`, the columns of `a`, the entries of `b`, the last axis of the hidden values
and the rows of `c` are one dimension: to drop index 3 from one is to drop it from all. Dimensions
are numbered. Two relations connect dimensions of different sizes:

  Reshape   768 columns are 12 heads of 64, so a head goes with its 64 columns.
  Part      The queries are the first third of a fused layer's columns.

A dimension is fixed if an operation needs all of it, as a softmax does, or if nothing is known of
that operation. So are those of the model's inputs and outputs.

Each relation and each fix also notes the dimensions `around` it: those of the values that its
operation works on. A dimension is shared by many values, and this tells which are meant. In
attention, queries of (heads, query size) and values of (heads, value size) share the heads. A
reshape of the values says nothing of the queries' columns, and it lacks their size in `around`.

This file has the data, and `linking` reads it from a program. Everything that the library knows of
channels comes from it: what a budget removes together, what `shrink` cuts, what `equalize` scales.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from admm.graph.program import Program

Dims = tuple[int, ...]  # The dimension of each axis of a value.
Masks = list[np.ndarray]  # For each dimension, the indices that it keeps.

# The reasons for which a dimension is fixed, other than the name of an operation.
INPUT, OUTPUT, CONTROL_FLOW = "the model's input", "the model's output", "a loop or a branch"


class Reshape(NamedTuple):
    """Both runs of dimensions count through the same entries."""

    before: Dims
    after: Dims
    around: frozenset[int]  # All dimensions of the values that it connects.

    @property
    def dims(self) -> Dims:
        return self.before + self.after

    def both_ways(self) -> tuple[tuple[Dims, Dims], tuple[Dims, Dims]]:
        return (self.before, self.after), (self.after, self.before)


class Part(NamedTuple):
    """Index i of `part` is index `places[i]` of `whole`."""

    whole: int
    part: int
    places: np.ndarray
    around: frozenset[int]  # All dimensions of the values that it connects.

    @property
    def dims(self) -> Dims:
        return self.whole, self.part


class Fix(NamedTuple):
    """Something needs all indices of the dimensions `dims` of a value."""

    reason: str
    dims: Dims
    around: Dims  # All dimensions of that value.


class EvenSplit(NamedTuple):
    """A dimension that is cut into equal parts, as by `jnp.split` or PyTorch's `chunk`."""

    dim: int
    parts: int


class Dimensions(NamedTuple):
    """The dimensions of one program.

    Attributes:
      sizes: of each dimension.
      relations: between dimensions of different sizes.
      fixes: all that needs a whole dimension.
      fixed: the dimensions of those, each with its first reason.
      operands: for each needed operation that a leaf affects, by its number, those of each operand.
      values: those of each value that a leaf affects.
      leaves: by path, those of each slice of a stack, or of the whole leaf.
      feature_groups: for each grouped convolution, by its number, the dimension of its groups.
      unread: the indices of a dimension that no slice takes, though one might for a longer input.
        If a table of 512 positions is read as `table[:tokens]`, and the example has 7 tokens, these
        are 7 to 511. They must stay.
      even_splits: the dimensions that are cut into equal parts.
    """

    sizes: list[int]
    relations: list[Reshape | Part]
    fixes: list[Fix]
    fixed: dict[int, str]
    operands: dict[int, list[Dims]]
    values: dict[int, Dims]
    leaves: dict[str, list[Dims]]
    feature_groups: dict[int, int]
    unread: dict[int, np.ndarray]
    even_splits: list[EvenSplit]

    def shape(self, dims: Iterable[int]) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in dims)

    def of_leaf(self, path: str) -> list[int]:
        """Returns the dimensions of all slices of a leaf."""
        return [dim for dims in self.leaves[path] for dim in dims]

    def unused(self, program: Program) -> list[int]:
        """Returns the dimensions of the leaves that the outputs do not need. Those stay whole."""
        read: set[int] = set()
        for index in self.operands:
            read.update(program.ops[index].inputs)
        dims = []
        for path, value in program.leaves.items():
            if value not in read:
                dims += self.of_leaf(path)
        return dims

    def whole(self) -> Masks:
        """Returns masks that keep everything."""
        return [np.ones(size, bool) for size in self.sizes]

    def fixed_masks(self, more: Iterable[int] = ()) -> Masks:
        """Returns masks that keep only what can never go, and all of the dimensions `more`."""
        masks = [np.full(size, size == 1) for size in self.sizes]
        for dim in (*self.fixed, *more):
            masks[dim][:] = True
        for dim, unread in self.unread.items():
            masks[dim] |= unread
        return masks
