"""Exported models on one thread, in ONNX Runtime and in C: how to call them, and their speed."""

import ctypes
import functools
import importlib.util
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

import admm
from admm.jobs.errors import UserError, missing_extra
from experiments.benchmarks.timing import Rows, compare
from experiments.config import find_experiment
from experiments.models import saved
from experiments.models.saved import Saved

Predictor = Callable[[np.ndarray], np.ndarray]  # From contiguous float32 images to logits.
WARNINGS = ("-Wall", "-Wextra", "-Werror", "-pedantic")
_RELEASED = Path(__file__).parents[1] / "released"
_BATCH_SIZES = (16, 64, 256)


def onnx_predictor(model: bytes) -> Predictor:
    """Loads a model with one input into ONNX Runtime, on one thread."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
    name = session.get_inputs()[0].name
    return lambda images: session.run(None, {name: images})[0]


def c_predictor(
    source: Path, name: str, classes: int, options: Sequence[str], compiler: str = "cc"
) -> Predictor:
    """Compiles exported C into a shared library beside it, and loads that.

    Args:
      source: the .c file.
      name: the prefix of its function, as in NAME_predict.
      classes: the number of outputs for one input.
      options: for the compiler, beside those that make every warning an error.
      compiler: its command.
    """
    library = source.with_suffix(".so")
    command = [compiler, "-std=c99", *WARNINGS, *options, "-shared", "-fPIC", "-o", library, source]
    subprocess.run(list(map(str, command)), check=True)
    function = ctypes.CDLL(str(library))[f"{name}_predict"]
    function.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t]
    function.restype = None

    def predict(images: np.ndarray) -> np.ndarray:
        logits = np.empty((len(images), classes), np.float32)
        function(images.ctypes.data, logits.ctypes.data, len(images))
        return logits

    return predict


def released(name: str) -> Saved:
    """Loads a model that comes with the project, such as "lenet5-paper"."""
    experiment = find_experiment(name.split("-")[0])
    return saved.load(experiment, _RELEASED / f"{name}.npz")


def speed_of_lenet5() -> Rows:
    return _beside_dense("lenet5", ["paper", "record", "fast"], images=512)


def speed_of_resnet() -> Rows:
    return _beside_dense("resnet20", ["channels"], images=64)


def _beside_dense(experiment: str, presets: list[str], images: int) -> Rows:
    """Times the released models of these presets, and a dense one of the same shapes."""
    pruned = {preset: released(f"{experiment}-{preset}") for preset in presets}
    models = {"dense": saved.filled(pruned[presets[0]]), **pruned}
    predictors = {}
    for preset, model in models.items():
        for runtime, predict in _predictors(model, with_c=preset != "dense").items():
            predictors[f"{preset}, {runtime}"] = predict

    x = np.random.default_rng(0).random((images, 28, 28, 1), np.float32)
    # Each runtime gets the batch size that suits it best.
    by_size = [_seconds_per_input(predictors, x, size) for size in _BATCH_SIZES if size <= images]
    batched = {}
    for name in predictors:
        batched[name] = min(seconds[name] for seconds in by_size)
    single = _seconds_per_input(predictors, x, batch_size=1)
    return [
        {
            "Model": name,
            "µs an image, batches": 1e6 * batched[name],
            "Speed-up, batches": batched["dense, ONNX Runtime"] / batched[name],
            "µs, one image": 1e6 * single[name],
            "Speed-up, one image": single["dense, ONNX Runtime"] / single[name],
        }
        for name in predictors
    ]


def _predictors(model: Saved, with_c: bool) -> dict[str, Predictor]:
    if not importlib.util.find_spec("onnxruntime"):
        raise missing_extra("It", "onnx")
    if not shutil.which("cc"):
        raise UserError("It needs a C compiler.")
    with tempfile.TemporaryDirectory() as folder:
        admm.export(*model, Path(folder, "net.onnx"))
        found = {"ONNX Runtime": onnx_predictor(Path(folder, "net.onnx").read_bytes())}
        if with_c:
            source = Path(folder, "net.c")
            admm.export(*model, source)
            found["C"] = c_predictor(source, "net", 10, ["-O3", "-march=native"])
    return found


def _seconds_per_input(
    predictors: dict[str, Predictor], inputs: np.ndarray, batch_size: int
) -> dict[str, float]:
    batches = np.split(inputs, len(inputs) // batch_size)

    def predict_all(predict: Predictor) -> None:
        for batch in batches:
            predict(batch)

    tasks = {name: functools.partial(predict_all, predictors[name]) for name in predictors}
    seconds = compare(tasks, repeats=9)
    return {name: seconds[name] / len(inputs) for name in predictors}
