"""A run of `hub` from end to end, and the outputs that it hands over.

`candidates` makes a smaller model, and `search` chooses among several. Either way, one candidate is
the choice. Its files become the outputs, and are scored beside the dense model's.
"""

import copy
import functools
import shutil
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import admm
from admm import extend
from admm.jobs.settings import read_keep
from admm.recipes import run, sources, storage
from admm.recipes.hub import candidates, plan, report, search
from admm.recipes.hub.candidates import Candidate
from admm.recipes.hub.job import HubJob, read, read_inputs
from admm.recipes.hub.models import loading, network
from admm.recipes.hub.models.loading import HubModel, Source
from admm.recipes.hub.models.network import HubNetwork
from admm.recipes.hub.settings import HubRequest
from admm.recipes.run import Results, StageResult

MODEL, STOCK = "model", "pruned"  # The two folders.
ONNX = "pruned.onnx"
TABLE, PLOT = "search.md", "search.png"

_OF_TRANSFORMERS = (
    "config.json generation_config.json preprocessor_config.json processor_config.json "
    "tokenizer.json tokenizer_config.json special_tokens_map.json added_tokens.json vocab.json "
    "vocab.txt merges.txt *.model chat_template.*"
).split()
_OF_SENTENCE_TRANSFORMERS = ("modules.json", "*sentence_*.json")


class Choice(NamedTuple):
    """The candidate that a run hands over."""

    candidate: Candidate
    in_int8: bool
    is_distilled: bool
    undistilled: Candidate | None = None  # The same before distillation, if that is to be scored.
    with_unpruned: bool = False  # Whether our int8 alone is scored too, as a further model.


def compress_and_score(request: HubRequest, is_stored: bool) -> Results:
    """Does whichever stages the workdir lacks. `is_stored` is as in `run.perform`."""
    read_keep(request.keep)  # A mistyped budget must show before any download.
    inputs = read_inputs(request)
    words = plan.describe(request, inputs)
    print(words, flush=True)
    if request.dry_run:
        return {"plan": words}

    with tempfile.TemporaryDirectory() as scratch:
        return _perform(read(request, inputs, scratch), is_stored)


def _perform(job: HubJob, is_stored: bool) -> Results:
    request = job.request  # It now has the task's limit.
    title = sources.title(request.model, Path(request.model).expanduser())
    outputs = [MODEL, STOCK, ONNX, run.WEIGHTS]
    prunes = not job.budget.keeps_all
    steps = plan.steps(request, prunes)
    about = run.Run(request, job.settings, job.folder, title, job.task.name, outputs, steps=steps)
    stages = run.Stages(
        check=candidates.check,
        calibrate=candidates.calibrate,
        prune=candidates.prune if prunes else None,
        distill=candidates.distill if prunes and request.distill_steps else None,
        export=export,
        score=score,
        finish=finish,
    )
    if request.min_agreement:
        about = about._replace(outputs=[*outputs, TABLE, PLOT], long_stage="search")
        stages = stages._replace(prune=search.choose)
    return run.perform(about, job, stages, is_stored)


def export(job: HubJob, pruned: StageResult, distilled: StageResult | None) -> dict[str, Any]:
    """Writes the outputs. A search has made its choice's ONNX files already."""
    job.free_memory()
    notes: dict[str, Any] = {}
    if job.request.min_agreement:
        notes["search"] = dict(pruned.notes)
        notes["scores"] = notes["search"].pop("scores", None)
        choice = _choice_of_search(job, pruned.notes)
    else:
        choice = _only_candidate(job, pruned, distilled)

    files, models = {}, {}
    for name, (candidate, file) in _models_to_score(job, choice).items():
        files[name] = file
        models[name] = network.counts(candidate.module, job.folder / file)
    notes |= {"files": files, "models": models, "distilled": choice.is_distilled, "int8": "admm"}
    return notes | {"outputs": _write_outputs(job, choice)}


def _only_candidate(job: HubJob, pruned: StageResult, distilled: StageResult | None) -> Choice:
    in_int8 = job.request.int8
    if job.budget.keeps_all:
        return Choice(candidates.dense(job), in_int8, is_distilled=False)
    undistilled = candidates.with_params(job, candidates.UNDISTILLED, pruned.arrays)
    if not (distilled and distilled.arrays):
        return Choice(undistilled, in_int8, is_distilled=False)
    candidate = candidates.with_params(job, "distilled", distilled.arrays)
    return Choice(candidate, in_int8, is_distilled=True, undistilled=undistilled)


def _choice_of_search(job: HubJob, searched: report.Search) -> Choice:
    name = searched["choice"]
    verdict = searched["candidates"][name]
    candidate, is_distilled = search.stored_candidate(job, verdict["percent"])
    candidate = candidate._replace(table_bits=verdict.get("table_bits", 8))
    with_unpruned = report.UNPRUNED in searched["candidates"].keys() - {name}
    return Choice(candidate, name != report.DENSE, is_distilled, with_unpruned=with_unpruned)


def _models_to_score(job: HubJob, choice: Choice) -> dict[str, tuple[Candidate, str]]:
    """Returns each model and its ONNX file, by its name in the results.

    "pruned, int8" is the choice in our int8, even if that was not pruned.
    """
    dense, chosen = candidates.dense(job), choice.candidate
    is_pruned = chosen.name != dense.name
    models = {"dense": (dense, candidates.float_file(job, dense))}
    if job.request.int8:
        models["dense, int8"] = dense, candidates.dynamic_int8_file(job)
    if choice.with_unpruned:
        models["unpruned, int8"] = dense, candidates.int8_file(job, dense)
    if choice.undistilled:
        models["undistilled"] = choice.undistilled, candidates.float_file(job, choice.undistilled)
    if is_pruned:
        models["pruned"] = chosen, candidates.float_file(job, chosen)
    if choice.in_int8:
        models["pruned, int8"] = chosen, candidates.int8_file(job, chosen)
    return models


def score(job: HubJob, exported: dict[str, Any]) -> dict[str, Any]:
    """A search has scored its choice already, to test it."""
    return exported.get("scores") or candidates.score(job, exported["files"])


def finish(job: HubJob, results: Results, exported: dict[str, Any]) -> Results:
    """Completes the results, and writes the model card from them."""
    # The export that an earlier release stored may lack these notes. Without "int8", and before
    # there was a search, ONNX Runtime had quantized all of its files.
    results = results | {"distilled": exported.get("distilled", "undistilled" in exported["files"])}
    if job.request.int8 and ("int8" in exported or "search" in exported):
        results["int8"] = "admm"
    if "search" in exported:
        results = _with_search(job.folder, results, exported["search"])
    with extend.atomic_write(job.folder / MODEL / "README.md") as file:
        file.write(report.model_card(results).encode())
    return results


def _with_search(folder: Path, results: Results, searched: report.Search) -> Results:
    """Writes the search's table and plot. "config" gets the --keep and --int8 of its choice."""
    percent = searched["candidates"][searched["choice"]]["percent"]
    chosen_flags = {
        "keep": "100%" if percent == 100 else f"structured:{percent}%",
        "int8": searched["choice"] != report.DENSE,
    }
    # The stage itself counts only the time since the search was last resumed.
    seconds = round(sum(searched["steps"].values()), 1)
    results = results | {
        "config": results["config"] | chosen_flags,
        "outputs": [*results["outputs"], TABLE, PLOT],
        "seconds": results["seconds"] | {"search": seconds},
        "search": searched,
    }
    table = "\n".join([report.describe_search(searched), *report.against_limit(results), ""])
    storage.write_output(folder, TABLE, lambda path: path.write_text(table, "utf-8"))
    figure = report.search_figure(searched, results["model"])
    storage.write_output(folder, PLOT, functools.partial(figure.savefig, format="png", dpi=110))
    return results


def _write_outputs(job: HubJob, choice: Choice) -> list[str]:
    """Writes the folder to serve, and a pruned model's forms in floats. Returns their names."""
    folder, model, candidate = job.folder, job.model, choice.candidate
    in_floats = folder / candidates.float_file(job, candidate)
    served = folder / candidates.int8_file(job, candidate) if choice.in_int8 else in_floats
    writers: dict[str, Callable[[Path], object]] = {}
    writers[MODEL] = functools.partial(_write_model, model, served)
    if candidate.name != candidates.DENSE:
        writers[run.WEIGHTS] = lambda path: admm.save(path, candidate.params)
        if choice.in_int8:
            writers[ONNX] = functools.partial(shutil.copyfile, in_floats)
        if candidate.module.fits_config:  # Or else stock transformers cannot build these shapes.
            writers[STOCK] = functools.partial(_write_stock, model, candidate.module)
    for name, write in writers.items():
        storage.write_output(folder, name, write)
    return list(writers)


def _save_processor(model: HubModel, folder: Path) -> None:
    if not model.max_tokens:
        model.processor.save_pretrained(folder)
        return
    # The run's own tokenizer has been told to cut texts, and would save that.
    tokenizer = loading.tokenizer(model.source)
    if tokenizer.is_fast:
        tokenizer.backend_tokenizer.no_truncation()
    tokenizer.save_pretrained(folder)


def _write_model(model: HubModel, onnx: Path, folder: Path) -> None:
    """Writes a folder as on the hub, with the source's own settings and onnx/model.onnx."""
    target = folder / "onnx/model.onnx"
    target.parent.mkdir(parents=True)
    vocabularies = getattr(model.processor, "vocab_files_names", {}).values()
    _copy(model.source, _matching(model.source, [*_OF_TRANSFORMERS, *vocabularies]), folder)
    _copy(model.source, _of_sentence_transformers(model.source), folder)
    if model.network.head:
        network.write_with_states(onnx, model.source.config.hidden_size, target)
    else:
        shutil.copyfile(onnx, target)


def _write_stock(model: HubModel, module: HubNetwork, folder: Path) -> None:
    """Writes a folder that transformers and sentence-transformers load in PyTorch."""
    module.model.save_pretrained(folder)
    if hasattr(model.source.config, "use_cache"):  # It was turned off for the run.
        config = copy.deepcopy(module.model.config)
        config.use_cache = model.source.config.use_cache
        config.save_pretrained(folder)
    _save_processor(model, folder)
    _copy(model.source, _of_sentence_transformers(model.source), folder)


def _matching(source: Source, patterns: Sequence[str]) -> list[Path]:
    found: list[Path] = []
    for pattern in patterns:
        found += source.folder.glob(pattern)
    return found


def _of_sentence_transformers(source: Source) -> list[Path]:
    """Returns that library's settings, and the files of the modules after the transformer."""
    found = _matching(source, _OF_SENTENCE_TRANSFORMERS)
    for module in loading.module_folders(source):
        found += [*module.glob("*.json"), *module.glob("*.safetensors")]
    return found


def _copy(source: Source, paths: list[Path], folder: Path) -> None:
    for path in paths:
        target = folder / path.relative_to(source.folder)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, target)
