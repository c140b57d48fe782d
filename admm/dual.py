"""The Z- and U-steps, the schedule of ρ, the residuals and the stopping rule."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from admm import projection
from admm.budgets.kinds import Keep
from admm.budgets.naming import Patterns, PerLayer, per_leaf
from admm.budgets.plan import Plan, resolve
from admm.common import tensors
from admm.common.paths import Named, Tree
from admm.graph.layers import Layers
from admm.masking import apply_masks
from admm.projection import Score


class Dual(NamedTuple):
    """What ADMM keeps beside the weights, for each pruned leaf, by path.

    Attributes:
      z: the sparse copy Z.
      u: the scaled dual U, which sums W − Z over the iterations.
      rho: the penalty ρ.

    Example:
      >>> z, u, rho = admm.init_dual({"w": jnp.array([[1.0, 2.0]])}, keep=1, rho=0.5)
      >>> u["w"].tolist(), float(rho["w"])
      ([[0.0, 0.0]], 0.5)
    """

    z: Named
    u: Named
    rho: Named


class Residuals(NamedTuple):
    """How far each pruned leaf is from convergence, by path.

    Attributes:
      primal: ‖W − Z‖² / ‖W‖².
      change: ‖Z − Z_previous‖² / ‖W‖².

    Example:
      >>> params = {"w": jnp.array([[1.0, 3.0]])}
      >>> _, residuals = admm.update_dual(admm.init_dual(params, 1, rho=0.5), params, keep=1)
      >>> round(float(residuals.primal["w"]), 3), float(residuals.change["w"])
      (0.1, 0.0)
    """

    primal: Named
    change: Named


def init_dual(
    params: Tree,
    keep: Keep,
    rho: PerLayer,
    layers: Layers | None = None,
    exclude: Patterns = (),
    *,
    score: Score | None = None,
    optimizer_state: optax.OptState = None,
) -> Dual:
    """Starts ADMM from Z = project(W), U = 0.

    Args:
      params: any pytree.
      keep: the budget, as in `project`.
      rho: the penalty, as one number or one for each pattern of layers.
      layers: as in `project`.
      exclude: as in `project`.
      score: as in `project`.
      optimizer_state: as in `project`.

    Returns:
      A `Dual`, in float32 or wider.

    Example:
      >>> admm.init_dual({"w": jnp.array([[1.0, 2.0]])}, keep=1, rho=1e-3).z["w"].tolist()
      [[0.0, 2.0]]
    """
    params, rho = map(tensors.as_arrays, (params, rho))
    plan = resolve(params, keep, layers, exclude)
    w = at_least_float32(plan.leaves)
    z = apply_masks(w, projection.z_masks(w, plan, layers, score, optimizer_state))
    return Dual(z, zeros_like(w), _scalars(rho, w, plan.companions))


def idle_dual(plan: Plan) -> Dual:
    """Returns a dual with ρ = 0, for the steps before ADMM."""
    w = at_least_float32(plan.leaves)
    rho = {path: jnp.zeros((), w[path].dtype) for path in w}
    return Dual(zeros_like(w), zeros_like(w), rho)


def update_dual(
    dual: Dual,
    params: Tree,
    keep: Keep,
    layers: Layers | None = None,
    exclude: Patterns = (),
    *,
    score: Score | None = None,
    optimizer_state: optax.OptState = None,
) -> tuple[Dual, Residuals]:
    """Ends an iteration: Z = project(W + U), then U += W − Z.

    Args:
      dual: from `init_dual`, or from the last iteration.
      params: the weights W, after the W-step.
      keep: the budget, as in `project`.
      layers: as in `project`.
      exclude: as in `project`.
      score: as in `project`.
      optimizer_state: as in `project`.

    Returns:
      The new `Dual`, and its `Residuals`.

    Example:
      >>> params = {"w": jnp.array([[1.0, 3.0]])}
      >>> dual, _ = admm.update_dual(admm.init_dual(params, 1, rho=0.5), params, keep=1)
      >>> dual.z["w"].tolist(), dual.u["w"].tolist()
      ([[0.0, 3.0]], [[1.0, 0.0]])
    """
    dual, params = map(tensors.as_arrays, (dual, params))
    plan = resolve(params, keep, layers, exclude)
    w = at_least_float32(plan.leaves)

    def project(v: Named) -> Named:
        return apply_masks(v, projection.z_masks(v, plan, layers, score, optimizer_state))

    new = z_and_u_steps(dual, w, project)
    return new, relative(squared_norms(w, new.z, dual.z), w)


def z_and_u_steps(dual: Dual, w: Named, project: Callable[[Named], Named]) -> Dual:
    """Z = project(W + U), then U = W + U − Z, for any set that `project` projects onto."""
    v = {path: w[path] + dual.u[path] for path in w}
    z = project(v)
    u = {path: v[path] - z[path] for path in w}
    return Dual(z, u, dual.rho)


@jax.jit
def squared_norms(w: Named, z: Named, previous_z: Named) -> Named:
    """Returns [‖W − Z‖², ‖Z − Z_previous‖², ‖W‖²] for each leaf."""
    norms = {}
    for path in w:
        terms = (w[path] - z[path], z[path] - previous_z[path], w[path])
        norms[path] = jnp.stack([jnp.sum(term**2) for term in terms])
    return norms


@jax.jit
def relative(norms: Named, w: Named) -> Residuals:
    """Divides the first two of `squared_norms` by the third, ‖W‖²."""
    sizes = {path: norms[path][2] for path in w}
    # A bias may be all but zero, so it is measured together with the smallest matrix.
    matrix_sizes = [sizes[path] for path in w if w[path].ndim > 1]
    smallest_matrix = jnp.array(matrix_sizes or [0]).min()

    primal, change = {}, {}
    for path, size in sizes.items():
        if w[path].ndim < 2:
            size = size + smallest_matrix
        size = jnp.maximum(size, jnp.finfo(size.dtype).tiny)
        primal[path] = (norms[path][0] / size).astype(norms[path].dtype)
        change[path] = (norms[path][1] / size).astype(norms[path].dtype)
    return Residuals(primal, change)


def set_rho(dual: Dual, rho: PerLayer) -> Dual:
    """Changes ρ, and rescales U so that the multiplier ρU stays the same.

    Args:
      dual: as it is now.
      rho: the new penalty, as one number or one for each pattern of layers.

    Returns:
      The new `Dual`.

    Example:
      >>> dual = admm.Dual(z={"w": jnp.zeros(1)}, u={"w": jnp.ones(1)}, rho={"w": 0.5})
      >>> admm.set_rho(dual, 2.0).u["w"].tolist()
      [0.25]
    """
    dual, rho = tensors.as_arrays((dual, rho))
    new_rho = _scalars(rho, dual.u)
    u = {path: dual.u[path] * (dual.rho[path] / new_rho[path]) for path in new_rho}
    return Dual(dual.z, u, new_rho)


def rho_at(
    iteration: int | Array, iterations: int, rho: float | Array, rho_final: float | Array
) -> float | Array:
    """Lets ρ rise geometrically over the iterations.

    Args:
      iteration: counted from 0.
      iterations: how many there are.
      rho: the penalty in the first.
      rho_final: the penalty in the last.

    Returns:
      The penalty in this one.

    Example:
      >>> [admm.rho_at(k, 3, rho=0.25, rho_final=4.0) for k in range(3)]
      [0.25, 1.0, 4.0]
    """
    iteration, rho, rho_final = tensors.as_arrays((iteration, rho, rho_final))
    return rho * (rho_final / rho) ** (iteration / max(iterations - 1, 1))


def converged(residuals: Residuals, epsilon: PerLayer) -> Array:
    """The paper's stopping rule.

    Args:
      residuals: from `update_dual`.
      epsilon: the bound ε, as one number or one for each pattern of layers.

    Returns:
      Whether both residuals are at most ε in every layer. NaN never converges.

    Example:
      >>> bool(admm.converged(admm.Residuals({"w": 1e-4}, {"w": 1e-2}), epsilon=1e-3))
      False
    """
    primal, change = tensors.as_arrays(residuals)
    bounds = per_leaf("epsilon", epsilon, primal)
    within = [jnp.maximum(primal[path], change[path]) <= bounds[path] for path in bounds]
    return jnp.all(jnp.array(within))


def zeros_like(w: Named) -> Named:
    """Returns zeros with the sharding of W, which `jnp.zeros_like` would lose under `jit`."""
    return {path: w[path] - w[path] for path in w}


def at_least_float32(leaves: Named) -> Named:
    """Widens half precision, which would round away the many small differences that U sums."""
    arrays = jax.tree.map(jnp.asarray, leaves)
    return {path: w.astype(jnp.promote_types(w.dtype, jnp.float32)) for path, w in arrays.items()}


def _scalars(rho: PerLayer, leaves: Named, optional: Iterable[str] = ()) -> Named:
    """Returns each leaf's ρ in that leaf's dtype. The `optional` leaves need no pattern."""
    values = per_leaf("rho", rho, leaves, optional)
    return {path: jnp.asarray(values[path], leaves[path].dtype) for path in leaves}
