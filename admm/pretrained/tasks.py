"""What a pass through the model has to do: which layers, in which order, and on which rows.

It tells of each layer that it has finished in a `Report`.
"""

import collections
import math
import sys
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from admm.budgets.groups import Layer
from admm.common import paths
from admm.graph.affine import Skip
from admm.graph.operands import Product
from admm.pretrained import rows
from admm.pretrained.calibration import Calibration, FewRowsWarning, warn
from admm.pretrained.sensitivity import Sensitivity
from admm.quantization.quantized import UnsuitableLayers

# A row weighs at most this many times a typical one. A classifier's few doubtful examples would
# otherwise be all that counts.
_HEAVIEST = 10.0
_LIGHTEST = 1e-6  # A lighter row is not counted as data.
_METRIC_DAMPING = 0.01
# Rows for each input of a layer.
_FEWEST_ROWS = 2
ENOUGH_ROWS = 4


class Use(NamedTuple):
    """One place where a layer meets the data. A recurrent layer has one for each step."""

    trace: int  # Which of `Calibration.traces`: there is one for each shape of batch.
    number: int  # Of its product, among those of that trace.
    product: Product
    inputs: rows.Inputs
    members: tuple[int, ...]  # Its places in a result that several layers share: see rows.py.
    row_shape: tuple[int, ...]
    stream: Skip | None  # The residual stream that its result is added to.


class LayerTask(NamedTuple):
    """One regression problem to pose: a layer, or several that have the very same rows."""

    layers: tuple[Layer, ...]
    uses: tuple[Use, ...]  # Those of the first layer, in the order of the program.
    # For each use and each batch, [feature group, row], with a typical one near 1. None means 1.
    row_weights: list[list[np.ndarray | None]]
    # What it costs that the layer is also looked up as a table, as a multiple of the identity in H.
    look_up_cost: float = 0.0


class Report(NamedTuple):
    """What `prune_pretrained` tells of each finished layer.

    Attributes:
      name: the layer.
      error: the distance of its result from the one that it had in the dense model, relative to
        that result's norm, on rows that were held out of a trial solution. So it includes what is
        left of the errors of the layers before it. For a layer that is added to a residual stream,
        it includes the stream's whole error, and can be close to 1 in a deep model.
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


Reporter = Callable[[Report], object]


def print_report(report: Report) -> None:
    line = f"{report.done}/{report.total} {report.name}: output error {report.error:.4f}"
    print(line, file=sys.stderr, flush=True)


def find_uses(calibration: Calibration, layers: Collection[Layer]) -> dict[Layer, list[Use]]:
    """Finds where each layer is used, in the order of first use. It refuses what it cannot pose."""
    by_place = {(layer.path, layer.slice): layer for layer in layers}
    wanted_paths = {layer.path for layer in layers}
    uses = collections.defaultdict(list)
    for number, trace in enumerate(calibration.traces):
        reading = trace.pieces.reading
        for index, product in enumerate(reading.products):
            path = product.view.path
            if path not in wanted_paths:
                continue
            obstacle = rows.obstacle(reading, product)
            if obstacle:
                raise UnsuitableLayers(
                    f"{path} cannot be solved for, since it goes through {obstacle}. "
                    "Leave it dense with `exclude`.",
                    [path],
                )
            stream = trace.chains.skip(product) if rows.is_whole_layer(reading, product) else None
            for place, inputs, members in rows.layers_in(reading, product):
                if (path, place) in by_place:
                    source = inputs.source
                    row_shape = source.row_shape(reading.program.shapes[source.value])
                    use = Use(number, index, product, inputs, members, row_shape, stream)
                    uses[by_place[path, place]].append(use)
    unused = [layer.name for layer in layers if layer not in uses]
    if unused:
        message = f"No input reaches {paths.listed(unused)}. Leave it dense with `exclude`."
        raise UnsuitableLayers(message, unused)
    return dict(uses)


def unweighted(
    calibration: Calibration, uses: dict[Layer, list[Use]], share: bool = True
) -> list[LayerTask]:
    """Makes tasks in which all rows count alike.

    With `share`, layers that read the same inputs make one task, and so share the work on H.
    """
    sharing: dict[Hashable, list[Layer]] = collections.defaultdict(list)
    for layer, layer_uses in uses.items():
        if calibration.layers.reading.leaves[layer.path].role == "table" and share:
            raise ValueError(f"{layer.path} is also looked up, which only weighted rows allow for.")
        # A layer that makes up for a stream has to wait until that stream is computed.
        must_be_alone = not share or any(use.stream for use in layer_uses)
        all_inputs = frozenset((use.trace, use.inputs) for use in layer_uses)
        sharing[layer if must_be_alone else all_inputs].append(layer)

    tasks = []
    for layers in sharing.values():
        distinct = _without_repeats(uses[layers[0]])
        tasks.append(LayerTask(tuple(layers), distinct, _equal_weights(calibration, distinct)))
    _warn_of_few_rows(calibration, tasks)
    return tasks


def weighted(
    calibration: Calibration, uses: dict[Layer, list[Use]], sensitivity: Sensitivity
) -> list[LayerTask]:
    """Makes a task for each layer, in which a row counts by its effect on the model's outputs."""
    tasks, without_gradient = [], []
    for layer, layer_uses in uses.items():
        found = [_sensitivities(calibration, sensitivity, use) for use in layer_uses]
        typical = _typical(found)
        if not typical:
            without_gradient.append(layer.name)
            tasks.append(
                LayerTask((layer,), tuple(layer_uses), _equal_weights(calibration, layer_uses))
            )
            continue
        row_weights = []
        for by_batch in found:
            row_weights.append([_relative(batch, typical) for batch in by_batch])
        # A look-up passes each change of the table on directly. So a squared error in one entry
        # costs the mean g² of the entries, which is here put on the scale of the rows' weights.
        entries = calibration.leaves[layer.path].size
        look_up_cost = sensitivity.of_tables.get(layer.path, 0.0) / entries / typical
        tasks.append(LayerTask((layer,), tuple(layer_uses), row_weights, look_up_cost))
    _warn_of_few_rows(calibration, tasks)
    if without_gradient:
        warn(
            f"No gradient reaches {paths.listed(without_gradient)} from the outputs, as happens "
            "before an argmax or a rounding. So all rows count there, padding included."
        )
    return tasks


def metric_roots(
    calibration: Calibration, sensitivity: Sensitivity, uses: Sequence[Use], outputs: int
) -> np.ndarray:
    """Returns L, with L Lᵀ = Σ gᵀg, for a layer with this many `outputs` in each feature group.

    g is the gradient at one row of the layer's result, as sensitivity.py defines it.
    An error e in every row of the layer's result changes the model's outputs by ‖e L‖² in all.
    L is [feature group, output, output], or [feature group] where only the size of g is known.
    """
    feature_groups = len(uses[0].inputs.matrices)
    metrics = []
    size = np.zeros(feature_groups)  # Σ g² for one output, over the uses that have no metric.
    for use in uses:
        if (use.trace, use.number) in sensitivity.metrics:
            metrics.append(sensitivity.metrics[use.trace, use.number])
            continue
        for batch in _sensitivities(calibration, sensitivity, use):
            if batch is not None:
                size += batch.sum(axis=1)

    if not metrics:
        return np.sqrt(size) if 0 < size.sum() < np.inf else np.ones(feature_groups)
    identity = np.eye(outputs)
    metric = sum(metrics, size[:, None, None] * identity)
    mean = np.diagonal(metric, axis1=1, axis2=2).mean()
    if not 0 < mean < np.inf:
        return np.ones(feature_groups)
    # The batches may not show every direction that matters.
    return np.linalg.cholesky(metric + _METRIC_DAMPING * mean * identity)


def _without_repeats(uses: list[Use]) -> tuple[Use, ...]:
    """A layer that is multiplied in two halves has the same rows twice. They count once."""
    first_uses: dict[Hashable, Use] = {}
    for use in uses:
        first_uses.setdefault((use.trace, use.inputs), use)
    return tuple(first_uses.values())


def _equal_weights(calibration: Calibration, uses: Sequence[Use]) -> list[list[np.ndarray | None]]:
    return [[None] * len(calibration.traces[use.trace].batches) for use in uses]


def _sensitivities(
    calibration: Calibration, sensitivity: Sensitivity, use: Use
) -> list[np.ndarray | None]:
    """Returns [feature group, row] for each batch, or None if the result ignores the data."""
    by_batch = []
    for batch in range(len(calibration.traces[use.trace].batches)):
        found = sensitivity.of_rows.get((use.trace, use.number, batch))
        if found is not None:
            found = found[np.ix_(use.inputs.matrices, use.members)].mean(axis=1)
        by_batch.append(found)
    return by_batch


def _typical(sensitivities: list[list[np.ndarray | None]]) -> float:
    """Returns a mean that rows of no weight, such as padding, do not lower.

    It is the mean of the fourth roots, each weighted by itself, so outliers hardly raise it either.
    """
    known = [np.zeros(0)]
    for by_batch in sensitivities:
        known += [batch.ravel() for batch in by_batch if batch is not None]
    values = np.concatenate(known)
    roots = np.sqrt(np.sqrt(values[np.isfinite(values)]))
    if not roots.any():
        return 0.0
    return float((np.sum(roots**2) / np.sum(roots)) ** 4)


def _relative(sensitivities: np.ndarray | None, typical: float) -> np.ndarray | None:
    if sensitivities is None:
        return None
    weights = np.nan_to_num(sensitivities / np.float32(typical), nan=1)
    return np.minimum(weights, _HEAVIEST)


def _warn_of_few_rows(calibration: Calibration, tasks: list[LayerTask]) -> None:
    short = {}  # By name, the rows and the inputs of each layer that has too few rows.
    for task in tasks:
        count = 0  # In one feature group.
        for use, by_batch in zip(task.uses, task.row_weights, strict=True):
            for weights in by_batch:
                if weights is None:
                    count += math.prod(use.row_shape)
                else:
                    count += int(np.count_nonzero(weights > _LIGHTEST)) // len(weights)
        for layer in task.layers:
            window, inputs, _ = layer.shape(calibration.leaves)
            if count < _FEWEST_ROWS * window * inputs:
                short[layer.name] = (count, window * inputs)
    if not short:
        return

    names = sorted(short, key=lambda name: short[name][0] / short[name][1])
    count, inputs = short[names[0]]
    wanted = math.ceil(calibration.examples * ENOUGH_ROWS * inputs / max(count, 1))
    warn(
        f"There are too few examples for {paths.listed(names)}: {paths.layer_of(names[0])} has "
        f"{inputs:,} inputs, and gets {count:,} rows of them. Aim for {wanted:,} examples, not "
        f"{calibration.examples:,}.",
        FewRowsWarning,
    )
