"""From settings to a run, as a list of stages. The pruning methods differ only here.

With two rounds of three iterations toward 100 weights, --method=admm has these stages:

  dense ...          the dense steps, in up to ten parts
  admm, admm, admm   one for each iteration, toward 200 weights
  admm, admm, admm   toward 100; the first begins with a cut to 200
  retrain ...        in up to ten parts; the first begins with a cut to 100
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import admm
from admm import Layers, extend
from admm.extend import Keep, Named
from admm.jobs.errors import UserError, blame_user
from admm.jobs.settings import read_keep, read_patterns, read_per_layer
from experiments.config import SCORES, BaseConfig, Experiment
from experiments.task import Metric, Task

_OPTIMIZERS = {"adam": optax.adam, "sgd": functools.partial(optax.sgd, momentum=0.9)}
_PARTS = ("keep", "rho", "score")
# Training phases are logged in ten parts, unless the parts would be shorter than this.
_SHORTEST_PART = 200
# The most ADMM iterations after which the model is evaluated.
_MOST_EVALUATIONS = 30
# Retraining this long repays the time to compile it for the units that are left.
_WORTH_NARROWING = 2500
# The steps at a rate of 0 that fill the optimizer's state, for a score that reads it: at most so
# many, and this share of the steps that follow.
_GATHERING_STEPS, _GATHERING_SHARE = 100, 0.02


class Scope(NamedTuple):
    """What a budget applies to: the arguments `layers` and `exclude` of the library's functions."""

    layers: Layers | None
    exclude: tuple[str, ...]


class Setup(NamedTuple):
    """What stays the same throughout a run."""

    name: str  # Of the experiment.
    task: Task
    config: BaseConfig
    metric: Metric
    optimizer: Callable[[Any], optax.GradientTransformation]  # From the learning rate.
    scope: Scope
    keep: Keep  # The budget of the last cut.
    plan: extend.Plan  # That budget as counts, with the shapes of its leaves.
    parts: Mapping[str, Any]  # What the experiment's `pruning` gives.

    @property
    def is_decoupled(self) -> bool:
        """Whether ADMM has, or for a baseline would have, the default form and not the paper's."""
        return not (self.config.has_penalty or "rho" in self.parts or self.sets)

    @property
    def score(self) -> extend.Score | None:
        name = self.config.score or ("saliency" if self.is_decoupled else None)
        by_flag = functools.partial(admm.saliency, **SCORES[name]) if name else None
        return self.parts.get("score", by_flag)

    @property
    def sets(self) -> Named:
        """The `Onto` of each leaf that has one, which stands in the place of its mask."""
        return extend.sets_of(self.plan)

    @property
    def may_narrow(self) -> bool:
        """A set is defined for a layer's whole shape, so it rules out narrowing."""
        return bool(self.scope.layers) and not self.sets


class Iteration(NamedTuple):
    """One iteration of ADMM."""

    method: extend.Method  # The transitions of its round.
    round: int  # From 1.
    position: int  # From 0, within the round.


class Stage(NamedTuple):
    """Steps that end in one line of the log."""

    phase: str  # "dense", "score", "admm", "retrain" or "quantize". The baselines have no "admm".
    rates: np.ndarray  # The learning rate of each step.
    # Before the steps, prune to this budget. A `Method` is the round before, which makes its cut.
    cut: Keep | extend.Method | None = None
    restart: bool = False  # Before the steps, but after any ranking, reset the optimizer.
    iteration: Iteration | None = None
    evaluate: bool = True
    narrow: bool = False  # After the cut, stop computing the units that it has left dead.
    clear: bool = False  # Also zero their weights, so that later cuts spend nothing on them.
    shed: bool = False  # Within a round: narrow and clear, if enough units have faded away.


class _Round(NamedTuple):
    number: int  # From 1.
    start_step: int  # As schedules count: after --dense_steps, even with --init_from.
    rates: np.ndarray  # [iteration, step]
    # From all groups of a budget and those that it keeps in the end, to those that it keeps when
    # the round starts and when it ends. In the second of three, span(1000, 100) is (400, 200).
    span: Callable[[int, int], tuple[int, int]]


def make_setup(
    experiment: Experiment, config: BaseConfig, task: Task, traced: bool = True
) -> Setup:
    """Reads the budget and the experiment's own parts, and checks them against the model's shapes.

    The first release guessed budgets from names, and its checkpoints fit no others. Its runs are
    not `traced`, and so are never narrowed.
    """
    given = experiment.pruning(config)
    if not isinstance(given, Mapping):
        raise UserError(f"`pruning` must return a dict, not {given!r}.")
    parts = {name: part for name, part in given.items() if part is not None}
    if unknown := parts.keys() - set(_PARTS):
        raise UserError(f"`pruning` may give {', '.join(_PARTS)}, but not {min(unknown)}.")
    if experiment.optimizer:
        optimizer: Any = functools.partial(_with_plain_keys, experiment.optimizer, config)
    elif config.optimizer == "adamw":
        decayed = _matrices_in(task)
        optimizer = functools.partial(optax.adamw, weight_decay=config.weight_decay, mask=decayed)
    elif config.optimizer == "second_order":
        optimizer = functools.partial(admm.second_order, layers=task.layers)
    else:
        optimizer = _OPTIMIZERS[config.optimizer]

    params = task.shapes["params"]
    with blame_user():
        scope = Scope(task.layers if traced else None, read_patterns(config.exclude))
        keep = _final_keep(config, parts, params, scope)
        plan = extend.resolve(params, keep, *scope)
        setup = Setup(
            experiment.name, task, config, experiment.goal, optimizer, scope, keep, plan, parts
        )
        _check(setup)
    return setup


def _matrices_in(task: Task) -> Any:
    """Returns a tree like the parameters, which is true for the prunable leaves."""
    params = task.shapes["params"]
    matrices = extend.resolve(params, 1.0, task.layers).leaves
    return extend.map_at(extend.named(params), lambda path, _: path in matrices, params)


def _with_plain_keys(
    make: Callable[..., optax.GradientTransformation], config: BaseConfig, rate: Any
) -> optax.GradientTransformation:
    """Returns `make(config, rate)`, whose state holds random keys as integers that NumPy takes."""
    optimizer = optax.with_extra_args_support(make(config, rate))

    def is_key(leaf: Any) -> bool:
        return jax.dtypes.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)

    def plain(state: Any) -> Any:
        return jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, state)

    def typed(x: Any, like: Any) -> Any:
        return jax.random.wrap_key_data(x, impl=jax.random.key_impl(like)) if is_key(like) else x

    def update(gradients: Any, state: Any, params: Any, **extra_args: Any) -> Any:
        state = jax.tree.map(typed, state, optimizer.init(params))
        updates, state = optimizer.update(gradients, state, params, **extra_args)
        return updates, plain(state)

    return optax.GradientTransformationExtraArgs(
        lambda params: plain(optimizer.init(params)), update
    )


def _final_keep(config: BaseConfig, parts: Mapping[str, Any], params: Any, scope: Scope) -> Keep:
    if "keep" in parts:
        cut_step = config.dense_steps + config.prune_steps
        return extend.final_keep(parts["keep"], cut_step, cut_step + config.retrain_steps)
    if config.keep:
        return read_keep(config.keep)
    if config.compression:
        return _count_for_compression(config.compression, params, scope)
    raise UserError("Give exactly one of --keep and --compression (which is at least 1).")


def _count_for_compression(compression: float, params: Any, scope: Scope) -> int:
    """Returns how many weights the pruned layers may keep.

    The compression is that of the whole model. So at 10×, a model of 1,000 weights of which 30 are
    excluded may keep 100 - 30 of the others.
    """
    all_weights = extend.resolve(params, 1.0, scope.layers).quotas[0].total
    prunable = extend.resolve(params, 1.0, *scope).quotas[0].total
    excluded = all_weights - prunable
    count = math.floor(all_weights / compression) - excluded
    if count < 0:
        raise UserError(f"The excluded layers alone exceed --compression={compression}.")
    return count


def _check(setup: Setup) -> None:
    """Refuses what would otherwise fail, or go wrong in silence, only after dense training."""
    if not (setup.sets or any(quota.kept for quota in setup.plan.quotas)):
        raise UserError("The budget keeps no weight at all.")
    if setup.sets and setup.config.bits:
        raise UserError("--bits would move the weights out of the set of an admm.Onto.")
    if extend.is_scheduled(setup.parts.get("keep")) and setup.config.rounds > 1:
        raise UserError("A schedule for keep takes the place of rounds, so give --rounds=1.")
    _penalty(setup, setup.plan)  # A baseline does not use these flags, but they must be valid.

    def project(params: Any) -> Any:
        state = setup.optimizer(0.0).init(params)
        return admm.project(
            params, setup.keep, *setup.scope, score=setup.score, optimizer_state=state
        )

    if setup.score or setup.sets:
        jax.eval_shape(project, setup.task.shapes["params"])


def for_run(setup: Setup) -> list[Stage]:
    """Lists the stages."""
    config = setup.config
    dense_steps = 0 if config.init_from else config.dense_steps
    stages = _phase("dense", _cosine(config.learning_rate, dense_steps))
    if setup.score and config.method != "dense":
        # After --init_from the optimizer is fresh. Every run restarts it here, so that all agree.
        steps = np.clip(round(_GATHERING_SHARE * config.steps_after_dense), 4, _GATHERING_STEPS)
        stages.append(Stage("score", np.zeros(steps), restart=True, evaluate=False))
    with blame_user():
        pruning, last_cut = _pruning(setup)
    # The default form keeps the optimizer's moments throughout, as `admm.prune` does.
    for stage in pruning + _retraining(setup, last_cut):
        stages.append(stage._replace(restart=False) if setup.is_decoupled else stage)
    if config.bits:
        stages += _phase("quantize", _cosine(config.quantize_learning_rate, config.quantize_steps))
    return list(_warmed_up(stages, config.warmup_steps))


def _warmed_up(stages: list[Stage], warmup_steps: int) -> Iterator[Stage]:
    """Scales the rates down in the first steps after each restart of the optimizer."""
    share_at = optax.linear_schedule(0.0, 1.0, warmup_steps)
    steps_taken = 0
    for stage in stages:
        if stage.restart:
            steps_taken = 0
        if steps_taken < warmup_steps:
            shares = share_at(steps_taken + 1 + np.arange(len(stage.rates)))
            stage = stage._replace(rates=stage.rates * np.asarray(shares))
        if stage.phase != "score":  # Its rates are 0.
            steps_taken += len(stage.rates)
        yield stage


def _pruning(setup: Setup) -> tuple[list[Stage], Keep | extend.Method]:
    """Returns the stages between dense training and the last cut, and that cut."""
    config = setup.config
    cut: Keep | extend.Method = setup.keep
    if config.method == "oneshot":
        return [], cut
    rounds = list(_rounds(config))
    all_rates = np.concatenate([each.rates for each in rounds])
    if config.method == "dense":
        return _phase("retrain", all_rates.ravel()), cut
    is_of_first_release = not setup.scope.layers
    if config.method != "admm" and is_of_first_release:
        # Its baselines took all rounds as a single long one.
        rounds = [rounds[0]._replace(rates=all_rates, span=lambda total, kept: (total, kept))]

    stages = []
    for this_round in rounds:
        if config.method == "admm":
            method = _method(setup, this_round)
            first, *rest = _admm(config, this_round, method)
            if this_round.number > 1:  # The round before has yet to make its cut.
                first = first._replace(cut=cut)
            cut = method
        else:
            first, *rest = _baseline(setup, this_round)
        if this_round.number > 1:
            first = first._replace(narrow=setup.may_narrow, clear=True)
        stages += _with_shedding([first, *rest], setup)
    return stages, cut


def _retraining(setup: Setup, cut: Keep | extend.Method) -> list[Stage]:
    """Returns the stages that begin with the last cut."""
    config = setup.config
    if config.method == "oneshot":  # It spends the steps of pruning here too.
        rates = _cosine(config.prune_learning_rate, config.prune_steps + config.retrain_steps)
    else:
        rates = _cosine(config.retrain_learning_rate, config.retrain_steps)
    if config.method == "dense":
        return _phase("retrain", rates)

    prunes_whole_channels = bool(setup.plan.pools.sizes)
    narrows_anyway = config.rounds > 1 or config.narrow_steps > 0
    worthwhile = prunes_whole_channels or narrows_anyway or len(rates) >= _WORTH_NARROWING
    first, *rest = _phase("retrain", rates)
    stages = [first._replace(cut=cut, narrow=worthwhile and setup.may_narrow), *rest]
    # For one-shot pruning, this is the only round.
    return _with_shedding(stages, setup) if config.method == "oneshot" else stages


def _rounds(config: BaseConfig) -> Iterator[_Round]:
    """Yields rounds whose budgets fall by --round_factor each.

    With three rounds and a factor of 2, a final 100 of 1,000 weights go 1,000 → 400 → 200 → 100.
    """

    def kept_after(number: int, total: int, finally_kept: int) -> int:
        if number == 0:
            return total
        return round(min(config.round_factor ** (config.rounds - number) * finally_kept, total))

    def span(number: int, total: int, finally_kept: int) -> tuple[int, int]:
        return kept_after(number - 1, total, finally_kept), kept_after(number, total, finally_kept)

    start_step = config.dense_steps
    for number, iterations in enumerate(config.iterations, 1):
        decay = np.geomspace(1, config.prune_rate_decay, iterations * config.steps_per_iteration)
        rates = config.prune_learning_rate * decay.reshape(iterations, config.steps_per_iteration)
        yield _Round(number, start_step, rates, functools.partial(span, number))
        start_step += rates.size


def _budget_within(setup: Setup, this_round: _Round, count: Callable[[int, int], float]) -> Keep:
    """Returns the budget that keeps `count(at the round's start, at its end)` groups."""
    return extend.loosen(setup.keep, setup.plan, lambda *groups: count(*this_round.span(*groups)))


def _method(setup: Setup, this_round: _Round) -> extend.Method:
    """Returns the transitions of `admm.prune`, for one round."""
    params = setup.task.shapes["params"]
    keep = _budget_within(setup, this_round, lambda at_start, at_end: at_end)
    plan = extend.resolve(params, keep, *setup.scope)
    if extend.is_scheduled(setup.parts.get("keep")):
        keep = setup.parts["keep"]
    iterations, steps_per_iteration = this_round.rates.shape
    steps = extend.Steps(steps_per_iteration, iterations, this_round.start_step)
    form: Callable[..., extend.Method] = extend.Method
    if setup.is_decoupled:  # A later round tightens the budget from that of the round before.
        loosest = setup.config.round_factor if this_round.number > 1 else math.inf
        form = functools.partial(extend.Decoupled, loosest=loosest)
    method = form(
        keep,
        steps,
        *setup.scope,
        score=setup.score,
        total_steps=steps.cut_step + setup.config.retrain_steps,
        steer=setup.config.steer_rho or None,  # Without the flag, `admm.prune`'s rule decides.
        **_penalty(setup, plan),
    )
    method.check(params)
    return method


def _penalty(setup: Setup, plan: extend.Plan) -> dict[str, Any]:
    """Returns the arguments `rho`, `rho_final` and `epsilon` of `admm.prune`, by path."""

    def read(flag: str) -> Named | None:
        text = getattr(setup.config, flag)
        return plan.per_leaf(f"--{flag}", read_per_layer(flag, text, float)) if text else None

    epsilon = read("epsilon")
    if setup.is_decoupled:
        return {"epsilon": epsilon}
    if extend.is_scheduled(setup.parts.get("rho")):
        return {"rho": setup.parts["rho"], "epsilon": epsilon}
    first = plan.per_leaf("rho", setup.parts.get("rho", read("rho") or extend.RHO))
    last = read("rho_final")
    if last:
        last = {path: max(first[path], last[path]) for path in first}  # ρ never falls.
    return {"rho": first, "rho_final": last, "epsilon": epsilon}


def _admm(config: BaseConfig, this_round: _Round, method: extend.Method) -> Iterator[Stage]:
    """Yields a stage for each iteration."""
    evaluate_every = math.ceil(sum(config.iterations) / _MOST_EVALUATIONS)
    last = len(this_round.rates) - 1
    for index, rates in enumerate(this_round.rates):
        iteration = Iteration(method, this_round.number, index)
        evaluate = (last - index) % evaluate_every == 0
        yield Stage("admm", rates, restart=index == 0, iteration=iteration, evaluate=evaluate)


def _baseline(setup: Setup, this_round: _Round) -> Iterator[Stage]:
    """Yields a stage for each cut of `admm.iterative` or of `admm.gradual`."""
    config = setup.config
    rates = this_round.rates.ravel()
    is_gradual = config.method == "gradual"
    if is_gradual:
        cuts = extend.cubic_cuts(len(rates))
    else:
        cuts = extend.geometric_cuts(len(rates), config.iterative_rounds)
    ends = [cut.step for cut in cuts[1:]] + [len(rates)]
    evaluate_every = max(len(cuts) // 10, 1)

    for number, (cut, end) in enumerate(zip(cuts, ends, strict=True), 1):
        if extend.is_scheduled(setup.parts.get("keep")):
            keep = extend.keep_at(setup.parts["keep"], this_round.start_step + end)
        else:
            keep = _budget_within(setup, this_round, cut.kept)
        if is_gradual:
            evaluate = (len(cuts) - number) % evaluate_every == 0
            part = rates[cut.step : end]
            yield Stage("retrain", part, cut=keep, restart=number == 1, evaluate=evaluate)
        else:  # Han et al. retrain anew after each cut. With no steps, the next would rank blind.
            part = _cosine(config.prune_learning_rate, end - cut.step)
            yield Stage("retrain", part, cut=keep, restart=len(part) > 0)


def _with_shedding(stages: list[Stage], setup: Setup) -> list[Stage]:
    """Marks a stage to shed units once --narrow_steps have passed since the last that did."""
    interval = setup.config.narrow_steps
    if not (interval and setup.may_narrow):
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


def _phase(phase: str, rates: np.ndarray) -> list[Stage]:
    """Splits a phase into up to ten stages for the log. The first restarts the optimizer."""
    count = np.clip(len(rates) // _SHORTEST_PART, 1, 10)
    first, *rest = np.array_split(rates, count)
    return [Stage(phase, first, restart=True), *(Stage(phase, part) for part in rest)]


def _cosine(peak: float, steps: int) -> np.ndarray:
    return peak * (1 + np.cos(np.linspace(0, np.pi, steps, endpoint=False))) / 2
