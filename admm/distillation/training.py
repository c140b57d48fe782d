"""The loop of `distill`: a few steps, then a check on the held-out batches, and so on."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import optax

from admm.calibration import batches as loading
from admm.common.paths import Tree
from admm.distillation import loss, optimizers
from admm.distillation.student import Student

_CHECKS = 16  # In one run.
# The best of several checks on a few batches is lower by some percent through luck alone.
_REAL_GAIN = 0.05
_FEWEST_STEPS = 32  # Before giving up. Adam's first steps often raise the error.
_ROUNDING = 1e-4  # A divergence of 0 can come out so far below it.
_OVERSHOOT = 2  # An error that has grown by this factor shows only that the rates are too high.


class Data(NamedTuple):
    stream: Iterator[tuple[Tree, list[Any]]]  # The training batches, each with its targets.
    held_out: list[Tree]
    held_out_targets: list[list[Any]]


class Best(NamedTuple):
    """The weights that have done best so far."""

    params: Tree  # None for the initial weights, and while none meet the optimizer's limits.
    error: float  # On the held-out batches. Infinite while none meet those limits.
    step: int


class Outcome(NamedTuple):
    best: Best
    steps_done: int
    ending: Literal["finished", "no gain", "diverged", "out of batches"]


def train(
    student: Student,
    weights: Tree,
    optimizer: optax.GradientTransformation,
    data: Data,
    steps: int,
    *,
    may_restart: bool,
    patience: int | None,
    report: Callable[[str], object] | None,
) -> Outcome:
    """Trains for `steps` steps, or for more if no weights have met the optimizer's limits by then.

    Args:
      student: the model.
      weights: its initial weights, whose memory is taken over.
      optimizer: an optax transformation.
      data: what it learns from.
      steps: the number of updates.
      may_restart: whether to start again at lower rates for as long as no check has shown a gain.
        Only the default optimizer can, and not after an overflow, which spoils its state.
      patience: until there is a real gain, so many checks in a row without a new best end the run.
      report: called with a line for each check.
    """
    optimizer = optax.with_extra_args_support(optimizer)
    step = student.make_step(optimizer)
    state = optimizer.init(weights)
    initial_error = _held_out_error(student, weights, data)
    if not math.isfinite(initial_error):
        raise ValueError("Before any training, `apply` returns NaN or infinite values.")
    best = Best(None, initial_error if optimizers.meets_limits(state) else math.inf, 0)
    steps_done = 0
    fruitless_checks = 0  # In a row.
    previous_error = initial_error
    clock = _Clock()

    while steps_done < steps or best.error == math.inf:
        next_check = steps_done + max(steps // _CHECKS, 1)
        if steps_done < steps:
            next_check = min(next_check, steps)
        for batch, targets in itertools.islice(data.stream, next_check - steps_done):
            (weights, state), batch_loss = step(batch, targets, weights, state)
            steps_done += 1
            loss.check_targets(batch_loss, f"the batch of step {steps_done}")

        error = _held_out_error(student, weights, data)
        if error < best.error and optimizers.meets_limits(state):
            best = Best(student.as_params(weights), error, steps_done)
            fruitless_checks = 0
        else:
            # While the rates are still being lowered, a check says nothing of what can be gained.
            overshoots = error > _OVERSHOOT * initial_error
            is_falling = error < (1 - _REAL_GAIN) * previous_error
            if best.step or not (overshoots or is_falling):
                fruitless_checks += 1
        previous_error = error
        if report:
            report(
                f"{steps_done}/{max(steps, steps_done)}: held-out error {error:.4f}, "
                f"best {best.error:.4f}, {clock.describe(steps_done, steps)}"
            )

        if steps_done < next_check:
            return Outcome(best, steps_done, "out of batches")
        if not math.isfinite(error):
            return Outcome(best, steps_done, "diverged")
        has_gained = best.error < (1 - _REAL_GAIN) * initial_error
        is_out_of_patience = patience is not None and fruitless_checks >= patience
        if is_out_of_patience and not has_gained and _FEWEST_STEPS <= steps_done < steps:
            return Outcome(Best(None, initial_error, 0), steps_done, "no gain")
        if may_restart and not best.step:
            # Only the weights start again. The schedule goes on, and Adam keeps its moments.
            weights = student.initial_weights()
            state = optimizers.slowed(state)
    return Outcome(best, steps_done, "finished")


def _held_out_error(student: Student, weights: Tree, data: Data) -> float:
    """Returns the root of the loss, so 0.1 means that the outputs are off by a tenth."""
    losses = []
    for batch, targets in zip(data.held_out, data.held_out_targets, strict=True):
        batch_loss = student.loss(batch, targets, weights)
        loss.check_targets(batch_loss, "a held-out batch")
        losses.append(float(batch_loss.value))
    examples = [loading.examples(batch) for batch in data.held_out]
    mean = np.average(losses, weights=examples)
    if mean < -_ROUNDING:
        raise ValueError(f"`loss` must not be negative, but it is {mean:.3g} on held-out batches.")
    return math.sqrt(abs(mean))


class _Clock:
    """Estimates the time left. The steps before the first check also compile, and are left out."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._first_check: tuple[int, float] | None = None

    def describe(self, steps_done: int, steps: int) -> str:
        seconds = time.monotonic() - self._started
        self._first_check = self._first_check or (steps_done, seconds)
        first_steps, first_seconds = self._first_check
        if not first_steps < steps_done < steps:
            return f"{seconds:.0f} s"
        left = (steps - steps_done) * (seconds - first_seconds) / (steps_done - first_steps)
        left_in_words = f"{left:.0f} s" if left < 100 else f"{left / 60:.0f} min"
        return f"{seconds:.0f} s, about {left_in_words} left"
