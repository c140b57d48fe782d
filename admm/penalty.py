"""The W-step: gradient steps on f(W) + Σ ρ/2 ‖W − Z + U‖²."""

import optax
from jax import Array

from admm import masking, paths
from admm.dual import Dual
from admm.paths import Named, Tree


def proximal_penalty(dual: Dual) -> optax.GradientTransformation:
    """Adds ρ (W − Z + U) to the gradients. It goes before the optimizer in a chain."""
    z, u, rho = dual

    def update(gradients: Tree, params: Tree) -> Tree:
        w = masking.required(params, z)

        def add_penalty(i: str, gradient: Array) -> Array:
            return (gradient + rho[i] * (w[i] - z[i] + u[i])).astype(gradient.dtype)

        return paths.map_at(z, add_penalty, gradients)

    return optax.stateless(update)


def w_step(
    optimizer: optax.GradientTransformation, dual: Dual, masks: Named
) -> optax.GradientTransformationExtraArgs:
    """Returns `optimizer` with the proximal penalty before it and the masks around it.

    One chain serves every phase: ρ is 0 outside ADMM, and the masks are full until the cut. Its
    state is that of `optimizer`, so it can be built anew inside a jitted step.
    """
    inner = optax.with_extra_args_support(optimizer)
    # Pruned weights must not count in, say, a clipped global norm.
    drop_pruned = optax.stateless(lambda gradients, _: masking.apply_masks(gradients, masks))
    chain = optax.chain(proximal_penalty(dual), drop_pruned, inner, masking.hold_zeros(masks))

    def update(
        updates: Tree, state: Tree, params: Tree = None, **extra_args: Tree
    ) -> tuple[Tree, Tree]:
        empty = optax.EmptyState()
        updates, states = chain.update(updates, (empty, empty, state, empty), params, **extra_args)
        return updates, states[2]

    return optax.GradientTransformationExtraArgs(inner.init, update)
