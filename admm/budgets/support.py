"""The support of a projection: masks of the groups with the largest norms that a plan allows."""

import collections
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.budgets import mac_limits, top_k
from admm.budgets import pools as pooling
from admm.budgets.groups import Grouping, Layer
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


def support(leaves: Named, plan: Plan) -> Named:
    """Returns a mask for each leaf of `plan` that has no set. `leaves` may be any such arrays."""
    if not plan.quotas:
        return {}
    in_sets = {layer.path for layer in plan.sets}
    leaves = {path: leaf for path, leaf in leaves.items() if path not in in_sets}
    # JAX would round NumPy's float64 to float32, and so invent ties.
    all_numpy = all(isinstance(leaf, np.ndarray) for leaf in leaves.values())
    wide = all_numpy and any(leaf.dtype == np.float64 for leaf in leaves.values())
    with jax.enable_x64(wide or jax.config.jax_enable_x64):  # type: ignore[attr-defined]
        return _on_any_mesh(leaves, _static(plan), counts_of(plan), dict(plan.pools.members))


def counts_of(plan: Plan) -> Any:
    """Returns a count for each quota and then for each pool, or the one limit on MACs."""
    if plan.counts is not None:
        return plan.counts
    if plan.weighs_costs or plan.sharing:
        return mac_limits.as_digits(plan.quotas[0].kept - plan.quotas[0].fixed)
    kept = [quota.kept for quota in plan.quotas if not quota.whole_channels]
    return np.array([*kept, *plan.pools.kept], int)


def stacked_counts(plans: Sequence[Plan]) -> Array:
    """Returns a table from which compiled code can pick any of these plans, as `Plan.counts`."""
    if any((_static(plan), plan.sets) != (_static(plans[0]), plans[0].sets) for plan in plans):
        raise ValueError("A schedule may change how much is kept, but not the layers or the kind.")
    return jnp.asarray(np.stack([counts_of(plan) for plan in plans]))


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
    norms = pooling.squared_norms(
        static.pool_sizes, static.member_shapes, plan.pools.members, masks
    )
    by_pool = [jnp.count_nonzero(pool) for pool in norms]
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
    if static.costs:
        [groupings] = static.rivals
        weights = [grouping.layer.weights(leaves) for grouping in groupings]
        layer_counts = mac_limits.affordable(weights, static.costs, counts)
        return _best_groups([[grouping] for grouping in groupings], leaves, layer_counts)
    if not static.pool_sizes:
        return _best_groups(static.rivals, leaves, counts)
    # Whole channels go first, so that no other budget is spent on them.
    alive = _best_channels(static, leaves, counts[len(static.rivals) :], members)
    kept = _best_groups(static.rivals, apply_masks(leaves, alive), counts)
    return alive | {path: mask & alive.get(path, True) for path, mask in kept.items()}


def _best_channels(static: _Static, leaves: Named, counts: Array, members: Named) -> Named:
    """Ranks each channel by the squared norm of all that would go with it."""
    scores = pooling.squared_norms(static.pool_sizes, static.member_shapes, members, leaves)
    if static.sharing:
        counts = mac_limits.share_out(static.sharing, scores, counts)
    by_name = {str(number): pool for number, pool in enumerate(scores)}
    best = top_k.top_k(by_name, [[name] for name in by_name], counts)
    alive = jnp.concatenate([best[name] for name in by_name])
    return pooling.masks(static.member_shapes, members, alive, leaves)


def _best_groups(rivals: Sequence[Sequence[Grouping]], leaves: Named, counts: Array) -> Named:
    """Keeps, for each quota, `counts[quota]` groups among the layers `rivals[quota]`."""
    groupings = {grouping.layer.name: grouping for grouping in itertools.chain(*rivals)}
    scores = {}
    for name, grouping in groupings.items():
        scores[name] = _scores(grouping.layer.weights(leaves), grouping)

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


def _scores(weights: Array, grouping: Grouping) -> Array:
    """Returns values whose magnitudes rank the groups by their Euclidean norms."""
    x = weights.reshape(grouping.shape)
    if not grouping.group_axes:
        return x
    x = x.astype(jnp.promote_types(x.dtype, jnp.float32))
    # A power of two scales exactly, and keeps the squares from overflowing or vanishing.
    _, exponent = jnp.frexp(jnp.max(jnp.abs(x), where=jnp.isfinite(x), initial=0))
    return jnp.sum(jnp.ldexp(x, -exponent) ** 2, grouping.group_axes, keepdims=True)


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
