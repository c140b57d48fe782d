"""A first walk through the dense model, which gives `input_grids` what it needs to choose."""

import collections
import math
import warnings
from collections.abc import Mapping

import numpy as np

from admm.budgets.groups import Layer
from admm.calibration import ranges, rounding, tasks
from admm.calibration.calibration import Calibration
from admm.calibration.problem import side_by_side
from admm.calibration.sensitivity import Sensitivity
from admm.calibration.tasks import Task
from admm.calibration.walk import Walk, weights_of
from admm.calibration.warnings import ClippedInputsWarning
from admm.common import paths
from admm.pretrained import input_grids
from admm.quantization.grids import Grid, Int
from admm.quantization.quantized import InputGrid

# Some held-out input is always a little beyond the largest fitted one. This much gets a warning.
_FARTHEST_REACH = 1.5


def grids_of_inputs(
    calibration: Calibration,
    all_tasks: list[Task],
    layer_grids: Mapping[Layer, Grid],
    measured: Sensitivity,
) -> dict[Layer, InputGrid]:
    """Measures the inputs in the dense model, and gives a grid to each layer that rounds them."""
    # Queries, keys and values get one grid, so that a runtime rounds their input only once.
    sharing = collections.defaultdict(list)
    for task in all_tasks:
        grid = layer_grids[task.layers[0]]
        if isinstance(grid, Int) and grid.inputs:
            all_inputs = tuple((use.trace, use.inputs) for use in task.uses)
            sharing[grid, all_inputs].append(task)

    walk = Walk(calibration, dense_targets=False)
    all_options = []
    for (grid, _), sharers in sharing.items():
        all_options.append(input_grids.options_for(_described(walk, sharers, grid, measured)))

    inputs_of: dict[Layer, InputGrid] = {}
    reaches = {}
    for sharers, option in zip(sharing.values(), input_grids.choose(all_options), strict=True):
        inputs_of |= {task.layers[0]: option.inputs for task in sharers}
        reaches[sharers[0].layers[0].name] = option.reach
    _warn_of_clipping(reaches)
    return inputs_of


def _described(
    walk: Walk, sharers: list[Task], grid: Int, measured: Sensitivity
) -> input_grids.LayersSharingInputs:
    """Moves the walk on to some tasks that have the same inputs, and describes them."""
    calibration = walk.calibration
    uses = sharers[0].uses
    inputs = uses[0].inputs
    layers = [weights_of(calibration.leaves, task.layers[0]) for task in sharers]
    weights = side_by_side(layers, len(inputs.matrices)).astype(np.float32)
    row_count = 0
    for use in uses:
        row_count += math.prod(use.row_shape) * len(calibration.traces[use.trace].batches)
    roots = [tasks.metric_roots(calibration, measured, task.uses, outputs=1) for task in sharers]
    return input_grids.LayersSharingInputs(
        ranges=ranges.measure(walk, sharers),
        magnitudes=np.abs(weights),
        channels=rounding.channel_of_each_column(inputs, weights.shape[1]),
        is_convolution=bool(inputs.source.convolution),
        grid=grid,
        row_count=row_count,
        effect=float(np.mean(np.square(roots))),
    )


def _warn_of_clipping(reaches: dict[str, float]) -> None:
    clipped = [name for name, reach in reaches.items() if reach > _FARTHEST_REACH]
    if clipped:
        warnings.warn(
            f"Held-out inputs of {paths.listed(clipped)} fall outside their range and are clipped. "
            f"They need one up to {max(reaches.values()):.1f} times as wide. Calibrate on more "
            "varied examples, or give those layers a grid without `inputs=True`.",
            ClippedInputsWarning,
            stacklevel=5,
        )
