"""Which indices of each leaf are left in a shrunk model.

A leaf has one mask for each axis. Each mask has a row for each slice of a stack, because the layers
of a stack may keep different indices, though equally many. Any other leaf has masks of one row:

  a matrix of shape (2, 3) that loses column 1      [[1, 1]]   [[1, 0, 1]]
  a stack of two biases of 3, which lose 1 and 0    [[1, 1]]   [[1, 0, 1], [0, 1, 1]]
"""

from collections.abc import Mapping, Sequence

import numpy as np

from admm.graph.axes import Shape

LeafMasks = Sequence[np.ndarray]
Kept = Mapping[str, LeafMasks]  # By path, for the leaves that lose something.
Index = tuple[np.ndarray, ...]  # An array for each axis. They broadcast, as those of `np.ix_` do.


def index_of(masks: LeafMasks) -> Index:
    """Returns the NumPy index that takes what is left out of the full leaf."""
    index = []
    for axis, mask in enumerate(masks):
        shape = [len(mask)] + [1] * (len(masks) - 1)
        shape[axis] = -1
        _, positions = np.nonzero(mask)
        index.append(positions.reshape(shape))
    return tuple(index)


def full_shape(masks: LeafMasks) -> Shape:
    return tuple(mask.shape[1] for mask in masks)


def small_shape(masks: LeafMasks) -> Shape:
    return tuple(int(mask[0].sum()) for mask in masks)
