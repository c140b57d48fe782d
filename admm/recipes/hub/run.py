"""The stages of `hub`: from a model of transformers to a smaller one in ONNX, and its scores.

`pruning`, `distilling` and `comparing` hold the long stages. This file checks the model before
them, and writes the outputs.
"""

import functools
import shutil
from typing import Any

import jax

import admm
from admm.extend import Named
from admm.recipes import run, storage
from admm.recipes.hub import (
    comparing,
    distilling,
    folders,
    forms,
    int8,
    network,
    onnx_files,
    pruning,
)
from admm.recipes.hub.job import Job, read
from admm.recipes.hub.network import Network
from admm.recipes.hub.settings import HubRequest
from admm.recipes.run import Product, Results


def prune_and_score(request: HubRequest) -> Results:
    """Prunes, or continues the run in the workdir. Returns its results."""
    about, job = read(request)
    prunes = not job.budget.keeps_all
    stages = run.Stages(
        check=check,
        calibrate=pruning.calibrate,
        prune=pruning.prune if prunes else None,
        distill=distilling.distill if prunes and request.distill_steps else None,
        export=export,
        score=comparing.score,
        finish=finish,
    )
    return run.perform(about, job, stages)


def check(job: Job) -> None:
    """Exports the dense model, and compares that file with the model's library and with JAX."""
    dense, name = job.model.network, job.request.model
    rows = forms.probe(job)
    batch = job.encode(rows)
    outputs = onnx_files.predictor(forms.export_onnx(job, dense, forms.DENSE))(batch)
    for number, example in enumerate(rows.examples):
        row = [output[number] for output in outputs]
        found, expected = job.task.compare_with_library(job.model, example, row)
        forms.require_same([found], [expected], f"{name} gives other outputs in its own library")

    apply, params = network.in_jax(dense)
    with jax.default_matmul_precision("highest"):
        in_jax = jax.jit(apply)(params, *network.arguments(dense, batch))
    forms.require_same(in_jax, outputs, f"{name} gives other outputs in JAX, through torchax")


def export(job: Job, pruned: Product, distilled: Product | None) -> dict[str, Any]:
    """Writes the outputs, and an ONNX file of each other model that is scored beside them."""
    forms.free_memory(job)
    dense = job.model.network
    forms.dense_file(job)
    files = {"dense": forms.DENSE}
    counts = {"dense": network.counts(dense)}

    if job.budget.keeps_all:
        final = dense
        _, params = network.in_jax(dense)
        _copy(job, forms.DENSE, folders.ONNX)
    else:
        # The stage `distill` may have exported the weights that it was given.
        has_undistilled = distilled is not None and (job.folder / forms.UNDISTILLED).exists()
        params = pruned.arrays
        if distilled and distilled.arrays:
            if not has_undistilled:
                forms.export_onnx(job, forms.with_weights(job, params), forms.UNDISTILLED)
            files["undistilled"] = forms.UNDISTILLED
            counts["undistilled"] = network.counts(dense, params)
            params = distilled.arrays
        final = forms.with_weights(job, params)
        if has_undistilled and params is pruned.arrays:
            _copy(job, forms.UNDISTILLED, folders.ONNX)
        else:
            forms.export_onnx(job, final, folders.ONNX)
        files["pruned"] = folders.ONNX
        counts["pruned"] = network.counts(final)

    onnx_outputs = [folders.ONNX]
    if job.request.int8:
        int8.write_int8(job, final, folders.ONNX, folders.INT8)
        int8.write_rival(job)
        files |= {"dense, int8": int8.RIVAL, "pruned, int8": folders.INT8}
        counts |= {"dense, int8": counts["dense"], "pruned, int8": network.counts(final)}
        onnx_outputs.append(folders.INT8)
    outputs = [*write_outputs(job, final, params, served=onnx_outputs[-1]), *onnx_outputs]

    models = {}
    for name, file in files.items():
        models[name] = counts[name] | {"bytes": (job.folder / file).stat().st_size}
    return {"outputs": outputs, "files": files, "models": models, "int8": "admm"}


def _copy(job: Job, source: str, target: str) -> None:
    storage.write_output(job.folder, target, functools.partial(shutil.copy, job.folder / source))


def write_outputs(job: Job, final: Network, params: Named, served: str) -> list[str]:
    """Writes the weights, the tokenizer and the model folder. Returns the names for the user.

    Args:
      job: the run.
      final: the module with the weights `params`.
      params: the weights, in floats.
      served: the ONNX file that goes into the model folder.
    """
    folder = job.folder
    folders.write_processor(job.model, folder)
    write_model = functools.partial(folders.write_model, job.model, folder / served)
    storage.write_output(folder, folders.MODEL, write_model)
    storage.write_output(folder, folders.WEIGHTS, lambda path: admm.save(path, params))
    if not final.fits_config:  # Stock transformers cannot build these shapes.
        return [folders.MODEL, folders.WEIGHTS]
    write_stock = functools.partial(folders.write_stock, job.model, final)
    storage.write_output(folder, folders.STOCK, write_stock)
    return [folders.MODEL, folders.WEIGHTS, folders.STOCK]


def finish(job: Job, results: Results, exported: dict[str, Any]) -> Results:
    """Completes the results, and writes the model card from them."""
    seconds = results["seconds"]
    seconds["export and scores"] = round(seconds["export"] + seconds["scoring"], 1)
    is_distilled = "undistilled" in results["models"]
    if "pruned" not in results["models"]:
        _also_list(results, "dense", as_name="pruned")
    if job.request.distill_steps and not is_distilled:
        _also_list(results, "pruned", as_name="undistilled")
    results = results | {"distilled": is_distilled}
    # An export that an earlier release stored has no such note: ONNX Runtime quantized its files.
    if "pruned, int8" in results["models"] and "int8" in exported:
        results["int8"] = exported["int8"]
    folders.write_card(results, job.folder / folders.MODEL)
    return results


def _also_list(results: Results, name: str, as_name: str) -> None:
    """If a stage changed nothing, the one model that was scored stands under both names."""
    tables = [results["models"]]
    for scores in results["scores"].values():
        tables += [scores["models"], scores["intervals"]]
    for table in tables:
        table[as_name] = table[name]
