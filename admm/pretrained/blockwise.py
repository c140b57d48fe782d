"""A walk through a stack of equal blocks, of which only one is in memory at a time.

A block is a function `apply(params, x)` whose result has the shape of x, and is the next block's x.
It is traced and compiled once. Each block then brings its own parameters:

  stack = Blockwise(apply, first_params, Streams(batches, batches))
  for params in blocks:
      for layers in stack.walk(params, paths):
          hessian, aims = layers.hessian_and_aims(damping)
          layers.store(what a solver makes of them)

The layers' problems are those that one walk through the whole model would pose, since both the
dense model's x and the compressed model's x are carried from block to block.
"""

import functools
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.budgets.groups import Layer
from admm.budgets.plan import Quota
from admm.common import paths
from admm.common.paths import Named, Tree
from admm.graph import affine
from admm.graph.layers import slice_names
from admm.pretrained import devices, pruning, tasks
from admm.pretrained.calibration import Trace, calibrate
from admm.pretrained.layer_solver import SparseSolver, hessian_and_aim
from admm.pretrained.problem import (
    Damping,
    Solution,
    as_layers,
    outputs_of_each,
    relative_errors,
    side_by_side,
)
from admm.pretrained.tasks import LayerTask
from admm.pretrained.walk import Walk


class Streams(NamedTuple):
    """What the two models hold between two blocks: one array for each batch."""

    dense: list[Any]
    compressed: list[Any]
    held_out: int = 0  # This many batches at the end only measure errors.


class PosedLayers:
    """The problem of some layers that read the same inputs, such as queries, keys and values.

    Weights are given by the layer's name, as [window, input, output].
    """

    def __init__(self, walk: Walk, task: LayerTask) -> None:
        self.names = [layer.name for layer in task.layers]
        self._walk = walk
        self._layers = task.layers
        self._shapes = [layer.shape(walk.calibration.leaves) for layer in task.layers]
        has_held_out = any(any(trace.is_held_out) for trace in walk.calibration.traces)
        self._problem = walk.pose(task, with_fitted_errors=not has_held_out)

    def hessian_and_aims(self, damping: float) -> tuple[Array, Named]:
        """Returns H = XᵀX, and each layer's aim: its damped least-squares weights in floats."""
        hessian, aim = hessian_and_aim(self._problem.fit, self._problem.dense, Damping(damping))
        return hessian, dict(zip(self.names, as_layers(aim, self._shapes), strict=True))

    def pruned(
        self,
        quotas: list[Quota],
        solver: SparseSolver,
        damping: float,
        dense_targets: bool = True,
    ) -> Named:
        """Returns each layer's sparse weights, as `prune_with` finds them for a given damping.

        `quotas` are in the order of `names`, and come from `pruning.quota_for_each_layer`.
        """
        problem = pruning.without_removed_channels(self._problem)
        solve = pruning.solver_for(problem, quotas, self._shapes, solver, dense_targets)
        weights = devices.library().asarray(solve(problem.fit, Damping(damping)).weights)
        unseen_inputs = {}
        for name, outputs in zip(self.names, outputs_of_each(problem, self._shapes), strict=True):
            unseen_inputs[name] = int(pruning.count_unseen_inputs(problem, outputs))
        pruning.warn_of_unseen_inputs(unseen_inputs, self._walk.calibration.examples)
        return dict(zip(self.names, as_layers(weights, self._shapes), strict=True))

    def errors(self, weights: Named) -> dict[str, float]:
        """Returns each layer's ‖X W − T‖ / ‖T‖: on the held-out batches, or else on the others."""
        in_order = [jnp.asarray(weights[name]) for name in self.names]
        solution = Solution(side_by_side(in_order, len(self._problem.dense)))
        return dict(zip(self.names, self._measure(solution), strict=True))

    def store(self, weights: Named) -> None:
        """Puts the weights into the compressed model. Later layers then make up for them."""
        for layer in self._layers:
            self._walk.store(layer, weights[layer.name])

    def release(self) -> None:
        """Frees the sums, which are large."""
        del self._problem
        self.__dict__.pop("_measure", None)

    @functools.cached_property
    def _measure(self) -> Callable[[Solution], list[float]]:
        problem = self._problem
        return relative_errors(
            problem.unseen, problem.dense, outputs_of_each(problem, self._shapes)
        )


class Blockwise:
    """Takes two models through their blocks. All rows count alike, so x must have no padding.

    Attributes:
      streams: what the models hold before the next block. They are empty during a walk.
    """

    def __init__(self, apply: Callable[..., Any], params: Tree, streams: Streams) -> None:
        """`params` are those of any block. Only their shapes and dtypes matter."""
        self.streams = streams
        fitted = len(streams.dense) - streams.held_out
        held_out = streams.dense[fitted:]
        calibration = calibrate(apply, params, streams.dense[:fitted], held_out)
        # Keep no array, since those of the first block would stay in memory to the end.
        traces = [_for_block(trace, leaves={}, batches=[]) for trace in calibration.traces]
        self._calibration = calibration._replace(leaves={}, traces=traces)

    def walk(self, params: Tree, to_solve: Collection[str]) -> Iterator[PosedLayers]:
        """Yields the problems of the next block, in order. Store each solution before the next.

        Args:
          params: the block's in the dense model.
          to_solve: the paths of its matrices that get new weights.
        """
        walk = self._start(params)
        layers = []
        for path in to_solve:
            axes = walk.calibration.layers.reading.leaves[path].required_axes(path)
            for number, name in enumerate(slice_names(path, axes)):
                layers.append(Layer(name, path, axes, number))

        uses = tasks.find_uses(walk.calibration, layers)
        all_tasks = tasks.unweighted(walk.calibration, uses)
        for task in all_tasks:
            posed = PosedLayers(walk, task)
            if task is all_tasks[-1]:
                # The dense model need not wait for the solver, which can use the memory that its
                # activations take. Before the last layer of an MLP, they are at their widest.
                # This call only moves it on, and `_finish` collects its outputs.
                walk.dense_outputs()
            yield posed
            posed.release()
        self._finish(walk)

    def replay(self, params: Tree, solved: Named) -> None:
        """Passes a block whose new leaves, by path, are known from an earlier `walk`."""
        walk = self._start(params)
        for path, leaf in solved.items():
            walk.writable(path)[...] = leaf
        self._finish(walk)

    def _start(self, params: Tree) -> Walk:
        leaves = {path: np.asarray(leaf) for path, leaf in paths.named(params).items()}
        traces = []
        compressed_batches = []
        for trace in self._calibration.traces:
            dense_batches = [[self.streams.dense[number]] for number in trace.numbers]
            traces.append(_for_block(trace, leaves, dense_batches))
            compressed_batches.append([[self.streams.compressed[n]] for n in trace.numbers])
        calibration = self._calibration._replace(leaves=leaves, traces=traces)
        walk = Walk(calibration, compressed_batches=compressed_batches)

        # Leave the streams to the walk alone, which frees each array once it is no longer needed.
        # Each batch stays as an empty list, since the tasks count the batches.
        self.streams = self.streams._replace(dense=[], compressed=[])
        for trace in traces:
            for batch in trace.batches:
                batch.clear()
        return walk

    def _finish(self, walk: Walk) -> None:
        self.streams = self.streams._replace(
            dense=[output for [output] in walk.dense_outputs()],
            compressed=[output for [output] in walk.compressed_outputs()],
        )


def _for_block(trace: Trace, leaves: Named, batches: list[list[Any]]) -> Trace:
    # `Chains` keeps constants from the leaves, such as a scale between a layer and the residual
    # stream. So each block needs its own.
    fixed = functools.partial(trace.pieces.fixed, leaves)
    return trace._replace(chains=affine.Chains(trace.pieces.reading, fixed), batches=batches)
