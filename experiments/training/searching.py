"""The search for a budget. Each trial is an ordinary run, so replaying a search resumes it."""

import contextlib
import itertools
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from admm import extend
from admm.jobs import workdir
from admm.jobs.errors import UserError
from experiments.config import Config, Experiment, Job
from experiments.data import sources
from experiments.flags import budgets
from experiments.host import cluster
from experiments.models import variables
from experiments.reporting import log, trials
from experiments.reporting.trials import Trial
from experiments.training import pipeline

_ORDINARY_RUNS = 5  # By default, a search takes the steps of this many runs.
_MOST_TRIALS = 10
_RESOLUTION = 1.04  # Closer compressions differ by less than two seeds do.


class _Candidate(NamedTuple):
    """One run of the search."""

    folder: Path
    config: Config


def run(
    experiment: Experiment,
    config: Config,
    job: Job,
    folder: Path,
    max_drop: float,
    count: int | None = None,
) -> dict[str, Any]:
    """Searches, and returns the results of the winner, which alone sees the test set.

    Args:
      experiment: the model.
      config: the recipe of every trial. Its budget is the first guess.
      job: how the trials execute.
      folder: for the trials, and for copies of the winner's files.
      max_drop: the points of validation accuracy that a trial may lose.
      count: the most trials. By default, `affordable_trials`.
    """
    cluster.connect(job, config)
    first, highest = _range(experiment, config, job)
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
        dense_accuracy = dense_results["dense"]["validation_accuracy"]
        config = replace(config, init_from=str(folder / "trials/dense/dense.npz"))

        tried: list[Trial] = []
        winner: _Candidate | None = None
        while len(tried) < count:
            compression = next_compression(tried, first, highest)
            if compression is None:
                break
            candidate = _candidate(folder, config, compression, winner)
            accuracy = train(candidate)["pruned"]["validation_accuracy"]
            accepted = round(100 * (dense_accuracy - accuracy), 9) <= max_drop
            tried.append(Trial(compression, accuracy, accepted))
            if accepted:
                winner = candidate

        record = train(winner, job.score_test) if winner else {}
        record["search"] = {
            "max_drop": max_drop,
            "dense_validation_accuracy": dense_accuracy,
            "trials": [trial._asdict() for trial in tried],
        }

        def write_outputs() -> None:
            _copy_weights(folder, winner)
            trials.draw(folder / "search.png", tried, dense_accuracy, max_drop)
            workdir.write(folder / "results.json", record)

        cluster.on_leader(write_outputs)

    log.say(trials.describe(tried, dense_accuracy))
    if not winner:
        raise UserError(
            f"No compression that was tried stays within {max_drop:g} points of dense. Allow a "
            "larger --max_drop, or train for longer."
        )
    test_accuracy = record["pruned"].get("test_accuracy")
    score = "" if test_accuracy is None else f", with {test_accuracy:.2%} on the test set"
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


def affordable_trials(config: Config) -> int:
    """Counts the trials that, with one dense model, take the steps of five ordinary runs."""
    dense_steps = 0 if config.init_from else config.dense_steps
    saved_steps = (_ORDINARY_RUNS - 1) * dense_steps
    extra_trials = saved_steps // max(config.steps_after_dense, 1)
    return min(_ORDINARY_RUNS + extra_trials, _MOST_TRIALS)


def _candidate(
    folder: Path, config: Config, compression: float, winner: _Candidate | None
) -> _Candidate:
    """Returns the run for a trial. It prunes the `winner` so far further, if there is one."""
    name = f"{compression:g}x"
    config = replace(config, compression=compression)
    if winner:  # It has been through the early rounds.
        name += f"-from-{winner.config.compression:g}x"
        config = replace(config, continue_from=str(winner.folder / "pruned.npz"), rounds=1)
    return _Candidate(folder / "trials" / name, config)


def _range(experiment: Experiment, config: Config, job: Job) -> tuple[float, float]:
    """Returns the first guess, and the compression that leaves one weight for each layer."""
    data = sources.load(config.dataset, job.data_dir, config.image_size)
    model = experiment.model(data.classes)
    params = variables.shapes(model, data.image_shape)["params"]
    scope = budgets.scope(config, variables.trace(model, data.image_shape))

    [all_layers] = extend.resolve(params, 1.0, scope.layers).quotas
    [pruned_layers] = extend.resolve(params, 1.0, *scope).quotas
    excluded_weights = all_layers.total - pruned_layers.total
    fewest_weights = excluded_weights + len(pruned_layers.groupings)
    highest = math.floor(100 * all_layers.total / fewest_weights) / 100

    quotas = extend.resolve(params, budgets.final(config, params, scope), *scope).quotas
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
