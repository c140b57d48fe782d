"""The stages of `hub`: from a model of transformers to a smaller one in ONNX, and its scores.

Each form of the model is compared with the one before it. The dense ONNX file must give what the
model's own library gives, and JAX what that file gives. The resized module must give what the
sparse one gives, and its ONNX file the same again.
"""

import functools
import itertools
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

import admm
from admm.extend import Named
from experiments.host import memory
from experiments.host.errors import UserError, blame_user
from experiments.pretrained import methods, progress, run, scoring, storage
from experiments.pretrained.hub import examples, folders, network, onnx_files, texts
from experiments.pretrained.hub.examples import Example, Rows
from experiments.pretrained.hub.job import Job, aiming_at, read
from experiments.pretrained.hub.network import Network
from experiments.pretrained.run import Batches, Product, Results
from experiments.pretrained.settings import HubRequest

_DENSE = f"{storage.CHECKPOINTS}/dense.onnx"
_DENSE_INT8 = f"{storage.CHECKPOINTS}/dense.int8.onnx"
_UNDISTILLED = f"{storage.CHECKPOINTS}/undistilled.onnx"
# These choose among the steps of distillation. With fewer examples, a lucky step would win.
_GUARD_BATCHES = 4
_GUARD_EXAMPLES = 40
# A short distillation has little to win back from a model that agrees this often.
_CLOSE_AGREEMENT = 0.95
_SHORT_STEPS = 100
_PATIENCE = 3
_SAMPLE_TOKENS = 12_000  # Of the validation split, to measure that agreement on.
_FEW_WEIGHTS = 1_000_000
_TOLERANCE = 1e-3  # Between two forms of a model, as a share of the largest output.


def prune_and_score(request: HubRequest) -> Results:
    """Prunes, or continues the run in the workdir. Returns its results."""
    about, job = read(request)
    distillation = distill if request.distill_steps else None
    stages = run.Stages(check, calibrate, prune, distillation, export, score, finish)
    return run.perform(about, job, stages)


def check(job: Job) -> None:
    """Exports the dense model, and compares that file with the model's library and with JAX."""
    dense, name = job.model.network, job.request.model
    rows = _probe(job)
    batch = job.encode(rows)
    outputs = onnx_files.predictor(_export(job, dense, _DENSE))(batch)
    for number, example in enumerate(rows.examples):
        row = [output[number] for output in outputs]
        found, expected = job.task.compare_with_library(job.model, example, row)
        _require_same([found], [expected], f"{name} gives other outputs in its own library")

    apply, params = network.in_jax(dense)
    with jax.default_matmul_precision("highest"):
        in_jax = jax.jit(apply)(params, *network.arguments(dense, batch))
    _require_same(in_jax, outputs, f"{name} gives other outputs in JAX, through torchax")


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


def prune(job: Job, batches: Batches) -> Product:
    """Gives all weights, without the channels and heads that were pruned."""
    _free_memory(job)
    dense, budget = job.model.network, job.budget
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
            report=lambda layer: show_progress(layer.done, layer.total),
        )
        if not methods.has_whole_channels(budget.keep):
            return Product(sparse, {})
        del params
        _free_memory(job)
        small_apply, shrunk = admm.shrink(apply, sparse, *batches[0])
        batch = job.encode(_probe(job))
        resized = network.with_weights(dense, shrunk, batch, small_apply.kept)

    expected = network.predict(network.with_weights(dense, sparse, batch), batch)
    problem = f"{job.request.model} gives other outputs once its layers are resized"
    _require_same(network.predict(resized, batch), expected, problem)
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


def distill(job: Job, pruned: Named) -> Named:
    """Gives the weights after training towards the dense model, or none if that did not help."""
    _free_memory(job)
    model = job.model
    target = job.task.distilled_for
    student = _with_weights(job, pruned)
    is_short = job.request.distill_steps <= _SHORT_STEPS
    if is_short and _is_close_already(job, student):
        print(
            f"The pruned model agrees on more than {_CLOSE_AGREEMENT:.0%} of the validation split, "
            f"so it is not distilled. --distill_steps above {_SHORT_STEPS} always trains it."
        )
        return {}
    teach, dense = aiming_at(target, model, model.network)
    dense = jax.device_put(dense)  # Or else each shape of batch would get a copy.
    apply, params = aiming_at(target, model, student)
    del student

    batch_size = np.mean([len(rows.examples) for rows in job.batches])
    guards = max(_GUARD_BATCHES, math.ceil(_GUARD_EXAMPLES / batch_size))
    guards = min(guards, max(len(job.batches) // 5, 1))
    held_out = job.batches[-guards:]
    # The batches that calibration has not seen come first.
    training = itertools.cycle(job.batches[:-guards][::-1] or held_out)
    advice = "--distill_rate and --distill_steps set the training."
    with blame_user(), run.advising(lambda _: advice):
        distilled = admm.distill(
            apply,
            params,
            job.arguments(training),
            functools.partial(teach, dense),
            job.request.distill_steps,
            rate=job.request.distill_rate,
            patience=_PATIENCE if is_short else None,  # Much of a long run's gain comes at its end.
            held_out=list(job.arguments(held_out)),
        )
    return {} if distilled is params else distilled


def _is_close_already(job: Job, student: Network) -> bool:
    """Tells whether a sample of the validation texts shows a high agreement, beyond chance."""
    if job.request.images:
        return False
    mean_length = np.mean([example.length for example in job.validation])
    sample = texts.first_groups(job.validation, int(_SAMPLE_TOKENS / mean_length))
    networks = {"dense": job.model.network, "pruned": student}
    predictors = {name: functools.partial(network.predict, net) for name, net in networks.items()}
    scores = _compare(job, predictors, sample, "Checking the agreement", timed=False)
    lowest, _ = scores["intervals"]["pruned"]["agreement"]
    return lowest > _CLOSE_AGREEMENT


def export(job: Job, pruned: Product, distilled: Product | None) -> dict[str, Any]:
    """Writes the outputs, and an ONNX file of each other model that is scored beside them."""
    _free_memory(job)
    folder = job.folder
    dense = job.model.network
    files = {"dense": _DENSE}
    counts = {"dense": network.counts(dense)}
    if not (folder / _DENSE).exists():
        _export(job, dense, _DENSE)

    def export_as(name: str, file: str, params: Named) -> Network:
        module = _with_weights(job, params)
        _export(job, module, file)
        files[name], counts[name] = file, network.counts(module)
        return module

    params = pruned.arrays
    if distilled and distilled.arrays:
        export_as("undistilled", _UNDISTILLED, params)
        params = distilled.arrays
    final = export_as("pruned", folders.ONNX, params)
    outputs = [folders.MODEL, folders.ONNX, *_write_weights(job, final, params)]
    folders.write_processor(job.model, folder)
    del final

    served = folders.ONNX
    if job.request.int8:
        _free_memory(job)
        for name, file in (("dense", _DENSE_INT8), ("pruned", folders.INT8)):
            quantize = functools.partial(onnx_files.write_int8, folder / files[name])
            storage.write_output(folder, file, quantize)
            files[f"{name}, int8"], counts[f"{name}, int8"] = file, counts[name]
        outputs.append(folders.INT8)
        served = folders.INT8
    write_model = functools.partial(folders.write_model, job.model, folder / served)
    storage.write_output(folder, folders.MODEL, write_model)

    models = {}
    for name, file in files.items():
        models[name] = counts[name] | {"bytes": (folder / file).stat().st_size}
    return {"outputs": outputs, "files": files, "models": models}


def _write_weights(job: Job, final: Network, params: Named) -> list[str]:
    """Writes the weights, also for stock transformers if it can build their shapes."""
    storage.write_output(job.folder, folders.WEIGHTS, lambda path: admm.save(path, params))
    if not final.fits_config:
        return [folders.WEIGHTS]
    write_stock = functools.partial(folders.write_stock, job.model, final)
    storage.write_output(job.folder, folders.STOCK, write_stock)
    return [folders.WEIGHTS, folders.STOCK]


def score(job: Job, exported: dict[str, Any]) -> dict[str, Any]:
    """Every model is scored as ONNX. PyTorch's threads would spin on, and slow the next in turn."""
    _free_memory(job)
    files = exported["files"]
    predictors = {name: onnx_files.predictor(job.folder / file) for name, file in files.items()}
    scores = {}
    for text, scored in job.scored.items():
        scores[text] = _compare(job, predictors, scored, f"Scoring {text}", timed=True)
    return scores


def _compare(
    job: Job, predictors: dict[str, Any], scored: list[Example], title: str, timed: bool
) -> dict[str, Any]:
    ordered = examples.longest_first(scored)
    return scoring.compare(
        predictors,
        map(job.encode, examples.scoring_batches(ordered, job.task.batch_tokens)),
        len(ordered),
        job.task.observe,
        functools.partial(job.task.figures, job.model, ordered),
        title=title,
        timed=timed,
    )


def finish(job: Job, results: Results, exported: dict[str, Any]) -> Results:
    """Completes the results, and writes the model card from them."""
    seconds = results["seconds"]
    seconds["export and scores"] = round(seconds["export"] + seconds["scoring"], 1)
    is_distilled = "undistilled" in results["models"]
    if job.request.distill_steps and not is_distilled:
        # Distillation changed nothing, so the one model that was scored stands under both names.
        tables = [results["models"]]
        for scores in results["scores"].values():
            tables += [scores["models"], scores["intervals"]]
        for table in tables:
            table["undistilled"] = table["pruned"]
    results = results | {"distilled": is_distilled}
    folders.write_card(results, job.folder / folders.MODEL)
    return results


def _free_memory(job: Job) -> None:
    """Drops the compiled code of earlier work and the arrays that it holds, if those are large."""
    if sum(weight.numel() for weight in job.model.network.parameters()) > _FEW_WEIGHTS:
        jax.clear_caches()
        memory.release()


def _with_weights(job: Job, params: Named) -> Network:
    with run.advising(lambda _: None):  # The stage `prune` has given any warning about the shapes.
        return network.with_weights(job.model.network, params, job.encode(_probe(job)))


def _export(job: Job, module: Network, file: str) -> Path:
    """Writes an ONNX file, but only if it gives the module's outputs."""

    def write(path: Path) -> None:
        onnx_files.write(module, job.encode(job.batches[0]), path)
        batch = job.encode(_probe(job))
        problem = f"{job.request.model} gives other outputs in ONNX than in PyTorch"
        _require_same(onnx_files.predictor(path)(batch), network.predict(module, batch), problem)

    return storage.write_output(job.folder, file, write)


def _probe(job: Job) -> Rows:
    """Chooses a few examples to compare forms on: the longest and the shortest of each role.

    They are cut where the library cuts, they need padding, and their batch has another shape than
    the one that was exported.
    """
    by_role: dict[str, list[Example]] = {}
    for rows in job.batches:
        for example in rows.examples:
            by_role.setdefault(example.role, []).append(example)
    chosen = []
    for of_role in by_role.values():
        ordered = examples.longest_first(of_role)
        chosen += [ordered[0], ordered[len(ordered) // 2], ordered[-1]]
    return Rows(chosen, max(example.length for example in chosen))


def _require_same(outputs: Any, expected_outputs: Any, problem: str) -> None:
    """Refuses to go on with a form of the model whose outputs are not those of the form before."""
    for output, expected in zip(outputs, expected_outputs, strict=True):
        found, wanted = np.asarray(output), np.asarray(expected)
        if found.shape != wanted.shape:
            difference = f"of shape {found.shape}, not {wanted.shape}"
        else:
            error = np.abs(found - wanted).max(initial=0)
            largest = np.abs(wanted).max(initial=0)
            if error <= _TOLERANCE * largest + 1e-5:
                continue
            difference = f"off by {error:.2g}, where the largest is {largest:.2g}"
        raise UserError(
            f"{problem}: they are {difference}. `hub` would write a wrong model, so it stops. "
            "docs/pytorch.md shows how to prune a module of your own."
        )
