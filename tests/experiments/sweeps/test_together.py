"""Lanes in this process, beside the same points as single runs."""

import dataclasses

import numpy as np
import optax
import pytest

import admm
from experiments.config import Job
from experiments.sweeps import together
from experiments.training import lanes
from tests.experiments.tasks import REGRESSION, SHORT, regression, run
from tests.helpers import assert_trees_close, metrics


@pytest.fixture
def in_lanes(tmp_path, monkeypatch):
    """Runs points as an accelerator would, and returns the sizes of the stacks that it had."""
    sizes, stacked = set(), lanes._stacked
    monkeypatch.setattr(lanes, "_gains_from_vmap", lambda: True)
    monkeypatch.setattr(lanes, "_stacked", lambda states: sizes.add(len(states)) or stacked(states))
    monkeypatch.setattr("experiments.reporting.plots.draw_run", lambda *_: None)

    def in_lanes(experiment, all_changes):
        points = []
        for number, changes in enumerate(all_changes):
            (tmp_path / str(number)).mkdir()
            job = Job(workdir=str(tmp_path / str(number)))
            points.append(together.Lane(dataclasses.replace(SHORT, **changes), job))
        together._run(experiment, points, most_lanes=0)
        return sizes

    return in_lanes


def assert_as_alone(folder, experiment, changes):
    alone = folder.with_suffix(".alone")
    run(alone, experiment, **changes)
    assert_trees_close(admm.load(folder / "pruned.npz"), admm.load(alone / "pruned.npz"), 1e-4)
    assert [line["step"] for line in metrics(folder)] == [line["step"] for line in metrics(alone)]


@pytest.mark.slow
def test_each_lane_is_its_single_run_whatever_the_others_do(in_lanes, tmp_path, capsys):
    all_changes = [
        {"rho": "1e-3", "prune_learning_rate": 1e30},
        {"rho": "1", "epsilon": "100", "keep": "7"},  # It converges at once.
        {"rho": "1e-2", "seed": 1, "l2": 0.1, "keep": "50", "learning_rate": 0.01},
        {"method": "gradual", "seed": 2},
    ]
    assert in_lanes(REGRESSION, all_changes) == {4}
    assert "FAILED   0: Error: The loss or the weights" in capsys.readouterr().out
    assert (tmp_path / "0/dense.npz").exists()
    for number, kept in ((1, 7), (2, 50), (3, 20)):
        assert_as_alone(tmp_path / str(number), REGRESSION, all_changes[number])
        assert admm.summary(admm.load(tmp_path / f"{number}/pruned.npz")).total.kept == kept


def reads_the_seed(config, job):
    task = regression()
    return dataclasses.replace(task, augment=lambda key, x, y: (x, y + np.float32(config.seed)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [{"task": reads_the_seed}, {"optimizer": lambda c, rate: optax.sgd(rate, momentum=c.seed / 2)}],
)
def test_points_are_apart_if_the_experiment_reads_what_differs(in_lanes, tmp_path, parts):
    experiment = dataclasses.replace(REGRESSION, **parts)
    all_changes = [
        {"method": "oneshot", "seed": seed, "l2": l2} for seed in (0, 1) for l2 in (0, 1)
    ]
    assert in_lanes(experiment, all_changes) >= {2}
    assert_as_alone(tmp_path / "3", experiment, all_changes[3])
