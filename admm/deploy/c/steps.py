"""The C of each kind of node: pools, elementwise functions and copies. `layers` has the rest."""

import math
from typing import NamedTuple

import numpy as np

from admm.deploy.c import syntax
from admm.deploy.c.layers import conv
from admm.deploy.c.network import ConvNode, MapNode, Node, PoolNode, TakeNode
from admm.deploy.c.syntax import Step, array, block, loop, number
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
    if isinstance(node, ConvNode):
        return conv(node, input_shapes[0], name, item)
    if isinstance(node, PoolNode):
        return _pool(node, input_shapes[0], item)
    if isinstance(node, MapNode):
        return _map(node, input_shapes, name, item)
    assert isinstance(node, TakeNode)
    return _take(node, input_shapes, name, item)


def _pool(node: PoolNode, input_shape: Shape, item: str) -> Step:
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
    """An operand of a MapNode, in C."""

    expression: str  # A pointer to its plane, or a number.
    plane: Shape = ()  # Its rows and columns. Either may be 1, to be broadcast. A number has none.
    is_data: bool = False


def _map(node: MapNode, input_shapes: list[Shape], name: str, item: str) -> Step:
    operands, tables = _operands(node, input_shapes, name)
    _, height, width = node.shape
    # Unless an operand repeats along just rows or just columns, the plane is one long row.
    if all(operand.plane in ((), (1, 1), (height, width)) for operand in operands):
        height, width = 1, height * width
        operands = [_as_one_row(operand) for operand in operands]
    c_type = "row" if item == "float" and width >= syntax.MOST_ROW else item

    variables = []
    lines = []
    for index, operand in enumerate(operands):
        variables.append(f"v{index}")
        lines.append(_load(f"v{index}", operand, c_type, item))
    expression = syntax.typed(syntax.EXPRESSIONS[node.function], c_type).format(*variables)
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


def _operands(node: MapNode, input_shapes: list[Shape], name: str) -> tuple[list[_Operand], str]:
    """Returns a MapNode's operands, and the C of the tables that hold the constant ones."""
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


class _Rectangles(NamedTuple):
    """What is copied into the planes of a result. Each array has one entry for each plane."""

    source: np.ndarray  # Which input it is copied from.
    start: np.ndarray  # Where the rectangle starts in that input.
    corner: np.ndarray  # Where it starts in the plane.
    rows: np.ndarray
    columns: np.ndarray
    fill: np.ndarray  # Which constant is the background, or −1 if there is none.
    down: int  # The input's strides, which all planes share.
    across: int


def _take(node: TakeNode, input_shapes: list[Shape], name: str, item: str) -> Step:
    """Writes padding, slices, concatenation and any other rearrangement.

    A table with one index for each number would be large and slow. But nearly always each plane of
    the result is one evenly spaced rectangle of one input, on a constant background. So the code
    fills a plane with its background, and then copies its rectangle. For example, padding a 2×2
    plane gives these places, where 4 is the first place after the input, and so a constant:

        4 4 4 4
        4 0 1 4     The rectangle has 2 rows and 2 columns. It starts at 0 in the input, and at
        4 2 3 4     the corner 5 in the plane. A step down moves on by 2 in the input, and a step
        4 4 4 4     across by 1.

    Any other copy is treated as many planes of a single number, each of which is such a rectangle.
    """
    input_starts = np.cumsum([0, *map(math.prod, input_shapes)])  # And where the constants start.
    places = node.places
    is_local = _is_local(node, input_shapes)
    rectangles = _find_rectangles(places, input_starts)
    if rectangles is None:
        places = places.reshape(-1, 1, 1)
        is_local = False
        rectangles = _find_rectangles(places, input_starts)
    assert rectangles is not None
    planes, height, width = places.shape
    tables = []

    def per_plane(field: str, values: np.ndarray) -> str:
        """Returns C for the current plane's value: a constant, a formula, or else a look-up."""
        if (values == values[0]).all():
            return number(float(values[0])) if field == "fill" else str(values[0])
        stride = values[1] - values[0]
        if field == "start" and stride > 0 and (np.diff(values) == stride).all():
            return f"{values[0]} + plane * {stride}"
        tables.append(array(f"{name}_{field}", values))
        return f"{name}_{field}[plane]"

    body = ""
    if node.constants.size:
        backgrounds = np.append(node.constants, np.float32(0))  # So that −1 picks a zero.
        fill = per_plane("fill", backgrounds[rectangles.fill])
        body += loop("i", height * width, f"out[i] = ALL_{item}({fill});")
    if rectangles.rows.any():
        starts = rectangles.start
        if is_local:  # Then `in0` points at the current plane already.
            starts = starts % math.prod(input_shapes[0][1:])
        source = per_plane("source", rectangles.source)
        start = per_plane("start", starts)
        corner = per_plane("corner", rectangles.corner)
        rows = per_plane("rows", rectangles.rows)
        columns = per_plane("columns", rectangles.columns)
        pointers = ", ".join(f"in{index}" for index in range(len(input_shapes)))
        copy = f"to[y * {width} + x] = from[y * {rectangles.down} + x * {rectangles.across}];"
        copy_row = block("for (ptrdiff_t x = 0; x < columns; x++)", copy)
        body += f"const {item} *const sources[] = {{{pointers}}};\n"
        body += f"const {item} *from = sources[{source}] + {start};\n"
        body += f"{item} *to = out + {corner};\n"
        body += f"const ptrdiff_t rows = {rows}, columns = {columns};\n"
        body += block("for (ptrdiff_t y = 0; y < rows; y++)", copy_row)
    return Step(body, "".join(tables), is_local, planes=planes)


def _is_local(node: TakeNode, input_shapes: list[Shape]) -> bool:
    """Tells whether each plane comes from the same plane of the only input, as in padding."""
    planes = len(node.places)
    if len(input_shapes) != 1 or input_shapes[0][0] != planes:
        return False
    source_plane = node.places // math.prod(input_shapes[0][1:])
    is_constant = source_plane >= planes
    is_same_plane = source_plane == _by_plane(np.arange(planes))
    return bool((is_constant | is_same_plane).all())


def _find_rectangles(places: np.ndarray, input_starts: np.ndarray) -> _Rectangles | None:
    """Guesses each plane's rectangle from its first entries, and checks the guess on all others.

    Args:
      places: [plane, row, column], as in a TakeNode.
      input_starts: the first place of each input, and then that of the constants.

    Returns:
      None if some plane is not one rectangle on one background.
    """
    planes, height, width = places.shape
    first_constant = input_starts[-1]
    is_copied = places < first_constant
    copied_rows = is_copied.any(axis=2)
    copied_columns = is_copied.any(axis=1)
    top = copied_rows.argmax(axis=1)
    left = copied_columns.argmax(axis=1)
    rows = copied_rows.sum(axis=1)
    columns = copied_columns.sum(axis=1)

    # The strides are read from the first plane that has a second row, or a second column.
    plane = np.arange(planes)
    first_place = places[plane, top, left]
    place_below = places[plane, top + (rows > 1), left]
    place_beside = places[plane, top, left + (columns > 1)]
    down = int((place_below - first_place)[np.argmax(rows > 1)])
    across = int((place_beside - first_place)[np.argmax(columns > 1)])
    input_of_place = np.searchsorted(input_starts, places, "right") - 1
    source = np.where(rows > 0, input_of_place[plane, top, left], 0)
    background = places.max(axis=(1, 2))  # Constants come after all inputs.

    y = np.arange(height)[:, None] - _by_plane(top)  # Counted from the rectangle's corner.
    x = np.arange(width) - _by_plane(left)
    is_inside = (0 <= y) & (y < _by_plane(rows)) & (0 <= x) & (x < _by_plane(columns))
    rectangle_places = _by_plane(first_place) + down * y + across * x
    guessed_places = np.where(is_inside, rectangle_places, _by_plane(background))
    is_from_another_input = is_copied & (input_of_place != _by_plane(source))
    is_wrong = (guessed_places != places) | (is_inside != is_copied) | is_from_another_input
    if is_wrong.any():
        return None
    return _Rectangles(
        source=source,
        start=np.where(rows > 0, first_place - input_starts[source], 0),
        corner=top * width + left,
        rows=rows,
        columns=columns,
        fill=np.maximum(background - first_constant, -1),
        down=down,
        across=across,
    )


def _by_plane(values: np.ndarray) -> np.ndarray:
    """Lets one value for each plane broadcast against [plane, row, column]."""
    return values[:, None, None]
