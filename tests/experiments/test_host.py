"""Slurm, accelerators and the process. Missing hardware is stood in for by its variables."""

import os
import socket
import subprocess
import sys

import pytest

from admm.jobs.errors import UserError
from experiments.config import Job
from experiments.host import cluster, devices, process
from experiments.host.devices import Machine
from tests.helpers import finish, start

# Joins the others with the setting in its argument, and says what it then sees.
TASK = """
import sys, jax
from experiments import cli, config
from experiments.host import cluster

def main(arguments):
    cluster.connect(config.Job(), {"seed": arguments[0]})
    visible = jax.config.values["jax_cuda_visible_devices"]
    print(f"process {jax.process_index()} of {jax.process_count()} with GPUs {visible}")

cli.run(main)
"""


def srun(layout, local, gpus, node=0, **more):
    return {
        "SLURM_JOB_ID": "123456",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_STEP_NUM_TASKS": "8",
        "SLURM_STEP_TASKS_PER_NODE": layout,
        "SLURM_NODEID": str(node),
        "SLURM_PROCID": "5",
        "SLURM_LOCALID": str(local),
        "CUDA_VISIBLE_DEVICES": gpus,
        **more,
    }


@pytest.fixture
def port(monkeypatch):
    """A free port, at which JAX's coordinator listens on the loopback address only."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        _, number = probe.getsockname()
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", f"127.0.0.1:{number}")
    return number


def test_clusters_are_detected_from_this_machine_alone():
    detect, env = cluster.distributed_arguments, srun("8", 5, "")
    assert detect(Job(), {}, has_tpu=False) is None
    assert detect(Job(), {"SLURM_NTASKS": "4"}, has_tpu=False) is None
    assert detect(Job(), env, has_tpu=False)["cluster_detection_method"] == "slurm"
    assert detect(Job(num_processes=1), env, has_tpu=True) is None
    assert detect(Job(), {}, has_tpu=True) == {}
    with pytest.raises(UserError, match="--num_processes"):
        detect(Job(coordinator_address="127.0.0.1:1"), {}, has_tpu=False)


@pytest.mark.parametrize(
    ("env", "expected"),
    [
        (srun("1(x8)", 0, "0,1,2,3", node=5), []),
        (srun("4(x2)", 3, "0,1,2,3"), [3]),
        (srun("4,2(x2)", 1, "4,5,6,7", node=2), [2, 3]),
        (srun("4(x2)", 3, "0", SLURM_GPUS_ON_NODE="4"), []),
        (srun("4(x2)", 3, "3"), []),
        (srun("2(x4)", 1, "0,1", SLURM_GPUS_PER_TASK="a100:2"), []),
    ],
)
def test_a_task_uses_its_part_of_the_gpus_that_it_sees(env, expected):
    arguments = cluster.distributed_arguments(Job(), env, has_tpu=False)
    assert arguments["local_device_ids"] == expected


def test_workers_get_their_own_cores_gpus_or_chips():
    def values(machine, runs, name):
        return [share.env.get(name) for share in devices.shares(machine, runs, {})]

    cores, gpus, memory = [2, 3, 8, 9, 10], list("4567"), "XLA_PYTHON_CLIENT_MEM_FRACTION"
    assert [s.cores for s in devices.shares(Machine(cores), 2, {})] == [[2, 3], [8, 9]]
    assert [s.cores for s in devices.shares(Machine(cores), 9, {})] == [[c] for c in cores]
    assert values(Machine(cores, gpus), 2, "CUDA_VISIBLE_DEVICES") == ["4,5", "6,7"]
    assert values(Machine(cores, list("012345")), 2, "CUDA_VISIBLE_DEVICES") == ["0,1", "2,3"]
    assert values(Machine(cores, gpus), 4, memory) == [None] * 4
    assert values(Machine(cores, gpus[:2]), 3, "CUDA_VISIBLE_DEVICES") == ["4", "5", "4"]
    assert values(Machine(cores, gpus[:2]), 3, memory) == ["0.375"] * 3
    assert values(Machine(cores, tpu_chips=list("0123")), 2, "TPU_VISIBLE_CHIPS") == ["0", "1"]
    for machine in (Machine(cores, tpu_chips=list("0123")), Machine(cores, ["0"])):
        with pytest.raises(UserError, match="Lower --workers"):
            devices.shares(machine, 9, {})


def two_tasks(monkeypatch, port, seeds):
    """Starts them as srun would on two nodes, which are both this machine."""
    step = {"SLURM_NTASKS": "2", "SLURM_STEP_NUM_TASKS": "2", "JAX_COORDINATOR_PORT": str(port)}
    tasks = []
    for node, seed in enumerate(seeds):
        for name, value in srun("1(x2)", 0, "0,1", node, SLURM_PROCID=str(node), **step).items():
            monkeypatch.setenv(name, value)
        tasks.append(start("-c", TASK, seed))
    return tasks


def test_the_tasks_of_srun_find_each_other_and_keep_their_gpus(monkeypatch, port):
    for number, task in enumerate(two_tasks(monkeypatch, port, seeds=[0, 0])):
        assert f"process {number} of 2 with GPUs all" in finish(task)


@pytest.mark.slow
def test_processes_with_different_settings_all_stop(monkeypatch, port):
    for task in two_tasks(monkeypatch, port, seeds=[0, 1]):
        assert "were given different flags" in finish(task, code=1)


@pytest.mark.slow
def test_a_process_does_not_wait_forever_for_a_missing_one(port, tmp_path):
    flags = f"--coordinator_address=127.0.0.1:{port}", "--num_processes=2", "--join_seconds=0.5"
    leader = start("-m", "experiments.lenet5", *flags, cwd=tmp_path)
    output, _ = leader.communicate()
    assert leader.returncode != 0
    assert "1 s (--join_seconds)" in output and "DEADLINE_EXCEEDED" in output


def test_xla_knows_the_flags_and_the_users_own_stay(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--mine")
    process.compile_quickly()
    assert os.environ["XLA_FLAGS"] == "--mine"

    monkeypatch.delenv("XLA_FLAGS")
    process.compile_quickly()
    program = "import jax.numpy as jnp; print(jnp.arange(4).sum())"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "6"
