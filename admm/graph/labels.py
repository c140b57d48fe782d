"""Labels say something of each entry of a value, such as its channel, without being as large.

They have length 1 along the axes that make no difference. Images of shape (64, 28, 28, 3) have
labels of shape (1, 1, 1, 3). Once flattened to (64, 2352), they have (1, 2352): 0, 1, 2, 0, …
"""

from collections.abc import Sequence

import numpy as np

from admm.graph.axes import Shape, runs

# For each axis of a result, the axis of an operand that it comes from, if any.
Sources = Sequence[int | None]


def varying_axes(labels: np.ndarray) -> set[int]:
    return {axis for axis, size in enumerate(labels.shape) if size > 1}


def compact(array: np.ndarray) -> np.ndarray:
    """Shortens each axis along which nothing changes to length 1."""
    for axis in varying_axes(array):
        first = array.take([0], axis)
        if (array == first).all():
            array = first
    return array


def arranged(labels: np.ndarray, sources: Sources) -> np.ndarray:
    """Moves the axes as `sources` says. Those that it leaves out must have length 1.

    Labels of shape (3, 1, 5) with the sources [2, None, None, 0] get the shape (5, 1, 1, 3).
    """
    used = [axis for axis in sources if axis is not None]
    unused = [axis for axis in range(labels.ndim) if axis not in used]
    shape = [1 if axis is None else labels.shape[axis] for axis in sources]
    return labels.transpose(used + unused).reshape(shape)


def reshaped(labels: np.ndarray, before: Shape, after: Shape) -> np.ndarray:
    """Follows a reshape of the value, and spells the labels out only along the axes that it mixes.

    From (2, 3, 4) to (2, 12), labels of shape (1, 1, 4) are spelled out as (1, 3, 4), and then
    reshaped to (1, 12).
    """
    varying = varying_axes(labels)
    old_shape = [1] * len(before)
    new_shape = [1] * len(after)
    for old_run, new_run in runs(before, after):
        if varying.isdisjoint(old_run):
            continue
        for axis in old_run:
            old_shape[axis] = before[axis]
        for axis in new_run:
            new_shape[axis] = after[axis]
    return compact(np.broadcast_to(labels, old_shape).reshape(new_shape))


def sliced(labels: np.ndarray, start: Shape, stop: Shape, step: Shape) -> np.ndarray:
    spans = [slice(None)] * labels.ndim
    for axis in varying_axes(labels):
        spans[axis] = slice(start[axis], stop[axis], step[axis])
    return labels[tuple(spans)]


def concatenated(operands: Sequence[np.ndarray], shapes: Sequence[Shape], axis: int) -> np.ndarray:
    """Follows a concatenation of values that have these `shapes`."""
    varying = {axis}.union(*map(varying_axes, operands))
    parts = []
    for labels, shape in zip(operands, shapes, strict=True):
        spelled_out = [size if place in varying else 1 for place, size in enumerate(shape)]
        parts.append(np.broadcast_to(labels, spelled_out))
    return np.concatenate(parts, axis)
