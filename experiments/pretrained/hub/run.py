"""From a model of transformers to a smaller one: prune, shrink, distill, export and score."""

import contextlib
import copy
import functools
import itertools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import torch

import admm
from admm import extend
from admm.extend import Keep, Named
from experiments.flags import budgets
from experiments.host import memory
from experiments.host.errors import UserError, blame_user
from experiments.pretrained import documents, downloads, methods, run, sources
from experiments.pretrained.hub import examples, files, scores, tasks
from experiments.pretrained.hub.examples import Batch, Examples
from experiments.pretrained.hub.tasks import Model, Task
from experiments.pretrained.settings import HubRequest

_TEXT, _OTHER_TEXT = "rotten_tomatoes", "imdb"
_GUARD_BATCHES = 4  # They choose among the steps of distillation.
_MANY_CLASSES = 100
_PREFIX = "model."  # Of the weights' names in a `Model`. Budgets and files do without it.

_Scored = dict[str, tuple[Examples, np.ndarray]]  # By name, with the numbers of the examples.


class _Job(NamedTuple):
    request: HubRequest
    task: Task
    dense: Model
    data: Examples
    batches: list[tuple[np.ndarray, int]]  # To learn from, as `encode` takes them.
    folder: Path

    def inputs(self, batch: Batch) -> tuple[np.ndarray, ...]:
        return tuple(batch[name] for name in self.dense.names)

    def encoded(self, batches: Any) -> Iterator[tuple[np.ndarray, ...]]:
        return (self.inputs(self.data.encode(*own)) for own in batches)


def prune_and_score(request: HubRequest) -> dict[str, Any]:
    """Prunes, or continues the run in the workdir. Returns its results."""
    keep = budgets.read_keep(request.keep)
    if request.images and (request.text or request.eval_text):
        raise UserError("Give --images or text, not both.")
    with contextlib.ExitStack() as stack:
        texts = {} if request.images else _read_texts(request, stack)
    source = sources.locate(request.model)
    task = tasks.open_task(source)
    if (task.kind == tasks.IMAGE_CLASSIFIER) != bool(request.images):
        raise UserError(
            f"{request.model} is {'an' if texts else 'a'} {task.kind}, so it needs "
            f"{'--images=FOLDER' if texts else '--text'}."
        )
    sets = {
        name: examples.of_texts(name, own, task, request.max_tokens) for name, own in texts.items()
    }
    sets = sets or {"the images": examples.of_images(Path(request.images).expanduser(), task)}
    data, *others = sets.values()
    contents = {
        "weights": run.digest_of_files(task.files),
        "text": data.digest,
        "images": "",
        "eval_text": ",".join(own.digest for own in others),
    }
    settings, folder = run.identify("hub", request, **contents)

    # The other texts, and pictures, and the windows of a language model, take longer to score.
    few = request.scored_examples // 10
    is_slow = task.kind in (tasks.IMAGE_CLASSIFIER, tasks.LANGUAGE_MODEL)
    parts = data.split(few if is_slow else request.scored_examples)
    scored = {
        name: (own, (parts if own is data else own.split(few, share=2))[request.split])
        for name, own in sets.items()
    }
    batches = data.shuffled_batches(parts["rest"], request.seed)
    job = _Job(request, task, tasks.load(task), data, batches, folder)
    prune = _checked(job, keep)

    def work() -> dict[str, Any]:
        name = sources.title(request.model, source)
        print(f"{name}, {task.kind}, method {request.method}, in {folder}", flush=True)
        return {"model": name, "task": task.kind, **_work(job, prune, scored)}

    return run.perform(request, settings, folder, work)


def _read_texts(request: HubRequest, stack: contextlib.ExitStack) -> dict[str, documents.Texts]:
    path = downloads.text(request.text or _TEXT, stack)
    first = documents.read_labelled(path, request.text_column, request.label_column)
    others = documents.read_others(
        request.eval_text or _OTHER_TEXT * (not request.text),
        request.text_column,
        stack,
        request.label_column,
    )
    name = Path(request.text or _TEXT).name
    return {"--text" if name in others else name: first, **others}


def _in_jax(model: Model, as_roots: bool = False) -> tuple[Callable[..., Any], Named]:
    """Returns `apply` and `params`, under the names that the model of transformers has."""
    view = copy.copy(model)
    view.as_roots = as_roots
    apply, params = admm.from_torch(view)

    def renamed(params: Named, *inputs: Any) -> Any:
        return apply({_PREFIX + name: w for name, w in params.items()}, *inputs)

    return renamed, {name.removeprefix(_PREFIX): w for name, w in params.items()}


def _in_torch(model: Model, params: Named, inputs: tuple[np.ndarray, ...]) -> Model:
    with blame_user():
        return admm.to_torch(model, {_PREFIX + name: w for name, w in params.items()}, *inputs)


def _checked(job: _Job, keep: Keep) -> Callable[[], Named]:
    """Refuses what would fail later. Returns the function that prunes and shrinks."""
    request, size = job.request, 4 * sum(w.numel() for w in job.dense.parameters())
    if size > files.LARGEST_ONNX:
        raise UserError("The model is larger than the 2 GB that an ONNX file holds.")
    memory.require(10 * size, f"Pruning {request.model}")
    # A classifier is pruned for all of its logits, since calibration may show few of its classes.
    apply, shapes = _in_jax(job.dense, as_roots=job.task.kind == tasks.LANGUAGE_MODEL)
    shapes, example = jax.eval_shape(lambda x: x, shapes), next(job.encoded(job.batches))
    try:
        layers = admm.trace(apply, shapes, *example)
    except Exception as error:  # Whatever the model or torchax raises.
        raise UserError(
            f"torchax cannot run {type(job.dense.model).__name__} in JAX: {error!r:.300}"
        ) from error
    # The few weights that give the logits are worth more than they cost.
    heads = [
        name
        for name in shapes
        if name.endswith(".weight") and name.split(".")[0] in ("classifier", "lm_head", "score")
    ]
    is_whole = methods.takes_whole_channels(keep)
    exclude = [
        *budgets.read_patterns(request.exclude),
        *(heads if not is_whole and not isinstance(keep, dict) else []),
    ]
    with blame_user():
        methods.check(
            request.method, keep, extend.resolve(shapes, keep, layers, exclude, needs_axes=True)
        )

    is_tuned = is_whole or request.method == "admm"  # Ours chooses its damping for each layer.
    damping = None if is_tuned else methods.SOLVERS[request.method][1]
    solve = functools.partial(methods.prune, request.method, exclude=exclude, damping=damping)

    def prune() -> Named:
        sparse = solve(apply, _in_jax(job.dense)[1], _calibration(job), keep, layers)
        if not is_whole:
            return sparse
        _free_memory()
        shrunk = admm.shrink(apply, sparse, *example)[1]
        small = _in_torch(job.dense, shrunk, example)
        _check("The resized module", files.torch_predictor(small), job, job.dense, sparse)
        return _in_jax(small)[1]

    return prune


def _calibration(job: _Job) -> list[tuple[np.ndarray, ...]]:
    request = job.request
    wanted = request.calibration_images if request.images else request.calibration_tokens
    totals = np.cumsum([job.data.lengths[numbers].sum() for numbers, _ in job.batches])
    return list(job.encoded(job.batches[: np.searchsorted(totals, wanted) + 1]))


def _distilled(job: _Job, pruned: Model) -> Named:
    has_many = job.task.kind != tasks.EMBEDDER and job.task.config.num_labels >= _MANY_CLASSES
    as_roots = has_many or job.task.kind == tasks.LANGUAGE_MODEL
    dense_apply, dense = _in_jax(job.dense, as_roots)
    dense = jax.device_put(dense)  # Or else each shape of batch would get a copy.
    apply, params = _in_jax(pruned, as_roots)
    count = min(_GUARD_BATCHES, max(len(job.batches) // 5, 1))
    # The batches that calibration has not seen come first.
    guard, stream = job.batches[-count:], itertools.cycle(job.batches[:-count][::-1])
    with blame_user():
        return admm.distill(
            apply,
            params,
            job.encoded(stream),
            functools.partial(dense_apply, dense),
            job.request.distill_steps,
            rate=job.request.distill_rate,
            held_out=list(job.encoded(guard)),
        )


def _check(what: str, predict: scores.Predictor, job: _Job, model: Model, params: Named) -> None:
    """Compares with JAX, in another shape than the one that was traced, and with padding."""
    numbers = np.concatenate([own for own, _ in job.batches[-3:]])[-3:]
    batch = job.data.encode(numbers, int(job.data.lengths[numbers].max()))
    if "attention_mask" in batch and batch["input_ids"].shape[1] > 3:
        batch = {name: x[:, :-1].copy() for name, x in batch.items()}
        batch["attention_mask"][0, -1] = 0
    apply, _ = _in_jax(model)
    with jax.default_matmul_precision("highest"):
        expected = np.asarray(jax.jit(apply)(params, *job.inputs(batch)))
    error = np.abs(predict(batch) - expected).max() / np.abs(expected).max()
    if not error < 1e-3:
        raise UserError(
            f"{what} differs from the JAX model, by {error:.1e} of the largest output. It is not "
            "written."
        )


def _work(job: _Job, prune: Callable[[], Named], scored: _Scored) -> dict[str, Any]:
    """Every model is scored as ONNX. PyTorch's threads would spin on, and slow the next in turn."""
    request, folder, example = job.request, job.folder, job.data.encode(*job.batches[0])
    onnx, counts, seconds = {}, {}, {}

    def export(name: str, model: Model, file: str, params: Named | None = None) -> None:
        def write(path: Path) -> None:
            files.write_onnx(model, job.task.output_name, example, path)
            if params is not None:
                _check("The ONNX model", files.onnx_predictor(path), job, model, params)

        onnx[name], counts[name] = folder / file, _counts(model)
        if params is not None or not onnx[name].exists():
            run.write_output(folder, file, write)
        _free_memory()

    # The dense model goes first, so that one which cannot be exported is refused at once.
    export("dense", job.dense, "checkpoints/dense.onnx")
    params, seconds["pruning"] = run.stage(folder, "pruning", prune)
    pruned = _in_torch(job.dense, params, job.inputs(example))
    if request.distill_steps:
        del params
        export("undistilled", pruned, "checkpoints/undistilled.onnx")
        distill = functools.partial(_distilled, job, pruned)
        params, seconds["distillation"] = run.stage(folder, "distillation", distill)
        pruned = _in_torch(pruned, params, ())
    started = time.perf_counter()
    _free_memory()

    export("pruned", pruned, "pruned.onnx", params)
    written = ["pruned.onnx", *_write_the_rest(job, pruned, params)]
    del pruned, params
    if request.int8:
        written.append("pruned.int8.onnx")
        for name, file in {"dense": "checkpoints/dense.int8.onnx", "pruned": written[-1]}.items():
            write = functools.partial(files.write_int8, onnx[name])
            onnx[f"{name}, int8"] = run.write_output(folder, file, write)
            counts[f"{name}, int8"] = counts[name]
    _free_memory()
    return {
        "outputs": written,
        "models": {name: counts[name] | {"bytes": onnx[name].stat().st_size} for name in onnx},
        "scores": _scores(job.task, onnx, scored),
        "seconds": seconds | {"export and scores": round(time.perf_counter() - started, 1)},
    }


def _scores(task: Task, onnx: dict[str, Path], scored: _Scored) -> dict[str, Any]:
    print("Scoring.", flush=True)
    predictors = {name: files.onnx_predictor(path) for name, path in onnx.items()}
    return {
        name: {
            "examples": len(numbers),
            "models": scores.compare(task.kind, predictors, data, numbers),
        }
        for name, (data, numbers) in scored.items()
    }


def _write_the_rest(job: _Job, pruned: Model, params: Named) -> list[str]:
    """Writes the tokenizer, and the weights in the form that is easiest to load."""
    job.task.processor.save_pretrained(job.folder)
    run.write_output(job.folder, "pruned.npz", lambda path: admm.save(path, params))
    if (config := files.stock_config(pruned.model, job.task)) is None:
        return ["pruned.npz"]
    run.write_output(
        job.folder, "pruned", functools.partial(files.write_folder, pruned.model, config, job.task)
    )
    return ["pruned.npz", "pruned"]


def _counts(model: Model) -> dict[str, int]:
    weights = list(model.parameters())
    return {
        "parameters": sum(w.numel() for w in weights),
        "nonzero": sum(int(torch.count_nonzero(w)) for w in weights),
    }


def _free_memory() -> None:
    jax.clear_caches()
    memory.release()
