"""A quantized model as its runtime computes it: with the inputs of its layers rounded too."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from admm.budgets.groups import Layer
from admm.common import meshes, paths
from admm.common.paths import Tree
from admm.graph import batches, roles
from admm.graph.axes import Shape
from admm.graph.flatten import flatten, forget_shardings
from admm.graph.program import Program
from admm.pretrained import rows
from admm.pretrained.calibration import Calibration
from admm.pretrained.pieces import Pieces, Rounding, Runner
from admm.pretrained.tasks import Use
from admm.quantization.quantized import INPUT_CODES, InputGrid, Quantized, UnsuitableLayers


def run_quantized(apply: Callable[..., Any], quantized: Quantized, *inputs: Tree) -> Any:
    """Returns `apply(quantized.params, *inputs)`, with inputs rounded where a layer has a grid."""
    return runner_for(apply, quantized, inputs)(rounds_inputs=True)


def runner_for(
    apply: Callable[..., Any], quantized: Quantized, inputs: Sequence[Tree]
) -> Callable[..., Any]:
    """Returns `run(rounds_inputs, stretch=1)`, where `stretch` multiplies the inputs' scales.

    All its calls share their compiled code, as do equal blocks.
    """
    inputs = batches.as_arrays(inputs)
    program = flatten(apply, quantized.params, inputs, runnable=True)
    with meshes.automatic_axes():
        pieces = Pieces(roles.read(forget_shardings(program)), compiled={})
    arrays = [meshes.automatic(array) for array in batches.arrays(inputs)]

    def run(rounds_inputs: bool, stretch: float = 1) -> Any:
        runner = Runner(pieces, paths.named(quantized.params), [arrays])
        if rounds_inputs:
            runner.roundings = _roundings(pieces.reading, quantized, stretch)
        with meshes.automatic_axes():
            runner.advance(len(pieces.program.ops))
            return program.as_result([runner.arrays(value)[0] for value in pieces.program.outputs])

    return run


def _roundings(
    reading: roles.Reading, quantized: Quantized, stretch: float
) -> dict[int, tuple[int, Rounding]]:
    """Returns, by operation, which operand holds the data and how to round it."""
    input_grids = {}
    for layer in quantized.layers.values():
        if layer.inputs:
            stretched = layer.inputs._replace(scale=stretch * layer.inputs.scale)
            input_grids[layer.layer.path, layer.layer.slice] = stretched
    rounded_paths = {path for path, _ in input_grids}

    roundings = {}
    for product in reading.products:
        if product.view.path not in rounded_paths:
            continue
        for place, layer_inputs, _ in rows.layers_in(reading, product):
            input_grid = input_grids.get((product.view.path, place))
            if input_grid:
                how = rounding_for(reading.program, layer_inputs, input_grid)
                roundings[product.op] = 1 - product.side, how
    return roundings


def rounding_for(program: Program, inputs: rows.Inputs, grid: InputGrid) -> Rounding:
    """Lays a grid out along the channels of the data that one product takes."""
    channels = channel_of_each_column(inputs, grid.smoothing.shape[1])
    by_channel = np.ones(channels.max() + 1, np.float32)
    by_channel[channels] = grid.smoothing * np.float32(grid.scale)
    is_outlier = np.zeros(len(by_channel), bool)
    is_outlier[channels[0, list(grid.outliers)]] = True

    shape = program.shapes[inputs.source.value]
    lowest, highest = INPUT_CODES
    return Rounding(
        steps=_along_channels(inputs.source, shape, by_channel),
        lowest=lowest - grid.zero_point,
        highest=highest - grid.zero_point,
        is_outlier=_along_channels(inputs.source, shape, is_outlier),
    )


def check_inputs_can_be_rounded(calibration: Calibration, layer: Layer, uses: list[Use]) -> None:
    """One product rounds its data in one way, so it must not serve several layers."""
    for use in uses:
        reading = calibration.traces[use.trace].pieces.reading
        layers_in_product = list(rows.layers_in(reading, use.product))
        if len(layers_in_product) > 1 or use.product.view.corner or use.inputs.source.stack:
            raise UnsuitableLayers(
                f"The inputs of {paths.layer_of(layer.name)} cannot be rounded, since one product "
                "serves several layers. Give it a grid without `inputs=True`.",
                [layer.path],
            )


def channel_of_each_column(inputs: rows.Inputs, columns: int) -> np.ndarray:
    """Returns the channel of the data that each column of X comes from, as [feature group, input].

    A convolution with a window of 2 over 3 channels has X's columns in the order of window and
    input, so they come from the channels [[0, 1, 2, 0, 1, 2]].
    """
    source = inputs.source
    window = math.prod(dict(source.convolution).get("filter_shape", ()))
    order = np.arange(columns) if inputs.order is None else np.array(inputs.order)
    first_of_group = np.arange(source.feature_groups)[:, None] * (columns // window)
    return first_of_group + order // window


def _along_channels(source: rows.RowSource, shape: Shape, by_channel: np.ndarray) -> np.ndarray:
    """Arranges one number for each channel so that it broadcasts against data of this shape."""
    axes = source.inputs
    if source.convolution:
        axes = (dict(source.convolution)["dimension_numbers"].lhs_spec[1],)
    in_order_of_data = by_channel.reshape([shape[axis] for axis in axes]).transpose(
        np.argsort(axes)
    )
    return in_order_of_data.reshape(
        [size if axis in axes else 1 for axis, size in enumerate(shape)]
    )
