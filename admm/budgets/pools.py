"""Pools: channels or heads that compete with each other, and the entries that go with each."""

import collections
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.common.paths import Named
from admm.graph.axes import Shape
from admm.graph.channels import Ties
from admm.graph.layers import Layers

Members = Mapping[str, list[np.ndarray]]  # By path, the channels that each entry serves.
Shapes = tuple[tuple[str, Shape], ...]  # Of each leaf, as those arrays broadcast to it.


class Pool(NamedTuple):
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
    pools_by_ties: Mapping[Ties, Sequence[Pool]],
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


def squared_norms(
    sizes: Sequence[int], shapes: Shapes, members: Members, leaves: Named
) -> list[Array]:
    """Returns, for each pool, the squared norm of all that would go with each of its channels."""
    scores = jnp.zeros(sum(sizes) + 1)  # The last is for entries of no pool.
    for path, shape in shapes:
        squares = leaves[path].reshape(shape).astype(scores.dtype) ** 2
        for channels in members[path]:
            within_channel = tuple(axis for axis, size in enumerate(channels.shape) if size == 1)
            scores = scores.at[channels].add(squares.sum(within_channel, keepdims=True))
    return jnp.split(scores, np.cumsum(sizes))[:-1]


def masks(shapes: Shapes, members: Members, alive: Any, leaves: Named) -> Named:
    """Marks the entries that serve only channels which are `alive`, with NumPy or with JAX."""
    xp: Any = np if isinstance(alive, np.ndarray) else jnp
    alive = xp.append(alive, True)

    def mask(path: str, shape: Shape) -> Array:
        served = [alive[channels] for channels in members[path]]
        return functools.reduce(xp.logical_and, served, xp.ones(shape, bool))

    return {path: mask(path, shape).reshape(leaves[path].shape) for path, shape in shapes}
