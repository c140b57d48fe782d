"""Which axes of a program's values must keep the same indices, if the program is made narrower.

In `relu(x @ a + b) @ c`, the columns of `a`, the entries of `b`, the last axis of the hidden values
and the rows of `c` are one dimension: to drop index 3 from one is to drop it from all. A rule for
each operation says which of its axes are the same dimension. Two more relations join dimensions of
different sizes:

  Reshape   768 columns are 12 heads of 64, so a head goes with its 64 columns.
  Part      The queries are the first third of a fused layer's columns.

A dimension is fixed if an operation needs all of it, as a softmax does, or if nothing is known of
that operation. So are those of the model's inputs and outputs.
"""

import collections
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from admm.graph import operands, symbols
from admm.graph.axes import Shape, runs
from admm.graph.labels import Sources
from admm.graph.program import ELEMENTWISE, Op, Program

Dims = tuple[int, ...]  # The dimension of each axis of a value.
INPUT, OUTPUT = "the model's input", "the model's output"


class Reshape(NamedTuple):
    """Both runs of dimensions count through the same entries."""

    before: Dims
    after: Dims


class Part(NamedTuple):
    """Index i of `part` is index `places[i]` of `whole`."""

    whole: int
    part: int
    places: np.ndarray


class Dimensions(NamedTuple):
    sizes: list[int]
    fixed: dict[int, str]  # With the reason.
    relations: list[Reshape | Part]
    operands: dict[int, list[Dims]]  # Of each needed operation that a leaf affects, by its number.
    values: dict[int, Dims]  # Of each value that a leaf affects.
    leaves: dict[str, list[Dims]]  # Of each slice of a stack, or of the whole leaf.
    feature_groups: dict[int, int]  # The dimension of each grouped convolution's groups.
    unread: dict[int, np.ndarray]  # Indices that no slice takes, but one might for a longer input.

    def whole(self) -> list[np.ndarray]:
        """Returns a mask for each dimension that keeps all of it."""
        return [np.ones(size, bool) for size in self.sizes]

    def unused(self, program: Program) -> list[int]:
        """Returns the dimensions of the leaves that the outputs do not need. Those stay whole."""
        read = {x for index in self.operands for x in program.ops[index].inputs}
        unused = (path for path, x in program.leaves.items() if x not in read)
        return [dim for path in unused for dims in self.leaves[path] for dim in dims]

    def fixed_masks(self, more: Iterable[int] = ()) -> list[np.ndarray]:
        """Returns masks that keep only what can never go, and all of the dimensions `more`."""
        masks = [np.full(size, size == 1) for size in self.sizes]
        for dim in (*self.fixed, *more):
            masks[dim][:] = True
        for dim, unread in self.unread.items():
            masks[dim] |= unread
        return masks


def find(program: Program, fixed_outputs: bool = True) -> Dimensions:
    graph = _Graph(program)
    for index in program.needed():
        op = program.ops[index]
        if graph.values.keys().isdisjoint(op.inputs):
            graph.note_without_weights(op)
            continue
        inputs = graph.operands[index] = [graph.operand(x) for x in op.inputs]
        outputs = [graph.new_value(x) for x in op.outputs]
        is_empty = any(0 in program.shapes[x] for x in (*op.inputs, *op.outputs))
        rule = _RULES.get(op.name, _along_other_axes)
        if is_empty or _may_be_skipped(op) or rule(graph, index, inputs, outputs[0]) is _UNKNOWN:
            graph.fix(op.name, *itertools.chain(*inputs, *outputs))
    for x in program.outputs if fixed_outputs else ():
        graph.fix(OUTPUT, *graph.values.get(x, ()))
    return graph.finish()


def _may_be_skipped(op: Op) -> bool:
    """Tells an operation in a branch or a loop, as a program that is only for reading shows it."""
    if (caller := op.caller) is None:
        return False
    branches = caller.name == "cond" and not caller.params.get("branches_platforms")
    return op.repeats != 1 or branches or caller.name == "while" or _may_be_skipped(caller)


class _Graph:
    """Gives each axis a number, and joins numbers into dimensions."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.sizes: list[int] = []
        self.parents: list[int] = []  # A union-find forest.
        self.fixed: dict[int, str] = {}
        self.relations: list[Reshape | Part] = []
        self.slices: list[Part] = []
        self.operands: dict[int, list[Dims]] = {}
        self.values: dict[int, Dims] = {}
        self.feature_groups: dict[int, int] = {}
        self.repeating: dict[int, set[int]] = {}  # The axes along which a value is broadcast.
        for x in program.leaves.values():
            self.new_value(x)
        # The layers of a stack may each keep other indices.
        self.stacks = {
            x: [self.new_axes((1, *program.shapes[x][1:])) for _ in range(program.shapes[x][0])]
            for x in _stacks(program)
        }

    def new_axes(self, shape: Shape) -> Dims:
        numbers = range(len(self.sizes), len(self.sizes) + len(shape))
        self.sizes += map(symbols.example, shape)
        self.parents += numbers
        return tuple(numbers)

    def new_value(self, x: int) -> Dims:
        self.values[x] = self.new_axes(self.program.shapes[x])
        return self.values[x]

    def operand(self, x: int) -> Dims:
        """A value that no leaf affects is computed whole, and each reader takes what it needs.

        So one attention mask does not make all layers keep the same heads.
        """
        if x in self.values:
            return self.values[x]
        dims = self.new_axes(self.program.shapes[x])
        if x in self.program.from_data:
            repeating = self.repeating.get(x, ())
            self.fix(INPUT, *(dim for axis, dim in enumerate(dims) if axis not in repeating))
        return dims

    def note_without_weights(self, op: Op) -> None:
        shapes = self.program.shapes

        def repeats(x: int, axis: int) -> bool:
            return not shapes[x] or shapes[x][axis] == 1 or axis in self.repeating.get(x, ())

        if op.name == "broadcast" or op.name in ELEMENTWISE:
            axes = range(len(shapes[op.outputs[0]]))
            data = self.program.from_data.intersection(op.inputs)
            self.repeating[op.outputs[0]] = {a for a in axes if all(repeats(x, a) for x in data)}

    def root(self, dim: int) -> int:
        while self.parents[dim] != dim:
            self.parents[dim] = dim = self.parents[self.parents[dim]]
        return dim

    def join(self, a: int, b: int) -> None:
        """An axis of length 1 is broadcast against any other, and so joins nothing."""
        if self.sizes[a] == self.sizes[b] != 1:
            self.parents[self.root(a)] = self.root(b)

    def pass_on(self, operand: Dims, result: Dims, sources: Sources) -> None:
        for dim, source in zip(result, sources, strict=True):
            if source is not None:
                self.join(operand[source], dim)

    def fix(self, reason: str, *dims: int) -> None:
        for dim in dims:
            self.fixed.setdefault(dim, reason)

    def join_equal_factors(self) -> None:
        """Two ways to split one dimension agree at either end, for as long as their sizes do.

        So the batch is known again after it was merged with the heads and split off once more.
        """
        first_split: dict[tuple[int, ...], Dims] = {}
        for own in self.relations:
            for whole, factors in (own, own[::-1]) if isinstance(own, Reshape) else ():
                if len(whole) > 1:
                    continue
                for step in (1, -1):
                    for end in range(1, len(factors) + 1):
                        part = factors[::step][:end]
                        key = self.root(whole[0]), step, *(self.sizes[dim] for dim in part)
                        self.join(first_split.setdefault(key, part)[-1], part[-1])

    def finish(self) -> Dimensions:
        self.join_equal_factors()
        roots, number = np.unique([*map(self.root, range(len(self.sizes)))], return_inverse=True)
        numbers: list[int] = number.tolist()

        def renamed(dims: Dims) -> Dims:
            return tuple(numbers[dim] for dim in dims)

        relations = [
            Reshape(*map(renamed, own))
            if isinstance(own, Reshape)
            else Part(numbers[own.whole], numbers[own.part], own.places)
            for own in self.relations
        ]
        unread: dict[int, np.ndarray] = {}
        for whole, _, places in self.slices:
            unread.setdefault(numbers[whole], np.ones(self.sizes[whole], bool))[places] = False
        return Dimensions(
            sizes=[self.sizes[root] for root in roots],
            fixed={numbers[dim]: reason for dim, reason in reversed(self.fixed.items())},
            relations=relations,
            operands={index: list(map(renamed, own)) for index, own in self.operands.items()},
            values={x: renamed(dims) for x, dims in self.values.items()},
            leaves={
                path: list(map(renamed, self.stacks.get(x, [self.values[x]])))
                for path, x in self.program.leaves.items()
            },
            feature_groups={index: numbers[dim] for index, dim in self.feature_groups.items()},
            unread={dim: mask for dim, mask in unread.items() if mask.any()},
        )


def _stacks(program: Program) -> Iterator[int]:
    """Yields the leaves that are only read one slice at a time, and each slice at least once."""
    readers = collections.defaultdict(list)
    for op in program.ops:
        for x in op.inputs:
            readers[x].append(op)
    for x in set(program.leaves.values()) - set(program.outputs):
        shape = program.shapes[x]
        picks = [
            op.params["start"][0]
            for op in readers[x]
            if op.name == "slice" and program.shapes[op.outputs[0]] == (1, *shape[1:])
        ]
        if picks and len(picks) == len(readers[x]) and len(set(picks)) == shape[0]:
            yield x


# The rules. Each gets an operation's number, and the axes of its operands and of its result.

_UNKNOWN = object()  # A rule returns this if it cannot follow its operation.


def _elementwise(graph: _Graph, index: int, inputs: list[Dims], result: Dims) -> None:
    for dims in inputs:
        for own, other in zip(dims, result, strict=False):  # A scalar has none.
            graph.join(own, other)


def _transpose(graph: _Graph, index: int, inputs: list[Dims], result: Dims) -> None:
    graph.pass_on(inputs[0], result, graph.program.ops[index].params["permutation"])


def _reshape(graph: _Graph, index: int, inputs: list[Dims], result: Dims) -> None:
    sizes = ([graph.sizes[dim] for dim in dims] for dims in (inputs[0], result))
    for axes_before, axes_after in runs(*sizes):
        before = tuple(inputs[0][axis] for axis in axes_before)
        after = tuple(result[axis] for axis in axes_after)
        if len(before) == len(after) == 1:
            graph.join(*before, *after)
        else:
            graph.relations.append(Reshape(before, after))


def _slice(graph: _Graph, index: int, inputs: list[Dims], result: Dims) -> None:
    op, shapes = graph.program.ops[index], graph.program.shapes
    [x], [y] = op.inputs, op.outputs
    if x in graph.stacks:
        _elementwise(graph, index, [graph.stacks[x][op.params["start"][0]]], result)
        return
    for axis, (whole, part) in enumerate(zip(inputs[0], result, strict=True)):
        span = [op.params[key][axis] for key in ("start", "stop", "step")]
        if shapes[x][axis] == shapes[y][axis]:
            graph.join(whole, part)
        elif symbols.is_symbolic(shapes[x][axis], *span):
            graph.fix(op.name, whole, part)
        else:
            graph.relations.append(Part(whole, part, np.arange(*span)))
            graph.slices.append(Part(whole, part, np.arange(*span)))


def _concatenate(graph: _Graph, index: int, inputs: list[Dims], result: Dims) -> None:
    op = graph.program.ops[index]
    axis, start = op.params["dimension"], 0
    for dims in inputs:
        graph.pass_on(dims, result, [None if a == axis else a for a in range(len(dims))])
        if symbols.is_symbolic(graph.program.shapes[op.outputs[0]][axis]):
            graph.fix(op.name, dims[axis], result[axis])
            continue
        places = np.arange(start, start := start + graph.sizes[dims[axis]])
        graph.relations.append(Part(result[axis], dims[axis], places))


def _pad(graph: _Graph, index: int, inputs: list[Dims], result: Dims) -> None:
    op = graph.program.ops[index]
    sides = graph.program.shapes[op.inputs[0]], op.params["padding_config"]
    for part, whole, size, (low, high, between) in zip(inputs[0], result, *sides, strict=True):
        if (low, high, between) == (0, 0, 0):
            graph.join(part, whole)
        elif symbols.is_symbolic(size, low, high) or between or min(low, high) < 0:
            graph.fix(op.name, part, whole)
        else:
            graph.relations.append(Part(whole, part, low + np.arange(size)))


def _rev(graph: _Graph, index: int, inputs: list[Dims], result: Dims) -> None:
    for axis, (before, after) in enumerate(zip(inputs[0], result, strict=True)):
        if axis in graph.program.ops[index].params["dimensions"]:
            graph.relations.append(Part(before, after, np.arange(graph.sizes[before])[::-1]))
        else:
            graph.join(before, after)


def _dot(graph: _Graph, index: int, inputs: list[Dims], result: Dims) -> None:
    op = graph.program.ops[index]
    graph.pass_on(inputs[1], inputs[0], operands.partners(op, 0))
    for side in (0, 1):
        graph.pass_on(inputs[side], result, operands.in_result(op, side))


def _convolution(graph: _Graph, index: int, inputs: list[Dims], result: Dims) -> object:
    op = graph.program.ops[index]
    if op.params["batch_group_count"] > 1 or op.inputs[1] in graph.program.from_data:
        return _UNKNOWN
    images, kernel, features = (
        [dims[axis] for axis in order]
        for dims, order in zip((*inputs, result), op.params["dimension_numbers"], strict=True)
    )
    graph.fix(op.name, *images[2:], *kernel[2:], *features[2:])
    graph.join(images[0], features[0])
    graph.join(kernel[0], features[1])
    if (count := op.params["feature_group_count"]) == 1:
        graph.join(images[1], kernel[1])
        return None
    groups, outputs_of_group = graph.new_axes((count, graph.sizes[kernel[0]] // count))
    graph.feature_groups[index] = groups
    graph.relations.append(Reshape((images[1],), (groups, kernel[1])))
    graph.relations.append(Reshape((kernel[0],), (groups, outputs_of_group)))
    return None


def _along_other_axes(graph: _Graph, index: int, inputs: list[Dims], result: Dims) -> object:
    """Reductions, pools and look-ups leave some axes of their first operand alone."""
    op = graph.program.ops[index]
    site = graph.program.site(op)
    sources = operands.unmixed(op, site.before[0], site.after)
    if len(sources) != len(result) or len(op.outputs) > 1:
        return _UNKNOWN
    graph.pass_on(inputs[0], result, sources)
    graph.fix(op.name, *(dim for axis, dim in enumerate(inputs[0]) if axis not in sources))
    graph.fix(op.name, *(dim for dim, axis in zip(result, sources, strict=True) if axis is None))
    graph.fix(op.name, *itertools.chain(*inputs[1:]))
    return None


_RULES: dict[str, Callable[[_Graph, int, list[Dims], Dims], object]] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    "broadcast": _elementwise,
    "transpose": _transpose,
    "reshape": _reshape,
    "slice": _slice,
    "concatenate": _concatenate,
    "pad": _pad,
    "rev": _rev,
    "dot_general": _dot,
    "conv_general_dilated": _convolution,
}
