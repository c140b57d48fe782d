"""A small causal language model on the bytes of a text, scored in bits per byte.

python -m experiments.transformer --text=FILE --keep=10%

It is also the example of an experiment that brings its own task.
"""

import contextlib
import dataclasses
import math
from pathlib import Path

from experiments import cli

# isort: split
import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from admm.jobs.errors import UserError
from admm.jobs.settings import setting
from admm.recipes.texts import downloads
from experiments.config import BaseConfig, Experiment, Job
from experiments.task import Examples, Metric, Task

_BYTE_VALUES = 256


@dataclasses.dataclass(frozen=True)
class TextConfig(BaseConfig):
    """The settings of any run, and those of the text and the model."""

    text: str = setting("speeches", "Any file, or the name of a public text.", file=True)
    context: int = setting(48, "Bytes in a window.", least=1, most=8192)
    held_out: int = setting(
        50_000, "Bytes for validation, and as many for the test; at most a tenth each.", least=1
    )
    width: int = setting(96, "Width of the residual stream.", least=1, most=16_384)
    blocks: int = setting(2, "Blocks of attention and MLP.", least=1, most=256)
    heads: int = setting(4, "Attention heads in a block.", least=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.width % self.heads:
            raise UserError(f"--width must be a multiple of the {self.heads} --heads.")


class Block(nn.Module):
    heads: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        width = x.shape[-1]
        attention = nn.MultiHeadDotProductAttention(self.heads, name="attention")
        x = x + attention(nn.LayerNorm(name="norm1")(x), mask=nn.make_causal_mask(x[..., 0]))
        hidden = nn.gelu(nn.Dense(4 * width, name="up")(nn.LayerNorm(name="norm2")(x)))
        return x + nn.Dense(width, name="down")(hidden)


class Transformer(nn.Module):
    """From bytes as [batch, position] to the logits of each next byte."""

    width: int
    blocks: int
    heads: int

    @nn.compact
    def __call__(self, tokens: Array) -> Array:
        length = tokens.shape[1]
        x = nn.Embed(_BYTE_VALUES, self.width, name="bytes")(tokens)
        x = x + nn.Embed(length, self.width, name="positions")(jnp.arange(length))
        for index in range(self.blocks):
            x = Block(self.heads, name=f"block{index}")(x)
        return nn.Dense(_BYTE_VALUES, name="head")(nn.LayerNorm(name="norm")(x))


def task(config: TextConfig, job: Job) -> Task:
    """Trains on the beginning of the text. Validation comes next, and the test last."""
    with contextlib.ExitStack() as stack:
        text = np.fromfile(downloads.text(config.text, stack), np.uint8)
    held_out = min(config.held_out, len(text) // 10)
    if held_out <= config.context:
        raise UserError(
            f"Validation and the test get {held_out:,} of the {len(text):,} bytes of {config.text} "
            f"each, and need more than --context={config.context}."
        )
    parts = np.split(text, [len(text) - 2 * held_out, len(text) - held_out])
    train, validation, test = (_windows(part, config.context) for part in parts)
    return Task(
        Transformer(config.width, config.blocks, config.heads),
        _loss,
        train,
        validation,
        test,
        metrics=lambda logits, targets: {"bits_per_byte": _loss(logits, targets) / math.log(2)},
        prepare=lambda tokens: tokens.astype(np.int32),
        name=Path(config.text).name,
    )


def _windows(text: np.ndarray, context: int) -> Examples:
    """Cuts a text into windows that do not overlap. Each byte's target is the next one."""
    length = (len(text) - 1) // context * context
    return text[:length].reshape(-1, context), text[1 : length + 1].reshape(-1, context)


def _loss(logits: Array, targets: Array) -> Array:
    """Returns the cross-entropy of each window, in nats per byte."""
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, targets.astype(np.int32))
    return losses.mean(axis=1)


DEFAULT = TextConfig(
    keep="10%",
    exclude="head",
    batch_size=16,
    dense_steps=3000,
    admm_iterations=30,
    steps_per_iteration=50,
    retrain_steps=500,
    learning_rate=4e-3,
    prune_learning_rate=4e-3,
    retrain_learning_rate=2e-3,
    l2=0.0,
)
SHORT = dataclasses.replace(
    DEFAULT, keep="20%", steps_per_iteration=8, retrain_steps=80, held_out=20_000
)
QUICK = dataclasses.replace(
    DEFAULT,
    keep="25%",
    width=64,
    dense_steps=300,
    admm_iterations=10,
    steps_per_iteration=20,
    retrain_steps=100,
    held_out=10_000,
)

EXPERIMENT = Experiment(
    "transformer",
    task=task,
    presets={"default": DEFAULT, "short": SHORT, "quick": QUICK},
    metric=Metric("bits_per_byte"),
)

if __name__ == "__main__":
    cli.run_experiment(EXPERIMENT)
