"""ResNet-20 for small images (He et al., 2015), with shortcuts that have no weights."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from experiments.models.chain import Convolution


class ResNet20(nn.Module):
    classes: int
    width: int = 16  # Of the first stage.

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        def conv_norm(x: Array, name: str, features: int, stride: int = 1) -> Array:
            x = Convolution(features, 3, stride, use_bias=False, name=f"conv{name}")(x)
            return nn.BatchNorm(not train, momentum=0.9, name=f"norm{name}")(x)

        x = nn.relu(conv_norm(x, "0", self.width))
        for stage, features in enumerate((self.width, 2 * self.width, 4 * self.width), 1):
            for block in (1, 2, 3):
                stride = 2 if stage > 1 and block == 1 else 1
                y = nn.relu(conv_norm(x, f"{stage}_{block}a", features, stride))
                y = conv_norm(y, f"{stage}_{block}b", features)
                # The shortcut skips pixels where the block does, and pads new channels with zeros.
                new_channels = [(0, 0)] * 3 + [(0, y.shape[-1] - x.shape[-1])]
                x = nn.relu(y + jnp.pad(x[:, ::stride, ::stride], new_channels))
        return nn.Dense(self.classes, name="fc")(x.mean((1, 2)))
