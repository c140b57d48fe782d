"""Real processes that are killed, stopped, starved of disk, and spread over devices and hosts."""

import dataclasses
import json
import resource
import shutil
import signal
import socket

import numpy as np
import pytest

import admm
from admm.jobs import workdir
from admm.jobs.errors import UserError
from experiments import lenet300
from experiments.flags import parsing
from experiments.training import checkpoint, lanes, pipeline, steps
from tests.helpers import TINY, assert_trees_close, finish, metrics, start

# A small network with convolutions and BatchNorm, which signals itself during its n-th save
# from a given step on.
PROGRAM = """
import dataclasses, os, sys
import flax.linen as nn
from experiments import cli
from experiments import lenet5
from experiments.models.chain import Convolution
from experiments.training import lanes

lanes._CHUNK_SECONDS = 3600  # Or the steps of the saves would follow the machine's speed.

class Model(nn.Module):
    classes: int

    @nn.compact
    def __call__(self, x, train=False):
        x = Convolution(4, 3, padding="VALID", pooled=True)(x)
        x = nn.BatchNorm(not train, momentum=0.5)(x)
        return nn.Dense(self.classes)(x.reshape(len(x), -1))

number, countdown, first_step = map(int, sys.argv.pop(1).split(","))

def on_event(event, arguments):
    global countdown
    if event == "os.rename" and os.path.basename(arguments[1]).isdigit():
        if int(os.path.basename(arguments[1])) < first_step:
            return
        countdown -= 1
        if countdown == 0:
            os.kill(os.getpid(), number)

sys.addaudithook(on_event)
cli.run_experiment(dataclasses.replace(lenet5.EXPERIMENT, model=Model))
"""


@pytest.fixture(scope="module")
def launch(tiny_data):
    def launch(folder, *flags, stop=(0, 0), first_step=0, **options):
        common = [
            *TINY,
            f"--dataset={tiny_data}",
            "--shift=1",
            "--distill=0.3",
            "--rounds=2",
            "--admm_iterations=2",
            "--optimizer=sgd",
            "--checkpoint_seconds=86400",
            "--join_seconds=86400",
            f"--workdir={folder}",
        ]
        return start(
            "-c", PROGRAM, f"{int(stop[0])},{stop[1]},{first_step}", *common, *flags, **options
        )

    return launch


@pytest.fixture(scope="module")
def reference(launch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    finish(launch(folder))
    return folder


def assert_same_files(folder, reference, *names):
    """So must be the logs, but for the machine's speed."""
    for name in names:
        assert (folder / name).read_bytes() == (reference / name).read_bytes()
    for line, wanted in zip(metrics(folder), metrics(reference), strict=True):
        assert line | {"examples_per_second": 0} == wanted | {"examples_per_second": 0}


def assert_matches(folder, reference, atol):
    assert_trees_close(admm.load(folder / "pruned.npz"), admm.load(reference / "pruned.npz"), atol)
    assert [line["step"] for line in metrics(folder)] == [
        line["step"] for line in metrics(reference)
    ]


@pytest.mark.slow
def test_interruptions_in_every_phase_change_nothing(launch, reference, tmp_path):
    often = "--checkpoint_seconds=0"
    assert "Saved at step" in finish(launch(tmp_path, often, stop=(signal.SIGINT, 1)), 130)
    finish(launch(tmp_path, often, stop=(signal.SIGKILL, 4)), -signal.SIGKILL)
    assert len(list(tmp_path.glob("checkpoints/*"))) == 2  # A whole one, and a half-written one.
    late = launch(tmp_path, often, stop=(signal.SIGTERM, 1), first_step=70)
    assert "Resuming" in finish(late, 143)
    assert "Resuming" in finish(launch(tmp_path))
    assert_same_files(tmp_path, reference, "pruned.npz", "dense.npz")
    assert admm.load(tmp_path / "pruned.npz")["batch_stats"]["BatchNorm_0"]["mean"].any()


@pytest.mark.slow
def test_quantizing_resumes_exactly(launch, tmp_path):
    bits = "--bits=4", "--quantize_steps=600", "--checkpoint_seconds=0"
    finish(launch(tmp_path / "whole", *bits))
    finish(launch(tmp_path / "parts", *bits, stop=(signal.SIGTERM, 1), first_step=300), 143)
    assert metrics(tmp_path / "parts")[-1]["phase"] == "quantize"
    finish(launch(tmp_path / "parts", *bits))
    assert_same_files(tmp_path / "parts", tmp_path / "whole", "pruned.packed")


@pytest.mark.parametrize("method", ["admm", "gradual"])
@pytest.mark.slow
def test_a_narrowed_run_resumes_exactly(tiny_data, tmp_path, monkeypatch, method):
    flags = [*TINY, f"--dataset={tiny_data}", f"--method={method}", "--compression=300"]
    flags += ["--rounds=2", "--first_round_iterations=2", "--distill=0.5", "--rotation=5"]
    flags += ["--narrow_steps=10", "--weight_noise=0.1"]
    config, job = parsing.read_settings(lenet300.EXPERIMENT, [*flags, "--checkpoint_seconds=0"])
    save, trainers, narrowest = checkpoint.save, steps.make_train, []

    def save_and_copy(folder, step, *arguments):
        save(folder, step, *arguments)
        if 70 <= step < 80:
            shutil.copytree(folder.parent, tmp_path / "killed", dirs_exist_ok=True)

    def make_train(setup, program, units, in_lanes):
        narrowest.append(units and units["fc1/bias"][0].sum())
        return trainers(setup, program, units, in_lanes)

    monkeypatch.setattr(lanes, "_CHUNK_SECONDS", 3600)
    monkeypatch.setattr(steps, "make_train", make_train)
    monkeypatch.setattr(checkpoint, "save", save_and_copy)
    pipeline.run(lenet300.EXPERIMENT, config, dataclasses.replace(job, workdir=str(tmp_path / "a")))
    assert narrowest[0] is None and 0 < narrowest[-1] <= max(filter(None, narrowest)) < 300
    monkeypatch.setattr(checkpoint, "save", save)
    killed = dataclasses.replace(job, workdir=str(tmp_path / "killed"), checkpoint_seconds=60.0)
    pipeline.run(lenet300.EXPERIMENT, config, killed)
    assert admm.load(tmp_path / "a/pruned.npz")["fc1"]["kernel"].shape == (256, 300)
    assert_same_files(tmp_path / "a", tmp_path / "killed", "pruned.npz")


@pytest.mark.slow
def test_two_hosts_with_shards_stop_together_and_resume_on_eight_devices(
    launch, reference, tmp_path, monkeypatch
):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", address)  # Or JAX listens on all.

    def two_hosts(folder, code, **options):
        flags = f"--coordinator_address={address}", "--num_processes=2", "--shard"
        hosts = [launch(folder, *flags, f"--process_id={i}", **options) for i in range(2)]
        try:
            return [finish(host, code) for host in hosts]
        finally:
            hosts[1].kill()

    leader, follower = two_hosts(tmp_path, 143, stop=(signal.SIGTERM, 1))
    assert "Saved at step" in leader and "step" not in follower
    finish(launch(tmp_path, stop=(signal.SIGTERM, 1), devices=8), 143)
    assert "Resuming" in two_hosts(tmp_path, 0)[0]
    assert len(json.loads((tmp_path / "results.json").read_text())["devices"]) == 2
    assert_matches(tmp_path, reference, atol=1e-4)


def test_a_full_disk_leaves_the_last_checkpoint(tmp_path, rng):
    arrays = {"w": rng.random(100_000)}
    checkpoint.save(tmp_path, 1, arrays, {"step": 1})
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, limits[1]))
    try:
        with pytest.raises(UserError, match="last checkpoint is whole"):
            checkpoint.save(tmp_path, 2, {"w": -arrays["w"]}, {"step": 2})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    restored, progress = checkpoint.restore(tmp_path, arrays)
    assert progress == {"step": 1} and np.array_equal(restored["w"], arrays["w"])


@pytest.mark.parametrize("name", ["run[1]", "a*b?", "a\\b"])
def test_any_folder_name_holds_checkpoints(tmp_path, name):
    for step in (1, 2):
        checkpoint.save(tmp_path / name, step, {"w": np.full(2, step)}, {})
    assert checkpoint.restore(tmp_path / name, {"w": np.zeros(2)})[0]["w"].tolist() == [2, 2]
    assert [path.name for path in tmp_path.glob("*/*")] == ["2"]


def test_a_newer_checkpoint_is_refused(tmp_path):
    checkpoint.save(tmp_path, 1, {}, {"format_version": checkpoint.FORMAT_VERSION + 1})
    with pytest.raises(UserError, match="newer release"):
        checkpoint.restore(tmp_path, {})


@pytest.mark.slow
def test_a_second_live_process_is_refused(launch, tmp_path):
    with workdir.locked(tmp_path):
        assert "Another process is running" in finish(launch(tmp_path), 1)


def test_a_checkpoint_without_units_for_statistics_takes_those_of_their_scale(tmp_path):
    first_format = {"format_version": 1}
    alive, whole = np.array([True, False, True]), np.ones(3, bool)
    checkpoint.save(tmp_path, 1, {"state": {"units": {"block/norm/scale": [alive]}}}, first_format)
    paths = ("block/norm/scale", "batch_stats/block/norm/var", "unused")
    restored, _ = checkpoint.restore(tmp_path, {"state": {"units": {p: [whole] for p in paths}}})
    found = [restored["state"]["units"][path][0] for path in paths]
    np.testing.assert_array_equal(found, [alive, alive, whole])
