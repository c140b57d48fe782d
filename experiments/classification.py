"""Image classification: the task of an experiment that brings only a model."""

import functools
import math
from collections.abc import Callable, Mapping

import flax.linen as nn
import jax
import numpy as np
import optax
from jax import Array

from admm.jobs.errors import UserError
from experiments.config import BaseConfig, Config, Experiment, Job
from experiments.data import batches, sources
from experiments.data.dataset import Dataset, fingerprint, training_and_validation
from experiments.task import Examples, Task

_PIXELS_SCORED_AT_ONCE = 2_000_000


def task_of(experiment: Experiment, config: BaseConfig, job: Job) -> Task:
    """Returns the experiment's own task, or else the classification of --dataset by its model."""
    if experiment.task:
        return experiment.task(config, job)
    assert experiment.model and isinstance(config, Config)  # The experiment has checked both.
    return task(experiment.model, config, job)


def task(model: Callable[[int], nn.Module], config: Config, job: Job) -> Task:
    """`model(classes)` takes NHWC images, as pixel / 255, and returns logits."""
    data = sources.load(config.dataset, job.data_dir, config.image_size)
    return from_dataset(model, data, config)


def from_dataset(model: Callable[[int], nn.Module], data: Dataset, config: Config) -> Task:
    if config.shift >= min(data.image_shape[:2]):
        raise UserError(f"--shift={config.shift} would move images out of their frame.")
    train, validation = training_and_validation(data, config.validation_size)
    return Task(
        model(data.classes),
        _cross_entropy,
        train,
        validation,
        data.test,
        metrics=lambda logits, labels: {"logits": logits, "labels": labels},
        summarize=scores,
        prepare=batches.model_inputs,
        augment=functools.partial(_augmented, config),
        distilled_loss=functools.partial(_distilled_loss, config) if config.distill else None,
        name=data.name,
        facts={
            "image_shape": data.image_shape,
            "classes": data.classes,
            "class_names": data.class_names,
            "inputs": "pixel / 255" if data.train.images.dtype == np.uint8 else "as stored",
        },
        fingerprint=fingerprint(data),
        evaluation_batch=_evaluation_batch(data),
    )


def _evaluation_batch(data: Dataset) -> int:
    """A CPU is fastest while a batch fits in its cache, and an accelerator with few calls."""
    if jax.default_backend() == "cpu":
        return Task.evaluation_batch
    return max(_PIXELS_SCORED_AT_ONCE // math.prod(data.image_shape), Task.evaluation_batch)


def scores(values: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Returns the accuracy and the mean cross-entropy, in float64, of "logits" and "labels"."""
    logits, labels = values["logits"], values["labels"]
    label_logits = np.take_along_axis(logits, labels[:, None], axis=1)[:, 0]
    losses = np.logaddexp.reduce(logits, axis=1, dtype=np.float64) - label_logits
    correct = logits.argmax(axis=1) == labels
    return {"accuracy": float(correct.mean()), "loss": float(losses.mean())}


def _cross_entropy(logits: Array, labels: Array) -> Array:
    return optax.softmax_cross_entropy(logits, jax.nn.one_hot(labels, logits.shape[1]))


def _distilled_loss(config: Config, logits: Array, labels: Array, teacher: Array) -> Array:
    """(1 − α) times the cross-entropy, plus α T² KL(teacher ‖ model) at the temperature T."""
    alpha, temperature = config.distill, config.temperature
    losses = _cross_entropy(logits, labels)
    divergences = optax.kl_divergence(
        jax.nn.log_softmax(logits / temperature), jax.nn.softmax(teacher / temperature)
    )
    return (1 - alpha) * losses + alpha * temperature**2 * divergences


def _augmented(config: Config, key: Array, images: Array, labels: Array) -> Examples:
    share = config.shift_probability
    if not (config.rotation or config.zoom):
        return batches.augment(key, images, config.shift, share, config.flip), labels
    # Distorting shifts the images too, so only the flip is left after it.
    flip_key, distort_key = jax.random.split(key)
    inputs = batches.model_inputs(images)
    images = batches.distort(distort_key, inputs, config.shift, config.rotation, config.zoom, share)
    return batches.augment(flip_key, images, 0, share, config.flip), labels
