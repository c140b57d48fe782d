import csv
import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest

from admm.jobs.errors import UserError
from experiments import lenet300, sweep
from experiments.host import devices
from experiments.sweeps import workers
from tests.helpers import TINY, finish, keras_arrays, start


def points(*axes, common=(), share_dense=False):
    return sweep.grid_points(
        lenet300.EXPERIMENT, list(axes), list(common), Path("/sweep"), share_dense
    )


@pytest.mark.slow
def test_a_sweep_survives_a_failure_and_skips_what_is_done(tiny_data, tmp_path, capsys):
    own = [
        "--experiment=lenet300",
        "--grid=method=oneshot,=cmd()",
        "--grid=seed=0,1",
        f"--workdir={tmp_path}",
    ]
    common = ["--", *TINY, f"--dataset={tiny_data}"]
    sweep.main([*own, "--index=1", *common])
    assert [path.parent.name for path in tmp_path.glob("*/results.json")] == [
        "method=oneshot,seed=1"
    ]

    with pytest.raises(UserError, match="2 of 4 points failed"):
        sweep.main([*own, "--workers=2", *common])
    output = capsys.readouterr().out
    assert "skipped  method=oneshot,seed=1" in output and "--method must be one of" in output
    assert "±" in output and (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    assert [(row["method"], row["status"]) for row in rows[1:3]] == [
        ("oneshot", "finished"),
        ("'=cmd()", "failed"),
    ]
    results = json.loads((tmp_path / "method=oneshot,seed=0/results.json").read_text())
    assert float(rows[0]["pruned_test_accuracy"]) == results["pruned"]["test_accuracy"]

    with pytest.raises(UserError, match="1 of 1 points failed"):
        sweep.main([*own, "--index=1", *common, "--retrain_steps=1"])
    assert "retrain_steps was 20 and is now 1" in capsys.readouterr().out


@pytest.mark.slow
def test_points_outlive_their_lender_and_notice_new_data(tmp_path, capsys):
    np.savez(tmp_path / "data.npz", **keras_arrays())
    own = ["--experiment=lenet300", "--grid=keep=0,25%", "--share_dense", f"--workdir={tmp_path}"]
    flags = [flag for flag in TINY if "compression" not in flag]
    arguments = [*own, "--", *flags, "--method=oneshot", f"--dataset={tmp_path / 'data.npz'}"]
    with pytest.raises(UserError, match="1 of 2 points failed: keep=0"):
        sweep.main(arguments)
    np.savez(tmp_path / "data.npz", **keras_arrays(classes=4))
    with pytest.raises(UserError, match="1 of 1 points failed"):
        sweep.main(["--index=1", *arguments])
    assert "holds another run: dataset was" in capsys.readouterr().out


def test_values_with_commas_and_slashes_get_folders_of_their_own():
    found = points("keep=fc1:9,fc2:9;fc*:9%", "dataset=../a/b,.._a_b")
    assert [point.config.keep for point in found[::2]] == ["fc1:9,fc2:9", "fc*:9%"]
    assert len({point.workdir for point in found}) == 4
    assert {point.workdir.parent for point in found} == {Path("/sweep")}


def test_share_dense_borrows_only_across_pruning_flags():
    found = points("rho=1,2", "seed=0,1", share_dense=True)
    borrowed = [f"/sweep/rho=1,seed={seed}/dense.npz" for seed in (0, 1)]
    assert [point.config.init_from for point in found] == ["", "", *borrowed]


def test_a_flag_that_a_method_ignores_does_not_multiply_its_runs():
    found = points("method=admm,gradual,dense", "rho=1,2", "compression=5,10")
    methods = [point.values["method"] for point in found]
    assert methods == 4 * ["admm"] + 2 * ["gradual"] + ["dense"]
    assert found[5].values == {"method": "gradual", "rho": "", "compression": "10"}
    # Whether there is a penalty at all decides how a baseline ranks.
    assert len(points("steer_rho=false,true", common=["--method=gradual", "--rho="])) == 2


@pytest.mark.slow
def test_lanes_end_alone_and_a_stopped_sweep_resumes(tiny_data, tmp_path):
    common = [*TINY, f"--dataset={tiny_data}", "--retrain_steps=2000"]
    grid = ["--grid=prune_learning_rate=1e30,2e-3", "--grid=seed=0,1", f"--workdir={tmp_path}"]
    command = ["-m", "experiments.sweep", "--experiment=lenet300", *grid, "--", *common]
    stopped = start(*command)
    assert all("non-finite" in stopped.stdout.readline() for _ in range(2))
    stopped.terminate()
    finish(stopped, 143)
    output = finish(start(*command), 1)
    assert "2 of 4 points failed" in output and "one by one" not in output
    for seed in (0, 1):
        log = (tmp_path / f"prune_learning_rate=2e-3,seed={seed}/log.txt").read_text()
        assert "Saved at step" in log and "Resuming" in log and "10.0×" in log


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        (["rhoo=1"], "not a flag"),
        (["rho"], "distinct values"),
        (["rho=1", "rho=2"], "once"),
        (["keep=fc1:9,fc2:9"], "ambiguous"),
        ([f"{flag}={','.join(map(str, range(200)))}" for flag in ("seed", "shift")], "at most"),
    ],
)
def test_bad_grids(axes, message):
    with pytest.raises(UserError, match=message):
        points(*axes)


@pytest.mark.parametrize("indices", [(0, 1), (1, 1)])
def test_tasks_of_one_srun_join_only_for_the_same_point(tmp_path, monkeypatch, indices):
    step = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_TASKS_PER_NODE": "2", "SLURM_JOB_ID": "7"}
    board = tmp_path / ".tasks/7.0.0"
    board.mkdir(parents=True)
    (board / "0").write_text(str(indices[0]))
    for name, value in (step | {"SLURM_PROCID": "1", "SLURM_LOCALID": "1"}).items():
        monkeypatch.setenv(name, value)
    calls = []
    monkeypatch.setattr(workers, "run_all", lambda *arguments: calls.append(arguments) or [])
    monkeypatch.setattr(devices, "this_machine", lambda: devices.Machine([0], list("0123")))
    sweep.main(["--experiment=lenet300", "--grid=seed=0,1", f"--workdir={tmp_path}", "--index=1"])
    [(commands, [point], [share])] = calls
    alone = indices[0] != indices[1]
    assert point.config.seed == 1 and ("--num_processes=1" in commands.flags) == alone
    assert share.env == ({"CUDA_VISIBLE_DEVICES": "2,3"} if alone else {})


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="Only Linux binds cores.")
def test_a_worker_is_bound_to_its_share_and_the_sweep_is_not(tmp_path, monkeypatch):
    before = os.sched_getaffinity(0)
    command = [sys.executable, "-c", "import os; print(os.sched_getaffinity(0), os.getenv('A'))"]
    [point] = sweep.grid_points(lenet300.EXPERIMENT, ["seed=0"], [], tmp_path, False)
    monkeypatch.setattr(workers, "_ADMM", command)
    share = devices.Share([max(before)], {"A": "b"})
    assert not workers.run_all(workers.Commands("lenet300", [], lanes=0), [point], [share])
    assert (point.workdir / "log.txt").read_text() == f"{{{max(before)}}} b\n"
    assert os.sched_getaffinity(0) == before
