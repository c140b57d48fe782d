"""The C of a Take: padding, slices, concatenation and any other rearrangement.

A table with one index for each number would be large and slow. But nearly always each plane of the
result is one evenly spaced rectangle of one input, on a constant background. For example, padding
a 2×2 plane gives these places, where 4 is the first place after the input, and so a constant:

    4 4 4 4
    4 0 1 4     The rectangle has 2 rows and 2 columns. It starts at 0 in the input, and at
    4 2 3 4     the corner 5 in the plane. A step down moves on by 2 in the input, and a step
    4 4 4 4     across by 1.

Any other Take is treated as many planes of a single number, each of which is such a rectangle.
"""

import math
from typing import NamedTuple

import numpy as np

from admm.deploy.c.network import Take
from admm.deploy.c.step import Step
from admm.deploy.c.syntax import array, block, loop, number
from admm.graph.axes import Shape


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


def take(node: Take, input_shapes: list[Shape], name: str, item: str) -> Step:
    """Writes code that fills a plane with its background, and then copies its rectangle."""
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


def _is_local(node: Take, input_shapes: list[Shape]) -> bool:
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
      places: [plane, row, column], as in a Take.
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
