"""Rounding a layer's inputs as a runtime with integer products would, while staying in floats."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.calibration import rows
from admm.graph.axes import Shape


class Rounding(NamedTuple):
    """An entry becomes a whole number of its steps, from `lowest` to `highest`."""

    steps: Any  # It broadcasts against the array, and varies along its channels.
    lowest: Any
    highest: Any
    is_outlier: Any  # In the shape of `steps`. These channels are left as they are.


@jax.jit
def rounded(array: Array, rounding: Rounding) -> Array:
    counts = jnp.clip(jnp.round(array / rounding.steps), rounding.lowest, rounding.highest)
    return jnp.where(rounding.is_outlier, array, counts * rounding.steps).astype(array.dtype)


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


def along_channels(source: rows.Source, shape: Shape, by_channel: np.ndarray) -> np.ndarray:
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
