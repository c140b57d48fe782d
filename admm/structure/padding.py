"""Padding a shrunk model with zeros again, for code that cannot run with narrower weights.

The zeros go where the channels were, as the `kept` of `shrink`'s function tells.

A tree alone does not say which channels it kept, but its shapes say how many of each pool. If the
model treats the channels of a pool alike, any places will do for them. So without `kept` they go
first, and zeros follow.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from admm.common.paths import Named
from admm.graph import roles
from admm.graph.channels import FIXED, group_by_places
from admm.graph.layers import Layers
from admm.structure.resizing import Index


class Gap(NamedTuple):
    """The channels of one pool, of which some are missing."""

    channels: list[int]
    missing: list[int]
    layers: list[str]


class _Axis(NamedTuple):
    """One axis of a leaf at its full size."""

    path: str
    number: int
    channels: np.ndarray  # Of each index.


class Padding(NamedTuple):
    small: Named
    gaps: list[Gap]
    channels: dict[str, list[np.ndarray]]  # For each axis of each leaf, the channel of each index.
    padded_with_ones: set[str]  # The leaves that the model divides by, such as a variance.

    def padded(self, filled: Collection[int], last: bool = False) -> Named:
        """Fills the gaps with these numbers. With `last`, the zeros come before the channels."""
        zeros: list[int] = []
        left_out: list[int] = []
        for number, gap in enumerate(self.gaps):
            missing = gap.channels[: len(gap.missing)] if last else gap.missing
            if number in filled:
                zeros += missing
            else:
                left_out += missing

        leaves = dict(self.small)
        for path, by_axis in self.channels.items():
            # Along each axis of the padded leaf, the indices that the small leaf's entries get.
            has_weights = []
            for channels in by_axis:
                present = channels[~np.isin(channels, left_out)]
                has_weights.append(~np.isin(present, zeros))
            if not all(mask.all() for mask in has_weights):
                shape = [len(mask) for mask in has_weights]
                fill = 1 if path in self.padded_with_ones else 0
                leaves[path] = np.full(shape, fill, self.small[path].dtype)
                leaves[path][np.ix_(*has_weights)] = self.small[path]
        return leaves


def find(layers: Layers, small: Named, kept: Mapping[str, Index] | None = None) -> Padding | None:
    """Returns None if the shapes are not those of the traced model less whole channels or heads."""
    channels = {path: _channels_by_axis(layers, path) for path in layers.reading.leaves}
    axes = []
    for path, by_axis in channels.items():
        axes += [_Axis(path, number, found) for number, found in enumerate(by_axis)]
    parts = []
    for split in layers.removable.ties.even_splits():
        parts += list(split)

    gaps = _gaps(axes, parts, small, kept)
    if gaps is None and parts:  # The parts have lost different numbers, which no shape shows.
        gaps = _gaps(axes, [], small, kept)
    if gaps is None:
        return None
    divisors = roles.statistics(layers.reading) | roles.normalised(layers.reading)
    return Padding(small, gaps, channels, divisors)


def _channels_by_axis(layers: Layers, path: str) -> list[np.ndarray]:
    """A stack keeps its number of slices, which all have the widths of the first."""
    slices = layers.removable.slices(path)
    if len(slices) == 1:
        return slices[0]
    return [np.full(len(slices), FIXED), *slices[0][1:]]


def _gaps(
    axes: list[_Axis], parts: list[np.ndarray], small: Named, kept: Mapping[str, Index] | None
) -> list[Gap] | None:
    """Finds what each pool has lost. Channels in different `parts` are in different pools.

    What an axis has lost is a sum over its pools. If a layer reads the concatenation of the pools A
    and B, and has lost 5 inputs while the layer that writes A has lost 2, then B has lost 3. These
    are linear equations, with a row for each axis and a column for each pool.
    """
    pools = group_by_places([*(axis.channels for axis in axes), *parts])
    indices_per_channel = np.zeros((len(axes) + len(parts), len(pools)))
    for column, places in enumerate(pools):
        for row, count in places:
            indices_per_channel[row, column] = count
    indices_per_channel = indices_per_channel[: len(axes)]
    lost = np.array([len(axis.channels) - small[axis.path].shape[axis.number] for axis in axes])

    missing = []
    if kept is None:
        losses = np.linalg.lstsq(indices_per_channel, lost, rcond=None)[0].round().astype(int)
        for channels, loss in zip(pools.values(), losses, strict=True):
            missing.append(channels[len(channels) - loss :])
    else:
        removed = _removed(axes, kept)
        missing = [sorted(removed.intersection(channels)) for channels in pools.values()]
    if (indices_per_channel @ list(map(len, missing)) != lost).any():
        return None

    gaps = []
    for column, channels in enumerate(pools.values()):
        if len(missing[column]) == len(channels):
            return None
        if missing[column]:
            leaf_paths = [axes[row].path for row in np.flatnonzero(indices_per_channel[:, column])]
            layer_paths = [path for path in leaf_paths if small[path].ndim > 1]
            gaps.append(Gap(channels, missing[column], layer_paths))
    return gaps


def _removed(axes: list[_Axis], kept: Mapping[str, Index]) -> set[int]:
    removed = set()
    for path, number, channels in axes:
        if path in kept:
            removed.update(np.delete(channels, kept[path][number].ravel()).tolist())
    return removed
