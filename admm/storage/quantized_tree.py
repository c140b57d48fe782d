"""A `Quantized` as a tree of arrays, which an archive can hold.

  params/...          the model's tree, with zeros in the place of all quantized layers
  layers/3/codes      and the scales, and any smoothing and outliers' weights, of the fourth layer
  description         JSON in UTF-8, with each layer's place and grid

The zeros compress to nothing, so the file is as small as the codes.
"""

import dataclasses
import json
from collections.abc import Callable
from typing import Any

import numpy as np

from admm.budgets.groups import Layer
from admm.common import paths
from admm.common.paths import Tree
from admm.graph.axes import Axes
from admm.quantization.grids import Int
from admm.quantization.quantized import InputGrid, Quantized, QuantizedLayer


def to_tree(quantized: Quantized) -> Tree:
    arrays: list[dict[str, Any]] = []
    descriptions: list[dict[str, Any]] = []
    for name, layer in quantized.layers.items():
        arrays.append({"codes": layer.codes, "scales": layer.scales})
        if not isinstance(layer.grid, Int):
            raise ValueError(
                f"Only layers on an admm.Int can be saved with their codes, and {name} is on "
                f"{layer.grid}. Save the `params` alone."
            )
        descriptions.append({"layer": layer.layer, "grid": dataclasses.asdict(layer.grid)})
        descriptions[-1]["is_table"] = layer.is_table
        if layer.inputs:
            arrays[-1]["smoothing"] = layer.inputs.smoothing
            descriptions[-1]["inputs"] = [layer.inputs.scale, layer.inputs.zero_point]
            if layer.inputs.outliers:
                arrays[-1]["outlier_weights"] = layer.outlier_weights
                descriptions[-1]["outliers"] = layer.inputs.outliers
    _check_weights_are_unchanged(quantized)
    return {
        "params": _with_weights(quantized, lambda layer: np.zeros(layer.codes.shape)),
        "layers": arrays,
        "description": np.frombuffer(json.dumps(descriptions).encode(), np.uint8),
    }


def from_tree(tree: Tree) -> Quantized:
    layers = {}
    descriptions = json.loads(tree["description"].tobytes())
    for arrays, description in zip(tree["layers"], descriptions, strict=True):
        name, path, (shape, kinds), number = description["layer"]
        place = Layer(name, path, Axes(tuple(shape), tuple(kinds)), number)
        inputs = None
        if "inputs" in description:
            inputs = InputGrid(arrays["smoothing"], *description["inputs"])
            inputs = inputs._replace(outliers=tuple(description.get("outliers", ())))
        grid = Int(**description["grid"])
        codes, scales = arrays["codes"], arrays["scales"]
        layer = QuantizedLayer(place, grid, codes, scales, inputs, description["is_table"])
        layers[name] = layer._replace(outlier_weights=arrays.get("outlier_weights"))
    params = _with_weights(Quantized(tree["params"], layers), QuantizedLayer.weights)
    return Quantized(params, layers)


def _check_weights_are_unchanged(quantized: Quantized) -> None:
    """Only the codes are stored, so any later change of the floats would be lost."""
    rebuilt = paths.named(_with_weights(quantized, QuantizedLayer.weights))
    leaves = paths.named(quantized.params)
    for path in {layer.layer.path for layer in quantized.layers.values()}:
        if not np.array_equal(rebuilt[path], leaves[path]):
            raise ValueError(f"{path} no longer matches its codes. Save `.params` alone.")


def _with_weights(quantized: Quantized, weights_of: Callable[[QuantizedLayer], Any]) -> Tree:
    """Returns the params, with new weights [input, output] in each quantized layer."""

    def rewritten(path: str, leaf: Any) -> np.ndarray:
        leaf = np.array(leaf)
        for layer in quantized.layers.values():
            if layer.layer.path == path:
                axes = layer.layer.axes
                assert axes
                matrices = np.ascontiguousarray(axes.as_matrices(leaf))
                matrices[layer.layer.slice] = weights_of(layer).reshape(matrices.shape[1:])
                leaf = axes.as_leaf(matrices, leaf.shape)
        return leaf

    quantized_paths = {layer.layer.path for layer in quantized.layers.values()}
    return paths.map_at(quantized_paths, rewritten, quantized.params)
