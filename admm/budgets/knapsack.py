"""Shares out a budget in MACs among layers whose weights differ in cost.

This is a knapsack problem, solved greedily: weights are taken in order of w² / cost until the next
does not fit. Nothing is sorted. Bisection finds the lowest threshold on |w| / √cost that fits.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_WRAP = 2**32


def as_digits(total: int) -> np.ndarray:
    """Splits a number of any size into two 32-bit digits, so that it can be traced."""
    return np.array(divmod(total, _WRAP), np.uint32)


def affordable(layers: Sequence[Array], costs: Sequence[int], limit: Array) -> Array:
    """Counts the weights that each layer keeps within `limit`, which comes from `as_digits`.

    The first weight that does not fit ends the list. Among equals the earlier layer wins.
    """

    def reaching(threshold: Array) -> Array:
        """Counts each layer's weights whose worth has at least this bit pattern."""
        counts = []
        for w, cost in zip(layers, costs, strict=True):
            worth = abs(w.astype("float32")) / np.float32(np.sqrt(cost))
            # The bit patterns of magnitudes are in their order, with NaN last.
            counts.append(jnp.sum(lax.bitcast_convert_type(worth, "uint32") >= threshold))
        return jnp.stack(counts)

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
