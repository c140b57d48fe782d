"""The usual ways to prune in training, as wrappers of the same form as `prune`.

They differ only in their list of cuts. Each cut keeps the weights that rank highest at that moment,
and holds the others at zero. For 100 of 1,000 weights, the cuts keep:

  oneshot     100
  iterative   631, 398, 251, 158, 100         the same share of what is left
  gradual     756, 561, 409, ..., 101, 100    along a cubic curve
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from admm import penalty, projection, schedule
from admm.budgets import naming
from admm.budgets.kinds import Keep, has_sets
from admm.budgets.naming import Patterns
from admm.budgets.plan import Plan, resolve
from admm.budgets.support import stacked_counts
from admm.common.in_place import when
from admm.common.paths import Tree
from admm.dual import Dual
from admm.graph.layers import Layers
from admm.optimizer import Pruner, wrap
from admm.projection import Score
from admm.schedule import Interpolation, Scheduled, loosen
from admm.state import CUTTING, RETRAIN, PruneState

_GRADUAL_INTERVAL = 100  # Steps between two cuts, as in Zhu and Gupta (2017).


class Cut(NamedTuple):
    step: int  # It comes after this many steps of pruning.
    kept: Interpolation


def gradual(
    optimizer: optax.GradientTransformation,
    keep: Scheduled[Keep],
    total_steps: int,
    start_step: int = 0,
    *,
    layers: Layers | None = None,
    exclude: Patterns = (),
    score: Score | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Wraps `optimizer` in gradual pruning (Zhu and Gupta, 2017), the strongest simple rival.

    It cuts every 100 steps, and at least ten times. The cuts take the steps that ADMM takes in
    `prune` with the same `total_steps` and `start_step`, and the rest retrain.

    Args:
      optimizer: an optax transformation.
      keep: the budget, as in `prune`. A schedule takes the place of the cubic curve. An `Onto` has
        no looser form, so it holds from the first cut on.
      total_steps: the updates of the whole run.
      start_step: dense updates before the first cut.
      layers: as in `project`.
      exclude: as in `project`.
      score: as in `project`.

    Returns:
      An optax transformation, whose `update` needs `params`. `status` reads its state.

    Example:
      >>> params = {"w": jnp.array([[0.1, 2.0], [-3.0, 0.2]])}
      >>> tx = admm.gradual(optax.sgd(0.5), keep=2, total_steps=20)
      >>> state = tx.init(params)
      >>> for _ in range(20):
      ...     updates, state = tx.update({"w": jnp.zeros((2, 2))}, state, params)
      ...     params = optax.apply_updates(params, updates)
      >>> params["w"].tolist()
      [[0.0, 2.0], [-3.0, 0.0]]
    """
    steps = schedule.lay_out(total_steps, start_step=start_step)
    cuts = cubic_cuts(steps.cut_step - start_step)
    return _cutting(optimizer, keep, cuts, start_step, total_steps, layers, exclude, score)


def iterative(
    optimizer: optax.GradientTransformation,
    keep: Scheduled[Keep],
    total_steps: int,
    start_step: int = 0,
    *,
    cuts: int = 5,
    layers: Layers | None = None,
    exclude: Patterns = (),
    score: Score | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Wraps `optimizer` in iterative pruning (Han et al., 2015). One cut is one-shot pruning.

    Each cut removes the same share of what is left.

    Args:
      optimizer: an optax transformation.
      keep: the budget, as in `gradual`.
      total_steps: the updates of the whole run.
      start_step: dense updates before the first cut.
      cuts: how many there are, evenly spaced over the steps that `gradual` takes.
      layers: as in `project`.
      exclude: as in `project`.
      score: as in `project`.

    Returns:
      An optax transformation, whose `update` needs `params`. `status` reads its state.

    Example:
      >>> params = {"w": jnp.array([[0.1, 2.0], [-3.0, 0.2]])}
      >>> one_shot = admm.iterative(optax.sgd(0.5), keep=2, total_steps=20, cuts=1)
      >>> updates, _ = one_shot.update({"w": jnp.zeros((2, 2))}, one_shot.init(params), params)
      >>> optax.apply_updates(params, updates)["w"].tolist()
      [[0.0, 2.0], [-3.0, 0.0]]
    """
    schedule.check_whole("cuts", cuts, least=1)
    steps = schedule.lay_out(total_steps, start_step=start_step)
    all_cuts = geometric_cuts(steps.cut_step - start_step, cuts)
    return _cutting(optimizer, keep, all_cuts, start_step, total_steps, layers, exclude, score)


def cubic_cuts(steps: int) -> list[Cut]:
    """The cuts of gradual pruning."""
    cuts = max(steps // _GRADUAL_INTERVAL, min(steps, 10))  # Ten, even in a short run.
    return _evenly_spaced(steps, cuts, schedule.cubic)


def geometric_cuts(steps: int, cuts: int) -> list[Cut]:
    """Each cut divides the budget by the same factor."""

    def geometric(progress: float, at_start: int, at_end: int) -> float:
        return at_start ** (1 - progress) * at_end**progress

    return _evenly_spaced(steps, cuts, geometric)


def _evenly_spaced(steps: int, cuts: int, curve: Callable[..., float]) -> list[Cut]:
    """Divides the steps into equal parts, each of which begins with a cut."""
    lengths = [len(part) for part in np.array_split(range(steps), cuts)]
    starts = np.cumsum([0, *lengths[:-1]]).tolist()
    return [
        Cut(start, functools.partial(curve, number / cuts))
        for number, start in enumerate(starts, 1)
    ]


def _cutting(
    optimizer: optax.GradientTransformation,
    keep: Scheduled[Keep],
    cuts: list[Cut],
    start_step: int,
    total_steps: int,
    layers: Layers | None,
    exclude: Patterns,
    score: Score | None,
) -> optax.GradientTransformationExtraArgs:
    """Returns the wrapper that makes these cuts. Its state is that of `prune`, with no dual."""
    exclude = naming.as_tuple(exclude)
    # A wrapper can change the weights only through an update, so no cut comes before the first.
    cut_steps = np.array([max(start_step + cut.step, 1) for cut in cuts])
    # Each cut takes a schedule's value at the next cut, so that the last has the final budget.
    end_step = schedule.lay_out(total_steps, start_step=start_step).cut_step
    aims = [*cut_steps[1:].tolist(), end_step]
    last_keep = schedule.final_keep(keep, end_step, total_steps)

    def plan(params: Tree) -> Plan:
        return resolve(params, last_keep, layers, exclude)

    def counts_by_cut(params: Tree) -> jax.Array:
        if schedule.is_scheduled(keep):
            keeps = [schedule.keep_at(keep, step) for step in aims]
        else:
            last_plan = plan(params)
            keeps = [loosen(last_keep, last_plan, cut.kept) for cut in cuts]
        return stacked_counts([resolve(params, each, layers, exclude) for each in keeps])

    def after_step(
        adaptive: frozenset[str], state: PruneState, params: Tree, updates: Tree, for_score: Tree
    ) -> PruneState:
        cuts_due = jnp.searchsorted(cut_steps, state.step, side="right").astype(
            state.iteration.dtype
        )

        def cut(state: PruneState, params: Tree, updates: Tree, for_score: Tree) -> PruneState:
            now = plan(optax.apply_updates(params, updates))
            now = now._replace(counts=counts_by_cut(params)[cuts_due - 1])
            masks = projection.masks_of(now.leaves, now, score, for_score)
            phase = jnp.where(cuts_due == len(cuts), RETRAIN, CUTTING).astype(state.phase.dtype)
            return state.with_masks(masks)._replace(phase=phase, iteration=cuts_due)

        # `iteration` counts the cuts made. A restored state may have made more than are due.
        is_due = (cuts_due > 0) & (cuts_due != state.iteration)
        is_due |= (cuts_due == len(cuts)) & (state.phase != RETRAIN)
        return when(is_due, cut, state, params, updates, for_score)

    pruner = Pruner(
        plan=plan,
        check=counts_by_cut,  # Building the table checks every budget.
        idle_dual=lambda plan: Dual({}, {}, {}),
        before_step=lambda state, params, for_score: state,
        step=penalty.step,
        after_step=after_step,
        total_steps=total_steps,
        layers=layers,
        has_score=score is not None,
        has_sets=has_sets(last_keep),
    )
    return wrap(optimizer, pruner)
