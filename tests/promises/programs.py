"""The programs whose work the folders `stored*` hold, each under the commit that was released.

`stored/` is from 5b62f30. What a release stored never changes. All models are tiny and random.
"""

import runpy
import shutil
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import optax

import admm
from experiments import cli
from experiments.config import Config, Experiment
from experiments.models.chain import Convolution

HERE = Path(__file__).resolve().parent
WEIGHTS = {
    "fc": {"kernel": np.float32([[0, 1.5], [-2, 0]]), "bias": np.array([3, 4], jnp.bfloat16)},
    "rest": [np.int8(5), (np.float64([0.1]),)],
}
GRIDS = {"first": admm.Int(8, inputs=True), "second": admm.Int(4, block=16)}
INPUTS = np.random.default_rng(1).uniform(-1, 1, (128, 32)).astype("f")


class Small(nn.Module):
    classes: int

    @nn.compact
    def __call__(self, x, train=False):
        x = Convolution(4, 3, stride=2, name="conv")(x)
        x = nn.relu(nn.BatchNorm(not train, momentum=0.5, name="norm")(x))
        return nn.Dense(self.classes, name="fc")(x.reshape(len(x), -1))


PRESET = Config(
    compression=4.0,
    dataset="data.npz",
    batch_size=8,
    optimizer="sgd",
    dense_steps=10,
    admm_iterations=4,
    steps_per_iteration=5,
    retrain_steps=5,
    shift=1,
)
EXPERIMENT = Experiment("small", Small, {"default": PRESET})


class StoredRun(NamedTuple):
    release: str  # The folder that holds it, in `finished/NAME`.
    stopped: str | None  # Its folder in `runs/`, where the release left it unfinished.
    inputs: str  # The command, and the flags that name its input files.
    settings: str

    def start(self, *flags):
        """Gives the command that began the run."""
        return command(*self.inputs.split(), *self.settings.split(), *flags)

    def reopen(self, workdir):
        """Gives only the folder and the input files."""
        return command(*self.inputs.split(), f"--workdir={workdir}")


_LLAMA = "llama --weights=llama/model --text=llama/text.txt"
_LLAMA_WITH_OTHER_TEXT = f"{_LLAMA} --eval_text=llama/other.txt"
_WINDOWS = "--window=32 --calibration_tokens=300 --scored_tokens=128"
_CLASSIFIER = "hub --model=hub/classifier --text=hub/text.csv"
_HALF = "--keep=structured:50% --max_tokens=128"
RUNS = {
    "shared": StoredRun("stored", "small-admm-seed0-6d9113d0", "small", "--compression=4"),
    "channels": StoredRun("stored", "small-admm-seed0-2c9bf2a9", "small", "--keep=conv:channels:2"),
    # The second round trains a narrow model, and the run ends with few-bit weights.
    "narrowed": StoredRun(
        "stored_f336371",
        "small-admm-seed0-47742e0b",
        "small",
        "--keep=conv:channels:2 --rounds=2 --round_factor=1.5 --bits=4 --quantize_steps=100",
    ),
    "llama": StoredRun(
        "stored_f336371", "llama-admm-seed0-62ac3407", _LLAMA, f"{_WINDOWS} --keep=50%"
    ),
    "classifier": StoredRun(
        "stored_a4fe244",
        "hub-admm-seed0-1bdefa25",
        f"{_CLASSIFIER} --eval_text=hub/other.txt",
        f"{_HALF} --calibration_tokens=600 --distill_steps=5 --int8",
    ),
    "embedder": StoredRun(
        "stored_a4fe244",
        "hub-admm-seed0-1d23008a",
        "hub --model=hub/embedder --text=hub/text.csv",
        "--max_tokens=128 --calibration_tokens=600 --distill_steps=0 "
        "--keep=*.intermediate.dense:channels:8",
    ),
    "narrow": StoredRun(
        "stored_a4fe244",
        "llama-admm-seed0-1b0eb733",
        _LLAMA_WITH_OTHER_TEXT,
        f"{_WINDOWS} --keep=*/up:channels:32",
    ),
    "quantize": StoredRun(
        "stored_f2fb8b4",
        "quantize",
        f"{_LLAMA_WITH_OTHER_TEXT} --damping_text=llama/other.txt",
        f"{_WINDOWS} --quantize=Q4_0",
    ),
    "megabytes": StoredRun(
        "stored_f2fb8b4",
        "megabytes",
        _LLAMA_WITH_OTHER_TEXT,
        f"{_WINDOWS} --megabytes=0.028 --damping=0.3",
    ),
    "int8": StoredRun(
        "stored_f2fb8b4",
        None,
        _CLASSIFIER,
        f"{_HALF} --calibration_tokens=600 --distill_steps=0 --int8",
    ),
    "search": StoredRun(
        "stored_f2fb8b4",
        "search",
        _CLASSIFIER,
        "--max_tokens=128 --calibration_tokens=600 --min_agreement=60% --candidates=2",
    ),
}


def copy_inputs():
    """Puts the data, the texts and the dense models of all runs into the current folder."""
    x = (np.arange(60 * 36).reshape(60, 6, 6) ** 2 % 251).astype(np.uint8)
    y = np.arange(60) % 3
    np.savez("data.npz", x_train=x[:50], y_train=y[:50], x_test=x[50:], y_test=y[50:])

    shutil.copytree(HERE / "stored_a4fe244/hub", "hub", dirs_exist_ok=True)
    shutil.copytree(HERE / "stored_f336371/llama", "llama", dirs_exist_ok=True)
    lines = Path("llama/text.txt").read_text("utf-8").splitlines()
    Path("llama/other.txt").write_text("\n".join(reversed(lines)), "utf-8")


def command(name, *flags):
    """Runs `python -m experiments.NAME`, or the experiment "small". Returns the exit code."""
    sys.argv[1:] = flags
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* found in sys.modules")
        try:
            if name == "small":
                cli.run_experiment(EXPERIMENT)
            else:
                runpy.run_module(f"experiments.{name}", run_name="__main__")
        except SystemExit as stop:
            return stop.code


def pruning(steps, carry=None, rho=1e-3):
    """Returns the parameters and the state of `admm.prune`, `steps` updates later."""
    tx = admm.prune(optax.adam(0.01), 7, rho, steps_per_iteration=2, iterations=3, start_step=2)
    params = {"fc": {"kernel": jnp.sin(jnp.arange(30.0)).reshape(6, 5), "bias": jnp.ones(5)}}
    return _train(tx, steps, *(carry or (params, tx.init(params))))


def quantizing(steps, carry=None):
    """Returns the parameters and the state of `admm.quantize`, `steps` updates later."""
    tx = admm.quantize(optax.adam(0.01), bits=3, total_steps=40)
    kernel = jnp.sin(jnp.arange(30.0)).reshape(6, 5)
    params = {"fc": {"kernel": jnp.where(kernel > -0.5, kernel, 0), "bias": jnp.ones(5)}}
    return _train(tx, steps, *(carry or (params, tx.init(params))))


def _train(tx, steps, params, state):
    update = jax.jit(tx.update)
    for _ in range(steps):
        updates, state = update(jax.tree.map(lambda w: jnp.cos(3 * w), params), state, params)
        params = optax.apply_updates(params, updates)
    return params, state


def network(params, x):
    return jnp.tanh(x @ params["first"]) @ params["second"] + params["bias"]


def dense_params():
    rng = np.random.default_rng(0)
    shapes = {"first": (32, 32), "second": (32, 4), "bias": (4,)}
    return {name: rng.normal(0, 0.2, shape).astype("f") for name, shape in shapes.items()}


def run_onnx(path, *inputs):
    """Returns the first output."""
    session = onnxruntime.InferenceSession(path)
    names = [node.name for node in session.get_inputs()]
    return session.run(None, dict(zip(names, inputs, strict=True)))[0]
