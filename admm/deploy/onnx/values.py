"""A value of the program, and the ONNX tensor that holds it, perhaps in another layout.

Flax convolves [batch, row, column, channel], and ONNX [batch, channel, row, column]. To transpose
before and after each layer would be slow. So a value remembers an order, which names the value's
axis for each axis of its tensor. Here and in the rules, an "axis" is one of the value, and a
"place" is one of the tensor.

    the value's shape   its order             the tensor's shape
    [2, 8, 8, 16]       (0, 3, 1, 2)          [2, 16, 8, 8]       after a convolution
    [2, 16]             (0, 1, None, None)    [2, 16, 1, 1]       its mean over the pixels
    [2, 8, 8, 16]       (3,)                  [16]                a bias that was broadcast

None is a place of length 1, and the value repeats along any axis that its order lacks. So a
transpose or a broadcast changes only this record, and writes no operator.

A scale and a shift wait in the same way. So BatchNorm can end up in the kernel before it.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from admm.deploy.onnx import formulas
from admm.deploy.onnx.graph import Node, OnnxGraph, Tensor
from admm.graph import labels
from admm.graph.axes import Shape

Order = Sequence[int | None]
Groups = Sequence[Sequence[int]]  # Each lists axes of a value that one place of a tensor joins.


class Pending(NamedTuple):
    """`node * scale + shift`, not yet written. Both arrays have the rank of the node's tensor."""

    node: Node
    scale: np.ndarray
    shift: np.ndarray


class Value(NamedTuple):
    held: Tensor | Pending
    order: Order
    shape: Shape
    dtype: Any

    @property
    def stored_axes(self) -> list[int]:
        """The axes that the tensor has, in its order."""
        return [axis for axis in self.order if axis is not None]

    @property
    def is_constant(self) -> bool:
        return isinstance(self.held, np.ndarray)

    @property
    def number(self) -> Any:
        """The one constant that fills the whole value, or None."""
        if isinstance(self.held, np.ndarray) and not self.stored_axes:
            return self.held.item()
        return None


def value(held: Tensor | Pending, order: Order, shape: Shape, dtype: Any) -> Value:
    """Makes a value. Axes of length 1 become None in its order, so that equal layouts are equal."""
    order = [None if axis is None or shape[axis] == 1 else axis for axis in order]
    return Value(held, tuple(order), shape, as_written(dtype))


def constant(array: Any, shape: Shape, dtype: Any) -> Value:
    """Makes a value of an array that broadcasts to `shape`."""
    array = np.asarray(array).astype(as_written(dtype), copy=False)
    array = array.reshape((1,) * (len(shape) - array.ndim) + array.shape)
    order = [None if length == 1 else axis for axis, length in enumerate(array.shape)]
    return value(array, order, shape, dtype)


def as_written(dtype: Any) -> Any:
    """Exported models compute in float32, also where JAX has float64."""
    return np.dtype(np.float32) if dtype == np.float64 else dtype


def renamed(order: Order, new_axes: Any) -> list[int | None]:
    """Replaces each axis in an order by `new_axes[axis]`."""
    return [None if axis is None else new_axes[axis] for axis in order]


def written(graph: OnnxGraph, x: Value) -> Tensor:
    """Returns the tensor of a value in its own order, with any pending scale and shift applied."""
    if not isinstance(x.held, Pending):
        return x.held
    node, scale, shift = x.held
    layer = formulas.into_layer(graph, node, scale, shift)
    if layer is not None:
        return layer
    if not _is_one(scale):
        node = formulas.add_fused(graph, "Mul", node, without_leading_ones(scale))
    if shift.any():
        node = formulas.add_fused(graph, "Add", node, without_leading_ones(shift))
    return node


def shared(graph: OnnxGraph, x: Value) -> Value:
    """Writes a value that has several readers, so that all of them get the same node."""
    tensor = written(graph, x)
    if isinstance(tensor, Node):
        graph.shared.add(tensor)
    return x._replace(held=tensor)


def scaled(graph: OnnxGraph, x: Value, scale: Any = 1.0, shift: Any = 0.0) -> Value:
    """Returns `x * scale + shift`, still pending. Arrays broadcast against the tensor."""
    scale = np.asarray(scale, np.float64)
    if isinstance(x.held, Pending) and _must_be_shifted_first(x.held, scale):
        x = x._replace(held=written(graph, x))

    ones = np.ones((1,) * len(x.order))
    if isinstance(x.held, Pending):
        node, old_scale, old_shift = x.held
    else:
        assert isinstance(x.held, Node)
        node, old_scale, old_shift = x.held, ones, 0 * ones
    new_scale = labels.compact(ones * old_scale * scale)
    new_shift = labels.compact(ones * (old_shift * scale + shift))

    mean = graph.mean_of_sum.get(node)
    if mean is not None and _is_one(new_scale * mean.terms):
        node, new_scale = mean.node, ones
    return x._replace(held=Pending(node, new_scale, new_shift))


def _must_be_shifted_first(pending: Pending, scale: np.ndarray) -> bool:
    """Tells whether a pending shift must be written before `scale` is applied.

    (x − 7) / 41 is exactly 0 at 7, but x / 41 − 7 / 41 is not, and `floor` or a comparison would
    show that. So a shift by one number keeps its place, unless it goes into a layer's bias or the
    scale is a power of two. A shift for each channel, as in BatchNorm, is merged to save a pass.
    """
    is_one_number = pending.shift.size == 1 and pending.shift.any()
    mantissas, _ = np.frexp(np.abs(scale))
    is_power_of_two = (mantissas == 0.5).all()
    return bool(is_one_number and not is_power_of_two and not formulas.is_layer(pending.node))


def _is_one(scale: np.ndarray) -> bool:
    """Allows for the rounding of n × (1 / n) in float32."""
    return np.allclose(scale, 1, rtol=0, atol=2e-7)


def without_leading_ones(array: np.ndarray) -> np.ndarray:
    """Makes [16] of [1, 1, 16]. Runtimes look for a bias of one axis, and a bound of none."""
    shape = array.shape
    while shape[:1] == (1,):
        shape = shape[1:]
    return array.reshape(shape)


def arranged(graph: OnnxGraph, x: Value, order: Order) -> Tensor:
    """Returns a value's tensor in another order. Axes along which it repeats get length 1.

    The bias above, arranged as (0, 3, 1, 2), is [1, 16, 1, 1]. `order` must hold all stored axes.
    """
    tensor = written(graph, x)
    old_order = list(x.order)
    new_order = [axis if axis in old_order else None for axis in order]
    if old_order == new_order:
        return tensor

    # Without the places of length 1, the change is a transpose.
    permutation = [x.stored_axes.index(axis) for axis in new_order if axis is not None]
    is_transposed = permutation != sorted(permutation)
    if isinstance(tensor, np.ndarray):
        squeezed = tensor.reshape(sizes(x, x.stored_axes))
        return squeezed.transpose(permutation).reshape(sizes(x, new_order))
    if is_transposed and len(old_order) == len(new_order):
        return graph.add("Transpose", tensor, perm=_full_permutation(old_order, new_order))
    if None in old_order:
        tensor = graph.add("Squeeze", tensor, _places_of_none(old_order))
    if is_transposed:
        tensor = graph.add("Transpose", tensor, perm=permutation)
    if None in new_order:
        tensor = graph.add("Unsqueeze", tensor, _places_of_none(new_order))
    return tensor


def expanded(graph: OnnxGraph, x: Value, order: Order) -> Tensor:
    """As `arranged`, but with all axes at their full length: that bias becomes [2, 16, 8, 8]."""
    tensor = arranged(graph, x, order)
    repeated_axes = [None if axis in x.order else axis for axis in order]
    repeats = sizes(x, repeated_axes)
    if all(count == 1 for count in repeats):
        return tensor
    return graph.add("Expand", tensor, graph.integers(repeats))


def merged(graph: OnnxGraph, x: Value, groups: Groups) -> Tensor:
    """Returns a tensor with one place for each group of axes.

    A value of [2, 8, 8, 16] with the groups [[0], [3, 1, 2]] gives a tensor of [2, 1024].
    """
    order = _ungrouped(x.shape, groups)
    return graph.reshape(expanded(graph, x, order), sizes(x, order), _group_sizes(x.shape, groups))


def unmerged(graph: OnnxGraph, tensor: Tensor, groups: Groups, shape: Shape, dtype: Any) -> Value:
    """Makes a value of a tensor that has one place for each group of axes. It undoes `merged`."""
    result = value(tensor, _ungrouped(shape, groups), shape, dtype)
    split = graph.reshape(tensor, _group_sizes(shape, groups), sizes(result, result.order))
    return result._replace(held=split)


def sizes(x: Value, order: Order) -> Shape:
    """Returns the shape of a tensor that has the value's axes in this order."""
    return tuple(1 if axis is None else x.shape[axis] for axis in order)


def as_stored(x: Value, axes: Iterable[int]) -> list[int]:
    """Sorts some axes as the tensor has them, with those that it lacks last. Drops length 1."""
    long_axes = [axis for axis in axes if x.shape[axis] != 1]
    stored = [axis for axis in x.stored_axes if axis in long_axes]
    repeated = [axis for axis in long_axes if axis not in stored]
    return stored + repeated


def common_order(operands: Sequence[Value], more_axes: Iterable[int] = ()) -> Order:
    """Chooses an order with the stored axes of all operands, and `more_axes`.

    If possible it is one operand's own, so that this operand need not be transposed. Data comes
    first, since constants are transposed for free.
    """
    axes = set(more_axes)
    for x in operands:
        axes.update(x.stored_axes)
    candidates = [x for x in operands if axes <= set(x.order)]
    if not candidates:
        return sorted(axes)
    return min(candidates, key=lambda x: (x.is_constant, -len(x.order))).order


def _full_permutation(old_order: Order, new_order: Order) -> list[int]:
    """Returns the old place of each new one. The places of length 1 keep their sequence."""
    unit_places = _places_of_none(old_order)
    return [unit_places.pop(0) if axis is None else old_order.index(axis) for axis in new_order]


def _ungrouped(shape: Shape, groups: Groups) -> list[int | None]:
    """Lists the long axes of all groups. A group that has none still takes one place."""
    order: list[int | None] = []
    for group in groups:
        long_axes = [axis for axis in group if shape[axis] != 1]
        if long_axes:
            order.extend(long_axes)
        else:
            order.append(None)
    return order


def _group_sizes(shape: Shape, groups: Groups) -> Shape:
    group_sizes = []
    for group in groups:
        group_sizes.append(math.prod(shape[axis] for axis in group))
    return tuple(group_sizes)


def _places_of_none(order: Order) -> list[int]:
    return [place for place, axis in enumerate(order) if axis is None]
