"""The stage `distill` of `hub`: training the pruned model towards the dense one, if that helps."""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

import admm
from admm.extend import Named
from admm.jobs.errors import blame_user
from admm.recipes import run
from admm.recipes.hub import comparing, forms, onnx_files, search_flags
from admm.recipes.hub.job import Job, aiming_at
from admm.recipes.hub.network import Network

# These choose among the steps of distillation. With fewer examples, a lucky step would win.
_GUARD_BATCHES = 4
_GUARD_EXAMPLES = 40
_STEPS_FOR_A_GUARD, _MOST_GUARDS = 12, 24  # A long run can afford more of those batches.
# A short distillation has little to win back from a model that agrees this often. The second
# share is for the lower end of the interval, so that a few lucky examples are not enough.
_CLOSE_AGREEMENT, _LEAST_CLOSE_AGREEMENT = 0.95, 0.90
_SAMPLE_TOKENS = 8000  # Of the validation split, to measure that agreement on.
_SHORT_STEPS = 100
_PATIENCE = 3


def distill(job: Job, pruned: Named) -> Named:
    """Gives the weights after training towards the dense model, or none if that did not help."""
    forms.free_memory(job)
    model = job.model
    target = job.task.distilled_for
    student = forms.with_weights(job, pruned)
    is_short = job.request.distill_steps <= _SHORT_STEPS
    if is_short and _is_close_already(job, student):
        print(
            "The pruned model is close to the dense one on the validation split, so it is not "
            f"distilled. --distill_steps above {_SHORT_STEPS} always trains it."
        )
        return {}
    teach, dense = aiming_at(target, model, model.network)
    dense = jax.device_put(dense)  # Or else each shape of batch would get a copy.
    apply, params = aiming_at(target, model, student)
    del student

    batch_size = float(np.mean([len(rows.examples) for rows in job.batches]))
    held_out_count = max(_GUARD_BATCHES, math.ceil(_GUARD_EXAMPLES / batch_size))
    affordable = min(job.request.distill_steps // _STEPS_FOR_A_GUARD, _MOST_GUARDS)
    held_out_count = max(held_out_count, affordable)
    held_out_count = min(held_out_count, max(len(job.batches) // 5, 1))
    held_out = job.batches[-held_out_count:]
    # The batches that calibration has not seen come first.
    training = itertools.cycle(job.batches[:-held_out_count][::-1] or held_out)
    advice = "--distill_rate and --distill_steps set the training."
    with blame_user(), run.advising(lambda _: advice):
        distilled = admm.distill(
            apply,
            params,
            job.arguments(training),
            functools.partial(teach, dense),
            job.request.distill_steps,
            rate=job.request.distill_rate,
            loss=_loss(job, batch_size),
            patience=_PATIENCE if is_short else None,  # Much of a long run's gain comes at its end.
            held_out=list(job.arguments(held_out)),
        )
    return {} if distilled is params else distilled


def _loss(job: Job, mean_batch_size: float) -> Callable[[Array, Array], Array] | None:
    errors_of = job.task.distillation_errors
    if errors_of is None:
        return None

    def loss(outputs: Array, targets: Array) -> Array:
        # With a mean over each batch, the few examples of a long batch would weigh far more.
        return errors_of(outputs, targets).sum() / mean_batch_size

    return loss


def _is_close_already(job: Job, student: Network) -> bool:
    """Tells whether a sample of the validation texts shows a high agreement."""
    if job.request.images:
        return False
    sample = comparing.validation_sample(job, _SAMPLE_TOKENS)
    # ONNX Runtime is quicker than PyTorch, and the stage `export` needs both files anyway.
    predictors = {
        "dense": onnx_files.predictor(forms.dense_file(job)),
        "pruned": onnx_files.predictor(forms.export_onnx(job, student, forms.UNDISTILLED)),
    }
    scores = comparing.compare(job, predictors, sample, "Checking the agreement", timed=False)
    lowest, _ = scores["intervals"]["pruned"]["agreement"]
    if job.request.min_agreement:  # In a search, only a candidate that meets the limit is close.
        return lowest > search_flags.read_limit(job.request.min_agreement)
    agreement = scores["models"]["pruned"]["agreement"]
    return lowest > _LEAST_CLOSE_AGREEMENT and agreement > _CLOSE_AGREEMENT
