"""The whole method as a wrapper around an optax optimizer.

A run has three phases, and every update in them is the same W-step:

  dense     ρ is 0 and the masks are full, so the optimizer works alone.
  ADMM      The penalty pulls W toward Z. The last update of an iteration adds the Z- and U-steps.
  retrain   The cut has set the masks and ρ is 0 again, so only the kept weights move.

All of it runs inside the user's compiled step. So the phase is part of the state, and what happens
only now and then stands under `when`, which is `lax.cond` without the copies.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from admm import masking, penalty, projection, schedule
from admm.budgets import patterns
from admm.budgets.kinds import Keep
from admm.budgets.patterns import Patterns, PerLayer
from admm.budgets.plan import Plan, resolve
from admm.common import paths, tensors
from admm.common.in_place import when
from admm.common.paths import Named, Tree
from admm.dual import (
    Dual,
    Residuals,
    converged,
    idle_dual,
    init_dual,
    relative,
    rho_at,
    set_rho,
    squared_norms,
    z_and_u_steps,
)
from admm.graph.layers import Layers
from admm.interop.flax import Notes
from admm.interop.optax import UseAdmmTreeMapParams, is_probe
from admm.schedule import Schedule
from admm.state import (
    ADMM,
    DENSE,
    RETRAIN,
    PruneState,
    notes_of,
    notes_on,
    refuse_nesting,
    with_notes,
)

_DEFAULT_RHO_FINAL = 0.3
_LARGE_LEAF = 1 << 18  # Larger leaves are updated one by one, to save memory.


class _Settings(NamedTuple):
    """The arguments of `prune`."""

    keep: Keep
    layers: Layers | None
    exclude: tuple[str, ...]
    rho: PerLayer
    rho_final: PerLayer | None
    epsilon: PerLayer | None
    schedule: Schedule

    def plan(self, params: Tree) -> Plan:
        return resolve(params, self.keep, self.layers, self.exclude)

    def steered(self, plan: Plan, adaptive: frozenset[str]) -> dict[str, float]:
        """Returns the leaves whose ρ follows the residuals. A given `rho_final` turns that off."""
        return schedule.steered_leaves(plan, adaptive) if self.rho_final is None else {}

    def rho_in(self, iteration: int | Array, plan: Plan) -> Named:
        """Returns each leaf's ρ in an iteration, counted from 0, if it is not steered."""
        first = plan.per_leaf("rho", self.rho)
        if self.rho_final is None:
            last = {path: jnp.maximum(first[path], _DEFAULT_RHO_FINAL) for path in first}
        else:
            last = plan.per_leaf("rho_final", self.rho_final)
        iterations = self.schedule.iterations
        return {path: rho_at(iteration, iterations, first[path], last[path]) for path in first}


def prune(
    optimizer: optax.GradientTransformation,
    keep: Keep,
    rho: PerLayer = 1e-3,
    steps_per_iteration: int | None = None,
    iterations: int | None = None,
    start_step: int | None = None,
    *,
    rho_final: PerLayer | None = None,
    epsilon: PerLayer | None = None,
    total_steps: int | None = None,
    layers: Layers | None = None,
    exclude: Patterns = (),
) -> optax.GradientTransformationExtraArgs:
    """Wraps `optimizer` so that training ends with sparse parameters.

    After `start_step + iterations * steps_per_iteration` updates the parameters meet `keep`.
    Later updates retrain the kept weights. Nothing may alter the updates after this wrapper.

    Args:
      optimizer: an optax transformation. Extra arguments of `update` reach it, and those that
        describe the objective, such as `value_fn`, get the penalty.
      keep: the budget, as in `project`.
      rho: the penalty in the first iteration, as one number or one for each pattern of layers.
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
    settings = _Settings(keep, layers, patterns.as_tuple(exclude), rho, rho_final, epsilon, steps)
    # These two are jitted so that a loop without `jit` does not compile them at every step.
    before_step = jax.jit(functools.partial(_before_step, settings))
    after_step = jax.jit(functools.partial(_after_step, settings), static_argnums=0)

    def init(params: Tree) -> Any:
        params = tensors.as_arrays(params)
        inner_state = optimizer.init(params)
        if is_probe(params):
            return UseAdmmTreeMapParams(inner_state)
        return _initial_state(settings, params, inner_state)

    def update(
        updates: Tree, state: PruneState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, PruneState]:
        updates, params = tensors.as_arrays((updates, params))
        masking.required(params, state.masks)
        # The steps below build plain dicts, and `when` must get back the structure that it was
        # given. So the notes are taken off, and the optimizer's state need not go through at all.
        notes = notes_of(state)
        inner_state = state.inner_state
        state = with_notes(state._replace(inner_state=()), Notes())

        state = before_step(state, params)
        w_step = penalty.w_step(optimizer, state.dual, state.masks)
        updates, inner_state = w_step.update(updates, inner_state, params, **extra_args)
        state = state._replace(step=optax.safe_increment(state.step))
        state = after_step(schedule.adaptive_leaves(inner_state), state, params, updates)
        # The update that ends the last iteration also makes the cut, so the masks may be new.
        updates, _ = masking.hold_zeros(state.masks).update(updates, optax.EmptyState(), params)

        return updates, with_notes(state._replace(inner_state=inner_state), notes)

    return optax.GradientTransformationExtraArgs(init, update)


def _initial_state(settings: _Settings, params: Tree, inner_state: optax.OptState) -> PruneState:
    if isinstance(inner_state, optax.LookaheadState):
        raise ValueError("Put lookahead outside: optax.lookahead(admm.prune(...), ...).")
    plan = settings.plan(params)
    refuse_nesting(inner_state, plan.leaves, outer=PruneState)
    settings.rho_in(0, plan)  # Bad settings fail here, not at the first update.
    if settings.epsilon is not None:
        plan.per_leaf("epsilon", settings.epsilon)
    dual = idle_dual(plan)

    def unknown_residuals() -> Named:
        return {path: jnp.full((), jnp.inf, z.dtype) for path, z in dual.z.items()}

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
    return with_notes(state, notes_on(params, plan.leaves, settings.layers))


def _before_step(settings: _Settings, state: PruneState, params: Tree) -> PruneState:
    """Begins ADMM when it is due, from Z = project(W) and U = 0."""

    def begin(state: PruneState, params: Tree) -> PruneState:
        rho = settings.rho_in(0, settings.plan(params))
        dual = init_dual(params, settings.keep, rho, settings.layers, settings.exclude)
        return state._replace(phase=jnp.int32(ADMM), dual=dual)

    due = (state.phase == DENSE) & (state.step == settings.schedule.start_step)
    return when(due, begin, state, params)


def _after_step(
    settings: _Settings, adaptive: frozenset[str], state: PruneState, params: Tree, updates: Tree
) -> PruneState:
    """Ends an iteration when it is due, and makes the cut after the last one.

    The user has yet to apply `updates`, so here and below W is `params + updates`.
    `adaptive` is as in `steered_leaves`.
    """
    steps_per_iteration, iterations, start_step = settings.schedule
    due = (state.phase == ADMM) & ((state.step - start_step) % steps_per_iteration == 0)

    def end_iteration(state: PruneState) -> PruneState:
        return _end_iteration(settings, adaptive, state, params, updates, due)

    state = when(due, functools.partial(_find_support, settings), state, params, updates)
    state = when(due, end_iteration, state)

    was_last = state.iteration == iterations
    if settings.epsilon is not None:
        epsilon = settings.plan(params).per_leaf("epsilon", settings.epsilon)
        was_last |= converged(state.residuals, epsilon)
    return when(due & was_last, functools.partial(_cut, settings), state, params, updates)


def _find_support(
    settings: _Settings, state: PruneState, params: Tree, updates: Tree
) -> PruneState:
    """Finds the support of Z. The masks, which ADMM has no other use for, hold it for a moment."""
    plan = settings.plan(optax.apply_updates(params, updates))
    v = {path: w + state.dual.u[path] for path, w in plan.leaves.items()}
    return state._replace(masks=projection.z_support(v, plan.leaves, plan, settings.layers))


def _end_iteration(
    settings: _Settings,
    adaptive: frozenset[str],
    state: PruneState,
    params: Tree,
    updates: Tree,
    due: Array,
) -> PruneState:
    """Takes the Z- and U-steps on the support in the masks, and moves ρ on.

    `due` is true here, but XLA does not know that. So each `when` below stays a loop of its own,
    and XLA frees the scratch memory of one large leaf before it begins the next.
    """
    plan = settings.plan(params)
    steered = settings.steered(plan, adaptive)
    # A steered ρ must wait for the residuals, so it stays as it is until they are known.
    next_rho = settings.rho_in(state.iteration + 1, plan) | _only(steered, state.dual.rho)
    inputs = (plan.leaves, paths.named(updates), state.masks, next_rho)

    dual = Dual(z={}, u={}, rho={})
    norms: Named = {}
    for group in _groups_of_leaves(plan.leaves):
        group_dual = Dual(*(_only(group, field) for field in state.dual))
        group_norms = {path: jnp.zeros(3, group_dual.z[path].dtype) for path in group}
        group_inputs = [_only(group, arrays) for arrays in inputs]
        group_dual, group_norms = when(
            due, _update_leaves, (group_dual, group_norms), *group_inputs
        )
        dual = Dual(dual.z | group_dual.z, dual.u | group_dual.u, dual.rho | group_dual.rho)
        norms |= group_norms

    residuals = relative(norms, plan.leaves)
    finished = state.iteration + 1
    return state._replace(
        iteration=finished,
        dual=schedule.steer_rho(dual, residuals, steered, finished, settings.schedule.iterations),
        residuals=residuals,
        masks={path: mask | True for path, mask in state.masks.items()},  # Full again.
    )


def _groups_of_leaves(leaves: Named) -> list[list[str]]:
    """Returns the paths of all small leaves as one group, and each large leaf as another."""
    small = [path for path, w in leaves.items() if w.size <= _LARGE_LEAF]
    large = [path for path, w in leaves.items() if w.size > _LARGE_LEAF]
    return [small] + [[path] for path in large]


def _update_leaves(
    carry: tuple[Dual, Named], params: Named, updates: Named, support: Named, rho: Named
) -> tuple[Dual, Named]:
    """Does what `update_dual` and `set_rho` do, for some leaves, once the support is known.

    Args:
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
    new = z_and_u_steps(old, w, lambda v: masking.apply_masks(v, support))
    return set_rho(new, rho), squared_norms(w, new.z, old.z)


def _cut(settings: _Settings, state: PruneState, params: Tree, updates: Tree) -> PruneState:
    """Ends ADMM: sets the masks for good, and ρ to 0."""
    plan = settings.plan(optax.apply_updates(params, updates))
    z, u, rho = state.dual
    return state._replace(
        phase=jnp.int32(RETRAIN),
        dual=Dual(z, _cleared_where_frozen(u, updates), jax.tree.map(jnp.zeros_like, rho)),
        masks=projection.cut_support(plan.leaves, z, plan, settings.layers),
    )


def _cleared_where_frozen(u: Named, updates: Tree) -> Named:
    """Sets U to 0 in the leaves that the optimizer does not move, which `status` then warns of.

    U has no other use after the cut. If nothing moves at all, no leaf counts as frozen: the
    learning rate has run out instead.
    """
    moves = {}
    for path, update in paths.named(updates).items():
        if path in u or update.size <= _LARGE_LEAF:
            moves[path] = update.any()
    anything_moves = jnp.array(list(moves.values())).any()
    return {path: jnp.where(moves[path] | ~anything_moves, u[path], 0) for path in u}


def _only(chosen_paths: Iterable[str], arrays: Named) -> Named:
    return {path: arrays[path] for path in chosen_paths}
