"""The C of each kind of node. Pools and elementwise functions are written here."""

import math
from typing import NamedTuple

import numpy as np

from admm.deploy.c import vectors
from admm.deploy.c.copies import take
from admm.deploy.c.layers import conv
from admm.deploy.c.network import Conv, Map, Node, Pool, Take
from admm.deploy.c.step import Step
from admm.deploy.c.syntax import array, loop, number
from admm.graph.axes import Shape

_LARGEST_UNROLLED_WINDOW = 9


def step(node: Node, input_shapes: list[Shape], name: str, item: str) -> Step:
    """Writes the body of a node's function.

    Args:
      node: any but the input.
      input_shapes: of the nodes that it reads.
      name: the prefix of its tables' names.
      item: the C type of one activation, "float" or "lanes".
    """
    if isinstance(node, Conv):
        return conv(node, input_shapes[0], name, item)
    if isinstance(node, Pool):
        return _pool(node, input_shapes[0], item)
    if isinstance(node, Map):
        return _map(node, input_shapes, name, item)
    assert isinstance(node, Take)
    return take(node, input_shapes, name, item)


def _pool(node: Pool, input_shape: Shape, item: str) -> Step:
    """Writes a pool that has no padding. `schedule` has removed that."""
    _, height, width = node.shape
    rows, columns = node.window
    row_stride, column_stride = node.strides
    pitch = input_shape[2]

    def accumulate(offset: int | str) -> str:
        if node.kind == "max":
            return f"value = MAX_{item}(value, from[{offset}]);"
        return f"value += from[{offset}];"

    body = f"const {item} *from = in0 + y * {row_stride * pitch} + x * {column_stride};\n"
    if rows * columns <= _LARGEST_UNROLLED_WINDOW:
        offsets = [row * pitch + column for row, column in np.ndindex(rows, columns)]
        body += f"{item} value = from[0];\n"
        for offset in offsets[1:]:
            body += accumulate(offset) + "\n"
    else:
        initial = "from[0]" if node.kind == "max" else "{0}"
        body += f"{item} value = {initial};\n"
        body += loop("i", rows, loop("j", columns, accumulate(f"i * {pitch} + j")))
    result = f"value / {rows * columns}.0f" if node.kind == "mean" else "value"
    body += f"out[y * {width} + x] = {result};"
    return Step(loop("y", height, loop("x", width, body)))


class _Operand(NamedTuple):
    """An operand of a Map, in C."""

    expression: str  # A pointer to its plane, or a number.
    plane: Shape = ()  # Its rows and columns. Either may be 1, to be broadcast. A number has none.
    is_data: bool = False


def _map(node: Map, input_shapes: list[Shape], name: str, item: str) -> Step:
    operands, tables = _operands(node, input_shapes, name)
    _, height, width = node.shape
    # Unless an operand repeats along just rows or just columns, the plane is one long row.
    if all(operand.plane in ((), (1, 1), (height, width)) for operand in operands):
        height, width = 1, height * width
        operands = [_as_one_row(operand) for operand in operands]
    c_type = "row" if item == "float" and width >= vectors.MOST_ROW else item

    variables = []
    lines = []
    for index, operand in enumerate(operands):
        variables.append(f"v{index}")
        lines.append(_load(f"v{index}", operand, c_type, item))
    expression = vectors.typed(vectors.EXPRESSIONS[node.function], c_type).format(*variables)
    lines.append(f"const {c_type} result = {expression};")
    lines.append(f"memcpy(out + y * {width} + x, &result, sizeof result);")

    if c_type == "row":  # The last vector of a row overlaps the one before it.
        lines.insert(0, f"const size_t x = left + ROW > {width} ? {width} - ROW : left;")
        along_row = loop("left", width, "\n".join(lines), "ROW")
    else:
        along_row = loop("x", width, "\n".join(lines))
    return Step(loop("y", height, along_row), tables)


def _as_one_row(operand: _Operand) -> _Operand:
    if not operand.plane:
        return operand
    return operand._replace(plane=(1, math.prod(operand.plane)))


def _operands(node: Map, input_shapes: list[Shape], name: str) -> tuple[list[_Operand], str]:
    """Returns a Map's operands, and the C of the tables that hold the constant ones."""
    operands = []
    tables = ""
    inputs_seen = 0
    for index, operand in enumerate(node.operands):
        if isinstance(operand, int):
            plane = input_shapes[inputs_seen][1:]
            operands.append(_Operand(f"in{inputs_seen}", plane, is_data=True))
            inputs_seen += 1
        elif operand.size == 1:
            operands.append(_Operand(number(float(np.float32(operand.item())))))
        else:
            table = f"{name}_{index}"
            tables += array(table, operand.astype(np.float32))
            plane_offset = f" + plane * {operand[0].size}" if len(operand) > 1 else ""
            operands.append(_Operand(f"({table}{plane_offset})", operand.shape[1:]))
    return operands, tables


def _load(variable: str, operand: _Operand, c_type: str, item: str) -> str:
    """Declares `variable`, of type `c_type`, with the operand's value at row y and column x."""
    value = operand.expression
    if operand.plane:
        rows, columns = operand.plane
        index_terms = []
        if rows > 1:
            index_terms.append(f"y * {columns}")
        if columns > 1:
            index_terms.append("x")
        value += f"[{' + '.join(index_terms) or 0}]"
        if c_type == "row" and columns > 1:
            return f"row {variable}; memcpy(&{variable}, &{value}, sizeof {variable});"
    has_that_type = operand.is_data and c_type == item
    if not has_that_type:  # It is one float, which fills the whole vector.
        value = f"ALL_{c_type}({value})"
    return f"const {c_type} {variable} = {value};"
