"""How a budget divides a layer into groups: weights that are kept or pruned together.

Each division is a reshape. For a kernel of 8 inputs and 6 outputs:

  budget          shape          a group is              it competes with
  a count         (8, 6)         one weight              all others
  NM(2, 4)        (2, 4, 6)      one weight              those along axis 1
  Blocks((4, 2))  (2, 4, 3, 2)   all of axes 1 and 3     all others
  Channels        (8, 6)         all of axis 0           all others
"""

import math
from typing import Any, NamedTuple

from admm.budgets import naming
from admm.budgets.kinds import NM, Blocks, Budget, Channels, count_of, is_whole_number, needs_axes
from admm.common import paths
from admm.common.paths import Named
from admm.graph.axes import Axes, Shape, size_along


class Layer(NamedTuple):
    """One matrix or kernel: a leaf, or one slice of a stack."""

    name: str  # The leaf's path, with an index such as "[2]" for a slice.
    path: str
    axes: Axes | None = None  # If set, the weights are read as [window, input, output].
    slice: int = 0

    def weights(self, leaves: Named) -> Any:
        leaf = leaves[self.path]
        return self.axes.as_matrices(leaf)[self.slice] if self.axes else leaf

    def shape(self, leaves: Named) -> Shape:
        return self.axes.matrices_shape[1:] if self.axes else tuple(leaves[self.path].shape)


class Grouping(NamedTuple):
    """A layer, reshaped to `shape`, as groups."""

    layer: Layer
    shape: Shape
    group_axes: tuple[int, ...] = ()  # The axes that one group spans.
    rival_axis: int | None = None  # If set, groups compete along this axis alone.

    @property
    def rivals(self) -> int:
        """How many of the layer's groups compete with each other."""
        if self.rival_axis is not None:
            return self.shape[self.rival_axis]
        other_axes = [axis for axis in range(len(self.shape)) if axis not in self.group_axes]
        return size_along(self.shape, other_axes)


def divide(layer: Layer, shape: Shape, budget: Budget) -> tuple[Grouping, int]:
    """Returns the groups of a layer of this shape, and how many of the rivals `budget` keeps."""
    if not needs_axes(budget):
        return Grouping(layer, shape), count_of(budget, math.prod(shape), layer.name, "weights")
    if isinstance(budget, NM) and budget.axis is not None:
        return _runs(layer, shape, budget, budget.axis)
    if len(shape) < 2:
        raise ValueError(f"{budget} needs two axes, but {layer.name} has shape {shape}.")
    if not layer.axes:
        shape = naming.kernel_shape(layer.name, shape)
    if isinstance(budget, NM):
        return _runs(layer, shape, budget, axis=-2)
    if isinstance(budget, Channels):
        filters = Grouping(layer, shape, group_axes=tuple(range(len(shape) - 1)))
        return filters, count_of(budget.keep, filters.rivals, layer.name, "channels")
    assert isinstance(budget, Blocks)
    return _blocks(layer, shape, budget)


def _runs(layer: Layer, shape: Shape, budget: NM, axis: int) -> tuple[Grouping, int]:
    n, m, name = budget.n, budget.m, layer.name
    if not (is_whole_number(n) and is_whole_number(m) and 0 <= n <= m and m > 0):
        raise ValueError(f"The budget for {name} is {n}:{m}; it needs whole numbers 0 ≤ n ≤ m.")
    if not -len(shape) <= axis < len(shape):
        raise ValueError(f"{name} has shape {shape}, so it has no axis {axis}.")
    axis %= len(shape)
    if shape[axis] % m:
        raise ValueError(
            f"{n}:{m} does not divide the input axis of {name} ({shape[axis]}). {_advice(layer)}"
        )
    in_runs = (*shape[:axis], shape[axis] // m, m, *shape[axis + 1 :])
    return Grouping(layer, in_runs, rival_axis=axis + 1), n


def _blocks(layer: Layer, shape: Shape, budget: Blocks) -> tuple[Grouping, int]:
    name = layer.name
    sides = budget.shape if isinstance(budget.shape, tuple | list) else ()
    if len(sides) != 2 or not all(is_whole_number(side) and side > 0 for side in sides):
        raise ValueError(f"The blocks of {name} need two positive sides, not {budget.shape!r}.")
    *window, inputs, outputs = shape
    rows, columns = sides
    if inputs % rows or outputs % columns:
        raise ValueError(
            f"{rows}×{columns} blocks do not divide {name} ({inputs}×{outputs}). {_advice(layer)}"
        )
    tiled = (*window, inputs // rows, rows, outputs // columns, columns)
    blocks = Grouping(layer, tiled, group_axes=(len(window) + 1, len(window) + 3))
    return blocks, count_of(budget.keep, blocks.rivals, name, "blocks")


def _advice(layer: Layer) -> str:
    return f"Leave it dense with exclude=[{paths.layer_of(layer.path)!r}]."
