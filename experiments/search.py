"""Finds the highest compression whose metric on validation data stays near the dense model's.

  python -m experiments.search --experiment=lenet300 --max_drop=0.2 --workdir=DIR -- [flags]

The flags set the recipe of every trial. The preset's budget, or --compression, is the first guess.
Each trial is an ordinary run, so repeating the command resumes the search.
"""

import contextlib
import itertools
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from experiments import cli

# isort: split
from absl import flags

from admm import extend
from admm.jobs import workdir
from admm.jobs.errors import UserError
from experiments.config import EXPERIMENT_HELP, BaseConfig, Experiment, Job, find_experiment
from experiments.flags import parsing
from experiments.host import cluster
from experiments.reporting import log
from experiments.task import Metric, Task
from experiments.training import stages

_DEFAULT_POINTS = 0.2  # What a metric in percent may lose.
_ORDINARY_RUNS = 5  # By default, a search takes the steps of this many runs.
_MOST_TRIALS = 10
_RESOLUTION = 1.04  # Closer compressions differ by less than two seeds do.


class Trial(NamedTuple):
    compression: float
    value: float  # Of the metric, on validation data.
    accepted: bool


class _Candidate(NamedTuple):
    """One run of the search."""

    folder: Path
    config: BaseConfig


def main(arguments: list[str]) -> None:
    values = flags.FlagValues()
    flags.DEFINE_string("experiment", None, EXPERIMENT_HELP, values)
    drop = (
        "How much worse the metric may be, in its own unit. For accuracy, in points: 0.2 if unset."
    )
    flags.DEFINE_float("max_drop", None, drop, flag_values=values)
    flags.DEFINE_string("workdir", None, "Folder for the trials and the winner.", values)
    flags.DEFINE_integer(
        "trials", None, "Compressions to try. Default: what five runs cost.", 1, flag_values=values
    )
    common = parsing.parse(values, arguments, __doc__, required=("experiment", "workdir"))
    experiment = find_experiment(values.experiment)
    max_drop = _max_drop(values.max_drop, experiment.goal)
    config, job = parsing.read_settings(experiment, common)
    if job.workdir:
        raise UserError("Give --workdir to the search, before the --.")
    if config.method == "dense":
        raise UserError("--method=dense prunes nothing, so there is nothing to search.")
    if parsing.experiment_flags(experiment, common)["keep"].present:
        raise UserError("The search sets one budget for all layers; leave out --keep.")
    if experiment.pruning(config).get("keep") is not None:
        raise UserError("The search sets one budget for all layers, but `pruning` gives its own.")
    run(experiment, config, job, Path(values.workdir).expanduser(), max_drop, values.trials)


def _max_drop(given: float | None, metric: Metric) -> float:
    if given is None and metric.percent:
        return _DEFAULT_POINTS
    if given is None:
        raise UserError(f"Give --max_drop: by how much the {metric.label} may be worse than dense.")
    if not 0 <= given < (100 if metric.percent else math.inf):
        limit = "below 100 points" if metric.percent else "any finite number"
        raise UserError(f"--max_drop must be from 0 to {limit}, not {given}.")
    return given


def run(
    experiment: Experiment,
    config: BaseConfig,
    job: Job,
    folder: Path,
    max_drop: float,
    count: int | None = None,
) -> dict[str, Any]:
    """Searches, and returns the results of the winner, which alone sees the test set.

    Args:
      experiment: the task and its metric.
      config: the recipe of every trial. Its budget is the first guess.
      job: how the trials execute.
      folder: for the trials, and for copies of the winner's files.
      max_drop: what a trial may lose of the metric, as `Metric.drop` counts it.
      count: the most trials. By default, `affordable_trials`.
    """
    # Only now, so that a bad flag fails fast.
    from experiments.classification import task_of
    from experiments.reporting import plots
    from experiments.training import pipeline

    cluster.connect(job, config.without_files())
    first, highest = _range(experiment, config, task_of(experiment, config, job))
    metric = experiment.goal
    key = f"validation_{metric.name}"
    count = count or affordable_trials(config)

    def train(candidate: _Candidate, score_test: bool = False) -> dict[str, Any]:
        trial_job = replace(job, workdir=str(candidate.folder), score_test=score_test)
        return pipeline.run(experiment, candidate.config, trial_job)

    def open_workdir() -> None:
        stack.enter_context(workdir.locked(folder))
        if not (folder / "trials").is_dir():
            workdir.check_unused(folder)

    with contextlib.ExitStack() as stack:
        cluster.on_leader(open_workdir)
        config = replace(config, keep="", compression=1.0)
        untouched = replace(config, method="dense", admm_iterations=0, retrain_steps=0, bits=0)
        dense_results = train(_Candidate(folder / "trials/dense", untouched))
        dense = dense_results["dense"][key]
        config = replace(config, init_from=str(folder / "trials/dense/dense.npz"))

        tried: list[Trial] = []
        winner: _Candidate | None = None
        while len(tried) < count:
            compression = next_compression(tried, first, highest)
            if compression is None:
                break
            candidate = _candidate(folder, config, compression, winner)
            value = train(candidate)["pruned"][key]
            accepted = round(metric.drop(dense, value), 9) <= max_drop
            tried.append(Trial(compression, value, accepted))
            if accepted:
                winner = candidate

        record = train(winner, job.score_test) if winner else {}
        record["search"] = {
            "max_drop": max_drop,
            f"dense_{key}": dense,
            "trials": [dict(zip(("compression", key, "accepted"), t, strict=True)) for t in tried],
        }

        def write_outputs() -> None:
            _copy_weights(folder, winner)
            plots.draw_search(folder / "search.png", tried, metric, dense, max_drop)
            workdir.write(folder / "results.json", record)

        cluster.on_leader(write_outputs)

    log.say(_table(tried, metric, dense))
    if not winner:
        unit = "points" if metric.percent else metric.label
        raise UserError(
            f"No compression that was tried stays within {max_drop:g} {unit} of dense. Allow a "
            "larger --max_drop, or train for longer."
        )
    on_test = record["pruned"].get(f"test_{metric.name}")
    score = "" if on_test is None else f", with {metric.format(on_test)} on the test set"
    log.say(f"The winner is {winner.config.compression:g}×{score}: {folder / 'pruned.npz'}.")
    if all(trial.accepted for trial in tried) and tried[-1].compression < highest:
        log.say("Every trial qualified, so more --trials may go higher.")
    return record


def next_compression(tried: list[Trial], first: float, highest: float) -> float | None:
    """Takes growing strides until the limit is bracketed, and then halves the bracket.

    If the limit lies at 100× and `first` is 10, the trials are 10, 20, 40, 160, 80, 113, 95.1 and
    so on. Returns None once the bracket is too narrow to halve.
    """
    if not tried:
        return min(_three_digits(first), highest)
    if any(trial.accepted for trial in tried):
        # What failed from the dense model may pass from a pruned one, so it is no limit for those.
        tried = list(itertools.dropwhile(lambda trial: not trial.accepted, tried))
    low = max((trial.compression for trial in tried if trial.accepted), default=1.0)
    high = min((trial.compression for trial in tried if not trial.accepted), default=math.inf)
    if high == math.inf:  # Nothing has failed yet.
        guess = low * 2 ** max(len(tried) - 1, 1)
    elif low == 1:  # Nothing has passed yet.
        guess = max(high / 2 ** len(tried), math.sqrt(high))
    else:
        guess = math.sqrt(low * high)
    guess = min(_three_digits(guess), highest)
    return guess if low * math.sqrt(_RESOLUTION) < guess < high else None


def affordable_trials(config: BaseConfig) -> int:
    """Counts the trials that, with one dense model, take the steps of five ordinary runs."""
    dense_steps = 0 if config.init_from else config.dense_steps
    saved_steps = (_ORDINARY_RUNS - 1) * dense_steps
    extra_trials = saved_steps // max(config.steps_after_dense, 1)
    return min(_ORDINARY_RUNS + extra_trials, _MOST_TRIALS)


def _candidate(
    folder: Path, config: BaseConfig, compression: float, winner: _Candidate | None
) -> _Candidate:
    """Returns the run for a trial. It prunes the `winner` so far further, if there is one."""
    name = f"{compression:g}x"
    config = replace(config, compression=compression)
    if winner:  # It has been through the early rounds.
        name += f"-from-{winner.config.compression:g}x"
        config = replace(config, continue_from=str(winner.folder / "pruned.npz"), rounds=1)
    return _Candidate(folder / "trials" / name, config)


def _range(experiment: Experiment, config: BaseConfig, task: Task) -> tuple[float, float]:
    """Returns the first guess, and the compression that leaves one weight for each layer."""
    setup = stages.make_setup(experiment, config, task)
    params, scope = task.shapes["params"], setup.scope
    [all_layers] = extend.resolve(params, 1.0, scope.layers).quotas
    [pruned_layers] = extend.resolve(params, 1.0, *scope).quotas
    excluded_weights = all_layers.total - pruned_layers.total
    fewest_weights = excluded_weights + len(pruned_layers.groupings)
    highest = math.floor(100 * all_layers.total / fewest_weights) / 100

    quotas = setup.plan.quotas
    if not all(isinstance(quota.budget, int | float) for quota in quotas):
        return 4.0, highest  # The preset's budget does not count weights.
    kept_weights = excluded_weights + sum(quota.kept for quota in quotas)
    return max(all_layers.total / kept_weights, 1.5), highest


def _three_digits(number: float) -> float:
    return float(f"{number:.3g}")


def _copy_weights(folder: Path, winner: _Candidate | None) -> None:
    """Copies the dense model and the winner to the top of the search's folder."""
    _copy(folder / "trials/dense/dense.npz", folder)
    for file in ("pruned.npz", "pruned.packed"):
        if winner and (winner.folder / file).exists():
            _copy(winner.folder / file, folder)
        else:  # An earlier search's copy; its trial still has it.
            (folder / file).unlink(missing_ok=True)


def _copy(source: Path, folder: Path) -> None:
    with extend.atomic_write(folder / source.name) as file:
        file.write(source.read_bytes())


def _table(trials: list[Trial], metric: Metric, dense: float) -> str:
    rows = [
        ["Trial", "Compression", "Validation", "Drop", ""],
        ["dense", "1×", metric.format(dense), "", ""],
    ]
    for number, (compression, value, accepted) in enumerate(trials, 1):
        verdict = "accepted" if accepted else "rejected"
        drop = format(metric.drop(dense, value), ".2f" if metric.percent else "#.3g")
        rows.append([str(number), f"{compression:g}×", metric.format(value), drop, verdict])
    return f"\n{extend.format_table(rows, right=(1, 2, 3))}\n"


if __name__ == "__main__":
    cli.run(main)
