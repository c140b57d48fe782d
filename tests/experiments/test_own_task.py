"""Experiments in the user's own files. The files are the examples of docs/models.md."""

import csv
import dataclasses
import json
import re
import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import admm
import experiments
from admm.jobs.errors import UserError
from experiments import evaluate, search, sweep
from experiments.config import BaseConfig, Config, Experiment, Job, find_experiment
from experiments.flags import parsing
from experiments.models import saved
from experiments.task import Metric, PureModel, Task
from experiments.training import pipeline
from tests.experiments.tasks import REGRESSION, SHORT, regression, run
from tests.helpers import ROOT, assert_trees_close, finish, metrics, start

FEW_STEPS = "--dense_steps=20 --admm_iterations=2 --steps_per_iteration=5 --retrain_steps=5".split()


@pytest.fixture
def project(tmp_path, monkeypatch):
    """The working directory, with the page's files in its folder `code`."""
    (tmp_path / "code").mkdir()
    page = (ROOT / "docs/models.md").read_text("utf-8")
    for name, source in re.findall(r"```python\n# (\w+\.py)\n(.*?)```", page, re.DOTALL):
        (tmp_path / "code" / name).write_text(source)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(experiments, "__path__", list(experiments.__path__))
    yield tmp_path
    sys.modules.pop("sine", None)


def run_file(name, *flags):
    experiment = find_experiment(name)
    return pipeline.run(experiment, *parsing.read_settings(experiment, [*FEW_STEPS, *flags]))


@pytest.mark.slow
def test_an_image_classifier(project, tiny_data, capsys):
    results = run_file("code/small.py", f"--dataset={tiny_data}", "--batch_size=16")
    assert results["compression"] == pytest.approx(10, rel=1e-2)
    assert "Convolutions: " in capsys.readouterr().out


def test_a_regression_with_its_own_flag_is_trained_evaluated_and_loaded(project, capsys):
    results = run_file("code/sine.py", "--width=8", "--workdir=run")
    params = admm.load("run/pruned.npz")
    first, second = params["layers_0"], params["layers_2"]
    assert np.count_nonzero(first["kernel"]) + np.count_nonzero(second["kernel"]) == 8
    x = np.random.default_rng(0).uniform(-1, 1, (3, 1000, 2))[2]
    outputs = np.tanh(x @ first["kernel"] + first["bias"]) @ second["kernel"] + second["bias"]
    loss = np.mean((outputs - np.sin(3 * x)) ** 2)
    assert results["pruned"]["test_loss"] == pytest.approx(loss, rel=1e-5)
    assert (project / "run/loss.png").exists()

    evaluate.main(["--model=code/sine.py", "--weights=run/pruned.npz"])
    assert capsys.readouterr().out.endswith(f"Test loss on its data: {loss:#.4g}.\n")
    model = saved.load(find_experiment("code/sine.py"), project / "run/pruned.npz")
    assert model.example.shape == (1, 2)
    np.testing.assert_allclose(model.apply(model.variables, x), outputs, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("is_package", [False, True])
def test_a_sweep_over_a_score_and_a_set_beside_a_projects_own_experiments(project, is_package):
    for folder in (project / "experiments", project / "code/experiments"):
        folder.mkdir()
        for name in ["cli", "config", "classification"] + ["__init__"] * is_package:
            (folder / f"{name}.py").write_text("raise SystemExit('This one is not yours.')")
    own = "--experiment=code/parts.py --grid=rank=0,1 --share_dense --workdir=runs".split()
    sweep.main([*own, "--", *FEW_STEPS, "--method=gradual" if is_package else "--method=admm"])

    scored, low_rank = csv.DictReader((project / "runs/sweep.csv").read_text().splitlines())
    assert float(scored["reached"]) == 4 and float(scored["pruned_test_loss"]) > 0
    assert scored["dense_test_loss"] == low_rank["dense_test_loss"]
    assert (int(scored["steps"]), int(low_rank["steps"])) == (39, 35)  # 20 borrowed, 4 to score.
    kernel = admm.load("runs/rank=1/pruned.npz")["layers_0"]["kernel"]
    assert np.linalg.matrix_rank(kernel, tol=1e-5) == 1 and kernel.all()


@pytest.mark.slow
def test_an_experiment_in_a_projects_own_experiments_is_swept_by_name(project):
    (project / "code").rename(project / "experiments")
    own = "--experiment=sine --grid=width=4 --workdir=runs".split()
    finish(start("-m", "experiments.sweep", *own, "--", *FEW_STEPS, "--method=oneshot"))
    assert admm.load("runs/width=4/pruned.npz")["layers_0"]["kernel"].shape == (2, 4)


def test_a_search_goes_by_a_metric_that_should_be_low(project, capsys):
    own = ["--experiment=code/sine.py", "--workdir=search", "--trials=1"]
    recipe = ["--", *FEW_STEPS, "--method=oneshot", "--width=8", "--compression=30"]
    recipe += ["--learning_rate=0.1", "--dense_steps=100"]
    with pytest.raises(UserError, match="Give --max_drop"):
        search.main([*own, *recipe])
    with pytest.raises(UserError, match="stays within 0.01 loss of dense"):
        search.main([*own, "--max_drop=0.01", *recipe])
    search.main([*own, "--max_drop=5", *recipe])
    record = json.loads((project / "search/results.json").read_text())["search"]
    [trial] = record["trials"]
    assert trial["accepted"] and trial["validation_loss"] > record["dense_validation_loss"] + 0.01


def test_own_weights_functions_metric_and_optimizer(tmp_path):
    """One step of plain SGD on a linear model, whose inputs are a dict."""
    rng = np.random.default_rng(0)
    initial = rng.normal(size=(6, 4)).astype(np.float32)
    x, y = rng.normal(size=(16, 6)), rng.normal(size=(16, 4))
    model = PureModel(
        init=lambda key, inputs: {"params": {"w": jnp.asarray(initial)}},
        apply=lambda variables, inputs: inputs["x"] @ variables["params"]["w"],
    )
    task = Task(
        model,
        optax.squared_error,
        *[({"x": x}, y)] * 3,
        metrics=lambda outputs, targets: {"signs": outputs * targets > 0},
    )
    experiment = Experiment(
        "linear",
        task=lambda config, job: task,
        presets={"short": SHORT},
        metric=Metric("signs", higher_is_better=True, percent=True),
        optimizer=lambda config, rate: optax.sgd(2 * rate),
    )
    results = run(tmp_path, experiment, dense_steps=1, method="oneshot")
    expected = initial - 2 * 0.03 * (2 * x.T @ (x @ initial - y) / y.size)
    assert_trees_close(admm.load(tmp_path / "dense.npz"), {"w": expected}, 1e-6)
    assert metrics(tmp_path)[0]["validation_signs"] == np.mean(x @ expected * y > 0)
    assert set(results["pruned"]) == {
        f"{split}_{name}" for split in ("validation", "test") for name in ("loss", "signs")
    }

    # A finished run is scored by a new metric, and not trained again.
    task = dataclasses.replace(task, metrics=lambda outputs, targets: {"bias": outputs - targets})
    rescored = dataclasses.replace(experiment, metric=Metric("bias"))
    again = run(tmp_path, rescored, dense_steps=1, method="oneshot")
    assert again["dense"]["test_bias"] == pytest.approx(np.mean(x @ expected - y), abs=1e-6)
    assert again["steps"] == results["steps"]

    task = dataclasses.replace(task, test=({"x": x}, -y))
    with pytest.raises(UserError, match="holds another run: its data was"):
        run(tmp_path, experiment, dense_steps=1, method="oneshot")


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"train": np.ones((9, 6))}, "must be a pair"),
        ({"test": (np.ones((9, 6)), np.ones((8, 4)))}, "same number of examples"),
        ({"loss": lambda outputs, targets: jnp.mean(outputs - targets)}, "Leave out the mean"),
        ({"summarize": lambda values: {"error": 0.0}}, "no metric loss, only error"),
        ({"model": PureModel(lambda key, x: {"w": x}, None)}, "must return its weights as"),
    ],
)
def test_mistakes_in_a_task_are_named(tmp_path, changes, message):
    def task(config, job):
        return dataclasses.replace(regression(), **changes)

    with pytest.raises(UserError, match=message):
        run(tmp_path, dataclasses.replace(REGRESSION, task=task), dense_steps=0)


def with_field(name, kind, default):
    settings = dataclasses.make_dataclass(
        "Own", [(name, kind, default)], bases=(BaseConfig,), frozen=True
    )
    return dataclasses.replace(REGRESSION, presets={"own": settings()})


@pytest.mark.parametrize(
    "experiment, message",
    [
        (Experiment("a", presets={"b": Config()}), "either a model or a task"),
        (Experiment("a", task=regression), "needs presets"),
        (Experiment("a", nn.Dense, {"b": SHORT}), "Config or a subclass"),
        (with_field("sizes", tuple, (1, 2)), "must be an int, float, str or bool"),
        (with_field("workdir", str, ""), "is a flag already"),
    ],
)
def test_mistakes_in_an_experiment_are_named(experiment, message):
    with pytest.raises(UserError, match=message):
        parsing.read_settings(experiment, [])


def test_a_plain_field_is_a_flag_of_its_declared_type():
    config, job = parsing.read_settings(with_field("noise", float, 1), ["--noise=0.5"])
    assert config.noise == 0.5 and job == Job()


@pytest.mark.parametrize(
    "name, message",
    [("absent.py", "no file"), ("empty.py", "must define EXPERIMENT"), ("cli", "no experiment")],
)
def test_what_is_no_experiment(project, name, message):
    (project / "empty.py").touch()
    with pytest.raises(UserError, match=message):
        find_experiment(name)


def test_a_module_that_needs_train_and_an_optimizer_with_a_random_key(tmp_path):
    class Normed(nn.Module):
        @nn.compact
        def __call__(self, x, train):
            return nn.Dense(4)(nn.BatchNorm(use_running_average=not train)(x))

    experiment = dataclasses.replace(
        REGRESSION,
        task=lambda config, job: dataclasses.replace(regression(), model=Normed()),
        optimizer=lambda config, rate: optax.noisy_sgd(rate, key=jax.random.key(0)),
    )
    assert run(tmp_path, experiment, keep="6", method="oneshot")["compression"] == 4
    assert admm.load(tmp_path / "pruned.npz")["batch_stats"]["BatchNorm_0"]["mean"].any()


def test_pruning_must_return_its_parts(tmp_path):
    with pytest.raises(UserError, match="must return a dict, not None"):
        run(tmp_path, dataclasses.replace(REGRESSION, pruning=lambda config: None))
