"""What each channel of each pool costs the model's outputs, as measured in the dense model."""

import collections
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from admm.budgets import knapsack, structured
from admm.budgets import pools as pooling
from admm.budgets.plan import Plan
from admm.calibration.calibration import Calibration
from admm.calibration.problem import Problem
from admm.calibration.walk import Walk
from admm.pretrained import refit
from admm.pretrained.damping import Damping
from admm.pretrained.elimination import Quadratic, eliminate
from admm.pretrained.memo import recall
from admm.pretrained.readers import Reader
from admm.pretrained.settings import Settings

_DAMPING = 0.01  # While channels are ranked. Held-out rows choose that of the refit.


class Curve(NamedTuple):
    """A pool's error against its width."""

    order: np.ndarray  # All of its channels, as they would go.
    costs: np.ndarray  # What each of them would add to the error.


def channels_of_each_pool(plan: Plan) -> list[np.ndarray]:
    sizes = plan.pools.sizes
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])


def measure(
    calibration: Calibration,
    plan: Plan,
    readers: list[Reader],
    wanted: set[int],
    settings: Settings,
) -> dict[int, Curve]:
    """Returns the curves of the pools `wanted`. They do not depend on the budget's size."""

    def as_arrays() -> dict[str, np.ndarray]:
        arrays = {}
        for pool, curve in _walk(calibration, plan, readers, wanted, settings.damping).items():
            arrays[f"order/{pool}"] = curve.order
            arrays[f"costs/{pool}"] = curve.costs
        return arrays

    pools_read = [(reader.layer.name, reader.pools) for reader in readers]
    question = (plan.pools.sizes, pools_read, sorted(wanted), settings.weighted, settings.damping)
    arrays = recall(settings.memo, "curves", question, as_arrays)
    return {pool: Curve(arrays[f"order/{pool}"], arrays[f"costs/{pool}"]) for pool in wanted}


def _walk(
    calibration: Calibration,
    plan: Plan,
    readers: list[Reader],
    wanted: set[int],
    damping: float | None,
) -> dict[int, Curve]:
    """Measures the curves, in one walk through the dense model."""
    channels = channels_of_each_pool(plan)
    all_alive = np.ones(sum(plan.pools.sizes) + 1, bool)
    readers_left = collections.Counter()  # type: ignore[var-annotated]
    for reader in readers:
        readers_left.update(reader.pools)

    curves = {}
    errors: dict[int, list[Quadratic]] = collections.defaultdict(list)
    walk = Walk(calibration, dense_targets=False)  # Nothing changes, so there is no gap.
    for reader in readers:
        pools = wanted.intersection(reader.pools)
        if not pools:
            continue
        reader_errors = weighted_errors(reader, walk.pose(reader.task), all_alive, damping)
        for pool in pools:
            errors[pool] += reader_errors
            readers_left[pool] -= 1
            if not readers_left[pool]:  # Its errors are large, so they go as soon as they can.
                order, costs = eliminate(errors.pop(pool), channels[pool], len(channels[pool]))
                curves[pool] = Curve(order, costs)

    # No layer reads some pools, such as the model's outputs. Their norms must decide.
    unread = wanted - set(curves)
    if unread:
        all_pools = plan.pools
        norms = pooling.squared_norms(
            all_pools.sizes, all_pools.shapes, all_pools.members, plan.leaves
        )
        for pool in unread:
            curves[pool] = Curve(channels[pool][np.argsort(norms[pool])], np.sort(norms[pool]))
    return curves


def share_out(plan: Plan, costs: dict[int, np.ndarray]) -> list[int]:
    """Returns how many channels each pool keeps under a `Structured` budget."""
    assert plan.sharing
    largest = max(pool_costs.max() for pool_costs in costs.values()) or 1
    scores = [jnp.asarray(costs[pool] / largest, "float32") for pool in sorted(costs)]
    [quota] = plan.quotas
    limit = knapsack.as_digits(quota.kept - quota.fixed)  # It may not fit in 32 bits.
    return structured.share_out(plan.sharing, scores, limit).tolist()


def weighted_errors(
    reader: Reader, problem: Problem, alive: np.ndarray, damping: float | None
) -> list[Quadratic]:
    """Returns a reader's error on its live inputs and outputs, by its effect on the model.

    The plain error is WᵀAW − 2 WᵀC. With the metric L Lᵀ, the error of W in that metric is the
    plain error of W L, for which C becomes C L.
    """
    plain_errors = refit.quadratics(
        problem.everything,
        problem.dense,
        reader.inputs,
        has_bias=reader.bias is not None,
        damping=Damping(damping or _DAMPING),
    )
    errors = []
    for group, error in enumerate(plain_errors):
        error = error.on(alive[error.channels])
        c = error.c * alive[reader.outputs[group]]
        root = reader.metric_roots[group].astype(c.dtype)
        errors.append(error._replace(c=c @ root if root.ndim == 2 else c * root))
    return errors
