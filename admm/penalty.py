"""The W-step: gradient steps on f(W) + Σ ρ/2 ‖W − Z + U‖²."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from admm import masking
from admm.common import paths, tensors
from admm.common.paths import Named, Tree
from admm.dual import Dual
from admm.interop.optax import watches_a_plateau, without_stored_value
from admm.interop.pytorch import hold_buffers


def proximal_penalty(dual: Dual) -> optax.GradientTransformation:
    """Adds ρ (W − Z + U) to the gradients. It goes before the optimizer in a chain.

    Args:
      dual: Z, U and ρ.

    Returns:
      An optax transformation with no state, whose `update` needs `params`.

    Example:
      >>> w = {"w": jnp.array([[1.0, 3.0]])}
      >>> penalty = admm.proximal_penalty(admm.init_dual(w, keep=1, rho=0.5))
      >>> penalty.update({"w": jnp.zeros((1, 2))}, penalty.init(w), w)[0]["w"].tolist()
      [[0.5, 0.0]]
    """
    z, u, rho = tensors.as_arrays(dual)

    def update(gradients: Tree, params: Tree) -> Tree:
        gradients, params = tensors.as_arrays((gradients, params))
        w = masking.required(params, z)

        def add_penalty(path: str, gradient: Array) -> Array:
            pull = rho[path] * (w[path] - z[path] + u[path])
            return (gradient + pull).astype(gradient.dtype)

        return paths.map_at(z, add_penalty, gradients)

    return optax.stateless(update)


def w_step(
    optimizer: optax.GradientTransformation, dual: Dual, masks: Named
) -> optax.GradientTransformationExtraArgs:
    """Returns `optimizer` with the proximal penalty before it and the masks around it.

    One chain serves every phase: ρ is 0 outside ADMM, and the masks are full until the cut.

    Args:
      optimizer: an optax transformation. Extra arguments that describe the objective, as a line
        search takes them, get the penalty too.
      dual: Z, U and ρ.
      masks: the result of `masks`, which the weights then stay within. It may be empty.

    Returns:
      An optax transformation. Its state is that of `optimizer`, so it can be built anew inside a
      jitted step.

    Example:
      >>> w = {"w": jnp.array([[1.0, 3.0]])}
      >>> tx = admm.w_step(optax.sgd(1.0), admm.init_dual(w, keep=1, rho=0.5), masks={})
      >>> updates, _ = tx.update({"w": jnp.zeros((1, 2))}, tx.init(w), w)
      >>> optax.apply_updates(w, updates)["w"].tolist()
      [[0.5, 3.0]]
    """
    dual, masks = tensors.as_arrays((dual, masks))
    inner = optax.with_extra_args_support(optimizer)
    objective = _Objective(dual, masks)

    def init(params: Tree) -> optax.OptState:
        return inner.init(tensors.as_arrays(params))

    def update(
        updates: Tree, state: Tree, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, Tree]:
        updates, params, extra_args = tensors.as_arrays((updates, params, extra_args))
        updates = objective.gradients(updates, params)
        extra_args = _with_penalty(extra_args, objective, params, state)
        updates, state = inner.update(updates, state, params, **extra_args)
        updates = hold_buffers(updates, params)
        updates, _ = masking.hold_zeros(masks).update(updates, optax.EmptyState(), params)
        if "value_fn" in extra_args:
            # The value that a line search stores includes a penalty, which the user's loss lacks.
            state = without_stored_value(state)
        return updates, state

    return optax.GradientTransformationExtraArgs(init, update)


def step(
    optimizer: optax.GradientTransformation,
    dual: Dual,
    masks: Named,
    gradients: Tree,
    optimizer_state: optax.OptState,
    params: Tree,
    **extra_args: Any,
) -> tuple[Tree, optax.OptState, Dual]:
    """Returns the updates of `w_step`, the optimizer's new state, and the unchanged dual."""
    tx = w_step(optimizer, dual, masks)
    updates, optimizer_state = tx.update(gradients, optimizer_state, params, **extra_args)
    return updates, optimizer_state, dual


class _Objective(NamedTuple):
    """Turns what describes the user's loss f into the same for f + Σ ρ/2 ‖W − Z + U‖²."""

    dual: Dual
    masks: Named

    def value(self, loss: Array, params: Tree) -> Array:
        w = paths.named(params)
        z, u, rho = self.dual
        penalty = sum(rho[path] / 2 * jnp.sum((w[path] - z[path] + u[path]) ** 2) for path in z)
        return (loss + penalty).astype(jnp.result_type(loss))

    def gradients(self, loss_gradients: Tree, params: Tree) -> Tree:
        penalty = proximal_penalty(self.dual)
        gradients, _ = penalty.update(loss_gradients, optax.EmptyState(), params)
        # Pruned weights must not count in, say, a clipped global norm.
        return masking.feasible_gradients(gradients, params, self.masks)

    def value_fn(self, loss_fn: Callable[..., Array]) -> Callable[..., Array]:
        # optax reads a function's signature to choose the arguments that it gets.
        @functools.wraps(loss_fn)
        def penalised(params: Tree, *args: Any, **kwargs: Any) -> Array:
            params = masking.apply_masks(params, self.masks)
            return self.value(loss_fn(params, *args, **kwargs), params)

        return penalised

    def grad_fn(self, loss_grad_fn: Callable[..., Tree]) -> Callable[..., Tree]:
        def penalised(params: Tree, *args: Any) -> Tree:
            return self.gradients(loss_grad_fn(params, *args), params)

        return penalised


def _with_penalty(
    extra_args: dict[str, Any], objective: _Objective, params: Tree, state: optax.OptState
) -> dict[str, Any]:
    """Adds the penalty to those extra arguments of optax's `update` that describe the loss."""
    penalised = dict(extra_args)
    for name, argument in extra_args.items():
        if argument is None:
            continue
        # A plateau is one of the user's own metric, which a rising ρ must not enter.
        if name == "value" and not watches_a_plateau(state):
            penalised[name] = objective.value(argument, params)
        elif name == "grad":
            penalised[name] = objective.gradients(argument, params)
        elif name in ("value_fn", "obj_fn"):
            penalised[name] = objective.value_fn(argument)
        elif name == "grad_fn":
            penalised[name] = objective.grad_fn(argument)
    return penalised
