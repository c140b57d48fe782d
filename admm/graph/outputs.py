"""The finest channels: one for each output of each layer, as `Channels` and `equalize` need them.

The labels start at the layers' outputs, and no dimension is held whole. So column 5 of head 3 is a
channel of its own, which the queries share with the keys.
"""

import collections
import dataclasses

from admm.graph import labels, roles
from admm.graph.axes import SUMMED, axes_of_kind
from admm.graph.channels import Graph, Ties
from admm.graph.dimensions import Dimensions
from admm.graph.labelling import (
    Labelling,
    flat_axes,
    labels_on,
    labels_on_leaf,
    unflattened,
    varies_along_inputs,
)
from admm.graph.roles import Reading


def tie_outputs(reading: Reading, dimensions: Dimensions) -> Ties:
    """Gives each output of each layer a channel, whether or not `shrink` could take it out."""
    layers = {path: leaf for path, leaf in reading.leaves.items() if leaf.axes}
    # A flat leaf has its inputs and outputs along one dimension. Labels that met there would tie
    # every input to every output.
    flat_dims: set[int] = set()
    for path, leaf in layers.items():
        for dims in dimensions.leaves[path]:
            flat_dims.update(dims[axis] for axis in flat_axes(leaf))
    graph = Graph(dimensions, closed=flat_dims)

    outputs = {}
    for path, leaf in layers.items():
        assert leaf.axes
        outputs[path] = graph.new_labels(leaf.axes.without(*SUMMED))
        on_leaf = labels.reshaped(outputs[path], leaf.axes.shape, leaf.shape)
        slices = dimensions.leaves[path]
        for number, dims in enumerate(slices):
            is_stacked = len(slices) > 1 and len(on_leaf) > 1
            on_slice = on_leaf[number : number + 1] if is_stacked else on_leaf
            pieces = unflattened(dimensions, dims, leaf)
            shapes = dimensions.shape(dims), dimensions.shape(pieces)
            graph.label(pieces, labels.reshaped(on_slice, *shapes))
    graph.spread()

    # A layer's outputs may also have labels along fewer axes. Say that 2 key heads of size 8 serve
    # 4 query heads, whose kernel has the output axes (2, 2, 8). The keys' labels lie on it as
    # (2, 1, 8), and each is tied to both of its queries. So the 32 + 16 outputs are 16 channels.
    for path, leaf in layers.items():
        assert leaf.axes
        output_axes = axes_of_kind(leaf.axes.kinds, "output")
        for array in labels_on_leaf(graph.labelling, dimensions, path, leaf, finest_only=False):
            along_outputs = not labels.varying_axes(array).isdisjoint(output_axes)
            if along_outputs and not varies_along_inputs(array, leaf.axes):
                graph.tie(outputs[path], array)
    _label_grouped_kernels(graph, reading)

    readers, adjusters = _met_by_channels(reading, dimensions, graph.labelling)
    changing = (layers.keys() | adjusters) - roles.normalised(reading)
    return dataclasses.replace(graph.components(reading, changing, outputs), readers=readers)


def _met_by_channels(
    reading: Reading, dimensions: Dimensions, labelling: Labelling
) -> tuple[set[str], set[str]]:
    """Returns the layers that read some layer's outputs, and the biases and scales on the way.

    A dimension can be older than its channels. A transformer's first queries read the residual
    stream before any layer has added to it, so they lose nothing when such a layer loses an output.
    """
    layers_at = collections.defaultdict(list)
    for product in reading.products:
        layers_at[product.op].append(product.view.path)
    readers: set[str] = set()
    adjusters: set[str] = set()
    with_channels: set[int] = set()  # The values that hold outputs of a layer.
    for index in dimensions.operands:
        op = reading.program.ops[index]
        meets_channels = not with_channels.isdisjoint(op.inputs)
        if meets_channels:
            readers.update(layers_at.get(index, ()))
            adjusters |= roles.biases_and_scales(reading, op)
        result = op.outputs[0]
        is_labelled = bool(labels_on(labelling, dimensions.values[result]))
        if is_labelled and (meets_channels or index in layers_at):
            with_channels.add(result)
    return readers, adjusters


def _label_grouped_kernels(graph: Graph, reading: Reading) -> None:
    """In a grouped convolution, which channel a weight reads depends on its output too."""
    dimensions = graph.dimensions
    for index, groups in dimensions.feature_groups.items():
        output_axis, input_axis, *_ = reading.program.ops[index].params["dimension_numbers"][1]
        _, kernel = dimensions.operands[index]
        outputs, inputs = kernel[output_axis], kernel[input_axis]
        for by_group in labels_on(graph.labelling, (groups, inputs)):
            if labels.varying_axes(by_group) == {0, 1}:
                outputs_of_group = dimensions.sizes[outputs] // dimensions.sizes[groups]
                graph.label((outputs, inputs), by_group.repeat(outputs_of_group, axis=0))
