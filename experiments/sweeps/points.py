"""The points of a sweep: their flags, their workdirs, and whether they have finished."""

import dataclasses
import hashlib
import itertools
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

from admm.jobs import workdir
from admm.jobs.errors import UserError
from admm.jobs.settings import defaults_of
from experiments.config import BaseConfig, Experiment
from experiments.flags import parsing
from experiments.reporting import log
from experiments.task import Metric

_MOST_POINTS = 10_000


class Point(NamedTuple):
    """One run of a sweep."""

    values: dict[str, str]  # On each axis of the grid. Empty where its method ignores the flag.
    workdir: Path
    arguments: list[str]  # The run's whole command line.
    config: BaseConfig | None  # None if the values are invalid: that point alone will fail.
    borrows_dense: bool  # It starts from another point's dense model, and must wait for it.
    score_test: bool
    metric: Metric


def grid_points(
    experiment: Experiment, grid: list[str], common: list[str], folder: Path, share_dense: bool
) -> list[Point]:
    """Returns every combination of the grid's values. The last axis varies fastest.

    Of the combinations that differ only in flags which their method ignores, the first stands for
    all.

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
    seen = set()
    for combination in itertools.product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        place = folder.resolve() / _folder_name(values)
        arguments = [*common, *(f"--{name}={value}" for name, value in values.items())]
        config = _config(experiment, arguments)
        ignored = config.ignored if config else []
        shown = {name: "" if name in ignored else value for name, value in values.items()}
        identity = tuple(shown.values())
        if identity in seen:
            continue
        seen.add(identity)

        borrows_dense = False
        if share_dense and config and not config.init_from:
            dense_values = tuple(values[name] for name in axes if name not in pruning_flags)
            dense_workdir = dense_workdirs.setdefault(dense_values, place)
            if dense_workdir != place:
                borrows_dense = True
                config = dataclasses.replace(config, init_from=str(dense_workdir / "dense.npz"))
                arguments.append(f"--init_from={config.init_from}")
        arguments.append(f"--workdir={place}")
        found.append(
            Point(shown, place, arguments, config, borrows_dense, known.score_test, experiment.goal)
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


def finished(point: Point) -> dict[str, Any] | None:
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


def has_newer_inputs(point: Point) -> bool:
    """Such a point is started again, and then compares the files' contents with its own."""
    assert point.config
    finished_at = (point.workdir / "results.json").stat().st_mtime
    names = [getattr(point.config, flag) for flag in point.config.marked("file")]
    files = [Path(name).expanduser() for name in names if name]
    return any(file.exists() and file.stat().st_mtime > finished_at for file in files)


def arguments_of(point: Point) -> list[str]:
    """A point trains its own dense model if the one that it would borrow was never written."""
    if not (point.borrows_dense and point.config):
        return point.arguments
    stored = workdir.stored_settings(point.workdir)
    borrows = bool(stored["init_from"]) if stored else Path(point.config.init_from).exists()
    return point.arguments if borrows else [*point.arguments, "--init_from="]
