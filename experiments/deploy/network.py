"""A chain of layers with its weights, as plain NumPy data."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import lax

from experiments.models.chain import Conv, Dense, Layer, Pool

Shape = tuple[int, int, int]  # Height, width, channels. A dense layer's output is 1×1.


class Network(NamedTuple):
    image_shape: Shape
    layers: tuple[Layer, ...]
    params: dict[str, dict[str, np.ndarray]]  # Each layer's "kernel" and "bias", in Flax's shapes.


class Cost(NamedTuple):
    """Of the weights stored and computed in dense form, and of the non-zero ones."""

    bytes: int
    macs: int
    nonzero: int
    nonzero_macs: int


def walk(network: Network) -> Iterator[tuple[Layer, Shape, Shape]]:
    """Yields each layer with the shapes of its input and output."""
    shape = network.image_shape
    for layer in network.layers:
        before = height, width, channels = shape
        if isinstance(layer, Conv):
            (top, bottom), (left, right) = padding(layer, shape)
            rows = (top + height + bottom - layer.size) // layer.stride + 1
            columns = (left + width + right - layer.size) // layer.stride + 1
            shape = rows, columns, layer.features
        elif isinstance(layer, Pool):
            shape = height // layer.size, width // layer.size, channels
        elif isinstance(layer, Dense):
            shape = 1, 1, layer.features
        yield layer, before, shape


def padding(layer: Conv, shape: Shape) -> list[tuple[int, int]]:
    """Returns the zeros (above, below) and (left, right) of the input."""
    pads = lax.padtype_to_pads(shape[:2], [layer.size] * 2, [layer.stride] * 2, layer.padding)
    return [(int(before), int(after)) for before, after in pads]


def output_size(network: Network) -> int:
    *_, (_, _, shape) = walk(network)
    return math.prod(shape)


def cost(network: Network) -> Cost:
    rows = []
    for layer, _, (height, width, _) in walk(network):
        if isinstance(layer, Conv | Dense):
            kernel, bias = (network.params[layer.name][name] for name in ("kernel", "bias"))
            nonzero, uses = np.count_nonzero(kernel), height * width
            rows.append((kernel.nbytes + bias.nbytes, kernel.size * uses, nonzero, nonzero * uses))
    return Cost(*(int(sum(column)) for column in zip(*rows, strict=True)))
