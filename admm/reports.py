"""What a user reads: how far `prune` has come, and the paper's table of the weights left."""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm import projection
from admm.budgets import naming
from admm.budgets.plan import matrix_paths
from admm.common import paths, tensors
from admm.common.paths import Named, Tree
from admm.common.tables import format_table
from admm.graph.axes import Axes
from admm.graph.layers import Layers, slice_names
from admm.graph.roles import Leaf
from admm.state import PHASES, UNKNOWN, PruneState, notes_of

_FAR_FROM_CONVERGED = 1e-2  # The cut then moves a layer by a tenth of its norm.
_DENSE = 0.9999  # Dense weights have a few zeros by chance.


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
    states = paths.nodes_of(opt_state, PruneState)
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
        primal_residual=_worst(state.residuals.primal),
        change_residual=_worst(state.residuals.change),
        emptied=projection.warn_if_emptied(_masks_by_layer(state)),
    )


def _worst(residuals: Named) -> float:
    residual = float(_largest(residuals))
    return math.inf if residual == UNKNOWN else residual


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
            "move, so they could not adapt. If they are frozen, pass them as `exclude`.",
            stacklevel=3,
        )
    if far:
        worst = _largest(list(far.values()))
        cause = (
            "Likely the iterations are too short. If you give rho, rho_final may be too small, or "
            "the learning rate has decayed too soon."
            if jnp.isfinite(worst)
            else "The weights have diverged; lower the learning rate or rho_final."
        )
        warnings.warn(
            f"The cut was made far from convergence in {paths.listed(far)} (primal residual up to "
            f"{worst:.2g}), and may have cost accuracy. {cause}",
            stacklevel=3,
        )


class Row(NamedTuple):
    """Weights and multiply-accumulates, in all and with a non-zero weight."""

    weights: int
    kept: int
    macs: int
    macs_kept: int

    @classmethod
    def of(cls, weights: int, kept: int, uses: float) -> "Row":
        """Counts for a layer whose weights one example uses `uses` times each."""
        return cls(weights, kept, round(weights * uses), round(kept * uses))


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """What `summary` returns. It prints as a table.

    Attributes:
      layers: for each layer, a row of `weights`, `kept`, `macs` and `macs_kept`.
      notes: the warnings below the table.
      total: the sum of the rows.
      compression: all weights divided by non-zero weights.

    Example:
      >>> admm.summary({"w": jnp.eye(4)}).compression
      4.0
    """

    layers: dict[str, Row]
    notes: tuple[str, ...] = ()

    @property
    def total(self) -> Row:
        return _sum(self.layers.values())

    @property
    def compression(self) -> float:
        return _ratio(self.total.weights, self.total.kept)

    def __repr__(self) -> str:
        rows = [["Layer", "Weights", "Kept", "Kept %", "Compression", "MACs", "MACs kept"]]
        for name, row in [*self.layers.items(), ("Total", self.total)]:
            weights, kept, macs, macs_kept = (f"{count:,}" for count in row)
            share = row.kept / max(row.weights, 1)
            ratio = _ratio(row.weights, row.kept)
            rows.append([name, weights, kept, f"{share:.2%}", f"{ratio:.1f}×", macs, macs_kept])
        if not self.total.macs:
            rows = [cells[:-2] for cells in rows]
        table = format_table(rows, right=range(1, len(rows[0])), rules=(1, len(rows) - 1))
        return "\n".join([table, *self.notes])


def summary(
    params: Tree, uses: Mapping[str, int] | None = None, layers: Layers | None = None
) -> Summary:
    """Counts the weights of every prunable leaf, and of every table that has been pruned.

    Args:
      params: any pytree, outside `jit`.
      uses: for each layer, how often one example uses each weight: 1 in a dense layer, the number
        of output positions in a convolution. Adds columns of multiply-accumulates.
      layers: the result of `trace`. It gives the roles, the uses, and a row for each slice of a
        stack.

    Returns:
      A `Summary`.

    Example:
      >>> admm.summary({"fc": {"kernel": jnp.eye(4), "bias": jnp.ones(4)}})
      Layer  Weights  Kept  Kept %  Compression
      -----------------------------------------
      fc          16     4  25.00%         4.0×
      -----------------------------------------
      Total       16     4  25.00%         4.0×
    """
    leaves = paths.named(tensors.as_arrays(params))
    traced = layers.of(leaves) if layers else {}
    matrices = set(matrix_paths(leaves, layers))
    rows: dict[str, Row] = {}
    notes = []
    for path, leaf in leaves.items():
        known = traced.get(path)
        if path not in matrices and not _is_pruned_table(path, leaf, known):
            if known and known.role == "unread":
                notes.append(_unread_note(path, known))
            continue
        nonzeros = _nonzeros_by_layer(path, leaf, known.axes if known else None)
        default_uses = known.uses if known else int(uses is not None)
        for full_name, kept in nonzeros.items():
            name = full_name if paths.layer_of(full_name) in rows else paths.layer_of(full_name)
            layer_uses = (uses or {}).get(name, default_uses)
            rows[name] = Row.of(leaf.size // len(nonzeros), kept, layer_uses)
            if not kept:
                notes.append(f"Warning: {name} is empty; no signal passes through it.")
        if not _module(leaf).isfinite(leaf).all():
            notes.append(f"Warning: {paths.layer_of(path)} holds NaN or infinite weights.")
    total = _sum(rows.values())
    if rows and total.kept > _DENSE * total.weights:
        notes.append("Nothing is pruned yet. admm.prune leaves the weights dense until its cut.")
    return Summary(rows, tuple(notes))


def _unread_note(path: str, known: Leaf) -> str:
    note = f"Note: {path} is not counted, since {known.obstacle} cannot be read."
    if known.uses:
        note += f" It takes {known.uses * math.prod(known.shape):,.0f} more MACs."
    return note


def _nonzeros_by_layer(path: str, leaf: Any, axes: Axes | None) -> dict[str, int]:
    """Counts the non-zero weights of a leaf, or of each layer if it is a stack."""
    names = slice_names(path, axes)
    slices = axes.as_matrices(leaf) if axes and len(names) > 1 else leaf[None]
    counts = _module(leaf).count_nonzero(slices, axis=tuple(range(1, slices.ndim)))
    return dict(zip(names, counts.tolist(), strict=True))


def _module(leaf: Any) -> Any:
    """An array is counted where it is, and not copied to or from a device."""
    return np if isinstance(leaf, np.ndarray) else jnp


def _is_pruned_table(path: str, leaf: Any, known: Leaf | None) -> bool:
    """Tells a table, or another array that a full path can prune, with more zeros than padding."""
    if not paths.is_floating(leaf) or leaf.ndim < 2:
        return False
    may_be_table = known.role in ("table", "unread") if known else naming.is_table(path)
    if not may_be_table:
        return False
    kept = int((leaf != 0).sum())
    return 0 < kept < min(leaf.size - leaf.shape[-1], _DENSE * leaf.size)


def _sum(rows: Iterable[Row]) -> Row:
    columns = zip(Row(0, 0, 0, 0), *rows, strict=True)
    return Row(*map(sum, columns))


def _ratio(weights: int, kept: int) -> float:
    return weights / kept if kept else math.inf
