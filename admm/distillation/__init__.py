"""`distill`: training a model, the student, to give a teacher's outputs, without labels.

`data` splits the batches, `targets` runs the teacher, and `loss` compares its outputs with the
student's. `student` makes one update, with an optimizer from `optimizers`, and `training` loops.
"""

import functools
import math
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import optax

from admm.budgets.kinds import is_whole_number
from admm.calibration import batches as loading
from admm.common import paths, tensors
from admm.common.paths import Tree
from admm.distillation import data, optimizers, targets, training
from admm.distillation.loss import scales
from admm.distillation.student import Student, trainable_paths
from admm.graph import roles

_ALREADY_EXACT = 1e-3  # A student with a lower held-out error has nothing to learn.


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
        returns. It gives one number, 0 or more. The default is the relative squared error.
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
    stream, held_out_batches = data.split(batches, held_out)
    convention, program = loading.find_convention(apply, initial_params, held_out_batches[0])
    if not any(map(paths.is_floating, program.output_types)):
        raise ValueError(
            "`apply` returns no floating-point array. Return logits, not their argmax."
        )

    targets_of = targets.from_teacher(teacher, convention, program.as_result(program.output_types))
    held_out_targets = [targets_of(batch) for batch in held_out_batches]
    reading = roles.read(program)
    is_default = optimizer is None
    student = Student(
        functools.partial(convention, apply),
        initial_params,
        trainable_paths(reading, initial_params, with_tables=not is_default),
        scales(held_out_targets),
        own_loss=loss,
    )
    weights = student.initial_weights()
    outcome = training.train(
        student,
        weights,
        optimizer or optimizers.default(reading, weights, steps, rate),
        training.Data(targets.paired(stream, targets_of), held_out_batches, held_out_targets),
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


def _explain(outcome: training.Outcome, steps: int, report: Callable[[str], object] | None) -> None:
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
    warnings.warn(text, stacklevel=3)
