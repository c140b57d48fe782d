"""The Z-step: Euclidean projection onto the weights that meet a budget."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding

from admm import budget, paths, selection
from admm.budget import Keep, Layout
from admm.masking import apply_masks
from admm.paths import Named, Tree

Layouts = tuple[tuple[tuple[str, Layout], ...], ...]  # Of each leaf of each group.


def project(params: Tree, keep: Keep) -> Tree:
    """Solves: minimize ‖Z − params‖² subject to Z meeting the budget `keep`.

    Args:
      params: any pytree.
      keep: a count or fraction that all prunable leaves share, or a budget for each pattern of
        layers: a count, a fraction, `NM`, `Blocks` or `Channels`.

    Returns:
      A tree of the same structure, shapes and dtypes. Pruned entries are +0.0. Ties go to the
      earlier entry. NaN ranks first and is never zeroed, even beyond the budget.
    """
    return apply_masks(params, masks(params, keep))


def masks(params: Tree, keep: Keep) -> Named:
    """Returns, by path, a Boolean array of the entries that `project` keeps in each pruned leaf.

    Outside `jit`, warns if a shared budget empties a layer.
    """
    kept = support(budget.budgeted(params, keep), budget.resolve(params, keep))
    if budget.is_shared(keep):
        warn_if_emptied(kept)
    return kept


def support(leaves: Named, groups: list[budget.Group]) -> Named:
    """Returns the masks of resolved budgets. Counts are traced: a new count compiles nothing."""
    layouts = tuple(group.layouts for group in groups)
    # JAX would round NumPy's float64 to float32, and so invent ties.
    wide = all(isinstance(leaf, np.ndarray) for leaf in leaves.values()) and any(
        leaf.dtype == np.float64 for leaf in leaves.values()
    )
    with jax.enable_x64(wide or jax.config.jax_enable_x64):  # type: ignore[attr-defined]
        return _support(leaves, layouts, np.array([group.kept for group in groups]))


def warn_if_emptied(kept: Named) -> list[str]:
    """Warns of, and returns, the layers with no weight left. Traced masks cannot be inspected."""
    used = jax.tree.map(jnp.any, kept)
    if any(isinstance(flag, jax.core.Tracer) for flag in used.values()):
        return []
    emptied = [paths.layer_of(path) for path, flag in used.items() if not flag]
    if emptied:
        warnings.warn(f"The budget leaves no weight in {', '.join(emptied)}.", stacklevel=3)
    return emptied


@functools.partial(jax.jit, static_argnames="groups")
def _support(leaves: Named, groups: Layouts, counts: Array) -> Named:
    select = functools.partial(_select, groups)
    shardings = {path: jax.typeof(leaf).sharding for path, leaf in leaves.items()}
    if mesh := next((s.mesh for s in shardings.values() if any(s.spec)), None):
        # Explicit axes would refuse to reshape or stack. Let the compiler place the steps between.
        result = {path: NamedSharding(mesh, sharding.spec) for path, sharding in shardings.items()}
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(select, out_sharding=result)(leaves, counts)
    return select(leaves, counts)


def _select(groups: Layouts, leaves: Named, counts: Array) -> Named:
    layouts = {path: layout for group in groups for path, layout in group}
    scores = {path: _unit_scores(leaves[path], layout) for path, layout in layouts.items()}
    kept, ranked = {}, []
    for g, ((path, layout), *_) in enumerate(groups):
        if layout.rival_axis is None:
            ranked.append(g)
        else:
            kept[path] = selection.top_k_along(scores.pop(path), layout.rival_axis, counts[g])
    if ranked:
        members = [[path for path, _ in groups[g]] for g in ranked]
        kept |= selection.top_k(scores, members, counts[np.array(ranked)])
    return {
        path: jnp.broadcast_to(kept[path], layout.view).reshape(leaves[path].shape)
        for path, layout in layouts.items()
    }


def _unit_scores(leaf: Array, layout: Layout) -> Array:
    """Returns values whose magnitudes rank the units by their Euclidean norms."""
    x = leaf.reshape(layout.view)
    if not layout.unit_axes:
        return x
    x = x.astype(jnp.promote_types(x.dtype, jnp.float32))
    # A power of two scales exactly, and keeps the squares from overflowing or vanishing.
    _, exponent = jnp.frexp(jnp.max(jnp.abs(x), where=jnp.isfinite(x), initial=0))
    return jnp.sum(jnp.ldexp(x, -exponent) ** 2, layout.unit_axes, keepdims=True)
