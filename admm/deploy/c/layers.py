"""The C of a convolution or a dense layer, as a table of (offset, weight) terms for each plane.

An output pixel is the sum, over its plane's terms, of `weight × input[pixel + offset]`. So a layer
costs only what its non-zero weights do. With an input of [3, 8, 8], a weight for channel 2 at row 1
and column 0 of the kernel has the offset (2·8 + 1)·8 + 0 = 136.

Fetching a term costs as much as using it, so a convolution uses each term on a whole tile of
pixels, whose sums stay in registers.
"""

import math
from typing import NamedTuple

import numpy as np

from admm.deploy.c.network import ConvNode
from admm.deploy.c.syntax import MOST_ROW, Step, array, block, loop
from admm.graph.axes import Shape

# Both give enough independent sums to hide the latency of an addition.
_MOST_VECTORS_IN_TILE = 8
_PARTIAL_SUMS = 4  # In a dense layer.


class _Tiling(NamedTuple):
    """Covers `height` × `width` results with tiles of `down` × `across` vectors."""

    vector: str  # The C type.
    height: int
    width: int
    pitch: int  # The distance from one row of the input to the next.
    down: int = 1
    across: int = 1


def conv(node: ConvNode, input_shape: Shape, name: str, item: str) -> Step:
    """Writes a convolution that has no padding and no strides. `schedule` has removed those."""
    planes, height, width = node.shape
    is_dense = height * width == 1
    has_long_sums = np.count_nonzero(node.kernel) >= 4 * _PARTIAL_SUMS * planes
    partial_sums = _PARTIAL_SUMS if is_dense and has_long_sums else 1
    tables = ""
    for field, values in _tables(node, input_shape, partial_sums).items():
        tables += array(f"{name}_{field}", values)

    # C that follows a finished sum. Whole-numbered weights are summed as they are, and scaled once.
    scale_and_bias = f" + {name}_bias[plane]"
    if node.steps is not None:
        scale_and_bias = f" * {name}_step[plane]{scale_and_bias}"
    if is_dense:
        return Step(_dot_product(name, item, scale_and_bias, partial_sums), tables, local=False)

    pitch = input_shape[2]
    tiling = _best_tiling(height, width, pitch, item)
    if tiling.height * tiling.width == height * width:
        return Step(_tiles(name, item, scale_and_bias, "out", tiling), tables, local=False)

    # The plane is computed as one line with surplus columns, and the rest is copied out of it.
    copy_row = f"memcpy(out + y * {width}, line + y * {pitch}, {width} * sizeof *out);"
    body = f"{item} line[{tiling.width}];\n"
    body += _tiles(name, item, scale_and_bias, "line", tiling)
    body += loop("y", height, copy_row)
    return Step(body, tables, local=False, scratch=tiling.width)


def _tables(node: ConvNode, input_shape: Shape, partial_sums: int) -> dict[str, np.ndarray]:
    """Lists the terms of all planes. Those of plane p are from `start[p]` up to `start[p + 1]`."""
    plane_count = len(node.bias)
    _, input_height, pitch = input_shape
    row_dilation, column_dilation = node.dilations
    planes, channels, rows, columns = np.nonzero(node.kernel)  # One entry for each term.
    weights = node.kernel[planes, channels, rows, columns]
    offsets = (channels * input_height + rows * row_dilation) * pitch + columns * column_dilation

    # The loop takes `partial_sums` terms at a time. A second loop for the remainder would often be
    # mispredicted, so each plane is filled up with terms of weight zero.
    missing_terms = -np.bincount(planes, minlength=plane_count) % partial_sums
    filler_planes = np.repeat(np.arange(plane_count), missing_terms)
    filler_places = np.searchsorted(planes, filler_planes)
    planes = np.insert(planes, filler_places, filler_planes)
    offsets = np.insert(offsets, filler_places, 0)
    weights = np.insert(weights, filler_places, 0)

    starts = np.searchsorted(planes, np.arange(plane_count + 1))
    tables = {"start": starts, "offset": offsets, "weight": weights, "bias": node.bias}
    if node.steps is not None:
        levels = np.divide(weights, node.steps[planes], np.zeros(len(planes)), where=weights != 0)
        tables["weight"] = np.rint(levels).astype(int)
        tables["step"] = node.steps
    return tables


def _best_tiling(height: int, width: int, pitch: int, item: str) -> _Tiling:
    """Chooses between tiles that run down the rows, and tiles along the plane as one line.

    A 5×5 kernel on a 12×12 input gives an 8×8 plane, whose rows start 12 apart in the input. By
    rows, that is 8 vectors of 8 pixels. As one line it has 7·12 + 8 = 92 pixels, of which 28 are
    surplus columns that are dropped later. The line wins where rows do not fill their vectors.
    """
    if item == "float":
        vector, pixels_per_vector = "row", MOST_ROW
    else:  # A vector of lanes holds one pixel, of several examples.
        vector, pixels_per_vector = item, 1
    down = _best_tile_length(height)
    line_length = (height - 1) * pitch + width
    if line_length < pixels_per_vector:
        return _Tiling(item, height, width, pitch, down=down)

    vectors_in_line = line_length / pixels_per_vector
    across = _best_tile_length(vectors_in_line)
    if width >= pixels_per_vector:
        cost_by_rows = _cost(height, down) * math.ceil(width / pixels_per_vector)
        if cost_by_rows <= _cost(vectors_in_line, across):
            return _Tiling(vector, height, width, pitch, down=down)
    return _Tiling(vector, height=1, width=line_length, pitch=0, across=across)


def _best_tile_length(vectors: float) -> int:
    lengths = range(1, min(int(vectors), _MOST_VECTORS_IN_TILE) + 1)
    return min(lengths, key=lambda length: _cost(vectors, length))


def _cost(vectors: float, tile_length: int) -> float:
    """Estimates the time that one term takes on this many vectors, in units of one vector."""
    fetching, latency = 2, 6
    tiles = math.ceil(vectors / tile_length)
    return tiles * max(tile_length + fetching, latency)


def _for_terms(name: str, body: str, step: int = 1) -> str:
    """Writes a loop of `j` over the terms of the current plane."""
    head = f"for (size_t j = {name}_start[plane]; j < {name}_start[plane + 1]; j += {step})"
    return block(head, body)


def _dot_product(name: str, item: str, scale_and_bias: str, partial_sums: int) -> str:
    """Writes one output of a dense layer."""
    sums = []
    updates = []
    for k in range(partial_sums):
        sums.append(f"sum{k}")
        updates.append(f"sum{k} += (float){name}_weight[j + {k}] * in0[{name}_offset[j + {k}]];")
    declarations = ", ".join(f"{variable} = {{0}}" for variable in sums)
    body = f"{item} {declarations};\n"
    body += _for_terms(name, "\n".join(updates), partial_sums)
    body += f"*out = ({' + '.join(sums)}){scale_and_bias};"
    return body


def _tiles(name: str, item: str, scale_and_bias: str, target: str, tiling: _Tiling) -> str:
    """Writes the loops over a plane's tiles, which store their results in the C array `target`."""
    vector, height, width, pitch, down, across = tiling
    vector_width = "ROW" if vector == "row" else "1"
    tile_width = f"{across} * {vector_width}"

    declarations = []
    term = [
        f"const {item} *from = corner + {name}_offset[j];",
        f"const float weight = {name}_weight[j];",
    ]
    stores = []
    for k, (row, column) in enumerate(np.ndindex(down, across)):
        source = f"from + {row * pitch} + {column} * {vector_width}"
        destination = f"{target} + (y + {row}) * {width} + x + {column} * {vector_width}"
        declarations.append(f"sum{k} = {{0}}")
        term.append(f"memcpy(&v, {source}, sizeof v); sum{k} += weight * v;")
        stores.append(f"v = sum{k}{scale_and_bias}; memcpy({destination}, &v, sizeof v);")

    tile = [
        "/* A tile at the edge overlaps its neighbour, so that nothing is read out of bounds. */",
        f"const size_t y = top + {down} > {height} ? {height - down} : top;",
        f"const size_t x = left + {tile_width} > {width} ? {width} - {tile_width} : left;",
        f"const {item} *corner = in0 + y * {pitch} + x;",
        f"{vector} v, {', '.join(declarations)};",
        _for_terms(name, "\n".join(term)).rstrip(),
        *stores,
    ]
    row_of_tiles = loop("left", width, "\n".join(tile), tile_width)
    return loop("top", height, row_of_tiles, down)
