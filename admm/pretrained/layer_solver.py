"""ADMM for one layer, onto any set that has a projection.

The layer's damped error is (W − W*)ᵀ A (W − W*) plus a constant, where A = H + damping · diag H,
and W* are the target weights, or `aim`: the best with no limit. That is quadratic, so the W-step
is a linear solve:

  W-step   W = W* + ρ (A + ρI)⁻¹ (Z − U − W*)
  Z-step   Z = project(W + U)
  U-step   U = U + W − Z

Layers are [window, input, output], and H is [feature group, window × input, window × input].

`solve_onto` is that loop. `solve` gives it the set of few weights, and `solve_on_grid` a grid.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from admm.budgets.plan import Plan, Quota
from admm.budgets.support import support
from admm.common.paths import Named
from admm.dual import Dual, set_rho, z_and_u_steps
from admm.masking import apply_masks
from admm.pretrained.problem import DAMPING, Damping, Moments, grouped, product, ungrouped
from admm.quantization import grids
from admm.quantization.grids import Grid, Int, OnGrid

# As `project(weights, norms, previous)`. It returns the layers in its set that are nearest to
# `weights`, in the distance ‖norms · difference‖, and any pytree that describes them, such as
# masks, or codes and scales. `previous` is its last description, or None at first.
Projection = Callable[[Named, Named, Any], tuple[Named, Any]]

# As `solver(hessian, layers, quotas, damping)`. It returns the layers with their quotas met.
SparseSolver = Callable[[Array, Named, tuple[Quota, ...], float], Named]
# As `solver(hessian, aim, is_zero, grid, damping)`. `aim` and the mask of the weights that must
# stay zero are [input, output], and the Hessian is [feature group, input, input].
GridSolver = Callable[[Array, Array, Array, Grid, float], OnGrid]

LEAST_DAMPING = 1e-3  # Below it, float32 cannot factorize the H of few rows.
_LARGEST_WHOLE_INVERSE = 512  # Inputs. A larger matrix is inverted by halves.
_LARGEST_INVERSE = 4096  # Inputs. Beyond that, a solve is about as fast as a product.


class Schedule(NamedTuple):
    """Each ρ costs a factorization, so there are few, with several iterations at each."""

    rhos: tuple[float, ...]
    iterations: int
    relaxation: float = 1.0  # Each W-step overshoots by this factor, which can save iterations.


# This was tuned on five layers of SmolLM2-135M, with validation text.
_SPARSE_SCHEDULE = Schedule(rhos=(0.25, 0.5, 1.0, 2.0), iterations=4, relaxation=1.6)
_POLISHING_STEPS = 2

# Below this many multiplications in an iteration, more iterations cost next to nothing.
_SMALL_LAYER = 1 << 26
_SMALL_SCHEDULE = _SPARSE_SCHEDULE._replace(rhos=tuple(np.geomspace(0.05, 5, 16).tolist()))
_SMALL_POLISHING_STEPS = 40


def _rising(first: float, last: float, count: int, iterations: int) -> Schedule:
    return Schedule(tuple(np.geomspace(first, last, count).tolist()), iterations)


# If ρ ends much below 1, the codes never settle.
_GRID_SCHEDULE = _rising(0.3, 1, count=4, iterations=4)
# Raising ρ more slowly lowers the error by about 3%. That is worth its time only on a coarse grid.
_SLOW_SCHEDULE = _rising(0.2, 1, count=20, iterations=5)
# On a fine grid the error is small anyway, and a third of the iterations raises it by only 4%.
_QUICK_SCHEDULE = _rising(0.3, 1, count=3, iterations=3)
# Where the inputs are rounded too, their noise hides what further iterations would gain.
_QUICKEST_SCHEDULE = Schedule(rhos=(0.6,), iterations=3)
_COARSE_BITS = 4
_FINE_LEVELS = 127  # Those of Int(8, inputs=True).


def solve_onto(
    hessian: Array, aim: Named, project: Projection, damping: float, schedule: Schedule
) -> tuple[Named, Any]:
    """Minimizes (W − W*)ᵀ (H + damping · diag H) (W − W*) over the set of a projection.

    Args:
      hessian: H, which all the layers share.
      aim: W* of each layer.
      project: the set.
      damping: as above.
      schedule: the values of ρ.

    Returns:
      What `project` returned last: the layers, and their description.
    """
    # With inputs of unit norm, a weight's magnitude is its importance, and one ρ suits all layers.
    # So W, Z and U are all multiplied by the norms, and divided again only for the projection.
    a, input_norms = _with_unit_inputs(hessian, damping)
    norms = {name: _for_each_weight(input_norms, layer) for name, layer in aim.items()}
    w_star = _times(aim, norms)
    # Heavy damping leaves little to gain by moving far, so ρ should be larger. Shrinking A
    # equals raising ρ: here by the factor ((1 + damping) / (1 + DAMPING))², if that is above 1.
    a *= jnp.minimum(1, (1 + DAMPING) / (1 + damping)) ** 2
    outputs = sum(layer.shape[2] for layer in aim.values())
    right_hand_sides = schedule.iterations * outputs  # At each ρ.

    def at_one_rho(state: tuple[Dual, Any], rho: Any) -> tuple[tuple[Dual, Any], None]:
        divide = _linear_solver(a + rho * jnp.eye(a.shape[1], dtype=a.dtype), right_hand_sides)

        def iteration(_: int, state: tuple[Dual, Any]) -> tuple[Dual, Any]:
            dual, projected = state
            w = {}
            for name, z in dual.z.items():
                exact = w_star[name] + rho * divide(z - dual.u[name] - w_star[name])
                w[name] = z + schedule.relaxation * (exact - z)

            def z_step(v: Named) -> Named:
                nonlocal projected
                _, description = projected
                projected = project(_over(v, norms), norms, description)
                return _times(projected[0], norms)

            dual = z_and_u_steps(dual, w, z_step)
            return dual, projected

        dual, projected = state
        state = (set_rho(dual, rho), projected)
        return lax.fori_loop(0, schedule.iterations, iteration, state), None

    rhos = jnp.array(schedule.rhos, hessian.dtype)
    projected = project(aim, norms, None)
    z = _times(projected[0], norms)
    dual = Dual(z, jax.tree.map(jnp.zeros_like, z), dict.fromkeys(z, rhos[0]))
    (_, projected), _ = lax.scan(at_one_rho, (dual, projected), rhos)
    return projected


def hessian_and_aim(
    sums: Moments, dense: Array, damping: Damping, dense_targets: bool = True
) -> tuple[Array, Array]:
    """Puts a problem into the form that a solver takes.

    Returns H with its common damping, and W* = W₀ + A⁻¹ XᵀR in the shape of `dense`. Without
    `dense_targets` there is no gap R, so W* is W₀.
    """
    if dense_targets:
        return _hessian_and_best_weights(sums, dense, damping)
    return _with_common_damping(sums.xx, damping.common), dense


@jax.jit
def _with_common_damping(hessian: Array, share: float) -> Array:
    mean = jnp.diagonal(hessian, axis1=1, axis2=2).mean()
    return hessian + share * mean * jnp.eye(hessian.shape[1], dtype=hessian.dtype)


@jax.jit
def _hessian_and_best_weights(sums: Moments, dense: Array, damping: Damping) -> tuple[Array, Array]:
    hessian = _with_common_damping(sums.xx, damping.common)
    a, input_norms = _with_unit_inputs(hessian, jnp.maximum(damping.diagonal, LEAST_DAMPING))
    norms = input_norms[..., None]
    change = _solved(_factorized(a), sums.xr / norms) / norms
    return hessian, dense + change


# Few weights.


@functools.partial(jax.jit, static_argnames="quotas")
def solve(hessian: Array, dense: Named, quotas: tuple[Quota, ...], damping: float) -> Named:
    """Minimizes (W − dense)ᵀ (H + damping · diag H) (W − dense), subject to the quotas.

    ADMM chooses the weights to keep, and conjugate gradients polish them. See also arXiv 2401.02938
    and 2406.07831.
    """

    def keep_largest(weights: Named, norms: Named, _: Any) -> tuple[Named, Named]:
        masks = masks_for(jax.tree.map(jnp.multiply, weights, norms), quotas)
        return apply_masks(weights, masks), masks

    is_small = hessian.shape[1] * sum(layer.size for layer in dense.values()) < _SMALL_LAYER
    schedule = _SMALL_SCHEDULE if is_small else _SPARSE_SCHEDULE
    steps = _SMALL_POLISHING_STEPS if is_small else _POLISHING_STEPS
    sparse, _ = solve_onto(hessian, dense, keep_largest, damping, schedule)

    a, input_norms = _with_unit_inputs(hessian, damping)
    polished = {}
    for name, layer in sparse.items():
        norms = _for_each_weight(input_norms, layer)
        best = _polished(a, dense[name] * norms, layer * norms, steps) / norms
        polished[name] = jnp.where(layer != 0, best, 0)
    return polished


def masks_for(scores: Named, quotas: Sequence[Quota]) -> Named:
    """Marks the largest `scores` that each layer's quota allows."""
    return support(scores, Plan(scores, list(quotas)))


def _polished(a: Array, aim: Array, start: Array, steps: int) -> Array:
    """Lowers (W − aim)ᵀ A (W − aim) by conjugate gradients, on the weights that `start` keeps.

    Each output is a problem of its own, with its own step lengths.
    """

    def times_a(layer: Array) -> Array:
        return jnp.where(start != 0, _multiply(a, layer), 0)

    def ratio_by_output(top: Array, bottom: Array) -> Array:
        top = top.sum(axis=(0, 1))
        bottom = bottom.sum(axis=(0, 1))
        return jnp.where(bottom > jnp.finfo(start.dtype).tiny, top / bottom, 0)

    def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        w, residual, direction = state
        a_direction = times_a(direction)
        length = ratio_by_output(residual**2, direction * a_direction)
        next_residual = residual - length * a_direction
        momentum = ratio_by_output(next_residual**2, residual**2)
        return w + length * direction, next_residual, next_residual + momentum * direction

    residual = times_a(aim - start)
    w, _, _ = lax.fori_loop(0, steps, step, (start, residual, residual))
    return w


# A grid of integers.


@functools.partial(jax.jit, static_argnames="grid")
def solve_on_grid(hessian: Array, aim: Array, is_zero: Array, grid: Grid, damping: float) -> OnGrid:
    """Minimizes (W − aim)ᵀ (H + damping · diag H) (W − aim) over the codes and scales of W."""

    def project(layers: Named, norms: Named, previous: OnGrid | None) -> tuple[Named, OnGrid]:
        weights = jnp.where(is_zero, 0, layers["w"][0])
        scales = None if previous is None else previous.scales
        # Only the outputs of a grouped convolution differ in their inputs' norms.
        input_norms = norms["w"][0] if len(hessian) > 1 else norms["w"][0, :, :1]
        on_grid = grids.project(grid, weights, input_norms, scales)
        return {"w": grids.weights_of(grid, on_grid)[None]}, on_grid

    _, on_grid = solve_onto(hessian, {"w": aim[None]}, project, damping, _schedule_for(grid))
    return on_grid


def _schedule_for(grid: Grid) -> Schedule:
    if len(grid.levels) >= _FINE_LEVELS:
        return _QUICKEST_SCHEDULE if grid.inputs else _QUICK_SCHEDULE
    # Other grids are for language models, whose size makes the slow schedule too dear.
    if isinstance(grid, Int) and grid.bits <= _COARSE_BITS:
        return _SLOW_SCHEDULE
    return _GRID_SCHEDULE


# Linear algebra.


def _with_unit_inputs(hessian: Array, damping: Any) -> tuple[Array, Array]:
    """Returns A for inputs that are scaled to norm 1, and their norms [feature group, input]."""
    squares = jnp.diagonal(hessian, axis1=1, axis2=2)
    largest = squares.max()
    # An input that is always zero gets a tiny norm, so that its weights go first.
    squares = jnp.where(largest > 0, jnp.maximum(squares, 1e-12 * largest), 1)
    norms = jnp.sqrt(squares)
    correlations = hessian / norms[:, :, None] / norms[:, None, :]
    return correlations + damping * jnp.eye(hessian.shape[1], dtype=hessian.dtype), norms


def _for_each_weight(by_input: Array, layer: Array) -> Array:
    """Spreads an array [feature group, input] over the shape of a layer."""
    shape = grouped(layer, len(by_input)).shape
    return ungrouped(jnp.broadcast_to(by_input[..., None], shape), layer.shape)


def _multiply(matrices: Array, layer: Array) -> Array:
    """Returns A W, for A as [feature group, input, input] and a layer W."""
    return ungrouped(product(matrices, grouped(layer, len(matrices))), layer.shape)


def _linear_solver(a: Array, right_hand_sides: int) -> Callable[[Array], Array]:
    """Returns the function W ↦ A⁻¹ W, which will be applied to this many outputs in all."""
    groups, inputs, _ = a.shape
    # For many outputs the inverse pays, as a product is twice as fast as a small solve. And on a
    # CPU, jaxlib 0.10 can deadlock if two layers each solve with a batch of matrices at once.
    if groups > 1 or inputs <= min(right_hand_sides, _LARGEST_INVERSE):
        with jax.default_matmul_precision("highest"):
            inverse, _ = _inverse_and_root(a)
        return functools.partial(_multiply, inverse)

    factor = _factorized(a)

    def divide(layer: Array) -> Array:
        return ungrouped(_solved(factor, grouped(layer, len(a))), layer.shape)

    return divide


# LAPACK stores a matrix by columns, and JAX by rows. So the next two functions hand it transposes,
# which it can read in place. To reorder a large matrix takes nearly as long as to factorize it.


def _factorized(a: Array) -> Array:
    """Returns Lᵀ, where A = L Lᵀ. A is symmetric, and so its own transpose."""
    with jax.default_matmul_precision("highest"):
        return lax.linalg.cholesky(a.mT, symmetrize_input=False).mT


def _solved(factor: Array, w: Array) -> Array:
    """Returns A⁻¹ W as (Wᵀ L⁻ᵀ L⁻¹)ᵀ, from the `factor` Lᵀ."""
    over_l = functools.partial(lax.linalg.triangular_solve, factor.mT, left_side=False, lower=True)
    with jax.default_matmul_precision("highest"):
        halfway = over_l(w.mT, transpose_a=True)
        return over_l(halfway).mT


def _inverse_and_root(a: Array) -> tuple[Array, Array]:
    """Returns A⁻¹ and R = L⁻¹, where A = L Lᵀ. So A⁻¹ = Rᵀ R. All are [feature group, n, n].

    A large A is split into halves, so that nearly all of the work is in products:

      A = │ A₁  Bᵀ │    L = │ L₁  0  │    R = │ R₁  0  │    C = B R₁ᵀ,  L₂ L₂ᵀ = A₂ − C Cᵀ
          │ B   A₂ │        │ C   L₂ │        │ M   R₂ │    M = −R₂ C R₁

    To form B A₁⁻¹ Bᵀ without R₁ would save work, but lose the digits of correlated inputs.
    """
    size = a.shape[1]
    if size <= _LARGEST_WHOLE_INVERSE:
        factor = jnp.linalg.cholesky(a)
        identity = jnp.broadcast_to(jnp.eye(size, dtype=a.dtype), a.shape)
        root = solve_triangular(factor, identity, lower=True)
        return root.mT @ root, root

    half = size // 2
    inverse_1, root_1 = _inverse_and_root(a[:, :half, :half])
    c = a[:, half:, :half] @ root_1.mT
    inverse_2, root_2 = _inverse_and_root(a[:, half:, half:] - c @ c.mT)
    m = -root_2 @ c @ root_1
    corner = root_2.mT @ m
    inverse = jnp.block([[inverse_1 + m.mT @ m, corner.mT], [corner, inverse_2]])
    return inverse, jnp.block([[root_1, jnp.zeros_like(m.mT)], [m, root_2]])


def _times(layers: Named, norms: Named) -> Named:
    return jax.tree.map(jnp.multiply, layers, norms)


def _over(layers: Named, norms: Named) -> Named:
    return jax.tree.map(jnp.divide, layers, norms)
