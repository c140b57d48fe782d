"""The Z-step: Euclidean projection onto the weights that meet a budget."""

import warnings

import jax
import jax.numpy as jnp

from admm.budgets.kinds import Keep, is_shared
from admm.budgets.patterns import Patterns
from admm.budgets.plan import Plan, resolve
from admm.budgets.support import support
from admm.common import paths, tensors
from admm.common.paths import Named, Tree
from admm.graph.layers import Layers
from admm.masking import apply_masks


def project(params: Tree, keep: Keep, layers: Layers | None = None, exclude: Patterns = ()) -> Tree:
    """Solves: minimize ‖Z − params‖² subject to Z meeting the budget `keep`.

    Args:
      params: any pytree.
      keep: a count, a fraction, `MACs` or `Structured` that all prunable leaves share, or a budget
        for each pattern of layers: a count, a fraction, `NM`, `Blocks`, `Channels` or `Heads`.
        `MACs` and `Structured` are met greedily, by squared magnitude over cost.
      layers: the result of `trace`. Without it, roles and axes are guessed from names and shapes.
      exclude: patterns of layers that stay as they are.

    Returns:
      A tree of the same structure, shapes and dtypes. Pruned entries are +0.0. Ties go to the
      earlier entry. NaN ranks first and is never zeroed, even beyond the budget.

    Example:
      >>> params = {"fc": {"kernel": jnp.array([[1.0, -4.0], [3.0, 2.0]]), "bias": jnp.ones(2)}}
      >>> admm.project(params, keep=0.5)["fc"]["kernel"].tolist()
      [[0.0, -4.0], [3.0, 0.0]]
    """
    return apply_masks(params, masks(params, keep, layers, exclude))


def masks(params: Tree, keep: Keep, layers: Layers | None = None, exclude: Patterns = ()) -> Named:
    """Marks the entries that `project` keeps. Outside `jit`, warns if a layer is left empty.

    Args:
      params: any pytree.
      keep: the budget, as in `project`.
      layers: as in `project`.
      exclude: as in `project`.

    Returns:
      A Boolean array for each pruned leaf, by path.

    Example:
      >>> params = {"fc": {"kernel": jnp.array([[1.0, -4.0, 3.0]]), "bias": jnp.ones(3)}}
      >>> admm.masks(params, keep=2)["fc/kernel"].tolist()
      [[False, True, True]]
    """
    plan = resolve(tensors.as_arrays(params), keep, layers, exclude)
    kept = support(plan.leaves, plan)
    if is_shared(keep):
        warn_if_emptied({layer.name: layer.weights(kept) for layer in plan.layers})
    return kept


def z_support(v: Named, w: Named, plan: Plan) -> Named:
    """Returns the masks of Z, given V = W + U. Where costs differ, each leaf is first given norm 1.

    Otherwise the penalty shrinks a costly layer, the next grows to make up for it, and the costly
    one falls further below the threshold until it is empty.
    """
    if not plan.weighs_costs:
        return support(v, plan)
    scaled = {}
    for path in v:
        norm = jnp.sqrt(jnp.sum(jnp.square(w[path].astype(v[path].dtype))))
        scaled[path] = v[path] / jnp.where(norm > 0, norm, 1)
    return support(scaled, plan)


def cut_support(w: Named, z: Named, plan: Plan) -> Named:
    """Returns the masks that end ADMM: those of W, or of Z if the weights differ in cost.

    There, what is left of W − Z in a cheap layer could outrank the kept weights of a costly one.
    """
    return support(z if plan.weighs_costs else w, plan)


def warn_if_emptied(kept: Named) -> list[str]:
    """Warns of, and returns, the layers with no weight left. Traced masks cannot be inspected."""
    has_weights = jax.tree.map(jnp.any, kept)
    if any(isinstance(flag, jax.core.Tracer) for flag in has_weights.values()):
        return []
    emptied = [paths.layer_of(name) for name in has_weights if not has_weights[name]]
    if emptied:
        warnings.warn(f"The budget leaves no weight in {', '.join(emptied)}.", stacklevel=3)
    return emptied
