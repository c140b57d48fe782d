"""Exact top-k masks without sorting.

The bit patterns of magnitudes are ordered as the magnitudes are, so the k-th largest can be found
digit by digit, by counting the entries above a few candidates. Counting is linear in time, takes a
traced k, and exchanges only counts between leaves and shards.

In decimal, for the 2 largest of [13, 47, 42, 45]: three entries reach 40 and none 50, so the first
digit is 4. Then two reach 45 and one 46, so the threshold is 45.
"""

import collections
import functools
import re
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admm.common.paths import Named

# A pass is bound by memory traffic up to about seven comparisons an entry.
_BITS_PER_PASS = 3
# Fewer entries than this stay in the cache, where narrower passes do less work in all.
_CACHED_ENTRIES, _BITS_PER_CACHED_PASS = 1 << 22, 2
# Each array costs compile time, so larger trees are searched as bundles of similar leaves.
_MOST_SEPARATE_LEAVES = 32
# A bundle is a copy, so large leaves stay apart.
_LARGEST_BUNDLED_LEAF = 1 << 18

# Gives the keys of each bundle, as [leaf, ...]. Its argument is always true, but it must depend on
# that, or XLA would store all keys before the search's loop: a copy of the weights.
MakeKeys = Callable[[Array], list[Array]]


def top_k(scores: Named, contests: Sequence[Sequence[str]], counts: Array) -> Named:
    """Marks, in each contest, as many of the largest magnitudes as `counts` says.

    A contest lists the paths of the leaves whose entries compete. NaN ranks above infinity. Among
    equals the earlier leaf wins, then the earlier entry.
    """
    dtypes = {leaf.dtype for leaf in scores.values()}
    dtype = functools.reduce(jnp.promote_types, dtypes, np.dtype("f4"))
    counts = counts.astype(jax.dtypes.canonicalize_dtype(np.uint64))
    contest_of: dict[str, int] = {}
    for number, paths in enumerate(contests):
        contest_of |= dict.fromkeys(paths, number)
    to_end = _entries_to_end(scores, contests, counts.dtype)

    bundles = _bundles(scores)
    bundle_contests = []
    for bundle in bundles:
        bundle_contests.append(np.array([contest_of[path] for path in bundle]))
    make_keys = _key_maker(scores, bundles, dtype)
    threshold, reached = _search(make_keys, bundle_contests, counts)

    # If ties straddle the threshold, the same search runs again, over their places. An entry's
    # place is its distance from the contest's end. For the 3 largest of [5, 9, 5, 5], the threshold
    # is 5, the new keys are [4, highest, 2, 1], and the last place that stays is 2.
    def make_places(searching: Array) -> list[Array]:
        zero = (~searching).astype(counts.dtype)
        place_keys = jax.vmap(functools.partial(_place_keys, zero=zero))
        places = []
        for number, keys in enumerate(make_keys(searching)):
            first_places = jnp.array([to_end[path] for path in bundles[number]])
            places.append(place_keys(keys, threshold[bundle_contests[number]], first_places))
        return places

    last_place = lax.cond(
        jnp.all(reached == counts),
        lambda: jnp.zeros_like(counts),
        lambda: _search(make_places, bundle_contests, counts)[0],
    )

    # For each leaf: the threshold, and the position at which its ties stop being kept.
    contest = np.array(list(contest_of.values()))
    first_place = np.array([to_end[path] for path in contest_of])
    ties_end = jnp.where(
        last_place[contest] <= first_place, first_place + 1 - last_place[contest], 0
    )
    limits = jnp.stack([threshold[contest], ties_end], axis=1).ravel()
    # Each mask comes from its own leaf, and so has that leaf's sharding. Leaves of one shape share
    # a compiled kernel because their limits are gathered; a slice would be baked into the kernel.
    masks = {}
    for number, path in enumerate(contest_of):
        leaf_limits = limits[np.array([2 * number, 2 * number + 1])]
        masks[path] = _mark(scores[path], leaf_limits, dtype)
    return masks


def top_k_along(scores: Array, axis: int, count: Array) -> Array:
    """Marks the `count` largest magnitudes along a short axis, in the order of `top_k`."""
    key = _key(scores, jnp.promote_types(scores.dtype, jnp.float32))
    # Each entry, along `axis`, is compared with each rival, along the next axis.
    entry, rival = jnp.expand_dims(key, axis + 1), jnp.expand_dims(key, axis)
    shape = jnp.broadcast_shapes(entry.shape, rival.shape)
    earlier = lax.broadcasted_iota(int, shape, axis + 1) < lax.broadcasted_iota(int, shape, axis)
    beaten_by = jnp.sum((rival > entry) | ((rival == entry) & earlier), axis + 1)
    return beaten_by < count


def _key(scores: Array, dtype: np.dtype) -> Array:
    """Returns unsigned integers in the order of the magnitudes: the bits without the sign."""
    unsigned = np.dtype(f"u{dtype.itemsize}")
    return lax.bitcast_convert_type(scores.astype(dtype), unsigned) & (~unsigned.type(0) >> 1)


def _key_maker(scores: Named, bundles: list[list[str]], dtype: np.dtype) -> MakeKeys:
    arrays, shapes = [], []
    for bundle in bundles:
        leaves = [scores[path] for path in bundle]
        arrays.append(jnp.stack(leaves) if len(leaves) > 1 else leaves[0])
        shapes.append((len(leaves), *leaves[0].shape))

    def make_keys(searching: Array) -> list[Array]:
        keys = (_key(jnp.where(searching, x, 0), dtype) for x in arrays)
        return [key.reshape(shape) for key, shape in zip(keys, shapes, strict=True)]

    return make_keys


def _place_keys(keys: Array, threshold: Array, to_end: Array, zero: Array) -> Array:
    """Ranks a leaf's ties by their distance from the contest's end, below all larger entries."""
    highest = ~zero.dtype.type(0) >> 1
    tied = jnp.where(keys == threshold, to_end - _positions(keys, zero), 0)
    return jnp.where(keys > threshold, highest, tied)


def _positions(x: Array, zero: Array) -> Array:
    """Numbers the entries in row-major order, with no reshape that would gather shards."""
    position = jnp.broadcast_to(zero, x.shape)
    for axis, length in enumerate(x.shape):
        position = position * length + lax.broadcasted_iota(zero.dtype, x.shape, axis)
    return position


def _entries_to_end(scores: Named, contests: Sequence[Sequence[str]], integer: np.dtype) -> Named:
    """Counts, for each leaf, its own entries and those of the later leaves in its contest."""
    to_end = {}
    for contest in contests:
        total = 0
        for path in reversed(contest):
            total += scores[path].size
            if total >= np.iinfo(integer).max // 2:
                raise ValueError(f"The budget over {path} spans 2³¹ weights: set jax_enable_x64.")
            to_end[path] = integer.type(total)
    return to_end


def _bundles(scores: Named) -> list[list[str]]:
    if len(scores) <= _MOST_SEPARATE_LEAVES:
        return [[path] for path in scores]
    bundles = collections.defaultdict(list)
    for path, leaf in scores.items():
        # The same leaf of repeated blocks usually has the same sharding, so stacking moves nothing.
        family = re.sub(r"\d+", "", path) if leaf.size <= _LARGEST_BUNDLED_LEAF else path
        bundles[family, leaf.shape, leaf.dtype].append(path)
    return list(bundles.values())


def _search(make_keys: MakeKeys, contests: list[np.ndarray], counts: Array) -> tuple[Array, Array]:
    """Finds for each contest a threshold that `counts` keys reach, or as few more as ties allow.

    `contests` numbers the contest of each leaf in each bundle. Returns the thresholds, and how many
    keys reach them.
    """
    shapes = jax.eval_shape(make_keys, True)
    unsigned = shapes[0].dtype
    cached = sum(keys.size for keys in shapes) < _CACHED_ENTRIES
    bits = _BITS_PER_CACHED_PASS if cached else _BITS_PER_PASS
    digits = np.arange(1, 2**bits, dtype=unsigned)

    def count_reaching(keys: Array, candidates: Array) -> Array:
        # One reduction with several results reads the keys once.
        hits = tuple((keys >= candidate).astype(counts.dtype) for candidate in candidates)
        zeros = (counts.dtype.type(0),) * len(hits)
        add = functools.partial(jax.tree.map, lax.add)
        return jnp.stack(lax.reduce(hits, zeros, add, range(keys.ndim)))

    def next_digit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Appends the largest digit that leaves enough keys at or above the threshold."""
        threshold, reached, bits_left = state
        shift = jnp.maximum(bits_left - bits, 0)
        candidates = threshold[:, None] + (digits << shift.astype(unsigned))  # [contest, digit]
        tally = jnp.zeros(candidates.shape, counts.dtype)
        for keys, contest in zip(make_keys(bits_left > 0), contests, strict=True):
            by_leaf = jax.vmap(count_reaching)(keys, candidates[contest])
            tally = tally.at[contest].add(by_leaf)
        enough = tally >= counts[:, None]
        threshold = jnp.where(enough, candidates, threshold[:, None]).max(axis=1)
        reached = jnp.where(enough, tally, reached[:, None]).min(axis=1)
        return threshold, reached, shift

    def undecided(state: tuple[Array, Array, Array]) -> Array:
        _, reached, bits_left = state
        return (bits_left > 0) & jnp.any(reached != counts)

    entries = np.zeros(counts.shape, counts.dtype)  # All of them reach the first threshold, 0.
    for keys, contest in zip(shapes, contests, strict=True):
        np.add.at(entries, contest, keys.size // keys.shape[0])
    bits_below_sign = jnp.int32(8 * unsigned.itemsize - 1)
    start = jnp.zeros(counts.shape, unsigned), jnp.asarray(entries), bits_below_sign
    return lax.while_loop(undecided, next_digit, start)[:2]


@functools.partial(jax.jit, static_argnames="dtype")
def _mark(scores: Array, limits: Array, dtype: np.dtype) -> Array:
    key = _key(scores, dtype)
    threshold, ties_end = limits
    early = _positions(key, jnp.zeros((), limits.dtype)) < ties_end
    return (key > threshold) | ((key == threshold) & early)
