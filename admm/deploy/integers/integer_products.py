"""The operators of a layer whose inputs are rounded, so that it multiplies integers.

  x → Mul → QuantizeLinear → DequantizeLinear → Gemm ← DequantizeLinear ← codes

The Mul is the smoothing. Runtimes turn what follows QuantizeLinear into one kernel. ONNX Runtime is
about 7% faster still if a dense layer spells that kernel out, but OpenVINO computes that in floats:

  x → Mul → QuantizeLinear → MatMulInteger → Cast → Mul

Outliers are gathered from x and multiplied in floats, and their product is added.
"""

import numpy as np

from admm.deploy.integers.editing import FLOAT32, Editor, NodeProto, has_bias
from admm.deploy.integers.matching import Match

_LARGEST_BIAS = 2**30  # In steps. The products are added to it in 32 bits.


def write(editor: Editor, node: NodeProto, match: Match, for_onnx_runtime: bool) -> str:
    """Adds the layer's nodes, and returns their result."""
    match = _with_positive_scales(match)
    if node.op_type == "Conv":
        return _integer_convolution(editor, node, match)
    if for_onnx_runtime:
        return _matmul_integer(editor, node, match)
    return _integer_product(editor, node, match)


def _with_positive_scales(match: Match) -> Match:
    """Kernels of integers need positive scales, so each sign moves into the symmetric codes.

    An output whose weights are all zero gets the smallest scale of the others.
    """
    sizes = np.abs(match.scales)
    codes = match.codes * np.sign(match.scales).astype(np.int8)
    return match._replace(codes=codes, scales=np.where(sizes > 0, sizes, sizes[sizes > 0].min()))


def _smoothed_data(editor: Editor, node: NodeProto, match: Match) -> str:
    if match.multiplier is None or (match.multiplier == 1).all():
        return node.input[0]
    return editor.add("Mul", node.input[0], match.multiplier)


def _scale_and_zero_point(match: Match) -> tuple[np.ndarray, np.ndarray]:
    assert match.inputs
    return np.array(match.inputs.scale, np.float32), np.array(match.inputs.zero_point, np.uint8)


def _rounded(editor: Editor, data: str, match: Match) -> str:
    """Layers that share their data and its grid get the same nodes from the editor."""
    scale, zero_point = _scale_and_zero_point(match)
    codes = editor.add("QuantizeLinear", data, scale, zero_point)
    return editor.add("DequantizeLinear", codes, scale, zero_point)


def _dequantized(editor: Editor, codes: np.ndarray, scales: np.ndarray, output_axis: int) -> str:
    zero_points = np.zeros(len(scales), codes.dtype)
    return editor.add("DequantizeLinear", codes, scales, zero_points, axis=output_axis)


def _integer_bias(editor: Editor, name: str, match: Match) -> str | None:
    """A kernel of integers takes its bias as a whole number of the steps of its products.

    Returns None if the tensor is not one constant for each output, or is too large for that.
    """
    assert match.inputs
    steps = match.scales[:, 0] * np.float32(match.inputs.scale)
    bias = editor.constant(name)
    if bias is None or bias.shape != steps.shape or (np.abs(bias) >= _LARGEST_BIAS * steps).any():
        return None
    return _dequantized(editor, np.round(bias / steps).astype(np.int32), steps, output_axis=0)


def _integer_product(editor: Editor, node: NodeProto, match: Match) -> str:
    """Gemm adds a bias within the product, which saves a pass over the result.

    It takes only matrices, so data of [batch, tokens, input] is flattened to [batch × tokens,
    input] for it, and the result is reshaped back. Neither step copies anything.
    """
    float_bias = _bias_of(editor, node)
    bias = _integer_bias(editor, float_bias, match) if float_bias else None
    data = _smoothed_data(editor, node, match)
    is_matrix = len(editor.shapes.get(node.input[0], ())) == 2
    flattens = not is_matrix and (bias is not None or match.outliers.size > 0)
    if flattens:
        data = editor.add("Flatten", data, axis=-1)

    weights = _dequantized(editor, match.codes.T, match.scales[:, 0], output_axis=1)
    if bias:
        result = editor.add("Gemm", _rounded(editor, data, match), weights, bias)
        _drop_old_bias(editor, node)
    else:
        result = editor.add("MatMul", _rounded(editor, data, match), weights)
        _keep_additions_apart(editor, node)
    if match.outliers.size:
        outliers = editor.add("Gather", data, match.outliers, axis=1)
        result = editor.add("Gemm", outliers, match.outlier_weights.T, result)

    if flattens:
        outputs = np.array([len(match.codes)], np.int64)
        shape = editor.add("Concat", editor.leading_sizes(node.input[0]), outputs, axis=0)
        result = editor.add("Reshape", result, shape)
    return editor.add("Sum", result, node.input[2]) if has_bias(node) and not bias else result


def _matmul_integer(editor: Editor, node: NodeProto, match: Match) -> str:
    """ONNX Runtime makes one kernel of the product, its scales, and a bias that is added next.

    It fuses only scales that are computed in each run, and it never computes DequantizeLinear ahead
    of time. So we multiply the scales by a dequantized 1. The Abs after that 1 keeps ONNX Runtime
    from copying the node for each layer.
    """
    scale, zero_point = _scale_and_zero_point(match)
    data = _smoothed_data(editor, node, match)
    codes = editor.add("QuantizeLinear", data, scale, zero_point)
    sums = editor.add("MatMulInteger", codes, match.codes.T, zero_point)
    one = editor.add("DequantizeLinear", np.ones((), np.int8), np.ones((), np.float32))
    steps = editor.add("Mul", editor.add("Abs", one), scale * match.scales[:, 0])
    result = editor.add("Mul", editor.add("Cast", sums, to=FLOAT32), steps)

    bias = _bias_of(editor, node)
    if bias:
        # The node of a constant bias may come after the product, so its values are stored anew.
        values = editor.constant(bias)
        result = editor.add("Add", result, bias if values is None else values)
        _drop_old_bias(editor, node)
    if match.outliers.size:
        outliers = editor.add("Gather", data, match.outliers, axis=-1)
        result = editor.add("Sum", result, editor.add("MatMul", outliers, match.outlier_weights.T))
    return result


def _bias_of(editor: Editor, node: NodeProto) -> str | None:
    """Returns a Gemm's third operand, or the constant that a product's only reader adds to it."""
    if has_bias(node):
        return node.input[2]
    [product] = node.output
    additions = _additions_to(editor, node)
    if editor.read_counts[product] != 1 or not additions:
        return None
    [addend] = [name for name in additions[0].input if name != product]
    constant = editor.constant(addend)
    return addend if constant is not None and constant.ndim == 1 else None


def _drop_old_bias(editor: Editor, node: NodeProto) -> None:
    """Once the new nodes add the bias, an old Add that did so must only pass their result on."""
    if not has_bias(node):
        [addition] = _additions_to(editor, node)
        addition.op_type = "Identity"
        addition.input[:] = node.output


def _keep_additions_apart(editor: Editor, node: NodeProto) -> None:
    """Where it can, ONNX Runtime joins a MatMul and an Add into a Gemm, which then stays in floats.

    It can for matrices, and for any fixed shape. There we add with Sum, which it leaves alone.
    """
    shape = editor.shapes.get(node.output[0], (None,))
    if len(shape) == 2 or None not in shape:
        for addition in _additions_to(editor, node):
            addition.op_type = "Sum"


def _additions_to(editor: Editor, node: NodeProto) -> list[NodeProto]:
    [result] = node.output
    return [old for old in editor.old_nodes if old.op_type == "Add" and result in old.input]


def _integer_convolution(editor: Editor, node: NodeProto, match: Match) -> str:
    data = _smoothed_data(editor, node, match)
    outputs, _, *window = match.weights.shape
    codes = match.codes.reshape(match.weights.shape)
    weights = _dequantized(editor, codes, match.scales[:, 0], output_axis=0)
    operands = [_rounded(editor, data, match), weights]
    bias = _integer_bias(editor, node.input[2], match) if has_bias(node) else None
    if bias:
        operands.append(bias)
    result = editor.add_like(node, *operands)

    if match.outliers.size:  # This is a dense layer that is applied to pixels, so its window is 1.
        outliers = editor.add("Gather", data, match.outliers, axis=1)
        kernel = match.outlier_weights.reshape(outputs, -1, *window)
        result = editor.add("Sum", result, editor.add_like(node, outliers, kernel))
    if has_bias(node) and not bias:
        along_channels = np.array([-1] + [1] * len(window), np.int64)
        result = editor.add("Add", result, editor.add("Reshape", node.input[2], along_channels))
    return result
