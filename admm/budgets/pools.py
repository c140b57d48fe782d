"""Pools: channels or heads that compete with each other, and the entries that go with each.

Under `Structured`, channels that have the same places in the same layers cost the same, and make a
pool. Pools that must keep equally many channels make a family. There are two causes for that:

  a stack         Its layers are one array, so they have one width.
  an even split   `chunk(2)` cuts in the middle, so both halves must stay equally long.

Take `a` of shape (4, 16) and `b` of shape (16, 3), whose 16 hidden channels are split in two. There
are two pools of 8, in one family. If each keeps n, then `a` has the widths (4, 2n) and `b` (2n, 3).
"""

import collections
import functools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.common import paths
from admm.common.paths import Named
from admm.graph.axes import Shape
from admm.graph.channels import Ties, group_by_places
from admm.graph.layers import Layers
from admm.graph.removable import Removable

Members = Mapping[str, list[np.ndarray]]  # By path, the channels that each entry serves.
Shapes = tuple[tuple[str, Shape], ...]  # Of each leaf, as those arrays broadcast to it.

_NO_POOL = _NO_FAMILY = -1
# What the names of some primitives mean in a model.
_EXPLAINED = {
    "reduce_sum": "reduce_sum, as in a norm or a mean,",
    "reduce_max": "reduce_max, as in a softmax,",
    "gather": "gather, as in a look-up,",
}


class ChannelPool(NamedTuple):
    channels: Sequence[int]  # By their numbers in some `Ties`.
    kept: int
    exact: bool = True  # As in `Pools`.


class Pools(NamedTuple):
    """Channels, numbered pool after pool. The number after the last stands for all others.

    With pools of 2 and 3 channels, a layer whose 4 outputs are the first pool and two channels of
    no pool has the member [[0, 1, 5, 5]].

    A pool is `exact` if zeroing what reads a channel equals removing that channel. It is not under
    a LayerNorm, where a channel that no layer reads still changes the others.
    """

    sizes: tuple[int, ...] = ()
    kept: tuple[int, ...] = ()
    members: Members = {}
    shapes: Shapes = ()
    excluded: Members = {}  # As `members`, for the leaves that stay as they are.
    exact: tuple[bool, ...] = ()


def collect(
    layers: Layers,
    pools_by_ties: Mapping[Ties, Sequence[ChannelPool]],
    leaves: Collection[str],
    excluded: Collection[str],
) -> Pools:
    """Numbers the pools' channels anew, and finds their entries in the leaves with these paths."""
    everything = [pool for pools in pools_by_ties.values() for pool in pools]
    no_pool = sum(len(pool.channels) for pool in everything)
    changed: dict[str, list[np.ndarray]] = collections.defaultdict(list)
    unchanged: dict[str, list[np.ndarray]] = collections.defaultdict(list)
    start = 0
    for ties, pools in pools_by_ties.items():
        new_number = np.full(ties.total, no_pool, np.int32)
        for pool in pools:
            new_number[list(pool.channels)] = range(start, start + len(pool.channels))
            start += len(pool.channels)
        for path in leaves:
            members = unchanged if path in excluded else changed
            for channels in ties.members.get(layers.traced_path(path), []):
                if new_number[channels].min() < no_pool:
                    members[path].append(new_number[channels])

    traced = layers.reading.leaves
    return Pools(
        sizes=tuple(len(pool.channels) for pool in everything),
        kept=tuple(pool.kept for pool in everything),
        members=dict(changed),
        shapes=tuple((path, traced[layers.traced_path(path)].shape_by_kind) for path in changed),
        excluded=dict(unchanged),
        exact=tuple(pool.exact for pool in everything),
    )


def channel_sums(
    sizes: Sequence[int], shapes: Shapes, members: Members, leaves: Named, power: int = 1
) -> list[Array]:
    """Returns, for each pool, Σ entry^power over all that would go with each of its channels."""
    scores = jnp.zeros(sum(sizes) + 1)  # The last is for entries of no pool.
    for path, shape in shapes:
        terms = leaves[path].reshape(shape).astype(scores.dtype) ** power
        for channels in members[path]:
            within_channel = tuple(axis for axis, size in enumerate(channels.shape) if size == 1)
            scores = scores.at[channels].add(terms.sum(within_channel, keepdims=True))
    return jnp.split(scores, np.cumsum(sizes))[:-1]


def masks(shapes: Shapes, members: Members, alive: Any, leaves: Named) -> Named:
    """Marks the entries that serve only channels which are `alive`, with NumPy or with JAX."""
    xp: Any = np if isinstance(alive, np.ndarray) else jnp
    alive = xp.append(alive, True)

    def mask(path: str, shape: Shape) -> Array:
        served = [alive[channels] for channels in members[path]]
        return functools.reduce(xp.logical_and, served, xp.ones(shape, bool))

    return {path: mask(path, shape).reshape(leaves[path].shape) for path, shape in shapes}


class Family(NamedTuple):
    """Pools that keep equally many channels."""

    pools: tuple[int, ...]
    size: int  # Of each pool.
    step: int  # Each keeps a multiple of this, or everything.


class Width(NamedTuple):
    """The length of a leaf's axis: `fixed`, plus some indices for each channel of some families."""

    fixed: int
    per_channel: tuple[tuple[int, int], ...]  # A family's number, with those indices.

    def length(self, counts: Sequence[Any]) -> Any:
        return self.fixed + sum(indices * counts[family] for family, indices in self.per_channel)


class Sharing(NamedTuple):
    """What the layers cost, given `counts`: the channels that a pool of each family keeps."""

    families: tuple[Family, ...]
    widths: tuple[tuple[Width, ...], ...]  # Of each axis of each layer that can get smaller.
    costs: tuple[int, ...]  # The MACs of one weight of each of those layers.

    def weights(self, counts: Sequence[Any], one: Any = 1) -> list[Any]:
        """Counts each layer's weights, in the type of the number `one`."""
        weights = []
        for widths in self.widths:
            weights.append(math.prod((width.length(counts) for width in widths), start=one))
        return weights

    def macs(self, counts: Sequence[int]) -> int:
        by_layer = zip(self.weights(counts), self.costs, strict=True)
        return sum(weights * cost for weights, cost in by_layer)

    def channel_costs(self) -> list[int]:
        """Returns the MACs that each family saves with its first channel."""
        sizes = [family.size for family in self.families]
        dense_macs = self.macs(sizes)
        savings = []
        for number in range(len(sizes)):
            one_fewer = sizes.copy()
            one_fewer[number] -= 1
            savings.append(max(dense_macs - self.macs(one_fewer), 1))
        return savings


class Place(NamedTuple):
    """An axis of a layer on which a pool's channels lie."""

    path: str
    slice: int  # Of a stack.
    axis: int
    indices: int  # That each channel has there.


class Placed(NamedTuple):
    """The channels of one pool."""

    channels: list[int]
    places: tuple[Place, ...]


def find_pools(removable: Removable, layer_paths: Collection[str]) -> list[Placed]:
    """Pools the channels of these layers. The parts of an even split are different pools."""
    layer_axes, rows = [], []
    for path in layer_paths:
        for number, by_axis in enumerate(removable.slices(path)):
            for axis, channels in enumerate(by_axis):
                layer_axes.append((path, number, axis))
                rows.append(channels)
    for parts in removable.ties.even_splits():
        rows += list(parts)

    pools = []
    for found, members in group_by_places(rows).items():
        places = [Place(*layer_axes[row], count) for row, count in found if row < len(layer_axes)]
        if places:
            pools.append(Placed(members, tuple(places)))
    return _without_uneven_stacks(removable, pools)


def _without_uneven_stacks(removable: Removable, pools: list[Placed]) -> list[Placed]:
    """Drops the pools of a stack whose layers cannot lose equally many channels.

    If one layer must stay whole, `shrink` keeps all at its width, and zeros would save nothing.
    """
    while True:
        pool_of = _pool_of(removable, pools)
        dropped: set[int] = set()
        for slices in _stacked_axes(removable, pools):
            if _counterparts(pool_of[slices], pools) is None:
                dropped.update(pool_of[slices].ravel().tolist())
        if not dropped:
            return pools
        # That may leave another axis uneven.
        pools = [pool for number, pool in enumerate(pools) if number not in dropped]


def _stacked_axes(removable: Removable, pools: list[Placed]) -> Iterator[np.ndarray]:
    """Yields the channels of each axis of a stack on which pools lie, as [slice, index]."""
    layer_axes: set[tuple[str, int]] = set()
    for pool in pools:
        layer_axes.update((place.path, place.axis) for place in pool.places)
    for path, axis in sorted(layer_axes):
        slices = removable.slices(path)
        if len(slices) > 1:
            yield np.stack([by_axis[axis] for by_axis in slices])


def _pool_of(removable: Removable, pools: list[Placed]) -> np.ndarray:
    """Returns the number of each channel's pool."""
    pool_of = np.full(removable.ties.total, _NO_POOL)
    for number, pool in enumerate(pools):
        pool_of[pool.channels] = number
    return pool_of


def find_sharing(
    removable: Removable, pools: list[Placed], costs: Mapping[str, int], multiple_of: int
) -> Sharing:
    """`costs` has the MACs of one weight, for each layer in which the pools have places."""
    families: list[Family] = []
    family_of = np.full(removable.ties.total, _NO_FAMILY)  # For each channel.
    for numbers in _pools_by_family(removable, pools):
        size = len(pools[numbers[0]].channels)
        step = math.lcm(*(_step(removable, pools[number], multiple_of) for number in numbers))
        for number in numbers:
            family_of[pools[number].channels] = len(families)
        families.append(Family(tuple(numbers), size, min(step, size)))

    def width(channels: np.ndarray) -> Width:
        indices = collections.Counter(family_of[channels].tolist())
        fixed = indices.pop(_NO_FAMILY, 0)
        per_channel = []
        for family, count in indices.items():
            per_channel.append((family, count // families[family].size))
        return Width(fixed, tuple(per_channel))

    widths, layer_costs = [], []
    for path, cost in costs.items():
        for by_axis in removable.slices(path):
            widths.append(tuple(map(width, by_axis)))
            layer_costs.append(cost)
    return Sharing(tuple(families), tuple(widths), tuple(layer_costs))


def _step(removable: Removable, pool: Placed, multiple_of: int) -> int:
    """Returns how many channels go at a time, so that each axis keeps a multiple of `multiple_of`.

    For a multiple of 8, channels that have 2 indices on every axis go 4 at a time. Heads go singly.
    """
    if removable.heads[pool.channels].any():
        return 1
    return multiple_of // math.gcd(multiple_of, *(place.indices for place in pool.places))


def _pools_by_family(removable: Removable, pools: list[Placed]) -> list[list[int]]:
    """Returns the numbers of the pools of each family.

    The slices of a stack are treated as the parts of an even split. In a chain of three stacked
    layers with the pools A → B → C → D, the input axis merges A, B and C, and the output axis B, C
    and D. So all four are one family.
    """
    family_of = np.arange(len(pools))  # Each pool's family, named after its first pool.
    pool_of = _pool_of(removable, pools)
    for parts in (*_stacked_axes(removable, pools), *removable.ties.even_splits()):
        for counterparts in _counterparts(pool_of[parts], pools) or ():
            merged = family_of[list(counterparts)]
            family_of[np.isin(family_of, merged)] = merged.min()
    return [np.flatnonzero(family_of == family).tolist() for family in np.unique(family_of)]


def _counterparts(parts: np.ndarray, pools: list[Placed]) -> list[tuple[int, ...]] | None:
    """Matches each pool in one part of a split or a stack with an equal pool in each other part.

    `parts` has the pool of each index, as [part, index]. For [[0, 0, 1], [3, 2, 2]], the matches
    are (1, 3) and (0, 2). It returns None if the parts are not made alike, as when one must stay.
    """
    makeups, ordered_pools = set(), []
    for part in parts:
        indices = collections.Counter(part[part != _NO_POOL].tolist())
        found = sorted((len(pools[pool].channels), count, pool) for pool, count in indices.items())
        makeups.add(tuple((size, count) for size, count, _ in found))
        ordered_pools.append([pool for _, _, pool in found])
    return list(zip(*ordered_pools, strict=True)) if len(makeups) == 1 else None


def what_holds(removable: Removable, layer_paths: Iterable[str]) -> str:
    """Returns a line for each thing that holds channels of these layers, the costliest first."""
    leaves = removable.ties.reading.leaves
    held = collections.defaultdict(list)
    for path in dict.fromkeys(layer_paths):
        for reason in removable.holding(path) if path in leaves else ():
            held[reason].append(path)

    def macs_held(reason: str) -> float:
        return sum(leaves[path].uses * math.prod(leaves[path].shape) for path in held[reason])

    lines = ""
    for reason in sorted(held, key=macs_held, reverse=True):
        holder = _EXPLAINED.get(reason, reason)
        lines += f"\n- {holder} holds channels of {paths.listed(held[reason])}"
    return lines
