"""A quantized model as plain data."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from admm.budgets.groups import Layer
from admm.common.paths import Tree
from admm.quantization import grids
from admm.quantization.grids import Grid, OnGrid

INPUT_CODES = (0, 255)


class UnsuitableLayers(ValueError):
    """Some layers cannot be compressed. The same call may work with their `paths` in `exclude`."""

    def __init__(self, message: str, paths: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.paths = list(paths)


class InputGrid(NamedTuple):
    """An input x has the code `clip(round(x / smoothing / scale) + zero_point, 0, 255)`."""

    smoothing: np.ndarray  # [feature group, input]. Weights are multiplied by it before rounding.
    scale: float
    zero_point: int
    outliers: tuple[int, ...] = ()  # These few inputs of a dense layer stay in floats.


class QuantizedLayer(NamedTuple):
    layer: Layer  # Its place in the tree.
    grid: Grid
    codes: np.ndarray  # [input, output], in int8. Each row of a table counts as an output.
    scales: np.ndarray  # [block, output]
    inputs: InputGrid | None = None
    is_table: bool = False
    # [outlier, output], in floats and not smoothed. The codes of those inputs are zero.
    outlier_weights: np.ndarray | None = None

    def weights(self) -> np.ndarray:
        """Returns [input, output], for inputs that have not been smoothed."""
        weights = grids.weights_of(self.grid, OnGrid(self.codes, self.scales))
        if self.inputs is None:
            return weights
        outputs_in_group = weights.shape[1] // len(self.inputs.smoothing)
        weights = np.array(weights / self.inputs.smoothing.T.repeat(outputs_in_group, axis=1))
        if self.inputs.outliers:
            weights[list(self.inputs.outliers)] = self.outlier_weights
        return weights


class Quantized(NamedTuple):
    """What `quantize_pretrained` returns. `save` and `load` keep all of it.

    Attributes:
      params: the model's tree, with weights that lie on their grids. A leaf of fewer than 32 bits
        holds the nearest values that its dtype has.
      layers: by name, each layer's `grid`, its `codes` [input, output], its `scales` [block,
        output], and the `smoothing`, `scale` and `zero_point` of its `inputs` if they are rounded.
        The inputs `inputs.outliers` stay in floats, and have the weights `outlier_weights`.

    Example:
      >>> x = jax.random.normal(jax.random.key(0), (64, 2))
      >>> w, grid = {"w": jnp.array([[1.0], [-2.0]])}, admm.Int(2)
      >>> found = admm.quantize_pretrained(lambda p, x: x @ p["w"], w, [x], grid, report=None)
      >>> layer = found.layers["w"]
      >>> layer.codes.tolist(), layer.scales.round(3).tolist()
      ([[1], [-2]], [[1.0]])
    """

    params: Tree
    layers: dict[str, QuantizedLayer]

    @property
    def admm_weights(self) -> Tree:
        """By this name, every function that takes weights finds them in a `Quantized`."""
        return self.params
