"""Finds the layers that a BatchNorm follows.

In `(x @ w + b - mean) * rsqrt(variance + ε) * scale`, the norm divides each output by its own
deviation. In training that cancels any factor on a column of `w`, so the size of a column says
nothing of its use. The sign of such a norm is a square root with one entry for each output.
"""

import collections
import math

from admm.graph.products import Product
from admm.graph.program import Op, Program
from admm.graph.roles import Reading

_MOVES = ("broadcast", "convert_element_type", "copy", "reshape", "transpose")
_PRODUCTS = ("mul", "div")
_ROOTS = ("rsqrt", "sqrt")


def before_batch_norm(reading: Reading) -> set[str]:
    """Returns the paths of the matrices and kernels whose results go into a BatchNorm."""
    program = reading.program
    readers: dict[int, list[Op]] = collections.defaultdict(list)
    writers: dict[int, Op] = {}
    for op in program.ops:
        writers.update(dict.fromkeys(op.outputs, op))
        for value in op.inputs:
            readers[value].append(op)

    found = set()
    for product in reading.products:
        outputs = _output_count(program, product)
        [result] = program.ops[product.op].outputs
        uses = _uses_after_shifts(program, result, readers)
        # In training the deviations come from the data, as LayerNorm's do, but from a whole batch.
        over_batch = any(op.name == "reduce_sum" and 0 in op.params["axes"] for op, _ in uses)
        for op, value in uses:
            if op.name not in _PRODUCTS or op.inputs[0] == op.inputs[1]:
                continue
            factor = op.inputs[1] if op.inputs[0] == value else op.inputs[0]
            for root in _roots_in(factor, writers):
                one_for_each_output = math.prod(program.shapes[root]) == outputs
                if one_for_each_output and (over_batch or root not in program.from_data):
                    found.add(product.view.path)
    return found


def _output_count(program: Program, product: Product) -> int:
    weights = program.ops[product.op].inputs[product.side]
    axes = zip(program.shapes[weights], product.kinds, strict=True)
    return math.prod(size for size, kind in axes if kind in ("stack", "output"))


def _uses_after_shifts(
    program: Program, result: int, readers: dict[int, list[Op]]
) -> list[tuple[Op, int]]:
    """Follows `result` through moves, biases and subtractions, such as that of a mean.

    Returns the operations that come next, each with the value that it reads. A residual sum is one
    of them: a norm after it does not cancel the size of one term.
    """
    uses = []
    waiting = [result]
    while waiting:
        value = waiting.pop()
        for op in readers[value]:
            adds_bias = op.name == "add" and not program.from_data.issuperset(op.inputs)
            subtracts = op.name == "sub" and op.inputs[0] == value
            if op.name in _MOVES or adds_bias or subtracts:
                waiting.append(op.outputs[0])
            else:
                uses.append((op, value))
    return uses


def _roots_in(factor: int, writers: dict[int, Op]) -> set[int]:
    """Returns the square roots that `factor` is a product of."""
    roots = set()
    seen = set()
    waiting = [factor]
    while waiting:
        value = waiting.pop()
        if value in seen or value not in writers:
            continue
        seen.add(value)
        op = writers[value]
        if op.name in _ROOTS:
            roots.add(value)
        elif op.name in _MOVES + _PRODUCTS:
            waiting.extend(op.inputs)
    return roots
