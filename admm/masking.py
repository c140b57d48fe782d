"""The cut, and weights that stay within their budget after it.

A mask marks the entries that are kept. For a layer whose budget is an `Onto`, the `Onto` itself
stands in the place of the mask.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from admm.common import paths, tensors
from admm.common.paths import Named, Tree

# The length of the step that probes a set, over the norm of the weights. A much shorter one would
# drown in the rounding of the projection.
_PROBE = 1e-2


@jax.tree_util.register_static  # It stands among masks, and passes through `jit` with them.
@dataclasses.dataclass(frozen=True)
class Onto:
    """Keeps a layer in any set, such as the matrices of rank 8, given by its projection.

    Args:
      project: from an array to the nearest one in the set, traceable by JAX. It gets the leaf as it
        is, in float32 or wider. Of a traced stack, it gets each layer as (inputs, outputs).

    Example:
      >>> non_negative = admm.Onto(lambda w: jnp.maximum(w, 0))
      >>> admm.project({"kernel": jnp.array([[-1.0, 2.0]])}, non_negative)["kernel"].tolist()
      [[0.0, 2.0]]
    """

    project: Callable[[Array], Array]


def apply_masks(params: Tree, masks: Tree) -> Tree:
    """Sets the entries outside `masks` to +0.0. NaN stays, so that a diverged model shows it.

    Args:
      params: any pytree.
      masks: the result of `masks`, or Boolean arrays in a tree like `params`, such as
        `jax.tree.map(lambda w: w != 0, pruned)`.

    Returns:
      A tree like `params`. Leaves that have no mask stay as they are.

    Example:
      >>> admm.apply_masks({"w": jnp.ones(2)}, {"w": jnp.array([True, False])})["w"].tolist()
      [1.0, 0.0]
    """
    params = tensors.as_arrays(params)
    sets = sets_in(masks)
    params = paths.map_at(sets, lambda path, w: _projected(sets[path], w).astype(w.dtype), params)
    masks = paths.named(tensors.as_arrays(masks))

    def cut(path: str, w: Any) -> Any:
        mask = masks[path]
        # NumPy's float64 would not survive a trip through JAX.
        is_numpy_float64 = isinstance(w, np.ndarray) and w.dtype == np.float64
        if is_numpy_float64 and not isinstance(mask, jax.core.Tracer):
            return np.where(np.asarray(mask) | np.isnan(w), w, 0)
        return jnp.where(jnp.asarray(mask) | jnp.isnan(w), w, 0)

    return paths.map_at(masks, cut, params)


def hold_zeros(masks: Tree) -> optax.GradientTransformation:
    """Makes the updated parameters exactly +0.0 outside `masks`. It goes last in a chain.

    The update there is −w, and w + (−w) is +0.0 whatever momentum or weight decay had proposed.
    An `Onto` projects the updated parameters; to train within one, use `w_step`.

    Args:
      masks: as in `apply_masks`.

    Returns:
      An optax transformation, whose `update` needs `params`.

    Example:
      >>> w = {"w": jnp.array([1.0, 0.0])}
      >>> tx = optax.chain(optax.sgd(0.5), admm.hold_zeros({"w": w["w"] != 0}))
      >>> updates, _ = tx.update({"w": jnp.ones(2)}, tx.init(w), w)
      >>> optax.apply_updates(w, updates)["w"].tolist()
      [0.5, 0.0]
    """
    sets = sets_in(masks)
    masks = paths.named(tensors.as_arrays(masks))

    def update(updates: Tree, params: Tree) -> Tree:
        updates, params = tensors.as_arrays((updates, params))
        w = required(params, masks | sets)

        def cancel(path: str, update: Array) -> Array:
            return jnp.where(masks[path], update, -w[path])

        def into_set(path: str, update: Array) -> Array:
            return (_projected(sets[path], w[path] + update) - w[path]).astype(update.dtype)

        return paths.map_at(sets, into_set, paths.map_at(masks, cancel, updates))

    return optax.stateless(update)


def feasible_gradients(gradients: Tree, params: Tree, masks: Tree) -> Tree:
    """Returns the part of each gradient that the weights can follow within their budget.

    Under a mask, that is the gradient of the kept weights. In a set with the projection P, it is
    the gradient mapping (W − P(W − η∇)) / η, which vanishes just where W is stationary in the set.
    Projecting after each step is not enough: Adam rescales each entry, so its step would turn the
    part of ∇ that points out of the set into a drift within it.
    """
    sets = sets_in(masks)
    weights = paths.named(params)

    def mapped(path: str, gradient: Array) -> Array:
        w, slope = _wide(weights[path]), _wide(gradient)
        if w.dtype != weights[path].dtype:  # Half precision has rounded W out of the set.
            w = _projected(sets[path], w)
        eta = _PROBE * _norm_or_one(w) / _norm_or_one(slope)
        return ((w - _projected(sets[path], w - eta * slope)) / eta).astype(gradient.dtype)

    return apply_masks(paths.map_at(sets, mapped, gradients), paths.named(masks))


def sets_in(masks: Tree) -> dict[str, Onto]:
    """Returns the `Onto`s among some masks, by path. `paths.named` returns only the others."""
    nodes = jax.tree.leaves_with_path(masks, is_leaf=lambda node: isinstance(node, Onto))
    return {paths.path_of(keys): node for keys, node in nodes if isinstance(node, Onto)}


def _projected(onto: Onto, w: Any) -> Array:
    w = _wide(w)
    nearest = jnp.asarray(onto.project(w))
    if nearest.shape != w.shape:
        raise ValueError(f"The projection of an Onto turned shape {w.shape} into {nearest.shape}.")
    return nearest.astype(w.dtype)


def _wide(x: Any) -> Array:
    x = jnp.asarray(x)
    return x.astype(jnp.promote_types(x.dtype, jnp.float32))


def _norm_or_one(x: Array) -> Array:
    norm = jnp.sqrt(jnp.sum(x**2))
    return jnp.where(norm > 0, norm, 1)


def required(params: Tree, pruned: Named) -> Named:
    """Returns `params` by path. If they are None, the error names one of the `pruned` leaves."""
    if params is None:
        leaf = next(iter(pruned), "a leaf")
        raise ValueError(f"Pruning {leaf} needs `params`: call tx.update(grads, state, params).")
    return paths.named(params)
