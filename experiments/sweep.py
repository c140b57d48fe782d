"""Runs an experiment over a grid of flags, then writes tables and a plot.

  python -m experiments.sweep --experiment=lenet300 --grid=rho=1e-4,1e-3 --grid=seed=0,1 \\
      --workdir=DIR -- [flags for every point]
"""

import os
import sys
from pathlib import Path

from experiments import cli

# isort: split
from absl import flags

from admm.jobs.errors import UserError
from experiments.config import EXPERIMENT_HELP, find_experiment
from experiments.flags import parsing
from experiments.host import devices
from experiments.sweeps import workers
from experiments.sweeps.points import finished, grid_points
from experiments.sweeps.workers import ROOT


def _flags() -> flags.FlagValues:
    values = flags.FlagValues()
    flags.DEFINE_string("experiment", None, EXPERIMENT_HELP, values)
    flags.DEFINE_multi_string(
        "grid", None, "FLAG=A,B,... for each axis. Use ; between values that hold commas.", values
    )
    flags.DEFINE_string("workdir", None, "Folder for the points and the summary.", values)
    flags.DEFINE_integer("workers", 1, "Processes to run at once.", 1, flag_values=values)
    flags.DEFINE_integer(
        "lanes",
        None,
        "Points that a process trains at once, if they differ only in numbers. 1 gives each point "
        "a process. Default: as many as the device holds.",
        1,
        flag_values=values,
    )
    flags.DEFINE_integer("index", None, "Run this point alone, from 0.", 0, flag_values=values)
    flags.DEFINE_boolean("list", False, "Print each point's index, and stop.", values)
    flags.DEFINE_boolean(
        "share_dense", False, "Points that differ only in pruning train one dense model.", values
    )
    return values


def main(arguments: list[str]) -> None:
    if arguments[:1] == [workers.IN_LANES]:
        from experiments.sweeps.together import main as run_in_lanes

        run_in_lanes(*arguments[1:])
        return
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
    count = min(values.workers, len(chosen))
    if together and count > 1:
        raise UserError("Tasks that run each point together need --workers=1; or give --index.")
    if not together and (count > 1 or devices.slurm_tasks(os.environ) > 1):
        passed_on.append("--num_processes=1")  # Or else the runs would look for each other.

    lanes = 1 if together else values.lanes or 0
    commands = workers.Commands(_findable(values.experiment), passed_on, lanes)
    failures = workers.run_all(commands, chosen, _shares(count, together))
    results = [None if point in failures else finished(point) for point in points]
    if values.index is None or all(results):
        from experiments.reporting import comparison  # Matplotlib is slow to import.

        grid_values = [point.values for point in points]
        print(comparison.report(folder, grid_values, results, experiment.goal))
    if failures:
        names = ", ".join(point.workdir.name for point in failures)
        raise UserError(f"{len(failures)} of {len(chosen)} points failed: {names}.")


def _findable(experiment: str) -> str:
    """Returns a name or a FILE.py, in which no project's own experiments/ can mislead a worker."""
    if experiment.endswith(".py"):
        return experiment
    file = Path(sys.modules[f"experiments.{experiment}"].__file__ or "").resolve()
    return experiment if file.parent == ROOT / "experiments" else str(file)


def _tasks_run_together(folder: Path, index: int | None) -> bool:
    """The tasks of one srun share each run only if all of them were given the same points."""
    if devices.slurm_tasks(os.environ) == 1:
        return False
    return index is None or devices.tasks_agree(os.environ, folder, str(index))


def _shares(count: int, together: bool) -> list[devices.Share]:
    """Returns a part of the machine for each of this process's workers."""
    task, tasks = (0, 1) if together else devices.seat(os.environ)
    if tasks * count == 1:
        return [devices.Share(cores=(), env={})]
    shares = devices.shares(devices.this_machine(), tasks * count, os.environ)
    if tasks > 1:
        share = shares[task % len(shares)]
        return [share._replace(cores=())]  # Slurm has given each task its cores.
    if len(shares) < count:
        print(f"Running {len(shares)} processes at once, one on each core.")
    return shares


if __name__ == "__main__":
    cli.run(main)
