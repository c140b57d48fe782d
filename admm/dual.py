"""The Z- and U-steps, the schedule of ρ, the residuals and the stopping rule."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admm import budget, masking, projection
from admm.budget import Keep, PerLayer
from admm.paths import Named, Tree


class Dual(NamedTuple):
    """The sparse copy Z, the scaled dual U and the penalty ρ of each pruned leaf, by path."""

    z: Named
    u: Named
    rho: Named


class Residuals(NamedTuple):
    """Both residuals of each pruned leaf, by path, relative to the leaf's ‖W‖²."""

    primal: Named  # ‖W − Z‖² / ‖W‖²
    change: Named  # ‖Z − Z_previous‖² / ‖W‖²


def init_dual(params: Tree, keep: Keep, rho: PerLayer) -> Dual:
    """Starts ADMM from Z = project(W), U = 0. `rho` is one number, or one for each pattern."""
    w = _weights(params, keep)
    z = _project(w, params, keep)
    return Dual(z, {i: w[i] - w[i] for i in w}, _scalars("rho", rho, w))


def idle_dual(params: Tree, keep: Keep) -> Dual:
    """Returns a dual with ρ = 0, for the steps before ADMM."""
    w = _weights(params, keep)
    # Under `jit`, zeros_like(w) would not inherit the sharding of w.
    z, u = ({i: w[i] - w[i] for i in w} for _ in "zu")
    return Dual(z, u, {i: jnp.zeros((), w[i].dtype) for i in w})


def update_dual(dual: Dual, params: Tree, keep: Keep) -> tuple[Dual, Residuals]:
    """Ends an iteration: Z = project(W + U), then U += W − Z."""
    w = _weights(params, keep)
    z = _project({i: w[i] + dual.u[i] for i in w}, params, keep)
    u = {i: dual.u[i] + w[i] - z[i] for i in w}
    residuals = Residuals(
        primal={i: _relative(w[i] - z[i], w[i]) for i in w},
        change={i: _relative(z[i] - dual.z[i], w[i]) for i in w},
    )
    return Dual(z, u, dual.rho), residuals


def set_rho(dual: Dual, rho: PerLayer) -> Dual:
    """Changes ρ, and rescales U so that the multiplier ρU stays the same."""
    new = _scalars("rho", rho, dual.u)
    return Dual(dual.z, {i: dual.u[i] * (dual.rho[i] / new[i]) for i in new}, new)


def rho_at(
    iteration: int | Array, iterations: int, rho: float | Array, rho_final: float | Array
) -> float | Array:
    """Rises geometrically from `rho` in iteration 0 to `rho_final` in the last."""
    return rho * (rho_final / rho) ** (iteration / max(iterations - 1, 1))


def converged(residuals: Residuals, epsilon: PerLayer) -> Array:
    """Tells whether both residuals are at most ε in every layer. NaN never converges."""
    primal, change = residuals
    limit = budget.per_leaf("epsilon", epsilon, primal)
    return jnp.all(jnp.array([jnp.maximum(primal[i], change[i]) <= limit[i] for i in limit]))


def _weights(params: Tree, keep: Keep) -> Named:
    # U sums many small differences, which half precision would round away.
    leaves = jax.tree.map(jnp.asarray, budget.budgeted(params, keep))
    return {i: w.astype(jnp.promote_types(w.dtype, jnp.float32)) for i, w in leaves.items()}


def _project(leaves: Named, params: Tree, keep: Keep) -> Named:
    return masking.apply_masks(leaves, projection.support(leaves, budget.resolve(params, keep)))


def _scalars(name: str, setting: PerLayer, leaves: Named) -> Named:
    values = budget.per_leaf(name, setting, leaves)
    return {i: jnp.asarray(values[i], leaves[i].dtype) for i in leaves}


@jax.jit
def _relative(difference: Array, w: Array) -> Array:
    return jnp.sum(difference**2) / jnp.maximum(jnp.sum(w**2), jnp.finfo(w.dtype).tiny)
