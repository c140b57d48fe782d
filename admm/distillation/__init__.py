"""`distill`: training a model, the student, to give a teacher's outputs, without labels.

`targets` splits the batches and runs the teacher on them, and `student` has the loss and one
update. This file has the loop: a few steps, then a check on the held-out batches, and so on.
"""

import functools
import itertools
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import optax

from admm.budgets.kinds import is_whole_number
from admm.common import paths, tensors
from admm.common.paths import Tree
from admm.distillation.student import Student, check_targets, target_scales, trainable_paths
from admm.distillation.targets import from_teacher, paired, split_batches
from admm.graph import batches as loading
from admm.graph import roles
from admm.graph.axes import Axes
from admm.quantization.levels import QuantizeState
from admm.second_order import solved_leaves
from admm.state import RETRAIN, PruneState

_ALREADY_EXACT = 1e-3  # A student with a lower held-out error has nothing to learn.

_CHECKS = 16  # In one run.
# The best of several checks on a few batches is lower by some percent through luck alone.
_REAL_GAIN = 0.05
_FEWEST_STEPS = 32  # Before giving up. Adam's first steps often raise the error.
_ROUNDING = 1e-4  # A divergence of 0 can come out so far below it.
_OVERSHOOT = 2  # An error that has grown by this factor shows only that the rates are too high.

_MATRIX_RATE, _VECTOR_RATE = 0.2, 2e-3  # Relative to the size of the weights.
_WARM_UP = 0.05  # Of the steps.
_SLOWDOWN = 0.3


class DistillationWarning(UserWarning):
    """`distill` did not go as planned: it diverged, ran out of batches, or gained nothing."""


class _Examples(NamedTuple):
    stream: Iterator[tuple[Tree, list[Any]]]  # The training batches, each with its targets.
    held_out: list[Tree]
    held_out_targets: list[list[Any]]


class _Best(NamedTuple):
    """The weights that have done best so far."""

    params: Tree  # None for the initial weights, and while none meet the optimizer's limits.
    error: float  # On the held-out batches. Infinite while none meet those limits.
    step: int


class _Outcome(NamedTuple):
    best: _Best
    steps_done: int
    ending: Literal["finished", "no gain", "diverged", "out of batches"]


def _print(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def distill(
    apply: Callable[..., Any],
    params: Tree,
    batches: Iterable[Any],
    teacher: Callable[..., Any],
    steps: int = 400,
    *,
    rate: float = 1.0,
    loss: Callable[[Any, Any], Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    held_out: Iterable[Any] | None = None,
    patience: int | None = None,
    report: Callable[[str], object] | None = _print,
) -> Tree:
    """Trains `params` so that `apply` gives the teacher's outputs. Zeros stay zeros.

    It returns the weights that did best on held-out batches, and those that it got compete too. If
    the optimizer holds `admm.prune` or `admm.quantize`, only weights that meet its limits do, and
    training goes on until there are some.

    Args:
      apply: any pure function, called as `apply(params, *inputs)`. It may return any pytree.
      params: any pytree. The result has its structure, dtypes and shardings.
      batches: as in `prune_pretrained`. They are read as needed, and again for each epoch.
      teacher: a function, called as `teacher(*inputs)`, or a PyTorch module, which is run in
        evaluation mode. It returns what `apply` does, with the same structure and shapes.
      steps: the number of updates.
      rate: multiplies the default optimizer's rates. About 0.3 suits a pretrained transformer.
      loss: called as `loss(outputs, targets)` for a batch, both in the structure that `apply`
        returns. It gives one number, 0 or more. Its targets may be integer labels, of any shape.
        The default is the relative squared error.
      optimizer: an optax transformation. The default is Adam with a rate for each leaf, from the
        size of its weights. It starts again at lower rates for as long as it does no good, and it
        leaves embedding tables alone. Running variances never change.
      held_out: batches that only choose the result. By default, every fifth of the first twenty.
        Give your own if `batches` shuffles its examples anew for each epoch.
      patience: the default optimizer gives up after so many of the 16 checks in a row bring no new
        best, unless the held-out error has already fallen by 5%. It takes at least 32 steps first.
        By default it never gives up.
      report: called with a line of progress, with the time left. By default it is printed to
        stderr.

    Returns:
      The trained parameters. If training did not help, it is the very object `params`, so
      `result is params` tells.

    Example:
      >>> x = jnp.linspace(-1, 1, 100)[:, None] * jnp.ones(2)
      >>> w = jnp.array([[1.0], [0.0]])
      >>> w = admm.distill(lambda w, x: x @ w, w, [x], lambda x: x.sum(1)[:, None], report=None)
      >>> w.round(2).tolist()
      [[2.0], [0.0]]
    """
    _check_settings(steps, rate, optimizer, patience)
    initial_params = tensors.as_arrays(params)
    for path, leaf in paths.named(initial_params).items():
        loading.check_finite(path, leaf)
    stream, held_out_batches = split_batches(batches, held_out)
    convention, program = loading.find_convention(apply, initial_params, held_out_batches[0])
    if not any(map(paths.is_floating, program.output_types)):
        raise ValueError(
            "`apply` returns no floating-point array. Return logits, not their argmax."
        )

    targets_of = from_teacher(teacher, convention, program.as_result(program.output_types))
    held_out_targets = [targets_of(batch) for batch in held_out_batches]
    if loss is None and not any(map(paths.is_floating, held_out_targets[0])):
        raise ValueError(
            "The teacher returns only integers, such as labels, and the default loss compares "
            "floats. Return its logits, or give a `loss` that takes labels."
        )
    reading = roles.read(program)
    is_default = optimizer is None
    student = Student(
        functools.partial(convention, apply),
        initial_params,
        trainable_paths(reading, initial_params, with_tables=not is_default),
        target_scales(held_out_targets),
        own_loss=loss,
    )
    weights = student.initial_weights()
    outcome = _train(
        student,
        weights,
        optimizer or _default_optimizer(reading, weights, steps, rate),
        _Examples(paired(stream, targets_of), held_out_batches, held_out_targets),
        steps,
        may_restart=is_default,
        patience=patience if is_default else None,
        report=report,
    )
    _explain(outcome, steps, report)
    return outcome.best.params if outcome.best.step else params


def _check_settings(
    steps: int, rate: float, optimizer: optax.GradientTransformation | None, patience: int | None
) -> None:
    if not is_whole_number(steps) or steps < 0:
        raise ValueError(f"steps must be a whole number, 0 or more, not {steps!r}.")
    if not 0 < rate < math.inf or (rate != 1 and optimizer is not None):
        raise ValueError(f"rate must be above 0, and is for the default optimizer; got {rate!r}.")
    if patience is not None and (not is_whole_number(patience) or patience < 1):
        raise ValueError(f"patience must be None or a whole number, 1 or more, not {patience!r}.")


def _explain(outcome: _Outcome, steps: int, report: Callable[[str], object] | None) -> None:
    """Raises an error if there is no result, and says so if the run did not go as planned."""
    best, done, ending = outcome
    if best.error == math.inf:
        cause = "`batches` ran out" if ending == "out of batches" else "Training diverged"
        raise ValueError(f"{cause} at step {done}, before the weights met the optimizer's limits.")

    if ending == "out of batches":
        text = f"`batches` ran out after {done} of {steps} steps. Give a list, or a longer stream."
    elif ending == "diverged":
        text = f"Training diverged by step {done}. The result is from step {best.step}."
    elif done > steps:
        text = f"The optimizer needed {done} steps, not {steps}, and had none left for retraining."
    elif best.step or not steps or best.error <= _ALREADY_EXACT:
        return
    elif ending == "no gain":
        text = (
            f"No step did better on the held-out batches by 5%, so training stopped after {done} "
            f"of {steps} steps, and the weights are unchanged."
        )
        if report:  # This is no fault, so it need not be a warning if the user reads the report.
            report(text)
            return
    else:
        text = "No step did better on the held-out batches, so the weights are unchanged."
    warnings.warn(text, DistillationWarning, stacklevel=3)


def _train(
    student: Student,
    weights: Tree,
    optimizer: optax.GradientTransformation,
    data: _Examples,
    steps: int,
    *,
    may_restart: bool,
    patience: int | None,
    report: Callable[[str], object] | None,
) -> _Outcome:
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
    state = optimizer.init(weights)
    step = student.make_step(optimizer, unmasked=_with_solved_w_steps(state))
    initial_error = _held_out_error(student, weights, data)
    if not math.isfinite(initial_error):
        raise ValueError("Before any training, `apply` returns NaN or infinite values.")
    best = _Best(None, initial_error if _meets_limits(state) else math.inf, 0)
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
            check_targets(batch_loss, f"the batch of step {steps_done}")

        error = _held_out_error(student, weights, data)
        if error < best.error and _meets_limits(state):
            best = _Best(student.as_params(weights), error, steps_done)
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
            return _Outcome(best, steps_done, "out of batches")
        if not math.isfinite(error):
            return _Outcome(best, steps_done, "diverged")
        has_gained = best.error < (1 - _REAL_GAIN) * initial_error
        is_out_of_patience = patience is not None and fruitless_checks >= patience
        if is_out_of_patience and not has_gained and _FEWEST_STEPS <= steps_done < steps:
            return _Outcome(_Best(None, initial_error, 0), steps_done, "no gain")
        if may_restart and not best.step:
            # Only the weights start again. The schedule goes on, and Adam keeps its moments.
            weights = student.initial_weights()
            state = _slowed(state)
    return _Outcome(best, steps_done, "finished")


def _held_out_error(student: Student, weights: Tree, data: _Examples) -> float:
    """Returns the root of the loss, so 0.1 means that the outputs are off by a tenth."""
    losses = []
    for batch, targets in zip(data.held_out, data.held_out_targets, strict=True):
        batch_loss = student.loss(batch, targets, weights)
        check_targets(batch_loss, "a held-out batch")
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


# The default optimizer, and what the loop must know of one that the user gives.


def _default_optimizer(
    reading: roles.Reading, weights: Tree, steps: int, rate: float
) -> optax.GradientTransformation:
    """Adam with a learning rate for each leaf, a warm-up and a cosine decay."""
    leaf_rates = {
        path: _leaf_rate(np.asarray(weight), reading.leaves[path].axes)
        for path, weight in paths.named(weights).items()
    }

    def scale_by_leaf(updates: Tree, _: Tree) -> Tree:
        return paths.map_at(leaf_rates, lambda path, update: leaf_rates[path] * update, updates)

    schedule = optax.warmup_cosine_decay_schedule(0.1, 1, int(_WARM_UP * steps), max(steps, 1))
    return optax.chain(
        optax.scale_by_adam(b2=0.99, eps=1e-12),
        optax.stateless(scale_by_leaf),
        optax.scale_by_learning_rate(schedule),
        # This factor is part of the state, so that `_slowed` needs no new compilation.
        optax.inject_hyperparams(optax.scale)(step_size=float(rate)),
    )


def _slowed(state: optax.OptState) -> optax.OptState:
    """Lowers all rates of the default optimizer."""
    return optax.tree.set(state, step_size=_SLOWDOWN * optax.tree.get(state, "step_size"))


def _leaf_rate(weight: np.ndarray, axes: Axes | None) -> float:
    """Adam moves all weights of an output at once, so a layer with more inputs must go slower."""
    nonzero = max(int(np.count_nonzero(weight)), 1)
    typical_size = math.sqrt(np.square(weight).sum(dtype=np.float64) / nonzero)
    if not axes:  # A bias or a scale.
        return _VECTOR_RATE * max(typical_size, 0.1)
    inputs_per_output = axes.size("window") * axes.size("input") * nonzero / weight.size
    return _MATRIX_RATE * typical_size / math.sqrt(max(inputs_per_output, 16))


def _with_solved_w_steps(state: optax.OptState) -> set[str]:
    """Returns the leaves of a `second_order` within `admm.prune`, which needs whole gradients."""
    found: set[str] = set()
    for node in paths.nodes_of(state, PruneState):
        found |= solved_leaves(node.inner_state) & node.dual.u.keys()  # A baseline has no U.
    return found


def _meets_limits(state: optax.OptState) -> bool:
    """Whether each `admm.prune` in the optimizer has made its cut, and each `quantize` is done."""
    for node in paths.nodes_of(state, PruneState | QuantizeState):
        if isinstance(node, PruneState):
            is_done = bool(node.phase == RETRAIN)
        else:
            is_done = not any(is_free.any() for is_free in node.free.values())
        if not is_done or not _meets_limits(node.inner_state):
            return False
    return True
