"""Rescaling channels so that one set of levels suits a whole layer (arXiv 1906.04721).

ReLU(c × x) = c × ReLU(x) for c > 0. So a channel's filter and bias can be multiplied by c, and the
weights that read it divided by c. With c = √(largest reader / largest writer), both become equal.
"""

import collections
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from admm.common import paths, tensors
from admm.common.paths import Tree
from admm.graph import labels, moves
from admm.graph.channels import FIXED, Ties, flat_axes
from admm.graph.dimensions import Dims
from admm.graph.layers import Layers
from admm.graph.operands import Product
from admm.graph.program import Op

_ROUNDS = 10  # A layer both reads and writes, so its two sides need a few turns to settle.
_WRITES, _READS = 1, -1

# For each of these, f(c × x) = c × f(x) if c is positive.
_HOMOGENEOUS = frozenset(
    "convert_element_type reduce_max reduce_sum reduce_window_max reduce_window_sum reshape rev "
    "slice transpose".split()
)


class _LeafScaling(NamedTuple):
    """Each entry of a leaf is multiplied by its channel's factor, to this power."""

    path: str  # As it was traced.
    channels: np.ndarray
    power: int


def equalize(params: Tree, layers: Layers) -> Tree:
    """Scales each channel until the weights that write it are as large as those that read it.

    The model's function stays the same, since only channels that meet nothing but ReLU, pooling and
    sums are scaled. Zeros stay zeros.

    Args:
      params: any pytree, outside `jit`.
      layers: the result of `trace`.

    Returns:
      A tree of the same structure, shapes and dtypes.

    Example:
      >>> params = {"a": jnp.array([[8.0, 1.0]]), "b": jnp.array([[2.0], [1.0]])}
      >>> x = jnp.ones((1, 1))
      >>> layers = admm.trace(lambda p, x: jax.nn.relu(x @ p["a"]) @ p["b"], params, x)
      >>> [w.tolist() for w in admm.equalize(params, layers).values()]
      [[[4.0, 1.0]], [[4.0], [1.0]]]
    """
    params = tensors.as_arrays(params)
    ties = layers.ties
    leaves = paths.named(params)
    traced = layers.reading.leaves
    given_path = {layers.traced_path(path): path for path in layers.of(leaves)}
    scalings, fixed = _scalings(ties, set(given_path))
    arrays = {}
    for path in dict.fromkeys(scaling.path for scaling in scalings):
        array = np.array(leaves[given_path[path]], np.float64)
        arrays[path] = array.reshape(traced[path].shape_by_kind)

    for _ in range(_ROUNDS):
        largest = {_WRITES: np.zeros(ties.total), _READS: np.zeros(ties.total)}
        for path, channels, power in scalings:
            if traced[path].axes:  # Biases are not quantized, so their size does not matter.
                within_channel = tuple(np.flatnonzero(np.array(channels.shape) == 1))
                sizes = np.abs(arrays[path]).max(within_channel, keepdims=True)
                np.maximum.at(largest[power], channels, sizes)
        free = ~fixed & (largest[_WRITES] > 0) & (largest[_READS] > 0)
        ratios = np.divide(largest[_READS], largest[_WRITES], np.ones(ties.total), where=free)
        for path, channels, power in scalings:
            arrays[path] *= np.sqrt(ratios)[channels] ** power

    def scaled(path: str, old: np.ndarray) -> np.ndarray:
        new = arrays[layers.traced_path(path)].reshape(old.shape).astype(old.dtype)
        return old * 0 + new  # Keeps the kind of array, and its sharding.

    return paths.map_at([given_path[path] for path in arrays], scaled, params)


def _scalings(ties: Ties, given: set[str]) -> tuple[list[_LeafScaling], np.ndarray]:
    """Lists how the leaves with the `given` paths scale, and marks the channels that must not."""
    scalings = []
    fixed = _unscalable(ties)
    for path, members in ties.members.items():
        for channels in members:
            is_read = path in ties.outputs and channels is not ties.outputs[path]
            if path in given:
                scalings.append(_LeafScaling(path, channels, _READS if is_read else _WRITES))
            else:
                fixed[channels] = True
    return scalings, fixed


# Which channels can be scaled up where they are written, and down again where they are read.
#
# A factor c on a channel must pass through every operation in between: f(c × x) = c × f(x). That
# holds for ReLU, pooling and moves. It holds for a sum if all of its terms get the factor, so
# `x + bias` passes and `x + 1` does not. Any other operation rules out the channels it touches.


def _unscalable(ties: Ties) -> np.ndarray:
    """Marks the channels that cannot be scaled."""
    program = ties.reading.program
    products = collections.defaultdict(list)
    for product in ties.reading.products:
        products[product.op].append(product)

    ruled_out = [np.array(FIXED), *ties.mixed.values()]
    for index, inputs in ties.dimensions.operands.items():
        op = program.ops[index]
        if op.outputs[0] in ties.reading.views:  # It makes weights, and `_is_plain` judges those.
            continue
        if op.name == "concatenate":
            ruled_out += _ruled_out_by_concatenation(ties, op, inputs)
            continue
        if index in products:
            passes = _layer_passes(ties, op, inputs, products[index])
        else:
            passes = _passes(ties, op, inputs)
        if not passes:
            for dims in (*inputs, *(ties.dimensions.values[value] for value in op.outputs)):
                ruled_out += ties.on(dims)

    marked = np.zeros(ties.total, bool)
    for channels in ruled_out:
        marked[channels] = True
    return marked


def _layer_passes(ties: Ties, op: Op, inputs: list[Dims], products: list[Product]) -> bool:
    """A layer passes if its weights can undo each factor on its data, and make any new one."""
    if op.params.get("feature_group_count", 1) > 1:
        return False
    if not all(_is_plain(ties, product) for product in products):
        return False
    side = products[0].side
    weights, data = inputs[side], inputs[1 - side]
    result = ties.dimensions.values[op.outputs[0]]
    if ties.on(data) and not _is_scaled(ties, op.inputs[1 - side]):
        return False
    return _covers(ties, weights, data) and _covers(ties, weights, result)


def _is_plain(ties: Ties, product: Product) -> bool:
    leaf = ties.reading.leaves[product.view.path]
    is_matrix = leaf.role == "matrix" and leaf.axes is not None
    return is_matrix and not product.view.through and not flat_axes(leaf)


def _passes(ties: Ties, op: Op, inputs: list[Dims]) -> bool:
    """Tells whether the factors pass through an operation that is no layer."""
    program = ties.reading.program
    result = ties.dimensions.values[op.outputs[0]]

    def carries_factors(operand: int) -> bool:
        return _is_scaled(ties, op.inputs[operand]) and _covers(ties, inputs[operand], result)

    if op.name in ("add", "max", "min"):
        for operand, value in enumerate(op.inputs):
            is_zero = program.constants.get(value) == 0
            is_bias = op.name == "add" and _is_scaled_bias(ties, value, result)
            if not (is_zero or is_bias or carries_factors(operand)):
                return False
        return True
    if op.name in ("mul", "div"):
        return carries_factors(0) and op.inputs[1] in program.constants
    if op.name == "broadcast":
        return carries_factors(0)
    # A slice of a single channel has no labels, and yet it has that channel's factor.
    keeps_labels = bool(ties.on(inputs[0])) == bool(ties.on(result))
    is_float = jnp.issubdtype(program.dtypes[op.outputs[0]], jnp.floating)
    return op.name in _HOMOGENEOUS and _is_scaled(ties, op.inputs[0]) and keeps_labels and is_float


def _ruled_out_by_concatenation(ties: Ties, op: Op, inputs: list[Dims]) -> Iterator[np.ndarray]:
    """Yields the channels of each stretch of the result whose operand does not get factors."""
    site = ties.reading.program.site(op)
    axis = op.params["dimension"]
    for operand, dims in enumerate(inputs):
        if _is_scaled(ties, op.inputs[operand]) and ties.on(dims):
            continue
        stretch = moves.start_of(site, operand) + np.arange(site.before[operand][axis])
        for channels in ties.on(ties.dimensions.values[op.outputs[0]]):
            yield channels.take(stretch, axis) if channels.shape[axis] > 1 else channels


def _is_scaled(ties: Ties, value: int) -> bool:
    """Only data that has been through a layer can have factors."""
    return value in ties.dimensions.values and value in ties.reading.program.from_data


def _is_scaled_bias(ties: Ties, value: int, result: Dims) -> bool:
    """Tells whether a value is a plain bias, with entries of its own for each channel."""
    found = ties.reading.views.get(value, [])
    if len(found) != 1:
        return False
    [view] = found
    if view.through or view.corner or ties.reading.leaves[view.path].role != "bias":
        return False
    for channels in ties.on(result):
        if not view.axes or not all(map(view.varies_along, labels.varying_axes(channels))):
            return False
    return True


def _covers(ties: Ties, dims: Dims, labelled: Dims) -> bool:
    """Tells whether the channels on the dimensions `labelled` vary only along some of `dims`."""
    for channels in ties.on(labelled):
        if any(labelled[axis] not in dims for axis in labels.varying_axes(channels)):
            return False
    return True
