"""Moves examples from the host to the jitted steps."""

from collections.abc import Callable

import flax.linen as nn
import jax
import numpy as np

from admm.extend import Tree
from admm.jobs import memory
from experiments.config import Config
from experiments.data import batches
from experiments.data.dataset import Split
from experiments.host import cluster
from experiments.models.variables import Variables
from experiments.training import steps

_LONGEST_CHUNK = 1000
_STREAMED_CHUNK_BYTES = 32_000_000
_EVALUATION_BATCH = 128  # For each device.


def make_chunks(
    train: Split, config: Config, device_data_mb: float, teacher: np.ndarray | None = None
) -> Callable[[int, np.ndarray], steps.Chunk]:
    """Returns `chunk(first_step, rates)`, which covers as many of the rates as one chunk holds.

    Training images that fit stay on the devices, and a chunk only indexes them. Others are
    streamed: each chunk brings the examples of its own steps. `teacher` has the dense model's
    logits for each image.
    """
    examples: Tree = (train.images, train.labels, teacher)
    streamed = _must_stream(train.images, device_data_mb)
    if streamed:
        batch_bytes = train.images[0].nbytes * config.batch_size
        length = int(np.clip(_STREAMED_CHUNK_BYTES // batch_bytes, 1, _LONGEST_CHUNK))
    else:
        length = _LONGEST_CHUNK
        examples = cluster.place(examples)

    def chunk(first_step: int, rates: np.ndarray) -> steps.Chunk:
        count = min(len(rates), length)
        covered = range(first_step, first_step + count)
        indices = batches.indices(config.seed, len(train.labels), config.batch_size, covered)
        indices = np.resize(indices, (length, config.batch_size))  # Pads by repeating.
        if streamed:
            used = jax.tree.map(lambda array: array[indices.ravel()], examples)
            images, labels, logits = cluster.place(used)
            indices = np.arange(indices.size, dtype=np.int32).reshape(indices.shape)
        else:
            images, labels, logits = examples
        return steps.Chunk(
            images=images,
            labels=labels,
            indices=cluster.place(indices, batch_axis=1),
            rates=cluster.place(np.resize(rates, length).astype(np.float32)),
            first_step=cluster.place(np.int32(first_step)),
            steps=cluster.place(np.int32(count)),
            seed=cluster.place(np.int32(config.seed)),
            teacher=logits,
        )

    return chunk


def _must_stream(images: np.ndarray, device_data_mb: float) -> bool:
    """Tells whether the images pass the limit, or half of what is free on any process's device."""
    most_bytes = device_data_mb * 1e6
    free_bytes = memory.available_on_device()
    if free_bytes is not None:
        most_bytes = min(most_bytes, free_bytes / 2)
    [too_large] = cluster.max_across_hosts(images.nbytes > most_bytes)
    return bool(too_large)


def make_predict(model: nn.Module) -> Callable[[Variables, np.ndarray], np.ndarray]:
    """Returns `predict(variables, images)`, which gives logits on the host."""
    logits = steps.make_logits(model)
    size = _EVALUATION_BATCH * jax.device_count()

    def predict(variables: Variables, images: np.ndarray) -> np.ndarray:
        variables = cluster.place(variables)
        parts: list[jax.Array | np.ndarray] = []
        for start in range(0, len(images), size):
            batch = images[start : start + size]
            if missing := size - len(batch):  # The last batch is padded, so it compiles nothing.
                batch = np.pad(batch, [(0, missing), (0, 0), (0, 0), (0, 0)])
            if jax.device_count() > 1:  # For one device, `jit` copies its arguments faster.
                batch = cluster.place(batch, batch_axis=0)
            parts.append(logits(variables, batch))
            if len(parts) > 1:  # Stays one batch ahead of the device.
                parts[-2] = np.asarray(parts[-2])
        return np.concatenate(parts)[: len(images)]

    return predict


def scores(logits: np.ndarray, labels: np.ndarray) -> dict[str, float]:
    """Returns the accuracy and the mean cross-entropy."""
    label_logits = np.take_along_axis(logits, labels[:, None], axis=1)[:, 0]
    losses = np.logaddexp.reduce(logits, axis=1, dtype=np.float64) - label_logits
    correct = logits.argmax(axis=1) == labels
    return {"accuracy": float(correct.mean()), "loss": float(losses.mean())}


def make_accuracy(model: nn.Module) -> Callable[[Variables, Split], float]:
    """Returns `accuracy(variables, split)`."""
    predict = make_predict(model)

    def accuracy(variables: Variables, split: Split) -> float:
        return scores(predict(variables, split.images), split.labels)["accuracy"]

    return accuracy
