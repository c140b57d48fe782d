"""Slurm, accelerators, memory and the cache. Missing hardware is stood in for by its variables."""

import concurrent.futures
import os
import socket
import time
import types

import jax
import pytest
from jax._src.clusters.slurm_cluster import SlurmCluster

from admm.jobs import cache, memory
from admm.jobs.errors import UserError
from experiments.config import Job
from experiments.host import cluster, devices, roll_call, slurm
from experiments.host.devices import Machine
from tests.helpers import finish, start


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


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def test_clusters_are_detected_from_this_machine_alone():
    detect, env = cluster.distributed_arguments, srun("8", 5, "")
    assert detect(Job(), {}, has_tpu=False) is None
    assert detect(Job(), {"SLURM_NTASKS": "4"}, has_tpu=False) is None
    assert detect(Job(), env, has_tpu=False)["process_id"] == 5
    assert detect(Job(num_processes=1), env, has_tpu=True) is None
    assert detect(Job(), {}, has_tpu=True) == {}
    with pytest.raises(UserError, match="--num_processes"):
        detect(Job(coordinator_address="127.0.0.1:1"), {}, has_tpu=False)


@pytest.mark.parametrize("nodes", ["a1", "a1,b2", "gpu[007-015],b", "gpu[3,5-6]", "b,gpu[1-2]"])
def test_the_coordinator_is_the_one_that_jax_would_choose(monkeypatch, nodes):
    monkeypatch.setenv("SLURM_JOB_ID", "98765")
    monkeypatch.setenv("SLURM_STEP_NODELIST", nodes)
    assert slurm.coordinator(os.environ) == SlurmCluster.get_coordinator_address(None, None)


@pytest.mark.parametrize(
    ("env", "expected"),
    [
        (srun("1(x8)", 0, "0,1,2,3", node=5), None),
        (srun("4(x2)", 3, "0,1,2,3"), [3]),
        (srun("4,2(x2)", 1, "4,5,6,7", node=2), [2, 3]),
        (srun("4(x2)", 3, "0", SLURM_GPUS_ON_NODE="4"), None),
        (srun("4(x2)", 3, "3"), None),
        (srun("2(x4)", 1, "0,1", SLURM_GPUS_PER_TASK="a100:2"), None),
    ],
)
def test_a_task_uses_its_part_of_the_gpus_that_it_sees(env, expected):
    arguments = cluster.distributed_arguments(Job(), env, has_tpu=False)
    assert arguments["local_device_ids"] == expected
    assert arguments["cluster_detection_method"] == "deactivate"  # Or None would become one GPU.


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


@pytest.mark.parametrize(
    ("present", "message"),
    [
        ([(0, "a"), (2, "a")], "process 1 of 3 did not join"),
        ([(0, "a"), (1, "b")], "process 1 has other flags"),
    ],
)
def test_the_roll_call_tells_everyone_who_is_missing(present, message, monkeypatch):
    # The clock stands still until process 0 has read the one greeting. Then time is up.
    clock = types.SimpleNamespace(now=0, monotonic=lambda: clock.now, sleep=time.sleep)
    read_greeting = roll_call._read_greeting

    def read_and_run_out_of_time(peer):
        greeting = read_greeting(peer)
        clock.now = 2
        return greeting

    monkeypatch.setattr(roll_call, "time", clock)
    monkeypatch.setattr(roll_call, "_read_greeting", read_and_run_out_of_time)
    monkeypatch.setattr(roll_call, "_GREETING_SECONDS", 86_400)
    address = free_address()
    with concurrent.futures.ThreadPoolExecutor() as pool:
        for call in [pool.submit(roll_call.attend, address, 3, *who, 1) for who in present]:
            with pytest.raises(UserError, match=message):
                call.result()


def test_the_roll_call_names_a_missing_leader():
    with pytest.raises(UserError, match="process 0 did not answer"):
        roll_call.attend(free_address(), 3, 1, "a", 0.1)


def test_a_missing_peer_is_an_ordinary_error():
    flags = f"--coordinator_address={free_address()}", "--num_processes=2", "--join_seconds=0.5"
    assert "process 1 of 2" in finish(start("-m", "experiments.lenet5", *flags), code=1)


def pretend_memory(monkeypatch, host, platform, statistics):
    device = types.SimpleNamespace(
        platform=platform, device_kind="Mock 100", memory_stats=lambda: statistics
    )
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    monkeypatch.setattr(memory, "available", lambda: host)


def test_arrays_must_fit_on_an_accelerator_and_the_rest_on_the_host(monkeypatch):
    pretend_memory(monkeypatch, 4e9, "gpu", {"bytes_limit": 12e9, "bytes_in_use": 2e9})
    memory.require(4e9, "It", on_device=10e9)
    with pytest.raises(UserError, match="11.0 GB of memory on the Mock 100, but 10.0 GB.* Less"):
        memory.require(1e9, "It", "Less.", on_device=11e9)
    with pytest.raises(UserError, match="5.0 GB of memory, but 4.0 GB"):
        memory.require(5e9, "It", on_device=1e9)


@pytest.mark.parametrize(
    ("platform", "statistics"),
    [("cpu", None), ("cpu", {"bytes_limit": 99e9}), ("gpu", None), ("gpu", {"bytes_in_use": 1})],
)
def test_without_a_limit_of_the_device_all_must_fit_on_the_host(monkeypatch, platform, statistics):
    pretend_memory(monkeypatch, 4e9, platform, statistics)
    memory.require(2e9, "It", on_device=2e9)
    with pytest.raises(UserError, match="5.0 GB of memory, but 4.0 GB"):
        memory.require(2e9, "It", on_device=3e9)


def test_the_real_cpu_has_no_limit_and_a_check_of_the_host_opens_no_device(monkeypatch):
    assert memory.available_on_device() is None
    monkeypatch.setattr(jax, "local_devices", lambda: pytest.fail("It opened a device."))
    memory.require(1, "It")


def test_limits_of_both_cgroup_versions(tmp_path):
    limits = {
        "job/memory.max": 5,
        "job/step/memory.max": "max",
        "memory/a/memory.limit_in_bytes": 7,
    }
    for name, limit in limits.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit}\n")
    assert list(memory.cgroup_limits("0::/job/step\n3:cpu:/a\n4:memory:/a", tmp_path)) == [5, 7]


def test_a_damaged_entry_reads_as_absent_or_whole(own_cache, rng):
    entry, members = cache.path("test"), {"a": rng.bytes(50), "b": rng.bytes(9)}
    cache.write(entry, members)
    whole = entry.read_bytes()
    assert cache.read(entry) == members
    for i in range(len(whole)):
        for damaged in (whole[:i], whole[:i] + bytes([whole[i] ^ 0x41]) + whole[i + 1 :]):
            entry.write_bytes(damaged)
            assert cache.read(entry).items() <= members.items()


def test_compiled_programs_are_reused_and_a_bad_cache_is_harmless(own_cache, monkeypatch):
    events = []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))

    def hit():
        events.clear()
        with cache.compiled_programs("test"):
            assert jax.jit(lambda x: x * 3 + 1)(2.0) == 7
        return any(event.endswith("cache_hits") for event in events)

    assert [hit(), hit()] == [False, True]
    [entry] = own_cache.glob("*.zip")
    entry.write_bytes(entry.read_bytes()[:-99])
    assert [hit(), hit()] == [False, True]
    monkeypatch.setenv("ADMM_CACHE_DIR", str(entry / "cannot be made"))
    assert [hit(), hit()] == [False, False]
    assert not jax.config.jax_compilation_cache_dir
