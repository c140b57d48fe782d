"""Takes a run through its stages, from any point at which it was saved.

Between two stages stand the transitions of `admm.prune`. There they run inside the compiled step.
Here they run on the host, so that a run can also be narrowed, evaluated and logged.
"""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import admm
from admm import extend
from admm.extend import Named
from admm.jobs.errors import UserError
from experiments.config import Job
from experiments.host import cluster
from experiments.task import Variables
from experiments.training import narrowing, steps
from experiments.training.stages import Iteration, Setup, Stage
from experiments.training.steps import Chunk, TrainState

# results.json always lists these. Another phase joins them only in a run that has it.
PHASES = ("dense", "admm", "retrain")
# The host looks up this often, to notice a signal or a non-finite loss.
_CHUNK_SECONDS = 1.0


class RunArrays(NamedTuple):
    """The arrays of a run."""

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

    @property
    def step(self) -> int:
        return sum(self.steps.values())


def fresh(
    setup: Setup, stages: list[Stage], dense: Variables, continued: Variables | None
) -> RunArrays:
    """Returns the run before its first step. `continued` is the model of --continue_from."""
    start = continued or dense
    state = steps.initial_state(setup, start)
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
) -> Iterator[RunArrays]:
    """Trains to the end of `stages`, and yields the run wherever it can be saved.

    The steps of a stage run in chunks, each of which is one call of a compiled loop.

    Args:
      run: the arrays, fresh or from a checkpoint.
      progress: how far they have come. It is updated in place, to match each run that is yielded.
      stages: the whole run, from its first step.
      setup: the task and the settings.
      job: how the run executes.
      validate: returns a model's metric on the validation data.
    """
    train = _make_train(setup)
    next_chunk = _make_next_chunk(setup, job)
    chunk_length = 1  # Until a chunk has been timed.
    while progress.stage < len(stages):
        started = time.perf_counter()
        stage = stages[progress.stage]
        progress.steps.setdefault(stage.phase, 0)
        progress.seconds.setdefault(stage.phase, 0.0)

        state = run.state
        if progress.offset == 0:
            state = cluster.place(_begin_stage(state, stage, setup))
        if progress.offset < len(stage.rates):
            rates = stage.rates[progress.offset : progress.offset + chunk_length]
            chunk = next_chunk(stage, progress.step, rates, run.dense)
            state = train(state, stage, chunk)
            steps_taken = int(chunk.steps)
            progress.offset += steps_taken
            progress.steps[stage.phase] += steps_taken
            _check_finite(state, stage, progress)  # This waits for the device.
            steps_per_second = steps_taken / (time.perf_counter() - started)
            [chunk_length] = cluster.max_across_hosts(math.ceil(steps_per_second * _CHUNK_SECONDS))
        run = run._replace(state=state)
        if progress.offset == len(stage.rates):
            run = _end_stage(run, progress, stages, setup, validate)

        progress.seconds[stage.phase] += time.perf_counter() - started
        yield run


def _make_train(setup: Setup) -> Callable[[TrainState, Stage, Chunk], TrainState]:
    """Returns `train(state, stage, chunk)`.

    `state.units` masks the channels that are still alive. They decide the shapes of the narrow
    model, so they are constants of the compiled steps, and each new set of them compiles anew.
    """
    compiled: dict[tuple[bool, bool, bytes], Callable[..., TrainState]] = {}
    has_sets = bool(setup.sets) and setup.config.method != "dense"

    def train(state: TrainState, stage: Stage, chunk: Chunk) -> TrainState:
        quantizing = stage.phase == "quantize"
        in_sets = has_sets and stage.phase == "retrain"
        units = jax.device_get(state.units)
        axes = jax.tree.leaves(units)
        if all(alive.all() for alive in axes):
            units = None  # Nothing to narrow.
        key = (quantizing, in_sets, b"".join(alive.tobytes() for alive in axes))
        if key not in compiled:
            compiled[key] = steps.make_train(setup, quantizing, in_sets, units)
        return compiled[key](state, chunk)

    return train


def _make_next_chunk(setup: Setup, job: Job) -> Callable[..., Chunk]:
    """Returns `next_chunk(stage, step, rates, dense)`: the inputs of the steps from `step` on.

    For a distilled loss, the chunks after dense training also hold the outputs of `dense`.
    """
    task, config = setup.task, setup.config
    # A run from --init_from sees the batches that it would have seen after training its own.
    skipped_steps = config.dense_steps if config.init_from else 0
    feeds: dict[bool, Callable[[int, np.ndarray], Chunk]] = {}

    def next_chunk(stage: Stage, step: int, rates: np.ndarray, dense: Variables) -> Chunk:
        distilling = task.distilled_loss is not None and stage.phase != "dense"
        if distilling not in feeds:
            teacher = steps.predict(task, dense, task.train[0]) if distilling else None
            feeds.clear()  # Each holds the training data on the devices.
            feeds[distilling] = steps.make_chunks(task.train, config, job.device_data_mb, teacher)
        return feeds[distilling](skipped_steps + step, rates)

    return next_chunk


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
        state = state._replace(opt_state=setup.optimizer(0.0).init(state.params))
    if stage.restart and stage.phase == "quantize" and setup.scope.layers:
        state = _begin_quantizing(state, setup, setup.scope.layers)
    return state._replace(loss_sum=jnp.float32(0))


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
        return state.dual._replace(rho=jax.tree.map(np.zeros_like, state.dual.rho))
    if iteration.position == 0:
        return iteration.method.begin(state.params, state.opt_state)
    return iteration.method.with_rho(state.dual, state.params, iteration.position)


def _begin_quantizing(state: TrainState, setup: Setup, layers: admm.Layers) -> TrainState:
    """Equalizes the channels, and chooses the levels for the weights as they are then."""
    params = state.params
    if state.units:  # No step will reach the weights of dead units, and they would cost bytes.
        params = narrowing.cleared(params, state.units)
    params = admm.equalize(params, layers)
    quantizer = steps.quantizer(setup).init(params)
    return state.with_params(params)._replace(quantizer=quantizer)


def _end_stage(
    run: RunArrays,
    progress: RunProgress,
    stages: list[Stage],
    setup: Setup,
    validate: Callable[[Variables], float],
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
        progress.history.append(line)
    return _with_snapshots(run._replace(state=state), stage, setup)


def _end_iteration(state: TrainState, iteration: Iteration) -> tuple[TrainState, dict[str, Any]]:
    """Returns the state after the Z- and U-steps, and what the log says of the iteration."""
    method, round_number, position = iteration
    rho = method.next_rho(state.dual, method.plan(state.params), position)
    dual, residuals = method.end_iteration(state.dual, state.params, state.opt_state, position)

    def by_layer(by_path: Named) -> dict[str, float]:
        return {extend.layer_of(path): float(residual) for path, residual in by_path.items()}

    return state._replace(dual=dual), {
        "round": round_number,
        "iteration": position + 1,
        "rho": max(map(float, rho.values())),
        "primal_residual": by_layer(residuals.primal),
        "change_residual": by_layer(residuals.change),
        "converged": bool(method.has_converged(residuals, state.params, position)),
    }


def _with_half_biases(state: TrainState) -> TrainState:
    """Rounds all but the quantized weights to bfloat16's values, whose two low bytes are zero."""

    def rounded(_: str, leaf: jax.Array) -> jax.Array:
        return jax.lax.reduce_precision(leaf, exponent_bits=8, mantissa_bits=7)

    quantized = state.quantizer.dual.z  # type: ignore[union-attr]
    others = set(extend.named(state.params)) - set(quantized)
    return state.with_params(extend.map_at(others, rounded, state.params))


def _with_snapshots(run: RunArrays, stage: Stage, setup: Setup) -> RunArrays:
    """Keeps the model as `stage` left it, since the results score the end of each phase."""
    variables = run.state.variables
    if stage.phase == "dense" and not setup.config.init_from:
        run = run._replace(dense=variables)
    if stage.iteration:
        run = run._replace(uncut=variables)
    if setup.config.bits and stage.phase != "quantize":
        run = run._replace(unquantized=variables)
    return run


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
