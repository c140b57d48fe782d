"""Checks the default device against the CPU, and times it. It needs no network.

On a CPU the sizes are smaller, and the checks compare two processes.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax

from experiments.benchmarks import projection, step
from experiments.benchmarks.timing import Rows
from experiments.host import devices
from experiments.sweeps.workers import ROOT

FAILED = "FAILED"
_WORKERS = 4  # They share the host's part of a sweep, such as its plots and files.
_TINY_RUN = "--dense_steps=300 --admm_iterations=4 --steps_per_iteration=50 --retrain_steps=100"

Row = dict[str, object]


class Sizes(NamedTuple):
    steps: int  # Of LeNet-5, in a turn.
    matrix: tuple[int, int]  # That is projected.
    decoder: step.Decoder
    tokens: tuple[int, int]
    points: int  # Of the sweep of LeNet-300-100.
    images: int
    flags: list[str]  # That change its paper preset.


_LARGE = Sizes(300, (10_000, 10_000), step.Decoder(), (8, 1024), 64, 60_000, [])
_SMALL = Sizes(30, (2000, 2000), step.Decoder(2, 128, 1000), (1, 128), 16, 6000, _TINY_RUN.split())


def measure() -> Rows:
    machine = devices.this_machine()
    sizes = _LARGE if machine.gpus or machine.tpu_chips else _SMALL
    workers = len(machine.tpu_chips) or min(len(machine.cores), _WORKERS)
    started = time.perf_counter()
    rows: Rows = []
    with tempfile.TemporaryDirectory() as folder:
        parts = {
            # These two start processes, so they come before this one opens the device.
            "the checks": _checks(Path(folder)),
            "the lanes": _lanes(Path(folder), sizes, workers),
            "the step": _step(sizes),
            "the projection": _projection(sizes),
            "the wrapper": _wrapper(sizes),
        }
        for name, part in parts.items():
            try:
                rows += part
            except Exception:  # On a new device, the other parts' figures are still worth having.
                traceback.print_exc()
                rows.append(_row(name, None, "", FAILED))
            print(f"Measured {name}, after {time.perf_counter() - started:.0f} s.", flush=True)
    device = f"{jax.devices()[0].device_kind}, {len(machine.cores)} cores, JAX {jax.__version__}"
    return [*rows, _row("all of this", time.perf_counter() - started, "s", device)]


def _step(sizes: Sizes) -> Iterator[Row]:
    yield from _times("LeNet-5", step.beside_others(sizes.steps), "Step", "ms")


def _projection(sizes: Sizes) -> Iterator[Row]:
    for row in projection.measure(sizes.matrix):
        label = f"keeping {row['Kept']} of {math.prod(sizes.matrix):,}"
        yield from _times(label, [row], "Method", "s")


def _wrapper(sizes: Sizes) -> Iterator[Row]:
    model = "GPT-2 small" if sizes is _LARGE else "a tiny GPT-2"
    label = f"{model}, {sizes.tokens[0]} × {sizes.tokens[1]} tokens"
    yield from _times(label, step.overhead_on_gpt2(sizes.decoder, sizes.tokens), "Step", "s")


def _row(measure: str, value: float | None, unit: str, note: str = "") -> Row:
    return {"Measure": measure, "Value": value, "Unit": unit, "Note": note}


def _times(label: str, rows: Rows, name_column: str, unit: str) -> Iterator[Row]:
    """Takes over the rows of another benchmark, whose last column is a ratio of times."""
    for row in rows:
        *_, ratio = row.values()
        assert isinstance(time_taken := row[unit], float)
        milliseconds = time_taken if unit == "ms" else 1e3 * time_taken
        yield _row(f"{label}: {row[name_column]}", milliseconds, "ms", f"{ratio:.2f}×")


def _checks(folder: Path) -> Iterator[Row]:
    from experiments.benchmarks.agreement import CHECKS

    processes = {}
    for name, env in {"device": {}, "cpu": {"JAX_PLATFORMS": "cpu"}}.items():
        (folder / name).mkdir()
        processes[name] = _start(["experiments.benchmarks.agreement", folder / name], folder, env)
    for process in processes.values():
        _wait(process)
    ours, wanted = (json.loads((folder / name / "results.json").read_text()) for name in processes)
    for name, check in CHECKS.items():
        difference = abs(ours[name] / wanted[name] - 1)
        verdict = f"at most {check.tolerance:g}" if difference <= check.tolerance else FAILED
        yield _row(name, difference, "relative to the CPU", verdict)


def _lanes(folder: Path, sizes: Sizes, workers: int) -> Iterator[Row]:
    """Times a whole sweep in lanes, and one of its points alone with warm caches."""
    from experiments.benchmarks.agreement import write_images

    flags = [f"--dataset={write_images(folder, sizes.images)}", *sizes.flags]

    def seconds_of(module: str, name: str, *arguments: str) -> float:
        started = time.perf_counter()
        _wait(_start([module, f"--workdir={folder / name}", *arguments], folder, {}))
        return time.perf_counter() - started

    seeds = ",".join(map(str, range(sizes.points)))
    sweep = ["--experiment=lenet300", f"--grid=seed={seeds}", f"--workers={workers}"]
    in_lanes = seconds_of("experiments.sweep", "lanes", *sweep, "--", *flags)
    seconds_of("experiments.lenet300", "cold", *flags)  # It fills the cache of compiled programs.
    alone = seconds_of("experiments.lenet300", "warm", *flags, "--seed=1")
    yield _row("LeNet-300-100: one run", alone, "s")
    label = f"LeNet-300-100: {sizes.points} runs in lanes, {workers} workers"
    yield _row(
        label, in_lanes, "s", f"{sizes.points * alone / in_lanes:.1f}× as fast as one by one"
    )


def _start(arguments: list[object], folder: Path, env: dict[str, str]) -> subprocess.Popen[str]:
    """Starts a module. Its cache is new, so that earlier runs do not change the times."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    env = os.environ | env | {"PYTHONPATH": path, "ADMM_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-P", "-m", *map(str, arguments)]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, env=env, stdout=pipe, stderr=subprocess.STDOUT, text=True)


def _wait(process: subprocess.Popen[str]) -> None:
    output, _ = process.communicate()
    if process.returncode:
        raise RuntimeError(f"{process.args!r} failed:\n{output}")
