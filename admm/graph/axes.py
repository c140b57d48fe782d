"""Which axes of a leaf are its inputs and outputs, and the arithmetic of shapes.

Whatever its framework's order, a layer can be arranged as [stack, window, input, output]. The
stack numbers the layers that one leaf holds, as under `scan`, and the window is a convolution's.
A kernel of shape (outputs, inputs, 3, 3) has the kinds ("output", "input", "window", "window").
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]
KINDS = ("stack", "window", "input", "output")
SUMMED = ("window", "input")  # The kinds that a layer adds up.


class Axes(NamedTuple):
    """A leaf, reshaped to `shape`, has one of KINDS along each axis."""

    shape: Shape
    kinds: tuple[str, ...]

    @property
    def order(self) -> tuple[int, ...]:
        """The transposition that sorts the axes by kind."""
        ranks = [KINDS.index(kind) for kind in self.kinds]
        return tuple(sorted(range(len(ranks)), key=ranks.__getitem__))

    @property
    def matrices_shape(self) -> Shape:
        return tuple(map(self.size, KINDS))

    def size(self, kind: str) -> int:
        return size_along(self.shape, axes_of_kind(self.kinds, kind))

    def without(self, *kinds: str) -> Shape:
        """Returns `shape` with length 1 along the axes of these kinds."""
        left_out = axes_of_kind(self.kinds, *kinds)
        return tuple(1 if axis in left_out else size for axis, size in enumerate(self.shape))

    def as_matrices(self, leaf: Any) -> Any:
        """Arranges a leaf as [stack, window, input, output]."""
        return leaf.reshape(self.shape).transpose(self.order).reshape(self.matrices_shape)

    def as_leaf(self, matrices: Any, shape: Shape) -> Any:
        """Undoes `as_matrices`, for a leaf of this shape."""
        by_kind = matrices.reshape([self.shape[axis] for axis in self.order])
        return by_kind.transpose(np.argsort(self.order).tolist()).reshape(shape)


def axes_of_kind(kinds: Sequence[str], *wanted: str) -> tuple[int, ...]:
    return tuple(axis for axis, kind in enumerate(kinds) if kind in wanted)


def size_along(shape: Sequence[int], axes: Sequence[int]) -> int:
    return math.prod(shape[axis] for axis in axes)


def strides(shape: Shape) -> list[int]:
    """Returns the row-major strides, in entries."""
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def runs(before: Sequence[int], after: Sequence[int]) -> Iterator[tuple[list[int], list[int]]]:
    """Yields the runs of axes that a reshape turns into each other, without those of length 1.

    From (2, 3, 4) to (1, 2, 12), they are ([0], [1]) and ([1, 2], [2]).
    """
    old_axes = [axis for axis, size in enumerate(before) if size != 1]
    new_axes = [axis for axis, size in enumerate(after) if size != 1]
    while old_axes and new_axes:
        old_run = [old_axes.pop(0)]
        new_run = [new_axes.pop(0)]
        # Grow whichever run holds fewer entries, until both hold the same number.
        while size_along(before, old_run) != size_along(after, new_run):
            if size_along(before, old_run) < size_along(after, new_run):
                old_run.append(old_axes.pop(0))
            else:
                new_run.append(new_axes.pop(0))
        yield old_run, new_run
