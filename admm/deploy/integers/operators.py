"""The operators of a quantized layer.

  rounded inputs   a product of integers: see integer_products.py
  up to 4 bits     x → MatMulNBits ← two codes in each byte
  other weights    x → MatMul ← Mul ← Cast ← codes
  a table          indices → Gather from the codes → Cast → Mul

The form for other weights has no DequantizeLinear, since ONNX Runtime would then round the inputs
by scales of its own, or decode the weights in every run.
"""

import math

import numpy as np

from admm.deploy.integers import integer_products
from admm.deploy.integers.editing import FLOAT32, Editor, NodeProto, has_bias
from admm.deploy.integers.matching import Match

# MatMulNBits takes blocks whose length is a power of two.
_SHORTEST_BLOCK = 16
_LONGEST_BLOCK = 128


def write(editor: Editor, node: NodeProto, match: Match, for_onnx_runtime: bool) -> None:
    """Adds the nodes that take the place of a layer in floats."""
    if node.op_type == "Gather":
        result = _look_up(editor, node, match)
    elif match.inputs:
        result = integer_products.write(editor, node, match, for_onnx_runtime)
    elif node.op_type != "Conv" and _packed_block(match):
        result = _packed_product(editor, node, match)
    else:
        result = editor.add_like(node, node.input[0], _decoded(editor, match), *node.input[2:])
    editor.replace(node, result)


def is_rounded_gelu(editor: Editor, node: NodeProto, matches: dict[str, Match]) -> bool:
    """Tells whether a node is an exact GELU, and all that read its result round it."""
    if node.op_type != "Gelu" or node.domain or editor.attribute(node, "approximate") == b"tanh":
        return False
    [result] = node.output
    rounding_readers = 0
    for product, match in matches.items():
        if match.inputs and editor.producers[product].input[0] == result:
            rounding_readers += 1
    return rounding_readers == editor.read_counts[result]


def write_tanh_gelu(editor: Editor, node: NodeProto) -> None:
    """The form with tanh is off by 0.0005 at most, which is lost in the rounding after it."""
    editor.replace(node, editor.add("Gelu", node.input[0], approximate="tanh"))


def _look_up(editor: Editor, node: NodeProto, match: Match) -> str:
    """Only the rows that are looked up become floats."""
    codes, scales, input_axis = match.codes, match.scales, -1
    if match.weights.is_transposed:
        codes, scales, input_axis = codes.T, scales.T, 0
    indices = node.input[1]
    found_codes = editor.add_like(node, codes, indices)
    found_scales = editor.add_like(node, scales, indices)
    return _times_scales(editor, found_codes, found_scales, match, input_axis)


def _decoded(editor: Editor, match: Match) -> str:
    """Returns the weights in floats. A runtime computes them once, when it loads the file."""
    rows = _times_scales(editor, editor.store(match.codes), editor.store(match.scales), match, -1)
    shape = match.weights.shape
    if not match.weights.is_transposed:
        return editor.add("Reshape", rows, np.array(shape, np.int64))
    *stack, inputs, outputs = shape
    matrices = editor.add("Reshape", rows, np.array([*stack, outputs, inputs], np.int64))
    return editor.add("Transpose", matrices, perm=[*range(len(stack)), len(stack) + 1, len(stack)])


def _times_scales(editor: Editor, codes: str, scales: str, match: Match, input_axis: int) -> str:
    if match.block_of_input.any():
        scales = editor.add("Gather", scales, match.block_of_input, axis=input_axis)
    return editor.add("Mul", editor.add("Cast", codes, to=FLOAT32), scales)


def _packed_block(match: Match) -> int | None:
    """Returns the length of the blocks for MatMulNBits, or None if it cannot take this layer."""
    if match.bits > 4 or len(match.weights.shape) > 2:
        return None
    # Each block must lie within a run of inputs that share a scale.
    run_starts = np.flatnonzero(np.diff(match.block_of_input)) + 1
    block = math.gcd(_LONGEST_BLOCK, *run_starts.tolist())
    return block if _SHORTEST_BLOCK <= block <= len(match.block_of_input) else None


def _packed_product(editor: Editor, node: NodeProto, match: Match) -> str:
    """MatMulNBits holds each code plus 8, with the first of two in the low half of their byte."""
    block = _packed_block(match)
    assert block
    outputs, inputs = match.codes.shape
    codes = np.pad(match.codes, [(0, 0), (0, -inputs % block)])
    halves = (codes + 8).astype(np.uint8).reshape(outputs, -1, block)
    packed = halves[..., 0::2] | (halves[..., 1::2] << 4)
    scales = match.scales[:, match.block_of_input[::block]]
    product = editor.add(
        "MatMulNBits",
        node.input[0],
        packed,
        scales.ravel(),
        domain="com.microsoft",
        K=inputs,
        N=outputs,
        bits=4,
        block_size=block,
        accuracy_level=1,  # It computes in float32.
    )
    return editor.add("Add", product, node.input[2]) if has_bias(node) else product
