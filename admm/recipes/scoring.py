"""Scoring models beside the dense one on held-out examples, with each figure's uncertainty.

`compare` runs the models. `mean` and `share` give a figure with its interval. `shuffled` and `deal`
hold the examples out. `observe` and `figures` score a language model, for both recipes.
"""

import collections
import itertools
import math
import time
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from admm.jobs.errors import UserError
from admm.pretrained import devices
from admm.recipes.run import Progress

_Z = 1.96  # Standard errors on each side of a 95% interval.
_ONE_SIDED_Z = 1.645  # The same, for a bound that may err on one side alone.
_LARGEST_LOSS = 700  # The exponential of a larger one overflows.
TASK = "causal language model"  # The one that both recipes have.


# From a batch to a model's output for it.
Predictor = Callable[[Any], Any]
Item = TypeVar("Item")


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
    classes: Callable[[list[Any], list[Any]], dict[str, list[int]]] | None = None,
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
      classes: as `figures`, to the result of `answers_by_class`.
    """
    observed: dict[str, list[Any]] = {name: [] for name in predictors}
    seconds = dict.fromkeys(predictors, 0.0)
    progress = Progress(title)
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
        progress.reach(len(observed["dense"]), count)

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
    scores = {"examples": count, "models": values, "intervals": intervals}
    if classes:
        scores["classes"] = {name: classes(observed[name], observed["dense"]) for name in observed}
    return scores


def answers_by_class(
    answers: Iterable[set[tuple[Any, ...]]], dense_answers: Iterable[set[tuple[Any, ...]]]
) -> dict[str, list[int]]:
    """Returns for each class the answers that both models give, and the larger of their counts.

    Their ratio is the lower of the class's recall and its precision. Each example has a set of
    answers, and an answer begins with the name of its class.
    """
    given: collections.Counter[str] = collections.Counter()
    given_by_dense = given.copy()
    given_by_both = given.copy()
    for found, dense in zip(answers, dense_answers, strict=True):
        given.update(name for name, *_ in found)
        given_by_dense.update(name for name, *_ in dense)
        given_by_both.update(name for name, *_ in found & dense)
    larger_counts = given | given_by_dense
    return {name: [given_by_both[name], larger_counts[name]] for name in sorted(larger_counts)}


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


def shuffled(items: Sequence[Item]) -> list[Item]:
    """Returns the items in a random order that depends only on their number.

    It does not depend on --seed, so all seeds and methods are scored on the same examples.
    """
    order = np.random.default_rng(0).permutation(len(items))
    return [items[index] for index in order]


def deal(
    items: Sequence[Item],
    scored: int,
    reserved: int = 0,
    group_of: Callable[[Item], Hashable] | None = None,
) -> dict[str, list[Item]]:
    """Cuts shuffled items into "test", "validation" and "rest".

    For example, 10 items with `scored=4` give parts of 4, 4 and 2. With `reserved=3` they give
    4, 3 and 3.

    Args:
      items: the result of `shuffled`.
      scored: how many items the test split takes, and the validation split after it.
      reserved: how many groups are left for the rest, even if the other parts then fall short.
      group_of: items for which it gives the same key stay in one part, which may then get a few
        more than `scored`. By default each item is a group of its own.
    """
    groups: dict[Hashable, list[Item]] = {}
    for index, item in enumerate(items):
        key = group_of(item) if group_of else index
        groups.setdefault(key, []).append(item)

    waiting = list(groups.values())[::-1]  # The next group is the last one.
    parts: dict[str, list[Item]] = {"test": [], "validation": []}
    for part in parts.values():
        while len(part) < scored and len(waiting) > reserved:
            part.extend(waiting.pop())
    parts["rest"] = list(itertools.chain.from_iterable(reversed(waiting)))
    return parts


def observe(
    logits: jax.typing.ArrayLike, dense_logits: jax.typing.ArrayLike, tokens: jax.typing.ArrayLike
) -> list[np.ndarray]:
    """Returns [agreement, KL, loss] for each window, from logits as [window, place, token]."""
    means = np.asarray(_means_by_window(logits, dense_logits, tokens))
    if not np.all(means[:, 2] < _LARGEST_LOSS):
        raise UserError("The model's loss is not finite; its weights may be damaged.")
    return list(means)


@jax.jit
def _means_by_window(logits: Array, dense_logits: Array, tokens: Array) -> Array:
    windows, places = tokens.shape
    following = jnp.roll(tokens, -1, axis=1)
    by_place = [jax.lax.collapse(array, 0, 2) for array in (logits, dense_logits, following)]
    # On a CPU, one place at a time keeps the temporary arrays in the cache.
    at_once = places if devices.is_accelerator() else None
    found = jax.lax.map(lambda place: _at_place(*place), by_place, batch_size=at_once)
    same_token, divergence, loss = found.T.reshape(3, windows, places)
    # The last place of a window has no token to predict.
    return jnp.stack([same_token.mean(1), divergence.mean(1), loss[:, :-1].mean(1)], axis=1)


def _at_place(logits: Array, dense_logits: Array, next_token: Array) -> Array:
    logits = logits.astype(jnp.float32)
    dense_logits = dense_logits.astype(jnp.float32)
    log_p = jax.nn.log_softmax(dense_logits)
    log_q = jax.nn.log_softmax(logits)
    divergence = jnp.sum(jnp.exp(log_p) * (log_p - log_q))
    # argmax is slow on a CPU. Instead, ask whether the dense model's choice has the largest logit.
    is_dense_choice = dense_logits == dense_logits.max()
    same_token = jnp.where(is_dense_choice, logits, -jnp.inf).max() == logits.max()
    return jnp.stack([same_token, divergence, -log_q[next_token]])


def figures(observed: list[np.ndarray]) -> dict[str, Figure]:
    """Agreement is the share of places where the likeliest next token is the dense model's."""
    agreement, divergence, loss = np.transpose(observed)
    log_perplexity = mean(loss)
    return {
        "agreement": share(agreement),
        "KL": mean(divergence),
        "perplexity": Figure(*(math.exp(min(x, _LARGEST_LOSS)) for x in log_perplexity)),
    }
