"""A quantized model as its runtime computes it: with the inputs of its layers rounded too."""

from collections.abc import Callable
from typing import Any

import numpy as np

from admm.budgets.groups import Layer
from admm.calibration import batches, rounding, rows
from admm.calibration.calibration import Calibration
from admm.calibration.rounding import Rounding
from admm.calibration.tasks import Use
from admm.common import paths
from admm.common.paths import Tree
from admm.graph import roles
from admm.graph.flatten import flatten
from admm.graph.program import Program
from admm.quantization.quantized import INPUT_CODES, InputGrid, Quantized


def run_quantized(apply: Callable[..., Any], quantized: Quantized, *inputs: Tree) -> Any:
    """Returns `apply(quantized.params, *inputs)`, with inputs rounded where a layer has a grid."""
    inputs = batches.as_arrays(inputs)
    program = flatten(apply, quantized.params, inputs, runnable=True)
    reading = roles.read(program)
    input_grids = {}
    for layer in quantized.layers.values():
        if layer.inputs:
            input_grids[layer.layer.path, layer.layer.slice] = layer.inputs
    rounded_paths = {path for path, _ in input_grids}

    roundings = {}  # By operation: which operand holds the data, and how to round it.
    for product in reading.products:
        if product.view.path not in rounded_paths:
            continue
        for place, layer_inputs, _ in rows.layers_in(reading, product):
            input_grid = input_grids.get((product.view.path, place))
            if input_grid:
                data_side = 1 - product.side
                roundings[product.op] = data_side, rounding_for(program, layer_inputs, input_grid)

    arrays = dict(program.constants)
    arrays.update(zip(program.inputs, batches.arrays(inputs), strict=True))
    leaves = paths.named(quantized.params)
    arrays.update({value: leaves[path] for path, value in program.leaves.items()})
    for index, op in enumerate(program.ops):
        operands = [arrays[value] for value in op.inputs]
        if index in roundings:
            side, how = roundings[index]
            operands[side] = rounding.rounded(operands[side], how)
        arrays.update(zip(op.outputs, op.run(*operands), strict=True))
    return program.as_result([arrays[value] for value in program.outputs])


def rounding_for(program: Program, inputs: rows.Inputs, grid: InputGrid) -> Rounding:
    """Lays a grid out along the channels of the data that one product takes."""
    channels = rounding.channel_of_each_column(inputs, grid.smoothing.shape[1])
    by_channel = np.ones(channels.max() + 1, np.float32)
    by_channel[channels] = grid.smoothing * np.float32(grid.scale)
    source = inputs.source
    steps = rounding.along_channels(source, program.shapes[source.value], by_channel)
    lowest, highest = INPUT_CODES
    return Rounding(steps, lowest - grid.zero_point, highest - grid.zero_point)


def check_inputs_can_be_rounded(calibration: Calibration, layer: Layer, uses: list[Use]) -> None:
    """One product rounds its data in one way, so it must not serve several layers."""
    for use in uses:
        reading = calibration.traces[use.trace].pieces.reading
        layers_in_product = list(rows.layers_in(reading, use.product))
        if len(layers_in_product) > 1 or use.product.view.corner or use.inputs.source.stack:
            raise ValueError(
                f"The inputs of {paths.layer_of(layer.name)} cannot be rounded, since one product "
                "serves several layers. Give it a grid without `inputs=True`."
            )
