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
`tie_outputs` keeps none whole, and `removable` all those that `shrink` cannot cut.
"""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from admm.graph import labels, roles
from admm.graph.axes import SUMMED, Axes, Shape, axes_of_kind, runs
from admm.graph.dimensions import CONTROL_FLOW, INPUT, Dimensions, Dims, Part, Reshape
from admm.graph.roles import Leaf, Reading

FIXED = 0  # The channel of all that cannot go.
_UNLABELLED = -1

# By some dimensions, in rising order: a label for each combination of their indices.
Labelling = dict[Dims, np.ndarray]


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
        `tie_outputs` fills this and `readers`. For removable channels both are empty.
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
        return _labels_on(self.labelling, dims)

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
            arrays = _labels_on_leaf(self.labelling, self.dimensions, path, leaf, absent=FIXED)
            if leaf.axes and path in self.outputs:  # First what it writes, then what it reads.
                read = [array for array in arrays if _varies_along_inputs(array, leaf.axes)]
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


class LabelGraph:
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
        self.dimensions = dimensions
        self.whole = whole
        self.closed = closed
        self.count = 1
        self.labelling: Labelling = {}
        self.edges: list[np.ndarray] = []  # Each has the shape (2, n): n pairs of tied labels.
        self.to_spread: dict[Dims, None] = {}  # An ordered set.

    def new_labels(self, shape: Shape) -> np.ndarray:
        first = self.count
        self.count += math.prod(shape)
        return np.arange(first, self.count).reshape(shape)

    def tie(self, first: np.ndarray, second: np.ndarray) -> None:
        """Ties the labels that meet, entry by entry."""
        first, second = np.broadcast_arrays(first, second)
        meet = (first != second) & (first != _UNLABELLED) & (second != _UNLABELLED)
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
        # Labels are kept only where they tell apart the indices of distinct dimensions. Any ties
        # that were made above remain.
        if not key:  # One label for all entries names no index that could be cut.
            return
        if len(set(key)) < len(key):  # In x.T @ x, entry (i, j) belongs to no single channel.
            return
        if any(dim in self.closed for dim in key):  # `tie_outputs` says why it closes some.
            return
        new = labels.arranged(new, axes)
        if key in self.labelling:
            old = self.labelling[key]
            self.tie(old, new)
            new = np.where(old == _UNLABELLED, new, old)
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
                # Labels cross only where the related values have all of their dimensions.
                if relation.around.issuperset(key):
                    for dims, carried in self._across(relation, key):
                        self.label(dims, carried)

    def _across(self, relation: Reshape | Part, key: Dims) -> Iterator[tuple[Dims, np.ndarray]]:
        """Yields the labels of `key` as they are on the relation's other side."""
        known, shape = self.labelling[key], self.dimensions.shape
        if isinstance(relation, Reshape):
            for source, target in relation.both_ways():
                beside = tuple(dim for dim in key if dim not in source)
                # The reshape must touch these labels, and its source must repeat no dimension.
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
            on_whole = np.full(shape(dims), _UNLABELLED)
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
        channel_of = np.append(channel_of.astype(int), FIXED)  # _UNLABELLED indexes the last.
        return Ties(
            reading=reading,
            dimensions=self.dimensions,
            total=total,
            labelling={dims: channel_of[found] for dims, found in self.labelling.items()},
            changing=changing,
            outputs={path: channel_of[found] for path, found in outputs.items()},
        )


def _replaced(dims: Dims, axis: int, dim: int) -> Dims:
    return (*dims[:axis], dim, *dims[axis + 1 :])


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


def tie_outputs(reading: Reading, dimensions: Dimensions) -> Ties:
    """Gives each output of each layer a channel, whether or not `shrink` could take it out.

    These are the finest channels, as `Channels` and `equalize` need them. No dimension is held
    whole, so column 5 of head 3 is a channel of its own, which the queries share with the keys.
    """
    layers = {path: leaf for path, leaf in reading.leaves.items() if leaf.axes}
    # A flat leaf has its inputs and outputs along one dimension. Labels that met there would tie
    # every input to every output.
    flat_dims: set[int] = set()
    for path, leaf in layers.items():
        for dims in dimensions.leaves[path]:
            flat_dims.update(dims[axis] for axis in flat_axes(leaf))
    graph = LabelGraph(dimensions, closed=flat_dims)

    outputs = {}
    for path, leaf in layers.items():
        assert leaf.axes
        outputs[path] = graph.new_labels(leaf.axes.without(*SUMMED))
        on_leaf = labels.reshaped(outputs[path], leaf.axes.shape, leaf.shape)
        slices = dimensions.leaves[path]
        for number, dims in enumerate(slices):
            is_stacked = len(slices) > 1 and len(on_leaf) > 1
            on_slice = on_leaf[number : number + 1] if is_stacked else on_leaf
            pieces = _unflattened(dimensions, dims, leaf)
            shapes = dimensions.shape(dims), dimensions.shape(pieces)
            graph.label(pieces, labels.reshaped(on_slice, *shapes))
    graph.spread()

    # A layer's outputs may also have labels along fewer axes. Say that 2 key heads of size 8 serve
    # 4 query heads, whose kernel has the output axes (2, 2, 8). The keys' labels lie on it as
    # (2, 1, 8), and each is tied to both of its queries. So the 32 + 16 outputs are 16 channels.
    for path, leaf in layers.items():
        assert leaf.axes
        output_axes = axes_of_kind(leaf.axes.kinds, "output")
        for array in _labels_on_leaf(graph.labelling, dimensions, path, leaf, finest_only=False):
            along_outputs = not labels.varying_axes(array).isdisjoint(output_axes)
            if along_outputs and not _varies_along_inputs(array, leaf.axes):
                graph.tie(outputs[path], array)
    _label_grouped_kernels(graph, reading)

    readers, adjusters = _met_by_channels(reading, dimensions, graph.labelling)
    # A weight-normalised matrix gets no zeros, since a row of them would give 0 / 0.
    changing = (layers.keys() | adjusters) - roles.normalised(reading)
    return dataclasses.replace(graph.components(reading, changing, outputs), readers=readers)


def _met_by_channels(
    reading: Reading, dimensions: Dimensions, labelling: Labelling
) -> tuple[set[str], set[str]]:
    """Returns the layers that read some layer's outputs, and the biases and scales on the way.

    A dimension can be older than its channels. A transformer's first queries read the residual
    stream before any layer has added to it, so they lose nothing when such a layer loses an output.
    """
    layers_at = collections.defaultdict(list)
    for product in reading.products:
        layers_at[product.op].append(product.view.path)
    readers: set[str] = set()
    adjusters: set[str] = set()
    with_channels: set[int] = set()  # The values that hold outputs of a layer.
    for index in dimensions.operands:
        op = reading.program.ops[index]
        meets_channels = not with_channels.isdisjoint(op.inputs)
        if meets_channels:
            readers.update(layers_at.get(index, ()))
            adjusters |= roles.biases_and_scales(reading, op)
        result = op.outputs[0]
        is_labelled = bool(_labels_on(labelling, dimensions.values[result]))
        if is_labelled and (meets_channels or index in layers_at):
            with_channels.add(result)
    return readers, adjusters


def _label_grouped_kernels(graph: LabelGraph, reading: Reading) -> None:
    """In a grouped convolution, which channel a weight reads depends on its output too."""
    dimensions = graph.dimensions
    for index, groups in dimensions.feature_groups.items():
        output_axis, input_axis, *_ = reading.program.ops[index].params["dimension_numbers"][1]
        _, kernel = dimensions.operands[index]
        outputs, inputs = kernel[output_axis], kernel[input_axis]
        for by_group in _labels_on(graph.labelling, (groups, inputs)):
            if labels.varying_axes(by_group) == {0, 1}:
                outputs_of_group = dimensions.sizes[outputs] // dimensions.sizes[groups]
                graph.label((outputs, inputs), by_group.repeat(outputs_of_group, axis=0))


# Laying labels out along the axes of a value or a leaf.
#
# Say that dimension 7 has the labels [a, b, c]. A value with the dimensions (2, 7, 4) then has them
# in an array of shape (1, 3, 1). Labels may also span several dimensions, as (heads, size) do.


def _labels_on(labelling: Labelling, dims: Dims) -> list[np.ndarray]:
    """Lays out the labels of each combination of these dimensions along their axes."""
    arrays = []
    by_dim = sorted(range(len(dims)), key=dims.__getitem__)
    for count in range(1, len(dims) + 1):
        for axes in itertools.combinations(by_dim, count):
            found = labelling.get(tuple(dims[axis] for axis in axes))
            if found is not None:
                sources = [axes.index(axis) if axis in axes else None for axis in range(len(dims))]
                arrays.append(labels.arranged(found, sources))
    return arrays


def _labels_on_leaf(
    labelling: Labelling,
    dimensions: Dimensions,
    path: str,
    leaf: Leaf,
    absent: int = _UNLABELLED,
    finest_only: bool = True,
) -> list[np.ndarray]:
    """Returns a leaf's labels, in arrays that broadcast to `leaf.shape_by_kind`.

    Args:
      absent: the label for a slice of a stack that has none where another slice has some.
      finest_only: leaves out the labels along some axes if there are others along more of them.
    """
    slices = dimensions.leaves[path]
    slice_shapes = [dimensions.shape(dims) for dims in slices]
    nothing = np.full((1,) * len(leaf.shape), absent)
    # By the axes that they vary along, the labels of each slice.
    by_axes: dict[frozenset[int], list[np.ndarray]] = {}
    for number, dims in enumerate(slices):
        pieces = _unflattened(dimensions, dims, leaf)
        for array in _labels_on(labelling, pieces):
            axes = frozenset(labels.varying_axes(array))
            on_slice = labels.reshaped(array, dimensions.shape(pieces), slice_shapes[number])
            by_axes.setdefault(axes, [nothing] * len(slices))[number] = on_slice

    arrays = []
    for axes, parts in by_axes.items():
        if finest_only and any(axes < more_axes for more_axes in by_axes):
            continue
        array = labels.concatenated(parts, slice_shapes, axis=0) if len(parts) > 1 else parts[0]
        arrays.append(labels.reshaped(array, leaf.shape, leaf.shape_by_kind))
    return arrays


def flat_axes(leaf: Leaf) -> dict[int, Shape]:
    """Finds a leaf's axes that hold both inputs and outputs, with the sizes of their pieces.

    A leaf of shape (96,) that is used as a matrix of (12, 8) gives {0: (12, 8)}.
    """
    if leaf.axes is None:
        return {}
    found = {}
    for [axis], pieces in runs(leaf.shape, leaf.axes.shape):
        are_summed = [leaf.axes.kinds[piece] in SUMMED for piece in pieces]
        if any(are_summed) and not all(are_summed):
            found[axis] = tuple(leaf.axes.shape[piece] for piece in pieces)
    return found


def _unflattened(dimensions: Dimensions, dims: Dims, leaf: Leaf) -> Dims:
    """Replaces the dimension of each flat axis by those that the model reshapes it into."""
    pieces: list[Dims] = [(dim,) for dim in dims]
    for axis, sizes in flat_axes(leaf).items():
        for relation in dimensions.relations:
            if isinstance(relation, Reshape) and relation.before == (dims[axis],):
                if dimensions.shape(relation.after) == sizes:
                    pieces[axis] = relation.after
    return tuple(itertools.chain(*pieces))


def _varies_along_inputs(array: np.ndarray, axes: Axes) -> bool:
    return not labels.varying_axes(array).isdisjoint(axes_of_kind(axes.kinds, *SUMMED))
