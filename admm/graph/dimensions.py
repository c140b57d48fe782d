"""Which axes of a program's values must keep the same indices, if the program is made narrower.

In `relu(x @ a + b) @ c`, the columns of `a`, the entries of `b`, the last axis of the hidden values
and the rows of `c` are one dimension: to drop index 3 from one is to drop it from all. Dimensions
are numbered. Two relations connect dimensions of different sizes:

  Reshape   768 columns are 12 heads of 64, so a head goes with its 64 columns.
  Part      The queries are the first third of a fused layer's columns.

A dimension is fixed if an operation needs all of it, as a softmax does, or if nothing is known of
that operation. So are those of the model's inputs and outputs.

Each relation and each fix also notes the dimensions `around` it: those of the values that its
operation works on. A dimension is shared by many values, and this tells which are meant. In
attention, queries of (heads, query size) and values of (heads, value size) share the heads. A
reshape of the values says nothing of the queries' columns, and it lacks their size in `around`.

This file has the data, and `linking` reads it from a program. Everything that the library knows of
channels comes from it: what a budget removes together, what `shrink` cuts, what `equalize` scales.
"""

import collections
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from admm.graph.program import Program

Dims = tuple[int, ...]  # The dimension of each axis of a value.
Masks = list[np.ndarray]  # For each dimension, the indices that it keeps.

# The reasons for which a dimension is fixed, other than the name of an operation.
INPUT, OUTPUT, CONTROL_FLOW = "the model's input", "the model's output", "a loop or a branch"


class Reshape(NamedTuple):
    """Both runs of dimensions count through the same entries."""

    before: Dims
    after: Dims
    around: frozenset[int]  # All dimensions of the values that it connects.

    @property
    def dims(self) -> Dims:
        return self.before + self.after

    def both_ways(self) -> tuple[tuple[Dims, Dims], tuple[Dims, Dims]]:
        return (self.before, self.after), (self.after, self.before)


class Part(NamedTuple):
    """Index i of `part` is index `places[i]` of `whole`."""

    whole: int
    part: int
    places: np.ndarray
    around: frozenset[int]  # All dimensions of the values that it connects.

    @property
    def dims(self) -> Dims:
        return self.whole, self.part


class Fix(NamedTuple):
    """Something needs all indices of the dimensions `dims` of a value."""

    reason: str
    dims: Dims
    around: Dims  # All dimensions of that value.


class EvenSplit(NamedTuple):
    """A dimension that is cut into equal parts, as by `jnp.split` or PyTorch's `chunk`."""

    dim: int
    parts: int


class Dimensions(NamedTuple):
    """The dimensions of one program.

    Attributes:
      sizes: of each dimension.
      relations: between dimensions of different sizes.
      fixes: all that needs a whole dimension.
      fixed: the dimensions of those, each with its first reason.
      operands: for each needed operation that a leaf affects, by its number, those of each operand.
      values: those of each value that a leaf affects.
      leaves: by path, those of each slice of a stack, or of the whole leaf.
      feature_groups: for each grouped convolution, by its number, the dimension of its groups.
      unread: the indices of a dimension that no slice takes, though one might for a longer input.
        If a table of 512 positions is read as `table[:tokens]`, and the example has 7 tokens, these
        are 7 to 511. They must stay.
      even_splits: the dimensions that are cut into equal parts.
    """

    sizes: list[int]
    relations: list[Reshape | Part]
    fixes: list[Fix]
    fixed: dict[int, str]
    operands: dict[int, list[Dims]]
    values: dict[int, Dims]
    leaves: dict[str, list[Dims]]
    feature_groups: dict[int, int]
    unread: dict[int, np.ndarray]
    even_splits: list[EvenSplit]

    def shape(self, dims: Iterable[int]) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in dims)

    def of_leaf(self, path: str) -> list[int]:
        """Returns the dimensions of all slices of a leaf."""
        return [dim for dims in self.leaves[path] for dim in dims]

    def unused(self, program: Program) -> list[int]:
        """Returns the dimensions of the leaves that the outputs do not need. Those stay whole."""
        read: set[int] = set()
        for index in self.operands:
            read.update(program.ops[index].inputs)
        dims = []
        for path, value in program.leaves.items():
            if value not in read:
                dims += self.of_leaf(path)
        return dims

    def whole(self) -> Masks:
        """Returns masks that keep everything."""
        return [np.ones(size, bool) for size in self.sizes]

    def fixed_masks(self, more: Iterable[int] = ()) -> Masks:
        """Returns masks that keep only what can never go, and all of the dimensions `more`."""
        masks = [np.full(size, size == 1) for size in self.sizes]
        for dim in (*self.fixed, *more):
            masks[dim][:] = True
        for dim, unread in self.unread.items():
            masks[dim] |= unread
        return masks


# Making the masks of the dimensions agree with each other.
#
# If a column of a head is kept, so is the head, and then all of its columns. Each such step is a
# rule, and the rules are applied until none changes a mask.


class Terms(NamedTuple):
    """The terms of a product, laid out as its weights. A kept output keeps its terms' inputs."""

    dims: Dims
    kinds: tuple[str, ...]
    varying: np.ndarray  # Marks the terms that must be computed.


Rule = Reshape | Part | Terms
_Demands = Iterator[
    tuple[int, np.ndarray]
]  # Dimensions, each with the mask that a rule asks of it.


class MaskSolver:
    """Applies rules until the masks no longer change. They only grow, or if `dropping`, shrink."""

    def __init__(self, rules: Sequence[Rule], dropping: bool = False) -> None:
        self.rules = rules
        self.combine = np.logical_and if dropping else np.logical_or
        # For each dimension, the numbers of the rules that look at its mask.
        self.readers: dict[int, list[int]] = collections.defaultdict(list)
        for number, rule in enumerate(rules):
            for dim in _read_by(rule):
                self.readers[dim].append(number)

    def settle(self, masks: Masks, changed: Iterable[int] | None = None) -> set[int]:
        """Updates `masks` in place, and returns the dimensions whose masks it changed.

        If the masks agreed before, `changed` may name the only dimensions that differ since.
        """
        numbers = range(len(self.rules)) if changed is None else self._reading(changed)
        due = dict.fromkeys(numbers)  # An ordered set.
        updated = set()
        while due:
            number, _ = due.popitem()  # The last first, as needs travel backward.
            for dim, demand in _demands(self.rules[number], masks):
                mask = self.combine(masks[dim], demand)
                if not np.array_equal(mask, masks[dim]):
                    masks[dim] = mask
                    updated.add(dim)
                    due |= dict.fromkeys(self._reading([dim]))
        return updated

    def _reading(self, dims: Iterable[int]) -> Iterator[int]:
        for dim in dims:
            yield from self.readers.get(dim, ())


def _read_by(rule: Rule) -> Sequence[int]:
    if not isinstance(rule, Terms):
        return rule.dims
    return [dim for dim, kind in zip(rule.dims, rule.kinds, strict=True) if kind != "input"]


def _demands(rule: Rule, masks: Masks) -> _Demands:
    if isinstance(rule, Part):
        return _demands_of_part(rule, masks)
    if isinstance(rule, Reshape):
        return _demands_of_reshape(rule, masks)
    return _demands_of_terms(rule, masks)


def _demands_of_part(rule: Part, masks: Masks) -> _Demands:
    yield rule.part, masks[rule.whole][rule.places]
    whole = masks[rule.whole].copy()
    whole[rule.places] = masks[rule.part]
    yield rule.whole, whole


def _demands_of_reshape(rule: Reshape, masks: Masks) -> _Demands:
    """Each side keeps the smallest box that holds the entries of the other side.

    For 6 columns as (3, 2), the mask [1, 0, 0, 0, 0, 1] asks for [1, 0, 1] and [1, 1].
    """
    for source, target in rule.both_ways():
        entries = box([masks[dim] for dim in source])
        entries = entries.reshape([len(masks[dim]) for dim in target])
        yield from zip(target, _smallest_box(entries), strict=True)


def _demands_of_terms(rule: Terms, masks: Masks) -> _Demands:
    """An input stays if it has a term in some output that stays."""
    terms: Any = rule.varying
    for axis, (dim, kind) in enumerate(zip(rule.dims, rule.kinds, strict=True)):
        if kind != "input":
            kept: Any = masks[dim] if terms.shape[axis] > 1 else masks[dim].any(keepdims=True)
            terms = terms.any(axis, keepdims=True, where=_along(kept, axis, terms.ndim))
    for dim, kind, mask in zip(rule.dims, rule.kinds, _smallest_box(terms), strict=True):
        if kind == "input":
            yield dim, mask


def box(masks: Sequence[np.ndarray]) -> np.ndarray:
    """Marks the entries of an array that are kept along each of its axes."""
    return functools.reduce(np.logical_and.outer, masks, np.ones((), bool))


def _along(vector: np.ndarray, axis: int, rank: int) -> np.ndarray:
    """Lays a vector along one axis of an array of this rank."""
    shape = [1] * rank
    shape[axis] = -1
    return vector.reshape(shape)


def _smallest_box(entries: Any) -> list[np.ndarray]:
    """Returns the masks of the smallest box that holds the marked entries."""
    masks = []
    for axis in range(entries.ndim):
        other_axes = tuple(place for place in range(entries.ndim) if place != axis)
        masks.append(entries.any(other_axes))
    return masks
