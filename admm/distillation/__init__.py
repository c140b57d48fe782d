"""`distill`: training a model to give a teacher's outputs, without labels."""

import functools
import itertools
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from admm.budgets.kinds import is_whole_number
from admm.calibration import batches as loading
from admm.common import paths
from admm.common.paths import Tree
from admm.distillation import targets as lessons
from admm.distillation.student import Student
from admm.graph import roles
from admm.graph.program import Program
from admm.quantization.optimizer import QuantizeState
from admm.state import RETRAIN, PruneState

_CHECKS = 16  # On the held-out batches, in one run.
_RATE, _VECTOR_RATE, _WARM_UP = 0.2, 2e-3, 0.05
_SLOWER = 0.3  # For the default rates, whenever they prove too high.


class _Best(NamedTuple):
    params: Tree
    error: float  # On the held-out batches.
    step: int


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
    optimizer: optax.GradientTransformation | None = None,
    held_out: Iterable[Any] | None = None,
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
      teacher: called as `teacher(*inputs)`, and returns arrays of the same shapes as `apply`.
      steps: the number of updates.
      rate: multiplies the default optimizer's rates. About 0.3 suits a pretrained transformer.
      optimizer: an optax transformation. The default is Adam with a rate for each leaf, from the
        size of its weights. It starts again at lower rates for as long as it does no good, and it
        leaves embedding tables alone. Running variances never change.
      held_out: batches that only choose the result. By default, every fifth of the first twenty.
        Give your own if `batches` shuffles its examples anew for each epoch.
      report: called with a line of progress. By default it is printed to stderr.

    Returns:
      The trained parameters.

    Example:
      >>> x = jnp.linspace(-1, 1, 100)[:, None] * jnp.ones(2)
      >>> w = jnp.array([[1.0], [0.0]])
      >>> w = admm.distill(lambda w, x: x @ w, w, [x], lambda x: x.sum(1)[:, None], report=None)
      >>> w.round(2).tolist()
      [[2.0], [0.0]]
    """
    if not is_whole_number(steps) or steps < 0:
        raise ValueError(f"steps must be a whole number, 0 or more, not {steps!r}.")
    if not 0 < rate < math.inf or (rate != 1 and optimizer is not None):
        raise ValueError(f"rate must be above 0, and is for the default optimizer; got {rate!r}.")
    for path, leaf in paths.named(params).items():
        loading.check_finite(path, leaf)
    stream, apart = lessons.split(batches, held_out)
    convention, program = loading.find_convention(apply, params, apart[0])
    teach = lessons.compiled_teacher(
        functools.partial(convention, lambda _, *xs, **kw: teacher(*xs, **kw), None)
    )
    targets = list(map(teach, apart))
    _check_outputs(program, targets[0])

    reading = roles.read(program)
    learning = _learning(reading, params, tables=optimizer is not None)
    student = Student(functools.partial(convention, apply), params, learning, targets)
    weights = student.start()
    tx = optax.with_extra_args_support(optimizer or _adam(reading, weights, steps, rate))
    step, state = student.stepper(tx), tx.init(weights)

    def error_of(weights: Tree) -> float:
        losses = [student.loss(*own, weights) for own in zip(apart, targets, strict=True)]
        return math.sqrt(np.average(losses, weights=list(map(loading.examples, apart))))

    best = _Best(params, error_of(weights), 0) if _meets_limits(state) else _Best(None, math.inf, 0)
    done, started, used_up, error = 0, time.monotonic(), False, 0.0
    while not used_up and math.isfinite(error) and (done < steps or best.params is None):
        stop = done + max(steps // _CHECKS, 1)
        stop = min(stop, steps) if done < steps else stop
        for batch in itertools.islice(stream, stop - done):
            weights, state = jax.block_until_ready(step(batch, teach(batch), weights, state))
            done += 1
        used_up, error = done < stop, error_of(weights)
        if _meets_limits(state) and error < best.error:
            best = _Best(student.result(weights), error, done)
        if report:
            seconds = time.monotonic() - started
            report(
                f"{done}/{max(steps, done)}: held-out error {error:.4f}, best {best.error:.4f}, "
                f"{seconds:.0f} s"
            )
        if optimizer is None and not best.step:
            slower = _SLOWER * optax.tree.get(state, "step_size")
            weights, state = student.start(), optax.tree.set(state, step_size=slower)
    if best.params is None:
        cause = "`batches` ran out" if used_up else "Training diverged"
        raise ValueError(f"{cause} at step {done}, before the weights met the optimizer's limits.")
    _warn(steps, done, used_up, best)
    return best.params


def _check_outputs(program: Program, targets: list[Any]) -> None:
    own, wanted = ([tuple(x.shape) for x in xs] for xs in (program.output_types, targets))
    if own != wanted:
        raise ValueError(f"`apply` returns arrays of shapes {own}, but the teacher {wanted}.")
    if not any(map(paths.is_floating, program.output_types)):
        raise ValueError(
            "`apply` returns no floating-point array. Return logits, not their argmax."
        )


def _learning(reading: roles.Reading, params: Tree, tables: bool) -> set[str]:
    """A table would learn only the rows that the batches use, and takes the most memory."""
    leaves, unchanged = paths.named(params), roles.statistics(reading)
    found = {i for i in reading.leaves if paths.is_floating(leaves[i]) and i not in unchanged}
    without_tables = {i for i in found if reading.leaves[i].role not in ("table", "unused")}
    if all(reading.leaves[i].role == "unused" for i in found):
        raise ValueError(
            "`apply` must take its weights from `params`, not from a model that it closes over."
        )
    return found if tables else without_tables or found


def _adam(
    reading: roles.Reading, weights: Tree, steps: int, rate: float
) -> optax.GradientTransformation:
    """Adam moves all weights of an output at once, so a layer with more inputs must go slower."""
    rates = {}
    for path, w in paths.named(weights).items():
        w, axes = np.asarray(w), reading.leaves[path].axes
        kept = max(int(np.count_nonzero(w)), 1)
        size = math.sqrt(np.square(w).sum(dtype=np.float64) / kept)
        if axes:
            inputs = axes.size("window") * axes.size("input") * kept / w.size
            rates[path] = _RATE * size / math.sqrt(max(inputs, 16))
        else:
            rates[path] = _VECTOR_RATE * max(size, 0.1)
    schedule = optax.warmup_cosine_decay_schedule(0.1, 1, int(_WARM_UP * steps), max(steps, 1))
    return optax.chain(
        optax.scale_by_adam(b2=0.99, eps=1e-12),
        optax.stateless(lambda updates, _: paths.map_at(rates, lambda i, x: rates[i] * x, updates)),
        optax.scale_by_learning_rate(schedule),
        optax.inject_hyperparams(optax.scale)(step_size=float(rate)),
    )


def _meets_limits(state: optax.OptState) -> bool:
    def is_ours(node: Any) -> bool:
        return isinstance(node, PruneState | QuantizeState)

    for own in filter(is_ours, jax.tree.leaves(state, is_ours)):
        done = (
            own.phase == RETRAIN
            if isinstance(own, PruneState)
            else not any(x.any() for x in own.free.values())
        )
        if not (done and _meets_limits(own.inner_state)):
            return False
    return True


def _warn(steps: int, done: int, used_up: bool, best: _Best) -> None:
    if used_up:
        text = f"`batches` ran out after {done} of {steps} steps. Give a list, or a longer stream."
    elif done > steps:
        text = f"The optimizer needed {done} steps, not {steps}, and had none left for retraining."
    elif done < steps:
        text = f"Training diverged by step {done}. The result is from step {best.step}."
    elif steps and not best.step and best.error > 1e-3:
        text = "No step did better on the held-out batches, so the weights are unchanged."
    else:
        return
    warnings.warn(text, stacklevel=3)
