"""`hub --min_agreement`: the fastest model that agrees often enough with the dense one.

The search takes the place of the stage `prune`. It makes each candidate with the stages of a plain
run, and judges it on validation examples:

    dense → the rival's int8 → our int8 → pruned, in our int8 → pruned again … → timing → choice

Each step is a stored stage of its own, so a killed search goes on at the step that it was in.
`search_rules` has the decisions. The test split is left to the stage `score`, after the choice.
"""

import dataclasses
import functools
import shutil
from collections.abc import Callable
from typing import Any, NamedTuple

import admm
from admm.extend import Named
from admm.jobs.errors import UserError
from admm.recipes import run, scoring, storage
from admm.recipes.hub import candidates as report
from admm.recipes.hub import (
    comparing,
    distilling,
    folders,
    forms,
    int8,
    network,
    pruning,
    search_flags,
    search_judging,
    search_rules,
)
from admm.recipes.hub import run as plain
from admm.recipes.hub.candidates import DENSE, RIVAL, UNPRUNED
from admm.recipes.hub.job import Job, read
from admm.recipes.hub.search_judging import DenseOutputs, Judgement
from admm.recipes.hub.settings import HubRequest
from admm.recipes.results import against_limit
from admm.recipes.run import Batches, Product, Results

TABLE, PLOT = "search.md", "search.png"
_MEMO = "memo"  # The checkpoint with what pruning has measured of the dense model.


class Candidate(NamedTuple):
    """A model that was tried."""

    name: str
    percent: int  # Of the dense model's operations.
    file: str  # The ONNX file that was judged.
    bytes: int
    examples: int
    agreement: float
    bound: float  # What the agreement is at least, with 95% confidence.


class Search(NamedTuple):
    """What the steps of a search share."""

    job: Job
    batches: Batches  # To calibrate on.
    limit: float
    dense_outputs: DenseOutputs
    seconds: dict[str, float]  # Of each step so far.


def search_and_score(request: HubRequest) -> Results:
    """Searches, or continues the search in the workdir. Returns its results."""
    about, job = read(request)
    about = about._replace(outputs=[*about.outputs, TABLE, PLOT], long_stage="search")
    stages = run.Stages(
        check=plain.check,
        calibrate=pruning.calibrate,
        prune=choose,
        distill=None,
        export=export,
        score=comparing.score,
        finish=finish,
    )
    return run.perform(about, job, stages)


def choose(job: Job, batches: Batches) -> Product:
    """Tries and times the candidates. The notes are a search, as `reporting.candidates` has it."""
    limit = search_flags.read_limit(job.request.min_agreement)
    search = Search(job, batches, limit, dense_outputs={}, seconds={})
    dense = _trial(search, "the dense model", _try_dense)
    rival = _trial(search, RIVAL, _try_rival)
    ours = [_trial(search, UNPRUNED, _try_unpruned)]
    if not job.budget.percents:
        print("Too few of this model's channels and heads can be removed, so none is pruned.")
    for _ in range(job.request.candidates):
        bounds = {candidate.percent: _bound_to_plan_with(candidate) for candidate in ours}
        percent = search_rules.next_percent(bounds, limit, job.budget.percents)
        if percent is None:
            break
        ours.append(_prune_and_try(search, percent))

    tried = [dense, rival, *ours]
    files = {candidate.name: candidate.file for candidate in tried}
    timing = _step(search, "timing", lambda: Product({}, search_judging.milliseconds(job, files)))
    times = timing.notes
    bounds_by_name = {candidate.name: candidate.bound for candidate in ours}
    choice = search_rules.fastest(bounds_by_name, times, limit)

    by_name = {}
    for candidate in tried:
        by_name[candidate.name] = candidate._asdict() | {"ms": times[candidate.name]}
    notes = {"limit": limit, "choice": choice, "candidates": by_name, "steps": search.seconds}
    return Product({}, notes)


def _bound_to_plan_with(candidate: Candidate) -> float:
    """A clear miss in floats was judged on a small sample, so its bound would be far too low."""
    is_in_floats = candidate.file == _float_file(candidate.percent)
    return candidate.agreement if is_in_floats else candidate.bound


def _step(search: Search, name: str, compute: Callable[[], Product]) -> Product:
    product, search.seconds[name] = run.stage(search.job.folder, name, compute)
    return product


def _trial(search: Search, title: str, make: Callable[[Search], Candidate]) -> Candidate:
    """Makes and judges a candidate in a step of its own, and says how it did."""
    product = _step(search, f"trial of {title}", lambda: Product({}, make(search)._asdict()))
    candidate = Candidate(**product.notes)
    if candidate.name != DENSE:
        print(
            f"{candidate.name}: agrees on {candidate.agreement:.2%} of {candidate.examples:,} "
            f"examples, so on at least {candidate.bound:.2%}.",
            flush=True,
        )
    return candidate


def _candidate(job: Job, name: str, percent: int, judgement: Judgement) -> Candidate:
    size = (job.folder / judgement.file).stat().st_size
    agreement = judgement.agreement
    bound = scoring.lower_bound(agreement)
    return Candidate(
        name, percent, judgement.file, size, judgement.examples, agreement.value, bound
    )


def _try_dense(search: Search) -> Candidate:
    """Only the dense model's answers tell how many examples count, such as those with an entity."""
    job = search.job
    judgement = search_judging.against_limit(job, forms.DENSE, search.dense_outputs, search.limit)
    effective_examples = round(scoring.independent_trials(judgement.agreement))
    search_rules.check_enough_examples(effective_examples, search.limit)
    return _candidate(job, DENSE, 100, judgement)


def _try_rival(search: Search) -> Candidate:
    job = search.job
    int8.write_rival(job)
    judgement = search_judging.on_validation(job, int8.RIVAL, search.dense_outputs)
    return _candidate(job, RIVAL, 100, judgement)


def _try_unpruned(search: Search) -> Candidate:
    job = search.job
    file = _int8_file(100)
    int8.write_int8(job, job.model.network, forms.DENSE, file)
    judgement = search_judging.against_limit(job, file, search.dense_outputs, search.limit)
    return _candidate(job, UNPRUNED, 100, judgement)


def _prune_and_try(search: Search, percent: int) -> Candidate:
    job = search.job
    budget = job.budget._replace(keep=admm.Structured(percent / 100))
    pruning_job = job._replace(budget=budget)
    pruning_step, distillation_step = _steps_with_weights(percent)
    pruned = _step(search, pruning_step, lambda: _prune(pruning_job, search.batches)).arrays

    def distill() -> Product:
        return Product(distilling.distill(pruning_job, pruned), {})

    distilled: Named = {}
    if job.request.distill_steps:
        distilled = _step(search, distillation_step, distill).arrays

    # After a kill, a discarded candidate has no weights left here. Its stored trial needs none.
    try_pruned = functools.partial(_try_pruned, percent=percent, params=distilled or pruned)
    candidate = _trial(search, f"{percent}%", try_pruned)
    if candidate.bound < search.limit:
        _discard_all_but_the_judged_file(search, candidate)
    return candidate


def _prune(job: Job, batches: Batches) -> Product:
    """Prunes with all that the earlier candidates have measured of the dense model."""
    memo, _ = storage.read_checkpoint(job.folder, _MEMO) or ({}, {})
    known = len(memo)
    product = pruning.prune(job, batches, memo)
    if len(memo) > known:
        storage.write_checkpoint(job.folder, _MEMO, memo, {"arrays": len(memo)})
    return product


def _try_pruned(search: Search, percent: int, params: Named) -> Candidate:
    """A model that clearly misses the limit in floats is not worth quantizing."""
    job = search.job
    float_file = _float_file(percent)
    forms.free_memory(job)
    module = forms.with_weights(job, params)
    forms.export_onnx(job, module, float_file)
    judgement = search_judging.on_sample(job, float_file, search.dense_outputs)
    if judgement.agreement.high < search.limit:
        return _candidate(job, f"{percent}% in floats", percent, judgement)

    file = _int8_file(percent)
    int8.write_int8(job, module, float_file, file)
    del module
    judgement = search_judging.against_limit(job, file, search.dense_outputs, search.limit)
    return _candidate(job, f"{percent}% in our int8", percent, judgement)


def _discard_all_but_the_judged_file(search: Search, candidate: Candidate) -> None:
    """That file is still timed. The steps stay without their weights, so they are not repeated."""
    folder = search.job.folder
    for step in _steps_with_weights(candidate.percent):
        if step in search.seconds:
            storage.write_checkpoint(folder, step, {}, {"seconds": search.seconds[step]})
    if candidate.file != _float_file(candidate.percent):
        storage.remove(folder / _float_file(candidate.percent))


def _steps_with_weights(percent: int) -> tuple[str, str]:
    return f"pruning to {percent}%", f"distillation at {percent}%"


def _float_file(percent: int) -> str:
    return forms.DENSE if percent == 100 else f"{storage.CHECKPOINTS}/{percent}.onnx"


def _int8_file(percent: int) -> str:
    return f"{storage.CHECKPOINTS}/{percent}.int8.onnx"


def export(job: Job, searched: Product, distilled: Product | None) -> dict[str, Any]:
    """Makes the outputs from the files of the choice. Nothing is exported or quantized again."""
    forms.free_memory(job)
    search = searched.notes
    is_dense = search["choice"] == DENSE
    percent = search["candidates"][search["choice"]]["percent"]
    dense = job.model.network
    if percent == 100:
        _, params = network.in_jax(dense)
        is_distilled = False
        final = dense
    else:
        params, is_distilled = _stored_weights(job, percent)
        final = forms.with_weights(job, params)

    copies = {folders.ONNX: _float_file(percent)}
    if not is_dense:
        copies[folders.INT8] = _int8_file(percent)
    for output, source in copies.items():
        copy = functools.partial(shutil.copyfile, job.folder / source)
        storage.write_output(job.folder, output, copy)
    served = folders.ONNX if is_dense else folders.INT8
    outputs = [*plain.write_outputs(job, final, params, served), *copies]

    files = _files_to_score(search["choice"])
    models = {}
    for name, file in files.items():
        module = final if name.startswith("pruned") else dense
        models[name] = network.counts(module) | {"bytes": (job.folder / file).stat().st_size}
    notes = {"outputs": outputs, "files": files, "models": models}
    return notes | {"search": search, "distilled": is_distilled}


def _files_to_score(choice: str) -> dict[str, str]:
    """Lists the dense model, the rival, our int8 alone and the choice, each of them once.

    The names are those of a plain run's results, in which "pruned, int8" is the model asked for.
    So our int8 alone has that name if it was chosen, and is "unpruned, int8" otherwise.
    """
    files = {"dense": forms.DENSE, "dense, int8": int8.RIVAL}
    if choice == UNPRUNED:
        return files | {"pruned, int8": folders.INT8}
    files["unpruned, int8"] = _int8_file(100)
    if choice == DENSE:
        return files
    return files | {"pruned": folders.ONNX, "pruned, int8": folders.INT8}


def _stored_weights(job: Job, percent: int) -> tuple[Named, bool]:
    """Returns a candidate's final weights, and whether they are distilled."""
    pruning_step, distillation_step = _steps_with_weights(percent)
    distilled, _ = storage.read_checkpoint(job.folder, distillation_step) or ({}, {})
    if distilled:
        return distilled, True
    pruned, _ = storage.read_checkpoint(job.folder, pruning_step) or ({}, {})
    if not pruned:
        raise UserError(f"{job.folder} has lost the weights of its choice. Use another --workdir.")
    return pruned, False


def finish(job: Job, results: Results, exported: dict[str, Any]) -> Results:
    """Writes the table and the plot, and completes the results as for a plain run of the choice."""
    search = exported["search"]
    figure = report.search_figure(search, results["model"])
    storage.write_output(job.folder, PLOT, functools.partial(figure.savefig, format="png", dpi=110))

    percent = search["candidates"][search["choice"]]["percent"]
    chosen_flags = {
        "keep": "100%" if percent == 100 else f"structured:{percent}%",
        "int8": search["choice"] != DENSE,
    }
    # The stage itself counts only the time since the search was last resumed.
    seconds = round(sum(search["steps"].values()), 1)
    results = results | {
        "config": results["config"] | chosen_flags,
        "outputs": [*results["outputs"], TABLE, PLOT],
        "seconds": results["seconds"] | {"search": seconds},
        "search": search,
        "int8": "admm",
    }
    table = "\n".join([report.describe(search), *against_limit(results), ""])
    storage.write_output(job.folder, TABLE, lambda path: path.write_text(table, "utf-8"))
    # Or else `plain.finish` would list the choice as "undistilled" too.
    job = job._replace(request=dataclasses.replace(job.request, distill_steps=0))
    return plain.finish(job, results, exported) | {"distilled": exported["distilled"]}
