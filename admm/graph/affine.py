"""What happens to a layer's result before anything bends it: its bias, its norm, a residual sum.

In `BatchNorm(x @ w) + skip`, each output of `w` is shifted, scaled, shifted again and then added to
`skip`. So a constant can be added to that output by changing the norm's mean, and an error in
`skip` can be undone by dividing it by the norm's scale and adding it to the layer's target.
"""

import collections
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from admm.graph import labels, operands
from admm.graph.axes import size_along
from admm.graph.operands import Product
from admm.graph.program import Op, Program
from admm.graph.roles import Reading

_UNCHANGED = ("reshape", "convert_element_type")
_MOVES = ("broadcast", "convert_element_type", "copy", "reshape", "transpose")
_SCALINGS = ("mul", "div")
_ROOTS = ("rsqrt", "sqrt")


class Bias(NamedTuple):
    """Its arrays broadcast against the layer's result."""

    path: str
    positions: np.ndarray  # In the flattened leaf.
    gains: np.ndarray  # The change in the entry that has the effect of adding 1 to the result.

    def add(self, leaf: np.ndarray, shifts: np.ndarray) -> None:
        """Changes a contiguous `leaf` as if `shifts` were added to the layer's result."""
        positions, changes = np.broadcast_arrays(self.positions, self.gains * shifts)
        leaf.reshape(-1)[positions] = leaf.reshape(-1)[positions].astype(changes.dtype) + changes


class Skip(NamedTuple):
    value: int  # It is added to the layer's result, and has as many entries in the same order.
    gains: np.ndarray  # Of the result, on its way to that sum.


class _Addition(NamedTuple):
    """A sum or difference that a layer's result goes through."""

    op: Op
    term: int  # The value that is added or subtracted.
    gains: np.ndarray  # The factors that the result has been multiplied by until then.


class Chains:
    """Follows the results of products. `fixed(value)` computes a value that no input affects."""

    def __init__(self, reading: Reading, fixed: Callable[[int], Any]) -> None:
        self.reading = reading
        self.program = reading.program
        self.fixed = fixed
        self.readers: dict[int, list[Op]] = collections.defaultdict(list)
        self.made_at: dict[int, int] = {}  # For each value, the number of its operation.
        # How often each part of a leaf, by path and offset, meets the data.
        self.meetings: collections.Counter[tuple[str, int]] = collections.Counter()
        for index in self.program.needed():
            op = self.program.ops[index]
            self.made_at |= dict.fromkeys(op.outputs, index)
            for value in op.inputs:
                self.readers[value].append(op)
                if op.outputs[0] in self.program.from_data:
                    for view in reading.views.get(value, ()):
                        self.meetings[view.path, view.offset] += 1

    def bias(self, product: Product) -> Bias | None:
        """Finds a leaf that shifts each output of this product, and does nothing else."""
        for op, term, gains in self._additions(product):
            found = self.reading.views.get(term, [])
            if len(found) != 1:
                continue
            [view] = found
            is_plain = not (view.lost or view.through or view.corner)
            if not is_plain or self.meetings[view.path, view.offset] > 1:
                continue
            varying = [axis for axis in range(len(view.axes)) if view.varies_along(axis)]
            positions = self._by_output(product, op, view.positions(varying))
            if positions is not None and np.unique(positions).size == self._outputs(product):
                return Bias(view.path, positions, gains if op.name == "add" else -gains)
        return None

    def skip(self, product: Product) -> Skip | None:
        """Finds the value, older than this product, that its result is added to."""
        shapes = self.program.shapes
        for op, term, gains in self._additions(product):
            if term in self.program.from_data:
                is_whole = shapes[term] == shapes[op.outputs[0]]
                is_older = self.made_at.get(term, -1) < product.op
                return Skip(term, gains) if is_whole and is_older else None
        return None

    def _additions(self, product: Product) -> Iterator[_Addition]:
        """Follows the result for as long as it has one reader, which shifts or scales it."""
        if product.view.corner:
            return
        program = self.program
        [value] = program.ops[product.op].outputs
        gains = np.ones((1,) * len(program.shapes[value]))
        while len(self.readers[value]) == 1 and value not in program.outputs:
            [op] = self.readers[value]
            result = op.outputs[0]
            comes_first = op.inputs[0] == value
            term = op.inputs[-1] if comes_first else op.inputs[0]
            term_is_fixed = term not in program.from_data
            if op.name in _UNCHANGED:
                if np.dtype(program.dtypes[result]).kind in "biu":
                    return
            elif program.shapes[result] != program.shapes[value]:
                return
            elif op.name == "add" or (op.name == "sub" and comes_first and term_is_fixed):
                yield _Addition(op, term, gains)
            elif term_is_fixed and (op.name == "mul" or (op.name == "div" and comes_first)):
                factors = self._by_output(product, op, np.asarray(self.fixed(term), np.float64))
                if factors is None:
                    return
                gains = gains * factors if op.name == "mul" else gains / factors
            else:
                return
            value = result

    def _by_output(self, product: Product, op: Op, operand: np.ndarray) -> np.ndarray | None:
        """Lays an operand of `op` out as the product's result, if it is the same in all rows."""
        layer, shapes = self.program.ops[product.op], self.program.shapes
        before, after = shapes[op.outputs[0]], shapes[layer.outputs[0]]
        operand = labels.compact(operand.reshape(operand.shape or (1,) * len(before)))
        arranged = labels.reshaped(operand, before, after)
        sources = operands.in_result(layer, product.side)
        by_output = all(sources[axis] is not None for axis in labels.varying_axes(arranged))
        return arranged if by_output else None

    def _outputs(self, product: Product) -> int:
        layer = self.program.ops[product.op]
        sources = operands.in_result(layer, product.side)
        output_axes = [axis for axis, source in enumerate(sources) if source is not None]
        return size_along(self.program.shapes[layer.outputs[0]], output_axes)


def before_batch_norm(reading: Reading) -> set[str]:
    """Returns the paths of the matrices and kernels whose results go into a BatchNorm.

    In `(x @ w + b - mean) * rsqrt(variance + ε) * scale`, the norm divides each output by its own
    deviation. In training that cancels any factor on a column of `w`, so the size of a column says
    nothing of its use. The sign of such a norm is a square root with one entry for each output.
    """
    program = reading.program
    readers = program.readers()
    makers = program.makers()
    found = set()
    for product in reading.products:
        outputs = _output_count(program, product)
        [result] = program.ops[product.op].outputs
        uses = _uses_after_shifts(program, result, readers)
        # In training the deviations come from the data, as LayerNorm's do, but from a whole batch.
        over_batch = any(op.name == "reduce_sum" and 0 in op.params["axes"] for op, _ in uses)
        for op, value in uses:
            if op.name not in _SCALINGS or op.inputs[0] == op.inputs[1]:
                continue
            factor = op.inputs[1] if op.inputs[0] == value else op.inputs[0]
            for root in _roots_in(factor, makers):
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


def _roots_in(factor: int, makers: dict[int, Op]) -> set[int]:
    """Returns the square roots that `factor` is a product of."""
    roots = set()
    seen = set()
    waiting = [factor]
    while waiting:
        value = waiting.pop()
        if value in seen or value not in makers:
            continue
        seen.add(value)
        op = makers[value]
        if op.name in _ROOTS:
            roots.add(value)
        elif op.name in _MOVES + _SCALINGS:
            waiting.extend(op.inputs)
    return roots
