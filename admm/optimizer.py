"""The whole method as a wrapper around an optax optimizer."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from admm import budget, masking, paths, penalty, projection
from admm.budget import Keep, PerLayer
from admm.dual import Dual, Residuals, converged, idle_dual, init_dual, rho_at, set_rho, update_dual
from admm.paths import Named, Tree

PHASES = ("dense", "admm", "retrain")
_DENSE, _ADMM, _RETRAIN = range(3)
_DEFAULT_RHO_FINAL = 0.3


class PruneState(NamedTuple):
    """The state of `prune`. Its structure, shapes and dtypes never change."""

    step: Array
    phase: Array  # An index into PHASES.
    iteration: Array  # Finished ADMM iterations.
    dual: Dual
    residuals: Residuals  # Infinite until the first iteration ends.
    masks: Named
    inner_state: optax.OptState


class Status(NamedTuple):
    """Plain Python values for a log. The residuals are those of the worst layer."""

    phase: str
    step: int
    iteration: int
    primal_residual: float
    change_residual: float
    emptied: list[str]


def prune(
    optimizer: optax.GradientTransformation,
    keep: Keep,
    rho: PerLayer = 1e-3,
    steps_per_iteration: int = 100,
    iterations: int = 30,
    start_step: int = 0,
    *,
    rho_final: PerLayer | None = None,
    epsilon: PerLayer | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Wraps `optimizer` so that training ends with sparse parameters.

    After `start_step + iterations * steps_per_iteration` updates the parameters meet `keep`.
    Later updates retrain the kept weights. Nothing may alter the updates after this wrapper.

    Args:
      optimizer: any optax transformation. Extra arguments of `update` reach it.
      keep: the budget, as in `project`.
      rho: the penalty in the first iteration, as one number or one for each pattern of layers.
      steps_per_iteration: updates in each W-step.
      iterations: ADMM iterations before the cut.
      start_step: dense updates before ADMM.
      rho_final: the penalty in the last iteration. By default 0.3, or `rho` if that is larger.
      epsilon: if given, cuts as soon as both relative residuals are this small in every layer.
    """
    _check_whole("steps_per_iteration", steps_per_iteration, least=1)
    _check_whole("iterations", iterations, least=1)
    _check_whole("start_step", start_step, least=0)

    def rho_in(iteration: int | Array, leaves: Named) -> Named:
        first = budget.per_leaf("rho", rho, leaves)
        default = {i: jnp.maximum(first[i], _DEFAULT_RHO_FINAL) for i in first}
        last = default if rho_final is None else budget.per_leaf("rho_final", rho_final, leaves)
        return {i: rho_at(iteration, iterations, first[i], last[i]) for i in leaves}

    def init(params: Tree) -> PruneState:
        w = budget.budgeted(params, keep)
        rho_in(0, w)  # Bad settings fail here, not at the first update.
        if epsilon is not None:
            budget.per_leaf("epsilon", epsilon, w)
        dual = idle_dual(params, keep)
        primal, change = ({i: jnp.full((), jnp.inf, dual.z[i].dtype) for i in w} for _ in range(2))
        return PruneState(
            step=jnp.int32(0),
            phase=jnp.int32(_DENSE),
            iteration=jnp.int32(0),
            dual=dual,
            residuals=Residuals(primal, change),
            masks={i: jnp.equal(w[i], w[i]) for i in w},  # All true, with the sharding of w.
            inner_state=optimizer.init(params),
        )

    def begin(state: PruneState, params: Tree) -> PruneState:
        dual = init_dual(params, keep, rho_in(0, state.masks))
        return state._replace(phase=jnp.int32(_ADMM), dual=dual)

    def cut(state: PruneState, params: Tree) -> PruneState:
        dual = state.dual._replace(rho=jax.tree.map(jnp.zeros_like, state.dual.rho))
        masks = projection.masks(params, keep)
        return state._replace(phase=jnp.int32(_RETRAIN), dual=dual, masks=masks)

    def end_iteration(state: PruneState, params: Tree) -> PruneState:
        iteration = state.iteration + 1
        dual, residuals = update_dual(state.dual, params, keep)
        dual = set_rho(dual, rho_in(iteration, state.masks))
        state = state._replace(iteration=iteration, dual=dual, residuals=residuals)
        done = iteration == iterations
        if epsilon is not None:
            done |= converged(residuals, epsilon)
        return _when(done, lambda state: cut(state, params), state)

    # These two are jitted so that a loop without `jit` does not compile them at every step.
    @jax.jit
    def before_step(state: PruneState, params: Tree) -> PruneState:
        due = (state.phase == _DENSE) & (state.step == start_step)
        return _when(due, lambda state: begin(state, params), state)

    @jax.jit
    def after_step(state: PruneState, params: Tree) -> PruneState:
        due = (state.phase == _ADMM) & ((state.step - start_step) % steps_per_iteration == 0)
        return _when(due, lambda state: end_iteration(state, params), state)

    def update(
        updates: Tree, state: PruneState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, PruneState]:
        masking.required(params, state.masks)
        inner_state, state = state.inner_state, state._replace(inner_state=())
        state = before_step(state, params)
        step = penalty.w_step(optimizer, state.dual, state.masks)
        updates, inner_state = step.update(updates, inner_state, params, **extra_args)
        state = state._replace(step=optax.safe_increment(state.step))
        state = after_step(state, optax.apply_updates(params, updates))
        # The update that ends the last iteration also makes the cut.
        updates, _ = masking.hold_zeros(state.masks).update(updates, optax.EmptyState(), params)
        return updates, state._replace(inner_state=inner_state)

    return optax.GradientTransformationExtraArgs(init, update)


def status(opt_state: Tree) -> Status:
    """Reads the progress of `prune` from any optimizer state that contains it, outside `jit`.

    Warns if the cut has emptied a layer.
    """
    nodes = jax.tree.leaves(opt_state, is_leaf=lambda node: isinstance(node, PruneState))
    states = [node for node in nodes if isinstance(node, PruneState)]
    if len(states) != 1:
        raise ValueError(f"Expected the state of one admm.prune, but found {len(states)}.")
    state = states[0]

    def largest(tree: Tree) -> Array:  # Also looks through the boxes of NNX.
        return jnp.max(jnp.array(jax.tree.leaves(tree)))

    return Status(
        phase=PHASES[int(largest(state.phase))],
        step=int(largest(state.step)),
        iteration=int(largest(state.iteration)),
        primal_residual=float(largest(state.residuals.primal)),
        change_residual=float(largest(state.residuals.change)),
        emptied=projection.warn_if_emptied(paths.named(state.masks)),
    )


def _when(due: Array, change: Any, state: PruneState) -> PruneState:
    return lax.cond(due, change, lambda state: state, state)


def _check_whole(name: str, value: Any, least: int) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
