"""The packed file's speed, and the time that a C compiler takes over a large model."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

import admm
from experiments.benchmarks.timing import Rows, compare


def measure() -> Rows:
    """Packs and unpacks random matrices: dense ones, and sparse ones with few values."""
    rng = np.random.default_rng(0)
    rows: Rows = []
    for millions in (1, 10):
        dense = rng.standard_normal((1000 * millions, 1000), np.float32)
        # A fifth of the rounded weights are zero, so keeping an eighth leaves a tenth non-zero.
        is_kept = rng.random(dense.shape) < 0.125
        sparse = np.rint(2 * dense) * is_kept + 0  # Adding 0 turns -0.0 into 0.0.
        rows.append({"Weights": f"{millions} million, dense", **_times(dense)})
        rows.append({"Weights": f"{millions} million, 10% at 4 bits", **_times(sparse)})
    return rows


def _times(w: np.ndarray) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "net.packed")
        tasks = {"Pack s": lambda: admm.save(path, w), "Unpack s": lambda: admm.load(path, w)}
        return compare(tasks, repeats=1) | {"MB": path.stat().st_size / 1e6}


def measure_compiler() -> Rows:
    """Exports and compiles a dense layer of a million weights."""
    w = np.random.default_rng(0).standard_normal((1000, 1000), np.float32)
    with tempfile.TemporaryDirectory() as folder:

        def export() -> None:
            admm.export(lambda w, x: x @ w, w, w[:1], Path(folder, "net.c"))

        def compile_c() -> None:
            subprocess.run(["cc", "-O3", "-c", "net.c"], cwd=folder, check=True)

        seconds = compare({"Export s": export, "cc -O3 s": compile_c}, repeats=1)
    return [{"Kept weights": w.size, **seconds}]
