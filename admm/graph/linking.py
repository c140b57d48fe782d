"""Reads a program's `Dimensions`.

At first each axis of each value is a dimension of its own. A rule for each operation then joins the
axes that are the same dimension, relates others, and fixes those that it needs whole. For
`y = x @ w`, with x of shape (batch, 4) and w of shape (4, 3):

  x[1] joins w[0]     the axes that are summed over
  x[0] joins y[0]     the batch
  w[1] joins y[1]     the layer's outputs
"""

import collections
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from admm.graph import moves, operands, symbols
from admm.graph.axes import Shape
from admm.graph.dimensions import (
    CONTROL_FLOW,
    INPUT,
    OUTPUT,
    Dimensions,
    Dims,
    EvenSplit,
    Fix,
    Part,
    Reshape,
)
from admm.graph.labels import Sources
from admm.graph.program import ELEMENTWISE, Op, Program


def find_dimensions(program: Program, fixed_outputs: bool = True) -> Dimensions:
    """Goes through the operations that the outputs need, once."""
    graph = _AxisGraph(program)
    for index in program.needed():
        op = program.ops[index]
        if graph.values.keys().isdisjoint(op.inputs):
            graph.note_repeating_axes(op)
            continue
        inputs = [graph.operand(value) for value in op.inputs]
        outputs = [graph.new_value(value) for value in op.outputs]
        graph.operands[index] = inputs
        if _may_be_skipped(op):
            graph.fix_all(CONTROL_FLOW, *inputs, *outputs)
        is_empty = any(0 in program.shapes[value] for value in (*op.inputs, *op.outputs))
        if is_empty or not _follow(graph, _Step(index, op, inputs, outputs[0])):
            graph.fix_all(op.name, *inputs, *outputs)
    if fixed_outputs:
        graph.fix_all(OUTPUT, *(graph.values.get(value, ()) for value in program.outputs))
    _join_equal_factors(graph)
    return _renumbered(graph)


def _may_be_skipped(op: Op) -> bool:
    """Tells whether an operation was inlined from a branch, or from a loop over time.

    That happens only if `program.runnable` is false, as in `trace`. The program that `shrink` runs
    keeps such a branch or loop as one operation, which it cannot narrow.
    """
    caller = op.caller
    if caller is None:
        return False
    in_branch = caller.name == "cond" and not caller.params.get("branches_platforms")
    return op.repeats != 1 or in_branch or caller.name == "while" or _may_be_skipped(caller)


class _AxisGraph:
    """Gives each axis a number, and joins numbers into dimensions. See `Dimensions` for fields."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.sizes: list[int] = []
        self.parents: list[int] = []  # A union-find forest. Each tree is one dimension.
        self.relations: list[Reshape | Part] = []
        self.fixes: list[Fix] = []
        self.operands: dict[int, list[Dims]] = {}
        self.values: dict[int, Dims] = {}
        self.feature_groups: dict[int, int] = {}
        self.slices: list[Part] = []  # The relations that come from a slice.
        self.repeating: dict[int, set[int]] = {}  # The axes along which a value is broadcast.
        for value in program.leaves.values():
            self.new_value(value)
        # The layers of a stack may each keep other indices, so each gets dimensions of its own.
        self.stacks: dict[int, list[Dims]] = {}
        for value in _stacks(program):
            length, *layer_shape = program.shapes[value]
            self.stacks[value] = [self.new_axes((1, *layer_shape)) for _ in range(length)]

    def new_axes(self, shape: Shape) -> Dims:
        numbers = range(len(self.sizes), len(self.sizes) + len(shape))
        self.sizes += map(symbols.example, shape)
        self.parents += numbers
        return tuple(numbers)

    def new_value(self, value: int) -> Dims:
        self.values[value] = self.new_axes(self.program.shapes[value])
        return self.values[value]

    def operand(self, value: int) -> Dims:
        """Returns the dimensions of a value, as one operation reads it.

        A value that no leaf affects is computed whole, and each reader takes what it needs. So it
        gets new dimensions each time, and one attention mask does not make all layers keep the
        same heads.
        """
        if value in self.values:
            return self.values[value]
        dims = self.new_axes(self.program.shapes[value])
        if value in self.program.from_data:
            repeating = self.repeating.get(value, ())
            varying = [dim for axis, dim in enumerate(dims) if axis not in repeating]
            self.fix(INPUT, varying, around=dims)
        return dims

    def note_repeating_axes(self, op: Op) -> None:
        """Notes the axes along which a result that no leaf affects only repeats the input."""
        if op.name != "broadcast" and op.name not in ELEMENTWISE:
            return
        shapes, result = self.program.shapes, op.outputs[0]
        axes = set(range(len(shapes[result])))
        for value in self.program.from_data.intersection(op.inputs):
            long_axes = {axis for axis, size in enumerate(shapes[value]) if size != 1}
            axes -= long_axes - self.repeating.get(value, set())
        self.repeating[result] = axes

    def root(self, dim: int) -> int:
        while self.parents[dim] != dim:
            grandparent = self.parents[self.parents[dim]]
            self.parents[dim] = grandparent  # Shortens the way for the next time.
            dim = grandparent
        return dim

    def join(self, first: int, second: int) -> None:
        """An axis of length 1 is broadcast against any other, and so joins nothing."""
        if self.sizes[first] == self.sizes[second] != 1:
            self.parents[self.root(first)] = self.root(second)

    def join_axes(self, operand: Dims, result: Dims) -> None:
        for before, after in zip(operand, result, strict=False):  # A scalar has none.
            self.join(before, after)

    def pass_on(self, operand: Dims, result: Dims, sources: Sources) -> None:
        for dim, source in zip(result, sources, strict=True):
            if source is not None:
                self.join(operand[source], dim)

    def fix(self, reason: str, dims: Sequence[int], around: Sequence[int]) -> None:
        if dims:
            self.fixes.append(Fix(reason, tuple(dims), tuple(around)))

    def fix_all(self, reason: str, *values: Dims) -> None:
        for dims in values:
            self.fix(reason, dims, around=dims)


def _stacks(program: Program) -> Iterator[int]:
    """Yields the leaves that are only read one slice at a time, and each slice at least once."""
    readers = program.readers()
    for leaf in set(program.leaves.values()) - set(program.outputs):
        shape = program.shapes[leaf]
        picked = []
        for op in readers[leaf]:
            if op.name == "slice" and program.shapes[op.outputs[0]] == (1, *shape[1:]):
                picked.append(op.params["start"][0])
        if picked and len(picked) == len(readers[leaf]) and len(set(picked)) == shape[0]:
            yield leaf


# The rules.


class _Step(NamedTuple):
    """An operation, with the dimensions of its operands and of its first result."""

    number: int
    op: Op
    inputs: list[Dims]
    result: Dims


def _follow(graph: _AxisGraph, step: _Step) -> bool:
    """Applies the operation's rule. Returns False if there is none."""
    name = step.op.name
    if name in ELEMENTWISE:
        for operand in step.inputs:
            graph.join_axes(operand, step.result)
    elif name == "slice" and step.op.inputs[0] in graph.stacks:
        layers = graph.stacks[step.op.inputs[0]]
        graph.join_axes(layers[step.op.params["start"][0]], step.result)
    elif name in moves.MOVES:
        _move(graph, step)
    elif name == "dot_general":
        _dot(graph, step)
    elif name == "conv_general_dilated":
        return _convolution(graph, step)
    else:
        return _along_other_axes(graph, step)
    return True


def _move(graph: _AxisGraph, step: _Step) -> None:
    op, result = step.op, step.result
    site = graph.program.site(op)
    for number, operand in enumerate(step.inputs):
        around = frozenset(operand + result)
        for link in moves.MOVES[op.name].links(site, number):
            match link:
                case moves.Same(before, after):
                    graph.join(operand[before], result[after])
                case moves.Regrouped(old_run, new_run):
                    old_dims = tuple(operand[axis] for axis in old_run)
                    new_dims = tuple(result[axis] for axis in new_run)
                    graph.relations.append(Reshape(old_dims, new_dims, around))
                case moves.Taken(axis, places):
                    part = Part(operand[axis], result[axis], places, around)
                    graph.relations.append(part)
                    if op.name == "slice":
                        graph.slices.append(part)
                case moves.Inserted(axis, places):
                    graph.relations.append(Part(result[axis], operand[axis], places, around))
                case moves.Untraceable(axis):
                    graph.fix(op.name, [operand[axis]], around=operand)
                    graph.fix(op.name, [result[axis]], around=result)


def _dot(graph: _AxisGraph, step: _Step) -> None:
    left, right = step.inputs
    graph.pass_on(right, left, operands.partners(step.op, 0))
    graph.pass_on(left, step.result, operands.in_result(step.op, 0))
    graph.pass_on(right, step.result, operands.in_result(step.op, 1))


def _convolution(graph: _AxisGraph, step: _Step) -> bool:
    op = step.op
    if op.params["batch_group_count"] > 1 or op.inputs[1] in graph.program.from_data:
        return False
    image_axes, kernel_axes, result_axes = op.params["dimension_numbers"]
    images = [step.inputs[0][axis] for axis in image_axes]  # Batch, channels, positions.
    kernel = [step.inputs[1][axis] for axis in kernel_axes]  # Outputs, inputs, window.
    features = [step.result[axis] for axis in result_axes]  # Batch, channels, positions.
    for dims in (images, kernel, features):
        graph.fix(op.name, dims[2:], around=dims)
    graph.join(images[0], features[0])
    graph.join(kernel[0], features[1])
    group_count = op.params["feature_group_count"]
    if group_count == 1:
        graph.join(images[1], kernel[1])
        return True
    # The channels on both sides are groups × channels of a group.
    groups, group_outputs = graph.new_axes((group_count, graph.sizes[kernel[0]] // group_count))
    graph.feature_groups[step.number] = groups
    for channels, of_group in ((images[1], kernel[1]), (kernel[0], group_outputs)):
        around = frozenset((channels, groups, of_group))
        graph.relations.append(Reshape((channels,), (groups, of_group), around))
    return True


def _along_other_axes(graph: _AxisGraph, step: _Step) -> bool:
    """Reductions, pools and look-ups leave some axes of their first operand alone."""
    op, result = step.op, step.result
    site = graph.program.site(op)
    operand, *others = step.inputs
    sources = operands.unmixed(op, site.before[0], site.after)
    if len(sources) != len(result) or len(op.outputs) > 1:
        return False
    graph.pass_on(operand, result, sources)
    mixed = [dim for axis, dim in enumerate(operand) if axis not in sources]
    new = [dim for dim, source in zip(result, sources, strict=True) if source is None]
    graph.fix(op.name, mixed, around=operand)
    graph.fix(op.name, new, around=result)
    graph.fix_all(op.name, *others)
    return True


# The last steps.


def _join_equal_factors(graph: _AxisGraph) -> None:
    """Joins the dimensions that come out equal when the same entries are reshaped twice.

    PyTorch merges (batch 2, heads 12) into one axis of 24, and later splits that into (2, 12)
    again. No rule connects the new batch with the old one. But both count through the same 24
    entries in the same order, so they are one dimension, and so are the heads.

    This holds from either end of two runs, for as long as their sizes agree. If the 24 is also
    split into (2, 3, 4), its 2 is the batch too, and the other two stay unjoined.
    """
    # By the entries, the end, and the sizes from that end on: the first dimension found there.
    first_found: dict[tuple[Dims, str, Shape], int] = {}
    for relation in graph.relations:
        if not isinstance(relation, Reshape):
            continue
        for source, factors in relation.both_ways():
            entries = tuple(graph.root(dim) for dim in source)
            for end, from_end in (("front", factors), ("back", factors[::-1])):
                sizes: Shape = ()
                for dim in from_end:
                    sizes += (graph.sizes[dim],)
                    graph.join(first_found.setdefault((entries, end, sizes), dim), dim)


def _renumbered(graph: _AxisGraph) -> Dimensions:
    """Gives each tree of joined axes one number, counting from 0."""
    root_of = [graph.root(axis) for axis in range(len(graph.sizes))]
    roots, inverse = np.unique(np.array(root_of, int), return_inverse=True)
    number: list[int] = inverse.tolist()
    sizes = [graph.sizes[root] for root in roots]

    def renamed(dims: Dims) -> Dims:
        return tuple(number[dim] for dim in dims)

    def renamed_part(part: Part) -> Part:
        around = frozenset(number[dim] for dim in part.around)
        return Part(number[part.whole], number[part.part], part.places, around)

    relations: list[Reshape | Part] = []
    for relation in graph.relations:
        if isinstance(relation, Part):
            relations.append(renamed_part(relation))
        else:
            around = frozenset(number[dim] for dim in relation.around)
            relations.append(Reshape(renamed(relation.before), renamed(relation.after), around))

    fixes = [Fix(fix.reason, renamed(fix.dims), renamed(fix.around)) for fix in graph.fixes]
    fixed: dict[int, str] = {}
    for fix in fixes:
        for dim in fix.dims:
            fixed.setdefault(dim, fix.reason)

    leaves = {}
    for path, value in graph.program.leaves.items():
        leaves[path] = list(map(renamed, graph.stacks.get(value, [graph.values[value]])))

    slices = list(map(renamed_part, graph.slices))
    return Dimensions(
        sizes=sizes,
        relations=relations,
        fixes=list(dict.fromkeys(fixes)),
        fixed=fixed,
        operands={index: list(map(renamed, inputs)) for index, inputs in graph.operands.items()},
        values={value: renamed(dims) for value, dims in graph.values.items()},
        leaves=leaves,
        feature_groups={index: number[dim] for index, dim in graph.feature_groups.items()},
        unread=_unread(slices, sizes),
        even_splits=_even_splits(slices, sizes),
    )


def _unread(slices: list[Part], sizes: list[int]) -> dict[int, np.ndarray]:
    """Marks, in each dimension that is sliced, the indices that no slice takes."""
    unread = {part.whole: np.ones(sizes[part.whole], bool) for part in slices}
    for part in slices:
        unread[part.whole][part.places] = False
    return {dim: mask for dim, mask in unread.items() if mask.any()}


def _even_splits(slices: list[Part], sizes: list[int]) -> list[EvenSplit]:
    """Finds slices of one length that tile a dimension, as [0:4], [4:8] and [8:12] tile 12."""
    starts = collections.defaultdict(set)  # By the dimension and the length of the slice.
    for part in slices:
        length = len(part.places)
        start = int(part.places[0])
        is_unbroken = part.places[-1] == start + length - 1
        if length > 1 and is_unbroken and start % length == 0:
            starts[part.whole, length].add(start)
    splits = []
    for (dim, length), found in starts.items():
        if len(found) * length == sizes[dim]:
            splits.append(EvenSplit(dim, len(found)))
    return splits
