"""One pass through a model, which gives each layer in turn to a solver with its Hessian.

All batches run up to the first layer. It is pruned, they pass through its new weights up to the
second, and so on. So each layer can make up for the errors of those before it.
"""

import collections
import sys
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.budgets.groups import Layer
from admm.budgets.kinds import Keep
from admm.budgets.patterns import Patterns
from admm.budgets.plan import Quota
from admm.calibration.batches import check_finite
from admm.calibration.calibration import Calibration, Hessians, Rows
from admm.common import meshes, paths
from admm.common.paths import Named, Tree
from admm.pretrained import doubts, quotas
from admm.pretrained.damping import best_trial

# From the Hessian, the layers that share it as [window, input, output], their quotas and a damping.
Solver = Callable[[Array, Named, tuple[Quota, ...], float], Named]


class Report(NamedTuple):
    """What `prune_pretrained` tells of each finished layer.

    Attributes:
      name: the layer.
      error: ‖X (W − W_dense)‖ / ‖X W_dense‖, on rows X that were held out of a trial solution.
      done: the layers that are finished, with this one.
      total: all layers that are pruned.
      weights: the new weights, as [window, input, output].

    Example:
      >>> reports, x = [], jax.random.normal(jax.random.key(0), (64, 4))
      >>> w = {"w": jnp.ones((4, 2))}
      >>> _ = admm.prune_pretrained(lambda p, x: x @ p["w"], w, [x], 0.5, report=reports.append)
      >>> [(report.name, report.done, report.total) for report in reports]
      [('w', 1, 1)]
    """

    name: str
    error: float
    done: int
    total: int
    weights: np.ndarray


def print_report(report: Report) -> None:
    line = f"{report.done}/{report.total} {report.name}: output error {report.error:.4f}"
    print(line, file=sys.stderr, flush=True)


class _Turn(NamedTuple):
    """Layers that have the same Hessian, and so are solved together."""

    quotas: list[Quota]
    rows: list[Rows]
    sensitivity: float | None  # That of a row of weight 1.


def prune_layerwise(
    apply: Callable[..., Any],
    params: Tree,
    batches: Iterable[Any],
    keep: Keep,
    solve: Solver,
    *,
    exclude: Patterns = (),
    damping: float | None = None,
    report: Callable[[Report], object] | None = print_report,
    held_out: Iterable[Any] | None = None,
    weighted: bool = True,
    done: Collection[str] = (),
) -> Tree:
    """As `prune_pretrained`, with any solver, and with three ways to save time.

    Args:
      held_out: batches that only measure the error. Without them, a part of `batches` does, and
        each layer is then solved once more, on all rows.
      weighted: whether to weigh the rows. A model that masks nothing can skip that backward pass.
      done: the layers that an earlier call has pruned.
    """
    calibration = Calibration(apply, params, batches, held_out)
    everything = quotas.for_each_layer(params, keep, calibration.layers, exclude)
    to_do = [quota for quota in everything if paths.layer_of(quota.layer.name) not in done]
    leaves, changed = calibration.leaves, {quota.layer.path for quota in to_do}
    finished, unseen = len(everything) - len(to_do), {}
    with meshes.automatic_axes():
        for path, leaf in leaves.items():
            check_finite(path, leaf)
        turns = _turns(calibration, to_do, weighted)
        for path in changed:
            leaves[path] = np.array(leaves[path], order="C")  # Each slice is replaced in place.
        for turn in turns:
            hessians = _without_unread(_hessians(calibration, turn), leaves, turn.quotas)
            solutions = _solved(solve, hessians, leaves, turn.quotas, damping, held_out is None)
            for quota, (weights, error) in zip(turn.quotas, solutions, strict=True):
                unseen[quota.layer.name] = _unseen_inputs(hessians, read(leaves, quota.layer))
                write(leaves, quota.layer, weights)
                finished += 1
                if report:
                    name = paths.layer_of(quota.layer.name)
                    report(Report(name, error, finished, len(everything), weights))
    doubts.warn_of_unseen_inputs(unseen, calibration.examples)
    return paths.map_at(changed, lambda i, old: meshes.placed_like(leaves.pop(i), old), params)


def _turns(calibration: Calibration, to_do: list[Quota], weighted: bool) -> list[_Turn]:
    """Weighs the rows, and warns of what is wrong with them before the long work begins."""
    by_layer = {quota.layer: quota for quota in to_do}
    alike = collections.defaultdict(list)
    for layer, uses in calibration.uses(by_layer, weighted).items():
        if not weighted and calibration.layers.reading.leaves[layer.path].role == "table":
            raise ValueError(f"{layer.path} is also looked up, which only weighted rows allow for.")
        alike[uses].append(by_layer[layer])
    if weighted:
        calibration.weigh({layer.path for layer in by_layer})
    turns = [_Turn(own, *calibration.rows(uses)) for uses, own in alike.items()]

    sizes, unweighted = {}, []
    for turn in turns:
        for layer in (quota.layer for quota in turn.quotas):
            window, inputs, _ = layer.shape(calibration.leaves)
            sizes[layer.name] = calibration.count(turn.rows), window * inputs
            unweighted += [layer.name] if weighted and turn.sensitivity is None else []
    doubts.warn_of_few_rows(sizes, calibration.examples)
    doubts.warn_of_no_gradient(unweighted)
    return turns


def _hessians(calibration: Calibration, turn: _Turn) -> Hessians:
    hessians = calibration.hessians(turn.rows)
    if not all(jnp.isfinite(own).all() for own in hessians):
        names = [quota.layer.name for quota in turn.quotas]
        raise ValueError(f"The inputs of {paths.listed(names)} overflow or hold NaN.")
    path = turn.quotas[0].layer.path
    if path not in calibration.look_ups or not turn.sensitivity:
        return hessians
    # A table that is also the head passes each change on directly when it is looked up. On average
    # that costs the same for all entries, which adds a multiple of the identity to H.
    cost = calibration.look_ups[path] / calibration.leaves[path].size / turn.sensitivity
    traces = [jnp.trace(own[0]) for own in hessians]
    identity = jnp.eye(hessians.fit.shape[1], dtype=hessians.fit.dtype)
    shares = (trace / sum(traces) for trace in traces)
    return Hessians(*(own + cost * n * identity for own, n in zip(hessians, shares, strict=True)))


def _without_unread(hessians: Hessians, leaves: Named, turn: list[Quota]) -> Hessians:
    """An input that has no weights gets none, so that a removed channel stays removed."""
    is_read: Any = sum(_has_weights(read(leaves, own.layer), len(hessians.fit)) for own in turn) > 0
    both = is_read[:, None] & is_read[..., None] if not is_read.all() else None
    return hessians if both is None else Hessians(*(jnp.where(both, own, 0) for own in hessians))


def _has_weights(weights: np.ndarray, feature_groups: int) -> Any:
    """Marks inputs, as [feature group, input]."""
    return weights.reshape(len(weights) * weights.shape[1], feature_groups, -1).any(axis=2).T


def _solved(
    solve: Solver,
    hessians: Hessians,
    leaves: Named,
    turn: list[Quota],
    damping: float | None,
    use_all_rows: bool,
) -> list[tuple[np.ndarray, float]]:
    """Returns each layer's weights and error.

    The solver gets numbers for names, so that equal blocks share its compiled code.
    """
    numbered = tuple(
        quota._replace(groupings=(quota.groupings[0]._replace(layer=Layer(str(i), str(i))),))
        for i, quota in enumerate(turn)
    )
    dtype = hessians.fit.dtype
    dense = {str(i): jnp.asarray(read(leaves, own.layer), dtype) for i, own in enumerate(turn)}

    def solve_with(hessian: Array, damping: float) -> Named:
        return solve(hessian, dense, numbered, damping)

    chosen, sparse, errors = best_trial(solve_with, hessians, dense, damping)
    if use_all_rows:
        sparse = chosen.solve(solve_with, hessians.fit + hessians.held_out)
    solutions = []
    for i, quota in enumerate(turn):
        weights = np.asarray(sparse[str(i)]).astype(leaves[quota.layer.path].dtype)
        check_finite(f"The solution for {quota.layer.name}", weights)
        solutions.append((weights, errors[str(i)]))
    return solutions


def _unseen_inputs(hessians: Hessians, weights: np.ndarray) -> int:
    """Counts the inputs that had weights, but no value in any row."""
    squares = np.add(*(np.diagonal(np.asarray(own), axis1=1, axis2=2) for own in hessians))
    return int(np.sum((squares == 0) & _has_weights(weights, len(squares))))


def write(leaves: Named, layer: Layer, weights: np.ndarray) -> None:
    place = _in_leaf(leaves, layer)
    place[...] = weights.reshape(place.shape)


def _in_leaf(leaves: Named, layer: Layer) -> np.ndarray:
    """Returns a writable view of one layer, with its axes in the order of their kinds."""
    assert layer.axes
    by_kind = leaves[layer.path].reshape(layer.axes.shape).transpose(layer.axes.order)
    stack = by_kind.shape[: layer.axes.kinds.count("stack")]
    return by_kind[(*np.unravel_index(layer.slice, stack), ...)] if stack else by_kind


def read(leaves: Named, layer: Layer) -> np.ndarray:
    """Copies one layer as [window, input, output]."""
    return np.array(_in_leaf(leaves, layer), order="C").reshape(layer.shape(leaves))
