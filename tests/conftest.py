import importlib.metadata
import os
import re

os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # ONNX Runtime reads it when it loads.
# Each worker has one core, and most tests spend more time compiling than running.
os.environ |= {"OMP_NUM_THREADS": "1", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
# XLA's older code generator compiles small kernels in half of the time. XLA aborts on a flag that
# it does not know, so only the series that is known to have this one gets it.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

# ruff: noqa: E402
import jax
import numpy as np
import pytest

from tests.helpers import keras_arrays

jax.config.update("jax_platforms", "cpu")
os.environ["KERAS_BACKEND"] = "jax"


def pytest_ignore_collect(collection_path, config):
    """The quick set does not even import a file that is slow as a whole, so it needs no PyTorch."""
    if config.option.markexpr == "not slow" and collection_path.match("test_*.py"):
        text = collection_path.read_text("utf-8")
        if re.search(r"^pytestmark = .*\bmark\.slow\b", text, re.MULTILINE):
            return True
    return None


@pytest.fixture(autouse=True)
def optimized_where_it_counts(request, monkeypatch):
    """Real data needs fast code, and what a release stored needs the same rounding."""
    wanted = "real_mnist" in request.fixturenames or request.path.parent.name == "promises"
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(int(not wanted)))
    jax.config.update("jax_disable_most_optimizations", not wanted)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def tiny_data(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "blobs.npz"
    np.savez(path, **keras_arrays())
    return path


@pytest.fixture(scope="session")
def real_mnist():
    from experiments.data import sources

    return sources.load("mnist")


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    """An empty cache, and an empty TFDS folder beside it."""
    monkeypatch.setenv("ADMM_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "tfds"))
    return tmp_path / "cache"
