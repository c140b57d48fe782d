"""Writes a network as C99 that stores and computes only the non-zero weights.

Each layer is a table of (input offset, weight) terms for each output unit. Activations are planes,
one for each channel, so one term of a convolution updates a whole tile of pixels with vector
loads. Each plane is pooled as soon as it is made, which keeps the stack small.
"""

import math
import re
import textwrap
from typing import NamedTuple

import numpy as np

from experiments.deploy.network import Network, Shape, output_size, padding, walk
from experiments.errors import UserError
from experiments.models.chain import Conv, Dense, Layer, Pool, Relu

MOST_WEIGHTS = 1_000_000
MOST_STACK_BYTES = 4_000_000
_TILE_ROWS = 8  # Enough independent sums to hide the latency of an addition.
_MOST_LANES = 8

_PREAMBLE = """\
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* Neighbouring pixels, computed together where the compiler has vectors. */
#if defined(__GNUC__) && defined(__AVX__)
typedef float lanes __attribute__((vector_size(32)));
#elif defined(__GNUC__) && (defined(__SSE2__) || defined(__ARM_NEON))
typedef float lanes __attribute__((vector_size(16)));
#else
typedef float lanes;
#endif
"""


class Stage(NamedTuple):
    """The body of one C function from `in` to `out`."""

    tables: str
    body: str
    outputs: int
    scratch: int  # Floats on its stack.


def identifier(stem: str) -> str:
    name = re.sub(r"[^A-Za-z0-9_]", "_", stem)
    return name if name[:1].isalpha() else f"model_{name}"


def generate(network: Network, name: str) -> tuple[str, str]:
    """Returns the source and the header. `name` must be an identifier."""
    weights = sum(np.count_nonzero(arrays["kernel"]) for arrays in network.params.values())
    if weights > MOST_WEIGHTS:
        raise UserError(
            f"The model has {weights:,} non-zero weights; C export is limited to {MOST_WEIGHTS:,}."
        )
    stages = _stages(network)
    # Stages alternate between two buffers, and the last one writes the logits.
    buffers = [max((stage.outputs for stage in stages[i:-1:2]), default=0) for i in (0, 1)]
    stack = 4 * (sum(buffers) + sum(stage.scratch for stage in stages))
    if stack > MOST_STACK_BYTES:
        raise UserError(
            f"The model needs {stack:,} bytes of stack; the limit is {MOST_STACK_BYTES:,}."
        )

    inputs, outputs = math.prod(network.image_shape), output_size(network)
    between = [f"buffer{i % 2}" for i in range(len(stages) - 1)]
    ends = [f"images + n * {inputs}", *between, f"logits + n * {outputs}"]
    calls = "\n".join(f"stage{i}({ends[i]}, {ends[i + 1]});" for i in range(len(stages)))
    declarations = "".join(f"float buffer{i}[{size}];\n" for i, size in enumerate(buffers) if size)
    signature = f"void {name}_predict(const float *images, float *logits, size_t count)"
    functions = [
        stage.tables
        + _block(f"static void stage{i}(const float *restrict in, float *restrict out)", stage.body)
        for i, stage in enumerate(stages)
    ]
    predict = _block(signature, declarations + _for("n", "count", calls))
    # The prototype is repeated, not included, so that no file name has to be spelled in C.
    source = "\n".join([_PREAMBLE, f"{signature};\n", *functions, predict])
    return source, _header(name, signature, network.image_shape, outputs, stack)


def _header(name: str, signature: str, image: Shape, outputs: int, stack: int) -> str:
    macro = name.upper()
    return f"""\
#ifndef {macro}_PREDICT_H
#define {macro}_PREDICT_H

#include <stddef.h>

#define {macro}_HEIGHT {image[0]}
#define {macro}_WIDTH {image[1]}
#define {macro}_CHANNELS {image[2]}
#define {macro}_CLASSES {outputs}

#ifdef __cplusplus
extern "C" {{
#endif

/* Reads count images (height, width, channel order; pixel / 255) and writes
   {outputs} logits for each. The two arrays must not overlap.
   Re-entrant; its own arrays take {stack} bytes of stack. */
{signature};

#ifdef __cplusplus
}}
#endif

#endif
"""


def _stages(network: Network) -> list[Stage]:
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

    stages = []
    height, width, channels = network.image_shape
    planar = bool(leading) or isinstance(groups[0][0], Conv)
    if leading or (planar and channels > 1):
        gather = _for("i", height * width, f"plane0[i] = in[i * {channels} + unit];")
        stages.append(_planes("", gather, network.image_shape, leading))
    for layer, before, after, tail in groups:
        kernel, bias = (network.params[layer.name][key] for key in ("kernel", "bias"))
        prefix = f"layer{len(stages)}"
        if isinstance(layer, Dense):
            stages.append(
                _dense(prefix, kernel, bias, before if planar else (1, 1, len(kernel)), tail)
            )
            continue
        pads = padding(layer, before)
        if any(map(any, pads)):
            padded = before[0] + sum(pads[0]), before[1] + sum(pads[1]), before[2]
            stages.append(_pad(before, padded, top=pads[0][0], left=pads[1][0]))
            before = padded
        stages.append(_conv(prefix, kernel, bias, layer.stride, before, after, tail))
    return stages


def _dense(
    prefix: str, kernel: np.ndarray, bias: np.ndarray, shape: Shape, tail: list[Layer]
) -> Stage:
    rectified = any(isinstance(layer, Relu) for layer in tail)
    term = f"sum += {prefix}_weight[j] * in[{prefix}_offset[j]];"
    body = f"float sum = {prefix}_bias[unit];\n{_each_term(prefix, term)}"
    body += f"out[unit] = {'sum > 0 ? sum : 0' if rectified else 'sum'};"
    tables = _tables(prefix, kernel.reshape(*shape, -1), bias, shape)
    return Stage(tables, _for("unit", bias.size, body), bias.size, 0)


def _conv(
    prefix: str,
    kernel: np.ndarray,
    bias: np.ndarray,
    stride: int,
    before: Shape,
    after: Shape,
    tail: list[Layer],
) -> Stage:
    (height, width, _), pitch = after, before[1] * stride
    rows = range(min(_TILE_ROWS, height))
    vector = "lanes" if stride == 1 and width >= _MOST_LANES else "float"
    term = [
        f"const float weight = {prefix}_weight[j], *from = corner + {prefix}_offset[j];",
        *(f"memcpy(&v, from + {r * pitch}, sizeof v); sum{r} += weight * v;" for r in rows),
    ]
    tile = [
        "/* A tile at the edge overlaps its neighbour, so that nothing is read out of bounds. */",
        f"const size_t y = top + {len(rows)} > {height} ? {height - len(rows)} : top;",
        f"const size_t x = left + span > {width} ? {width} - span : left;",
        f"const float *corner = in + y * {pitch} + x * {stride};",
        f"{vector} v = {{0}};",
        f"v += {prefix}_bias[unit];",
        f"{vector} {', '.join(f'sum{r} = v' for r in rows)};",
        _each_term(prefix, "\n".join(term)).rstrip(),
        *(f"v = sum{r}; memcpy(plane0 + (y + {r}) * {width} + x, &v, sizeof v);" for r in rows),
    ]
    fill = f"const size_t span = sizeof({vector}) / 4;\n"
    fill += _for("top", height, _for("left", width, "\n".join(tile), "span"), len(rows))
    return _planes(_tables(prefix, kernel, bias, before), fill, after, tail)


def _pad(shape: Shape, padded: Shape, top: int, left: int) -> Stage:
    height, width, channels = shape
    target = f"out + (unit * {padded[0]} + y + {top}) * {padded[1]} + {left}"
    copy = f"memcpy({target}, in + (unit * {height} + y) * {width}, {width} * sizeof *in);"
    size = math.prod(padded)
    body = f"memset(out, 0, {size} * sizeof *out);\n" + _for(
        "unit", channels, _for("y", height, copy)
    )
    return Stage("", body, size, 0)


def _planes(tables: str, fill: str, shape: Shape, tail: list[Layer]) -> Stage:
    """For each unit, runs `fill`, which writes `plane0`, and then the ReLUs and pools of `tail`."""
    height, width, units = shape
    sizes, body, rectify = [height * width], fill, False

    def read(index: str) -> str:
        value = f"plane{len(sizes) - 1}[{index}]"
        return f"({value} > 0 ? {value} : 0)" if rectify else value

    for layer in tail:
        if not isinstance(layer, Pool):
            rectify = True  # Put off until needed: after a max-pool there are fewer values.
            continue
        n, source = layer.size, f"plane{len(sizes) - 1}"
        window = [f"(y * {n} + {i}) * {width} + x * {n} + {j}" for i, j in np.ndindex(n, n)]
        if layer.kind == "max":
            lines = [f"float value = {source}[{window[0]}];"]
            lines += [
                f"value = value > {source}[{at}] ? value : {source}[{at}];" for at in window[1:]
            ]
        else:
            lines = [
                "float value = 0;",
                *(f"value += {read(at)};" for at in window),
                f"value /= {n * n};",
            ]
            rectify = False
        height, width = height // n, width // n
        lines.append(f"plane{len(sizes)}[y * {width} + x] = value;")
        body += _for("y", height, _for("x", width, "\n".join(lines)))
        sizes.append(height * width)
    body += _for("i", sizes[-1], f"out[unit * {sizes[-1]} + i] = {read('i')};")
    declarations = "".join(f"float plane{i}[{size}];\n" for i, size in enumerate(sizes))
    return Stage(tables, declarations + _for("unit", units, body), units * sizes[-1], sum(sizes))


def _tables(prefix: str, kernel: np.ndarray, bias: np.ndarray, shape: Shape) -> str:
    """Lists the non-zero terms of a [row, column, channel, unit] kernel over planes of `shape`."""
    by_unit = kernel.transpose(3, 2, 0, 1)
    units, channels, rows, columns = np.nonzero(by_unit)
    arrays = {
        "start": np.searchsorted(units, np.arange(bias.size + 1)),
        "offset": (channels * shape[0] + rows) * shape[1] + columns,
        "weight": by_unit[units, channels, rows, columns],
        "bias": bias,
    }
    return "".join(_array(f"{prefix}_{name}", values) for name, values in arrays.items()) + "\n"


def _array(name: str, values: np.ndarray) -> str:
    if values.dtype.kind == "f":
        kind, items = "float", [f"{value:.8e}f" for value in values.tolist()]
    else:
        kind = "uint16_t" if values.max(initial=0) < 2**16 else "uint32_t"
        items = list(map(str, values.tolist()))
    lines = [", ".join(items[i : i + 6]) for i in range(0, len(items), 6)] or ["0"]  # Never empty.
    return f"static const {kind} {name}[] = {{\n  " + ",\n  ".join(lines) + "\n};\n"


def _each_term(prefix: str, body: str) -> str:
    start = f"{prefix}_start"
    return _block(f"for (size_t j = {start}[unit]; j < {start}[unit + 1]; j++)", body)


def _for(variable: str, stop: int | str, body: str, step: int | str = 1) -> str:
    return _block(f"for (size_t {variable} = 0; {variable} < {stop}; {variable} += {step})", body)


def _block(head: str, body: str) -> str:
    return f"{head} {{\n{textwrap.indent(body.rstrip(), '  ')}\n}}\n"
