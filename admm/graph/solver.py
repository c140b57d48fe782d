"""Makes the masks of a program's dimensions agree with each other.

If a column of a head is kept, so is the head, and then all of its columns. Each such step is a
rule, and the rules are applied until none changes a mask.
"""

import collections
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from admm.graph.dimensions import Dims, Masks, Part, Reshape


class Terms(NamedTuple):
    """The terms of a product, laid out as its weights. A kept output keeps its terms' inputs."""

    dims: Dims
    kinds: tuple[str, ...]
    varying: np.ndarray  # Marks the terms that must be computed.


Rule = Reshape | Part | Terms
Demands = Iterator[tuple[int, np.ndarray]]  # Dimensions, each with the mask that a rule asks of it.


class Solver:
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


def _demands(rule: Rule, masks: Masks) -> Demands:
    if isinstance(rule, Part):
        return _demands_of_part(rule, masks)
    if isinstance(rule, Reshape):
        return _demands_of_reshape(rule, masks)
    return _demands_of_terms(rule, masks)


def _demands_of_part(rule: Part, masks: Masks) -> Demands:
    yield rule.part, masks[rule.whole][rule.places]
    whole = masks[rule.whole].copy()
    whole[rule.places] = masks[rule.part]
    yield rule.whole, whole


def _demands_of_reshape(rule: Reshape, masks: Masks) -> Demands:
    """Each side keeps the smallest box that holds the entries of the other side.

    For 6 columns as (3, 2), the mask [1, 0, 0, 0, 0, 1] asks for [1, 0, 1] and [1, 1].
    """
    for source, target in rule.both_ways():
        entries = box([masks[dim] for dim in source])
        entries = entries.reshape([len(masks[dim]) for dim in target])
        yield from zip(target, _smallest_box(entries), strict=True)


def _demands_of_terms(rule: Terms, masks: Masks) -> Demands:
    """An input stays if it has a term in some output that stays."""
    terms: Any = rule.varying
    for axis, (dim, kind) in enumerate(zip(rule.dims, rule.kinds, strict=True)):
        if kind != "input":
            kept: Any = masks[dim] if terms.shape[axis] > 1 else masks[dim].any(keepdims=True)
            terms = terms.any(axis, keepdims=True, where=along(kept, axis, terms.ndim))
    for dim, kind, mask in zip(rule.dims, rule.kinds, _smallest_box(terms), strict=True):
        if kind == "input":
            yield dim, mask


def box(masks: Sequence[np.ndarray]) -> np.ndarray:
    """Marks the entries of an array that are kept along each of its axes."""
    return functools.reduce(np.logical_and.outer, masks, np.ones((), bool))


def along(vector: np.ndarray, axis: int, rank: int) -> np.ndarray:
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
