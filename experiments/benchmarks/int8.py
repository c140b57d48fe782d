"""The int8 files of `hub`, beside ONNX Runtime's own int8, plain rounding, and OpenVINO with NNCF.

All but the first rival start from our ONNX file in floats, and those that calibrate get the same
batches. The errors are from the dense model in floats, on the test split of the calibration's text
and on a text of another kind. Times are on one thread. OpenVINO and NNCF may send no telemetry.
"""

import functools
import importlib
import logging
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from admm.recipes import baselines, storage
from admm.recipes.hub import candidates
from admm.recipes.hub.job import HubJob, read
from admm.recipes.hub.models import examples, network
from admm.recipes.hub.settings import HubRequest
from experiments.benchmarks import timing
from experiments.benchmarks.timing import Rows

Batch = dict[str, np.ndarray]
Predictor = Callable[[Batch], list[np.ndarray]]

_SETTINGS: dict[str, Any] = {"keep": "100%", "max_tokens": 128}
_MODELS = {
    "MiniLM": HubRequest(model="sentence-transformers/all-MiniLM-L6-v2", **_SETTINGS),
    "DistilBERT": HubRequest(**_SETTINGS),
}
_FLOATS, _RIVAL = "floats", "quantize_dynamic"
_TIMED_BATCHES = 4  # Of each text.
_TIMED_REPEATS = 15
_DRIFT_EXAMPLES = 16
# By default, OpenVINO computes in bfloat16 on a CPU that has it, and rounds inputs of its own.
_IN_FLOAT32 = {"INFERENCE_PRECISION_HINT": "f32", "DYNAMIC_QUANTIZATION_GROUP_SIZE": 0}


class ModelFile(NamedTuple):
    path: Path
    load: Callable[..., Predictor]  # As `load(path, threads)`. It stands for the runtime.


def measure() -> Rows:
    rows: Rows = []
    for name, request in _MODELS.items():
        with tempfile.TemporaryDirectory() as folder:
            rows += [{"Model": name} | row for row in compare(request, Path(folder))]
    return rows


def compare(request: HubRequest, folder: Path) -> Rows:
    """Has a row for each file of an embedder or a classifier. They are written into `folder`."""
    job = read(request)._replace(folder=folder)
    (folder / storage.CHECKPOINTS).mkdir(parents=True)
    files = _write_files(job)

    predictors = {name: file.load(file.path) for name, file in files.items()}
    drifts = {name: drift(predict, _drift_batch(job)) for name, predict in predictors.items()}
    predictors["dense"] = predictors.pop(_FLOATS)
    scores = {}
    for text, scored in job.scored.items():
        found = job.compare(predictors, scored, title=f"Scoring {text}")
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


def _write_files(job: HubJob) -> dict[str, ModelFile]:
    dense = candidates.dense(job)
    onnx_files = {
        _FLOATS: candidates.float_file(job, dense),
        _RIVAL: _as_users_make_it(job),
        f"{_RIVAL}, of our graph": candidates.dynamic_int8_file(job),
        "ours, only rounded": candidates.int8_file(
            job, dense._replace(name="rounded"), solver=baselines.nearest
        ),
        "ours": candidates.int8_file(job, dense),
    }
    files = {}
    for name, file in onnx_files.items():
        files[name] = ModelFile(job.folder / file, network.onnx_predictor)

    fitted, _ = candidates.calibrate_int8(job)
    batches = [dict(zip(dense.module.input_names, batch, strict=True)) for batch in fitted]
    by_nncf = job.folder / "nncf.xml"
    _quantize_with_nncf(files[_FLOATS].path, batches, by_nncf)
    return files | {"NNCF, in OpenVINO": ModelFile(by_nncf, _openvino_predictor)}


def _as_users_make_it(job: HubJob) -> str:
    """Quantizes PyTorch's export, without the rewrites of `network.tune`."""
    exported, file = job.folder / "untuned.onnx", "untuned.int8.onnx"
    network.write_onnx(job.model.network, job.encode(job.batches[0]), exported, tuned=False)
    network.write_dynamic_int8(exported, job.folder / file)
    return file


def _error(figures: dict[str, float]) -> float:
    """Returns a classifier's KL divergence, or an embedder's 1 − cosine."""
    return figures["KL"] if "KL" in figures else round(1 - figures["cosine"], 6)


def _seconds(
    job: HubJob, predictors: dict[str, Predictor], scored: list[examples.Example]
) -> dict[str, float]:
    """Times some batches, which are spread evenly from the longest texts to the shortest."""
    batches = examples.scoring_batches(examples.longest_first(scored), job.task.batch_tokens)
    middles = (np.arange(_TIMED_BATCHES) + 0.5) / _TIMED_BATCHES
    totals = dict.fromkeys(predictors, 0.0)
    for middle in middles:
        batch = job.encode(batches[int(middle * len(batches))])
        tasks = {name: functools.partial(predict, batch) for name, predict in predictors.items()}
        for name, seconds in timing.compare(tasks, _TIMED_REPEATS).items():
            totals[name] += seconds
    return totals


def _drift_batch(job: HubJob) -> Batch:
    chosen = next(iter(job.scored.values()))[:_DRIFT_EXAMPLES]
    return job.encode(examples.Rows(chosen, max(example.length for example in chosen)))


def drift(predict: Predictor, batch: Batch) -> float:
    """Returns ‖outputs in a batch − outputs alone‖ / ‖outputs alone‖. Alone, a text is unpadded."""
    alone = []
    for row, length in enumerate(batch["attention_mask"].sum(axis=1)):
        example = {name: array[row : row + 1, :length] for name, array in batch.items()}
        alone.append(predict(example)[0][0])
    return float(np.linalg.norm(predict(batch)[0] - alone) / np.linalg.norm(alone))


def _openvino_predictor(path: Path, threads: int = 0) -> Predictor:
    """Loads an ONNX file, or one of OpenVINO's own. By default it uses all cores."""
    settings = _IN_FLOAT32 | {"INFERENCE_NUM_THREADS": threads, "ENABLE_CPU_PINNING": False}
    compiled = import_without_telemetry("openvino").Core().compile_model(path, "CPU", settings)
    names = [port.any_name for port in compiled.inputs]
    return lambda batch: list(compiled([batch[name] for name in names]).to_tuple())


def _quantize_with_nncf(source: Path, batches: Sequence[Batch], path: Path) -> None:
    """Quantizes an ONNX file with NNCF's preset for transformers. `path` ends in .xml."""
    openvino = import_without_telemetry("openvino")
    nncf = import_without_telemetry("nncf")
    nncf.set_log_level(logging.ERROR)
    model = openvino.Core().read_model(source)
    # As ONNX Runtime's quantizer does here, it gives up a bit where the CPU would saturate.
    fix = nncf.OverflowFix.ENABLE if network.products_saturate() else nncf.OverflowFix.DISABLE
    quantized = nncf.quantize(
        model,
        nncf.Dataset(batches),
        model_type=nncf.ModelType.TRANSFORMER,
        subset_size=len(batches),
        advanced_parameters=nncf.AdvancedQuantizationParameters(overflow_fix=fix),
    )
    openvino.save_model(quantized, path, compress_to_fp16=False)


def import_without_telemetry(name: str) -> Any:
    """OpenVINO and NNCF report their use through one package, and send nothing without it."""
    modules: dict[str, Any] = sys.modules
    modules["openvino_telemetry"] = None  # Importing it now raises an ImportError.
    return importlib.import_module(name)
