"""Turns each layer's budget of channels or heads into pools, which layers may share.

Say that `a` has 4 outputs, which are added to the first 4 of `b`'s 8. Then there are two pools of
4 channels: those that both write, and those of `b` alone. If `a` keeps 2 and `b` keeps 5, the first
pool keeps 2 and the second 3. Channels compete only within their pool.

The parts of an even split are different pools too, so that each keeps the same share.

An attention layer is a pool, with heads for channels. Under grouped queries, one channel is a key
head with all of its query heads. Budgets count query heads.
"""

import warnings
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from admm.budgets.groups import Layer
from admm.budgets.kinds import Heads, count_of, is_whole_number
from admm.budgets.pools import ChannelPool, what_holds
from admm.common import paths
from admm.graph import roles
from admm.graph.channels import group_by_places
from admm.graph.dimensions import OUTPUT
from admm.graph.layers import Layers
from admm.graph.removable import Removable


class _Group(NamedTuple):
    """The channels of one pool."""

    channels: list[int]
    writers: dict[str, int]  # The layers that write each, with the number of outputs that do.


def pools_of_channels(
    layers: Layers, counts: Mapping[Layer, int], excluded: Collection[str]
) -> list[ChannelPool]:
    """Pools the channels of the layers in `counts`, which says how many each keeps."""
    _refuse_normalised(layers, counts)
    written = {layer.name: _written(layers, layer) for layer in counts}
    groups = _groups(written, layers.ties.even_splits())
    kept = _divide(groups, {layer.name: count for layer, count in counts.items()})

    at_risk = np.zeros(layers.ties.total, bool)
    is_mixed = np.zeros(layers.ties.total, bool)
    for channels in layers.ties.mixed.values():
        is_mixed[channels] = True
    pools = []
    for group, count in zip(groups, kept, strict=True):
        at_risk[group.channels] = count < len(group.channels)
        pools.append(ChannelPool(group.channels, count, exact=not is_mixed[group.channels].any()))
    _warn(layers, written, at_risk, excluded)
    return pools


def _refuse_normalised(layers: Layers, pruned: Collection[Layer]) -> None:
    normalised = roles.normalised(layers.reading)
    names = [layer.name for layer in pruned if layers.traced_path(layer.path) in normalised]
    if names:
        raise ValueError(
            f"The model divides {paths.listed(names)} by the norms of its rows, so a row of zeros "
            "would give NaN. Use admm.Structured, which leaves such a leaf as it is until "
            "`shrink` cuts it, or leave it dense with `exclude`."
        )


def _written(layers: Layers, layer: Layer) -> np.ndarray:
    """Returns the channel that each output of the layer writes."""
    assert layer.axes
    by_kind = layers.ties.outputs[layers.traced_path(layer.path)].transpose(layer.axes.order)
    return by_kind.reshape(layer.axes.size("stack"), -1)[layer.slice]


def _groups(written: Mapping[str, np.ndarray], even_splits: list[np.ndarray]) -> list[_Group]:
    """Groups the channels that have the same writers, and lie in the same parts of even splits."""
    names = list(written)
    rows = list(written.values())
    for parts in even_splits:
        rows += list(parts)
    groups = []
    for places, channels in group_by_places(rows).items():
        writers = {names[row]: count for row, count in places if row < len(names)}
        if writers:
            groups.append(_Group(channels, writers))
    return groups


def _divide(groups: list[_Group], counts: Mapping[str, int]) -> list[int]:
    """Returns how many channels each group keeps, given how many outputs each layer keeps.

    Narrow layers choose first, and a wider one takes the rest of its budget elsewhere.
    """
    # For each layer, by the number of each of its groups: its outputs in one channel.
    outputs_per_channel: dict[str, dict[int, int]] = {name: {} for name in counts}
    for number, group in enumerate(groups):
        for name, outputs in group.writers.items():
            outputs_per_channel[name][number] = outputs

    def width(name: str, numbers: Collection[int]) -> int:
        """Counts a layer's outputs in these groups."""
        per_channel = outputs_per_channel[name]
        return sum(len(groups[number].channels) * per_channel[number] for number in numbers)

    kept: dict[int, int] = {}
    for name in sorted(counts, key=lambda name: width(name, outputs_per_channel[name])):
        per_channel = outputs_per_channel[name]
        settled = [number for number in per_channel if number in kept]
        undecided = [number for number in per_channel if number not in kept]
        to_keep = counts[name] - sum(kept[number] * per_channel[number] for number in settled)
        available = width(name, undecided)
        if not 0 <= to_keep < available + max(per_channel.values()):
            partner = next(writer for writer in groups[settled[0]].writers if writer != name)
            raise ValueError(
                f"{paths.layer_of(name)} and {paths.layer_of(partner)} share channels, as in a "
                "residual sum, so they cannot keep such different numbers of them."
            )
        for number in undecided:  # Each keeps the same share.
            size = len(groups[number].channels)
            kept[number] = min(to_keep * size // available, size)
            to_keep -= kept[number] * per_channel[number]
            available -= size * per_channel[number]
        if counts[name] and not any(kept[number] for number in per_channel):
            raise ValueError(
                f"The channels of {paths.layer_of(name)} go in sets of "
                f"{max(per_channel.values())}, because the model combines them, as a gate does. "
                f"So it cannot keep {counts[name]}."
            )
    return [kept[number] for number in range(len(groups))]


def _warn(
    layers: Layers,
    written: Mapping[str, np.ndarray],
    at_risk: np.ndarray,
    excluded: Collection[str],
) -> None:
    """Warns where a channel that may go, as `at_risk` marks it, cannot go cleanly."""

    def writers_of(channels: np.ndarray) -> str:
        marked = np.zeros_like(at_risk)
        marked[channels] = at_risk[channels]
        return paths.listed([name for name, outputs in written.items() if marked[outputs].any()])

    for operation, channels in layers.ties.mixed.items():
        names = writers_of(channels)
        if not names:
            continue
        if operation == OUTPUT:
            text = f"The channels of {names} are outputs of the model, so some outputs will be "
            text += "lost. Keep them with `exclude`."
        else:
            text = f"The channels of {names} cannot be removed exactly: {operation} mixes them, as "
            text += "LayerNorm and softmax do. They become zero, but the layers keep their width."
        warnings.warn(text, stacklevel=2)
    for path in excluded:
        outputs = layers.ties.outputs.get(layers.traced_path(path))
        names = "" if outputs is None else writers_of(outputs)
        if names:
            warnings.warn(
                f"{paths.layer_of(path)} is excluded, but shares its channels with {names}. Its "
                "weights stay, though some of its channels will no longer be read.",
                stacklevel=2,
            )


def attending(layers: Layers, removable: Removable, candidates: list[Layer]) -> list[str]:
    """Returns the names of the matrices that belong to attention, so that "*" can be the key."""
    names = [layer.name for layer in candidates if len(_heads_of(layers, removable, layer))]
    if names:
        return names
    held = what_holds(removable, [layers.traced_path(layer.path) for layer in candidates])
    raise ValueError(
        f"No head can be removed from {paths.listed([layer.name for layer in candidates])}. Heads "
        "needs a matrix of an attention layer with several heads, none of whose leaves is "
        f"excluded.{held}"
    )


def count_heads(layers: Layers, removable: Removable, layer: Layer) -> tuple[int, int]:
    """Returns a layer's query heads, and how many of them go together."""
    sizes = removable.heads[_heads_of(layers, removable, layer)]
    return int(sizes.sum()), int(sizes.max())


def heads_kept(budget: Heads, total: int, step: int, layer: Layer) -> int:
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


def pools_of_heads(
    layers: Layers, removable: Removable, counts: Mapping[Layer, int]
) -> list[ChannelPool]:
    """Makes one pool for each attention layer, however many of its matrices `counts` names."""
    pools: dict[tuple[int, ...], ChannelPool] = {}
    named_by: dict[tuple[int, ...], Layer] = {}
    for layer, query_heads in counts.items():
        channels = tuple(_heads_of(layers, removable, layer).tolist())
        _, heads_per_channel = count_heads(layers, removable, layer)
        wanted = ChannelPool(channels, query_heads // heads_per_channel)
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


def warn_of_uneven_heads(layers: Layers, counts: Mapping[Layer, int]) -> None:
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
