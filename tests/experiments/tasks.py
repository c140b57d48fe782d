"""Small tasks and setups that the tests of the training harness share."""

import dataclasses

import flax.linen as nn
import jax
import numpy as np
import optax

from experiments import classification
from experiments.config import BaseConfig, Experiment, Job
from experiments.data.dataset import Dataset, Split
from experiments.task import Task
from experiments.training import feeding, pipeline, stages, steps
from tests.helpers import blobs

SHORT = BaseConfig(
    keep="25%",
    batch_size=16,
    dense_steps=10,
    admm_iterations=6,
    steps_per_iteration=5,
    retrain_steps=10,
    learning_rate=0.03,
    prune_learning_rate=0.02,
    retrain_learning_rate=0.01,
    l2=0.0,
)


def regression(config=None, job=None):
    """A network of shape 6 → 8 → 4, and targets that are a linear function of the inputs."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 131, 6))
    model = nn.Sequential([nn.Dense(8), nn.tanh, nn.Dense(4)])
    return Task(model, optax.squared_error, *zip(x, x @ rng.normal(size=(6, 4)), strict=True))


REGRESSION = Experiment("regression", task=regression, presets={"short": SHORT})


def run(folder, experiment=REGRESSION, **changes):
    config = dataclasses.replace(SHORT, **changes)
    return pipeline.run(experiment, config, Job(workdir=str(folder)))


def image_setup(model, config, shape=(16, 16, 1), split=None, traced=True):
    """The setup in which the Flax module `model` trains on all of `split`."""
    split = Split(*(split or blobs(8, shape)))
    data = Dataset("blobs", split, split, 3, validation=split)
    experiment = Experiment("model", lambda classes: model, {"only": config})
    task = classification.from_dataset(experiment.model, data, config)
    return stages.make_setup(experiment, config, task, traced)


def trained(setup, variables, rates, teacher=None, units=None, **state):
    """Returns the state after these steps, from a copy of `variables` and with these fields."""
    train = steps.make_train(setup, steps.StepKind(), units)
    state = jax.tree.map(np.array, steps.initial_state(setup, variables)._replace(**state))
    for chunk in feeding.make_feed(setup.task, setup.config, 1, teacher, {}).chunks(0, rates):
        state = train(state, chunk)
    return state
