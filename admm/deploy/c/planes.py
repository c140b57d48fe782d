"""Arranging a value's addresses as the [channel, row, column] of a node, and back."""

import math
from collections.abc import Sequence

import numpy as np

from admm.deploy.c.builder import Builder
from admm.graph.axes import Shape


def stored_order(builder: Builder, *values: np.ndarray) -> np.ndarray:
    """Chooses a layout for some values of equal shape, in which one needs no copy if possible.

    Flax sees the result of a convolution as [1, 8, 8, 16], while its node holds [16, 8, 8]. Then
    `positions` is [16, 8, 8] too, and `x.ravel()[positions]` is that node's addresses in order.

    Returns:
      The positions: [channel, row, column] of indices into a flattened value.
    """
    for addresses in values:
        owner = builder.owner(addresses)
        if owner is None:
            continue
        node_shape = builder.nodes[owner].shape
        if addresses.size != math.prod(node_shape):
            continue
        positions = np.argsort(addresses, axis=None)
        has_each_address_once = (np.diff(addresses.ravel()[positions]) == 1).all()
        if has_each_address_once:
            return positions.reshape(node_shape)

    # A copy is needed anyway. It is cheapest if the channels stay channels.
    first = values[0]
    positions = np.arange(first.size).reshape(first.shape)
    return as_planes(positions, channel_axes(builder, first))


def scattered(addresses: np.ndarray, positions: np.ndarray, shape: Shape) -> np.ndarray:
    """Puts a node's addresses at these positions of a value, which undoes `stored_order`."""
    result = np.empty(math.prod(shape), int)
    result[positions] = addresses
    return result.reshape(shape)


def channel_axes(builder: Builder, x: np.ndarray) -> list[int]:
    """Returns the axes along which the addresses go from one plane to another."""
    planes = np.ma.masked_less(builder.plane_starts(x), 0)  # Constants belong to no plane.
    return [axis for axis in range(x.ndim) if np.ma.ptp(planes, axis).any()]


def as_planes(x: np.ndarray, channels: Sequence[int]) -> np.ndarray:
    """Returns `x` as [channel, row, column], with the axes `channels` joined into the first.

    Of the other axes, the last that is longer than 1 gives the columns, and the rest the rows. So
    [1, 4, 6, 8, 3] with the channels (4,) becomes [3, 24, 8].
    """
    other_axes = [axis for axis in range(x.ndim) if axis not in channels]
    lengths = [x.shape[axis] for axis in other_axes if x.shape[axis] > 1]
    rows = math.prod(lengths[:-1])
    columns = lengths[-1] if lengths else 1
    return x.transpose(*channels, *other_axes).reshape(-1, rows, columns)
