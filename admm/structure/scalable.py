"""Which channels can be scaled up where they are written, and down again where they are read.

A factor c on a channel must pass through every operation in between: f(c × x) = c × f(x). That
holds for ReLU, pooling and moves. It holds for a sum if all of its terms get the factor, so
`x + bias` passes and `x + 1` does not. Any other operation rules out all channels that it touches.
"""

import collections
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from admm.graph import labels, moves
from admm.graph.channels import FIXED, Ties
from admm.graph.dimensions import Dims
from admm.graph.labelling import flat_axes
from admm.graph.products import Product
from admm.graph.program import Op

# For each of these, f(c × x) = c × f(x) if c is positive.
_HOMOGENEOUS = frozenset(
    "convert_element_type reduce_max reduce_sum reduce_window_max reduce_window_sum reshape rev "
    "slice transpose".split()
)


def unscalable(ties: Ties) -> np.ndarray:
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
    weights, data, result = inputs[side], inputs[1 - side], ties.dimensions.values[op.outputs[0]]
    if ties.on(data) and not _is_scaled(ties, op.inputs[1 - side]):
        return False
    return _covers(ties, weights, data) and _covers(ties, weights, result)


def _is_plain(ties: Ties, product: Product) -> bool:
    leaf = ties.reading.leaves[product.view.path]
    is_matrix = leaf.role == "matrix" and leaf.axes is not None
    return is_matrix and not product.view.through and not flat_axes(leaf)


def _passes(ties: Ties, op: Op, inputs: list[Dims]) -> bool:
    """Tells whether the factors pass through an operation that is no layer."""
    program, result = ties.reading.program, ties.dimensions.values[op.outputs[0]]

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
    site, axis = ties.reading.program.site(op), op.params["dimension"]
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
