"""Runs an experiment over a grid of flags, then writes a table, a CSV and a plot.

  python -m experiments.sweep --experiment=lenet300 --grid=rho=1e-4,1e-3 --grid=seed=0,1 \\
      --workdir=DIR -- [flags for every point]
"""

import concurrent.futures
import dataclasses
import hashlib
import itertools
import math
import os
import queue
import re
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

from experiments import cli

# isort: split
from absl import flags

from admm.jobs import workdir
from admm.jobs.errors import Interrupted, UserError
from admm.jobs.settings import defaults_of
from experiments.config import EXPERIMENT_HELP, BaseConfig, Experiment, find_experiment
from experiments.flags import parsing
from experiments.host import devices, process
from experiments.reporting import log
from experiments.task import Metric

_MOST_POINTS = 10_000
_ROOT = Path(__file__).resolve().parents[1]  # It holds both packages.


class Point(NamedTuple):
    """One run of a sweep."""

    values: dict[str, str]  # On each axis of the grid.
    workdir: Path
    arguments: list[str]  # The run's whole command line.
    config: BaseConfig | None  # None if the values are invalid: that point alone will fail.
    borrows_dense: bool  # It starts from another point's dense model, and must wait for it.
    score_test: bool
    metric: Metric


def _flags() -> flags.FlagValues:
    values = flags.FlagValues()
    flags.DEFINE_string("experiment", None, EXPERIMENT_HELP, values)
    flags.DEFINE_multi_string(
        "grid", None, "FLAG=A,B,... for each axis. Use ; between values that hold commas.", values
    )
    flags.DEFINE_string("workdir", None, "Folder for the points and the summary.", values)
    flags.DEFINE_integer("workers", 1, "Points to run at once.", 1, flag_values=values)
    flags.DEFINE_integer("index", None, "Run this point alone, from 0.", 0, flag_values=values)
    flags.DEFINE_boolean("list", False, "Print each point's index, and stop.", values)
    flags.DEFINE_boolean(
        "share_dense", False, "Points that differ only in pruning train one dense model.", values
    )
    return values


def main(arguments: list[str]) -> None:
    values = _flags()
    common = parsing.parse(values, arguments, __doc__, required=("experiment", "grid", "workdir"))
    passed_on = parsing.standard_flags_given()

    experiment = find_experiment(values.experiment)
    folder = Path(values.workdir).expanduser()
    points = grid_points(experiment, values.grid, common, folder, values.share_dense)
    if values.list:
        for index, point in enumerate(points):
            print(f"{index}\t{point.workdir.name}")
        return
    if values.index is not None and values.index >= len(points):
        raise UserError(f"--index must be below {len(points)}, the number of points.")

    chosen = points if values.index is None else [points[values.index]]
    together = _tasks_run_together(folder, values.index)
    workers = min(values.workers, len(chosen))
    if together and workers > 1:
        raise UserError("Tasks that run each point together need --workers=1; or give --index.")
    command = [*_worker_command(values.experiment), *passed_on]
    if not together and (workers > 1 or devices.slurm_tasks(os.environ) > 1):
        command.append("--num_processes=1")  # Or else the runs would look for each other.

    failures = _run_all(command, chosen, _shares(workers, together))
    results = [None if point in failures else _finished(point) for point in points]
    if values.index is None or all(results):
        from experiments.reporting import comparison  # Matplotlib is slow to import.

        grid_values = [point.values for point in points]
        print(comparison.report(folder, grid_values, results, experiment.goal))
    if failures:
        names = ", ".join(point.workdir.name for point in failures)
        raise UserError(f"{len(failures)} of {len(chosen)} points failed: {names}.")


def grid_points(
    experiment: Experiment, grid: list[str], common: list[str], folder: Path, share_dense: bool
) -> list[Point]:
    """Returns every combination of the grid's values. The last axis varies fastest.

    Args:
      experiment: what each point runs.
      grid: the axes, such as ["rho=1e-3,1e-2", "seed=0,1"].
      common: the flags that all points get.
      folder: the sweep's workdir. Each point gets a folder in it.
      share_dense: of the points that differ only in pruning, the first trains the dense model.
    """
    known = parsing.experiment_flags(experiment, common)
    if known["workdir"].present:
        raise UserError(
            "Give --workdir to the sweep, before the --; each point gets a folder in it."
        )
    axes = _axes(grid, set(known) - {"workdir", "score_test"})
    if math.prod(map(len, axes.values())) > _MOST_POINTS:
        raise UserError(f"A sweep may have at most {_MOST_POINTS:,} points.")

    pruning_flags = experiment.presets[known.preset].marked("pruning")
    found: list[Point] = []
    dense_workdirs: dict[tuple[str, ...], Path] = {}  # By the values that affect the dense model.
    for combination in itertools.product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        place = folder.resolve() / _folder_name(values)
        arguments = [*common, *(f"--{name}={value}" for name, value in values.items())]
        borrows_dense = False
        if share_dense and _config(experiment, arguments):
            dense_values = tuple(values[name] for name in axes if name not in pruning_flags)
            dense_workdir = dense_workdirs.setdefault(dense_values, place)
            if dense_workdir != place:
                borrows_dense = True
                arguments.append(f"--init_from={dense_workdir / 'dense.npz'}")
        arguments.append(f"--workdir={place}")

        config = _config(experiment, arguments)
        found.append(
            Point(
                values, place, arguments, config, borrows_dense, known.score_test, experiment.goal
            )
        )
    return found


def _config(experiment: Experiment, arguments: list[str]) -> BaseConfig | None:
    try:
        return parsing.read_settings(experiment, arguments)[0]
    except UserError:
        return None


def _axes(grid: list[str], known: set[str]) -> dict[str, list[str]]:
    """Reads each FLAG=A,B,... or FLAG=A;B;..., and returns the values by flag."""
    axes = {}
    for axis in grid:
        name, _, text = axis.lstrip("-").partition("=")
        name = name.strip()
        separator = ";" if ";" in text else ","
        values = [value.strip() for value in text.split(separator) if value.strip()]
        if name not in known:
            raise UserError(f"--grid names {name!r}, which is not a flag that a sweep can vary.")
        if name in axes or not values or len(set(values)) < len(values):
            raise UserError(f"--grid={name}=A,B,... must appear once, with distinct values.")
        # "keep=fc1:9,fc2:9" could be two budgets, or one budget for two layers.
        per_layer = [value for value in values if re.match(r"[^:]*[a-z][^:]*:", value)]
        layers = {value.partition(":")[0] for value in per_layer}
        if separator == "," and len(layers) > 1:
            raise UserError(f"--grid={axis} is ambiguous; put ; after each value of {name}.")
        axes[name] = values
    return axes


def _folder_name(values: dict[str, str]) -> str:
    """Spells the values out. A hash keeps apart the names that had to be altered."""
    name = ",".join(f"{flag}={value}" for flag, value in values.items())
    safe = re.sub(r"[^A-Za-z0-9_.,=+-]", "_", name)[:150]
    if safe == name:
        return name
    return f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _worker_command(experiment: str) -> list[str]:
    """Returns `admm NAME` or `admm FILE.py`, which no project's own experiments/ can mislead."""
    if not experiment.endswith(".py"):
        file = Path(sys.modules[f"experiments.{experiment}"].__file__ or "").resolve()
        if file.parent != _ROOT / "experiments":  # The name was found in such a folder.
            experiment = str(file)
    return [sys.executable, "-P", str(_ROOT / "admm/__main__.py"), experiment]


def _tasks_run_together(folder: Path, index: int | None) -> bool:
    """The tasks of one srun share each run only if all of them were given the same points."""
    if devices.slurm_tasks(os.environ) == 1:
        return False
    return index is None or devices.tasks_agree(os.environ, folder, str(index))


def _shares(workers: int, together: bool) -> list[devices.Share]:
    """Returns a part of the machine for each of this process's workers."""
    task, tasks = (0, 1) if together else devices.seat(os.environ)
    if tasks * workers == 1:
        return [devices.Share(cores=(), env={})]
    shares = devices.shares(devices.this_machine(), tasks * workers, os.environ)
    if tasks > 1:
        share = shares[task % len(shares)]
        return [share._replace(cores=())]  # Slurm has given each task its cores.
    if len(shares) < workers:
        print(f"Running {len(shares)} points at once, one on each core.")
    return shares


def _finished(point: Point) -> dict[str, Any] | None:
    """Returns the point's results, if it has them for these very settings."""
    path = point.workdir / "results.json"
    if point.config is None or not path.exists():
        return None
    try:
        results = workdir.read(path)
    except UserError:
        return None  # Running the point reports the damage.
    stored = defaults_of(point.config) | results["config"]
    if point.borrows_dense:  # It may have trained its own, which is the same.
        stored["init_from"] = point.config.init_from
    is_same = not workdir.differences(stored, dataclasses.asdict(point.config))
    return results if is_same and log.is_final(results, point.metric, point.score_test) else None


def _has_newer_inputs(point: Point) -> bool:
    """Such a point is started again, and then compares the files' contents with its own."""
    assert point.config
    finished = (point.workdir / "results.json").stat().st_mtime
    names = [getattr(point.config, flag) for flag in point.config.marked("file")]
    files = [Path(name).expanduser() for name in names if name]
    return any(file.exists() and file.stat().st_mtime > finished for file in files)


def _arguments(point: Point) -> list[str]:
    """A point trains its own dense model if the one that it would borrow was never written."""
    if not (point.borrows_dense and point.config):
        return point.arguments
    stored = workdir.stored_settings(point.workdir)
    borrows = stored["init_from"] if stored else Path(point.config.init_from).exists()
    return point.arguments if borrows else [*point.arguments, "--init_from="]


def _run_all(command: list[str], points: list[Point], shares: list[devices.Share]) -> list[Point]:
    """Runs each point in a process of its own, and returns those that failed.

    There is a thread for each share of the machine. A thread takes a free share, starts a process
    on it, and waits. The main thread passes Ctrl-C and SIGTERM on to the processes.
    """
    children: set[subprocess.Popen[bytes]] = set()
    failures: list[Point] = []
    free_shares: queue.SimpleQueue[devices.Share] = queue.SimpleQueue()
    for share in shares:
        free_shares.put(share)

    def run(point: Point, received_signals: list[int]) -> None:
        if received_signals:
            return
        if _finished(point) and not _has_newer_inputs(point):
            print(f"skipped  {point.workdir.name}", flush=True)
            return
        point.workdir.mkdir(parents=True, exist_ok=True)
        log_file = point.workdir / "log.txt"
        share = free_shares.get()
        try:
            child = _start([*command, *_arguments(point)], share, log_file)
            children.add(child)
            child.wait()
        finally:
            free_shares.put(share)
        if child.returncode == 0:
            print(f"finished {point.workdir.name}", flush=True)
        elif not received_signals:
            failures.append(point)
            last_line = log_file.read_text(errors="replace").strip().rpartition("\n")[2]
            print(f"FAILED   {point.workdir.name}: {last_line} (see {log_file})", flush=True)

    # A point that borrows a dense model starts only once all of those have been trained.
    first_wave = [point for point in points if not point.borrows_dense]
    second_wave = [point for point in points if point.borrows_dense]
    with (
        process.deferred_signals() as received,
        concurrent.futures.ThreadPoolExecutor(len(shares)) as pool,
    ):
        for wave in (first_wave, second_wave):
            running = {pool.submit(run, point, received) for point in wave}
            while running:
                done, running = concurrent.futures.wait(running, timeout=0.2)
                for future in done:
                    future.result()  # Raises what the thread raised.
                while received and children:
                    children.pop().terminate()  # Each saves a checkpoint before it exits.
    if received:
        raise Interrupted(received[0])
    return failures


def _start(command: list[str], share: devices.Share, log_file: Path) -> subprocess.Popen[bytes]:
    if share.cores and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, share.cores)  # Binds this thread alone, and the child inherits it.
    env = os.environ | share.env
    if Path.cwd() == _ROOT:  # A checkout need not be installed.
        env["PYTHONPATH"] = os.pathsep.join(filter(None, [str(_ROOT), env.get("PYTHONPATH")]))
    with log_file.open("ab") as output:
        return subprocess.Popen(command, env=env, stdout=output, stderr=output)


if __name__ == "__main__":
    cli.run(main)
