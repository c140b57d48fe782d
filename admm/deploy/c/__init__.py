"""Writes a model as one C99 source file and its header, which hold only the non-zero weights.

1. `lowering` and `lower_layers` turn the program, for one example, into a `network` of four kinds
   of node. `builder` keeps track of their layouts.
2. `network.folded` merges nodes, such as a BatchNorm into the convolution before it.
3. `schedule` orders the loops and places the buffers. `steps` and `layers` write the body of each
   node's function from the pieces in `syntax`, and `contents` here puts the file together.

The forward pass is written twice: on floats for one example, and on vectors whose lanes hold
several examples. `NAME_predict` sends whole vectors of examples through the second, and the rest
through the first.
"""

import math
import pathlib
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from admm.deploy.c import schedule, syntax
from admm.deploy.c.network import CNetwork, ConvNode, Node
from admm.deploy.c.schedule import Buffer
from admm.deploy.c.steps import step
from admm.deploy.c.syntax import Step, block, loop

MOST_WEIGHTS = 10_000_000
MOST_STACK_BYTES = 4_000_000
_MOST_BATCHED_STACK_BYTES = 400_000  # Above this, examples go one by one. Some threads get 512 kB.


class _Forward(NamedTuple):
    """The forward pass for one type of item."""

    tables: str  # The constants, which are the same for both types.
    code: str  # The functions of the nodes, and then `forward_ITEM(in, out)`.
    stack_items: int


def contents(
    network: CNetwork, path: pathlib.Path, macros: Mapping[str, int] | None = None
) -> dict[pathlib.Path, bytes]:
    """Returns the source at `path`, and its header, which also defines `macros`."""
    _check_size(network)
    nodes = schedule.without_padding_or_strides(network.nodes)
    single = _forward(nodes, "float")
    stack_bytes = 4 * single.stack_items
    if stack_bytes > MOST_STACK_BYTES:
        raise ValueError(
            f"The model needs {stack_bytes:,} bytes of stack; the limit is {MOST_STACK_BYTES:,}."
        )

    input_size = math.prod(network.input_shape)
    output_size = math.prod(network.output_shape)
    batched = _forward(nodes, "lanes")
    bytes_per_lane = 4 * (batched.stack_items + input_size + output_size)
    lanes = _most_lanes(bytes_per_lane)

    name = _identifier(path.stem)
    signature = f"void {name}_predict(const float *inputs, float *outputs, size_t count)"
    # The prototype is repeated, not included, so that no file name has to be spelled in C.
    parts = [syntax.preamble(lanes or 8), f"{signature};\n", single.tables, single.code]
    stack = f"{stack_bytes} bytes of stack"
    if lanes:
        parts.append(f"#if LANES > 1\n{batched.code}{_batch(input_size, output_size)}#endif\n")
        stack += f", and up to {lanes * bytes_per_lane} more on processors with vectors"
    parts.append(block(signature, _predict(input_size, output_size, in_batches=lanes > 0)))

    all_macros = {"INPUTS": input_size, "OUTPUTS": output_size, **(macros or {})}
    header = _header(name, signature, network, all_macros, stack)
    return {path: "\n".join(parts).encode(), path.with_suffix(".h"): header.encode()}


def _identifier(stem: str) -> str:
    """Makes a name that C takes from a file's stem."""
    name = re.sub(r"[^A-Za-z0-9_]", "_", stem)
    return name if name[:1].isalpha() else f"model_{name}"


def _check_size(network: CNetwork) -> None:
    weights = sum(
        np.count_nonzero(node.kernel) for node in network.nodes if isinstance(node, ConvNode)
    )
    if weights > MOST_WEIGHTS:
        raise ValueError(
            f"The model has {weights:,} non-zero weights; C export is limited to {MOST_WEIGHTS:,}."
        )


def _most_lanes(bytes_per_lane: int) -> int:
    """Returns how many examples the stack has room for at once, or 0 for one by one."""
    for lanes in (syntax.MOST_LANES, 8):
        if lanes * bytes_per_lane <= _MOST_BATCHED_STACK_BYTES:
            return lanes
    return 0


def _forward(nodes: list[Node], item: str) -> _Forward:
    steps = {}
    for number in range(1, len(nodes)):  # Node 0 is the input.
        input_shapes = [nodes[source].shape for source in nodes[number].inputs]
        steps[number] = step(nodes[number], input_shapes, f"node{number}", item)
    loops = schedule.fused_loops(nodes, steps)
    buffers, arena_size = schedule.allocate(nodes, steps, loops)

    body = f"{item} arena[{arena_size}];\n" if arena_size else ""
    body += "(void)in;\n"
    for members in loops:
        planes = schedule.plane_count(nodes, steps, members[0])
        calls = [_call(nodes, buffers, number, steps[number], planes, item) for number in members]
        body += loop("plane", planes, "\n".join(calls))
    head = f"static void forward_{item}(const {item} *restrict in, {item} *restrict out)"
    functions = [_function(number, nodes[number], steps[number], item) for number in steps]
    code = "\n".join([*functions, block(head, body)])

    c_types = ("float", "row") if item == "float" else (item,)
    math_functions = "".join(syntax.definitions(code, c_type) for c_type in c_types)
    tables = "".join(node_step.tables for node_step in steps.values())
    largest_scratch = max(node_step.scratch for node_step in steps.values())
    return _Forward(tables, math_functions + code, arena_size + largest_scratch)


def _function(number: int, node: Node, node_step: Step, item: str) -> str:
    """Defines the function that computes one plane of a node."""
    parameters = [f"const {item} *restrict in{index}" for index in range(len(node.inputs))]
    parameters += [f"{item} *restrict out", "size_t plane"]
    body = node_step.body
    if "plane" not in body:
        body = f"(void)plane;\n{body}"  # Compilers warn of an unused parameter.
    return block(f"static void node{number}_{item}({', '.join(parameters)})", body)


def _call(
    nodes: list[Node],
    buffers: dict[int, Buffer],
    number: int,
    node_step: Step,
    planes: int,
    item: str,
) -> str:
    """Calls the function of the node `number`, inside a loop over this many planes."""
    arguments = []
    for source in nodes[number].inputs:
        source_planes = nodes[source].shape[0] if node_step.local else 1
        arguments.append(_pointer(nodes, buffers, source, source_planes))
    arguments.append(_pointer(nodes, buffers, number, planes))
    return f"node{number}_{item}({', '.join(arguments)}, plane);"


def _pointer(nodes: list[Node], buffers: dict[int, Buffer], number: int, planes: int) -> str:
    """Points at the current plane of a node's result, which is divided into this many."""
    if number in buffers:
        start = f"arena + {buffers[number].offset}"
        if not buffers[number].whole:
            return start
    else:  # The first node and the last are the caller's arrays.
        start = "in" if number == 0 else "out"
    if planes == 1:
        return start
    return f"{start} + plane * {math.prod(nodes[number].shape) // planes}"


def _batch(input_size: int, output_size: int) -> str:
    """Defines the function that runs LANES examples at once, one in each lane."""
    gather = "lanes value = {0};\n"
    gather += loop("n", "LANES", f"value[n] = inputs[n * {input_size} + i];")
    gather += "in[i] = value;"
    scatter = loop("i", output_size, f"outputs[n * {output_size} + i] = out[i][n];")
    body = f"lanes in[{input_size}], out[{output_size}];\n"
    body += loop("i", input_size, gather)
    body += "forward_lanes(in, out);\n"
    body += loop("n", "LANES", scatter)
    return "\n" + block("static void batch(const float *inputs, float *outputs)", body)


def _predict(input_size: int, output_size: int, in_batches: bool) -> str:
    """Returns the body of the public function."""
    arguments = f"inputs + n * {input_size}, outputs + n * {output_size}"
    body = "size_t n = 0;\n"
    if in_batches:
        body += "#if LANES > 1\n"
        body += f"for (; count - n >= LANES; n += LANES) batch({arguments});\n"
        body += "#endif\n"
    return body + f"for (; n < count; n++) forward_float({arguments});"


def _header(
    name: str, signature: str, network: CNetwork, macros: Mapping[str, int], stack: str
) -> str:
    prefix = name.upper()
    definitions = "\n".join(f"#define {prefix}_{macro} {value}" for macro, value in macros.items())
    return f"""\
#ifndef {prefix}_PREDICT_H
#define {prefix}_PREDICT_H

#include <stddef.h>

{definitions}

#ifdef __cplusplus
extern "C" {{
#endif

/* Reads count examples of shape {network.input_shape}, and writes a result of
   shape {network.output_shape} for each, both in row-major order.
   The two arrays must not overlap. Re-entrant.
   Its arrays take {stack}. */
{signature};

#ifdef __cplusplus
}}
#endif

#endif
"""
