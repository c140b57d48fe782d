import dataclasses
import json

import jax
import numpy as np
import pytest

import admm
from admm import deploy
from admm.deploy.c.network import ConvNode
from admm.jobs import workdir
from admm.jobs.settings import defaults_of
from experiments import classification, evaluate
from experiments.benchmarks import runtimes
from experiments.config import Config, find_experiment
from experiments.models import saved
from tests.helpers import ROOT

BUDGETS = {
    "lenet5-paper": 10_700,
    "lenet5-record": 861,
    "lenet5-plain": 1230,
    "lenet5-fast": 4750,
    "lenet5-tiny": 858,
    "lenet300-paper": 11_628,
    "lenet300-record": 1774,
}


pytestmark = pytest.mark.slow


def scored(experiment, weights, data):
    task = classification.from_dataset(experiment.model, data, experiment.presets["paper"])
    table, scores = evaluate.evaluate(task, weights)
    return table, scores["accuracy"]


def released(name):
    return find_experiment(name.split("-")[0]), ROOT / f"experiments/released/{name}.npz"


@pytest.mark.parametrize("name", BUDGETS)
def test_the_files_give_the_recorded_accuracy_and_counts(real_mnist, name):
    experiment, weights = released(name)
    results = json.loads(weights.with_suffix(".json").read_text())
    table, accuracy = scored(experiment, weights, real_mnist)
    # Another processor may round one close call the other way.
    assert accuracy == pytest.approx(results["pruned"]["test_accuracy"], abs=1.5e-4)
    assert {layer: row._asdict() for layer, row in table.layers.items()} == results["layers"]
    assert table.total.kept == BUDGETS[name] and weights.stat().st_size < 80_000
    preset = dataclasses.asdict(experiment.presets[name.split("-")[1]])
    stored = defaults_of(Config) | results["config"] | {"init_from": ""}
    assert not workdir.differences(stored, preset)


@pytest.mark.parametrize("name", BUDGETS)
def test_exports_keep_the_logits_on_the_whole_test_set(real_mnist, tmp_path, name):
    model = saved.load(*released(name))
    for file in ("net.c", "net.onnx"):
        admm.export(*model, tmp_path / file)
    predictors = (
        runtimes.c_predictor(tmp_path / "net.c", "net", 10, ["-O2"]),
        runtimes.onnx_predictor((tmp_path / "net.onnx").read_bytes()),
    )
    apply = jax.jit(model.apply)
    for images in np.split(real_mnist.test.images / np.float32(255), 80):
        expected = apply(model.variables, images)
        for predict in predictors:
            np.testing.assert_allclose(predict(images), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "kept", "limit"), [("lenet5-paper-4bit", 10_700, 16_000), ("lenet5-tiny", 858, 1200)]
)
def test_the_four_bit_models_pack_within_their_limits(real_mnist, tmp_path, name, kept, limit):
    experiment, weights = released(name)
    admm.save(tmp_path / "net.packed", admm.load(weights))
    table, accuracy = scored(experiment, tmp_path / "net.packed", real_mnist)
    results = json.loads(weights.with_suffix(".json").read_text())
    assert accuracy == pytest.approx(results["pruned"]["test_accuracy"], abs=1.5e-4)
    assert table.total.kept == kept
    assert (tmp_path / "net.packed").stat().st_size <= limit


def test_resnet_exports_at_half_of_its_width(rng, tmp_path):
    model = saved.load(*released("resnet20-channels"))
    network, _ = deploy.as_network(*model)
    assert [node.shape[0] for node in network.nodes if isinstance(node, ConvNode)] == [8] * 7 + [
        16
    ] * 6 + [32] * 6 + [10]
    x, predict = (
        rng.random((4, 28, 28, 1), np.float32),
        runtimes.onnx_predictor(deploy.as_onnx(*model)[0]),
    )
    np.testing.assert_allclose(predict(x), jax.jit(model.apply)(model.variables, x), atol=1e-4)
