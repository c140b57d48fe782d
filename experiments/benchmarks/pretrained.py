"""`admm.prune_pretrained`: its accuracy on the LeNets, and how its cost grows."""

import concurrent.futures
import contextlib
import dataclasses
import io
import multiprocessing
import re
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import admm
from admm import extend
from admm.jobs.errors import UserError
from experiments import lenet5, lenet300
from experiments.benchmarks.timing import Rows
from experiments.config import Job
from experiments.data import sources
from experiments.models import saved
from experiments.training import feed, pipeline

_CALIBRATION_IMAGES = 2048
_WIDTH = 512
_STATUS = Path("/proc/self/status")  # getrusage would give a child the peak of its parent.


def measure() -> Rows:
    """Both methods keep the same share of each layer, and neither retrains."""
    data = sources.load("mnist")
    rows: Rows = []
    batches = np.split(data.train.images[:_CALIBRATION_IMAGES] / np.float32(255), 8)
    for experiment, steps in ((lenet300.EXPERIMENT, 3000), (lenet5.EXPERIMENT, 800)):
        config = dataclasses.replace(
            experiment.presets["paper"],
            method="dense",
            dense_steps=steps,
            admm_iterations=0,
            retrain_steps=0,
        )
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            pipeline.run(experiment, config, Job(workdir=folder))
            apply, dense, _ = saved.load(experiment, Path(folder, "dense.npz"))
        accuracy = feed.make_accuracy(experiment.model(data.classes))
        for keep in (0.2, 0.1):
            models = {
                "Dense": dense,
                "Magnitude": admm.project(dense, {"*": keep}),
                "ADMM": admm.prune_pretrained(apply, dense, batches, keep, report=None),
            }
            scores = {name: f"{accuracy(model, data.test):.2%}" for name, model in models.items()}
            rows.append({"Model": experiment.name, "Kept": f"{keep:.0%}", **scores})
    return rows


def measure_growth() -> Rows:
    """Each row has a process of its own, for its peak memory."""
    if not _STATUS.exists():
        raise UserError("It needs Linux.")
    spawn = multiprocessing.get_context("spawn")
    rows = []
    with concurrent.futures.ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        for keep in (0.5, admm.Structured(0.5)):
            for depth, examples in ((8, 4096), (80, 4096), (8, 40_960)):
                rows.append(pool.submit(_cost, keep, depth, examples).result())
    return rows


def _cost(keep: extend.Keep, depth: int, examples: int) -> dict[str, object]:
    """Prunes a stack of residual blocks, with two of the `depth` layers in each."""

    def block(x: jax.Array, weights: list[jax.Array]) -> tuple[jax.Array, None]:
        up, down = weights
        return x + jax.nn.tanh(x @ up) @ down, None

    def apply(weights: list[jax.Array], x: jax.Array) -> jax.Array:
        y, _ = jax.lax.scan(block, x, weights)
        return y

    rng = np.random.default_rng(0)
    weights = list(rng.standard_normal((2, depth // 2, _WIDTH, _WIDTH), np.float32) / _WIDTH)
    batches = [rng.standard_normal((1024, _WIDTH), np.float32) for _ in range(examples // 1024)]
    started = time.perf_counter()
    admm.prune_pretrained(apply, weights, batches, keep, report=None)
    return {
        "Budget": "50%" if keep == 0.5 else "structured:50%",
        "Layers": depth,
        "Examples": examples,
        "Weights and data MB": sum(x.nbytes for x in (*weights, *batches)) / 1e6,
        "s": time.perf_counter() - started,
        "Peak MB": _peak_kilobytes() / 1e3,
    }


def _peak_kilobytes() -> int:
    [kilobytes] = re.findall(r"VmHWM:\s*(\d+)", _STATUS.read_text())
    return int(kilobytes)
