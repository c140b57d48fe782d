"""Small jobs whose results on an accelerator must agree with those on a CPU.

Run as a module, it saves the results of the default device in the folder that it is given.
"""

import contextlib
import functools
import importlib.util
import io
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import admm
from experiments import lenet5
from experiments.flags import parsing
from experiments.training import pipeline

_WIDTH, _ROWS = 256, 2048
_SHORT_RUN = "--dense_steps=20 --admm_iterations=4 --steps_per_iteration=5 --retrain_steps=20"


class Check(NamedTuple):
    compute: Callable[[Path], float]  # It gets a folder with images.npz.
    tolerance: float  # Of the difference, relative to the CPU's value.


def write_images(folder: Path, count: int) -> Path:
    """Writes a data set in MNIST's shape, whose ten classes are noisy copies of random images."""
    rng = np.random.default_rng(0)
    originals = rng.integers(0, 24, (10, 28, 28), np.uint8)
    arrays: dict[str, Any] = {}
    for split, size in (("train", count), ("test", count // 6)):
        labels = rng.integers(0, 10, size)
        noise = rng.integers(0, 232, (size, 28, 28), np.uint8)
        arrays |= {f"x_{split}": originals[labels] + noise, f"y_{split}": labels}
    np.savez(folder / "images.npz", **arrays)
    return folder / "images.npz"


def _projection(_: Path) -> float:
    """Sums the places of the kept weights, many of which tie."""
    w = np.random.default_rng(0).standard_normal((2000, 1000), np.float32).round(2)
    budgets = (0.02, admm.NM(2, 4), admm.Blocks((1, 1), 0.3))
    kept = [admm.masks({"kernel": jnp.asarray(w)}, keep)["kernel"] for keep in budgets]
    return float(sum(np.flatnonzero(mask).sum() for mask in kept))


def _lenet5(folder: Path) -> float:
    """Returns the test loss after a short run, with float32's full precision in products."""
    workdir = folder / f"lenet5-{jax.default_backend()}"
    flags = [f"--dataset={folder / 'images.npz'}", f"--workdir={workdir}", "--compression=4"]
    settings = parsing.read_settings(lenet5.EXPERIMENT, [*flags, *_SHORT_RUN.split()])
    with jax.default_matmul_precision("highest"), contextlib.redirect_stdout(io.StringIO()):
        return pipeline.run(lenet5.EXPERIMENT, *settings)["pruned"]["test_loss"]


def _inputs_and_weights() -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The inputs are strongly correlated, so a solver in low precision would show."""
    rng = np.random.default_rng(0)
    first, second, mixing = rng.standard_normal((3, _WIDTH, _WIDTH), np.float32) / 16
    strengths = np.geomspace(1, 0.01, _WIDTH, dtype=np.float32)
    x = (strengths * rng.standard_normal((_ROWS, _WIDTH), np.float32)) @ mixing
    return x, {"first": first, "second": second}


def _error_after(compress: Callable[..., Any]) -> float:
    """Returns the relative squared error of the outputs of two layers, computed in NumPy."""
    x, params = _inputs_and_weights()

    def apply(params: Any, x: Any, numpy: Any = jnp) -> Any:
        return numpy.tanh(x @ params["first"]) @ params["second"]

    compressed = jax.device_get(compress(apply, params, np.split(x, 8)))
    wanted = apply(params, x, np)
    return float(np.square(apply(compressed, x, np) - wanted).sum() / np.square(wanted).sum())


def _pruned(_: Path) -> float:
    return _error_after(functools.partial(admm.prune_pretrained, keep=0.3, report=None))


def _quantized(_: Path) -> float:
    quantize = functools.partial(admm.quantize_pretrained, grid=admm.Int(4), report=None)
    return _error_after(lambda *model: quantize(*model).params)


def _gguf_block(_: Path) -> float:
    """Solves a matrix onto Q4_K, and returns the error of the outputs of the decoded bytes."""
    from admm.recipes.llama import types

    x, params = _inputs_and_weights()
    w, grid = params["first"], types.named("Q4_K")
    decoded = types.decoded(grid, types.solved(grid, w.T, x.T @ x, damping=0.01)).T
    return float(np.square(x @ (decoded - w)).sum() / np.square(x @ w).sum())


# A solver may take another path after one weight has rounded the other way, and end as well.
CHECKS = {
    "the projection, places of the kept weights": Check(_projection, 0.0),
    "a short LeNet-5 run, test loss": Check(_lenet5, 0.01),
    "prune_pretrained, output error": Check(_pruned, 0.02),
    "quantize_pretrained, output error": Check(_quantized, 0.05),
}
if importlib.util.find_spec("gguf"):
    CHECKS["a GGUF matrix in Q4_K, output error"] = Check(_gguf_block, 0.05)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    write_images(folder, count=1200)
    results = {name: check.compute(folder) for name, check in CHECKS.items()}
    (folder / "results.json").write_text(json.dumps(results))
