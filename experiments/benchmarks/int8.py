"""The int8 files of `hub`, beside ONNX Runtime's own int8, plain rounding, and OpenVINO with NNCF.

All start from the same ONNX file in floats, and those that calibrate get the same batches. The
errors are from the dense model in floats, on the test split of the calibration's text and on a
text of another kind. Times are on one thread.
"""

import functools
import importlib.util
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import admm
from admm.jobs import workdir as records
from admm.jobs.errors import UserError, missing_extra
from admm.recipes import baselines, storage
from admm.recipes.settings import HubRequest
from experiments.benchmarks import openvino_peer, timing
from experiments.benchmarks.timing import Rows

Batch = dict[str, np.ndarray]
Predictor = Callable[[Batch], list[np.ndarray]]

_MODELS = {
    "MiniLM": HubRequest(model="sentence-transformers/all-MiniLM-L6-v2"),
    "DistilBERT": HubRequest(),
}
_PRUNED_MODEL = "DistilBERT"
_FLOATS, _RIVAL = "floats", "quantize_dynamic"
_TIMED_BATCHES = 4  # Of each text.
_TIMED_REPEATS = 15
_DRIFT_EXAMPLES = 16


class File(NamedTuple):
    path: Path
    load: Callable[..., Predictor]  # As `load(path, threads)`. It stands for the runtime.


def measure(pruned: str = "") -> Rows:
    """`pruned` is a workdir of `hub` on DistilBERT. Without it, the default run is done first."""
    if not all(map(importlib.util.find_spec, ("onnxscript", "torchax", "transformers"))):
        raise missing_extra("It", "hub")
    if not openvino_peer.is_installed():
        raise missing_extra("It", "oracles")
    rows: Rows = []
    with tempfile.TemporaryDirectory() as scratch:
        workdir = _finished_workdir(pruned) if pruned else _prune(Path(scratch, "pruned"))
        for name, request in _MODELS.items():
            found = compare(
                request, Path(scratch, name), workdir if name == _PRUNED_MODEL else None
            )
            rows += [{"Model": name} | row for row in found]
    return rows


def _finished_workdir(name: str) -> Path:
    folder = Path(name).expanduser()
    model = _MODELS[_PRUNED_MODEL].model
    results = folder / "results.json"
    if not results.is_file() or records.read(results).get("model") != model:
        raise UserError(f"--pruned: {folder} is not the workdir of a finished run on {model}.")
    return folder


def _prune(folder: Path) -> Path:
    from admm.recipes.hub import run

    run.prune_and_score(HubRequest(workdir=str(folder)))
    return folder


def compare(request: HubRequest, folder: Path, pruned: Path | None) -> Rows:
    """Has a row for each file of one model. They are written into `folder`.

    Args:
      request: names the model, which is an embedder or a classifier, and two texts.
      folder: a new one.
      pruned: the workdir of a run that pruned this model, for further rows.
    """
    from admm.recipes.hub import comparing
    from admm.recipes.hub.job import read

    _, job = read(request)
    job = job._replace(folder=folder)
    (folder / storage.CHECKPOINTS).mkdir(parents=True)
    files = _of_dense(job) | (_of_pruned(job, pruned) if pruned else {})

    predictors = {name: file.load(file.path) for name, file in files.items()}
    drifts = {name: drift(predict, _drift_batch(job)) for name, predict in predictors.items()}
    predictors["dense"] = predictors.pop(_FLOATS)
    scores = {}
    for text, scored in job.scored.items():
        found = comparing.compare(job, predictors, scored, f"Scoring {text}", timed=False)
        scores[text] = found["models"] | {_FLOATS: found["models"]["dense"]}
    del predictors

    on_one_thread = {name: file.load(file.path, 1) for name, file in files.items()}
    seconds = {text: _seconds(job, on_one_thread, scored) for text, scored in job.scored.items()}

    first_text = next(iter(scores))
    rows: Rows = []
    for name in files:
        row: dict[str, object] = {"File": name}
        for text in scores:
            row[f"Error, {text}"] = 0.0 if name == _FLOATS else _error(scores[text][name])
        accuracy = scores[first_text][name].get("accuracy")
        row["Accuracy"] = "" if accuracy is None else f"{accuracy:.2%}"
        for text in seconds:
            row[f"Speed, {text}"] = seconds[text][_RIVAL] / seconds[text][name]
        row["Drift"] = f"{drifts[name]:.2%}"
        rows.append(row)
    return rows


def _of_dense(job: Any) -> dict[str, File]:
    from admm.recipes.hub import forms, int8, onnx_files

    dense = job.model.network
    in_floats = forms.export_onnx(job, dense, forms.DENSE)
    by_rounding = int8.quantize(job, dense, solver=baselines.nearest)
    rounded = int8.write_quantized(job, dense, by_rounding, forms.DENSE, "rounded.onnx")
    by_nncf = job.folder / "nncf.xml"
    fitted, _ = int8.calibrate(job)
    batches = [dict(zip(dense.input_names, batch, strict=True)) for batch in fitted]
    openvino_peer.write_int8(in_floats, batches, by_nncf)
    return {
        _FLOATS: File(in_floats, onnx_files.predictor),
        _RIVAL: File(int8.write_rival(job), onnx_files.predictor),
        "ours, only rounded": File(rounded, onnx_files.predictor),
        **_ours(job, dense, forms.DENSE, "ours"),
        "NNCF, in OpenVINO": File(by_nncf, openvino_peer.predictor),
    }


def _of_pruned(job: Any, workdir: Path) -> dict[str, File]:
    from admm.recipes.hub import folders, forms

    module = forms.with_weights(job, admm.load(workdir / folders.WEIGHTS))
    forms.export_onnx(job, module, folders.ONNX)
    share = records.read(workdir / "results.json")["config"]["keep"].removeprefix("structured:")
    return _ours(job, module, folders.ONNX, f"ours at {share}")


def _ours(job: Any, module: Any, float_file: str, name: str) -> dict[str, File]:
    """Each runtime gets the same codes and scales, in the operators that suit it."""
    from admm.recipes.hub import int8, onnx_files

    write = functools.partial(
        int8.write_quantized, job, module, int8.quantize(job, module), float_file
    )
    stem = Path(float_file).stem
    as_in_hub = write(f"{stem}.int8.onnx")
    as_in_export = write(f"{stem}.portable.onnx", for_onnx_runtime=False)
    return {
        name: File(as_in_hub, onnx_files.predictor),
        f"{name}, in OpenVINO": File(as_in_export, openvino_peer.predictor),
    }


def _error(figures: dict[str, float]) -> float:
    """Returns a classifier's KL divergence, or an embedder's 1 − cosine."""
    return figures["KL"] if "KL" in figures else round(1 - figures["cosine"], 6)


def _seconds(job: Any, predictors: dict[str, Predictor], scored: list[Any]) -> dict[str, float]:
    """Times some batches, which are spread evenly from the longest texts to the shortest."""
    from admm.recipes.hub import examples

    batches = examples.scoring_batches(examples.longest_first(scored), job.task.batch_tokens)
    middles = (np.arange(_TIMED_BATCHES) + 0.5) / _TIMED_BATCHES
    totals = dict.fromkeys(predictors, 0.0)
    for middle in middles:
        batch = job.encode(batches[int(middle * len(batches))])
        tasks = {name: functools.partial(predict, batch) for name, predict in predictors.items()}
        for name, seconds in timing.compare(tasks, _TIMED_REPEATS).items():
            totals[name] += seconds
    return totals


def _drift_batch(job: Any) -> Batch:
    from admm.recipes.hub import examples

    chosen = next(iter(job.scored.values()))[:_DRIFT_EXAMPLES]
    return job.encode(examples.Rows(chosen, max(example.length for example in chosen)))


def drift(predict: Predictor, batch: Batch) -> float:
    """Returns ‖outputs in a batch − outputs alone‖ / ‖outputs alone‖. Alone, a text is unpadded."""
    alone = []
    for row, length in enumerate(batch["attention_mask"].sum(axis=1)):
        example = {name: array[row : row + 1, :length] for name, array in batch.items()}
        alone.append(predict(example)[0][0])
    return float(np.linalg.norm(predict(batch)[0] - alone) / np.linalg.norm(alone))
