"""Removing whole channels and heads from a trained model, in two walks over the batches.

A pool is a set of channels that compete, and its readers are the layers that take them as inputs.
In `relu(x @ up) @ down`, the columns of `up` write the channels of one pool, and `down` reads them.
A residual stream is a pool with many readers.

The first walk measures what each channel costs in the dense model. That divides a `Structured`
budget among the pools. It also settles the pools that several layers read, since all of those
layers must agree.

The second walk refits each reader. If a pool has only one, we choose its channels when we refit
that layer, because its real inputs are known by then.

Channels are numbered pool after pool, and the number after the last stands for "of no pool". These
are the plan's numbers, and not those of `admm.graph`. `alive` marks the channels that are still
there, so its last entry is always True.
"""

import collections
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from admm.budgets import mac_limits
from admm.budgets import pools as pooling
from admm.budgets.groups import Layer
from admm.budgets.plan import Plan
from admm.budgets.pools import Members
from admm.common import paths
from admm.common.paths import Named
from admm.graph import affine, labels, operands
from admm.graph.axes import Axes
from admm.graph.layers import Layers, slice_names
from admm.pretrained import elimination, rows, sensitivity, tasks
from admm.pretrained.calibration import Calibration, Memo, recall
from admm.pretrained.elimination import Quadratic, eliminate
from admm.pretrained.problem import (
    Damping,
    Moments,
    Regression,
    Solution,
    grouped,
    solve_damped,
    ungrouped,
)
from admm.pretrained.tasks import LayerTask, Report, Reporter, Use
from admm.pretrained.walk import Walk

_RANKING_DAMPING = 0.01  # While channels are ranked. Held-out rows choose that of the refit.


class _PoolReader(NamedTuple):
    task: LayerTask
    pools: list[int]  # Those that it reads.
    inputs: np.ndarray  # The channel of each input, as [feature group, input].
    outputs: np.ndarray  # The channel of each output, as [feature group, output].
    metric_roots: np.ndarray  # How its outputs affect the model's: see `tasks.metric_roots`.
    bias: affine.Bias | None
    bias_shape: tuple[int, ...]  # Of its outputs, as they broadcast against its result.

    @property
    def layer(self) -> Layer:
        [layer] = self.task.layers
        return layer


class _Curve(NamedTuple):
    """A pool's error against its width."""

    order: np.ndarray  # All of its channels, as they would go.
    costs: np.ndarray  # What each of them would add to the error.


def prune_channels(
    calibration: Calibration,
    plan: Plan,
    *,
    choose: elimination.Chooser,
    weighted: bool,
    damping: float | None,
    use_all_rows: bool,
    report: Reporter | None,
    memo: Memo | None,
) -> Named:
    """Returns the leaves that have changed. `prune_with` describes the keywords."""
    all_readers = _find_readers(calibration, plan, weighted, memo)
    all_pools = set(range(len(plan.pools.sizes)))
    chosen_at_refit = _pools_chosen_at_refit(calibration, plan, all_readers)
    chosen_now = all_pools - chosen_at_refit

    shares_by_cost = plan.sharing and weighted
    measured = all_pools if shares_by_cost else chosen_now
    pool_curves = _measure_curves(calibration, plan, all_readers, measured, weighted, damping, memo)
    if shares_by_cost:
        kept = _share_out(plan, {pool: curve.costs for pool, curve in pool_curves.items()})
    elif plan.sharing:
        # Unweighted errors of different layers cannot be compared, so the pools of one reader all
        # keep the same share. The others, which hurt many layers at once, shrink only after them.
        kept = _share_out(plan, mac_limits.even_scores(plan.sharing, chosen_at_refit))
    else:
        kept = list(plan.pools.kept)
    excess = np.subtract(plan.pools.sizes, kept)  # The count that each pool loses.

    alive = np.ones(sum(plan.pools.sizes) + 1, bool)
    for pool in chosen_now:
        going = pool_curves[pool].order[: excess[pool]]
        alive[going] = False

    channels = _channels_of_each_pool(plan)
    to_refit = [reader for reader in all_readers if excess[reader.pools].any()]
    walk = Walk(calibration)  # With dense targets, even if single weights do without.
    _zero_dead_channels(walk, plan, alive)
    for done, reader in enumerate(to_refit, start=1):
        problem = walk.pose(reader.task)
        for pool in reader.pools:
            if pool in chosen_at_refit and excess[pool]:
                errors = _weighted_errors(reader, problem, alive, damping)
                going = choose(errors, channels[pool], int(excess[pool]))
                alive[going] = False
        weights, error = _refit(walk, reader, problem, alive, damping, use_all_rows)
        if report:
            name = paths.layer_of(reader.layer.name)
            report(Report(name, error, done, len(to_refit), weights))
    _zero_dead_channels(walk, plan, alive)  # Again, for the channels that were chosen at a refit.
    return walk.changed_leaves()


def _pools_chosen_at_refit(
    calibration: Calibration, plan: Plan, all_readers: list[_PoolReader]
) -> set[int]:
    """Finds the pools whose channels are gone as soon as their one reader ignores them.

    By then the batches have passed through the layer that writes them, so it must not matter that
    this layer was still whole. It would, if a norm over all channels lay between the two. A pool
    is `exact` if nothing of that kind does.
    """
    reader_counts = _reader_counts(all_readers)
    pools = {pool for pool, count in reader_counts.items() if count == 1 and plan.pools.exact[pool]}
    return pools - _pools_with_excluded_readers(calibration, plan)


def _refit(
    walk: Walk,
    reader: _PoolReader,
    problem: Regression,
    alive: np.ndarray,
    given_damping: float | None,
    use_all_rows: bool,
) -> tuple[np.ndarray, float]:
    """Stores a reader's best weights and bias on its live inputs. Returns them, and their error."""
    live_inputs = alive[reader.inputs]
    live_outputs = alive[reader.outputs]

    def solve(sums: Moments, damping: Damping) -> Solution:
        return elimination.refit(sums, problem.dense, live_inputs, reader.bias is not None, damping)

    solution, [error] = solve_damped(problem, solve, [live_outputs], given_damping, use_all_rows)
    weights = solution.weights * live_outputs[:, None]
    stored = walk.store(reader.layer, ungrouped(weights, reader.layer.shape(walk.leaves)))
    if reader.bias:
        shift = solution.shift * live_outputs[:, None]
        reader.bias.add(walk.writable(reader.bias.path), shift.reshape(reader.bias_shape))
    return stored, error


def _zero_dead_channels(walk: Walk, plan: Plan, alive: np.ndarray) -> None:
    """Zeroes all that belongs to a dead channel: its weights, its bias, its part of a norm."""
    for path, shape in plan.pools.shapes:  # One at a time, since a mask is as large as its leaf.
        masks = pooling.masks(((path, shape),), plan.pools.members, alive, walk.leaves)
        walk.writable(path)[~masks[path]] = 0


def _pool_of_each_channel(plan: Plan) -> np.ndarray:
    """For pools of sizes (2, 3), it is [0, 0, 1, 1, 1, 2]: the last entry is for "no pool"."""
    sizes = plan.pools.sizes
    return np.repeat(np.arange(len(sizes) + 1), [*sizes, 1])


def _channels_of_each_pool(plan: Plan) -> list[np.ndarray]:
    sizes = plan.pools.sizes
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])


# The readers.


def _find_readers(
    calibration: Calibration, plan: Plan, weighted: bool, memo: Memo | None
) -> list[_PoolReader]:
    """Returns the readers of all pools that may lose channels, in the order of use."""
    pools = plan.pools
    pool_of = _pool_of_each_channel(plan)
    may_shrink = np.zeros(len(pools.sizes) + 1, bool)
    may_shrink[:-1] = bool(plan.sharing) | np.less(pools.kept, pools.sizes)

    channels = {}
    for layer, inputs, outputs in _with_channels(calibration.layers, pools.members, plan):
        if may_shrink[pool_of[inputs]].any():
            channels[layer] = (inputs, outputs)

    uses = tasks.find_uses(calibration, channels)
    if weighted:
        measured = _sensitivity(calibration, sorted({layer.path for layer in uses}), memo)
        all_tasks = tasks.weighted(calibration, uses, measured)
    else:
        measured = sensitivity.Sensitivity({}, {}, {})
        all_tasks = tasks.unweighted(calibration, uses, share=False)

    readers = []
    for task in all_tasks:
        [layer] = task.layers
        shape = layer.shape(plan.leaves)
        feature_groups = len(task.uses[0].inputs.matrices)
        inputs, outputs = channels[layer]
        inputs = grouped(np.broadcast_to(inputs, shape), feature_groups)[:, :, 0]
        outputs = grouped(np.broadcast_to(outputs, shape), feature_groups)[:, 0, :]
        pools_read = np.setdiff1d(pool_of[inputs], pool_of[-1]).tolist()
        roots = tasks.metric_roots(calibration, measured, uses[layer], outputs.shape[1])
        bias = _bias(calibration, uses[layer], plan)
        bias_shape = _bias_shape(calibration, task.uses[0])
        readers.append(_PoolReader(task, pools_read, inputs, outputs, roots, bias, bias_shape))
    return readers


def _sensitivity(
    calibration: Calibration, wanted: list[str], memo: Memo | None
) -> sensitivity.Sensitivity:
    def measure() -> dict[str, np.ndarray]:
        return sensitivity.as_arrays(sensitivity.measure(calibration, wanted, with_metrics=True))

    return sensitivity.from_arrays(recall(memo, "sensitivity", wanted, measure))


def _reader_counts(readers: list[_PoolReader]) -> collections.Counter[int]:
    return collections.Counter(pool for reader in readers for pool in reader.pools)


def _pools_with_excluded_readers(calibration: Calibration, plan: Plan) -> set[int]:
    pool_of = _pool_of_each_channel(plan)
    pools = set()
    for _, inputs, _ in _with_channels(calibration.layers, plan.pools.excluded, plan):
        pools.update(np.unique(pool_of[inputs]).tolist())
    return pools


def _with_channels(
    layers: Layers, members: Members, plan: Plan
) -> Iterator[tuple[Layer, np.ndarray, np.ndarray]]:
    """Yields each layer among the `members`, the channels that it reads, and those that it writes.

    A leaf's members are arrays of channels that broadcast against it. Take a kernel (3, 2) between
    the pools {0, 1, 2} and {3, 4}:

      [[0], [1], [2]]   varies along the inputs, so these are the channels that it reads;
      [[3, 4]]          does not, so these are the channels that it writes.

    They are yielded in the axes [window, input, output]: here as (1, 3, 1) and (1, 1, 2).
    """
    no_pool = sum(plan.pools.sizes)
    for path, channel_arrays in members.items():
        axes = layers.reading.leaves[layers.traced_path(path)].axes
        if not axes:  # A bias or a norm, and not a layer.
            continue
        input_axes = [axis for axis, kind in enumerate(axes.kinds) if kind in ("window", "input")]
        read = written = np.full((1,) * len(axes.shape), no_pool)
        for channels in channel_arrays:
            # "No pool" is the largest number, so the minimum prefers any real channel.
            if any(channels.shape[axis] > 1 for axis in input_axes):
                read = np.minimum(read, channels)
            else:
                written = np.minimum(written, channels)

        names = slice_names(path, axes)
        read_by_slice = _by_slice(axes, read, len(names))
        written_by_slice = _by_slice(axes, written, len(names))
        for number, name in enumerate(names):
            yield Layer(name, path, axes, number), read_by_slice[number], written_by_slice[number]


def _by_slice(axes: Axes, channels: np.ndarray, slices: int) -> np.ndarray:
    """Arranges channels as [slice, window, input, output], with length 1 where nothing varies."""
    varying_kinds = {axes.kinds[axis] for axis in labels.varying_axes(channels)}
    shape = []
    for size, kind in zip(axes.shape, axes.kinds, strict=True):
        shape.append(size if kind in varying_kinds else 1)
    matrices = axes._replace(shape=tuple(shape)).as_matrices(np.broadcast_to(channels, shape))
    return np.broadcast_to(matrices, (slices, *matrices.shape[1:]))


def _bias(calibration: Calibration, uses: list[Use], plan: Plan) -> affine.Bias | None:
    """Finds the leaf that shifts a layer's outputs. Only a layer that is used once has one."""
    trace = calibration.traces[uses[0].trace]
    product = uses[0].product
    is_used_once = len(uses) <= len(calibration.traces)  # Each shape of batch has its own trace.
    if not is_used_once or not rows.is_whole_layer(trace.pieces.reading, product):
        return None
    with np.errstate(divide="ignore"):
        bias = trace.chains.bias(product)
    if not bias or bias.path in plan.excluded:
        return None
    # Where a factor of 0 makes a gain infinite, that entry of the bias is left as it is.
    return bias._replace(gains=np.nan_to_num(bias.gains, posinf=0, neginf=0))


def _bias_shape(calibration: Calibration, use: Use) -> tuple[int, ...]:
    op = calibration.traces[use.trace].pieces.program.ops[use.product.op]
    weight_axes = operands.in_result(op, use.product.side)
    return tuple(1 if axis is None else use.product.view.shape[axis] for axis in weight_axes)


# The first walk.


def _measure_curves(
    calibration: Calibration,
    plan: Plan,
    readers: list[_PoolReader],
    wanted: set[int],
    weighted: bool,
    damping: float | None,
    memo: Memo | None,
) -> dict[int, _Curve]:
    """Returns the curves of the pools `wanted`. They do not depend on the budget's size."""

    def as_arrays() -> dict[str, np.ndarray]:
        curves = _curves_of_dense_model(calibration, plan, readers, wanted, damping)
        arrays = {}
        for pool, curve in curves.items():
            arrays[f"order/{pool}"] = curve.order
            arrays[f"costs/{pool}"] = curve.costs
        return arrays

    pools_read = [(reader.layer.name, reader.pools) for reader in readers]
    excluded = sorted(plan.excluded)  # An excluded bias is not refitted, which changes the curves.
    question = (plan.pools.sizes, pools_read, sorted(wanted), weighted, damping, excluded)
    arrays = recall(memo, "curves", question, as_arrays)
    return {pool: _Curve(arrays[f"order/{pool}"], arrays[f"costs/{pool}"]) for pool in wanted}


def _curves_of_dense_model(
    calibration: Calibration,
    plan: Plan,
    readers: list[_PoolReader],
    wanted: set[int],
    damping: float | None,
) -> dict[int, _Curve]:
    """Measures the curves, in one walk through the dense model."""
    channels = _channels_of_each_pool(plan)
    all_alive = np.ones(sum(plan.pools.sizes) + 1, bool)
    readers_left = _reader_counts(readers)

    curves = {}
    errors: dict[int, list[Quadratic]] = collections.defaultdict(list)
    walk = Walk(calibration, dense_targets=False)  # Nothing changes, so there is no gap.
    for reader in readers:
        pools = wanted.intersection(reader.pools)
        if not pools:
            continue
        reader_errors = _weighted_errors(reader, walk.pose(reader.task), all_alive, damping)
        for pool in pools:
            errors[pool] += reader_errors
            readers_left[pool] -= 1
            if not readers_left[pool]:  # Its errors are large, so they go as soon as they can.
                order, costs = eliminate(errors.pop(pool), channels[pool], len(channels[pool]))
                curves[pool] = _Curve(order, costs)

    # No layer reads some pools, such as the model's outputs. Their norms must decide.
    unread = wanted - set(curves)
    if unread:
        all_pools = plan.pools
        norms = pooling.channel_sums(
            all_pools.sizes, all_pools.shapes, all_pools.members, plan.leaves, power=2
        )
        for pool in unread:
            curves[pool] = _Curve(channels[pool][np.argsort(norms[pool])], np.sort(norms[pool]))
    return curves


def _share_out(plan: Plan, costs: dict[int, np.ndarray]) -> list[int]:
    """Returns how many channels each pool keeps under a `Structured` budget."""
    assert plan.sharing
    largest = max(pool_costs.max() for pool_costs in costs.values()) or 1
    scores = [jnp.asarray(costs[pool] / largest, "float32") for pool in sorted(costs)]
    [quota] = plan.quotas
    limit = mac_limits.as_digits(quota.kept - quota.fixed)  # It may not fit in 32 bits.
    return mac_limits.share_out(plan.sharing, scores, limit).tolist()


def _weighted_errors(
    reader: _PoolReader, problem: Regression, alive: np.ndarray, damping: float | None
) -> list[Quadratic]:
    """Returns a reader's error on its live inputs and outputs, by its effect on the model.

    The plain error is WᵀAW − 2 WᵀC. With the metric L Lᵀ, the error of W in that metric is the
    plain error of W L, for which C becomes C L.
    """
    plain_errors = elimination.quadratics(
        problem.everything,
        problem.dense,
        reader.inputs,
        has_bias=reader.bias is not None,
        damping=Damping(damping or _RANKING_DAMPING),
    )
    errors = []
    for group, error in enumerate(plain_errors):
        error = error.on(alive[error.channels])
        c = error.c * alive[reader.outputs[group]]
        root = reader.metric_roots[group].astype(c.dtype)
        errors.append(error._replace(c=c @ root if root.ndim == 2 else c * root))
    return errors
