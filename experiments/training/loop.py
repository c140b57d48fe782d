"""Takes a run through its stages, from any point at which it was saved.

Between two stages stand the transitions of `admm.prune`. There they run inside the compiled step.
Here they run on the host, so that a run can also be narrowed, evaluated and logged.
"""

import dataclasses
import time
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import admm
from admm import extend
from admm.extend import Named
from admm.jobs.errors import UserError
from experiments.config import Job
from experiments.host import cluster
from experiments.task import Variables
from experiments.training import feeding, narrowing, steps
from experiments.training.lanes import Order, Trained
from experiments.training.stages import Iteration, Setup, Stage
from experiments.training.steps import TrainState

# results.json always lists these. Another phase joins them only in a run that has it.
PHASES = ("dense", "admm", "retrain")


class RunArrays(NamedTuple):
    """The arrays of a run. Each chunk of steps donates the state, and the rest is on the host."""

    state: TrainState
    dense: Variables  # As dense training left them.
    uncut: Variables  # As ADMM left them.
    unquantized: Variables | None = None  # As retraining left them, with --bits.


@dataclasses.dataclass
class RunProgress:
    """The rest of a run's state, all of it JSON."""

    stage: int = 0  # An index into the stages.
    offset: int = 0  # Steps done in that stage.
    converged: bool = False  # In the latest ADMM iteration.
    steps: dict[str, int] = dataclasses.field(default_factory=lambda: dict.fromkeys(PHASES, 0))
    seconds: dict[str, float] = dataclasses.field(
        default_factory=lambda: dict.fromkeys((*PHASES, "checkpoint", "total"), 0.0)
    )
    history: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    # Where the task's own stream stands.
    position: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def step(self) -> int:
        return sum(self.steps.values())


def fresh(
    setup: Setup, stages: list[Stage], dense: Variables, continued: Variables | None, job: Job
) -> RunArrays:
    """Returns the run before its first step. `continued` is the model of --continue_from."""
    start = continued or dense
    state = steps.initial_state(setup, cluster.place(start, job.shard))
    will_narrow = continued or any(stage.narrow or stage.shed for stage in stages)
    if will_narrow and setup.may_narrow and narrowing.suits(state.opt_state, state.params):
        params = state.params
        units = narrowing.whole(start)
        if continued:
            masks = {path: w != 0 for path, w in extend.named(params).items()}
            params, units = narrowing.narrowed(setup.task, start, masks, units, clear=True)
        state = state.with_params(params)._replace(units=units)
    return RunArrays(state, dense, uncut=start, unquantized=start if setup.config.bits else None)


def advance(
    run: RunArrays,
    progress: RunProgress,
    stages: list[Stage],
    setup: Setup,
    job: Job,
    validate: Callable[[Variables], float],
    follow: Callable[[RunArrays], None],
) -> Generator[Order, Trained, RunArrays]:
    """Trains to the end of `stages`, and returns the finished run.

    It takes no steps itself. It yields an order for them, which `lanes.drive` answers.

    Args:
      run: the arrays, fresh or from a checkpoint. It takes them over.
      progress: how far they have come. It is updated in place.
      stages: the whole run, from its first step.
      setup: the task and the settings.
      job: how the run executes.
      validate: returns a model's metric on the validation data.
      follow: gets the run wherever it can be saved, with `progress` to match.
    """
    feed_of = _make_feeds(setup, job, progress)
    # A run from --init_from sees the batches that it would have seen after training its own.
    skipped_steps = setup.config.dense_steps if setup.config.init_from else 0
    steps_per_second = 0.0
    while progress.stage < len(stages):
        started = time.perf_counter()
        stage = stages[progress.stage]
        progress.steps.setdefault(stage.phase, 0)
        progress.seconds.setdefault(stage.phase, 0.0)

        if progress.offset == 0:
            run = run._replace(state=_begin_stage(run.state, stage, setup))
        if progress.offset < len(stage.rates):
            run = run._replace(state=cluster.place(run.state, job.shard))
            state, steps_taken, steps_per_second = yield Order(
                setup,
                _program(stage, setup, job),
                run.state,
                feed_of(stage, run.dense),
                first_step=skipped_steps + progress.step,
                rates=stage.rates[progress.offset :],
            )
            run = run._replace(state=state)
            del state  # Or a Z that is replaced below would stay in memory for the next steps.
            progress.offset += steps_taken
            progress.steps[stage.phase] += steps_taken
            _check_finite(run.state, stage, progress)
        if progress.offset == len(stage.rates):
            run = _end_stage(run, progress, stages, setup, validate, steps_per_second)

        progress.seconds[stage.phase] += time.perf_counter() - started
        follow(run)
    return run


def _program(stage: Stage, setup: Setup, job: Job) -> steps.StepKind:
    method = setup.config.method
    return steps.StepKind(
        decoupled=setup.is_decoupled and method == "admm",
        quantizing=stage.phase == "quantize",
        in_sets=bool(setup.sets) and method != "dense" and stage.phase == "retrain",
        sharded=job.shard,
    )


def _make_feeds(
    setup: Setup, job: Job, progress: RunProgress
) -> Callable[[Stage, Variables], feeding.Feed]:
    """Returns `feed_of(stage, dense)`. A distilled loss also gets the outputs of `dense`."""
    task = setup.task
    feeds: dict[bool, feeding.Feed] = {}

    def feed_of(stage: Stage, dense: Variables) -> feeding.Feed:
        distilling = task.distilled_loss is not None and stage.phase != "dense"
        if distilling not in feeds:
            teacher = steps.predict(task, dense, task.train[0], job.shard) if distilling else None
            feeds[distilling] = feeding.make_feed(
                task, setup.config, job.device_data_mb, teacher, progress.position
            )
        return feeds[distilling]

    return feed_of


def _begin_stage(state: TrainState, stage: Stage, setup: Setup) -> TrainState:
    """Does what `stage` asks for before its first step."""
    if stage.cut is not None:
        state = _cut(state, stage, setup)
    if stage.shed and state.units:  # A run that cannot narrow has no `units`.
        params, units = narrowing.shed(setup.task, state.variables, state.units)
        # What is left of U in a dead unit could win a place in Z.
        u = narrowing.cleared(state.dual.u, units)
        state = state.with_params(params)._replace(units=units, dual=state.dual._replace(u=u))
    state = state._replace(dual=_dual_for(stage.iteration, state))
    if stage.restart:  # Only now, since a score may have read the optimizer's state above.
        state = state._replace(opt_state=steps.fresh_optimizer_state(setup, state.params))
    if stage.restart and stage.phase == "quantize" and setup.scope.layers:
        state = _begin_quantizing(state, setup, setup.scope.layers)
    return state._replace(loss_sum=jnp.zeros_like(state.loss_sum))


def _cut(state: TrainState, stage: Stage, setup: Setup) -> TrainState:
    """Prunes, and gives up the units that this leaves dead if the stage narrows."""
    assert stage.cut is not None
    if isinstance(stage.cut, extend.Method):
        masks = stage.cut.cut(state.dual, state.params, state.opt_state)
    else:
        ranking = {"score": setup.score, "optimizer_state": state.opt_state}
        masks = admm.masks(state.params, stage.cut, *setup.scope, **ranking)
    state = state.with_params(admm.apply_masks(state.params, masks))

    if stage.narrow and state.units:
        params, units = narrowing.narrowed(
            setup.task, state.variables, masks, state.units, stage.clear
        )
        state = state.with_params(params)._replace(units=units)

    if stage.iteration:  # Another round of ADMM follows, in which live units may grow back.
        return state
    # `named` leaves out each `Onto`, which the steps get from `setup.sets`.
    return state._replace(masks=state.masks | extend.named(masks))


def _dual_for(iteration: Iteration | None, state: TrainState) -> admm.Dual:
    """Returns the dual for the steps of `iteration`. Outside ADMM, its ρ is 0."""
    if iteration is None:
        return state.dual._replace(rho=jax.tree.map(jnp.zeros_like, state.dual.rho))
    if iteration.position == 0:
        return iteration.method.begin(state.params, state.opt_state)
    return iteration.method.with_rho(state.dual, state.params, iteration.position)


def _begin_quantizing(state: TrainState, setup: Setup, layers: admm.Layers) -> TrainState:
    """Equalizes the channels, and chooses the levels for the weights as they are then."""
    params = state.params
    if state.units:  # No step will reach the weights of dead units, and they would cost bytes.
        params = narrowing.cleared(params, state.units)
    params = admm.equalize(params, layers)
    quantizer = steps.fresh_quantizer_state(setup, params)
    return state.with_params(params)._replace(quantizer=quantizer)


def _end_stage(
    run: RunArrays,
    progress: RunProgress,
    stages: list[Stage],
    setup: Setup,
    validate: Callable[[Variables], float],
    steps_per_second: float,
) -> RunArrays:
    """Takes the Z- and U-steps if they are due, logs the stage, and moves on to the next."""
    stage = stages[progress.stage]
    progress.stage += 1
    progress.offset = 0
    state = run.state
    if setup.config.bits and setup.config.half_biases and progress.stage == len(stages):
        state = _with_half_biases(state)

    line: dict[str, Any] = {"phase": stage.phase, "step": progress.step}
    if len(stage.rates):
        line["loss"] = float(state.loss_sum) / len(stage.rates)
        line["learning_rate"] = float(stage.rates[-1])
        line["examples_per_second"] = steps_per_second * setup.config.batch_size

    evaluate = stage.evaluate
    if stage.iteration:
        method, _, position = stage.iteration
        state, report = _end_iteration(state, stage.iteration)
        line |= report
        progress.converged = report["converged"]
        if progress.converged:
            # Each of the round's other iterations is one stage, and they are all skipped.
            progress.stage += method.steps.iterations - 1 - position
            evaluate = True
        if evaluate:
            masks = method.cut(state.dual, state.params, state.opt_state)
            as_if_cut = state.with_params(admm.apply_masks(state.params, masks))
            line[f"cut_validation_{setup.metric.name}"] = validate(as_if_cut.variables)
    if evaluate:
        line[f"validation_{setup.metric.name}"] = validate(state.variables)
    if evaluate or stage.iteration:
        sparse = state.dual.z if stage.iteration else extend.named(state.params)
        line["sparsity"] = float(_share_of_zeros([sparse[path] for path in setup.plan.leaves]))
        progress.history.append(line)
    run = run._replace(state=state)
    following = stages[progress.stage].phase if progress.stage < len(stages) else None
    return run if following == stage.phase else _with_snapshot(run, stage.phase, following, setup)


def _end_iteration(state: TrainState, iteration: Iteration) -> tuple[TrainState, dict[str, Any]]:
    """Returns the state after the Z- and U-steps, and what the log says of the iteration."""
    method, round_number, position = iteration
    rho = method.next_rho(state.dual, method.plan(state.params), position)
    dual, residuals = method.end_iteration(state.dual, state.params, state.opt_state, position)
    has_converged = method.has_converged(residuals, state.params, position)
    rho, residuals, has_converged = jax.device_get((rho, residuals, has_converged))

    def by_layer(by_path: Named) -> dict[str, float]:
        return {extend.layer_of(path): float(residual) for path, residual in by_path.items()}

    return state._replace(dual=dual), {
        "round": round_number,
        "iteration": position + 1,
        "rho": max(map(float, rho.values())),
        "primal_residual": by_layer(residuals.primal),
        "change_residual": by_layer(residuals.change),
        "converged": bool(has_converged),
    }


def _with_half_biases(state: TrainState) -> TrainState:
    """Rounds all but the quantized weights to bfloat16's values, whose two low bytes are zero."""

    def rounded(_: str, leaf: jax.Array) -> jax.Array:
        return jax.lax.reduce_precision(leaf, exponent_bits=8, mantissa_bits=7)

    quantized = state.quantizer.dual.z  # type: ignore[union-attr]
    others = set(extend.named(state.params)) - set(quantized)
    return state.with_params(extend.map_at(others, rounded, state.params))


def _with_snapshot(run: RunArrays, phase: str, following: str | None, setup: Setup) -> RunArrays:
    """Keeps the model as `phase` left it, if the results score it."""
    if phase == "dense" and not setup.config.init_from:
        run = run._replace(dense=cluster.to_host(run.state.variables))
    if phase == "admm":
        run = run._replace(uncut=cluster.to_host(run.state.variables))
    if following == "quantize":
        run = run._replace(unquantized=cluster.to_host(run.state.variables))
    return run


@jax.jit
def _share_of_zeros(leaves: list[jax.Array]) -> jax.Array:
    zeros = sum(jnp.sum(leaf == 0).astype(float) for leaf in leaves)
    return jnp.asarray(zeros / float(sum(leaf.size for leaf in leaves)))


def _check_finite(state: TrainState, stage: Stage, progress: RunProgress) -> None:
    # The loss lags the weights by a step, so look at both.
    if not _all_finite((state.loss_sum, state.variables)):
        raise UserError(
            f"The loss or the weights became non-finite by step {progress.step} ({stage.phase} "
            "phase). Lower the learning rate or rho."
        )


@jax.jit
def _all_finite(tree: Any) -> jax.Array:
    return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
