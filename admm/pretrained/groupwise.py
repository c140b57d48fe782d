"""Removing whole channels and heads from a trained model, in two walks over the batches.

The first walk, in curves.py, measures what each channel costs in the dense model. That divides a
`Structured` budget among the pools. It also settles the pools that several layers read, such as a
residual stream, since all of those layers must agree.

The second walk refits each layer that reads a pool. If only one layer reads a pool, we choose its
channels when we refit that layer, because its real inputs are known by then.

`alive` marks the channels that are still there. Its last entry, for "no pool", is always True.
"""

import collections

import numpy as np

from admm.budgets import pools as pooling
from admm.budgets import structured
from admm.budgets.plan import Plan
from admm.calibration.calibration import Calibration
from admm.calibration.problem import Moments, Problem, Solution, ungrouped
from admm.calibration.walk import Walk
from admm.common import paths
from admm.common.paths import Named
from admm.pretrained import curves, readers, refit
from admm.pretrained.damping import Damping, solve_damped
from admm.pretrained.readers import Reader
from admm.pretrained.report import Report
from admm.pretrained.settings import Settings


def prune(calibration: Calibration, plan: Plan, settings: Settings) -> Named:
    """Returns the leaves that have changed."""
    all_readers = readers.find(calibration, plan, settings)
    all_pools = set(range(len(plan.pools.sizes)))
    chosen_at_refit = _pools_chosen_at_refit(calibration, plan, all_readers)
    chosen_now = all_pools - chosen_at_refit

    shares_by_cost = plan.sharing and settings.weighted
    measured = all_pools if shares_by_cost else chosen_now
    pool_curves = curves.measure(calibration, plan, all_readers, measured, settings)
    if shares_by_cost:
        kept = curves.share_out(plan, {pool: curve.costs for pool, curve in pool_curves.items()})
    elif plan.sharing:
        # Unweighted errors of different layers cannot be compared, so the pools of one reader all
        # keep the same share. The others, which hurt many layers at once, shrink only after them.
        kept = curves.share_out(plan, structured.even_scores(plan.sharing, chosen_at_refit))
    else:
        kept = list(plan.pools.kept)
    excess = np.subtract(plan.pools.sizes, kept)  # The count that each pool loses.

    alive = np.ones(sum(plan.pools.sizes) + 1, bool)
    for pool in chosen_now:
        going = pool_curves[pool].order[: excess[pool]]
        alive[going] = False

    channels = curves.channels_of_each_pool(plan)
    to_refit = [reader for reader in all_readers if excess[reader.pools].any()]
    walk = Walk(calibration)  # With dense targets, whatever `settings` says for single weights.
    _zero_dead_channels(walk, plan, alive)
    for done, reader in enumerate(to_refit, start=1):
        problem = walk.pose(reader.task)
        for pool in reader.pools:
            if pool in chosen_at_refit and excess[pool]:
                errors = curves.weighted_errors(reader, problem, alive, settings.damping)
                going = settings.choose(errors, channels[pool], int(excess[pool]))
                alive[going] = False
        weights, error = _refit(walk, reader, problem, alive, settings)
        if settings.report:
            name = paths.layer_of(reader.layer.name)
            settings.report(Report(name, error, done, len(to_refit), weights))
    _zero_dead_channels(walk, plan, alive)
    return {path: walk.leaves[path] for path in walk.changed}


def _pools_chosen_at_refit(
    calibration: Calibration, plan: Plan, all_readers: list[Reader]
) -> set[int]:
    """Finds the pools whose channels are gone as soon as their one reader ignores them.

    By then the batches have passed through the layer that writes them, so it must not matter that
    this layer was still whole. It would, if a norm over all channels lay between the two. A pool
    is `exact` if nothing of that kind does.
    """
    reader_counts: collections.Counter[int] = collections.Counter()
    for reader in all_readers:
        reader_counts.update(reader.pools)
    pools = {pool for pool, count in reader_counts.items() if count == 1 and plan.pools.exact[pool]}
    return pools - readers.pools_with_excluded_readers(calibration, plan)


def _refit(
    walk: Walk, reader: Reader, problem: Problem, alive: np.ndarray, settings: Settings
) -> tuple[np.ndarray, float]:
    """Stores a reader's best weights and bias on its live inputs. Returns them, and their error."""
    live_inputs = alive[reader.inputs]
    live_outputs = alive[reader.outputs]

    def solve(sums: Moments, damping: Damping) -> Solution:
        return refit.solve(sums, problem.dense, live_inputs, reader.bias is not None, damping)

    solution, [error] = solve_damped(
        problem, solve, [live_outputs], settings.damping, settings.use_held_out_rows
    )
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
