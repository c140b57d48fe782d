"""Which leaves are pruned, and to how many weights."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

from admm import paths
from admm.paths import Named, Tree


@dataclasses.dataclass(frozen=True)
class NM:
    """Keeps `n` of every `m` consecutive weights along the input axis.

    The input axis is the last but one, or the one before it in an attention layer's `query`, `key`
    and `value` kernels. `axis` overrides that.
    """

    n: int
    m: int
    axis: int | None = None


@dataclasses.dataclass(frozen=True)
class Blocks:
    """Keeps a count or fraction of the blocks of `shape` (inputs, outputs) that tile a kernel."""

    shape: tuple[int, int]
    keep: int | float


@dataclasses.dataclass(frozen=True)
class Channels:
    """Keeps a count or fraction of the output channels."""

    keep: int | float


Budget = int | float | NM | Blocks | Channels
Keep = Budget | Mapping[str, Budget]
PerLayer = float | Mapping[str, float]


class Layout(NamedTuple):
    """How a leaf, reshaped to `view`, falls into units that are kept or pruned whole."""

    view: tuple[int, ...]
    unit_axes: tuple[int, ...] = ()  # The axes that one unit spans.
    rival_axis: int | None = None  # If set, units compete along this axis alone.


class Group(NamedTuple):
    """Leaves that share a budget of `kept` units."""

    layouts: tuple[tuple[str, Layout], ...]
    kept: int


def resolve(params: Tree, keep: Keep) -> list[Group]:
    """Checks `keep` against the shapes of `params` and turns it into counts."""
    leaves = paths.named(params)
    prunable = [path for path, leaf in leaves.items() if paths.is_prunable(path, leaf)]
    if isinstance(keep, NM | Blocks | Channels):
        keep = {"*": keep}
    if not isinstance(keep, Mapping):
        if not prunable:
            raise ValueError("No leaf is prunable; give full paths as the keys of `keep`.")
        size = sum(leaves[path].size for path in prunable)
        count = _count(keep, size, "all prunable leaves", "weights")
        return [Group(tuple((path, Layout(leaves[path].shape)) for path in prunable), count)]
    if not keep:
        raise ValueError("`keep` is empty, so nothing would be pruned.")

    groups: dict[str, tuple[str, Group]] = {}
    for key, budget in keep.items():
        for path in _select(str(key), leaves, prunable):
            if not paths.is_floating(leaves[path]):
                raise ValueError(f"{path} is not a floating-point array, so it cannot be pruned.")
            layout, count = _leaf_budget(path, leaves[path].shape, budget)
            group = Group(((path, layout),), count)
            first_key, first = groups.setdefault(path, (key, group))
            if first != group:
                raise ValueError(f"The patterns {first_key!r} and {key!r} disagree on {path}.")
    return [groups[path][1] for path in leaves if path in groups]


def is_shared(keep: Keep) -> bool:
    return not isinstance(keep, Mapping | NM | Blocks | Channels)


def budgeted(params: Tree, keep: Keep) -> Named:
    """Returns the leaves that `keep` constrains."""
    leaves = paths.named(params)
    return {path: leaves[path] for group in resolve(params, keep) for path, _ in group.layouts}


def per_leaf(name: str, setting: Any, leaves: Named) -> Named:
    """Spreads one positive setting, or one for each pattern, over `leaves`."""
    patterns = setting if isinstance(setting, Mapping) else {"*": setting}
    values: Named = {}
    for key, value in patterns.items():
        if isinstance(value, numbers.Real) and not 0 < float(value) < math.inf:
            raise ValueError(f"{name} must be positive and finite, but is {value} for {key!r}.")
        for path in _select(key, leaves, list(leaves)):
            if path in values and values[path] != value:
                raise ValueError(f"Two patterns of {name} disagree on {path}.")
            values[path] = value
    for path in leaves:
        if path not in values:
            raise ValueError(f"{name} has no value for {path}.")
    return values


def _select(key: str, leaves: Named, prunable: list[str]) -> list[str]:
    exact = [path for path in leaves if paths.names_exactly(key, path)]
    selected = exact or [path for path in prunable if paths.matches(key, path)]
    if not selected:
        known = ", ".join(map(paths.layer_of, prunable)) or "none"
        raise ValueError(f"{key!r} matches no layer. Known layers: {known}.")
    return selected


def _is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _count(budget: Any, size: int, owner: str, units: str) -> int:
    if _is_integer(budget):
        if 0 <= budget <= size:
            return int(budget)
    elif isinstance(budget, numbers.Real) and not isinstance(budget, bool):
        if 0 <= float(budget) <= 1:
            return round(float(budget) * size)
    raise ValueError(
        f"The budget for {owner} is {budget!r}; it must be a whole number of {units} from 0 to "
        f"{size}, or a fraction from 0.0 to 1.0."
    )


def _leaf_budget(path: str, shape: tuple[int, ...], budget: Budget) -> tuple[Layout, int]:
    if not isinstance(budget, NM | Blocks | Channels):
        return Layout(shape), _count(budget, math.prod(shape), path, "weights")
    if isinstance(budget, NM) and budget.axis is not None:
        return _n_of_m(path, shape, budget, budget.axis)
    if len(shape) < 2:
        raise ValueError(f"{budget} needs two axes, but {path} has shape {shape}.")
    if len(shape) > 2 and paths.layer_of(path).rpartition("/")[2] in ("query", "key", "value"):
        shape = (*shape[:-2], shape[-2] * shape[-1])  # Heads × head size is one output axis.
    if isinstance(budget, NM):
        return _n_of_m(path, shape, budget, -2)
    if isinstance(budget, Channels):
        layout = Layout(shape, unit_axes=tuple(range(len(shape) - 1)))
        return layout, _count(budget.keep, shape[-1], path, "channels")
    return _blocks(path, shape, budget)


def _n_of_m(path: str, shape: tuple[int, ...], budget: NM, axis: int) -> tuple[Layout, int]:
    n, m = budget.n, budget.m
    if not (_is_integer(n) and _is_integer(m) and 0 <= n <= m and m > 0):
        raise ValueError(f"The budget for {path} is {n}:{m}; it needs whole numbers 0 ≤ n ≤ m.")
    if not -len(shape) <= axis < len(shape):
        raise ValueError(f"{path} has shape {shape}, so it has no axis {axis}.")
    axis %= len(shape)
    if shape[axis] % m:
        raise ValueError(f"{n}:{m} does not divide the input axis of {path} ({shape[axis]}).")
    view = (*shape[:axis], shape[axis] // m, m, *shape[axis + 1 :])
    return Layout(view, rival_axis=axis + 1), n


def _blocks(path: str, shape: tuple[int, ...], budget: Blocks) -> tuple[Layout, int]:
    sides = tuple(budget.shape) if isinstance(budget.shape, tuple | list) else ()
    if len(sides) != 2 or not all(_is_integer(side) and side > 0 for side in sides):
        raise ValueError(f"The blocks of {path} need two positive sides, not {budget.shape!r}.")
    (*leading, inputs, outputs), (rows, columns) = shape, sides
    if inputs % rows or outputs % columns:
        raise ValueError(f"{rows}×{columns} blocks do not divide {path} ({inputs}×{outputs}).")
    view = (*leading, inputs // rows, rows, outputs // columns, columns)
    count = _count(budget.keep, math.prod(shape) // (rows * columns), path, "blocks")
    return Layout(view, unit_axes=(len(view) - 3, len(view) - 1)), count
