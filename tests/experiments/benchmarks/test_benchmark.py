"""The timed benchmarks, at sizes too small for their figures to mean anything."""

import functools
import json

import pytest

from experiments import benchmark
from experiments.benchmarks import projection, runtimes, step, timing
from tests.helpers import ROOT


def test_the_warm_up_is_not_timed(monkeypatch):
    clock = iter([0, 100, 100, 101, 101, 104])
    monkeypatch.setattr(timing.time, "perf_counter", lambda: next(clock))
    seconds = timing.compare({"task": lambda: None}, repeats=2, average=list)
    assert seconds == {"task": [1, 3]}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["step", "overhead", "gpt2", "projection", "inference"])
def test_a_benchmark_gives_the_rows_and_columns_of_its_record(name, tmp_path, monkeypatch):
    monkeypatch.setattr(step, "_STEPS", 1)
    monkeypatch.setattr(step, "_STEPS_PER_ITERATION", 1)
    monkeypatch.setattr(step, "_STEPS_PER_TURN", 1)
    monkeypatch.setattr(step, "_GPT2_TOKENS", 8)
    monkeypatch.setattr(step, "Decoder", functools.partial(step.Decoder, 1, 64, 100))
    monkeypatch.setattr(projection, "_SHAPE", (50, 50))
    monkeypatch.setattr(runtimes, "_BATCH_SIZES", (256,))
    benchmark.main([f"--only={name}", f"--output={tmp_path}"])

    def labels(folder):
        return json.loads((folder / f"{name}.json").read_bytes(), parse_float=lambda _: "a figure")

    assert labels(tmp_path) == labels(ROOT / "docs/results")
