"""What happens to the state between the steps of one stage and those of the next.

`admm.prune` does all of this inside the compiled step. Here it runs on the host, so that a run can
also be narrowed, evaluated and logged between two iterations.
"""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

import admm
from admm import Layers, extend
from admm.extend import Keep, Named, Tree
from experiments.config import Config
from experiments.data.dataset import Split
from experiments.flags.budgets import Scope
from experiments.models.variables import Variables
from experiments.training import narrowing, steps
from experiments.training.stages import Iteration, Stage
from experiments.training.steps import State


class Setup(NamedTuple):
    """What stays the same throughout a run."""

    model: nn.Module
    config: Config
    scope: Scope
    train_split: Split


def begin_stage(state: State, stage: Stage, setup: Setup) -> State:
    """Does what `stage` asks for before its first step."""
    if stage.cut is not None:
        state = _cut(state, stage.cut, stage, setup)
    if stage.shed:
        state = _shed(state, setup)
    state = state._replace(dual=_dual_for(stage.iteration, state, setup.scope))
    if stage.restart:
        state = state._replace(opt_state=steps.optimizer(setup.config).init(state.params))
    if stage.restart and stage.phase == "quantize" and setup.scope.layers:
        state = _begin_quantizing(state, setup.config, setup.scope.layers)
    return state._replace(loss_sum=jnp.float32(0))


def end_iteration(state: State, iteration: Iteration, scope: Scope) -> tuple[State, admm.Residuals]:
    """Takes the Z- and U-steps, and raises ρ where the residuals steer it."""
    dual, residuals = admm.update_dual(state.dual, state.params, iteration.keep, *scope)
    dual = extend.steer_rho(dual, residuals, iteration.steered, iteration.number, iteration.total)
    return state._replace(dual=dual), residuals


def rho_in(iteration: Iteration, dual: admm.Dual) -> dict[str, float]:
    """Returns each leaf's ρ: as steering left it in `dual`, or else as it was planned."""
    return iteration.rho | {path: float(dual.rho[path]) for path in iteration.steered}


def as_if_cut(variables: Variables, dual: admm.Dual, keep: Keep, scope: Scope) -> Variables:
    """Returns the model as it would be if ADMM ended now."""
    params = variables["params"]
    masks = _admm_masks(params, dual, keep, scope)
    return {**variables, "params": admm.apply_masks(params, masks)}


def with_half_biases(state: State) -> State:
    """Rounds all but the quantized weights to bfloat16's values, whose two low bytes are zero."""

    def rounded(_: str, leaf: jax.Array) -> jax.Array:
        return jax.lax.reduce_precision(leaf, exponent_bits=8, mantissa_bits=7)

    quantized = state.quantizer.dual.z  # type: ignore[union-attr]
    others = set(extend.named(state.params)) - set(quantized)
    return state.with_params(extend.map_at(others, rounded, state.params))


def _cut(state: State, keep: Keep, stage: Stage, setup: Setup) -> State:
    """Prunes to `keep`, and gives up the units that this leaves dead if the stage narrows."""
    if setup.config.method == "admm":
        masks = _admm_masks(state.params, state.dual, keep, setup.scope)
    else:
        masks = admm.masks(state.params, keep, *setup.scope)
    state = state.with_params(admm.apply_masks(state.params, masks))

    if stage.narrow:
        assert state.units is not None
        params, units = narrowing.narrowed(
            setup.model, setup.train_split.images, state.variables, masks, state.units, stage.clear
        )
        state = state.with_params(params)._replace(units=units)

    # If another round of ADMM follows, the cut weights of live units may grow back.
    return state if stage.iteration else state._replace(masks=masks)


def _admm_masks(params: Tree, dual: admm.Dual, keep: Keep, scope: Scope) -> Named:
    return extend.Method(keep, extend.Steps(), *scope).cut(dual, params, None)


def _shed(state: State, setup: Setup) -> State:
    """Gives up the units whose weights have faded, if there are enough of them."""
    assert state.units is not None
    images = setup.train_split.images
    params, units = narrowing.shed(setup.model, images, state.variables, state.units)
    # What is left of U in a dead unit could win a place in Z.
    u = narrowing.cleared(state.dual.u, units)
    return state.with_params(params)._replace(units=units, dual=state.dual._replace(u=u))


def _dual_for(iteration: Iteration | None, state: State, scope: Scope) -> admm.Dual:
    """Returns the dual for the steps of `iteration`. Outside ADMM, its ρ is 0."""
    if iteration is None:
        return state.dual._replace(rho=jax.tree.map(np.zeros_like, state.dual.rho))
    if iteration.number == 1:
        return admm.init_dual(state.params, iteration.keep, iteration.rho, *scope)
    return admm.set_rho(state.dual, rho_in(iteration, state.dual))


def _begin_quantizing(state: State, config: Config, layers: Layers) -> State:
    """Equalizes the channels, and chooses the levels for the weights as they are then."""
    params = state.params
    if state.units:  # No step will reach the weights of dead units, and they would cost bytes.
        params = narrowing.cleared(params, state.units)
    params = admm.equalize(params, layers)
    quantizer = steps.quantizer(config, layers).init(params)
    return state.with_params(params)._replace(quantizer=quantizer)
