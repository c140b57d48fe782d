"""Where the entries of a leaf are, in a value that was made from leaves alone.

As in NumPy, a view is an offset and strides, so no entry is ever touched. Unlike in NumPy, an axis
may have several (size, stride) pairs, its digits, and so any reshape can be followed:

  w, of shape (6, 4)    axes ((6, 4),) and ((4, 1),)
  w.T                   axes ((4, 1),) and ((6, 4),)
  w.T.reshape(24)       one axis ((4, 1), (6, 4)): index i is w's entry i // 6 × 1 + i % 6 × 4

Each function here returns the view after one operation, or None if no view can describe it.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from admm.graph.axes import Shape, strides

Digits = tuple[tuple[int, int], ...]  # The (size, stride) pairs of one axis, slowest first.


class View(NamedTuple):
    path: str
    axes: tuple[Digits, ...]
    offset: int = 0
    corner: Shape = ()  # Where it starts in the value, if it is one part of a concatenation.
    through: tuple[str, ...] = ()  # The operations that changed its entries.
    lost: bool = False  # The last of those also hid where they are.

    @property
    def shape(self) -> Shape:
        return tuple(map(_length, self.axes))

    @property
    def entries(self) -> int:
        """How many different entries of the leaf it shows."""
        digits = itertools.chain(*self.axes)
        return math.prod(size for size, stride in digits if stride)

    def varies_along(self, axis: int) -> bool:
        """Is false for an axis of length 1, and for one that was broadcast."""
        return any(stride for _, stride in self.axes[axis])

    def changed_by(self, operation: str) -> "View":
        return self._replace(through=(*self.through, operation))

    def positions(self, axes: Sequence[int]) -> np.ndarray:
        """Returns the flat index in the leaf along `axes`, at the start of all other axes.

        For `w.T` above, the axes [1] give [[0, 4, 8, 12, 16, 20]].
        """
        index = np.full((1,) * len(self.axes), self.offset)
        for axis in axes:
            steps = np.zeros(1, int)
            for size, stride in self.axes[axis]:
                steps = (steps[:, None] + stride * np.arange(size)).ravel()
            shape = [1] * index.ndim
            shape[axis] = -1
            index = index + steps.reshape(shape)
        return index


def whole(path: str, shape: Shape) -> View:
    return View(path, tuple(map(_digits, shape, strides(shape))))


def transposed(view: View, permutation: Sequence[int]) -> View:
    corner = tuple(view.corner[axis] for axis in permutation) if view.corner else ()
    return view._replace(axes=tuple(view.axes[axis] for axis in permutation), corner=corner)


def broadcast(view: View, before: Shape, after: Shape) -> View:
    """An axis that grows repeats one entry, so its stride is 0."""
    if not before:
        return view._replace(axes=tuple(_digits(n, 0) for n in after))
    axes = []
    for digits, old_size, new_size in zip(view.axes, before, after, strict=True):
        axes.append(digits if old_size == new_size else _digits(new_size, 0))
    return view._replace(axes=tuple(axes))


def placed(view: View, axis: int, start: int) -> View:
    """Follows a concatenation along `axis`, in which the view's operand begins at `start`."""
    corner = list(view.corner or (0,) * len(view.axes))
    corner[axis] += start
    return view._replace(corner=tuple(corner))


def flipped(view: View, dimensions: Sequence[int]) -> View | None:
    if view.corner:
        return None
    axes = list(view.axes)
    offset = view.offset
    for axis in dimensions:
        offset += sum((size - 1) * stride for size, stride in axes[axis])
        axes[axis] = tuple((size, -stride) for size, stride in axes[axis])
    return view._replace(axes=tuple(axes), offset=offset)


def reshaped(view: View, before: Shape, after: Shape) -> View | None:
    """Lines up all digits, and deals them out to the new axes, splitting one where need be.

    From (6, 4) to (2, 12): the digits (6, 4) and (4, 1) merge into (24, 1). The first axis takes
    its slow part, (2, 12), and leaves (12, 1) for the second.
    """
    if view.corner:
        return _squeezed(view, before, after)
    if 0 in after:
        return None
    undealt = _merged(list(itertools.chain(*view.axes)))
    axes = []
    for missing in after:  # The part of the axis's length that has no digits yet.
        digits = []
        while missing > 1:
            size, stride = undealt.pop(0)
            if size > missing and size % missing == 0:  # Its faster part is for the next axis.
                undealt.insert(0, (size // missing, stride))
                size, stride = missing, stride * size // missing
            if missing % size:
                return None
            digits.append((size, stride))
            missing //= size
        axes.append(tuple(digits))
    return view._replace(axes=tuple(axes))


def overlaps(view: View, start: Shape, stop: Shape) -> bool:
    """Tells whether a slice of a concatenation holds any of this part."""
    spans = zip(view.corner, view.shape, start, stop, strict=True)
    return all(corner < high and low < corner + length for corner, length, low, high in spans)


def sliced(view: View, start: Shape, stop: Shape, step: Shape, after: Shape) -> View | None:
    """Rows 2 to 5 of `w` above have the offset 8, and the axes ((3, 4),) and ((4, 1),)."""
    if set(step) - {1} or 0 in after:
        return None
    axes = []
    corners = []
    offset = view.offset
    for axis, (digits, length) in enumerate(zip(view.axes, view.shape, strict=True)):
        corner = view.corner[axis] if view.corner else 0
        # The slice's bounds within this view, which may be one part of a concatenation.
        low = max(start[axis] - corner, 0)
        high = min(stop[axis] - corner, length)
        corners.append(max(corner - start[axis], 0))
        if (low, high) != (0, length):  # Only the slowest digit can be cut.
            (size, stride), *faster = _merged(digits)
            block = length // size  # The indices that one step of that digit spans.
            if low % block or high % block:
                return None
            offset += low // block * stride
            digits = (*_digits((high - low) // block, stride), *faster)
        axes.append(digits)
    view = view._replace(axes=tuple(axes), offset=offset)
    return view._replace(corner=() if view.shape == after else tuple(corners))


def indexed(view: View, before: Shape, after: Shape) -> View | None:
    """Follows a `dynamic_slice` that picks one layer of a stack, by an index that is not known."""
    if view.corner or any(new not in (1, old) for old, new in zip(before, after, strict=True)):
        return None
    axes = tuple(digits if n > 1 else () for digits, n in zip(view.axes, after, strict=True))
    return view._replace(axes=axes).changed_by("dynamic_slice")


def _length(digits: Digits) -> int:
    return math.prod(size for size, _ in digits)


def _digits(size: int, stride: int) -> Digits:
    return ((size, stride),) if size != 1 else ()


def _merged(digits: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """Makes one digit of neighbours that count on from each other, as (6, 4) and (4, 1) do."""
    merged: list[tuple[int, int]] = []
    for size, stride in digits:
        if merged and merged[-1][1] == size * stride:
            size *= merged.pop()[0]
        merged.append((size, stride))
    return merged


def _squeezed(view: View, before: Shape, after: Shape) -> View | None:
    """A part of a concatenation can only gain or lose axes of length 1."""
    long_axes = [axis for axis, n in enumerate(before) if n != 1]
    if [before[axis] for axis in long_axes] != [n for n in after if n != 1]:
        return None
    sources = [long_axes.pop(0) if n != 1 else None for n in after]
    return view._replace(
        axes=tuple(() if axis is None else view.axes[axis] for axis in sources),
        corner=tuple(0 if axis is None else view.corner[axis] for axis in sources),
    )
