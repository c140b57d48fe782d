"""The Z-step: projection onto the weights that meet a budget.

By default it is Euclidean: the largest magnitudes stay. A `score` changes that ranking, and an
`Onto` replaces the whole projection of a layer.
"""

import collections
import functools
import warnings
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import optax
from jax import Array

from admm.budgets.groups import Layer
from admm.budgets.kinds import Blocks, Keep, is_shared
from admm.budgets.naming import Patterns
from admm.budgets.plan import Plan, resolve
from admm.budgets.support import support
from admm.common import paths, tensors
from admm.common.in_place import any_of
from admm.common.paths import Named, Tree
from admm.graph import affine
from admm.graph.axes import SUMMED, Axes, axes_of_kind
from admm.graph.layers import Layers
from admm.masking import Onto, apply_masks

# From {path: W + U} and the optimizer's state, to {path: scores}.
Score = Callable[[Named, optax.OptState], Named]


def project(
    params: Tree,
    keep: Keep,
    layers: Layers | None = None,
    exclude: Patterns = (),
    *,
    score: Score | None = None,
    optimizer_state: optax.OptState = None,
) -> Tree:
    """Solves: minimize ‖Z − params‖² subject to Z meeting the budget `keep`.

    Args:
      params: any pytree.
      keep: a count, a fraction, `MACs` or `Structured` that all prunable leaves share, or a budget
        for each pattern of layers: a count, a fraction, `NM`, `Blocks`, `Channels`, `Heads` or
        `Onto`. `MACs` and `Structured` are met greedily, by squared magnitude over cost.
      layers: the result of `trace`. Without it, roles and axes are guessed from names and shapes.
      exclude: patterns of layers that stay as they are.
      score: ranks the weights in place of their squares. `score(v, optimizer_state)` gets the
        pruned leaves by path, and returns a score for each entry. The largest stay, and a block or
        a channel has the sum of its entries' scores. If all are 0, as a new optimizer's moments
        are, the squares rank.
      optimizer_state: what `score` gets.

    Returns:
      A tree of the same structure, shapes and dtypes. Pruned entries are +0.0. Ties go to the
      earlier entry. NaN ranks first and is never zeroed, even beyond the budget.

    Example:
      >>> params = {"fc": {"kernel": jnp.array([[1.0, -4.0], [3.0, 2.0]]), "bias": jnp.ones(2)}}
      >>> admm.project(params, keep=0.5)["fc"]["kernel"].tolist()
      [[0.0, -4.0], [3.0, 0.0]]
    """
    kept = masks(params, keep, layers, exclude, score=score, optimizer_state=optimizer_state)
    return apply_masks(params, kept)


def masks(
    params: Tree,
    keep: Keep,
    layers: Layers | None = None,
    exclude: Patterns = (),
    *,
    score: Score | None = None,
    optimizer_state: optax.OptState = None,
) -> Named:
    """Marks the entries that `project` keeps. Outside `jit`, warns if a layer is left empty.

    Args:
      params: any pytree.
      keep: the budget, as in `project`.
      layers: as in `project`.
      exclude: as in `project`.
      score: as in `project`.
      optimizer_state: as in `project`.

    Returns:
      A Boolean array for each pruned leaf, by path. A leaf in a set has an `Onto` in its place.

    Example:
      >>> params = {"fc": {"kernel": jnp.array([[1.0, -4.0, 3.0]]), "bias": jnp.ones(3)}}
      >>> admm.masks(params, keep=2)["fc/kernel"].tolist()
      [[False, True, True]]
    """
    plan = resolve(tensors.as_arrays(params), keep, layers, exclude)
    kept = masks_of(plan.leaves, plan, score, optimizer_state)
    if is_shared(keep):
        warn_if_emptied({layer.name: layer.weights(kept) for layer in plan.layers})
    return kept


def masks_of(
    v: Named, plan: Plan, score: Score | None = None, optimizer_state: optax.OptState = None
) -> Named:
    """Returns the masks that project `v`, which has the shapes of the plan's leaves."""
    if score is None:
        return support(v, plan) | sets_of(plan)
    scores = _checked(score(v, optimizer_state), v)
    return support(scores, plan, are_scores=True) | sets_of(plan)


def sets_of(plan: Plan) -> dict[str, Onto]:
    """Returns the set of each leaf that has one, by path."""
    by_leaf: dict[str, dict[Layer, Onto]] = collections.defaultdict(dict)
    for layer, onto in plan.sets.items():
        by_leaf[layer.path][layer] = onto
    return {path: Onto(functools.partial(_project_layers, sets)) for path, sets in by_leaf.items()}


def _project_layers(sets: Mapping[Layer, Onto], leaf: Array) -> Array:
    """Projects a leaf, or each layer of a stack that has a set."""
    first = next(iter(sets))
    if first.axes is None:
        return sets[first].project(leaf)
    stack = list(first.axes.as_matrices(leaf))
    for layer, onto in sets.items():
        weights = stack[layer.slice]  # [window, input, output]
        matrix = weights.reshape(-1, weights.shape[-1])
        stack[layer.slice] = onto.project(matrix).reshape(weights.shape)
    return first.axes.as_leaf(jnp.stack(stack), leaf.shape)


def _checked(scores: Named, v: Named) -> Named:
    """Returns the scores of `v` as floats, or its squares if all scores are 0."""
    for path, x in v.items():
        if not isinstance(scores, Mapping) or path not in scores:
            raise ValueError(f"`score` must return a dict with the keys of v, such as {path!r}.")
        if jnp.shape(scores[path]) != x.shape:
            raise ValueError(f"The scores of {path} must have its shape, {x.shape}.")
    says_nothing = ~any_of([jnp.any(scores[path]) for path in v])
    return {path: jnp.where(says_nothing, v[path].astype(float) ** 2, scores[path]) for path in v}


def z_masks(
    v: Named,
    plan: Plan,
    layers: Layers | None,
    score: Score | None,
    optimizer_state: optax.OptState,
) -> Named:
    """Returns the masks of Z, given V = W + U. The plan's leaves are W.

    They are those of `project`, but for two cases in which the penalty can shrink weights at no
    cost to the loss. These would rank lower and lower until none was kept, so their scale is first
    taken out, unless the ranking is the user's own:

    - Where weights differ in cost, a costly layer shrinks, and the next grows to make up for it.
      Each leaf is given norm 1.
    - Before a BatchNorm, an output that loses most of its blocks shrinks, and the norm scales it up
      again, so that the model still needs it at the cut. All outputs are given the same norm.
    """
    if score:
        return masks_of(v, plan, score, optimizer_state)
    w = plan.leaves
    scaled = dict(v)
    if plan.weighs_costs:
        for path in v:
            norm = jnp.sqrt(jnp.sum(jnp.square(w[path].astype(v[path].dtype))))
            scaled[path] = v[path] / jnp.where(norm > 0, norm, 1)
    for path, axes in _blocks_before_batch_norm(plan, layers).items():
        scaled[path] = _with_even_outputs(v[path], w[path], axes)
    return masks_of(scaled, plan)


def cut_masks(
    z: Named,
    plan: Plan,
    layers: Layers | None,
    score: Score | None,
    optimizer_state: optax.OptState,
) -> Named:
    """Returns the masks that end ADMM: those of W, or of Z where `z_masks` takes out a scale.

    There, what is left of W − Z in a large layer or output could outrank the kept weights of a
    small one.
    """
    w = plan.leaves
    if score:
        return masks_of(w, plan, score, optimizer_state)
    from_z = plan.leaves if plan.weighs_costs else _blocks_before_batch_norm(plan, layers)
    return masks_of({path: z[path] if path in from_z else w[path] for path in w}, plan)


def _blocks_before_batch_norm(plan: Plan, layers: Layers | None) -> dict[str, Axes]:
    """Returns the axes of each leaf that loses only blocks, and that a BatchNorm follows."""
    in_blocks: dict[str, Axes] = {}
    with_other_budgets: set[str] = set()  # The layers of a stack may differ.
    for quota in plan.quotas:
        if not isinstance(quota.budget, Blocks):
            with_other_budgets.update(grouping.layer.path for grouping in quota.groupings)
        elif quota.layer.axes:
            in_blocks[quota.layer.path] = quota.layer.axes
    if not (layers and in_blocks):
        return {}
    normalised = affine.before_batch_norm(layers.reading)
    return {
        path: axes
        for path, axes in in_blocks.items()
        if layers.traced_path(path) in normalised and path not in with_other_budgets
    }


def _with_even_outputs(v: Array, w: Array, axes: Axes) -> Array:
    """Scales each output of V by the factor that gives all outputs of W the same norm.

    If W is a 3×2 kernel whose columns have the norms 1 and 7, both get the norm 5, which leaves ‖W‖
    as it is. So the columns of V are multiplied by 5 and by 5/7.
    """
    squares = jnp.square(w.astype(v.dtype)).reshape(axes.shape)
    squared_norms = jnp.sum(squares, axes_of_kind(axes.kinds, *SUMMED), keepdims=True)
    factors = jnp.sqrt(squared_norms.mean()) / jnp.sqrt(squared_norms)
    factors = jnp.where(squared_norms > 0, factors, 1)
    return (v.reshape(axes.shape) * factors).reshape(v.shape)


def warn_if_emptied(kept: Named) -> list[str]:
    """Warns of, and returns, the layers with no weight left. Traced masks cannot be inspected."""
    has_weights = jax.tree.map(jnp.any, kept)
    if any(isinstance(flag, jax.core.Tracer) for flag in has_weights.values()):
        return []
    emptied = [paths.layer_of(name) for name in has_weights if not has_weights[name]]
    if emptied:
        warnings.warn(f"The budget leaves no weight in {', '.join(emptied)}.", stacklevel=3)
    return emptied
