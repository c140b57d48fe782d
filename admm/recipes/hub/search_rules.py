"""The decisions of a search: which model to try next, and which to choose. They run no model.

A candidate is known by the percentage of the dense model's operations that it keeps. It meets the
limit if its "bound" does: the agreement that its validation examples prove, with 95% confidence.
Its `weakest` figure must meet it too, which is that of a class, or of another text.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from admm.jobs.errors import UserError
from admm.recipes import scoring

PERCENTS = tuple(range(10, 96))  # The pruned candidates.
TABLE_BITS = range(2, 9)
_UNPACKING_BYTES = 10_000  # The nodes and constants that read a table of fewer than 8 bits.
_FIRST_PERCENT = 50
# A candidate takes minutes. It must have at most this share of the operations of the best so far.
_WORTHWHILE = 0.95
# A candidate that is aimed at the limit itself would miss it every other time. So the aim is
# higher, by this share of the disagreement that is allowed: 97.15% for a limit of 97%.
_CUSHION = 0.05
# For DistilBERT, two halvings of the operations cost about four times as much agreement as one.
_USUAL_POWER = 2.0
_LEAST_POWER, _MOST_POWER = 0.5, 5.0  # Beyond these, a fit has more likely followed chance.
# A small class has more of its examples near a boundary. It may disagree so many times as often.
CLASS_FACTOR = 3


class Weakness(NamedTuple):
    level: float  # The highest limit that this figure meets.
    figure: str  # In words, as in "96.50% on imdb".


def weakest(scores_by_text: Mapping[str, Any], model: str) -> Weakness:
    """Returns the lowest of a model's measured figures, on any text and in any class."""
    found = [Weakness(1.0, "")]
    for text, scores in scores_by_text.items():
        agreement = scores["models"][model]["agreement"]
        if agreement is not None:
            found.append(Weakness(agreement, f"{agreement:.2%} on {text}"))
        by_class = scores.get("classes", {}).get(model)
        if by_class:
            level, figure = worst_class(by_class)
            found.append(Weakness(level, f"{figure} on {text}"))
    return min(found)


def worst_class(by_class: Mapping[str, Sequence[int]]) -> Weakness:
    """Takes the result of `scoring.answers_by_class`, for the classes that either model gives.

    Some class always loses an answer by chance, so one is forgiven, two among over 10 classes, and
    three among over 100. A class that keeps 90 of 100 answers then meets 1 − 9 / 300, or 97%.
    """
    forgiven = math.ceil(math.log10(max(len(by_class), 2)))

    def level_and_share(name: str) -> tuple[float, float]:
        kept, answers = by_class[name]
        lost = max(answers - kept - forgiven, 0)
        return 1 - lost / (CLASS_FACTOR * answers), kept / answers

    name = min(by_class, key=level_and_share)
    level, _ = level_and_share(name)
    kept, answers = by_class[name]
    return Weakness(level, f"{kept:,} of {answers:,} {name}")


def is_likely_to_miss(agreement: scoring.Figure, limit: float) -> bool:
    """A standard error below the limit, more examples would seldom lift it enough for a proof."""
    return (agreement.value + agreement.high) / 2 < limit


def next_percent(bounds: Mapping[int, float], limit: float, possible: Sequence[int]) -> int | None:
    """Returns the percentage to try next, or None if no other is worth trying.

    Agreement falls with the operations. So the answer lies between the smallest candidate that
    met the limit and the largest that missed it. It is estimated, and rounded up.

    For example, with a limit of 97%:

        {100: 0.990}                          50, since nothing is known of pruning yet
        {100: 0.990, 50: 0.969}               53, a little above the near miss
        {100: 0.990, 50: 0.969, 53: 0.972}    None, since 51 or 52 would save too little
        {100: 0.985, 50: 0.900}               76

    Args:
      bounds: the figure to plan with for each candidate so far, by its percentage. Usually that is
        its bound. 100 is int8 alone.
      limit: the agreement that is asked for.
      possible: the percentages that the model can be pruned to.
    """
    if bounds[100] < limit:
        return None  # Pruning would only add to the loss of int8.
    smallest_met = min(percent for percent, bound in bounds.items() if bound >= limit)
    missed = [percent for percent, bound in bounds.items() if bound < limit]
    largest_missed = max(missed, default=0)
    aim = limit + min(_CUSHION * (1 - limit), (bounds[100] - limit) / 2)

    if len(bounds) == 1:
        estimate: float = _FIRST_PERCENT
    elif len(missed) > 1 and smallest_met == 100:
        # The last estimate was too bold. An embedder, for one, loses much from the start. So the
        # curve runs through both misses, and a cap on its power errs towards more operations.
        power = min(_power_between(bounds, largest_missed, min(missed)), _USUAL_POWER)
        estimate = _percent_at(aim, bounds, largest_missed, power)
    elif missed:
        power = _power_between(bounds, smallest_met, largest_missed)
        estimate = _percent_at(aim, bounds, largest_missed, power)
    else:
        estimate = _percent_at(aim, bounds, smallest_met, _USUAL_POWER)
        estimate = max(estimate, smallest_met / 2)  # Far from its point, the curve tells little.

    open_percents = []
    for percent in possible:
        if largest_missed < percent <= _WORTHWHILE * smallest_met and percent >= estimate:
            open_percents.append(percent)
    return min(open_percents, default=None)


def _percent_at(aim: float, bounds: Mapping[int, float], known: int, power: float) -> float:
    """Returns the percentage whose bound would be `aim`, on a curve through the candidate `known`.

    The first channels cost little, and the later ones ever more. So the curve is

        loss = c × halvings^power

    where the loss is how far a bound lies below that of int8 alone, and 25% is two halvings.
    """
    known_loss = bounds[100] - bounds[known]
    allowed_loss = max(bounds[100] - aim, 0)
    if known_loss <= 0:
        return 0.0  # Pruning has cost nothing so far.
    halvings = _halvings(known) * (allowed_loss / known_loss) ** (1 / power)
    return 100 * 0.5**halvings


def _power_between(bounds: Mapping[int, float], larger: int, smaller: int) -> float:
    """Returns the power for which that curve runs through two candidates, if there is one."""
    loss_of_larger = bounds[100] - bounds[larger]
    loss_of_smaller = bounds[100] - bounds[smaller]
    if loss_of_larger <= 0:
        return _USUAL_POWER
    growth_of_loss = math.log(loss_of_smaller / loss_of_larger)
    growth_of_halvings = math.log(_halvings(smaller) / _halvings(larger))
    return min(max(growth_of_loss / growth_of_halvings, _LEAST_POWER), _MOST_POWER)


def _halvings(percent: int) -> float:
    return math.log2(100 / percent)


class WeightCounts(NamedTuple):
    """The counts of the weights that can get smaller. In int8, each takes a byte."""

    table: int  # Of tokens.
    layers: int

    def bytes(self, percent: int, table_bits: int) -> float:
        return self.table * table_bits / 8 + self.layers * percent / 100


def next_to_fit(
    files: Mapping[tuple[int, int], int],
    weights: WeightCounts,
    most_bytes: int,
    possible: Sequence[int],
) -> tuple[int, int] | None:
    """Returns the percentage and the table's bits to try next, or None if nothing else fits.

    It prunes as little as it can, and then takes the most bits that fit. A file that fitted has
    missed the limit on agreement, so the next must have more bits, and is pruned more to make room.

    For a table of 96 MB in 8 bits, layers of 21 MB, and a limit of 75 MB:

        {(100, 8): 118 MB}                     (100, 4)
        {(100, 8): 118 MB, (100, 4): 70 MB}    (66, 5)

    Args:
      files: the bytes of each candidate so far, by its percentage and bits.
      weights: the model's counts.
      most_bytes: the limit.
      possible: the percentages that the model can be pruned to.
    """
    # Scales, biases and the graph, and whatever else has made a file larger than expected.
    other_bytes = max(size - weights.bytes(*tried) for tried, size in files.items())
    too_few_bits = max([bits for (_, bits), size in files.items() if size <= most_bytes], default=0)
    all_bits = [bits for bits in TABLE_BITS if bits > too_few_bits and (weights.table or bits == 8)]
    pruned_to = {percent for percent, _ in files if percent < 100}  # Each names its own files.

    fitting = []
    for percent, bits in itertools.product({100, *possible} - pruned_to, all_bits):
        added_bytes = _UNPACKING_BYTES if bits < 8 else 0
        size = weights.bytes(percent, bits) + other_bytes + added_bytes
        if size <= most_bytes:
            fitting.append((percent, bits))
    return max(fitting, default=None)  # The highest percentage, and of those the most bits.


def fastest_first(
    levels: Mapping[str, float], times: Mapping[str, float], limit: float
) -> list[str]:
    """Lists the models that meet the limit and are faster than "dense"."""
    meeting = [name for name, level in levels.items() if level >= limit]
    faster = [name for name in meeting if times[name] < times["dense"]]
    return sorted(faster, key=lambda name: times[name])


def check_enough_examples(count: int, limit: float) -> None:
    """Refuses a limit that `count` independent examples would not prove even if all agreed."""
    needed = scoring.trials_to_prove(limit)
    if count >= needed:
        return
    provable = math.floor(1000 * scoring.bound_if_all_agree(count)) / 10
    alternative = f" These prove a --min_agreement of at most {provable:g}%." if provable else ""
    raise UserError(
        f"To prove an agreement of {100 * limit:g}%, a search needs {needed:,} independent "
        f"validation examples, but there are {count:,}. Raise --scored_examples, and give more "
        f"--text or --images if need be.{alternative} --keep=100% --int8 needs no proof."
    )
