"""How far `prune` has come, and whether its cut can be trusted."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admm import projection
from admm.common import paths
from admm.common.paths import Named, Tree
from admm.graph.layers import slice_names
from admm.state import PHASES, PruneState, notes_of

_FAR_FROM_CONVERGED = 1e-2  # The cut then moves a layer by a tenth of its norm.


class Status(NamedTuple):
    """What `status` returns: plain Python values for a log.

    Attributes:
      phase: "dense", "admm" or "retrain". A baseline has "cutting" in place of "admm".
      step: the updates so far.
      iteration: the finished ADMM iterations, or a baseline's cuts.
      primal_residual: ‖W − Z‖² / ‖W‖² in the worst layer. Infinite until an iteration ends.
        A baseline has 0.
      change_residual: the same for ‖Z − Z_previous‖².
      emptied: the layers in which the cut left no weight.

    Example:
      >>> admm.status(admm.prune(optax.sgd(0.1), 0.5).init({"w": jnp.ones((2, 2))})).phase
      'dense'
    """

    phase: str
    step: int
    iteration: int
    primal_residual: float
    change_residual: float
    emptied: list[str]


def status(opt_state: Tree) -> Status:
    """Reads the progress of `prune` or a baseline from any state that contains it, outside `jit`.

    Warns if the cut has emptied a layer, or was made far from convergence.

    Args:
      opt_state: the state of `prune`, or of a chain or training state that holds one.

    Returns:
      A `Status`.

    Example:
      >>> params, tx = {"w": jnp.ones((2, 2))}, admm.prune(optax.sgd(0.1), keep=0.5)
      >>> _, state = tx.update(params, tx.init(params), params)
      >>> admm.status(state)[:3]
      ('admm', 1, 0)
    """
    nodes = jax.tree.leaves(opt_state, is_leaf=lambda node: isinstance(node, PruneState))
    states = [node for node in nodes if isinstance(node, PruneState)]
    if len(states) != 1:
        raise ValueError(f"Expected the state of one admm.prune, but found {len(states)}.")
    [state] = states
    phase = PHASES[int(_largest(state.phase))]
    if phase == "retrain":
        _warn_of_a_bad_cut(state)
    return Status(
        phase=phase,
        step=int(_largest(state.step)),
        iteration=int(_largest(state.iteration)),
        primal_residual=float(_largest(state.residuals.primal)),
        change_residual=float(_largest(state.residuals.change)),
        emptied=projection.warn_if_emptied(_masks_by_layer(state)),
    )


def _largest(tree: Tree) -> Array:  # Also looks through the boxes of NNX.
    return jnp.max(jnp.array(jax.tree.leaves(tree)), initial=0)


def _masks_by_layer(state: PruneState) -> Named:
    masks = paths.named(dict(state.masks))
    found: Named = {}
    # A state under `vmap` has an axis that the notes do not know of.
    stacks = {} if jax.tree.leaves(state.step)[0].ndim else dict(notes_of(state).stacks)
    for path, mask in masks.items():
        axes = stacks.get(path)
        used = axes.as_matrices(mask).any((1, 2, 3)) if axes else [mask]
        found |= dict(zip(slice_names(path, axes), used, strict=True))
    return found


def _warn_of_a_bad_cut(state: PruneState) -> None:
    u = paths.named(dict(state.dual.u))
    frozen, far = [], {}
    for path, boxed in state.residuals.primal.items():
        residual = float(_largest(boxed))
        if residual > 0 and not u[path].any():
            frozen.append(path)
        elif not residual <= _FAR_FROM_CONVERGED:  # NaN is far too.
            far[path] = residual
    if frozen:
        warnings.warn(
            f"The cut removed weights from {paths.listed(frozen)}, which the optimizer does not "
            "move, so ADMM could not prepare them. If they are frozen, pass them as `exclude`.",
            stacklevel=3,
        )
    if far:
        worst = _largest(list(far.values()))
        cause = (
            "Likely rho_final is too small, the iterations are too short, or the learning rate "
            "has decayed too soon."
            if jnp.isfinite(worst)
            else "The weights have diverged; lower the learning rate or rho_final."
        )
        warnings.warn(
            f"The cut was made far from convergence in {paths.listed(far)} (primal residual up to "
            f"{worst:.2g}), and may have cost accuracy. {cause}",
            stacklevel=3,
        )
