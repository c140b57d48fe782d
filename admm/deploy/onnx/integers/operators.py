"""The operators that take the place of a quantized layer.

  a table          indices → Gather from the codes → Cast → Mul
  below 8 bits     indices → Gather from planes of bits → Gather their bits → MatMul → Mul
  up to 4 bits     x → MatMulNBits ← two codes in each byte
  other weights    x → MatMul ← Mul ← Cast ← codes
  rounded inputs   x → Mul → QuantizeLinear → DequantizeLinear → Gemm ← DequantizeLinear ← codes

The form for other weights has no DequantizeLinear, since ONNX Runtime would then round the inputs
by scales of its own, or decode the weights in every run.

With rounded inputs, the Mul is the smoothing, and runtimes turn what follows QuantizeLinear into
one kernel of integers. Outliers are gathered from x and multiplied in floats, and their product is
added. ONNX Runtime is about 7% faster still if a dense layer spells that kernel out, but OpenVINO
computes that in floats:

                   x → Mul → QuantizeLinear → MatMulInteger → Cast → Mul

Each layer gets nodes and constants of its own. The caller merges the equal ones afterwards.
"""

import math
from typing import Any

import numpy as np
import onnx_ir
from onnx_ir import Node, Value

from admm.deploy.onnx.integers.matching import Match, constant_of, reader_count, shape_of

PREFIX = "/quantized/"  # Of the names of all new tensors.
# MatMulNBits takes blocks whose length is a power of two.
_SHORTEST_BLOCK = 16
_LONGEST_BLOCK = 128
_LARGEST_BIAS = 2**30  # In steps. The products are added to it in 32 bits.
_FLOAT32, _INT32 = int(onnx_ir.DataType.FLOAT), int(onnx_ir.DataType.INT32)


def write_layers(matches: dict[Node, Match], for_onnx_runtime: bool) -> None:
    """Replaces each layer in floats, in its graph."""
    first_with_sizes: dict[Any, Value] = {}
    for node, match in matches.items():
        if node.op_type == "Gather":
            result = _look_up(node, match)
        elif not match.inputs:
            result = _with_decoded_weights(node, match)
        elif node.op_type == "Conv":
            result = _integer_convolution(node, _with_positive_scales(match))
        elif for_onnx_runtime:
            result = _matmul_integer(node, _with_positive_scales(match))
        else:
            result = _integer_product(node, _with_positive_scales(match), first_with_sizes)
        _pass_on(node, result)


def approximate_gelus(matches: dict[Node, Match]) -> None:
    """Gives an exact GELU the form with tanh, if all that read its result round it.

    That form is off by 0.0005 at most, which is lost in the rounding.
    """
    rounded_data = [_data(node) for node, match in matches.items() if match.inputs]
    for data in dict.fromkeys(rounded_data):
        gelu = data.producer()
        if gelu is None or gelu.op_type != "Gelu" or gelu.domain:
            continue
        is_exact = gelu.attributes.get_string("approximate") != "tanh"
        if is_exact and rounded_data.count(data) == reader_count(data):
            _pass_on(gelu, _add("Gelu", _data(gelu), approximate="tanh"))


def set_operand(node: Node, place: int, operand: Value | np.ndarray) -> None:
    """Gives a node of the graph a new operand, and adds whatever that needs to the graph."""
    tensor = _as_tensor(operand)
    _insert(tensor, before=node)
    node.replace_input_with(place, tensor)


def _add(operator: str, *operands: Any, domain: str = "", **attributes: Any) -> Value:
    """Returns the result of a new node, which is in no graph until `set_operand` gets it."""
    inputs = [_as_tensor(operand) for operand in operands]
    return onnx_ir.node(operator, inputs, attributes, domain=domain).outputs[0]


def _add_like(node: Node, *operands: Any) -> Value:
    """As `_add`, with the operator and the attributes of an old node."""
    attributes: dict[str, Any] = dict(node.attributes)
    return _add(node.op_type, *operands, **attributes)


def _as_tensor(operand: Any) -> Any:
    """Makes a constant of an array. Any other operand is a tensor already, or None if left out."""
    if not isinstance(operand, np.ndarray):
        return operand
    contiguous = np.asarray(operand, order="C")  # Older releases of onnx_ir can hash no other.
    return Value(const_value=onnx_ir.tensor(contiguous))


def _insert(tensor: Value | None, before: Node) -> None:
    """Puts a new tensor into the graph of the node `before`, after all that it is made from."""
    if tensor is None or tensor.name:  # A tensor with a name is in the graph already.
        return
    graph = before.graph
    assert graph is not None
    producer = tensor.producer()
    for operand in producer.inputs if producer else ():
        _insert(operand, before)
    tensor.name = f"{PREFIX}{len(graph) + len(graph.initializers)}"  # The graph only grows here.
    if producer:
        graph.insert_before(before, producer)
    else:
        graph.register_initializer(tensor)


def _pass_on(node: Node, result: Value) -> None:
    """Makes an old node an Identity of `result`. Its output keeps its name, shape and readers."""
    set_operand(node, 0, result)
    node.resize_inputs(1)
    node.attributes.clear()
    node.op_type = "Identity"


def _data(node: Node) -> Value:
    data = node.inputs[0]
    assert data is not None
    return data


def _has_bias(node: Node) -> bool:
    return len(node.inputs) > 2 and node.inputs[2] is not None


def _with_decoded_weights(node: Node, match: Match) -> Value:
    """Writes a layer that computes in floats."""
    block = None if node.op_type == "Conv" else _packed_block(match)
    if block:
        return _packed_product(node, match, block)
    return _add_like(node, _data(node), _decoded(match), *node.inputs[2:])


def _look_up(node: Node, match: Match) -> Value:
    """Only the rows that are looked up become floats."""
    codes, scales, input_axis = match.codes, match.scales, -1
    if match.weights.is_transposed:
        codes, scales, input_axis = codes.T, scales.T, 0
    indices = node.inputs[1]
    can_pack = match.bits < 8 and not match.weights.is_transposed and codes.shape[1] % 8 == 0
    found_codes = _packed_rows(match, indices) if can_pack else _add_like(node, codes, indices)
    found_scales = _add_like(node, scales, indices)
    return _times_scales(found_codes, found_scales, match, input_axis)


def _packed_rows(match: Match, indices: Value | None) -> Value:
    """Looks up codes that take only their own bits in the file, with operators of any runtime.

    A row is stored as one plane for each bit, with that bit of 8 codes in a byte. A small table
    turns each byte into 8 floats. With 3 bits, a code is then 1, 2 and −4 times its three planes.
    """
    shifts = np.arange(match.bits, dtype=np.int8)
    planes = np.stack([np.packbits(match.codes >> shift & 1, axis=1) for shift in shifts], axis=1)
    bits_of_byte = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
    place_values = np.exp2(shifts, dtype=np.float32)
    place_values[-1] *= -1

    found_bytes = _add("Cast", _add("Gather", planes, indices), to=_INT32)
    found_bits = _add("Gather", bits_of_byte.astype(np.float32), found_bytes)
    sizes_of_row = np.array([match.bits, match.codes.shape[1]], np.int64)
    shape = _add("Concat", _add("Shape", indices), sizes_of_row, axis=0)
    return _add("MatMul", place_values, _add("Reshape", found_bits, shape))


def _decoded(match: Match) -> Value:
    """Returns the weights in floats. A runtime computes them once, when it loads the file."""
    rows = _times_scales(match.codes, match.scales, match, input_axis=-1)
    shape = match.weights.shape
    if not match.weights.is_transposed:
        return _add("Reshape", rows, np.array(shape, np.int64))
    *stack, inputs, outputs = shape
    matrices = _add("Reshape", rows, np.array([*stack, outputs, inputs], np.int64))
    return _add("Transpose", matrices, perm=[*range(len(stack)), len(stack) + 1, len(stack)])


def _times_scales(codes: Any, scales: Any, match: Match, input_axis: int) -> Value:
    if match.block_of_input.any():
        scales = _add("Gather", scales, match.block_of_input, axis=input_axis)
    return _add("Mul", _add("Cast", codes, to=_FLOAT32), scales)


def _packed_block(match: Match) -> int | None:
    """Returns the length of the blocks for MatMulNBits, or None if it cannot take this layer."""
    if match.bits > 4 or len(match.weights.shape) > 2:
        return None
    # Each block must lie within a run of inputs that share a scale.
    run_starts = np.flatnonzero(np.diff(match.block_of_input)) + 1
    block = math.gcd(_LONGEST_BLOCK, *run_starts.tolist())
    return block if _SHORTEST_BLOCK <= block <= len(match.block_of_input) else None


def _packed_product(node: Node, match: Match, block: int) -> Value:
    """MatMulNBits holds each code plus 8, with the first of two in the low half of their byte."""
    outputs, inputs = match.codes.shape
    codes = np.pad(match.codes, [(0, 0), (0, -inputs % block)])
    halves = (codes + 8).astype(np.uint8).reshape(outputs, -1, block)
    packed = halves[..., 0::2] | (halves[..., 1::2] << 4)
    scales = match.scales[:, match.block_of_input[::block]]
    product = _add(
        "MatMulNBits",
        _data(node),
        packed,
        scales.ravel(),
        domain="com.microsoft",
        K=inputs,
        N=outputs,
        bits=4,
        block_size=block,
        accuracy_level=1,  # It computes in float32.
    )
    return _add("Add", product, node.inputs[2]) if _has_bias(node) else product


def _with_positive_scales(match: Match) -> Match:
    """Kernels of integers need positive scales, so each sign moves into the symmetric codes.

    An output whose weights are all zero gets the smallest scale of the others.
    """
    sizes = np.abs(match.scales)
    codes = match.codes * np.sign(match.scales).astype(np.int8)
    return match._replace(codes=codes, scales=np.where(sizes > 0, sizes, sizes[sizes > 0].min()))


def _smoothed_data(node: Node, match: Match) -> Value:
    if match.multiplier is None or (match.multiplier == 1).all():
        return _data(node)
    return _add("Mul", _data(node), match.multiplier)


def _scale_and_zero_point(match: Match) -> tuple[np.ndarray, np.ndarray]:
    assert match.inputs
    return np.array(match.inputs.scale, np.float32), np.array(match.inputs.zero_point, np.uint8)


def _rounded(data: Value, match: Match) -> Value:
    scale, zero_point = _scale_and_zero_point(match)
    codes = _add("QuantizeLinear", data, scale, zero_point)
    return _add("DequantizeLinear", codes, scale, zero_point)


def _dequantized(codes: np.ndarray, scales: np.ndarray, output_axis: int) -> Value:
    zero_points = np.zeros(len(scales), codes.dtype)
    return _add("DequantizeLinear", codes, scales, zero_points, axis=output_axis)


def _integer_bias(tensor: Value | None, match: Match) -> Value | None:
    """A kernel of integers takes its bias as a whole number of the steps of its products.

    Returns None if the tensor is not one constant for each output, or is too large for that.
    """
    assert match.inputs
    steps = match.scales[:, 0] * np.float32(match.inputs.scale)
    bias = constant_of(tensor)
    if bias is None or bias.shape != steps.shape or (np.abs(bias) >= _LARGEST_BIAS * steps).any():
        return None
    return _dequantized(np.round(bias / steps).astype(np.int32), steps, output_axis=0)


def _integer_product(node: Node, match: Match, first_with_sizes: dict[Any, Value]) -> Value:
    """Gemm adds a bias within the product, which saves a pass over the result.

    It takes only matrices, so data of [batch, tokens, input] is flattened to [batch × tokens,
    input] for it, and the result is reshaped back. Neither step copies anything.
    """
    bias = _integer_bias(_bias_of(node), match)
    data = _smoothed_data(node, match)
    is_matrix = len(shape_of(_data(node))) == 2
    flattens = not is_matrix and (bias is not None or match.outliers.size > 0)
    if flattens:
        data = _add("Flatten", data, axis=-1)

    weights = _dequantized(match.codes.T, match.scales[:, 0], output_axis=1)
    if bias:
        result = _add("Gemm", _rounded(data, match), weights, bias)
        _drop_old_bias(node)
    else:
        result = _add("MatMul", _rounded(data, match), weights)
        _keep_additions_apart(node)
    if match.outliers.size:
        outliers = _add("Gather", data, match.outliers, axis=1)
        result = _add("Gemm", outliers, match.outlier_weights.T, result)

    if flattens:
        outputs = np.array([len(match.codes)], np.int64)
        leading_sizes = _leading_sizes(_data(node), first_with_sizes)
        result = _add("Reshape", result, _add("Concat", leading_sizes, outputs, axis=0))
    return _add("Sum", result, node.inputs[2]) if _has_bias(node) and not bias else result


def _leading_sizes(data: Value, first_with_sizes: dict[Any, Value]) -> Value:
    """Returns the shape of `data` without its last size, as a tensor.

    Each node takes a little time. So all data of [batch, tokens, …] takes its sizes from the first
    that had them, which `first_with_sizes` remembers, and the equal nodes can then be merged.
    """
    if data.shape is not None and not data.shape.has_unknown_dim():
        data = first_with_sizes.setdefault(data.shape.dims[:-1], data)
    start = np.array([0], np.int64)
    end = np.array([-1], np.int64)
    return _add("Slice", _add("Shape", data), start, end)


def _matmul_integer(node: Node, match: Match) -> Value:
    """ONNX Runtime makes one kernel of the product, its scales, and a bias that is added next.

    It fuses only scales that are computed in each run, and it never computes DequantizeLinear ahead
    of time. So we multiply the scales by a dequantized 1. The Abs after that 1 keeps ONNX Runtime
    from copying the node for each layer.
    """
    scale, zero_point = _scale_and_zero_point(match)
    data = _smoothed_data(node, match)
    codes = _add("QuantizeLinear", data, scale, zero_point)
    sums = _add("MatMulInteger", codes, match.codes.T, zero_point)
    one = _add("DequantizeLinear", np.ones((), np.int8), np.ones((), np.float32))
    steps = _add("Mul", _add("Abs", one), scale * match.scales[:, 0])
    result = _add("Mul", _add("Cast", sums, to=_FLOAT32), steps)

    bias = _bias_of(node)
    if bias:
        # The node of a constant bias may come after the product, so its values are stored anew.
        values = constant_of(bias)
        result = _add("Add", result, bias if values is None else values)
        _drop_old_bias(node)
    if match.outliers.size:
        outliers = _add("Gather", data, match.outliers, axis=-1)
        result = _add("Sum", result, _add("MatMul", outliers, match.outlier_weights.T))
    return result


def _bias_of(node: Node) -> Value | None:
    """Returns a Gemm's third operand, or the constant that a product's only reader adds to it."""
    if _has_bias(node):
        return node.inputs[2]
    [product] = node.outputs
    additions = _additions_to(node)
    if reader_count(product) != 1 or not additions:
        return None
    [addend] = [tensor for tensor in additions[0].inputs if tensor is not product]
    constant = constant_of(addend)
    return addend if constant is not None and constant.ndim == 1 else None


def _drop_old_bias(node: Node) -> None:
    """Once the new nodes add the bias, an old Add that did so must only pass their result on."""
    if not _has_bias(node):
        [addition] = _additions_to(node)
        _pass_on(addition, node.outputs[0])


def _keep_additions_apart(node: Node) -> None:
    """Where it can, ONNX Runtime joins a MatMul and an Add into a Gemm, which then stays in floats.

    It can for matrices, and for any fixed shape. There we add with Sum, which it leaves alone.
    """
    shape = node.outputs[0].shape
    if shape is not None and (len(shape) == 2 or shape.is_static()):
        for addition in _additions_to(node):
            addition.op_type = "Sum"


def _additions_to(node: Node) -> list[Node]:
    return [reader for reader in node.successors() if reader.op_type == "Add"]


def _integer_convolution(node: Node, match: Match) -> Value:
    data = _smoothed_data(node, match)
    outputs, _, *window = match.weights.shape
    codes = match.codes.reshape(match.weights.shape)
    weights = _dequantized(codes, match.scales[:, 0], output_axis=0)
    operands = [_rounded(data, match), weights]
    bias = _integer_bias(node.inputs[2], match) if _has_bias(node) else None
    if bias:
        operands.append(bias)
    result = _add_like(node, *operands)

    if match.outliers.size:  # This is a dense layer that is applied to pixels, so its window is 1.
        outliers = _add("Gather", data, match.outliers, axis=1)
        kernel = match.outlier_weights.reshape(outputs, -1, *window)
        result = _add("Sum", result, _add_like(node, outliers, kernel))
    if _has_bias(node) and not bias:
        along_channels = np.array([-1] + [1] * len(window), np.int64)
        result = _add("Add", result, _add("Reshape", node.inputs[2], along_channels))
    return result
