"""The driver, with stages that only say that they ran."""

import warnings

import numpy as np
import pytest

from admm.jobs import workdir
from admm.jobs.errors import UserError
from admm.recipes import forecast, methods, run, storage
from admm.recipes.hub.settings import HubRequest
from admm.recipes.settings import read_request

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
        staged(
            "prune", lambda batches: run.StageResult({"w": np.prod(batches[11])}, {"note": [1]})
        ),
        staged("distill", lambda pruned: {"w": pruned["w"] + 1}),
        staged("export", export),
        staged("score", lambda exported: {"text": (folder / "out.txt").read_text()}),
        lambda job, results, exported: {},
    )
    paths = {"workdir": folder, "eval_text": [folder / "a.txt", "news"]}
    request, is_stored = read_request(HubRequest, paths | flags)
    # The names stand in for digests.
    identity = run.identify("hub", request, weights=request.model, text=request.text or "default")
    about = run.Run(request, *identity, "model", "task", ["out.txt"])
    return run.perform(about, None, stages, is_stored), calls


@pytest.mark.parametrize("stage", STAGES)
def test_a_killed_run_repeats_no_finished_stage(tmp_path, stage, capsys):
    with pytest.raises(KeyboardInterrupt):
        perform(tmp_path, killed_in=stage)
    assert f"resumes the run, from the work that is saved in {tmp_path}" in capsys.readouterr().err
    results, calls = perform(tmp_path)
    assert calls == STAGES[STAGES.index(stage) :]
    assert results["scores"] == {"text": "22 [1] 23"}
    assert results["config"]["eval_text"] == "a.txt,news"
    assert not (tmp_path / "checkpoints").exists()


def stop_after_pruning(folder, is_earlier=False, **flags):
    with pytest.raises(KeyboardInterrupt):
        perform(folder, killed_in="distill", **flags)
    if is_earlier:
        settings = workdir.stored_settings(folder)
        del settings["reading"], settings["candidates"]
        workdir.write(folder / "settings.json", settings)


@pytest.mark.parametrize("is_earlier", [False, True])
def test_a_stopped_run_finishes_by_its_workdir_and_its_inputs(tmp_path, is_earlier):
    stop_after_pruning(tmp_path, is_earlier, text="a", keep="2:4", seed=3)
    for flags in ({"text": "a", "keep": "2:4"}, {}, {"text": "a", "model": "another"}):
        with pytest.raises(UserError, match="holds another run"):
            perform(tmp_path, **flags)
    results, calls = perform(tmp_path, text="a")
    assert (results["config"]["keep"], results["seed"], calls[0]) == ("2:4", 3, "distill")


def test_only_an_earlier_releases_stopped_run_goes_on_with_a_text_that_reads_otherwise(tmp_path):
    stop_after_pruning(tmp_path / "today", text="a")
    with pytest.raises(UserError, match="text was 'a' and is now 'b'"):
        perform(tmp_path / "today", text="b")

    stop_after_pruning(tmp_path / "earlier", is_earlier=True, text="a")
    with pytest.raises(UserError, match="text was 'a' and is now 'b'"):
        perform(tmp_path / "earlier", text="b", seed=0)
    with pytest.warns(UserWarning, match="an earlier release read it otherwise"):
        _, calls = perform(tmp_path / "earlier", text="b")
    assert calls == ["distill", "export", "score"]
    with pytest.raises(UserError, match="text was 'a' and is now 'b'"):
        perform(tmp_path / "earlier", text="b")


def test_a_call_makes_the_same_request_as_its_flags(tmp_path):
    call = {"text": tmp_path, "keep": 0.5, "exclude": ["a", "b"], "distill_rate": 1, "seed": None}
    request, _ = read_request(HubRequest, call)
    flags = HubRequest(text=str(tmp_path), keep="0.5", exclude="a,b", distill_rate=1.0)
    assert run.identify("hub", request) == run.identify("hub", flags)
    with pytest.raises(TypeError, match="no setting 'kep', only .*keep"):
        read_request(HubRequest, {"kep": "50%"})
    with pytest.raises(UserError, match="--int8 must be of type bool, not 'no'"):
        read_request(HubRequest, {"int8": "no"})


def test_a_run_reuses_the_pruning_of_another_that_differs_only_in_later_stages(tmp_path):
    first, _ = perform(tmp_path / "first", keep="50%")
    reuse = str(tmp_path / "first")
    second, calls = perform(tmp_path / "second", reuse=reuse, keep="50%", split="validation")
    assert "prune" not in calls and second["scores"] == first["scores"]
    with pytest.raises(UserError, match="pruned in another way: .*keep"):
        perform(tmp_path / "third", reuse=reuse, keep="2:4")
    with pytest.raises(UserError, match="not the workdir"):
        perform(tmp_path / "third", reuse=str(tmp_path), keep="50%")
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


def test_output_gets_a_copy_also_of_a_finished_run_and_replaces_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(HubRequest, "PRODUCTS", ("out.txt",))
    perform(tmp_path / "run", keep="2:4", output=tmp_path / "new/first")
    _, calls = perform(tmp_path / "run", output=tmp_path / "new/second", revision="v2")
    assert calls == []
    copies = {path.name: path.read_text() for path in (tmp_path / "new").iterdir()}
    assert copies == {"first": "22 [1] 23", "second": "22 [1] 23"}

    (tmp_path / "mine").write_text("mine")
    (tmp_path / "link").symlink_to(tmp_path / "absent")
    refused = {"mine": "exists", "link": "exists", "mine/a": "no folder", "run/a": "lie apart"}
    for name, message in (refused | {"a.onnx": "is a folder"}).items():
        with pytest.raises(UserError, match=message):
            perform(tmp_path / "run", output=tmp_path / name)

    def copy_while_the_user_writes(source, partial):
        partial.touch()
        (tmp_path / "late").write_text("mine")

    monkeypatch.setattr("shutil.copyfile", copy_while_the_user_writes)
    with pytest.raises(UserError, match="exists"):
        perform(tmp_path / "run", output=tmp_path / "late")
    assert (tmp_path / "mine").read_text() == (tmp_path / "late").read_text() == "mine"


def test_the_time_left_goes_by_the_steps_that_were_computed(capsys, monkeypatch):
    minutes = iter([0, 5, 7, 8, 15, 16])
    monkeypatch.setattr("time.perf_counter", lambda: 60 * next(minutes))
    with forecast.expecting([*4 * [("block", 1)], ("skipped", 50), ("test", 2), ("score", 10)]):
        forecast.passed("block 0", was_stored=True)
        forecast.passed("block 1", was_stored=False)  # 2 minutes for a cost of 1, with 64 left.
        forecast.passed("unlisted", was_stored=False)
        forecast.passed("test", was_stored=False)  # 9 for 3, with 10 left.
        forecast.passed("score", was_stored=False)
    assert [line.split()[1] for line in capsys.readouterr().out.splitlines()] == ["128", "30"]


def test_a_count_that_looks_like_a_share_gets_a_warning():
    with pytest.raises(UserError, match="--keep.*write 50%"):
        methods.check("admm", 50, plan=None)
    with warnings.catch_warnings(action="error"):
        methods.check("admm", 0.5, plan=None)
        methods.check("admm", {"*": 5000}, plan=None)


def test_progress_gives_a_log_whole_lines_with_the_time_that_is_left(capsys, monkeypatch):
    now = 0
    monkeypatch.setattr("tqdm.std.time", lambda: now)
    with run.Progress("Work") as progress:
        for done in range(1, 6):
            now += 10
            progress.reach(done, 5)
    printed, errors = capsys.readouterr()
    second, fourth = printed.removesuffix("\n").split("\n")
    assert second.startswith("Work:") and "2/5 [00:20<00:30" in second
    assert "4/5 [00:40<00:10" in fourth and "\r" not in printed + errors
