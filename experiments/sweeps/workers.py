"""The processes of a sweep. Each runs one point, or several as lanes."""

import collections
import concurrent.futures
import contextlib
import json
import os
import queue
import re
import subprocess
import sys
from pathlib import Path
from typing import IO, Any, NamedTuple

from admm.jobs.errors import Interrupted
from experiments.config import BaseConfig
from experiments.host import devices, process
from experiments.sweeps.points import Point, arguments_of, finished, has_newer_inputs

ROOT = Path(__file__).resolve().parents[2]  # It holds both packages.
IN_LANES = "in-lanes"  # As the first argument of `admm sweep`, it starts `together.main`.
# How `success` and `failure` end a line. What a library has printed may stand before that.
_VERDICT = re.compile(r"(?P<verdict>finished|FAILED) +(?P<name>[^\s:]+)(: .*)?$")

_ADMM = [sys.executable, "-P", str(ROOT / "admm/__main__.py")]


class Commands(NamedTuple):
    experiment: str
    flags: list[str]  # For every point, beside its own.
    lanes: int  # The most in a process. 0 leaves that to the process.


def run_all(commands: Commands, points: list[Point], shares: list[devices.Share]) -> list[Point]:
    """Runs the points that have not finished, and returns those that failed.

    There is a thread for each share of the machine. A thread takes a free share, starts a process
    on it, and waits. The main thread passes Ctrl-C and SIGTERM on to the processes.
    """
    children: set[subprocess.Popen[str]] = set()
    failures: list[Point] = []
    free_shares: queue.SimpleQueue[devices.Share] = queue.SimpleQueue()
    for share in shares:
        free_shares.put(share)

    def run_alone(point: Point, share: devices.Share) -> None:
        log_file = point.workdir / "log.txt"
        arguments = [commands.experiment, *commands.flags, *arguments_of(point)]
        with log_file.open("a") as output:
            child = _start(arguments, share, output)
        children.add(child)
        if child.wait() == 0:
            print(success(point.workdir), flush=True)
        elif not received:
            failures.append(point)
            last_line = log_file.read_text(errors="replace").strip().rpartition("\n")[2]
            print(failure(point.workdir, last_line), flush=True)

    def run_in_lanes(group: list[Point], share: devices.Share) -> list[Point]:
        """Returns the points that the process has not reported, as when it ran out of memory."""
        command_lines = [[*commands.flags, *arguments_of(point)] for point in group]
        arguments = ["sweep", IN_LANES, commands.experiment, str(commands.lanes)]
        child = _start(arguments, share, subprocess.PIPE, stdin=subprocess.PIPE)
        children.add(child)
        left = {point.workdir.name: point for point in group}
        last_line = ""
        with child, (group[0].workdir / "log.txt").open("a") as log:
            assert child.stdin and child.stdout
            with contextlib.suppress(BrokenPipeError), child.stdin:
                json.dump(command_lines, child.stdin)
            for line in child.stdout:
                match = _VERDICT.search(line)
                if match and match["name"] in left:
                    print(match[0], flush=True)
                    point = left.pop(match["name"])
                    if match["verdict"] == "FAILED":
                        failures.append(point)
                else:  # It is of the whole process, as a traceback is.
                    log.write(line)
                    last_line = line.strip()
        if left and not received:
            print(
                f"The lanes stopped, so {len(left)} points run one by one. {last_line}", flush=True
            )
        return list(left.values())

    def run(group: list[Point]) -> None:
        share = free_shares.get()
        try:
            if len(group) > 1 and not received:
                group = run_in_lanes(group, share)
            for point in group:
                if not received:
                    run_alone(point, share)
        finally:
            free_shares.put(share)

    # A point that borrows a dense model starts only once all of those have been trained.
    first_wave = [point for point in points if not point.borrows_dense]
    second_wave = [point for point in points if point.borrows_dense]
    with (
        process.deferred_signals() as received,
        concurrent.futures.ThreadPoolExecutor(len(shares)) as pool,
    ):
        for wave in (first_wave, second_wave):
            groups = _groups(_unfinished(wave), len(shares), commands.lanes)
            running = {pool.submit(run, group) for group in groups}
            while running:
                done, running = concurrent.futures.wait(running, timeout=0.2)
                for future in done:
                    future.result()  # Raises what the thread raised.
                while received and children:
                    children.pop().terminate()  # Each saves a checkpoint before it exits.
    if received:
        raise Interrupted(received[0])
    return sorted(failures, key=points.index)


def success(workdir: Path) -> str:
    return f"finished {workdir.name}"


def failure(workdir: Path, reason: str) -> str:
    return f"FAILED   {workdir.name}: {reason} (see {workdir / 'log.txt'})"


def _unfinished(points: list[Point]) -> list[Point]:
    left = []
    for point in points:
        if finished(point) and not has_newer_inputs(point):
            print(f"skipped  {point.workdir.name}", flush=True)
        else:
            point.workdir.mkdir(parents=True, exist_ok=True)
            left.append(point)
    return left


def _groups(points: list[Point], workers: int, lanes: int) -> list[list[Point]]:
    """Puts points that can share a program together, in a group for each worker."""
    alike: dict[Any, list[Point]] = collections.defaultdict(list)
    for number, point in enumerate(points):
        if point.config and lanes != 1:
            alike[_constants(point.config)].append(point)
        else:
            alike[number].append(point)
    return [
        group[worker::workers]
        for group in alike.values()
        for worker in range(min(workers, len(group)))
    ]


def _constants(config: BaseConfig) -> Any:
    """The settings that are part of the compiled step, and those of the task's data."""
    data_files = set(config.marked("file")) - set(BaseConfig.marked("file"))
    return tuple(
        getattr(config, name) for name in [*config.marked("compiled"), *sorted(data_files)]
    )


def _start(
    arguments: list[str], share: devices.Share, output: IO[str] | int, stdin: int | None = None
) -> subprocess.Popen[str]:
    if share.cores and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, share.cores)  # Binds this thread alone, and the child inherits it.
    env = os.environ | share.env
    if Path.cwd() == ROOT:  # A checkout need not be installed.
        env["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), env.get("PYTHONPATH")]))
    streams: dict[str, Any] = {"stdin": stdin, "stdout": output, "stderr": subprocess.STDOUT}
    return subprocess.Popen([*_ADMM, *arguments], env=env, errors="replace", **streams)
