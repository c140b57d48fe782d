"""The cut, and zeros that stay zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from admm.common import paths, tensors
from admm.common.paths import Named, Tree


def apply_masks(params: Tree, masks: Tree) -> Tree:
    """Sets the entries outside `masks` to +0.0. NaN stays, so that a diverged model shows it.

    Args:
      params: any pytree.
      masks: Boolean arrays by path, or a tree like `params`, such as
        `jax.tree.map(lambda w: w != 0, pruned)`.

    Returns:
      A tree like `params`. Leaves that have no mask stay as they are.

    Example:
      >>> admm.apply_masks({"w": jnp.ones(2)}, {"w": jnp.array([True, False])})["w"].tolist()
      [1.0, 0.0]
    """
    params = tensors.as_arrays(params)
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
    masks = paths.named(tensors.as_arrays(masks))

    def update(updates: Tree, params: Tree) -> Tree:
        updates, params = tensors.as_arrays((updates, params))
        w = required(params, masks)

        def cancel(path: str, update: Array) -> Array:
            return jnp.where(masks[path], update, -w[path])

        return paths.map_at(masks, cancel, updates)

    return optax.stateless(update)


def required(params: Tree, pruned: Named) -> Named:
    """Returns `params` by path. If they are None, the error names one of the `pruned` leaves."""
    if params is None:
        leaf = next(iter(pruned), "a leaf")
        raise ValueError(f"Pruning {leaf} needs `params`: call tx.update(grads, state, params).")
    return paths.named(params)
