"""Scoring models beside the dense one on held-out examples, with each figure's uncertainty."""

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from experiments.pretrained import progress

_Z = 1.96  # Standard errors on each side of a 95% interval.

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
    pull = _Z**2 / trials
    centre = (value + pull / 2) / (1 + pull)
    margin = math.sqrt(pull * value * (1 - value) + pull**2 / 4) / (1 + pull)
    return Figure(value, max(centre - margin, 0.0), min(centre + margin, 1.0))


def _ratio(
    totals: ArrayLike, counts: ArrayLike | None, groups: ArrayLike | None
) -> tuple[float, float, int]:
    """Returns Σ totals / Σ counts, its variance, and the number of groups that count in it."""
    totals = np.asarray(totals, np.float64)
    counts = np.ones_like(totals) if counts is None else np.asarray(counts, np.float64)
    if groups is not None:
        totals = np.bincount(np.asarray(groups), totals)
        counts = np.bincount(np.asarray(groups), counts)
    value = totals.sum() / counts.sum()
    # Each group pulls the ratio away by what it has beyond its expected total.
    variance = np.sum((totals - value * counts) ** 2) / counts.sum() ** 2
    return float(value), float(variance), int(np.count_nonzero(counts))
