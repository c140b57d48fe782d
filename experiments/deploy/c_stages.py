"""The layers of a network as C loops over its non-zero weights.

Each layer is a table of (input offset, weight) terms for each output unit. Activations are planes,
one for each channel, so one term of a convolution updates a whole tile of pixels. Each plane is
pooled as soon as it is made, which keeps the stack small.

The code is written for one `item` type: "float" for a single image, or "lanes" for a vector that
holds the same activation of several images.
"""

import math
from typing import NamedTuple

import numpy as np

from experiments.deploy.c_syntax import array, block, loop
from experiments.deploy.network import Network, Shape, output_size, padding, walk
from experiments.models.chain import Conv, Dense, Layer, Pool, Relu

MOST_LANES = 8
_TILE_ROWS = 8  # Enough independent sums to hide the latency of an addition.


class Stage(NamedTuple):
    """The body of one C function from `in` to `out`."""

    tables: str
    body: str
    outputs: int
    scratch: int  # Items on its stack.


def stages(network: Network, item: str) -> list[Stage]:
    """Makes a stage of each weighted layer and the ReLUs and pools that follow it."""
    if not any(isinstance(layer, Dense) for layer in network.layers):
        # An identity layer turns the planes back into height, width, channel order.
        size = output_size(network)
        identity = {"kernel": np.eye(size, dtype=np.float32), "bias": np.zeros(size, np.float32)}
        layers = (*network.layers, Dense("", size))
        network = Network(network.image_shape, layers, {**network.params, "": identity})
    leading: list[Layer] = []
    groups: list[tuple[Conv | Dense, Shape, Shape, list[Layer]]] = []
    for layer, before, after in walk(network):
        if isinstance(layer, Conv | Dense):
            groups.append((layer, before, after, []))
        else:
            (groups[-1][3] if groups else leading).append(layer)

    found = []
    height, width, channels = network.image_shape
    planar = bool(leading) or isinstance(groups[0][0], Conv)
    if leading or (planar and channels > 1):
        gather = loop("i", height * width, f"plane0[i] = in[i * {channels} + unit];")
        found.append(_planes(item, gather, network.image_shape, leading))
    for number, (layer, before, after, tail) in enumerate(groups):
        kernel, bias = (network.params[layer.name][key] for key in ("kernel", "bias"))
        name = f"layer{number}"
        if isinstance(layer, Dense):
            before = before if planar else (1, 1, len(kernel))
            kernel, stage = kernel.reshape(*before, -1), _dense(item, name, bias.size, tail)
        else:
            pads = padding(layer, before)
            if any(map(any, pads)):
                padded = before[0] + sum(pads[0]), before[1] + sum(pads[1]), before[2]
                found.append(_pad(before, padded, top=pads[0][0], left=pads[1][0]))
                before = padded
            stage = _planes(item, _conv(item, name, layer.stride, before, after), after, tail)
        found.append(stage._replace(tables=_tables(name, kernel, bias, before)))
    return found


def _dense(item: str, name: str, units: int, tail: list[Layer]) -> Stage:
    rectified = any(isinstance(layer, Relu) for layer in tail)
    body = f"{item} sum = ({item}){{0}} + {name}_bias[unit];\n"
    body += _each_term(name, f"sum += {name}_weight[j] * in[{name}_offset[j]];")
    body += f"out[unit] = {_relu(item, 'sum') if rectified else 'sum'};"
    return Stage("", loop("unit", units, body), units, 0)


def _conv(item: str, name: str, stride: int, before: Shape, after: Shape) -> str:
    """Fills `plane0` for one unit. For a single image, vectors run along the rows if they fit."""
    (height, width, _), pitch = after, before[1] * stride
    rows = range(min(_TILE_ROWS, height))
    vector = "lanes" if stride == 1 and width >= MOST_LANES else item
    term = [
        f"const {item} *from = corner + {name}_offset[j];",
        f"const float weight = {name}_weight[j];",
        *(f"memcpy(&v, from + {r * pitch}, sizeof v); sum{r} += weight * v;" for r in rows),
    ]
    tile = [
        "/* A tile at the edge overlaps its neighbour, so that nothing is read out of bounds. */",
        f"const size_t y = top + {len(rows)} > {height} ? {height - len(rows)} : top;",
        f"const size_t x = left + span > {width} ? {width} - span : left;",
        f"const {item} *corner = in + y * {pitch} + x * {stride};",
        f"{vector} v = ({vector}){{0}} + {name}_bias[unit];",
        f"{vector} {', '.join(f'sum{r} = v' for r in rows)};",
        _each_term(name, "\n".join(term)).rstrip(),
        *(f"v = sum{r}; memcpy(plane0 + (y + {r}) * {width} + x, &v, sizeof v);" for r in rows),
    ]
    span = f"const size_t span = {1 if vector == item else 'LANES'};\n"
    return span + loop("top", height, loop("left", width, "\n".join(tile), "span"), len(rows))


def _pad(shape: Shape, padded: Shape, top: int, left: int) -> Stage:
    height, width, channels = shape
    target = f"out + (unit * {padded[0]} + y + {top}) * {padded[1]} + {left}"
    copy = f"memcpy({target}, in + (unit * {height} + y) * {width}, {width} * sizeof *in);"
    size = math.prod(padded)
    body = f"memset(out, 0, {size} * sizeof *out);\n" + loop(
        "unit", channels, loop("y", height, copy)
    )
    return Stage("", body, size, 0)


def _planes(item: str, fill: str, shape: Shape, tail: list[Layer]) -> Stage:
    """For each unit, runs `fill`, which writes `plane0`, and then the ReLUs and pools of `tail`."""
    height, width, units = shape
    sizes, body, rectify = [height * width], fill, False

    def read(index: str, rectify: bool) -> str:
        value = f"plane{len(sizes) - 1}[{index}]"
        return _relu(item, value) if rectify else value

    for layer in tail:
        if not isinstance(layer, Pool):
            rectify = True  # Put off until needed: after a max-pool there are fewer values.
            continue
        n = layer.size
        first, *rest = (f"(y * {n} + {i}) * {width} + x * {n} + {j}" for i, j in np.ndindex(n, n))
        if layer.kind == "max":
            lines = [f"{item} value = {read(first, False)};"]
            lines += [f"value = MAX_{item}(value, {read(at, False)});" for at in rest]
        else:
            lines = [f"{item} value = {read(first, rectify)};"]
            lines += [*(f"value += {read(at, rectify)};" for at in rest), f"value /= {n * n}.0f;"]
            rectify = False
        height, width = height // n, width // n
        lines.append(f"plane{len(sizes)}[y * {width} + x] = value;")
        body += loop("y", height, loop("x", width, "\n".join(lines)))
        sizes.append(height * width)
    body += loop("i", sizes[-1], f"out[unit * {sizes[-1]} + i] = {read('i', rectify)};")
    declarations = "".join(f"{item} plane{i}[{size}];\n" for i, size in enumerate(sizes))
    return Stage("", declarations + loop("unit", units, body), units * sizes[-1], sum(sizes))


def _tables(name: str, kernel: np.ndarray, bias: np.ndarray, shape: Shape) -> str:
    """Lists the non-zero terms of a [row, column, channel, unit] kernel over planes of `shape`."""
    by_unit = kernel.transpose(3, 2, 0, 1)
    units, channels, rows, columns = np.nonzero(by_unit)
    arrays = {
        "start": np.searchsorted(units, np.arange(bias.size + 1)),
        "offset": (channels * shape[0] + rows) * shape[1] + columns,
        "weight": by_unit[units, channels, rows, columns],
        "bias": bias,
    }
    return "".join(array(f"{name}_{part}", values) for part, values in arrays.items())


def _each_term(name: str, body: str) -> str:
    return block(f"for (size_t j = {name}_start[unit]; j < {name}_start[unit + 1]; j++)", body)


def _relu(item: str, value: str) -> str:
    return f"MAX_{item}({value}, ({item}){{0}})"
