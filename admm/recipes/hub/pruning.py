"""The stages `calibrate` and `prune` of `hub`."""

import functools
from typing import Any

import admm
from admm.recipes import methods, progress, run
from admm.recipes.hub import forms, network
from admm.recipes.hub.examples import Rows
from admm.recipes.hub.job import Job, aiming_at
from admm.recipes.run import Batches, Product


def calibrate(job: Job) -> Batches:
    """Takes the first batches, until they hold enough tokens or pictures."""
    request = job.request
    missing = request.calibration_images if request.images else request.calibration_tokens
    chosen = []
    for rows in job.batches:
        chosen.append(rows)
        missing -= _tokens_in(rows)
        if missing <= 0:
            break
    return list(job.arguments(chosen))


def _tokens_in(rows: Rows) -> int:
    return sum(example.length for example in rows.examples)


def prune(job: Job, batches: Batches, memo: dict[str, Any] | None = None) -> Product:
    """Gives all weights, without the channels and heads that were pruned.

    Calls with other budgets may share a `memo`, as in `extend.prune_with`.
    """
    dense, budget = job.model.network, job.budget
    if budget.keeps_all:
        return Product(network.in_jax(dense)[1], {})
    forms.free_memory(job)
    apply, params = aiming_at(job.task.pruned_for, job.model, dense)
    show_progress = progress.meter("Pruning")
    with run.advising(functools.partial(_advice_on_pruning, job, batches)):
        sparse = methods.prune(
            job.request.method,
            apply,
            params,
            batches,
            budget.keep,
            exclude=budget.exclude,
            memo=memo,
            report=lambda layer: show_progress(layer.done, layer.total),
        )
        if not methods.has_whole_channels(budget.keep):
            return Product(sparse, {})
        del params
        forms.free_memory(job)
        small_apply, shrunk = admm.shrink(apply, sparse, *batches[0])
        batch = job.encode(forms.probe(job))
        resized = network.with_weights(dense, shrunk, batch, small_apply.kept)

    expected = network.predict(network.with_weights(dense, sparse, batch), batch)
    problem = f"{job.request.model} gives other outputs once its layers are resized"
    forms.require_same(network.predict(resized, batch), expected, problem)
    return Product(network.in_jax(resized)[1], {})


def _advice_on_pruning(job: Job, batches: Batches, warning: str) -> str | None:
    if "example" not in warning:
        return "--keep and --exclude choose the layers."
    if job.request.images:
        return "Raise --calibration_images, and give more --images if need be."
    # A model that reads only its first token gives its last layers one row for each example. No
    # useful amount of text changes that, and their damping is chosen to suit it. So too few rows
    # are worth a warning only if the other layers lack them too.
    tokens = sum(map(_tokens_in, job.batches[: len(batches)]))
    is_enough = tokens >= 2 * network.most_inputs(job.model.network)
    if warning.startswith("There are too few") and is_enough:
        return None
    return "Raise --calibration_tokens, and give more --text if need be."
