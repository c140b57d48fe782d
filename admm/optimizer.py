"""The whole method as a wrapper around an optax optimizer.

A run has three phases, and every update in them is the same W-step:

  dense     ρ is 0 and the masks are full, so the optimizer works alone.
  ADMM      W is pulled toward Z. The last update of an iteration chooses the support of Z anew.
  retrain   The cut has set the masks and ρ is 0 again, so only the kept weights move.

All of it runs inside the user's compiled step. So the phase is part of the state, and what happens
only now and then stands under `when`, which is `lax.cond` without the copies. What
happens then is decided in transitions.py, and for the default form in decoupled.py.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from admm import masking, projection, schedule
from admm.budgets import naming
from admm.budgets.kinds import Keep, has_sets
from admm.budgets.naming import Patterns, PerLayer
from admm.budgets.plan import Plan
from admm.budgets.support import is_within
from admm.common import paths, tensors
from admm.common.in_place import any_of, when
from admm.common.paths import Named, Tree
from admm.decoupled import Decoupled
from admm.dual import Dual, Residuals, idle_dual, relative, set_rho, squared_norms
from admm.graph.layers import Layers
from admm.interop.flax import Notes
from admm.interop.optax import UseAdmmTreeMapParams, is_probe
from admm.projection import Score
from admm.schedule import Scheduled
from admm.state import (
    ADMM,
    CUTTING,
    DENSE,
    RETRAIN,
    UNKNOWN,
    PruneState,
    notes_of,
    notes_on,
    refuse_nesting,
    with_notes,
)
from admm.transitions import Method

_LARGE_LEAF = 1 << 18  # Larger leaves are updated one by one, to save memory.
_CHECK_INTERVAL = 16  # Steps between two counts of the masks, in retraining.


class Pruner(NamedTuple):
    """What ADMM or a baseline does around each step of the optimizer.

    Attributes:
      plan: from the parameters to the final budget.
      check: refuses bad settings, given the parameters.
      idle_dual: from that plan to the first dual.
      before_step: `(state, params, for_score)` gives the new state. `for_score` is the
        optimizer's state if a score reads it, and otherwise None.
      step: as `Method.step`.
      after_step: `(adaptive, state, params, updates, for_score)` gives the new state. The user has
        yet to apply `updates`, so W is `params + updates`. `adaptive` is from `adaptive_leaves`.
      total_steps: the length of the run, if it is known.
      layers: the model's trace.
      has_score: whether there is a score.
      has_sets: whether the budget holds an `Onto`.
    """

    plan: Callable[[Tree], Plan]
    check: Callable[[Tree], object]
    idle_dual: Callable[[Plan], Dual]
    before_step: Callable[..., PruneState]
    step: Callable[..., tuple[Tree, optax.OptState, Dual]]
    after_step: Callable[..., PruneState]
    total_steps: int | None
    layers: Layers | None
    has_score: bool
    has_sets: bool


def prune(
    optimizer: optax.GradientTransformation,
    keep: Scheduled[Keep],
    rho: Scheduled[PerLayer] | None = None,
    steps_per_iteration: int | None = None,
    iterations: int | None = None,
    start_step: int | None = None,
    *,
    rho_final: PerLayer | None = None,
    epsilon: PerLayer | None = None,
    total_steps: int | None = None,
    layers: Layers | None = None,
    exclude: Patterns = (),
    score: Score | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Wraps `optimizer` so that training ends with sparse parameters.

    After `start_step + iterations * steps_per_iteration` updates the parameters meet `keep`.
    Later updates retrain the kept weights. Nothing may alter the updates after this wrapper.

    By default, the budget tightens along a cubic curve, `saliency` ranks the weights, and the pull
    toward it needs no tuning. With `rho`, `rho_final` or an `Onto`, the method is the paper's.

    Args:
      optimizer: an optax transformation. Extra arguments of `update` reach it, and those that
        describe the objective, such as `value_fn`, get the penalty.
      keep: the budget, as in `project`. It, a pattern's budget or the `keep` of one may be an optax
        schedule, which gets the count of updates at each Z-step, and must have ended by the cut.
        It takes the place of the cubic curve.
      rho: the paper's penalty in the first iteration, as one number or one for each pattern of
        layers. An optax schedule sets it at the start of each iteration, in place of `rho_final`.
        If the paper's method runs without it, it is 1e-3.
      steps_per_iteration: updates in each W-step. By default 100.
      iterations: ADMM iterations before the cut. By default 30.
      start_step: dense updates before ADMM. By default 0.
      rho_final: the penalty in the last iteration. By default 0.3, or `rho` if that is larger.
        Where whole channels, heads or blocks go, the residuals steer ρ unless this is given.
      epsilon: if given, cuts as soon as both relative residuals are this small in every layer.
      total_steps: the updates of the whole run. The three counts above then default to a fifth of
        it for dense training, three fifths for ADMM, and the rest for retraining.
      layers: as in `project`.
      exclude: as in `project`.
      score: as in `project`. It gets W + U, or W at the start and the cut, and the state of
        `optimizer`.

    Returns:
      An optax transformation, whose `update` needs `params`.

    Example:
      >>> target = jnp.array([[0.1, 2.0], [-3.0, 0.2]])
      >>> params, tx = {"w": target}, admm.prune(optax.sgd(0.5), keep=2, total_steps=100)
      >>> state = tx.init(params)
      >>> for _ in range(100):
      ...     updates, state = tx.update({"w": params["w"] - target}, state, params)
      ...     params = optax.apply_updates(params, updates)
      >>> params["w"].round().tolist()
      [[0.0, 2.0], [-3.0, 0.0]]
    """
    steps = schedule.lay_out(
        total_steps,
        steps_per_iteration=steps_per_iteration,
        iterations=iterations,
        start_step=start_step,
    )
    exclude = naming.as_tuple(exclude)
    with_sets = has_sets(schedule.keep_at(keep, steps.cut_step))
    # A set needs the penalty within the optimizer, or Adam's rescaling would change the solution.
    form = Decoupled if rho is None and rho_final is None and not with_sets else Method
    optional = {"score": score, "rho": rho, "rho_final": rho_final, "epsilon": epsilon}
    given: dict[str, Any] = {name: value for name, value in optional.items() if value is not None}
    method = form(keep, steps, layers, exclude, total_steps=total_steps, **given)
    pruner = Pruner(
        plan=method.plan,
        check=method.check,
        idle_dual=idle_dual,
        before_step=functools.partial(_before_step, method),
        step=method.step,
        after_step=functools.partial(_after_step, method),
        total_steps=total_steps,
        layers=layers,
        has_score=method.score is not None,
        has_sets=with_sets,
    )
    return wrap(optimizer, pruner)


def wrap(
    optimizer: optax.GradientTransformation, pruner: Pruner
) -> optax.GradientTransformationExtraArgs:
    """Returns the transformation that takes a W-step between the pruner's two functions."""
    # These are jitted so that a loop without `jit` does not compile them at every step.
    reopen = jax.jit(functools.partial(_reopen, pruner))
    before_step = jax.jit(pruner.before_step)
    after_step = jax.jit(pruner.after_step, static_argnums=0)
    along_sets = jax.jit(functools.partial(_only_after_cut, pruner, masking.feasible_gradients))
    into_sets = jax.jit(functools.partial(_only_after_cut, pruner, _within_budget))

    def init(params: Tree) -> Any:
        params = tensors.as_arrays(params)
        inner_state = optimizer.init(params)
        if is_probe(params):
            return UseAdmmTreeMapParams(inner_state)
        return _initial_state(pruner, params, inner_state)

    def for_score(inner_state: optax.OptState) -> optax.OptState:
        return inner_state if pruner.has_score else None

    def update(
        updates: Tree, state: PruneState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, PruneState]:
        updates, params = tensors.as_arrays((updates, params))
        masking.required(params, state.masks)
        # The steps below build plain dicts, and `when` must get back the structure that it was
        # given. So the notes are taken off, and the optimizer's state goes beside it.
        notes = notes_of(state)
        inner_state = state.inner_state
        # optax's `sam` blends two states by arithmetic, which turns Booleans into integers.
        masks = {path: mask.astype(bool) for path, mask in state.masks.items()}
        state = with_notes(state._replace(masks=masks, inner_state=()), Notes())

        state = reopen(state, params)
        state = before_step(state, params, for_score(inner_state))
        if pruner.has_sets:
            updates = along_sets(state.phase, updates, params)
        updates, inner_state, dual = pruner.step(
            optimizer, state.dual, state.masks, updates, inner_state, params, **extra_args
        )
        state = state._replace(step=optax.safe_increment(state.step), dual=dual)
        adaptive = schedule.adaptive_leaves(inner_state)
        state = after_step(adaptive, state, params, updates, for_score(inner_state))
        # This update may have made a cut, so the masks may be new.
        updates = _within_budget(updates, params, state.masks)
        if pruner.has_sets:
            updates = into_sets(state.phase, updates, params)

        return updates, with_notes(state._replace(inner_state=inner_state), notes)

    return optax.GradientTransformationExtraArgs(init, update)


def _initial_state(pruner: Pruner, params: Tree, inner_state: optax.OptState) -> PruneState:
    if isinstance(inner_state, optax.LookaheadState):
        raise ValueError("Put lookahead outside: optax.lookahead(admm.prune(...), ...).")
    plan = pruner.plan(params)
    refuse_nesting(inner_state, plan.leaves, outer=PruneState)
    pruner.check(params)  # Bad settings fail here, not at the first update.
    dual = pruner.idle_dual(plan)

    def unknown_residuals() -> Named:
        return {path: jnp.full((), UNKNOWN, z.dtype) for path, z in dual.z.items()}

    state = PruneState(
        step=jnp.int32(0),
        phase=jnp.int32(DENSE),
        iteration=jnp.int32(0),
        dual=dual,
        residuals=Residuals(primal=unknown_residuals(), change=unknown_residuals()),
        # These are all true. Unlike `ones`, they have the sharding of their weights.
        masks={path: jnp.equal(w, w) for path, w in plan.leaves.items()},
        inner_state=inner_state,
    )
    return with_notes(state, notes_on(params, plan.leaves, pruner.layers))


def _reopen(pruner: Pruner, state: PruneState, params: Tree) -> PruneState:
    """Starts pruning anew if the masks exceed the budget: the state was cut under a looser one."""

    def count(_: Array, masks: Named) -> Array:
        return ~is_within(masks, pruner.plan(params))

    def start_anew(state: PruneState) -> PruneState:
        return state._replace(phase=jnp.int32(DENSE), iteration=jnp.int32(0), masks=_full(state))

    is_due = (state.step % _CHECK_INTERVAL == 0) | (state.step + 1 == (pruner.total_steps or 0))
    exceeds = when(is_due & (state.phase == RETRAIN), count, jnp.bool_(False), state.masks)
    return when(exceeds, start_anew, state)


def _full(state: PruneState) -> Named:
    """Returns masks that are all true, and have the sharding of the old ones."""
    return {path: mask | True for path, mask in state.masks.items()}


def _within_budget(updates: Tree, params: Tree, masks: Named) -> Tree:
    return masking.hold_zeros(masks).update(updates, optax.EmptyState(), params)[0]


def _only_after_cut(
    pruner: Pruner, constrain: Callable[..., Tree], phase: Array, updates: Tree, params: Tree
) -> Tree:
    """Returns `constrain(updates, params, sets)` after a cut, and `updates` before it.

    A mask can be full until the cut, but a set has no such form.
    """
    sets = projection.sets_of(pruner.plan(params))
    is_cut = (phase == RETRAIN) | (phase == CUTTING)  # Only a baseline is CUTTING: between cuts.
    return when(is_cut, functools.partial(constrain, masks=sets), updates, params)


def _before_step(method: Method, state: PruneState, params: Tree, for_score: Tree) -> PruneState:
    """Begins ADMM when it is due."""

    def begin(state: PruneState, params: Tree, for_score: Tree) -> PruneState:
        return state._replace(phase=jnp.int32(ADMM), dual=method.begin(params, for_score))

    due = (state.phase == DENSE) & (state.step >= method.steps.start_step)
    return when(due, begin, state, params, for_score)


def _after_step(
    method: Method,
    adaptive: frozenset[str],
    state: PruneState,
    params: Tree,
    updates: Tree,
    for_score: Tree,
) -> PruneState:
    """Ends an iteration when it is due, and makes the cut after the last one."""
    steps_per_iteration, iterations, start_step = method.steps
    # The step alone says which iteration ends, so a state that was restored under another schedule
    # falls in with this one.
    finished, steps_into_next = jnp.divmod(state.step - start_step, steps_per_iteration)
    at_end = (finished > 0) & (steps_into_next == 0)
    due = (state.phase == ADMM) & (at_end | (finished >= iterations))
    ending = jnp.minimum(finished, iterations) - 1
    state = state._replace(iteration=jnp.where(due, ending, state.iteration))

    def end_iteration(state: PruneState) -> PruneState:
        return _end_iteration(method, adaptive, state, params, updates, due)

    state = when(due, functools.partial(_find_support, method), state, params, updates, for_score)
    state = when(due, end_iteration, state)

    was_last = state.iteration == iterations
    was_last |= method.has_converged(state.residuals, params, ending)
    return when(due & was_last, functools.partial(_cut, method), state, params, updates, for_score)


def _find_support(
    method: Method, state: PruneState, params: Tree, updates: Tree, for_score: Tree
) -> PruneState:
    """Finds the support of Z. The masks, which ADMM has no other use for, hold it for a moment."""
    w = optax.apply_updates(params, updates)
    return state.with_masks(method.z_masks(state.dual, w, for_score, state.iteration))


def _end_iteration(
    method: Method,
    adaptive: frozenset[str],
    state: PruneState,
    params: Tree,
    updates: Tree,
    due: Array,
) -> PruneState:
    """Is `method.end_iteration` and `method.with_rho` in less memory: one large leaf at a time.

    `due` is true here, but XLA does not know that. So each `when` below stays a loop of its own,
    and XLA frees the scratch memory of one large leaf before it begins the next.
    """
    plan = method.plan(params)
    following = jnp.minimum(state.iteration + 1, method.steps.iterations - 1)
    next_rho = method.next_rho(state.dual, plan, following)
    masks = state.masks | projection.sets_of(plan)
    inputs = (plan.leaves, paths.named(updates), masks, next_rho)

    update_leaves = functools.partial(_update_leaves, method)
    dual = Dual(z={}, u={}, rho={})
    norms: Named = {}
    for group in _groups_of_leaves(plan.leaves):
        group_dual = Dual(*(_only(group, field) for field in state.dual))
        group_norms = {path: jnp.zeros(3, group_dual.z[path].dtype) for path in group}
        group_inputs = [_only(group, arrays) for arrays in inputs]
        group_dual, group_norms = when(due, update_leaves, (group_dual, group_norms), *group_inputs)
        dual = Dual(dual.z | group_dual.z, dual.u | group_dual.u, dual.rho | group_dual.rho)
        norms |= group_norms

    residuals = _marked_where_frozen(relative(norms, plan.leaves), state, updates)
    return state._replace(
        iteration=state.iteration + 1,
        dual=method.raise_steered_rho(dual, residuals, plan, adaptive, state.iteration),
        residuals=residuals,
        masks=_full(state),
    )


def _groups_of_leaves(leaves: Named) -> list[list[str]]:
    """Returns the paths of all small leaves as one group, and each large leaf as another."""
    small = [path for path, w in leaves.items() if w.size <= _LARGE_LEAF]
    large = [path for path, w in leaves.items() if w.size > _LARGE_LEAF]
    return [small] + [[path] for path in large]


def _update_leaves(
    method: Method,
    carry: tuple[Dual, Named],
    params: Named,
    updates: Named,
    support: Named,
    rho: Named,
) -> tuple[Dual, Named]:
    """Does what `update_dual` and `set_rho` do, for some leaves, once the support is known.

    Args:
      method: the form of ADMM.
      carry: the dual of these leaves, and placeholders for their `squared_norms`.
      params: their weights before this step.
      updates: what this step adds to them.
      support: the masks of the new Z.
      rho: the penalty of the next iteration.

    Returns:
      The new dual, and the `squared_norms`.
    """
    old, _ = carry
    updated = paths.named(optax.apply_updates(params, updates))
    w = {path: updated[path].astype(z.dtype) for path, z in old.z.items()}
    new = method.z_and_u_steps(old, w, support)
    return set_rho(new, rho), squared_norms(w, new.z, old.z)


def _cut(
    method: Method, state: PruneState, params: Tree, updates: Tree, for_score: Tree
) -> PruneState:
    """Ends ADMM: sets the masks for good, and ρ to 0."""
    masks = method.cut(state.dual, optax.apply_updates(params, updates), for_score)
    z, u, rho = state.dual
    # A frozen leaf has no use for U, so zeros there can tell `status` that it is frozen.
    frozen = _frozen(updates, {path: z[path] != 0 for path in z})
    u = {path: jnp.where(frozen[path], 0, u[path]) for path in u}
    dual = Dual(z, u, jax.tree.map(jnp.zeros_like, rho))
    return state.with_masks(masks)._replace(phase=jnp.int32(RETRAIN), dual=dual)


def _frozen(updates: Tree, support: Named) -> Named:
    """Tells for each pruned leaf whether the optimizer leaves it alone.

    Only the support counts, as the default form pulls the other weights anyway. If nothing moves at
    all, no leaf is frozen: the learning rate has run out instead.
    """
    moves = {}
    for path, update in paths.named(updates).items():
        if path in support:
            moves[path] = jnp.any(update, where=support[path] | ~support[path].any())
        elif update.size <= _LARGE_LEAF:  # Holding on to a large one costs memory.
            moves[path] = update.any()
    anything_moves = any_of(list(moves.values()))
    return {path: anything_moves & ~moves[path] for path in support}


def _marked_where_frozen(residuals: Residuals, before: PruneState, updates: Tree) -> Residuals:
    """Keeps the primal residual of a frozen leaf above 0, once the leaf has lost a weight.

    `status` warns of just those leaves, and the default form's pull would wipe out that trace.
    """
    frozen = _frozen(updates, {path: z != 0 for path, z in before.dual.z.items()})
    primal = {}
    for path, residual in residuals.primal.items():
        previous = before.residuals.primal[path]
        has_lost_weights = frozen[path] & (previous > 0) & (previous < UNKNOWN)
        least = jnp.where(has_lost_weights, jnp.finfo(residual.dtype).tiny, 0)
        primal[path] = jnp.maximum(residual, least)
    return residuals._replace(primal=primal)


def _only(chosen_paths: Iterable[str], arrays: Named) -> Named:
    return {path: arrays[path] for path in chosen_paths}
