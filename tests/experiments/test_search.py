import json

import numpy as np
import pytest

import admm
from admm.jobs import workdir
from admm.jobs.errors import UserError
from experiments import lenet5, lenet300, search
from experiments.search import Trial
from tests.helpers import TINY


def run(folder, data, *own, flags=()):
    own = "--experiment=lenet300", f"--workdir={folder}", *own
    search.main([*own, "--", *TINY, f"--dataset={data}", "--method=oneshot", *flags])
    return json.loads((folder / "results.json").read_text())


@pytest.mark.parametrize("limit", [1.3, 4, 22, 23, 70, 300, 5000])
def test_the_bracket_closes_on_any_limit(limit):
    tried = []
    while target := search.next_compression(tried, 22.9, 3000):
        tried.append(Trial(target, 0, target <= limit))
    best = max(trial.compression for trial in tried if trial.accepted)
    assert min(limit, 3000) / 1.05 < best <= limit and len(tried) <= 12
    assert len({trial.compression for trial in tried}) == len(tried)


def test_a_failure_from_the_dense_model_does_not_cap_the_trials_that_continue():
    tried = []
    while target := search.next_compression(tried, 22.9, 3000):
        limit = 60 if any(trial.accepted for trial in tried) else 15
        tried.append(Trial(target, 0, target <= limit))
    assert 57 < max(trial.compression for trial in tried if trial.accepted) <= 60


@pytest.mark.parametrize("config", [lenet5.PAPER, lenet5.RECORD, lenet300.PAPER])
def test_the_trials_cost_at_most_five_runs(config):
    trial, count = config.prune_steps + config.retrain_steps, search.affordable_trials(config)
    assert count >= 5 and config.dense_steps + count * trial <= 5 * (config.dense_steps + trial)


@pytest.mark.slow
def test_a_search_goes_on_from_its_best_and_resumes(tiny_data, tmp_path, capsys):
    run(tmp_path, tiny_data, "--trials=1", "--max_drop=5", flags=["--noscore_test"])
    capsys.readouterr()
    results = run(tmp_path, tiny_data, "--trials=2", "--max_drop=5")
    output = capsys.readouterr().out
    assert output.count("finished already") == 2 and "The winner is 20×" in output
    assert [trial["compression"] for trial in results["search"]["trials"]] == [10, 20]

    found = {f.parent.name: workdir.read(f) for f in tmp_path.glob("trials/*/results.json")}
    assert {name: r["steps"]["dense"] for name, r in found.items()} == {
        "dense": 40,
        "10x": 0,
        "20x-from-10x": 0,
    }
    assert [name for name, r in found.items() if "test_accuracy" in r["pruned"]] == ["20x-from-10x"]
    assert results["dense"]["validation_loss"] == found["dense"]["dense"]["validation_loss"]
    best, before = (admm.load(tmp_path / path) for path in ("pruned.npz", "trials/10x/pruned.npz"))
    assert admm.summary(best).compression == pytest.approx(20, rel=1e-3)
    assert not np.any((best["fc1"]["kernel"] != 0) & (before["fc1"]["kernel"] == 0))
    assert (tmp_path / "dense.npz").exists() and (tmp_path / "search.png").exists()


@pytest.mark.slow
def test_it_says_when_nothing_qualifies(tiny_data, tmp_path):
    with pytest.raises(UserError, match="No compression that was tried stays within 0.2"):
        run(tmp_path, tiny_data, "--trials=1", flags=["--compression=30000"])
    [trial] = json.loads((tmp_path / "results.json").read_text())["search"]["trials"]
    assert not trial["accepted"] and not (tmp_path / "pruned.npz").exists()


@pytest.mark.parametrize(
    "own, flag, message",
    [
        ("--max_drop=-1", "--seed=0", "--max_drop must be"),
        ("--max_drop=nan", "--seed=0", "--max_drop must be"),
        ("--trials=1", "--method=dense", "nothing to search"),
        ("--trials=1", "--workdir=x", "before the --"),
        ("--trials=1", "--seed=0", "already holds pruned.npz"),
    ],
)
def test_mistakes_are_named_and_nothing_is_lost(tiny_data, tmp_path, own, flag, message):
    (tmp_path / "pruned.npz").write_text("precious")
    with pytest.raises(UserError, match=message):
        run(tmp_path, tiny_data, own, flags=[flag])
    assert (tmp_path / "pruned.npz").read_text() == "precious"
