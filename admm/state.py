"""The state of `prune` and the baselines. Users store it, so its leaves never change."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax
from jax import Array

from admm.common import paths, tensors
from admm.common.paths import Named, Tree
from admm.dual import Dual, Residuals
from admm.graph.layers import Layers
from admm.interop import flax
from admm.interop.flax import Notes
from admm.interop.optax import UseAdmmTreeMapParams

PHASES = ("dense", "admm", "retrain", "cutting")  # A baseline is "cutting" until its last cut.
DENSE, ADMM, RETRAIN, CUTTING = range(4)
# The residuals until the first iteration ends. optax's `sam` would turn infinity into NaN.
UNKNOWN = 2.0**127


class PruneState(NamedTuple):
    step: Array
    phase: Array  # An index into PHASES.
    iteration: Array  # Finished ADMM iterations, or a baseline's cuts.
    dual: Dual  # After the cut, ρ is 0, and U is 0 in the layers that the optimizer did not move.
    residuals: Residuals
    masks: Named  # Boolean arrays alone. That of a leaf in a set stays full.
    inner_state: optax.OptState

    def with_masks(self, masks: Named) -> "PruneState":
        return self._replace(masks=self.masks | paths.named(masks))


def refuse_nesting(inner_state: optax.OptState, leaves: Named, outer: type) -> None:
    """Refuses `prune` and `quantize` around one another, as each has the last word on a weight.

    Args:
      inner_state: the state of the optimizer that is being wrapped.
      leaves: the leaves that the outer wrapper constrains.
      outer: the class of the outer wrapper's state.
    """

    def is_wrapper(node: Any) -> bool:
        return isinstance(getattr(node, "dual", None), Dual)

    for node in jax.tree.leaves(inner_state, is_leaf=is_wrapper):
        is_other_wrapper = is_wrapper(node) and not isinstance(node, outer)
        if is_other_wrapper and leaves.keys() & getattr(node, "masks", node.dual.z).keys():
            raise ValueError(
                "admm.prune and admm.quantize would undo each other if one wrapped the other. "
                "Train with prune first, and then with quantize, which keeps the zeros."
            )


def notes_on(params: Tree, pruned: Named, layers: Layers | None) -> Notes:
    """Records which of the `pruned` leaves are stacks, and the boxes that hold shardings.

    `status` needs the first to name an emptied layer of a stack, and Flax needs the second to shard
    Z, U and the masks as it shards the weights. Notes are static, so they add no leaf to the state.
    """
    traced = layers.of(pruned) if layers else {}
    stacks = []
    for path, leaf in traced.items():
        if leaf.axes and leaf.axes.size("stack") > 1:
            stacks.append((path, leaf.axes))

    boxes = []
    for keys, node in jax.tree.leaves_with_path(params, is_leaf=flax.is_box):
        if flax.is_partitioned_box(node):
            boxes.append((paths.path_of(keys), jax.tree.structure(node)))
    return Notes(tuple(stacks), tuple(boxes))


def with_notes(state: PruneState, notes: Notes) -> PruneState:
    """Attaches `notes` to all that is shaped like the weights: Z, U and the masks."""
    z = flax.noted(state.dual.z, notes)
    u = flax.noted(state.dual.u, notes)
    return state._replace(dual=Dual(z, u, state.dual.rho), masks=flax.noted(state.masks, notes))


def notes_of(state: PruneState) -> Notes:
    """Returns what `with_notes` attached."""
    return getattr(state.masks, "notes", Notes())


def tree_map_params(
    optimizer: Any,
    f: Callable[..., Any],
    state: optax.OptState,
    /,
    *rest: Tree,
    transform_non_params: Callable[..., Any] | None = None,
    is_leaf: Callable[[Any], bool] | None = None,
) -> optax.OptState:
    """As `optax.tree_map_params`, which cannot map Z, U and the masks, as they are kept by path.

    Args:
      optimizer: the transformation that made `state`. It may hold `prune` anywhere.
      f: called on each array that is shaped like a parameter, and on its match in each of `rest`.
      state: the optimizer's state.
      *rest: trees like the parameters, such as their shardings.
      transform_non_params: called on the other arrays, such as counters.
      is_leaf: as in `jax.tree.map`.

    Returns:
      A state of the same structure.

    Example:
      >>> params, tx = {"w": jnp.ones((2, 3))}, admm.prune(optax.adam(1e-3), keep=0.5)
      >>> admm.tree_map_params(tx, lambda _, spec: spec, tx.init(params), {"w": "rows"}).masks
      {'w': 'rows'}
    """
    rest = tensors.as_arrays(rest)
    rest_by_path = [_nodes_by_path(tree, is_leaf) for tree in rest]

    def is_prune_state(node: Any) -> bool:
        return isinstance(node, PruneState)

    def map_by_path(arrays: Named) -> Named:
        results = []
        for path in sorted(arrays):
            matches = [nodes[path] for nodes in rest_by_path]
            results.append(f(arrays[path], *matches))
        # The results go into the same kind of dict, so that it keeps its notes.
        container = jax.tree.structure(arrays, is_leaf=lambda node: node is not arrays)
        return jax.tree.unflatten(container, results)

    def hide(node: Any) -> Any:
        return UseAdmmTreeMapParams(node.inner_state) if is_prune_state(node) else node

    def restore_and_map(original: Any, mapped: Any) -> Any:
        if not is_prune_state(original):
            return mapped
        result = original._replace(inner_state=())
        if transform_non_params:
            result = jax.tree.map(transform_non_params, result)
        z = map_by_path(original.dual.z)
        u = map_by_path(original.dual.u)
        return result._replace(
            dual=Dual(z, u, result.dual.rho),
            masks=map_by_path(original.masks),
            inner_state=mapped.inner_state,
        )

    # optax maps the optimizers inside and around `prune`, while each `PruneState` is hidden behind
    # a stand-in that holds only its inner state. Then each is put back, and mapped by path.
    hidden = jax.tree.map(hide, state, is_leaf=is_prune_state)
    mapped = optax.tree_map_params(
        optimizer, f, hidden, *rest, transform_non_params=transform_non_params, is_leaf=is_leaf
    )
    return jax.tree.map(restore_and_map, state, mapped, is_leaf=is_prune_state)


def _nodes_by_path(tree: Tree, is_leaf: Callable[[Any], bool] | None) -> Named:
    """Returns what `tree` holds for each parameter, also where that is None or a box of Flax."""

    def is_whole(node: Any) -> bool:
        return node is None or flax.is_box(node) or bool(is_leaf and is_leaf(node))

    return {paths.path_of(keys): node for keys, node in jax.tree.leaves_with_path(tree, is_whole)}
