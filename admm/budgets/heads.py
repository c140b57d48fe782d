"""Turns budgets of heads into pools. An attention layer is a pool, with heads for channels.

Under grouped queries, one channel is a key head with all of its query heads. Budgets count query
heads.
"""

import warnings
from collections.abc import Mapping

import numpy as np

from admm.budgets import refusals
from admm.budgets.groups import Layer
from admm.budgets.kinds import Heads, count_of, is_whole_number
from admm.budgets.pools import Pool
from admm.common import paths
from admm.graph.layers import Layers
from admm.graph.removable import Removable


def attending(layers: Layers, removable: Removable, candidates: list[Layer]) -> list[str]:
    """Returns the names of the matrices that belong to attention, so that "*" can be the key."""
    names = [layer.name for layer in candidates if len(_heads_of(layers, removable, layer))]
    if names:
        return names
    held = refusals.what_holds(removable, [layers.traced_path(layer.path) for layer in candidates])
    raise ValueError(
        f"No head can be removed from {paths.listed([layer.name for layer in candidates])}. Heads "
        "needs a matrix of an attention layer with several heads, none of whose leaves is "
        f"excluded.{held}"
    )


def count(layers: Layers, removable: Removable, layer: Layer) -> tuple[int, int]:
    """Returns a layer's query heads, and how many of them go together."""
    sizes = removable.heads[_heads_of(layers, removable, layer)]
    return int(sizes.sum()), int(sizes.max())


def kept(budget: Heads, total: int, step: int, layer: Layer) -> int:
    """Counts the query heads to keep. A fraction is rounded to whole groups; a count is not."""
    wanted = count_of(budget.keep, total, layer.name, "heads")
    if not is_whole_number(budget.keep) and budget.keep:
        return max(round(budget.keep * total / step), 1) * step
    if wanted % step or not wanted:
        cause = ", because they share their keys" if step > 1 else ""
        raise ValueError(
            f"The {total} heads of {paths.layer_of(layer.name)} go in groups of {step}{cause}, so "
            f"it cannot keep {wanted}. The lowest budget is Heads({step})."
        )
    return wanted


def pool(layers: Layers, removable: Removable, counts: Mapping[Layer, int]) -> list[Pool]:
    """Makes one pool for each attention layer, however many of its matrices `counts` names."""
    pools: dict[tuple[int, ...], Pool] = {}
    named_by: dict[tuple[int, ...], Layer] = {}
    for layer, query_heads in counts.items():
        channels = tuple(_heads_of(layers, removable, layer).tolist())
        _, heads_per_channel = count(layers, removable, layer)
        wanted = Pool(channels, query_heads // heads_per_channel)
        first = named_by.setdefault(channels, layer)
        if pools.setdefault(channels, wanted) != wanted:
            raise ValueError(
                f"{paths.layer_of(first.name)} and {paths.layer_of(layer.name)} have the same "
                "heads, so they cannot keep different numbers of them."
            )
    if sum(map(len, pools)) > len(set().union(*pools)):
        raise ValueError(
            "Some of these matrices hold the heads of several attention layers. Give Heads the "
            "key of a matrix that belongs to just one."
        )
    return list(pools.values())


def warn_of_channels(layers: Layers, counts: Mapping[Layer, int]) -> None:
    """Warns of the budgets of channels that would take single columns out of heads."""
    names = []
    for layer, kept_outputs in counts.items():
        assert layer.axes
        if kept_outputs < layer.axes.size("output") and _writes_heads(layers, layer):
            names.append(layer.name)
    if names:
        warnings.warn(
            f"Channels leaves the heads of {paths.listed(names)} with unequal sizes, which cannot "
            "be made smaller or faster. Use admm.Heads or admm.Structured for attention.",
            stacklevel=2,
        )


def _writes_heads(layers: Layers, layer: Layer) -> bool:
    path, removable = layers.traced_path(layer.path), layers.removable
    by_axis = _channels_by_axis(layers, removable, layer)
    output_axes = layers.reading.leaves[path].axes_with("output")
    return any(removable.heads[by_axis[axis]].any() for axis in output_axes)


def _heads_of(layers: Layers, removable: Removable, layer: Layer) -> np.ndarray:
    """Returns the channels of a layer that are heads."""
    by_axis = _channels_by_axis(layers, removable, layer)
    channels = np.unique(np.concatenate([np.zeros(0, int), *by_axis]))
    return channels[removable.heads[channels] > 0]


def _channels_by_axis(layers: Layers, removable: Removable, layer: Layer) -> list[np.ndarray]:
    path = layers.traced_path(layer.path)
    if path not in layers.reading.leaves:
        return []
    slices = removable.slices(path)
    return slices[layer.slice % len(slices)]
