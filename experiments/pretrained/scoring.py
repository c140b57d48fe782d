"""Scoring models beside the dense one on held-out examples, with each figure's uncertainty."""

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from experiments.pretrained import progress

_Z = 1.96  # Standard errors on each side of a 95% interval.
_ONE_SIDED_Z = 1.645  # The same, for a bound that may err on one side alone.

# From a batch to a model's output for it.
Predictor = Callable[[Any], Any]


class Figure(NamedTuple):
    """A measured value, with its 95% interval for the chance in which examples were scored."""

    value: float
    low: float
    high: float


# A share of no chances, as when neither model finds any entity. It is null in results.json.
UNKNOWN_SHARE = Figure(math.nan, 0.0, 1.0)


def compare(
    predictors: Mapping[str, Predictor],
    batches: Iterable[Any],
    count: int,
    observe: Callable[[Any, Any, Any], Sequence[Any]],
    figures: Callable[[list[Any], list[Any]], dict[str, Figure]],
    *,
    title: str,
    timed: bool,
) -> dict[str, Any]:
    """Runs all models on the batches, and returns one entry of "scores" in results.json.

    Args:
      predictors: the models by name. One of them is "dense".
      batches: what the predictors take.
      count: the number of examples in all batches.
      observe: from a model's output, the dense model's output and the batch, to what must be kept
        of each example. The whole outputs of a language model would not fit in memory.
      figures: from all that was kept for a model, and for the dense model, to named figures.
      title: begins the lines of progress.
      timed: whether to record "ms", the milliseconds for an example. The models take turns on
        each batch, so that a busy machine slows them alike.
    """
    observed: dict[str, list[Any]] = {name: [] for name in predictors}
    seconds = dict.fromkeys(predictors, 0.0)
    show_progress = progress.meter(title)
    for number, batch in enumerate(batches):
        outputs = {}
        for name, predict in predictors.items():
            if timed and number == 0:  # The first call allocates memory.
                predict(batch)
            started = time.perf_counter()
            outputs[name] = predict(batch)
            seconds[name] += time.perf_counter() - started
        for name, output in outputs.items():
            observed[name].extend(observe(output, outputs["dense"], batch))
        show_progress(len(observed["dense"]), count)

    values: dict[str, dict[str, float | None]] = {}
    intervals = {}
    for name in predictors:
        found = figures(observed[name], observed["dense"])
        values[name] = {}
        for key, figure in found.items():
            values[name][key] = None if figure is UNKNOWN_SHARE else figure.value
        intervals[name] = {key: [figure.low, figure.high] for key, figure in found.items()}
        if timed:
            values[name]["ms"] = 1e3 * seconds[name] / count
    return {"examples": count, "models": values, "intervals": intervals}


def figure_of(scores: dict[str, Any], model: str, measure: str) -> Figure:
    """Reads one figure from a result of `compare`."""
    value = scores["models"][model][measure]
    return UNKNOWN_SHARE if value is None else Figure(value, *scores["intervals"][model][measure])


def mean(values: ArrayLike, groups: ArrayLike | None = None) -> Figure:
    """Averages one value for each example. Examples with the same number in `groups` may be alike.

    A single example shows no spread, and its interval has no width.
    """
    value, variance, _ = _ratio(values, None, groups)
    margin = _Z * math.sqrt(variance)
    return Figure(value, value - margin, value + margin)


def share(
    hits: ArrayLike, chances: ArrayLike | None = None, groups: ArrayLike | None = None
) -> Figure:
    """Returns Σ hits / Σ chances, which lies between 0 and 1. By default an example is one chance.

    The interval is Wilson's, which keeps a width when every chance is a hit: 50 of 50 gives 93% to
    100%. Chances in one example or group tend to go the same way. So it counts as many chances as
    would give the measured variance if they were independent.
    """
    if not np.size(hits) or (chances is not None and not np.any(chances)):
        return UNKNOWN_SHARE
    value, variance, units = _ratio(hits, chances, groups)
    trials = value * (1 - value) / variance if variance > 1e-12 else units
    return _wilson(value, trials, _Z)


def independent_trials(figure: Figure) -> float:
    """Returns how many independent chances a result of `share` is worth.

    Each end x of Wilson's interval solves (value − x)² = z² x (1 − x) / trials. The end that is
    farther from the value is used, since the other may be the value itself.
    """
    if math.isnan(figure.value):
        return 0.0
    end = figure.low if figure.value > 0.5 else figure.high
    return _Z**2 * end * (1 - end) / (figure.value - end) ** 2


def lower_bound(figure: Figure) -> float:
    """Returns what a result of `share` is at least, with 95% confidence.

    That is a little above `figure.low`, which leaves half of the 5% for the other side.
    """
    if math.isnan(figure.value):
        return 0.0
    return _wilson(figure.value, independent_trials(figure), _ONE_SIDED_Z).low


def bound_if_all_agree(trials: int) -> float:
    """Returns the `lower_bound` of a share in which every one of the trials is a hit."""
    return trials / (trials + _ONE_SIDED_Z**2)


def trials_to_prove(least_share: float) -> int:
    """Returns the fewest trials for which `bound_if_all_agree` reaches a share below 1."""
    return math.ceil(_ONE_SIDED_Z**2 * least_share / (1 - least_share))


def _wilson(value: float, trials: float, z: float) -> Figure:
    pull = z**2 / trials
    centre = (value + pull / 2) / (1 + pull)
    margin = math.sqrt(pull * value * (1 - value) + pull**2 / 4) / (1 + pull)
    return Figure(value, max(centre - margin, 0.0), min(centre + margin, 1.0))


def _ratio(
    totals: ArrayLike, counts: ArrayLike | None, groups: ArrayLike | None
) -> tuple[float, float, int]:
    """Returns Σ totals / Σ counts, its variance, and the number of groups with any counts."""
    totals = np.asarray(totals, np.float64)
    counts = np.ones_like(totals) if counts is None else np.asarray(counts, np.float64)
    if groups is not None:
        totals = np.bincount(np.asarray(groups), totals)
        counts = np.bincount(np.asarray(groups), counts)
    value = totals.sum() / counts.sum()
    # Each group pulls the ratio away by what it has beyond its expected total.
    variance = np.sum((totals - value * counts) ** 2) / counts.sum() ** 2
    return float(value), float(variance), int(np.count_nonzero(counts))
