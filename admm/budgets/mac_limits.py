"""Shares out a budget in MACs, among single weights or among whole channels and heads.

Both are knapsack problems, solved greedily: items are taken in order of score per MAC until the
next does not fit.

`affordable` takes single weights in order of w² / cost. Nothing is sorted. Bisection finds the
lowest threshold on |w| / √cost that fits.

`share_out` sorts each pool by score and cuts it into runs of `multiple_of` channels. A family's
pools take their runs together. A layer's cost is its inputs times its outputs, and both may shrink.
So the order uses what a channel costs in the dense model, and whether a choice fits is counted
exactly.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admm.budgets.pools import Sharing, what_holds
from admm.common import paths
from admm.graph.removable import Removable

_WRAP = 2**32


def as_digits(total: int) -> np.ndarray:
    """Splits a number of any size into two 32-bit digits, so that it can be traced."""
    return np.array(divmod(total, _WRAP), np.uint32)


def affordable(worths: Sequence[Array], costs: Sequence[int], limit: Array) -> Array:
    """Counts the weights that each layer keeps within `limit`, which comes from `as_digits`.

    `worths` has |w| / √cost for each layer, or other floats in the order of score per MAC.
    The first weight that does not fit ends the list. Among equals the earlier layer wins.
    """

    def reaching(threshold: Array) -> Array:
        """Counts each layer's weights whose worth has at least this bit pattern."""
        # The bit patterns of magnitudes are in their order, with NaN last.
        keys = [lax.bitcast_convert_type(worth, "uint32") for worth in worths]
        return jnp.stack([jnp.sum(key >= threshold) for key in keys])

    # The worth of the first weight that does not fit. All above it stay, and some that equal it.
    threshold = largest(lambda threshold: ~fits(reaching(threshold), costs, limit))
    above = reaching(threshold + 1)
    tied = reaching(threshold) - above
    tied_earlier = jnp.cumsum(tied) - tied

    def with_ties(number: Array) -> Array:
        """Counts each layer's weights if the first `number` of the tied ones stay."""
        return above + jnp.clip(number.astype(tied.dtype) - tied_earlier, 0, tied)

    return with_ties(largest(lambda number: fits(with_ties(number), costs, limit)))


def fits(
    counts: Array, costs: Sequence[int], limit: Array, rough_counts: Array | None = None
) -> Array:
    """Tells whether Σ counts × costs ≤ limit, though both may pass 2³².

    Floats give the rough size of the excess. Where that is small, it is also the excess modulo 2³²,
    which wrapping integers give exactly. If the counts themselves have wrapped, `rough_counts` has
    them as floats.
    """
    if rough_counts is None:
        rough_counts = counts
    high, low = limit
    rough = jnp.sum(rough_counts * np.array(costs, np.float32)) - (high * np.float32(_WRAP) + low)
    wrapped_costs = np.array([cost % _WRAP for cost in costs], np.uint32)
    exact = jnp.sum(counts.astype("uint32") * wrapped_costs, dtype="uint32") - low
    return jnp.where(abs(rough) < _WRAP / 4, exact.astype("int32") <= 0, rough < 0)


def largest(holds: Callable[[Array], Array]) -> Array:
    """Returns the largest number below 2³¹ up to which `holds` is true, or 0."""

    def next_bit(found: Array, bit: Array) -> tuple[Array, None]:  # From the highest bit down.
        return jnp.where(holds(found | bit), found | bit, found), None

    bits = jnp.asarray(2 ** np.arange(31, dtype=np.uint32)[::-1])
    return lax.scan(next_bit, jnp.uint32(0), bits)[0]


def check_reachable(
    sharing: Sharing, fixed: int, kept: int, total: int, removable: Removable
) -> None:
    """Refuses to keep `kept` of `total` MACs, of which `fixed` are in layers that cannot shrink."""
    steps = [family.step for family in sharing.families]
    lowest = fixed + sharing.macs(steps)
    if steps and kept >= lowest:
        return
    layer_paths = [path for path, leaf in removable.ties.reading.leaves.items() if leaf.uses]
    held = what_holds(removable, layer_paths)
    stacks = [path for path in layer_paths if len(removable.slices(path)) > 1]
    if stacks:
        held += f"\n- the stacked layers of {paths.listed(stacks)} keep the width of their widest"
    if not steps:
        raise ValueError(
            "No channel or head of this model can be removed exactly. The lowest budget is all of "
            f"its {total:,} MACs, because of what must stay:{held}"
        )
    raise ValueError(
        f"Whole channels and heads cannot bring the model down to {kept:,} of its {total:,} MACs. "
        f"The lowest budget is {lowest:,}, or {math.ceil(1000 * lowest / total) / 1000}, because "
        f"of what must stay:{held}\n- each other width keeps one head, or `multiple_of` channels"
    )


def even_scores(sharing: Sharing, pools: Collection[int]) -> dict[int, np.ndarray]:
    """Returns scores for which these `pools` all keep the same share, and the others go last.

    A channel's score per MAC is its place in its pool: 1/4, 2/4, 3/4 and 1 in a pool of four. In
    any other pool it is 1 higher.
    """
    scores = {}
    for family, cost in zip(sharing.families, sharing.channel_costs(), strict=True):
        places = np.arange(1, family.size + 1) / family.size
        for pool in family.pools:
            score_per_mac = places if pool in pools else places + 1
            scores[pool] = cost / len(family.pools) * score_per_mac
    return scores


def share_out(sharing: Sharing, scores: Sequence[Array], limit: Any) -> Array:
    """Counts the channels that each pool keeps within `limit` MACs.

    MACs can pass what JAX's 32-bit integers hold, so `limit` is a pair from `as_digits`.

    A pool with the scores [9, 1, 5, 3, 7] and a step of 2 has the runs (9, 7), (5, 3) and (1). The
    first always stays. At 10 MACs a channel, the other two are worth 0.4 and 0.1.
    """
    # For each run that may go: its score per MAC, its channels, and its family.
    worths, run_lengths, run_families = [], [], []
    channel_costs = sharing.channel_costs()
    for number, family in enumerate(sharing.families):
        descending = sum(jnp.sort(scores[pool], descending=True) for pool in family.pools)
        run_of_channel = np.arange(family.size) // family.step
        lengths = np.bincount(run_of_channel)
        run_scores = jnp.zeros(len(lengths)).at[run_of_channel].add(descending)
        worth = run_scores / (lengths * float(channel_costs[number]))
        # Rounding must not put a later run before an earlier one.
        worths.append(lax.cummin(worth)[1:])
        run_lengths += lengths[1:].tolist()
        run_families += [number] * (len(lengths) - 1)
    rank = jnp.argsort(jnp.argsort(-jnp.concatenate(worths), stable=True))
    first_runs = jnp.array([family.step for family in sharing.families], "int32")

    def counts(runs: Array) -> Array:
        """Returns each family's channels if the best `runs` runs are taken."""
        taken = jnp.where(rank < runs.astype("int32"), np.array(run_lengths, "int32"), 0)
        return first_runs.at[np.array(run_families, "int32")].add(taken)

    family_of_pool = np.zeros(len(scores), int)
    for number, family in enumerate(sharing.families):
        family_of_pool[list(family.pools)] = number
    most_runs = largest(lambda runs: channels_fit(sharing, counts(runs), limit))
    return counts(most_runs)[family_of_pool]


def channels_fit(sharing: Sharing, kept: Array, limit: Any) -> Array:
    """Tells whether the model is within `limit` if a pool of each family keeps `kept` channels."""
    largest_layer = max(sharing.weights([family.size for family in sharing.families]))
    if largest_layer < 2**31:
        return fits(jnp.array(sharing.weights(list(kept))), sharing.costs, limit)
    # Even one layer's weights are too many, so they are counted both modulo 2³² and roughly.
    wrapped = jnp.array(sharing.weights(list(kept.astype("uint32")), one=jnp.uint32(1)))
    rough = jnp.array(sharing.weights(list(kept), one=jnp.float32(1)))
    return fits(wrapped, sharing.costs, limit, rough)
