"""Has an ONNX graph compute only the first token, where no other is read.

A classifier reads the first token of its last block. All tokens give that block's keys and values,
but its queries, its attention and its MLP treat each token alone. So the choice of the first token
moves back through them, against the flow of the data:

    before   x → queries → attention → MLP → first token → logits
    after    x → first token → queries → attention → MLP → logits

An axis is counted from the end here, as broadcasting does, and so is never 0.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import onnx_ir
from onnx_ir import Graph, Node, Value

from admm.deploy.onnx.integers.matching import constant_of, shape_of

_ELEMENTWISE = "Add Cast Div Erf Gelu IsNaN Mul Pow Relu Sigmoid Sub Sum Tanh Where".split()
_ALONG_AN_AXIS = ("LayerNormalization", "Softmax")

Axes = dict[int, int]  # The axis of tokens of some of a node's inputs, by their places.


def drop_unread_tokens(graph: Graph) -> None:
    """Changes the graph in place. Its outputs stay the same."""
    reads: dict[Node, Axes] = {}  # The inputs of which a node needs only the first token.
    shortened: dict[Node, int] = {}  # The nodes that make only that token, with its axis.
    for node in reversed(graph):
        axis = _only_axis_read(node, reads)
        operands = _operands_with_tokens(node, axis) if axis else {}
        if axis and operands:
            shortened[node] = axis
        reads[node] = operands or _takes_first_token(node)

    for node, axis in shortened.items():
        for place, operand_axis in reads[node].items():
            operand = node.inputs[place]
            if operand and operand.producer() not in shortened:
                _slice_operand(node, place, operand_axis)
        [result] = node.outputs
        assert result.shape is not None
        result.shape = result.shape.copy()
        result.shape[axis] = 1
        if node.op_type == "Reshape":  # A size of 0 then means that of the input.
            node.attributes.clear()
            node.replace_input_with(1, _constant(node, "shape", [0, 0, *shape_of(result)[2:]]))


def layers_of_one_token(path: Path, params: Mapping[str, np.ndarray]) -> list[str]:
    """Names the matrices that the file at `path` multiplies with only one token of an example.

    The file has other names, so a matrix is found by its value, which PyTorch stores transposed.
    Blocks may share it, as in ALBERT, and then most of its products take all tokens.
    """
    is_one_token: dict[str, bool] = {}
    for node in onnx_ir.load(path).graph:
        weights = constant_of(node.inputs[1]) if node.op_type == "MatMul" else None
        for name, leaf in params.items():
            if weights is not None and np.array_equal(leaf, weights.T):
                tokens = shape_of(node.outputs[0])[1:-1]
                is_one_token[name] = is_one_token.get(name, True) and tokens == (1,)
    return [name for name in is_one_token if is_one_token[name]]


def _only_axis_read(node: Node, reads: dict[Node, Axes]) -> int | None:
    """Returns the axis along which all readers of a node's result take just the first entry."""
    result = node.outputs[0]
    if len(node.outputs) > 1 or result.is_graph_output() or result.shape is None:
        return None
    axes = {reads.get(reader, {}).get(place) for reader, place in result.uses()}
    return axes.pop() if len(axes) == 1 else None


def _takes_first_token(node: Node) -> Axes:
    """Finds `states[:, 0]`, for states of [batch, token, width]."""
    if node.op_type != "Gather" or node.attributes.get_int("axis") != 1:
        return {}
    index = constant_of(node.inputs[1])
    is_first = index is not None and not index.any()
    return {0: -2} if is_first and len(shape_of(node.inputs[0])) == 3 else {}


def _operands_with_tokens(node: Node, axis: int) -> Axes:
    """Follows an axis of the result to the inputs. It is empty if the node may mix the tokens."""
    operands = [operand for operand in node.inputs if operand]
    if not operands or any(operand.shape is None for operand in operands):
        return {}
    data, result = operands[0], node.outputs[0]
    rank = len(shape_of(data))
    if node.op_type in _ELEMENTWISE:
        ranks = [len(shape_of(operand)) for operand in operands]
        return {place: axis for place, rank in enumerate(ranks) if rank >= -axis}
    if node.op_type in _ALONG_AN_AXIS:
        is_along_last = node.attributes.get_int("axis", -1) in (-1, rank - 1)
        return {0: axis} if is_along_last and axis != -1 else {}
    if node.op_type == "MatMul":
        return {0: axis} if axis == -2 and min(rank, len(shape_of(operands[1]))) >= 2 else {}
    if node.op_type == "Transpose" and (order := node.attributes.get_ints("perm")):
        return {0: order[axis] - rank}
    if node.op_type == "Reshape" and axis == 1 - len(shape_of(result)):
        return {0: 1 - rank} if _only_regroups_the_width(data, result) else {}
    return {}


def _only_regroups_the_width(data: Value, result: Value) -> bool:
    """Tells whether a Reshape is like that from [batch, token, 768] to [batch, token, 12, 64]."""
    assert data.shape is not None and result.shape is not None
    keeps_rows = data.shape[:2] == result.shape[:2] and not data.shape.has_unknown_dim()
    return keeps_rows and None not in shape_of(result)[2:]


def _slice_operand(node: Node, place: int, axis: int) -> None:
    """An operand that is broadcast along the axis has one entry there, and so stays as it is."""
    operand = node.inputs[place]
    assert node.graph is not None and operand and operand.shape is not None
    bounds = {"start": 0, "end": 1, "axis": axis}
    constants = [_constant(node, f"{place}/{name}", [number]) for name, number in bounds.items()]
    slicing = onnx_ir.node("Slice", [operand, *constants])
    [first] = slicing.outputs
    first.name = f"{node.outputs[0].name}/{place}/first_token"
    first.type = operand.type
    first.shape = operand.shape.copy()
    first.shape[axis] = 1
    node.graph.insert_before(node, slicing)
    node.replace_input_with(place, first)


def _constant(reader: Node, name: str, numbers: list[int | None]) -> Value:
    assert reader.graph is not None
    tensor = onnx_ir.tensor(np.array(numbers, np.int64))
    constant = onnx_ir.val(f"{reader.outputs[0].name}/{name}", const_value=tensor)
    reader.graph.register_initializer(constant)
    return constant
