"""Moving the smoothing of a layer's inputs into earlier constants, where that is exact.

Each channel is multiplied by a positive number before it is rounded. That pass over the data can
often be saved, since for example

  relu(x W + b) · m = relu(x (W · m) + b · m).

So the multiplier goes back through the graph until it meets only constants. It cannot pass a GELU,
or a tensor that something else reads too, such as a residual stream.
"""

import collections
import math
from typing import NamedTuple

import numpy as np
from onnx_ir import Node, Value

from admm.deploy.onnx.integers import operators
from admm.deploy.onnx.integers.matching import Match, constant_of, reader_count, shape_of
from admm.deploy.onnx.values import without_leading_ones


class _Fold(NamedTuple):
    """A constant operand of a node is to be multiplied."""

    node: Node
    operand: int
    multiplier: np.ndarray


def fold_smoothing(matches: dict[Node, Match]) -> dict[Node, Match]:
    """Changes the graph's constants, and returns the matches without the folded multipliers."""
    sharers = collections.defaultdict(list)  # The layers that smooth one tensor in one way.
    for node, match in matches.items():
        if match.multiplier is not None:
            data = node.inputs[0]
            sharers[data, match.multiplier.shape, match.multiplier.tobytes()].append(node)

    matches = dict(matches)
    for (data, _, _), layers in sharers.items():
        multiplier = matches[layers[0]].multiplier
        assert multiplier is not None
        changes = _changes(matches, data, multiplier, readers=len(layers))
        if changes is None:
            continue
        for change in changes:
            _apply(matches, change)
        for node in layers:
            matches[node] = matches[node]._replace(multiplier=None)
    return matches


def _apply(matches: dict[Node, Match], change: _Fold) -> None:
    """A quantized layer takes the multiplier into its scales, and keeps its codes."""
    node, operand, multiplier = change
    match = matches.get(node)
    if match and operand == match.weights.operand:
        by_weight = np.broadcast_to(multiplier, match.weights.shape)
        by_output = match.weights.as_rows(by_weight)[:, :1]
        matches[node] = match._replace(
            scales=match.scales * by_output, outlier_weights=match.outlier_weights * by_output
        )
    else:
        operators.set_operand(node, operand, constant_of(node.inputs[operand]) * multiplier)


def _changes(
    matches: dict[Node, Match], tensor: Value | None, multiplier: np.ndarray, readers: int = 1
) -> list[_Fold] | None:
    """Returns the changes that multiply a tensor, or None if it cannot be folded exactly.

    Args:
      multiplier: it broadcasts against the tensor.
      readers: how many of the tensor's readers want it multiplied. There must be no others.
    """
    node = tensor.producer() if tensor else None
    if node is None or tensor is not node.outputs[0] or reader_count(node.outputs[0]) != readers:
        return None
    rounds_data = node in matches and matches[node].inputs is not None
    for way in _ways(node, without_leading_ones(multiplier)):
        # Operand 0 is a layer's data, which would no longer suit its fixed grid if it were scaled.
        if rounds_data and 0 in way:
            continue
        parts = [_of_operand(matches, node, *step) for step in way.items()]
        if None not in parts:
            return [change for part in parts for change in part or []]
    return None


def _of_operand(
    matches: dict[Node, Match], node: Node, operand: int, multiplier: np.ndarray
) -> list[_Fold] | None:
    constant = constant_of(node.inputs[operand])
    if constant is None:
        return _changes(matches, node.inputs[operand], multiplier)
    # A constant keeps its shape, since runtimes recognize patterns such as GELU by their scalars.
    if np.broadcast_shapes(constant.shape, multiplier.shape) != constant.shape:
        return None
    return [_Fold(node, operand, multiplier)]


def _ways(node: Node, multiplier: np.ndarray) -> list[dict[int, np.ndarray]]:
    """Lists the ways to multiply a node's result. Each gives some operands a multiplier."""
    operands = [place for place, tensor in enumerate(node.inputs) if tensor]
    shape = shape_of(node.outputs[0])
    # In [batch, channel, row, column], such a multiplier is [channel, 1, 1].
    is_by_channel = multiplier.ndim == len(shape) - 1 and multiplier.shape[:1] == (multiplier.size,)
    match node.op_type:
        case "Relu" | "LeakyRelu" | "Identity" | "Div":
            return [{0: multiplier}]
        case "MaxPool" | "AveragePool" | "GlobalAveragePool" if is_by_channel:
            return [{0: multiplier}]
        case "Add" | "Sub" | "Sum":
            return [dict.fromkeys(operands, multiplier)]
        case "Mul":
            return [{0: multiplier}, {1: multiplier}]
        case "LayerNormalization" | "RMSNormalization":
            return [dict.fromkeys(operands[1:], multiplier)]
        case "MatMul":
            return _ways_of_product(node, multiplier)
        case "Gemm" if multiplier.ndim == 1:
            for_weights = multiplier[:, None] if node.attributes.get_int("transB") else multiplier
            return [{1: for_weights} | dict.fromkeys(operands[2:], multiplier)]
        case "Conv" if is_by_channel:
            return [{1: multiplier[..., None]} | dict.fromkeys(operands[2:], multiplier.ravel())]
        case "Transpose" if multiplier.ndim <= len(shape):
            permutation = node.attributes.get_ints("perm") or range(len(shape))[::-1]
            in_full_rank = multiplier[(None,) * (len(shape) - multiplier.ndim)]
            return [{0: without_leading_ones(in_full_rank.transpose(np.argsort(permutation)))}]
        case "Reshape" | "Flatten" | "Squeeze" | "Unsqueeze":
            reshaped = _before_reshape(multiplier, shape_of(node.inputs[0]), shape)
            return [] if reshaped is None else [{0: reshaped}]
    return []


def _ways_of_product(node: Node, multiplier: np.ndarray) -> list[dict[int, np.ndarray]]:
    """The rows of A B are those of A, and its columns those of B.

    In attention, this leads from the weighted sum back to the values, on either side.
    """
    if any(len(shape_of(tensor)) < 2 for tensor in node.inputs):
        return []
    *_, rows, columns = (1, 1, *multiplier.shape)
    ways = []
    if rows == 1:
        ways.append({1: multiplier})
    if columns == 1:
        ways.append({0: multiplier})
    return ways


def _before_reshape(
    multiplier: np.ndarray, before: tuple[int | None, ...], after: tuple[int | None, ...]
) -> np.ndarray | None:
    """From [batch, tokens, 4, 16] to [batch, tokens, 64], a multiplier [64] was [4, 16]."""
    if after[-multiplier.ndim :] != multiplier.shape:
        return None
    last_sizes: list[int] = []
    for size in reversed(before):
        if size is None:
            return None
        last_sizes.insert(0, size)
        if math.prod(last_sizes) == multiplier.size:
            return multiplier.reshape(last_sizes)
    return None
