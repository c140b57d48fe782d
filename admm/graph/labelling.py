"""Looks up the labels of dimensions, and lays them out along the axes of a value or a leaf.

Say that dimension 7 has the labels [a, b, c]. A value with the dimensions (2, 7, 4) then has them
in an array of shape (1, 3, 1). Labels may also span several dimensions, as (heads, size) do.
"""

import itertools

import numpy as np

from admm.graph import labels
from admm.graph.axes import SUMMED, Axes, Shape, axes_of_kind, runs
from admm.graph.dimensions import Dimensions, Dims, Reshape
from admm.graph.roles import Leaf

UNLABELLED = -1

# By some dimensions, in rising order: a label for each combination of their indices.
Labelling = dict[Dims, np.ndarray]


def labels_on(labelling: Labelling, dims: Dims) -> list[np.ndarray]:
    """Lays out the labels of each combination of these dimensions along their axes."""
    arrays = []
    by_dim = sorted(range(len(dims)), key=dims.__getitem__)
    for count in range(1, len(dims) + 1):
        for axes in itertools.combinations(by_dim, count):
            found = labelling.get(tuple(dims[axis] for axis in axes))
            if found is not None:
                sources = [axes.index(axis) if axis in axes else None for axis in range(len(dims))]
                arrays.append(labels.arranged(found, sources))
    return arrays


def labels_on_leaf(
    labelling: Labelling,
    dimensions: Dimensions,
    path: str,
    leaf: Leaf,
    absent: int = UNLABELLED,
    finest_only: bool = True,
) -> list[np.ndarray]:
    """Returns a leaf's labels, in arrays that broadcast to `leaf.shape_by_kind`.

    Args:
      absent: the label for a slice of a stack that has none where another slice has some.
      finest_only: leaves out the labels along some axes if there are others along more of them.
    """
    slices = dimensions.leaves[path]
    slice_shapes = [dimensions.shape(dims) for dims in slices]
    nothing = np.full((1,) * len(leaf.shape), absent)
    # By the axes that they vary along, the labels of each slice.
    by_axes: dict[frozenset[int], list[np.ndarray]] = {}
    for number, dims in enumerate(slices):
        pieces = unflattened(dimensions, dims, leaf)
        for array in labels_on(labelling, pieces):
            axes = frozenset(labels.varying_axes(array))
            on_slice = labels.reshaped(array, dimensions.shape(pieces), slice_shapes[number])
            by_axes.setdefault(axes, [nothing] * len(slices))[number] = on_slice

    arrays = []
    for axes, parts in by_axes.items():
        if finest_only and any(axes < more_axes for more_axes in by_axes):
            continue
        array = labels.concatenated(parts, slice_shapes, axis=0) if len(parts) > 1 else parts[0]
        arrays.append(labels.reshaped(array, leaf.shape, leaf.shape_by_kind))
    return arrays


def flat_axes(leaf: Leaf) -> dict[int, Shape]:
    """Finds a leaf's axes that hold both inputs and outputs, with the sizes of their pieces.

    A leaf of shape (96,) that is used as a matrix of (12, 8) gives {0: (12, 8)}.
    """
    if leaf.axes is None:
        return {}
    found = {}
    for [axis], pieces in runs(leaf.shape, leaf.axes.shape):
        are_summed = [leaf.axes.kinds[piece] in SUMMED for piece in pieces]
        if any(are_summed) and not all(are_summed):
            found[axis] = tuple(leaf.axes.shape[piece] for piece in pieces)
    return found


def unflattened(dimensions: Dimensions, dims: Dims, leaf: Leaf) -> Dims:
    """Replaces the dimension of each flat axis by those that the model reshapes it into."""
    pieces: list[Dims] = [(dim,) for dim in dims]
    for axis, sizes in flat_axes(leaf).items():
        for relation in dimensions.relations:
            if isinstance(relation, Reshape) and relation.before == (dims[axis],):
                if dimensions.shape(relation.after) == sizes:
                    pieces[axis] = relation.after
    return tuple(itertools.chain(*pieces))


def varies_along_inputs(array: np.ndarray, axes: Axes) -> bool:
    return not labels.varying_axes(array).isdisjoint(axes_of_kind(axes.kinds, *SUMMED))
