"""The calibration batches on their way through two models: the dense one, and a compressed copy.

All batches wait before a layer. Its problem is posed from what they hold there, and its solution
is stored in the copy. They then pass through the new weights, up to the next layer.
"""

import copy
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from admm.budgets.groups import Layer
from admm.common.paths import Named
from admm.graph.batches import check_finite
from admm.pretrained import devices
from admm.pretrained.calibration import Calibration
from admm.pretrained.pieces import Rounding, Runner, rounded
from admm.pretrained.problem import Regression, side_by_side
from admm.pretrained.sums import Seen, Sums
from admm.pretrained.tasks import LayerTask, Use

BatchesByTrace = list[list[list[Any]]]  # For each trace and each of its batches, the input arrays.


class Walk:
    """One pass through the model. Tasks must be posed in the order in which they were listed.

    Attributes:
      leaves: those of the compressed model. They start as the dense ones.
      changed: the paths of the leaves that have been written to.
    """

    def __init__(
        self,
        calibration: Calibration,
        dense_targets: bool = True,
        compressed_batches: BatchesByTrace | None = None,
    ) -> None:
        """Puts the batches before the first layer.

        Args:
          calibration: the dense model and its batches.
          dense_targets: without them, the dense model does not run, and the gap R is taken as 0.
          compressed_batches: the compressed model's inputs, if they are not the dense model's.
        """
        self.calibration = calibration
        self.leaves = dict(calibration.leaves)
        self.changed: set[str] = set()
        batches = [trace.batches for trace in calibration.traces]
        self._compressed = _runners(calibration, self.leaves, compressed_batches or batches)
        self._dense = _runners(calibration, calibration.leaves, batches) if dense_targets else None

    def changed_leaves(self) -> Named:
        return {path: self.leaves[path] for path in self.changed}

    def writable(self, path: str) -> np.ndarray:
        """Returns a leaf of the compressed model, to be changed in place."""
        if path not in self.changed:
            self.leaves[path] = np.array(self.leaves[path], order="C")
            self.changed.add(path)
        return self.leaves[path]

    def store(self, layer: Layer, weights: Any) -> np.ndarray:
        """Gives a layer new weights, and returns them as stored: in the dtype of their leaf."""
        place = _view_of(self.writable(layer.path), layer)
        if not devices.is_accelerator():
            weights = np.asarray(weights)
        # An accelerator transposes them before they leave it.
        order = _order_in_memory(place)
        stored = np.asarray(weights.reshape(place.shape).transpose(order)).astype(place.dtype)
        check_finite(f"The solution for {layer.name}", stored)
        place.transpose(order)[...] = stored
        return stored.transpose(np.argsort(order)).reshape(weights.shape)

    def round_inputs(self, use: Use, rounding: Rounding) -> None:
        """From now on, the compressed model rounds the data that enters this product."""
        data_side = 1 - use.product.side
        self._compressed[use.trace].roundings[use.product.op] = (data_side, rounding)

    def inputs(self, task: LayerTask) -> Iterator[tuple[Use, list[Any]]]:
        """Moves on to a task as `pose` does. Yields each use, with its input in each batch."""
        for use, seen in zip(task.uses, _visit(self._compressed, task), strict=True):
            yield use, [batch.input for batch in seen]

    def pose(self, task: LayerTask, with_fitted_errors: bool = True) -> Regression:
        """Moves the batches on to a task's layers, and sums up their rows.

        Without `with_fitted_errors`, Σ R² of the fitted rows is left at 0. No solver needs it.
        """
        xp = devices.library()
        layers = [weights_of(self.calibration.leaves, layer, xp) for layer in task.layers]
        dense = side_by_side(layers, len(task.uses[0].inputs.matrices))
        dense = jnp.asarray(dense, jnp.promote_types(dense.dtype, jnp.float32))

        in_compressed = _visit(self._compressed, task)
        in_dense = _visit(self._dense, task) if self._dense else None
        sums = Sums(self.calibration, task, dense, in_dense is not None, with_fitted_errors)
        for use, weights_by_batch in zip(task.uses, task.row_weights, strict=True):
            seen = next(in_compressed)
            dense_seen = next(in_dense) if in_dense else [None] * len(seen)
            for batch, row_weights in enumerate(weights_by_batch):
                sums.add(use, batch, row_weights, seen[batch], dense_seen[batch])
        return sums.problem()

    def dense_outputs(self) -> list[list[Any]]:
        """Runs the dense model to its end, after which no task can be posed."""
        assert self._dense
        return _outputs(self.calibration, self._dense)

    def compressed_outputs(self) -> list[list[Any]]:
        return _outputs(self.calibration, self._compressed)


def weights_of(leaves: Named, layer: Layer, xp: Any = np) -> Any:
    """Copies one layer as [window, input, output]. The library `xp` transposes it, and holds it."""
    view = _view_of(np.asarray(leaves[layer.path]), layer)
    order = _order_in_memory(view)
    as_stored = xp.asarray(view.transpose(order))
    return as_stored.transpose(np.argsort(order)).flatten().reshape(layer.shape(leaves))


def _order_in_memory(view: np.ndarray) -> list[int]:
    """Returns the axes, from the one with the longest strides to the one with the shortest."""
    return sorted(range(view.ndim), key=lambda axis: -view.strides[axis])


def _view_of(leaf: np.ndarray, layer: Layer) -> np.ndarray:
    """Returns one layer inside its leaf, with its axes in the order of their kinds."""
    assert layer.axes
    by_kind = leaf.reshape(layer.axes.shape).transpose(layer.axes.order)
    stack_shape = by_kind.shape[: layer.axes.kinds.count("stack")]
    if not stack_shape:
        return by_kind
    place: Any = (*np.unravel_index(layer.slice, stack_shape), ...)  # The dots keep it a view.
    return by_kind[place]


def _runners(calibration: Calibration, leaves: Named, batches: BatchesByTrace) -> list[Runner]:
    runners = []
    for trace, of_this_shape in zip(calibration.traces, batches, strict=True):
        runners.append(Runner(trace.pieces, leaves, of_this_shape))
    return runners


def _outputs(calibration: Calibration, runners: list[Runner]) -> list[list[Any]]:
    """Returns the model's outputs for each batch, in the order in which the batches were given."""
    by_number = {}
    for trace, runner in zip(calibration.traces, runners, strict=True):
        program = trace.pieces.program
        runner.advance(len(program.ops))
        by_output = [runner.arrays(value) for value in program.outputs]
        for place, number in enumerate(trace.numbers):
            by_number[number] = [by_batch[place] for by_batch in by_output]
    return [by_number[number] for number in sorted(by_number)]


def _visit(runners: list[Runner], task: LayerTask) -> Iterator[list[Seen]]:
    """Yields, for each use of a task, what each batch holds there.

    The runners stop at the first use, since they must go through the new weights later. To reach
    further uses, a scout runs ahead, through the layer as it still is. A shallow copy does for
    that, since a `Runner` changes none of its attributes in place.
    """
    scouts: dict[int, Runner] = {}
    for use in task.uses:
        runner = scouts.get(use.trace, runners[use.trace])
        runner.advance(use.product.op)
        scouts.setdefault(use.trace, copy.copy(runner))
        inputs = runner.arrays(use.inputs.source.value)
        if use.product.op in runner.roundings:
            _, rounding = runner.roundings[use.product.op]
            inputs = [rounded(array, rounding) for array in inputs]
        streams = runner.arrays(use.stream.value) if use.stream else [None] * len(inputs)
        yield list(map(Seen, inputs, streams))
