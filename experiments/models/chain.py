"""A network as a tuple of layers."""

from typing import Literal, NamedTuple

import flax.linen as nn
import jax
from jax import Array

from experiments.models import convolution


class Conv(NamedTuple):
    name: str
    features: int
    size: int
    stride: int = 1
    padding: Literal["VALID", "SAME"] = "VALID"


class Pool(NamedTuple):
    """Pools windows that do not overlap. Leftover rows and columns are dropped."""

    size: int = 2
    kind: Literal["max", "average"] = "max"


class Relu(NamedTuple):
    pass


class Dense(NamedTuple):
    """Flattens images in height, width, channel order first."""

    name: str
    features: int


Layer = Conv | Pool | Relu | Dense


class Convolution(nn.Module):
    """Like `nn.Conv`, but fast in a compiled loop on CPU. `pooled` adds ReLU and a 2×2 max-pool."""

    features: int
    size: int
    stride: int = 1
    padding: str = "SAME"
    use_bias: bool = True
    pooled: bool = False

    @nn.compact
    def __call__(self, x: Array) -> Array:
        if self.padding == "VALID" and min(x.shape[1:3]) < self.size + self.pooled:
            raise ValueError(f"only {x.shape[1]}×{x.shape[2]} pixels reach {self.name}")
        shape = (self.size, self.size, x.shape[-1], self.features)
        kernel = self.param("kernel", nn.initializers.lecun_normal(), shape)
        if not self.use_bias:
            return convolution.conv(x, kernel, stride=self.stride, padding=self.padding)
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        if self.pooled:
            return convolution.conv_relu_pool(x, kernel, bias)
        return convolution.conv(x, kernel, stride=self.stride, padding=self.padding) + bias


class Chain(nn.Module):
    """Applies `layers` in order to NHWC images. The last layer gives the logits."""

    layers: tuple[Layer, ...]

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        layers = list(self.layers)
        while layers:
            # Each case takes its layers from the front, and leaves the rest in `layers`.
            match layers:
                case [Conv(name, features, size, 1, "VALID"), Relu(), Pool(2, "max"), *layers]:
                    x = Convolution(features, size, padding="VALID", pooled=True, name=name)(x)
                case [Conv(name, features, size, stride, padding), *layers]:
                    x = Convolution(features, size, stride, padding, name=name)(x)
                case [Pool(size, kind), *layers]:
                    x = _pool(x, size, kind)
                case [Relu(), *layers]:
                    x = jax.nn.relu(x)
                case [Dense(name, features), *layers]:
                    from_convolution = x.ndim > 2 and isinstance(self.layers[0], Conv)
                    x = convolution.flatten(x) if from_convolution else x.reshape(len(x), -1)
                    x = nn.Dense(features, name=name)(x)
                case _:
                    raise ValueError(f"{layers[0]!r} is not a layer of a chain")
        return x.reshape(len(x), -1)


def _pool(x: Array, size: int, kind: str) -> Array:
    count, height, width, channels = x.shape
    rows, columns = height // size, width // size
    cropped = x[:, : rows * size, : columns * size]
    windows = cropped.reshape(count, rows, size, columns, size, channels)
    return windows.max((2, 4)) if kind == "max" else windows.mean((2, 4))
