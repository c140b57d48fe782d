"""The driver, with stages that only say that they ran."""

import itertools
import warnings

import numpy as np
import pytest

from admm.jobs.errors import UserError
from admm.recipes import methods, progress, run, storage
from admm.recipes.llama.settings import LlamaRequest

STAGES = ["check", "calibrate", "prune", "distill", "export", "score"]


def perform(folder, killed_in=None, **flags):
    """Returns the results, and the stages that were computed."""
    calls = []

    def staged(name, compute):
        def stage(job, *earlier):
            if name == killed_in:
                raise KeyboardInterrupt
            calls.append(name)
            return compute(*earlier)

        return stage

    def export(pruned, distilled):
        text = f"{pruned.arrays['w']} {pruned.notes['note']} {distilled.arrays['w']}"
        storage.write_output(folder, "out.txt", lambda path: path.write_text(text))
        return {"outputs": ["out.txt"], "files": {}, "models": {}}

    stages = run.Stages(
        staged("check", lambda: None),
        staged("calibrate", lambda: [(np.array([n]), np.array([2])) for n in range(12)]),
        staged("prune", lambda batches: run.Product({"w": np.prod(batches[11])}, {"note": [1]})),
        staged("distill", lambda pruned: {"w": pruned["w"] + 1}),
        staged("export", export),
        staged("score", lambda exported: {"text": (folder / "out.txt").read_text()}),
        lambda job, results, exported: {},
    )
    request = LlamaRequest(workdir=str(folder), eval_text=f"{folder}/a.txt,news", **flags)
    about = run.Run(request, *run.identify("llama", request), "model", "task", ["out.txt"])
    return run.perform(about, None, stages), calls


@pytest.mark.parametrize("stage", STAGES)
def test_a_killed_run_repeats_no_finished_stage(tmp_path, stage):
    with pytest.raises(KeyboardInterrupt):
        perform(tmp_path, killed_in=stage)
    results, calls = perform(tmp_path)
    assert calls == STAGES[STAGES.index(stage) :]
    assert results["scores"] == {"text": "22 [1] 23"}
    assert results["config"]["eval_text"] == "a.txt,news"
    assert not (tmp_path / "checkpoints").exists()


def test_a_run_reuses_the_pruning_of_another_that_differs_only_in_later_stages(tmp_path):
    first, _ = perform(tmp_path / "first")
    reuse = str(tmp_path / "first")
    second, calls = perform(tmp_path / "second", reuse=reuse, split="validation")
    assert "prune" not in calls and second["scores"] == first["scores"]
    with pytest.raises(UserError, match="pruned in another way: .*keep"):
        perform(tmp_path / "third", reuse=reuse, keep="2:4")
    with pytest.raises(UserError, match="not the workdir"):
        perform(tmp_path / "third", reuse=str(tmp_path))
    assert not (tmp_path / "third").exists()


def test_an_output_that_is_gone_is_written_again_or_not_claimed(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        perform(tmp_path, killed_in="score")
    (tmp_path / "out.txt").unlink()
    results, calls = perform(tmp_path)
    assert calls == ["export", "score"] and results["outputs"] == ["out.txt"]
    (tmp_path / "out.txt").unlink()
    with pytest.warns(UserWarning, match="no longer holds out.txt"):
        results, calls = perform(tmp_path)
    assert calls == [] and results["outputs"] == []


@pytest.mark.parametrize("is_begun", [False, True])
def test_a_file_of_the_users_is_never_replaced(tmp_path, is_begun):
    if is_begun:
        with pytest.raises(KeyboardInterrupt):
            perform(tmp_path, killed_in="prune")
    (tmp_path / "out.txt").write_text("mine")
    with pytest.raises(UserError, match="out.txt, which this run did not write"):
        perform(tmp_path, killed_in="prune")  # It is refused before the long work.
    assert (tmp_path / "out.txt").read_text() == "mine"


def test_a_count_that_looks_like_a_share_gets_a_warning():
    with pytest.warns(UserWarning, match="--keep.*write 50%"):
        methods.check("admm", 50, plan=None)
    with warnings.catch_warnings(action="error"):
        methods.check("admm", 0.5, plan=None)
        methods.check("admm", {"*": 5000}, plan=None)


def test_progress_tells_the_time_that_is_left(capsys):
    show = progress.meter("Work", clock=itertools.count(0, 10).__next__)
    for done in range(1, 6):  # One step takes 10 s.
        show(done, 5)
    assert capsys.readouterr().out.splitlines() == [
        "Work: 2 of 5, about 30 s left",
        "Work: 4 of 5, about 10 s left",
    ]
