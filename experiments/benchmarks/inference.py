"""Exported models on one thread: in ONNX Runtime, in C, and on an emulated Cortex-M4."""

import functools
import importlib.util
import shutil
import tempfile
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np

import admm
from admm.jobs.errors import UserError, missing_extra
from experiments import cli
from experiments.benchmarks import cortex_m4, runtimes
from experiments.benchmarks.timing import Rows, compare
from experiments.config import find_experiment
from experiments.models import saved
from experiments.models.saved import Saved

_RELEASED = Path(cli.__file__).with_name("released")
_BATCH_SIZES = (16, 64, 256)


def measure() -> Rows:
    """The released LeNet-5 models beside the dense one."""
    return _beside_dense("lenet5", ["paper", "record", "fast"], images=512)


def measure_resnet() -> Rows:
    return _beside_dense("resnet20", ["channels"], images=64)


def measure_footprint() -> Rows:
    """Flash, RAM and instructions of the released models, and of their dense forms."""
    cortex_m4.require_tools()
    names = [f"lenet5-{preset}" for preset in ("paper", "paper-4bit", "record", "fast", "tiny")]
    models = {name: released(name) for name in [*names, "resnet20-channels"]}
    models["lenet5, dense"] = saved.filled(models["lenet5-tiny"])
    models["resnet20, dense"] = saved.filled(models["resnet20-channels"])
    return [{"Model": name, **cortex_m4.run(models[name])} for name in sorted(models)]


def measure_layers() -> Rows:
    """Small models of many kinds of layer, with a tenth of their weights, one input at a time."""
    rows: Rows = []
    for name, (layers, input_shape) in _layer_kinds().items():
        model = nn.Sequential(layers)
        x = np.random.default_rng(0).random((1, *input_shape), np.float32)
        params = jax.jit(model.init)(jax.random.key(0), x)
        params = admm.project(params, {"*": 0.1}, admm.trace(model.apply, params, x))
        predictors = _predictors(Saved(model.apply, params, jax.ShapeDtypeStruct(x.shape, x.dtype)))
        seconds = _seconds_per_input(predictors, x.repeat(32, 0), batch_size=1)
        times = {f"{runtime} µs": 1e6 * seconds[runtime] for runtime in predictors}
        rows.append({"Layers": name, **times, "Speed-up": seconds["ONNX Runtime"] / seconds["C"]})
    return rows


def _layer_kinds() -> dict[str, tuple[list, tuple[int, ...]]]:
    """Returns the layers of each model, and the shape of one input."""

    def conv(features: int, *size: int, **options: int) -> list:
        return [nn.Conv(features, size, **options), nn.BatchNorm(True), nn.relu6]  # type: ignore[arg-type]

    def pool(x: jax.Array) -> jax.Array:
        return x.mean(range(1, x.ndim - 1))

    class Residual(nn.Module):
        @nn.compact
        def __call__(self, x: jax.Array) -> jax.Array:
            y = nn.Conv(x.shape[-1], (3, 3))(nn.relu(nn.Conv(x.shape[-1], (3, 3))(x)))
            return jax.numpy.concatenate([x, nn.relu(x + y)], -1)

    def separable(width: int, stride: int) -> list:
        return [
            *conv(width, 3, 3, feature_group_count=width, strides=stride),
            *conv(2 * width, 1, 1),
        ]

    head = [pool, nn.Dense(10), nn.softmax]
    image = (32, 32, 3)
    average = [lambda x: nn.avg_pool(x, (2, 2), (2, 2))]
    return {
        "dense, tanh, sigmoid": (
            [nn.Dense(512), nn.tanh, nn.Dense(512), nn.sigmoid, nn.Dense(10)],
            (256,),
        ),
        "dense, LayerNorm, GELU": (
            [nn.Dense(128), nn.LayerNorm(), nn.Dense(256), nn.gelu, *head],
            (32, 64),
        ),
        "1-D convolution": ([*conv(32, 5), *conv(64, 5, strides=2), *conv(64, 3), *head], (256, 6)),
        "strided, BatchNorm": (
            [*conv(32, 3, 3), *conv(64, 3, 3, strides=2), *conv(64, 3, 3, strides=2), *head],
            image,
        ),
        "depthwise": ([*conv(32, 3, 3), *separable(32, 1), *separable(64, 2), *head], image),
        "grouped, average pool": (
            [*conv(64, 3, 3), *average, *conv(64, 3, 3, feature_group_count=4), *head],
            image,
        ),
        "residual, concatenation": ([*conv(16, 3, 3), Residual(), Residual(), *head], image),
    }


def released(name: str) -> Saved:
    """Loads a model that comes with the project, such as "lenet5-paper"."""
    experiment = find_experiment(name.split("-")[0])
    return saved.load(experiment, _RELEASED / f"{name}.npz")


def _predictors(model: Saved, with_c: bool = True) -> dict[str, runtimes.Predictor]:
    if not importlib.util.find_spec("onnxruntime"):
        raise missing_extra("It", "onnx")
    if not shutil.which("cc"):
        raise UserError("It needs a C compiler.")
    with tempfile.TemporaryDirectory() as folder:
        admm.export(*model, Path(folder, "net.onnx"))
        found = {"ONNX Runtime": runtimes.onnx_predictor(Path(folder, "net.onnx").read_bytes())}
        if with_c:
            source = Path(folder, "net.c")
            admm.export(*model, source)
            found["C"] = runtimes.c_predictor(source, "net", 10, ["-O3", "-march=native"])
    return found


def _seconds_per_input(
    predictors: dict[str, runtimes.Predictor], inputs: np.ndarray, batch_size: int
) -> dict[str, float]:
    batches = np.split(inputs, len(inputs) // batch_size)

    def predict_all(predict: runtimes.Predictor) -> None:
        for batch in batches:
            predict(batch)

    tasks = {name: functools.partial(predict_all, predictors[name]) for name in predictors}
    seconds = compare(tasks, repeats=9)
    return {name: seconds[name] / len(inputs) for name in predictors}


def _beside_dense(experiment: str, presets: list[str], images: int) -> Rows:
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
