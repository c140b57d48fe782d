"""The schedule of a run: where its phases lie, how its budget tightens, and a steered ρ."""

import dataclasses
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.budgets.kinds import NM, Blocks, Keep, is_shared, is_traced, takes_whole_channels
from admm.budgets.plan import Plan, Quota
from admm.common import paths
from admm.common.paths import Tree
from admm.dual import Dual, Residuals
from admm.interop.optax import second_moments
from admm.masking import Onto

_DENSE_SHARE = 0.2  # Of a whole run.
_ADMM_SHARE = 0.75  # Of what is left after the dense steps.
_LAST_RESIDUAL = 0.001  # Where steering aims to end.
_HIGHEST_STEERED_RHO = 3.0  # Above this, the penalty drowns the loss and costs accuracy.
_HIGHEST_RHO_FOR_BLOCKS = 1000.0  # In the last iteration, under an optimizer such as Adam.
_LATE_SHARE = 1 / 3  # Of the iterations. In these, the limit rises from the one to the other.
_NEVER = 2**30  # A step by which any schedule has ended.

Setting = TypeVar("Setting")
# A setting, or a function from the count of updates to it. One may also stand within a setting.
Scheduled: TypeAlias = Setting | Callable[[Any], Any] | Mapping[str, Any]
# From the groups that a budget keeps at the start and at the end, to a count between them.
Interpolation = Callable[[int, int], float]


class Steps(NamedTuple):
    """ADMM takes `iterations * steps_per_iteration` steps, after `start_step` dense ones."""

    steps_per_iteration: int = 100
    iterations: int = 30
    start_step: int = 0

    def start_of(self, iteration: Any) -> Any:
        """Counts the updates before an iteration, which is counted from 0."""
        return self.start_step + iteration * self.steps_per_iteration

    @property
    def cut_step(self) -> int:
        return self.start_of(self.iterations)


def lay_out(total_steps: int | None, **counts: int | None) -> Steps:
    """Fills in the fields of `Steps` that are missing from `counts`, or None there.

    Without `total_steps` they get their defaults. With it, they are chosen so that the run has
    every phase: 10,000 steps become 2,000 dense ones, 30 iterations of 200, and 2,000 to retrain.
    """
    given = {name: count for name, count in counts.items() if count is not None}
    for name, count in given.items():
        check_whole(name, count, least=0 if name == "start_step" else 1)
    if total_steps is None:
        return Steps(**given)
    check_whole("total_steps", total_steps, least=1)

    start_step = given.get("start_step", int(_DENSE_SHARE * total_steps))
    admm_steps = max(int(_ADMM_SHARE * (total_steps - start_step)), 1)
    if "steps_per_iteration" in given:
        steps_per_iteration = given["steps_per_iteration"]
        iterations = given.get("iterations", max(admm_steps // steps_per_iteration, 1))
    else:
        iterations = given.get("iterations", min(Steps().iterations, admm_steps))
        steps_per_iteration = max(admm_steps // iterations, 1)

    steps = Steps(steps_per_iteration, iterations, start_step)
    if steps.cut_step > total_steps:
        raise ValueError(
            f"The cut would come at step {steps.cut_step}, after total_steps={total_steps}."
        )
    return steps


def is_scheduled(setting: Any) -> bool:
    """Tells whether a setting is a schedule or holds one, as `{"fc": Channels(schedule)}` does."""
    if isinstance(setting, Mapping):
        return any(map(is_scheduled, setting.values()))
    return callable(setting) or callable(getattr(setting, "keep", None))


def _value(schedule: Callable[[Any], Any], step: int | Array) -> Any:
    with jax.ensure_compile_time_eval():  # At a known step, the value is known under `jit` too.
        value = schedule(step)
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        # By way of its digits, float32's 0.05 becomes 0.05 and not 0.05000000075.
        digits = str(np.asarray(value)[()])
        return float(digits) if paths.is_floating(value) else int(digits)
    return value


def value_at(setting: Any, step: int | Array, read: Callable[..., Any] = _value) -> Any:
    """Replaces each schedule in a setting by `read(schedule, step)`."""
    if not is_scheduled(setting):
        return setting
    if isinstance(setting, Mapping):
        return {pattern: value_at(each, step, read) for pattern, each in setting.items()}
    if callable(setting):
        return read(setting, step)
    return dataclasses.replace(setting, keep=read(setting.keep, step))


def keep_at(keep: Scheduled[Keep], step: int) -> Keep:
    """Returns the budget at a step.

    optax's schedules give floats. One that starts above 1 is read as counts, down to its last 1.0.
    """

    def count_or_fraction(schedule: Callable[[Any], Any], step: int) -> Any:
        first, amount = _value(schedule, 0), _value(schedule, step)
        are_numbers = isinstance(first, int | float) and isinstance(amount, int | float)
        return round(amount) if are_numbers and max(first, amount) > 1 else amount

    return value_at(keep, step, count_or_fraction)


def final_keep(keep: Scheduled[Keep], cut_step: int, total_steps: int | None) -> Keep:
    """Returns the budget of the last cut, and refuses a schedule that goes on after it."""
    at_cut = keep_at(keep, cut_step)
    if is_scheduled(keep) and at_cut != (at_end := keep_at(keep, total_steps or _NEVER)):
        raise ValueError(
            f"The schedule of `keep` must end by the last cut, at step {cut_step}. It has {at_cut} "
            f"there, and {at_end} later."
        )
    return at_cut


def cubic(progress: float, at_start: float, at_end: float) -> float:
    """The weights still to be pruned fall with the cube of the time left."""
    return at_end + (at_start - at_end) * (1 - progress) ** 3


def loosen(keep: Keep, plan: Plan, count: Interpolation) -> Keep:
    """Replaces each budget by `count(all groups, groups kept in the end)`, of the same kind.

    `plan` is what `keep` resolves to.
    """

    def loosened(quota: Quota) -> Any:
        wanted = count(quota.total, quota.kept)
        kept: Any  # `count_of` clips a traced count.
        if is_traced(wanted):
            # float32 cannot hold a large count, so one that is the final count must become it.
            is_final = wanted == quota.kept.astype(float)
            kept = jnp.where(is_final, quota.kept, jnp.round(wanted).astype(int))
        else:
            kept = min(round(wanted / quota.step) * quota.step, quota.total)
        budget: Any = quota.budget
        if isinstance(budget, NM):
            return dataclasses.replace(budget, n=kept)
        if hasattr(budget, "keep"):
            return dataclasses.replace(budget, keep=kept)
        return kept

    if is_shared(keep):
        return loosened(*plan.quotas)
    sets: dict[str, Onto] = {layer.name: onto for layer, onto in plan.sets.items()}
    return {quota.layer.name: loosened(quota) for quota in plan.quotas} | sets


def steered_leaves(plan: Plan, adaptive: Collection[str] = ()) -> dict[str, float]:
    """Returns the leaves that lose whole channels, heads or blocks, with the highest ρ of each.

    Such a group is too large to drift out of the support. Below a ρ that depends on the model,
    groups swap places in every iteration and the primal residual stays near 1. So no fixed rise of
    ρ suits all models, and `steer_rho` sets it from the residuals.

    Blocks may need a far higher ρ than channels. A channel goes with its norm's scale. An output
    that loses blocks keeps its BatchNorm, which makes the loss the steeper, the more the penalty
    has shrunk that output. SGD would diverge at such a ρ, so it keeps the lower limit.

    Args:
      plan: the budget.
      adaptive: the leaves whose optimizer takes no larger steps for larger gradients, as Adam.
    """
    highest_rho = dict.fromkeys(plan.companions, _HIGHEST_STEERED_RHO)
    for quota in plan.quotas:
        in_blocks = isinstance(quota.budget, Blocks)
        if not (in_blocks or takes_whole_channels(quota.budget)):
            continue
        for grouping in quota.groupings:
            path = grouping.layer.path
            may_go_higher = in_blocks and path in adaptive
            highest_rho[path] = _HIGHEST_RHO_FOR_BLOCKS if may_go_higher else _HIGHEST_STEERED_RHO
    return highest_rho


def adaptive_leaves(opt_state: Tree) -> frozenset[str]:
    """Returns the paths of the parameters that an optimizer such as Adam updates."""
    found: set[str] = set()
    for moments in second_moments(opt_state):
        found.update(paths.named(moments))
    return frozenset(found)


def steer_rho(
    dual: Dual,
    residuals: Residuals,
    steered: Mapping[str, float],
    finished: int | Array,
    iterations: int,
) -> Dual:
    """Raises ρ by the factor that keeps the worst primal residual on its way down to 0.001.

    U shrinks by the same factor, as in `set_rho`, and goes on shrinking once ρ is at its limit.
    Adam moves a weight no faster for a larger ρ, and meanwhile U would grow until it brought a
    pruned channel back.

    Args:
      dual: as an iteration left it.
      residuals: of that iteration.
      steered: from `steered_leaves`. Other leaves keep their ρ and U.
      finished: the iterations so far, that one included.
      iterations: how many there are.
    """
    if not steered:
        return dual
    worst = jnp.max(jnp.array([residuals.primal[path] for path in sorted(steered)]))
    factor = _steering_factor(worst, finished, iterations)
    u = dict(dual.u)
    rho = dict(dual.rho)
    for path in sorted(steered):
        # A ρ that began above the limit stays where it is.
        limit = jnp.maximum(rho[path], _limit(steered[path], finished, iterations))
        rho[path] = jnp.minimum(rho[path] * factor, limit).astype(rho[path].dtype)
        u[path] = u[path] / factor.astype(u[path].dtype)
    return Dual(dual.z, u, rho)


def _limit(highest_rho: float, finished: int | Array, iterations: int) -> float | Array:
    """Returns the highest ρ for the next iteration.

    A large ρ also holds the kept weights still, so a limit above 3 is reached only at the end. Of
    30 iterations, 21 have the limit 3, and then it rises geometrically.
    """
    if highest_rho == _HIGHEST_STEERED_RHO:
        return highest_rho
    late_iterations = max(_LATE_SHARE * iterations - 1, 1)
    left = iterations - 1 - finished  # After the next one.
    progress = jnp.clip(1 - left / late_iterations, 0, 1)
    return _HIGHEST_STEERED_RHO * (highest_rho / _HIGHEST_STEERED_RHO) ** progress


def _steering_factor(residual: Array, finished: int | Array, iterations: int) -> Array:
    """Compares the residual with a target that falls geometrically from 1 to 0.001.

    After 10 of 30 iterations the target is 0.1. A residual of 0.1 then gives the factor 1.3, one of
    0.2 gives 5.2, and one of 0.01 the least, 1.2. Far below the last target ρ does not rise at all,
    since SGD diverges once ρ is above the inverse of its learning rate.
    """
    target = _LAST_RESIDUAL ** (finished / iterations)
    factor = jnp.clip(1.3 * (residual / target) ** 2, 1.2, 20)
    return jnp.where(residual > _LAST_RESIDUAL / 10, factor, 1)


def check_whole(name: str, value: Any, least: int) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
