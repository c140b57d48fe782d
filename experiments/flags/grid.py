"""The points of a sweep."""

import hashlib
import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from admm.jobs.errors import UserError
from experiments.config import PRUNING_FIELDS, Config, Experiment
from experiments.flags import parsing

MOST_POINTS = 10_000


class Point(NamedTuple):
    """One run of a sweep."""

    values: dict[str, str]  # On each axis of the grid.
    workdir: Path
    arguments: list[str]  # The run's whole command line.
    config: Config | None  # None if the values are invalid: that point alone will fail.
    borrows_dense: bool  # It starts from another point's dense model, and must wait for it.
    score_test: bool = True
    earlier: Sequence[Config] = ()  # What the arguments meant in earlier releases.


def points(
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
    known = parsing.experiment_flags(experiment)
    parsing.parse(known, common, f"Flags of {experiment.name}.\n")
    if known["workdir"].present:
        raise UserError(
            "Give --workdir to the sweep, before the --; each point gets a folder in it."
        )
    axes = _axes(grid, set(known) - {"workdir", "score_test"})
    if math.prod(map(len, axes.values())) > MOST_POINTS:
        raise UserError(f"A sweep may have at most {MOST_POINTS:,} points.")

    found: list[Point] = []
    dense_workdirs: dict[tuple[str, ...], Path] = {}  # By the values that affect the dense model.
    for combination in itertools.product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        workdir = folder.resolve() / _folder_name(values)
        arguments = [*common, *(f"--{name}={value}" for name, value in values.items())]
        borrows_dense = False
        if share_dense and _config(experiment, arguments):
            dense_values = tuple(values[name] for name in axes if name not in PRUNING_FIELDS)
            dense_workdir = dense_workdirs.setdefault(dense_values, workdir)
            if dense_workdir != workdir:
                borrows_dense = True
                arguments.append(f"--init_from={dense_workdir / 'dense.npz'}")
        arguments.append(f"--workdir={workdir}")

        config = _config(experiment, arguments)
        point = Point(values, workdir, arguments, config, borrows_dense, known.score_test)
        if config and workdir.exists():
            point = point._replace(earlier=parsing.earlier_settings(experiment, arguments))
        found.append(point)
    return found


def _config(experiment: Experiment, arguments: list[str]) -> Config | None:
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
