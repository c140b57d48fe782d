import dataclasses
import json

import jax
import numpy as np
import pytest

from experiments import cli, evaluate, export
from experiments.deploy import c_writer, onnx_writer, runtimes
from experiments.deploy.shrink import shrink
from experiments.models.chain import Chain
from experiments.training import workdir
from tests.helpers import ROOT

BUDGETS = {
    "lenet5-paper": 10_700,
    "lenet5-record": 861,
    "lenet300-paper": 11_628,
    "lenet300-record": 1774,
}


def released(name):
    return cli.find_experiment(name.split("-")[0]), ROOT / f"experiments/released/{name}.npz"


@pytest.mark.parametrize("name", BUDGETS)
def test_the_files_give_the_recorded_accuracy_and_counts(real_mnist, name):
    experiment, weights = released(name)
    results = json.loads(weights.with_suffix(".json").read_text())
    table, accuracy = evaluate.evaluate(experiment, weights, real_mnist)
    # Another processor may round one close call the other way.
    assert accuracy == pytest.approx(results["pruned"]["test_accuracy"], abs=1.5e-4)
    assert {layer: row._asdict() for layer, row in table.layers.items()} == results["layers"]
    assert table.total.kept == BUDGETS[name] and weights.stat().st_size < 80_000
    preset = dataclasses.asdict(experiment.presets[name.split("-")[1]])
    assert not workdir.differences(results["config"], preset)


@pytest.mark.parametrize("name", BUDGETS)
def test_exports_keep_the_logits_on_the_whole_test_set(real_mnist, tmp_path, name):
    network = export.read_network(*released(name))
    small, apply = shrink(network), jax.jit(Chain(network.layers).apply)
    (tmp_path / "net.c").write_text(c_writer.generate(small, "net")[0])
    predictors = (
        runtimes.c_predictor(tmp_path / "net.c", "net", 10, ["-O2"]),
        runtimes.onnx_predictor(onnx_writer.serialize(small)),
    )
    for images in np.split(real_mnist.test.images / np.float32(255), 80):
        expected = apply({"params": network.params}, images)
        for predict in predictors:
            np.testing.assert_allclose(predict(images), expected, rtol=0, atol=1e-4)
