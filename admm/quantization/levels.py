"""Few-bit weights by training: the Z-step projects onto levels (ADMM-NN, arXiv 1812.11677).

The levels are small whole multiples of one step. With 2 bits and a step of 0.1, they are −0.2,
−0.1, 0.1 and 0.2.
"""

import functools
import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from admm import masking, penalty
from admm.budgets.naming import Patterns, per_leaf
from admm.budgets.plan import resolve
from admm.budgets.top_k import top_k
from admm.common import paths, tensors
from admm.common.in_place import when
from admm.common.paths import Named, Tree
from admm.dual import Dual, at_least_float32, z_and_u_steps, zeros_like
from admm.graph.layers import Layers
from admm.state import refuse_nesting

HIGHEST = 127  # So that a level fits in a signed byte.
_CANDIDATES = 64  # The steps that `best_step` tries.
_SAMPLE_SIZE = 4096  # The entries that `find_step` looks at first.

_ITERATIONS = 16
_FIXING_SHARE = 0.8  # Of the run. After it, only biases and norms still learn.
_FEWEST_STEPS = 2 * _ITERATIONS


def highest(bits: int) -> int:
    """Returns the top level, in steps."""
    return min(2 ** (bits - 1), HIGHEST)


def project(w: Array, step: Array, bits: int) -> Array:
    """Solves: minimize ‖Z − w‖² subject to each entry being ±1, ±2, … or ±2^(bits−1) steps.

    Zero is no level, as in ADMM-NN (arXiv 1812.11677), so quantizing prunes nothing.
    """
    signed_step = jnp.where(w < 0, -step, step)
    multiple = jnp.clip(jnp.round(jnp.abs(w) / step), 1, highest(bits))
    return signed_step * multiple


def best_step(w: Array, bits: int) -> Array:
    """Searches for the step that moves the non-zero weights least.

    The widest candidate puts the largest weight on the top level. The narrowest is a tenth of that.
    """
    largest = jnp.where(w.any(), jnp.abs(w).max(), 1)
    steps = largest / highest(bits) * jnp.geomspace(1, 0.1, _CANDIDATES, dtype=w.dtype)
    # With 16 significant bits, every multiple of a step is exact in float32.
    steps = jax.lax.reduce_precision(steps, exponent_bits=8, mantissa_bits=15)

    def squared_error(step: Array) -> Array:
        return jnp.sum((project(w, step, bits) - w) ** 2, where=w != 0)

    errors = jax.lax.map(squared_error, steps)
    return steps[jnp.argmin(errors)]


def rounded(w: Array, bits: int) -> Array:
    """Moves the non-zero weights to the nearest of the levels that suit them best."""
    return jnp.where(w != 0, project(w, best_step(w, bits), bits), 0)


def find_step(w: np.ndarray) -> float | None:
    """Returns a step of which all entries are exact multiples, up to HIGHEST, if there is one."""
    if w.dtype != np.float32:
        return None
    # A sample rules out most arrays, without sorting all of their entries.
    sample = w.ravel()[:: max(w.size // _SAMPLE_SIZE, 1)]
    if len(np.unique(sample)) > 256:
        return None
    magnitudes = np.unique(np.abs(w[w != 0]))
    if not 0 < len(magnitudes) <= HIGHEST or not np.isfinite(magnitudes[-1]):
        return None

    # The smallest magnitude is 1 step, or 2, or 3, and so on.
    smallest, largest = magnitudes[0], magnitudes[-1]
    for step in smallest / np.arange(1, HIGHEST + 1, dtype=np.float32):
        if float(largest) >= (HIGHEST + 0.5) * float(step):
            break
        if (np.rint(magnitudes / step) * step == magnitudes).all():
            return float(step)
    return None


# The optimizer.


class QuantizeState(NamedTuple):
    step: Array
    dual: Dual
    spacings: Named  # The distance between two levels, in each leaf.
    free: Named  # The weights that still learn. The others are held at Z.
    inner_state: optax.OptState


def quantize(
    optimizer: optax.GradientTransformation,
    bits: int,
    total_steps: int,
    *,
    rho: float = 1e-3,
    layers: Layers | None = None,
    exclude: Patterns = (),
) -> optax.GradientTransformationExtraArgs:
    """Wraps `optimizer` so that after `total_steps` updates each leaf's weights take 2^bits values.

    Zeros stay zeros, and no other weight becomes zero. Each ADMM iteration also fixes the free
    weights that are farthest from a level, while the rest can make up for it.

    Args:
      optimizer: an optax transformation.
      bits: from 2 to 8.
      total_steps: the updates of the whole run, at least 32.
      rho: the penalty.
      layers: as in `project`.
      exclude: as in `project`.

    Returns:
      An optax transformation. Give its `init` the trained weights, which decide the levels.

    Example:
      >>> params = {"w": jnp.sin(jnp.arange(100.0)).reshape(10, 10)}
      >>> tx = admm.quantize(optax.sgd(0.1), bits=2, total_steps=40)
      >>> state = tx.init(params)
      >>> for _ in range(40):
      ...     updates, state = tx.update({"w": jnp.zeros((10, 10))}, state, params)
      ...     params = optax.apply_updates(params, updates)
      >>> len(jnp.unique(params["w"]))  # Four levels, and the zero that was there.
      5
    """
    if not isinstance(bits, numbers.Integral) or not 2 <= bits <= 8:
        raise ValueError(f"bits must be a whole number from 2 to 8, not {bits!r}.")
    if not isinstance(total_steps, numbers.Integral) or total_steps < _FEWEST_STEPS:
        raise ValueError(f"total_steps must be at least {_FEWEST_STEPS}, not {total_steps!r}.")
    steps_per_iteration = int(_FIXING_SHARE * total_steps) // _ITERATIONS

    def init(params: Tree) -> QuantizeState:
        params = tensors.as_arrays(params)
        w = at_least_float32(resolve(params, 1.0, layers, exclude).leaves)
        inner_state = optimizer.init(params)
        refuse_nesting(inner_state, w, outer=QuantizeState)
        spacings, z, free = {}, {}, {}
        for path in w:
            spacings[path] = best_step(w[path], bits)
            free[path] = w[path] != 0
            z[path] = jnp.where(free[path], project(w[path], spacings[path], bits), 0)
        rhos = jax.tree.map(jnp.float32, per_leaf("rho", rho, w))
        return QuantizeState(
            jnp.int32(0), Dual(z, zeros_like(w), rhos), spacings, free, inner_state
        )

    @jax.jit
    def before_step(state: QuantizeState, params: Tree) -> QuantizeState:
        at_boundary = state.step % steps_per_iteration == 0
        due = at_boundary & (0 < state.step) & (state.step <= steps_per_iteration * _ITERATIONS)
        end_iteration = functools.partial(_end_iteration, bits, steps_per_iteration)
        return when(due, end_iteration, state, params)

    def update(
        updates: Tree, state: QuantizeState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, QuantizeState]:
        updates, params = tensors.as_arrays((updates, params))
        w = masking.required(params, state.free)
        inner_state = state.inner_state
        state = before_step(state._replace(inner_state=()), params)

        w_step = penalty.w_step(optimizer, state.dual, masks={})
        gradients = masking.apply_masks(updates, state.free)
        updates, inner_state = w_step.update(gradients, inner_state, params, **extra_args)

        def constrained(path: str, update: Array) -> Array:
            # A free weight must not make up for others by leaving the range of the levels.
            top = (highest(bits) * state.spacings[path]).astype(w[path].dtype)
            within_range = jnp.clip(update, -top - w[path], top - w[path])
            # W + (Z − W) may miss Z by rounding once; from that close, the next step is exact.
            onto_level = state.dual.z[path].astype(w[path].dtype) - w[path]
            return jnp.where(state.free[path], within_range, onto_level)

        updates = paths.map_at(state.free, constrained, updates)
        next_step = optax.safe_increment(state.step)
        return updates, state._replace(step=next_step, inner_state=inner_state)

    return optax.GradientTransformationExtraArgs(init, update)


def _end_iteration(
    bits: int, steps_per_iteration: int, state: QuantizeState, params: Tree
) -> QuantizeState:
    """Takes the Z- and U-steps, and then fixes the free weights that are farthest from a level."""
    w = _weights(params, state.free)

    def z_step(v: Named) -> Named:
        """Moves the free weights to their nearest levels. The fixed ones keep theirs."""
        z = {}
        for path in v:
            on_levels = project(v[path], state.spacings[path], bits)
            z[path] = jnp.where(state.free[path], on_levels, state.dual.z[path])
        return z

    dual = z_and_u_steps(state.dual, w, z_step)

    # The last weights to be fixed have the least help, so they go in smaller numbers: a quarter
    # of the non-zero weights are still free after 8 of the 16 iterations, and 1/256 after 15.
    finished = state.step // steps_per_iteration
    free_share = (1 - finished / _ITERATIONS) ** 2
    counts = jnp.array([free_share * jnp.count_nonzero(dual.z[path]) for path in w]).astype(int)

    nearest = z_step(w)
    closeness = {}  # 0 for a fixed weight, and finite for a free one that lies on a level.
    for path in w:
        distance = abs(w[path] - nearest[path])
        closeness[path] = state.free[path] / (distance + 1e-3 * state.spacings[path])
    each_leaf_alone = [[path] for path in w]
    closest = top_k(closeness, each_leaf_alone, counts)
    free = {path: state.free[path] & closest[path] for path in w}

    # A weight is fixed at the level nearest to it, wherever U has pushed Z.
    z = {path: jnp.where(free[path], dual.z[path], nearest[path]) for path in w}
    return state._replace(dual=dual._replace(z=z), free=free)


def _weights(params: Tree, quantized_paths: Iterable[str]) -> Named:
    leaves = paths.named(params)
    return at_least_float32({path: leaves[path] for path in quantized_paths})
