"""The timed benchmarks, at sizes too small for their figures to mean anything."""

import functools
import json

import pytest

import admm
from admm.jobs.errors import UserError
from experiments import benchmark
from experiments.benchmarks import accelerator, agreement, projection, runtimes, step, timing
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


def test_a_device_that_disagrees_or_fails_gets_its_file_and_an_error(tmp_path, monkeypatch):
    def start(arguments, folder, env):
        """Stands for the process of the checks. The device is off by 3%."""
        results = dict.fromkeys(agreement.CHECKS, 1.0 if env else 1.03)
        (arguments[1] / "results.json").write_text(json.dumps(results))

    monkeypatch.setattr(accelerator, "_start", start)
    monkeypatch.setattr(accelerator, "_wait", lambda process: None)
    monkeypatch.setattr(accelerator, "_lanes", lambda *_: [])
    monkeypatch.setattr(step, "beside_others", lambda _: [{"Step": "ours", "ms": 2.0, "Ratio": 1}])
    monkeypatch.setattr(projection, "measure", lambda _: 1 / 0)
    monkeypatch.setattr(step, "overhead_on_gpt2", lambda *_: [{"Step": "a", "s": 2.0, "Ratio": 1}])
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UserError, match="prune_pretrained, output error; the projection"):
        benchmark.main(["--only=accelerator"])
    rows = {row["Measure"]: row for row in json.loads((tmp_path / "accelerator.json").read_text())}
    assert rows["quantize_pretrained, output error"]["Note"] == "at most 0.05"
    assert rows["a tiny GPT-2, 1 × 128 tokens: a"]["Value"] == 2000


@pytest.mark.slow
def test_the_check_of_the_solver_would_notice_plain_pruning(tmp_path):
    by_magnitude = agreement._error_after(
        lambda apply, params, _: admm.project(params, dict.fromkeys(params, 0.3))
    )
    assert agreement._pruned(tmp_path) < by_magnitude / 2
