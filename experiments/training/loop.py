"""Takes a run through its stages, from any point at which it was saved."""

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
from admm.jobs.errors import UserError
from experiments.config import Job
from experiments.host import cluster
from experiments.models.variables import Variables
from experiments.training import feed, steps, transitions
from experiments.training.stages import Iteration, Stage
from experiments.training.transitions import Setup

# results.json always lists these. "quantize" joins them only in a run that has that phase.
PHASES = ("dense", "admm", "retrain")
# The host looks up this often, to notice a signal or a non-finite loss.
_CHUNK_SECONDS = 1.0


class Run(NamedTuple):
    """The arrays of a run."""

    state: steps.State
    dense: Variables  # As dense training left them.
    uncut: Variables  # As ADMM left them.
    unquantized: Variables | None = None  # As retraining left them, with --bits.


@dataclasses.dataclass
class Progress:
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


def advance(
    run: Run,
    progress: Progress,
    stages: list[Stage],
    setup: Setup,
    job: Job,
    validate: Callable[[Variables], float],
) -> Iterator[Run]:
    """Trains to the end of `stages`, and yields the run wherever it can be saved.

    The steps of a stage run in chunks, each of which is one call of a compiled loop.

    Args:
      run: the arrays, fresh or from a checkpoint.
      progress: how far they have come. It is updated in place, to match each run that is yielded.
      stages: the whole run, from its first step.
      setup: the model, its settings and its data.
      job: how the run executes.
      validate: returns a model's accuracy on the validation data.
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
            state = cluster.place(transitions.begin_stage(state, stage, setup))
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


def _make_train(setup: Setup) -> Callable[[steps.State, Stage, steps.Chunk], steps.State]:
    """Returns `train(state, stage, chunk)`.

    `state.units` masks the channels that are still alive. They decide the shapes of the narrow
    model, so they are constants of the compiled steps, and each new set of them compiles anew.
    """
    compiled: dict[tuple[bool, bytes], Callable[..., steps.State]] = {}

    def train(state: steps.State, stage: Stage, chunk: steps.Chunk) -> steps.State:
        quantizing = stage.phase == "quantize"
        units = jax.device_get(state.units)
        axes = jax.tree.leaves(units)
        if all(alive.all() for alive in axes):
            units = None  # Nothing to narrow.
        key = (quantizing, b"".join(alive.tobytes() for alive in axes))
        if key not in compiled:
            model, config, scope, _ = setup
            compiled[key] = steps.make_train(model, config, scope.layers, quantizing, units)
        return compiled[key](state, chunk)

    return train


def _make_next_chunk(setup: Setup, job: Job) -> Callable[..., steps.Chunk]:
    """Returns `next_chunk(stage, step, rates, dense)`: the inputs of the steps from `step` on.

    With --distill, the chunks after dense training also hold the logits of the model `dense`.
    """
    model, config, _, train_split = setup
    # A run from --init_from sees the batches that it would have seen after training its own.
    skipped_steps = config.dense_steps if config.init_from else 0
    feeds: dict[bool, Callable[[int, np.ndarray], steps.Chunk]] = {}

    def next_chunk(stage: Stage, step: int, rates: np.ndarray, dense: Variables) -> steps.Chunk:
        distilling = config.distill > 0 and stage.phase != "dense"
        if distilling not in feeds:
            teacher = feed.make_predict(model)(dense, train_split.images) if distilling else None
            feeds.clear()  # Each holds the training images on the devices.
            feeds[distilling] = feed.make_chunks(train_split, config, job.device_data_mb, teacher)
        return feeds[distilling](skipped_steps + step, rates)

    return next_chunk


def _end_stage(
    run: Run,
    progress: Progress,
    stages: list[Stage],
    setup: Setup,
    validate: Callable[[Variables], float],
) -> Run:
    """Takes the Z- and U-steps if they are due, logs the stage, and moves on to the next."""
    stage = stages[progress.stage]
    progress.stage += 1
    progress.offset = 0
    state = run.state
    if setup.config.bits and setup.config.half_biases and progress.stage == len(stages):
        state = transitions.with_half_biases(state)

    line: dict[str, Any] = {"phase": stage.phase, "step": progress.step}
    if len(stage.rates):
        line["loss"] = float(state.loss_sum) / len(stage.rates)

    evaluate = stage.evaluate
    iteration = stage.iteration
    if iteration:
        largest_rho = max(transitions.rho_in(iteration, state.dual).values())
        state, residuals = transitions.end_iteration(state, iteration, setup.scope)
        progress.converged = bool(admm.converged(residuals, iteration.epsilon))
        line |= _describe(iteration, largest_rho, residuals, progress.converged)
        if progress.converged:
            # Each of the round's other iterations is one stage, and they are all skipped.
            progress.stage += iteration.total - iteration.number
            evaluate = True
        if evaluate:
            cut = transitions.as_if_cut(state.variables, state.dual, iteration.keep, setup.scope)
            line["cut_validation_accuracy"] = validate(cut)
    if evaluate:
        line["validation_accuracy"] = validate(state.variables)
    if evaluate or iteration:
        progress.history.append(line)
    return _with_snapshots(run._replace(state=state), stage, setup)


def _describe(
    iteration: Iteration, rho: float, residuals: admm.Residuals, converged: bool
) -> dict[str, Any]:
    """Returns what the log says of an ADMM iteration."""

    def by_layer(by_path: extend.Named) -> dict[str, float]:
        return {extend.layer_of(path): float(residual) for path, residual in by_path.items()}

    return {
        "round": iteration.round,
        "iteration": iteration.number,
        "rho": rho,
        "primal_residual": by_layer(residuals.primal),
        "change_residual": by_layer(residuals.change),
        "converged": converged,
    }


def _with_snapshots(run: Run, stage: Stage, setup: Setup) -> Run:
    """Keeps the model as `stage` left it, since the results score the end of each phase."""
    variables = run.state.variables
    if stage.phase == "dense" and not setup.config.init_from:
        run = run._replace(dense=variables)
    if stage.iteration:
        run = run._replace(uncut=variables)
    if setup.config.bits and stage.phase != "quantize":
        run = run._replace(unquantized=variables)
    return run


def _check_finite(state: steps.State, stage: Stage, progress: Progress) -> None:
    # The loss lags the weights by a step, so look at both.
    if not _all_finite((state.loss_sum, state.variables)):
        raise UserError(
            f"The loss or the weights became non-finite by step {progress.step} ({stage.phase} "
            "phase). Lower the learning rate or rho."
        )


@jax.jit
def _all_finite(tree: Any) -> jax.Array:
    return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
