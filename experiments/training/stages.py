"""A run as a list of stages. The pruning methods differ only here.

With two rounds of three iterations toward 100 weights, --method=admm has these stages:

  dense ...          the dense steps, in up to ten parts
  admm, admm, admm   one for each iteration, toward 200 weights
  admm, admm, admm   toward 100; the first begins with a cut to 200
  retrain ...        in up to ten parts; the first begins with a cut to 100
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

import admm
from admm import extend
from admm.extend import Keep, Tree
from experiments.config import Config
from experiments.flags import budgets
from experiments.flags.budgets import Scope
from experiments.runs import legacy

# Training phases are logged in ten parts, unless the parts would be shorter than this.
_SHORTEST_PART = 200
# Gradual pruning cuts this often, as in Zhu and Gupta (2017).
_GRADUAL_INTERVAL = 100
# The most ADMM iterations after which the model is evaluated.
_MOST_EVALUATIONS = 30
# Retraining this long repays the time to compile it for the units that are left.
_WORTH_NARROWING = 2500


class Iteration(NamedTuple):
    """One iteration of ADMM toward `keep`."""

    round: int
    number: int  # From 1, within the round.
    total: int  # The iterations of the round.
    keep: Keep
    rho: dict[str, float]  # By path. For a steered leaf, only that of the first iteration counts.
    epsilon: dict[str, float]
    steered: dict[str, float]  # The leaves whose ρ follows the residuals, and how high it may go.


class Stage(NamedTuple):
    """Steps that end in one line of the log."""

    phase: str  # "dense", "admm", "retrain" or "quantize". The baselines have no "admm".
    rates: np.ndarray  # The learning rate of each step.
    cut: Keep | None = None  # Before the steps, prune to this budget.
    restart: bool = False  # Before the steps, reset the optimizer.
    iteration: Iteration | None = None
    evaluate: bool = True
    narrow: bool = False  # After the cut, give up the dead units for good.
    clear: bool = False  # Also zero their weights, so that later cuts spend nothing on them.
    shed: bool = False  # Within a round: narrow and clear, if enough units have faded away.


# From the groups that a budget keeps when a round starts and when it ends, to a count between them.
_Interpolation = Callable[[int, int], float]


class _Round(NamedTuple):
    number: int  # From 1.
    rates: np.ndarray  # [iteration, step]
    keep: Keep  # The budget at its end.
    between: Callable[[_Interpolation], Keep]  # Returns a budget on the way there.


def for_run(config: Config, params: Tree, scope: Scope) -> list[Stage]:
    """Lists the stages. `params` need only have shapes."""
    keep = budgets.final(config, params, scope)
    dense_steps = 0 if config.init_from else config.dense_steps
    stages = _parts("dense", _cosine(config.learning_rate, dense_steps))
    stages += _pruning(config, params, keep, scope)
    stages += _retraining(config, params, keep, scope)
    if config.bits:
        stages += _parts("quantize", _cosine(config.quantize_learning_rate, config.quantize_steps))
    return stages


def _pruning(config: Config, params: Tree, keep: Keep, scope: Scope) -> list[Stage]:
    """Returns the stages between dense training and the last cut."""
    if config.method == "oneshot":
        return []
    rounds = list(_rounds(config, params, keep, scope))
    if config.method == "dense":
        return _parts("retrain", np.concatenate([each.rates for each in rounds]).ravel())
    if config.method != "admm" and not scope.layers:
        between = partial(budgets.loosen, keep, params, scope)
        rounds = legacy.join_rounds(rounds, keep=keep, between=between)

    stages = []
    for index, this_round in enumerate(rounds):
        if config.method == "admm":
            first, *rest = _admm(config, this_round, params, scope)
        elif config.method == "iterative":
            first, *rest = _iterative(config, this_round)
        else:
            first, *rest = _gradual(config, this_round)
        if index > 0:
            # ADMM has yet to make the cut of the round before. A baseline makes its next one.
            cut = rounds[index - 1].keep if first.cut is None else first.cut
            first = first._replace(cut=cut, narrow=bool(scope.layers), clear=True)
        stages += _with_shedding([first, *rest], config, scope)
    return stages


def _retraining(config: Config, params: Tree, keep: Keep, scope: Scope) -> list[Stage]:
    """Returns the stages that begin with the last cut."""
    if config.method == "oneshot":  # It spends the steps of pruning here too.
        rates = _cosine(config.prune_learning_rate, config.prune_steps + config.retrain_steps)
    else:
        rates = _cosine(config.retrain_learning_rate, config.retrain_steps)
    if config.method == "dense":
        return _parts("retrain", rates)

    prunes_whole_channels = bool(extend.resolve(params, keep, *scope).pools.sizes)
    narrows_anyway = config.rounds > 1 or config.narrow_steps > 0
    worthwhile = prunes_whole_channels or narrows_anyway or len(rates) >= _WORTH_NARROWING
    first, *rest = _parts("retrain", rates)
    stages = [first._replace(cut=keep, narrow=worthwhile and bool(scope.layers)), *rest]
    # For one-shot pruning, this is the only round.
    return _with_shedding(stages, config, scope) if config.method == "oneshot" else stages


def _rounds(config: Config, params: Tree, keep: Keep, scope: Scope) -> Iterator[_Round]:
    """Yields rounds whose budgets fall by --round_factor each, down to `keep`.

    With three rounds and a factor of 2, a final 100 of 1,000 weights go 1,000 → 400 → 200 → 100.
    """

    def kept_after(number: int, total: int, finally_kept: int) -> int:
        if number == 0:
            return total
        return round(min(config.round_factor ** (config.rounds - number) * finally_kept, total))

    def between(number: int, interpolate: _Interpolation) -> Keep:
        def count(total: int, finally_kept: int) -> float:
            at_start = kept_after(number - 1, total, finally_kept)
            at_end = kept_after(number, total, finally_kept)
            return interpolate(at_start, at_end)

        return budgets.loosen(keep, params, scope, count)

    for number, iterations in enumerate(config.iterations, 1):
        decay = np.geomspace(1, config.prune_rate_decay, iterations * config.steps_per_iteration)
        rates = config.prune_learning_rate * decay.reshape(iterations, config.steps_per_iteration)
        keep_at_end = between(number, lambda at_start, at_end: at_end)
        yield _Round(number, rates, keep_at_end, partial(between, number))


def _with_shedding(stages: list[Stage], config: Config, scope: Scope) -> list[Stage]:
    """Marks a stage to shed units once --narrow_steps have passed since the last that did."""
    interval = config.narrow_steps
    if not (interval and scope.layers):
        return stages
    marked = []
    steps_since_shedding = 0
    for stage in stages:
        for piece in _pieces(stage, interval):
            due = steps_since_shedding >= interval
            marked.append(piece._replace(shed=due))
            if due:
                steps_since_shedding = 0
            steps_since_shedding += len(piece.rates)
    return marked


def _pieces(stage: Stage, longest: int) -> list[Stage]:
    """Splits a long stage, unless it is an iteration of ADMM."""
    if stage.iteration or len(stage.rates) <= longest:
        return [stage]
    first, *middle, last = np.split(stage.rates, range(longest, len(stage.rates), longest))
    return [
        stage._replace(rates=first, evaluate=False),
        *(Stage(stage.phase, rates, evaluate=False) for rates in middle),
        Stage(stage.phase, last, evaluate=stage.evaluate),
    ]


def _admm(config: Config, this_round: _Round, params: Tree, scope: Scope) -> Iterator[Stage]:
    """Yields a stage for each iteration."""
    plan = extend.resolve(params, this_round.keep, *scope)
    first_rho = budgets.per_leaf(config, "rho", plan)
    last_rho = budgets.per_leaf(config, "rho_final", plan)
    epsilon = budgets.per_leaf(config, "epsilon", plan)
    adaptive = plan.leaves if config.optimizer == "adam" else ()
    steered = extend.steered_leaves(plan, adaptive) if config.steer_rho else {}
    total = len(this_round.rates)
    evaluate_every = math.ceil(sum(config.iterations) / _MOST_EVALUATIONS)

    for index, rates in enumerate(this_round.rates):
        rho = {}
        for path, first in first_rho.items():
            last = max(first, last_rho[path])  # ρ never falls.
            rho[path] = float(admm.rho_at(index, total, first, last))
        number = index + 1
        iteration = Iteration(
            this_round.number, number, total, this_round.keep, rho, epsilon, steered
        )
        evaluate = (total - number) % evaluate_every == 0
        yield Stage("admm", rates, restart=number == 1, iteration=iteration, evaluate=evaluate)


def _iterative(config: Config, this_round: _Round) -> Iterator[Stage]:
    """Han et al. (2015): prune the same share of what is left, retrain, and repeat."""
    cuts = config.iterative_rounds
    for number, part in enumerate(np.array_split(this_round.rates.ravel(), cuts), 1):
        keep = this_round.between(partial(_geometric, number / cuts))
        rates = _cosine(config.prune_learning_rate, len(part))
        yield Stage("retrain", rates, cut=keep, restart=True)


def _gradual(config: Config, this_round: _Round) -> Iterator[Stage]:
    """Zhu and Gupta (2017): the weights still to be pruned fall with the cube of the time left."""
    steps = this_round.rates.size
    cuts = max(steps // _GRADUAL_INTERVAL, min(steps, 10))  # Ten, even in a short round.
    evaluate_every = max(cuts // 10, 1)
    for number, rates in enumerate(np.array_split(this_round.rates.ravel(), cuts), 1):
        keep = this_round.between(partial(_cubic, number / cuts))
        evaluate = (cuts - number) % evaluate_every == 0
        yield Stage("retrain", rates, cut=keep, restart=number == 1, evaluate=evaluate)


def _geometric(progress: float, at_start: int, at_end: int) -> float:
    return at_start ** (1 - progress) * at_end**progress


def _cubic(progress: float, at_start: int, at_end: int) -> float:
    return at_end + (at_start - at_end) * (1 - progress) ** 3


def _parts(phase: str, rates: np.ndarray) -> list[Stage]:
    """Splits a phase into up to ten stages for the log. The first restarts the optimizer."""
    count = np.clip(len(rates) // _SHORTEST_PART, 1, 10)
    first, *rest = np.array_split(rates, count)
    return [Stage(phase, first, restart=True), *(Stage(phase, part) for part in rest)]


def _cosine(peak: float, steps: int) -> np.ndarray:
    return peak * (1 + np.cos(np.linspace(0, np.pi, steps, endpoint=False))) / 2
