"""The check of memory, on stand-ins for devices, and the cache."""

import types

import jax
import pytest

from admm.jobs import cache, memory
from admm.jobs.errors import UserError


def pretend_memory(monkeypatch, host, platform, statistics):
    device = types.SimpleNamespace(
        platform=platform, device_kind="Mock 100", memory_stats=lambda: statistics
    )
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    monkeypatch.setattr(memory, "available", lambda: host + 0.7e9)  # What JAX itself takes.


def test_arrays_must_fit_on_an_accelerator_and_the_rest_on_the_host(monkeypatch):
    pretend_memory(monkeypatch, 4e9, "gpu", {"bytes_limit": 12e9, "bytes_in_use": 2e9})
    memory.require(4e9, "It", on_device=10e9)
    with pytest.raises(UserError, match="11.0 GB of memory on the Mock 100, but 10.0 GB.* Less"):
        memory.require(1e9, "It", "Less.", on_device=11e9)
    with pytest.raises(UserError, match="5.7 GB of memory, but 4.7 GB"):
        memory.require(5e9, "It", on_device=1e9)


@pytest.mark.parametrize(
    ("platform", "statistics"),
    [("cpu", None), ("cpu", {"bytes_limit": 99e9}), ("gpu", None), ("gpu", {"bytes_in_use": 1})],
)
def test_without_a_limit_of_the_device_all_must_fit_on_the_host(monkeypatch, platform, statistics):
    pretend_memory(monkeypatch, 4e9, platform, statistics)
    memory.require(2e9, "It", on_device=2e9)
    with pytest.raises(UserError, match="5.7 GB of memory, but 4.7 GB"):
        memory.require(2e9, "It", on_device=3e9)


def test_memory_is_plentiful_only_far_from_the_hosts_limit(monkeypatch):
    for room, expected in ((1e13, True), (1e8, False)):
        monkeypatch.setattr(memory, "available", lambda room=room: room)
        assert memory.is_plentiful() == expected
    monkeypatch.setattr(memory, "available", lambda: 1e13)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not memory.is_plentiful()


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
