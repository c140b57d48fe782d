"""Padding a shrunk model with zeros again, for code that cannot run with narrower weights.

A shrunk tree no longer says which channels it kept, but its shapes say how many of each pool. If
the model treats the channels of a pool alike, any places will do for them. So they go first, and
zeros follow.
"""

import collections
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from admm.common.paths import Named
from admm.graph import roles
from admm.graph.layers import Layers
from admm.graph.removable import FIXED, Removable, find_removable
from admm.structure.kept import Index


class Gap(NamedTuple):
    """The channels of one pool, of which some are missing."""

    channels: list[int]
    missing: list[int]
    layers: list[str]


class Padding(NamedTuple):
    small: Named
    removable: Removable
    statistics: set[str]
    gaps: list[Gap]

    def padded(self, filled: Collection[int], last: bool = False) -> Named:
        """Fills the gaps with these numbers. With `last`, the zeros come before the channels."""
        has_weights, is_present = np.ones((2, self.removable.total), bool)
        for number, (channels, missing, _) in enumerate(self.gaps):
            missing = channels[: len(missing)] if last else missing
            has_weights[missing], is_present[missing] = False, number in filled
        leaves = dict(self.small)
        for path, axes in _axes(self.removable).items():
            places = [has_weights[channels][is_present[channels]] for channels in axes]
            if not all(own.all() for own in places):
                leaves[path] = np.full(
                    [*map(len, places)], path in self.statistics, leaves[path].dtype
                )
                leaves[path][np.ix_(*places)] = self.small[path]
        return leaves


def find(layers: Layers, small: Named, kept: Mapping[str, Index] | None = None) -> Padding | None:
    """Returns None if the shapes are not those of the traced model less whole channels or heads."""
    removable = find_removable(layers.reading, layers.dimensions, ())
    axes = [
        (path, axis, own)
        for path, by_axis in _axes(removable).items()
        for axis, own in enumerate(by_axis)
    ]
    places = collections.defaultdict(list)
    for row, (_, _, channels) in enumerate(axes):
        for channel, count in collections.Counter(channels[channels != FIXED].tolist()).items():
            places[channel].append((row, count))
    pools = collections.defaultdict(list)
    for channel in sorted(places):
        pools[tuple(places[channel])].append(channel)

    # What each axis has lost is a sum over its pools, which gives linear equations for their
    # losses.
    per_channel = np.zeros((len(axes), len(pools)))
    for column, own in enumerate(pools):
        rows, counts = zip(*own, strict=True)
        per_channel[rows, column] = counts
    lost = np.array([len(channels) - small[path].shape[axis] for path, axis, channels in axes])
    losses = np.linalg.lstsq(per_channel, lost, rcond=None)[0].round().astype(int)
    missing = [
        channels[len(channels) - loss :]
        for channels, loss in zip(pools.values(), losses, strict=True)
    ]
    if kept is not None:
        gone = set()
        for path, axis, channels in axes:
            if path in kept:
                gone.update(np.delete(channels, kept[path][axis].ravel()).tolist())
        missing = [sorted(gone.intersection(channels)) for channels in pools.values()]
        losses = np.array([len(channels) for channels in missing], int)
    gaps = [
        Gap(
            channels,
            absent,
            [path for path, *_ in (axes[row] for row, _ in own) if small[path].ndim > 1],
        )
        for (own, channels), absent in zip(pools.items(), missing, strict=True)
        if absent
    ]
    fits = (
        (per_channel @ losses == lost).all()
        and (losses >= 0).all()
        and all(len(own.missing) < len(own.channels) for own in gaps)
    )
    return Padding(small, removable, roles.statistics(layers.reading), gaps) if fits else None


def _axes(removable: Removable) -> dict[str, list[np.ndarray]]:
    """A stack keeps its number of slices, which all have the widths of the first."""
    return {
        path: [np.full(len(slices), FIXED), *slices[0][1:]] if len(slices) > 1 else slices[0]
        for path, slices in removable.leaves.items()
    }
