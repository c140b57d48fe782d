"""Numbers the channels: the entries of different leaves that must be removed together.

Take Conv → BatchNorm → Conv. Channel 3 is the first kernel's `[..., 3]`, which writes it, the
norm's `scale[3]` and `bias[3]`, and the second kernel's `[..., 3, :]`, which reads it. All of these
axes are one dimension, so it is enough to label that dimension's indices.

Some dimensions get labels to start with, and the labels spread across the relations. Where two meet
at one index they are tied, and the connected components are the channels. For a layer of 4 outputs
whose halves are multiplied, as in a gated MLP:

  the outputs                 a b c d
  the halves, one dimension   a b   and   c d     so a is tied to c, and b to d
  the channels                1 2 1 2

A reshape can spread labels over several dimensions: 6 columns that are split into (3 heads, 2) have
labels of shape (3, 2). If the second dimension must stay whole, the labels are tied along it, and a
whole head is one channel. So the dimensions that stay whole decide how fine the channels are.
`outputs` keeps none whole, and `removable` all those that `shrink` cannot cut.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from admm.graph import labels
from admm.graph.axes import Shape
from admm.graph.dimensions import CONTROL_FLOW, INPUT, Dimensions, Dims, Part, Reshape
from admm.graph.labelling import (
    UNLABELLED,
    Labelling,
    labels_on,
    labels_on_leaf,
    varies_along_inputs,
)
from admm.graph.roles import Reading

FIXED = 0  # The channel of all that cannot go.


@dataclasses.dataclass(frozen=True, eq=False)
class Ties:
    """A model's channels, numbered from 1.

    Attributes:
      reading: the model.
      dimensions: its dimensions.
      total: one more than the last channel.
      labelling: the channels on the dimensions.
      changing: the paths of the leaves that get zeros where a channel goes.
      outputs: the channel that each entry of a layer writes, laid out as `members` are. Only
        `outputs.tie_outputs` fills this and `readers`. For removable channels both are empty.
      readers: the layers that read another layer's outputs, and so lose inputs with them.
    """

    reading: Reading
    dimensions: Dimensions
    total: int
    labelling: Labelling
    changing: Collection[str]
    outputs: dict[str, np.ndarray]
    readers: Collection[str] = ()

    def along(self, dim: int) -> np.ndarray:
        """Returns the channel of each index of a dimension."""
        if (dim,) in self.labelling:
            return self.labelling[(dim,)]
        return np.full(self.dimensions.sizes[dim], FIXED)

    def on(self, dims: Dims) -> list[np.ndarray]:
        """Returns the channels of a value with these dimensions, in arrays that broadcast to it."""
        return labels_on(self.labelling, dims)

    @functools.cached_property
    def members(self) -> dict[str, list[np.ndarray]]:
        """By path, all channels that each entry of a leaf writes, reads or adjusts.

        The arrays broadcast against the leaf, reshaped to `Leaf.shape_by_kind`. A kernel of shape
        (3, 3, 8, 16) has one of shape (1, 1, 1, 16) and one of shape (1, 1, 8, 1).
        """
        members = {}
        for path, leaf in self.reading.leaves.items():
            if path not in self.changing:
                continue
            arrays = labels_on_leaf(self.labelling, self.dimensions, path, leaf, absent=FIXED)
            if leaf.axes and path in self.outputs:  # First what it writes, then what it reads.
                read = [array for array in arrays if varies_along_inputs(array, leaf.axes)]
                arrays = [self.outputs[path], *(read if path in self.readers else ())]
            arrays = [array for array in arrays if (array != FIXED).any()]
            if arrays:
                members[path] = arrays
        return members

    @functools.cached_property
    def mixed(self) -> dict[str, np.ndarray]:
        """By operation, the channels that it mixes with others, as a LayerNorm does.

        The model's output counts as such an operation.
        """
        found = collections.defaultdict(list)
        for fix in self.dimensions.fixes:
            if fix.reason in (INPUT, CONTROL_FLOW):
                continue
            for array in self.on(fix.around):
                if any(fix.around[axis] in fix.dims for axis in labels.varying_axes(array)):
                    found[fix.reason].append(array[array != FIXED])
        return {reason: np.unique(np.concatenate(arrays)) for reason, arrays in found.items()}

    def even_splits(self) -> list[np.ndarray]:
        """Returns the channels of each dimension that is cut into equal parts, as [part, index]."""
        splits = [self.along(dim).reshape(parts, -1) for dim, parts in self.dimensions.even_splits]
        return [parts for parts in splits if (parts != FIXED).any()]


class Graph:
    """Labels, and the ties between them, as they spread. Label 0 is FIXED."""

    def __init__(
        self, dimensions: Dimensions, whole: Collection[int] = (), closed: Collection[int] = ()
    ) -> None:
        """Starts without labels.

        Args:
          dimensions: those of the model.
          whole: the dimensions along which labels are tied.
          closed: the dimensions that labels do not enter.
        """
        self.dimensions, self.whole, self.closed = dimensions, whole, closed
        self.count = 1
        self.labelling: Labelling = {}
        self.edges: list[np.ndarray] = []  # Each is [end, edge].
        self.to_spread: dict[Dims, None] = {}  # An ordered set.

    def new_labels(self, shape: Shape) -> np.ndarray:
        first = self.count
        self.count += math.prod(shape)
        return np.arange(first, self.count).reshape(shape)

    def tie(self, first: np.ndarray, second: np.ndarray) -> None:
        """Ties the labels that meet, entry by entry."""
        first, second = np.broadcast_arrays(first, second)
        meet = (first != second) & (first != UNLABELLED) & (second != UNLABELLED)
        self.edges.append(np.stack([first[meet], second[meet]]))

    def label(self, dims: Dims, new: np.ndarray) -> None:
        """Puts labels on these dimensions, and ties them to any that are there already."""
        for axis in labels.varying_axes(new):
            if dims[axis] in self.whole:
                one_for_all = new.max(axis, keepdims=True)
                self.tie(new, one_for_all)
                new = one_for_all
        new = labels.compact(new)
        axes = sorted(labels.varying_axes(new), key=dims.__getitem__)
        key = tuple(dims[axis] for axis in axes)
        if not key or len(set(key)) < len(key) or any(dim in self.closed for dim in key):
            return
        new = labels.arranged(new, axes)
        if key in self.labelling:
            old = self.labelling[key]
            self.tie(old, new)
            new = np.where(old == UNLABELLED, new, old)
            if np.array_equal(new, old):
                return
        self.labelling[key] = new
        self.to_spread[key] = None

    def spread(self) -> None:
        """Carries labels across the relations, both ways, until no index gets a first one."""
        relations_of: dict[int, dict[int, Reshape | Part]] = collections.defaultdict(dict)
        for number, relation in enumerate(self.dimensions.relations):
            for dim in relation.dims:
                relations_of[dim][number] = relation
        while self.to_spread:
            key, _ = self.to_spread.popitem()
            touching: dict[int, Reshape | Part] = {}
            for dim in key:
                touching |= relations_of[dim]
            for relation in touching.values():
                if relation.around.issuperset(key):
                    for dims, carried in self._across(relation, key):
                        self.label(dims, carried)

    def _across(self, relation: Reshape | Part, key: Dims) -> Iterator[tuple[Dims, np.ndarray]]:
        """Yields the labels of `key` as they are on the relation's other side."""
        known, shape = self.labelling[key], self.dimensions.shape
        if isinstance(relation, Reshape):
            for source, target in relation.both_ways():
                beside = tuple(dim for dim in key if dim not in source)
                if beside != key and len(set(source)) == len(source):
                    before, after = beside + source, beside + target
                    sources = [key.index(dim) if dim in key else None for dim in before]
                    in_order = labels.arranged(known, sources)
                    yield after, labels.reshaped(in_order, shape(before), shape(after))
            return
        if relation.whole in key:
            axis = key.index(relation.whole)
            yield _replaced(key, axis, relation.part), known.take(relation.places, axis)
        if relation.part in key:
            axis = key.index(relation.part)
            dims = _replaced(key, axis, relation.whole)
            on_whole = np.full(shape(dims), UNLABELLED)
            np.moveaxis(on_whole, axis, 0)[relation.places] = np.moveaxis(known, axis, 0)
            yield dims, on_whole

    def components(
        self, reading: Reading, changing: Collection[str], outputs: dict[str, np.ndarray]
    ) -> Ties:
        """Turns each set of tied labels into one channel."""
        import scipy.sparse.csgraph  # It is slow to import, and only budgets of channels need it.

        ends = np.concatenate([np.zeros((2, 0), int), *self.edges], axis=1)
        edges = scipy.sparse.coo_array((np.ones(ends.shape[1], bool), ends), (self.count,) * 2)
        total, channel_of = scipy.sparse.csgraph.connected_components(edges, directed=False)
        assert channel_of[FIXED] == FIXED
        channel_of = np.append(channel_of, FIXED)  # For UNLABELLED, which indexes the last.
        return Ties(
            reading=reading,
            dimensions=self.dimensions,
            total=total,
            labelling={dims: channel_of[found] for dims, found in self.labelling.items()},
            changing=changing,
            outputs={path: channel_of[found] for path, found in outputs.items()},
        )


def group_by_places(rows: Iterable[np.ndarray]) -> dict[tuple[tuple[int, int], ...], list[int]]:
    """Groups the channels that stand in the same rows, equally often.

    A group's key has a (row, count) pair for each row that holds its channels. The rows [1, 2, 3]
    and [3, 3, FIXED] give {((0, 1),): [1, 2], ((0, 1), (1, 2)): [3]}.
    """
    places = collections.defaultdict(list)
    for number, row in enumerate(rows):
        for channel, count in collections.Counter(row.tolist()).items():
            places[channel].append((number, count))
    places.pop(FIXED, None)
    groups = collections.defaultdict(list)
    for channel in sorted(places):
        groups[tuple(places[channel])].append(channel)
    return groups


def _replaced(dims: Dims, axis: int, dim: int) -> Dims:
    return (*dims[:axis], dim, *dims[axis + 1 :])
