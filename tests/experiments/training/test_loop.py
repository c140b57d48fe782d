import jax
import numpy as np
import optax
import pytest

import admm
from experiments import lenet300, resnet20
from experiments.config import Config, Job, override
from experiments.data import batches, sources
from experiments.data.dataset import training_and_validation
from experiments.models import variables
from experiments.training import pipeline
from tests.helpers import assert_trees_close, metrics


@pytest.mark.parametrize(
    "flags, keep, rho_final",
    [
        ({"keep": "5%", "rho_final": "1"}, 0.05, 1.0),
        ({"keep": "fc1:channels:30"}, {"fc1": admm.Channels(30)}, None),
    ],
    ids=["fixed rise", "steered"],
)
def test_one_round_gives_the_weights_of_admm_prune(tiny_data, tmp_path, flags, keep, rho_final):
    """The loop takes Z and U on the host, and `admm.prune` inside the step."""
    preset = Config(
        compression=2.0,
        dataset=str(tiny_data),
        batch_size=16,
        dense_steps=0,
        admm_iterations=5,
        steps_per_iteration=8,
        retrain_steps=0,
        rho="1e-2",
        epsilon="1e-12",
        optimizer="sgd",
        prune_learning_rate=0.02,
        l2=0.0,
    )
    config = override(preset, flags)
    pipeline.run(lenet300.EXPERIMENT, config, Job(workdir=str(tmp_path)))

    data = sources.load(config.dataset)
    (images, labels), _ = training_and_validation(data, config.validation_size)
    model = lenet300.EXPERIMENT.model(data.classes)
    params = variables.initialize(model, data.image_shape, config.seed)["params"]
    layers = variables.trace(model, data.image_shape)
    sgd = optax.sgd(0.02, momentum=0.9)
    tx = admm.prune(sgd, keep, 1e-2, 8, iterations=5, rho_final=rho_final, layers=layers)

    def loss(params, images, labels):
        logits = model.apply({"params": params}, images / np.float32(255))
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    @jax.jit
    def step(params, state, images, labels):
        updates, state = tx.update(jax.grad(loss)(params, images, labels), state, params)
        return optax.apply_updates(params, updates), state

    state, rhos = tx.init(params), []
    for batch in batches.indices(config.seed, len(labels), 16, range(40)):
        params, state = step(params, state, images[batch], labels[batch])
        rhos.append(state.dual.rho["fc1/kernel"])
    assert admm.summary(params).layers["fc1"].kept <= 256 * 30
    assert_trees_close(admm.load(tmp_path / "pruned.npz"), params, 1e-5)
    logged = [line["rho"] for line in metrics(tmp_path) if "rho" in line]
    np.testing.assert_allclose(logged, rhos[::8], rtol=1e-4)


@pytest.mark.parametrize(
    "flags, steered",
    [
        ({}, False),
        ({"keep": resnet20.CHANNELS.keep}, False),
        ({"steer_rho": True}, True),
        ({"keep": "channels:25%"}, True),
        ({"keep": "conv0:9%, fc:blocks4x2:3"}, True),
        ({"keep": "structured4:50%"}, True),
        ({"keep": "channels:25%", "rho_final": "1"}, False),
        ({"keep": "channels:25%", "steer_rho": False}, False),
        ({"keep": "channels:25%", "method": "gradual"}, False),
        ({"keep": "blocks:9%"}, False),
        ({"compression": 4.0}, False),
    ],
)
def test_a_new_budget_of_whole_groups_is_steered_and_a_presets_own_is_not(flags, steered):
    assert override(resnet20.CHANNELS, flags).steer_rho == steered
