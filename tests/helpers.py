import importlib
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from admm.common import paths

ROOT = Path(__file__).parent.parent
TINY = [
    "--preset=quick",
    "--compression=10",
    "--batch_size=16",
    "--dense_steps=40",
    "--admm_iterations=4",
    "--steps_per_iteration=10",
    "--retrain_steps=20",
]


def optional(name):
    """Imports a package of an extra. Without it the test is skipped, but in CI it fails."""
    return importlib.import_module(name) if os.environ.get("CI") else pytest.importorskip(name)


def blobs(count, shape=(16, 16, 1), classes=3, seed=0):
    """Noisy copies of one random picture for each class."""
    pictures = np.random.default_rng(99).integers(0, 200, (classes, *shape))
    labels = np.arange(count) % classes
    noise = np.random.default_rng(seed).integers(0, 56, (count, *shape))
    return (pictures[labels] + noise).astype(np.uint8), labels.astype(np.uint8)


def keras_arrays(**options):
    arrays = *blobs(200, **options), *blobs(37, seed=1, **options)
    return dict(zip(("x_train", "y_train", "x_test", "y_test"), arrays, strict=True))


def start(*arguments, devices=1, **options):
    """Starts Python on virtual CPU devices, with both output streams in one pipe."""
    env = os.environ | {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
        "PYTHONPATH": str(ROOT),
    }
    command = [sys.executable, *map(str, arguments)]
    pipe = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, env=env, **pipe, **options)


def finish(process, code=0):
    """Waits however long a slow machine takes, checks the exit code, and returns the output."""
    try:
        output = process.communicate()[0]
    finally:
        process.kill()
    assert process.returncode == code, output
    assert "Traceback" not in output, output
    return output


def metrics(workdir):
    return [json.loads(line) for line in (workdir / "metrics.jsonl").read_text().splitlines()]


def assert_trees_close(actual, expected, atol=0.0):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    wanted = paths.named(expected)
    for path, leaf in paths.named(actual).items():
        np.testing.assert_allclose(leaf, wanted[path], rtol=0, atol=atol, err_msg=path)
