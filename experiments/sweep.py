"""Runs an experiment over a grid of flags, then writes a table, a CSV and a plot.

  python -m experiments.sweep --experiment=lenet300 --grid=rho=1e-4,1e-3 --grid=seed=0,1 \\
      --workdir=DIR -- [flags for every point]
"""

import concurrent.futures
import dataclasses
import os
import queue
import subprocess
import sys
from pathlib import Path
from typing import Any

from absl import flags

from admm.jobs import workdir
from admm.jobs.errors import Interrupted, UserError
from admm.jobs.settings import defaults_of
from experiments import cli
from experiments.config import find_experiment
from experiments.flags import grid, parsing, standard
from experiments.flags.grid import Point
from experiments.host import devices, signals, slurm
from experiments.reporting import comparison


def _flags() -> flags.FlagValues:
    values = flags.FlagValues()
    flags.DEFINE_string("experiment", None, "lenet5, lenet300, resnet20 or your own.", values)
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
    passed_on = standard.given()

    experiment = find_experiment(values.experiment)
    folder = Path(values.workdir).expanduser()
    points = grid.points(experiment, values.grid, common, folder, values.share_dense)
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
    command = [sys.executable, "-m", f"experiments.{values.experiment}", *passed_on]
    if not together and (workers > 1 or slurm.tasks(os.environ) > 1):
        command.append("--num_processes=1")  # Or else the runs would look for each other.

    failures = _run_all(command, chosen, _shares(workers, together))
    results = [None if point in failures else _finished(point) for point in points]
    if values.index is None or all(results):
        print(comparison.report(folder, points, results))
    if failures:
        names = ", ".join(point.workdir.name for point in failures)
        raise UserError(f"{len(failures)} of {len(chosen)} points failed: {names}.")


def _tasks_run_together(folder: Path, index: int | None) -> bool:
    """The tasks of one srun share each run only if all of them were given the same points."""
    if slurm.tasks(os.environ) == 1:
        return False
    return index is None or slurm.tasks_agree(os.environ, folder, str(index))


def _shares(workers: int, together: bool) -> list[devices.Share]:
    """Returns a part of the machine for each of this process's workers."""
    task, tasks = (0, 1) if together else slurm.seat(os.environ)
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
    for config in (point.config, *point.earlier):
        if not workdir.differences(
            defaults_of(config) | results["config"], dataclasses.asdict(config)
        ):
            return results if workdir.is_final(results, point.score_test) else None
    return None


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
        if _finished(point):
            print(f"skipped  {point.workdir.name}", flush=True)
            return
        point.workdir.mkdir(parents=True, exist_ok=True)
        log = point.workdir / "log.txt"
        share = free_shares.get()
        try:
            child = _start([*command, *point.arguments], share, log)
            children.add(child)
            child.wait()
        finally:
            free_shares.put(share)
        if child.returncode == 0:
            print(f"finished {point.workdir.name}", flush=True)
        elif not received_signals:
            failures.append(point)
            last_line = log.read_text(errors="replace").strip().rpartition("\n")[2]
            print(f"FAILED   {point.workdir.name}: {last_line} (see {log})", flush=True)

    # A point that borrows a dense model starts only once all of those have been trained.
    first_wave = [point for point in points if not point.borrows_dense]
    second_wave = [point for point in points if point.borrows_dense]
    with signals.deferred() as received, concurrent.futures.ThreadPoolExecutor(len(shares)) as pool:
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


def _start(command: list[str], share: devices.Share, log: Path) -> subprocess.Popen[bytes]:
    if share.cores and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, share.cores)  # Binds this thread alone, and the child inherits it.
    with log.open("ab") as output:
        return subprocess.Popen(command, env=os.environ | share.env, stdout=output, stderr=output)


if __name__ == "__main__":
    cli.run(main)
