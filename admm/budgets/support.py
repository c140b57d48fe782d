"""The masks of a projection: the groups with the largest norms, or scores, within a plan."""

import collections
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admm.budgets import mac_limits, top_k
from admm.budgets import pools as pooling
from admm.budgets.groups import Grouping, Layer
from admm.budgets.kinds import numpy_for
from admm.budgets.plan import Plan
from admm.budgets.pools import Sharing
from admm.common import meshes
from admm.common.paths import Named
from admm.graph.axes import Shape
from admm.masking import apply_masks


class _Static(NamedTuple):
    """The part of a plan that decides what is compiled. A new count compiles nothing."""

    rivals: tuple[tuple[Grouping, ...], ...]  # Of each quota that is not on whole channels.
    pool_sizes: tuple[int, ...]
    member_shapes: tuple[tuple[str, Shape], ...]
    costs: tuple[int, ...]  # Of a weight of each layer, if single weights share a budget in MACs.
    sharing: Sharing | None
    are_scores: bool = False


def support(leaves: Named, plan: Plan, are_scores: bool = False) -> Named:
    """Returns a mask for each leaf of `plan` that has no set.

    `leaves` may be any arrays of those shapes. Groups rank by the sum of their squares or, if they
    `are_scores`, by their plain sum.
    """
    if not plan.quotas:
        return {}
    in_sets = {layer.path for layer in plan.sets}
    leaves = {path: leaf for path, leaf in leaves.items() if path not in in_sets}
    # JAX would round NumPy's float64 to float32, and so invent ties.
    all_numpy = all(isinstance(leaf, np.ndarray) for leaf in leaves.values())
    wide = all_numpy and any(leaf.dtype == np.float64 for leaf in leaves.values())
    with jax.enable_x64(wide or jax.config.jax_enable_x64):  # type: ignore[attr-defined]
        static = _static(plan)._replace(are_scores=are_scores)
        return _on_any_mesh(leaves, static, counts_of(plan), dict(plan.pools.members))


def counts_of(plan: Plan) -> Any:
    """Returns a count for each quota and then for each pool, or the one limit on MACs."""
    if plan.counts is not None:
        return plan.counts
    if plan.weighs_costs or plan.sharing:
        return mac_limits.as_digits(plan.quotas[0].kept - plan.quotas[0].fixed)
    kept = [quota.kept for quota in plan.quotas if not quota.whole_channels]
    return numpy_for(kept).array([*kept, *plan.pools.kept], int)


def stacked_counts(plans: Sequence[Plan]) -> Array:
    """Returns a table from which compiled code can pick any of these plans, as `Plan.counts`."""
    if any((_static(plan), plan.sets) != (_static(plans[0]), plans[0].sets) for plan in plans):
        raise ValueError("A schedule may change how much is kept, but not the layers or the kind.")
    counts = [counts_of(plan) for plan in plans]
    return jnp.asarray(numpy_for(counts).stack(counts))


def is_within(masks: Named, plan: Plan) -> Array:
    """Tells whether `masks` keep no more than `plan` allows, by counting alone."""
    return meshes.sharded_like(True, functools.partial(_is_within, plan), masks)


def _is_within(plan: Plan, masks: Named) -> Array:
    def groups_kept(grouping: Grouping) -> Array:
        groups = grouping.layer.weights(masks).reshape(grouping.shape)
        return groups.any(grouping.group_axes).sum(grouping.rival_axis).max()

    static, allowed = _static(plan), counts_of(plan)
    by_quota = [jnp.array([groups_kept(each) for each in rivals]) for rivals in static.rivals]
    if static.costs:
        return mac_limits.fits(by_quota[0], static.costs, allowed)
    entries = pooling.channel_sums(
        static.pool_sizes, static.member_shapes, plan.pools.members, masks
    )
    by_pool = [jnp.count_nonzero(pool) for pool in entries]
    if static.sharing:
        by_family = [by_pool[family.pools[0]] for family in static.sharing.families]
        return mac_limits.channels_fit(static.sharing, jnp.array(by_family), allowed)
    return jnp.all(jnp.array([kept.sum() for kept in by_quota] + by_pool) <= allowed)


def _static(plan: Plan) -> _Static:
    quotas = [quota for quota in plan.quotas if not quota.whole_channels]
    costs = quotas[0].costs if quotas else ()
    rivals = tuple(quota.groupings for quota in quotas)
    return _Static(rivals, plan.pools.sizes, plan.pools.shapes, costs, plan.sharing)


@functools.partial(jax.jit, static_argnames="static")
def _on_any_mesh(leaves: Named, static: _Static, counts: Array, members: Named) -> Named:
    return meshes.sharded_like(leaves, functools.partial(_select, static), leaves, counts, members)


def _select(static: _Static, leaves: Named, counts: Array, members: Named) -> Named:
    best_groups = functools.partial(_best_groups, are_scores=static.are_scores)
    if static.costs:  # Here `counts` is the one limit on MACs, as two digits.
        [groupings] = static.rivals
        worths = []
        for grouping, cost in zip(groupings, static.costs, strict=True):
            x = grouping.layer.weights(leaves).astype("float32")
            root_cost = np.float32(np.sqrt(cost))
            worths.append(_as_magnitudes(x / cost) if static.are_scores else abs(x) / root_cost)
        layer_counts = mac_limits.affordable(worths, static.costs, counts)
        return best_groups([[grouping] for grouping in groupings], leaves, layer_counts)
    if not static.pool_sizes:
        return best_groups(static.rivals, leaves, counts)
    # Whole channels go first, so that no other budget is spent on them.
    alive = _best_channels(static, leaves, counts[len(static.rivals) :], members)
    if static.are_scores:
        left = leaves | {path: jnp.where(alive[path], leaves[path], -jnp.inf) for path in alive}
    else:
        left = apply_masks(leaves, alive)
    kept = best_groups(static.rivals, left, counts)
    return alive | {path: mask & alive.get(path, True) for path, mask in kept.items()}


def _best_channels(static: _Static, leaves: Named, counts: Array, members: Named) -> Named:
    """Ranks each channel by the squared norm, or the scores, of all that would go with it."""
    power = 1 if static.are_scores else 2
    scores = pooling.channel_sums(static.pool_sizes, static.member_shapes, members, leaves, power)
    if static.sharing:
        counts = mac_limits.share_out(static.sharing, scores, counts)
    if static.are_scores:
        scores = [_as_magnitudes(pool) for pool in scores]
    by_name = {str(number): pool for number, pool in enumerate(scores)}
    best = top_k.top_k(by_name, [[name] for name in by_name], counts)
    alive = jnp.concatenate([best[name] for name in by_name])
    return pooling.masks(static.member_shapes, members, alive, leaves)


def _best_groups(
    rivals: Sequence[Sequence[Grouping]], leaves: Named, counts: Array, are_scores: bool
) -> Named:
    """Keeps, for each quota, `counts[quota]` groups among the layers `rivals[quota]`."""
    groupings = {grouping.layer.name: grouping for grouping in itertools.chain(*rivals)}
    scores = {}
    for name, grouping in groupings.items():
        x = grouping.layer.weights(leaves).reshape(grouping.shape)
        if are_scores:
            scores[name] = _as_magnitudes(x.sum(grouping.group_axes, keepdims=True))
        else:
            scores[name] = _norms(x, grouping)

    kept: Named = {}
    contests = {}  # The layers' names of each quota in which all groups compete.
    for quota, quota_groupings in enumerate(rivals):
        first = quota_groupings[0]
        if first.rival_axis is None:
            contests[quota] = [grouping.layer.name for grouping in quota_groupings]
        else:
            name = first.layer.name
            kept[name] = top_k.top_k_along(scores.pop(name), first.rival_axis, counts[quota])
    if contests:  # One search serves them all.
        kept |= top_k.top_k(scores, list(contests.values()), counts[np.array(list(contests))])

    by_leaf: dict[str, dict[Layer, Array]] = collections.defaultdict(dict)
    for name, grouping in groupings.items():
        by_leaf[grouping.layer.path][grouping.layer] = jnp.broadcast_to(kept[name], grouping.shape)
    return {path: _leaf_mask(masks, leaves[path].shape) for path, masks in by_leaf.items()}


def _norms(x: Array, grouping: Grouping) -> Array:
    """Returns values whose magnitudes rank the groups by their Euclidean norms."""
    if not grouping.group_axes:
        return x
    x = x.astype(jnp.promote_types(x.dtype, jnp.float32))
    # A power of two scales exactly, and keeps the squares from overflowing or vanishing.
    _, exponent = jnp.frexp(jnp.max(jnp.abs(x), where=jnp.isfinite(x), initial=0))
    return jnp.sum(jnp.ldexp(x, -exponent) ** 2, grouping.group_axes, keepdims=True)


def _as_magnitudes(scores: Array) -> Array:
    """Returns floats whose magnitudes, which `top_k` ranks, are in the order of signed `scores`.

    Flipping all bits of a negative float, and the sign of any other, puts the bit patterns in
    order. A shift then clears the sign again, at the cost of the last bit.
    """
    bits = lax.bitcast_convert_type(scores.astype("float32"), "uint32")
    ordered = jnp.where(jnp.signbit(scores), ~bits, bits | np.uint32(1 << 31))
    return lax.bitcast_convert_type(ordered >> 1, "float32")


def _leaf_mask(masks: dict[Layer, Array], shape: Shape) -> Array:
    """Joins the masks of a leaf's layers. A slice of a stack that has no budget is kept."""
    first_layer, first_mask = next(iter(masks.items()))
    axes = first_layer.axes
    if axes is None:
        return first_mask.reshape(shape)
    stack = [jnp.ones(first_mask.size, bool)] * axes.size("stack")
    for layer, mask in masks.items():
        stack[layer.slice] = mask.ravel()
    return axes.as_leaf(jnp.stack(stack), shape)
