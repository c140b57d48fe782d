"""The entries of each value that no input can change.

A filter of zeros gives a channel of zeros, its bias makes that a constant, and ReLU may make it
zero again. The next layer can skip a zero. It can skip any other constant too, if it has a bias
that takes over what the constant added.

What is known of a value is an array with NaN for the entries that vary. As with labels, it has
length 1 along the axes that make no difference, so a batch of images needs one number for each
channel. If the second of three filters is zero:

  after the convolution   [NaN, 0, NaN]
  after its bias of -2    [NaN, -2, NaN]
  after ReLU              [NaN, 0, NaN]
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admm.common.paths import Named
from admm.graph import affine, labels, moves, operands, roles
from admm.graph.affine import Bias
from admm.graph.axes import SUMMED, axes_of_kind
from admm.graph.dimensions import Dimensions, Terms
from admm.graph.program import ELEMENTWISE, PRODUCTS, Op, Program


class Sum(NamedTuple):
    """The terms that a product adds up. The arrays are laid out as its weights are.

    Attributes:
      terms: those that must be computed.
      constant: the values of those that do not vary, if `bias` can take them over.
      bias: the leaf that is added to the product's result.
      sources: for each axis of the result, the axis of the weights.
    """

    terms: Terms
    constant: np.ndarray | None = None
    bias: Bias | None = None
    sources: labels.Sources = ()


def find_sums(
    program: Program, dimensions: Dimensions, leaves: Named, fold: bool, fixed_shapes: bool
) -> list[Sum]:
    """Goes through the program once. NaN in a leaf stands for a weight that is not known.

    Args:
      fold: whether biases may take over constants.
      fixed_shapes: whether the inputs always have this size. If not, a constant is forgotten once
        it is summed or multiplied by a plain number, since that may be a length, as in a mean.
    """
    reading = roles.read(program)
    known = {value: leaves[path] for path, value in program.leaves.items()}
    for value, constant in program.constants.items():
        if _is_plain(constant, fixed_shapes):
            known[value] = constant
    context = _Context(program, dimensions, known, fixed_shapes)
    chains = affine.Chains(reading, context.operand)
    layers = {product.op: product for product in reading.products}

    def involves_data(index: int) -> bool:
        return program.ops[index].outputs[0] in program.from_data

    sums = []
    # The operations on weights alone come first, since a layer looks ahead to its norm.
    for index in sorted(program.needed(), key=involves_data):
        op = program.ops[index]
        result: np.ndarray | None
        if op.name in PRODUCTS and index in dimensions.operands:
            bias = chains.bias(layers[index]) if fold and index in layers else None
            found, result = _product(context, index, bias)
            sums.append(found)
        else:
            result = _result(context, index)
        if result is not None:
            known[op.outputs[0]] = context.tidy(op.outputs[0], result)
    return sums


def _is_plain(constant: Any, fixed_shapes: bool) -> bool:
    """An array of constants, such as a table of positions, may be another for a longer input."""
    return not isinstance(constant, jax.core.Tracer) and (fixed_shapes or np.ndim(constant) == 0)


class _Context(NamedTuple):
    program: Program
    dimensions: Dimensions
    known: dict[int, Any]  # What is known of each value so far.
    fixed_shapes: bool

    def operand(self, value: int) -> np.ndarray:
        """Returns what is known of a value, in floats."""
        dtype = self.program.dtypes[value]
        if value not in self.known or not _holds_numbers(dtype):
            return np.full((1,) * len(self.program.shapes[value]), np.nan, np.float32)
        array = np.asarray(self.known[value])
        if array.dtype not in (np.float32, np.float64):
            array = array.astype(np.float32)
        if jnp.issubdtype(dtype, jnp.integer):  # Float32 rounds the large ones.
            return np.where(np.abs(array) < 2**24, array, np.nan)
        return array

    def tidy(self, value: int, array: np.ndarray) -> np.ndarray:
        """Forgets how data differs along the fixed dimensions, such as the batch."""
        if value not in self.program.from_data:
            return array
        dims = self.dimensions.values.get(value)
        for axis in labels.varying_axes(array):
            merged = _merged(array, [axis])
            is_fixed = dims is None or dims[axis] in self.dimensions.fixed
            spelled_out = np.broadcast_to(merged, array.shape)
            if is_fixed or np.array_equal(spelled_out, array, equal_nan=True):
                array = merged
        return array


def _holds_numbers(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))


def _merged(array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Shortens some axes to length 1. What differs along them is no longer known."""
    low = array.min(tuple(axes), keepdims=True)
    high = array.max(tuple(axes), keepdims=True)
    return np.where(low == high, low, np.nan)


def _zeros_of(array: np.ndarray) -> np.ndarray:
    """Forgets all constants but zero."""
    return np.where(array == 0, array, np.nan)


def _brings_in_zeros(op: Op, dilation: str) -> bool:
    """Tells whether a window also covers padding, or the holes of the parameter `dilation`."""
    is_dilated = any(factor != 1 for factor in op.params.get(dilation, ()))
    return is_dilated or bool(np.any(op.params.get("padding", 0)))


def _result(context: _Context, index: int) -> np.ndarray | None:
    """Returns what is known of the result of an operation that is no product, if anything."""
    program, op = context.program, context.program.ops[index]
    inputs = list(map(context.operand, op.inputs))
    if not inputs or any(0 in program.shapes[value] for value in (*op.inputs, *op.outputs)):
        return None
    if all(array.size == 1 and np.isnan(array).all() for array in inputs) and op.name != "pad":
        return None
    if op.name in ELEMENTWISE:
        return _elementwise(context, op, inputs)
    if op.name in moves.MOVES:
        return _moved(context, index, inputs)
    if op.name.startswith("reduce_") and len(op.outputs) == 1:
        return _reduced(context, op, inputs[0])
    return None


def _reduced(context: _Context, op: Op, array: np.ndarray) -> np.ndarray | None:
    """The largest of equal constants is that constant, and their sum a multiple of it."""
    site = context.program.site(op)
    sources = operands.unmixed(op, site.before[0], site.after)
    if len(sources) != len(site.after):
        return None
    mixed = [axis for axis in range(array.ndim) if axis not in sources]
    common = labels.arranged(_merged(array, mixed), sources)
    if op.name.endswith(("_max", "_min")):
        return common
    if not op.name.endswith("_sum"):
        return None
    if not context.fixed_shapes or _brings_in_zeros(op, "base_dilation"):
        return _zeros_of(common)
    window = op.params.get("window_dimensions") or [site.before[0][axis] for axis in mixed]
    return common * np.prod(window)


def _elementwise(context: _Context, op: Op, inputs: list[np.ndarray]) -> np.ndarray:
    program = context.program
    unknown = np.isnan(inputs[0])
    for array in inputs[1:]:
        unknown = unknown | np.isnan(array)
    if unknown.all():
        result = np.full(unknown.shape, np.nan, np.float32)
    else:
        # The operation itself computes the constants, with zeros in place of what is unknown.
        arguments = []
        for array, value in zip(inputs, op.inputs, strict=True):
            filled = np.nan_to_num(array, posinf=np.inf, neginf=-np.inf)
            arguments.append(np.broadcast_to(filled, unknown.shape).astype(program.dtypes[value]))
        with jax.ensure_compile_time_eval():
            result = np.where(unknown, np.nan, np.asarray(op.run(*arguments)[0], np.float32))
    if op.name not in ("mul", "div"):
        return result

    by_number = any(value not in context.dimensions.values for value in op.inputs)
    if by_number and not context.fixed_shapes and op.outputs[0] in program.from_data:
        result = _zeros_of(result)
    # Zero times anything is zero, and so is zero divided by anything.
    is_zero = inputs[0] == 0
    if op.name == "mul":
        is_zero = is_zero | (inputs[1] == 0)
    return np.where(is_zero, 0, result)


def _moved(context: _Context, index: int, inputs: list[np.ndarray]) -> np.ndarray:
    op, array = context.program.ops[index], inputs[0]
    site = context.program.site(op)
    match op.name:
        case "concatenate":
            return labels.concatenated(inputs, site.before, op.params["dimension"])
        case "pad":
            config = op.params["padding_config"]
            shape = list(array.shape)
            for axis, sides in enumerate(config):
                if any(sides):
                    shape[axis] = site.before[0][axis]
            return moves.pad(np.broadcast_to(array, shape), inputs[1], config)
        case "slice":
            if index in context.dimensions.operands and not context.fixed_shapes:
                # For a longer input, the slice may reach indices that it leaves out now.
                [dims] = context.dimensions.operands[index]
                unread = context.dimensions.unread
                array = _merged(array, [axis for axis, dim in enumerate(dims) if dim in unread])
            return labels.sliced(array, **op.params)
        case "reshape" if array.shape != site.before[0]:
            return labels.reshaped(array, site.before[0], site.after)
        case "broadcast":
            return array
    return moves.MOVES[op.name].arrays(array, **op.params)


def _product(context: _Context, index: int, bias: Bias | None) -> tuple[Sum, np.ndarray]:
    """Returns the terms of a product, and what is known of its result.

    For the data [NaN, 0, 2] and the weights [3, 4, 5] of one output, the first term varies, the
    second is zero, and the third is the constant 10.
    """
    program, op = context.program, context.program.ops[index]
    from_data = [value in program.from_data for value in op.inputs]
    side = 0 if op.name == "dot_general" and from_data == [False, True] else 1
    kinds = operands.kinds(op, side)
    sources = operands.in_result(op, side)
    weights = context.operand(op.inputs[side])
    data = _data_by_weight(context, op, side)

    summed = axes_of_kind(kinds, *SUMMED)
    nonzero = (weights != 0) & (data != 0)
    varying = nonzero & (np.isnan(weights) | np.isnan(data))
    is_constant = nonzero & ~varying
    dims = context.dimensions.operands[index][side]
    found = Sum(Terms(dims, kinds, nonzero))
    result = np.where(varying.any(summed, keepdims=True), np.nan, np.float32(0))
    if is_constant.any():
        constant = np.where(is_constant, weights * data, 0)
        constant = np.broadcast_to(constant, program.shapes[op.inputs[side]])
        result = result + constant.sum(summed, keepdims=True)
        is_grouped = index in context.dimensions.feature_groups
        if bias and np.isfinite(bias.gains).all() and not is_grouped:
            found = Sum(Terms(dims, kinds, varying), constant, bias, sources)
    return found, labels.arranged(result, sources)


def _data_by_weight(context: _Context, op: Op, side: int) -> np.ndarray:
    """Returns what is known of the data that each weight meets, laid out as operand `side` is."""
    data = context.operand(op.inputs[1 - side])
    partners = operands.partners(op, side)
    data = _merged(data, [axis for axis in range(data.ndim) if axis not in partners])
    if op.params.get("batch_group_count", 1) > 1:
        data = np.full((1,) * data.ndim, np.nan)
    data = operands.as_read_by_weights(op, side, context.program.shapes[op.inputs[side]], data)
    # Next to the padding's zeros, only zero is constant.
    return _zeros_of(data) if _brings_in_zeros(op, "lhs_dilation") else data
