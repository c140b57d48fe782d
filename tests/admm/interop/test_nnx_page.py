"""Runs docs/nnx.md, with its last example in a process of its own."""

import re

import jax
import numpy as np
import pytest

import admm
from tests.helpers import ROOT, finish, start

AFTER_LOADING = """
import sys
assert "flax" not in sys.modules
np.savez("results.npz", batch=batch, from_jax=from_jax, from_onnx=from_onnx)
"""


@pytest.mark.slow
def test_a_module_is_pruned_shrunk_and_loaded_in_another_process(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/nnx.md").read_text("utf-8")
    *examples, loading = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    names = {}
    for example in examples:
        exec(example, names)
    net, x, y = names["net"], names["x"], names["y"]
    assert np.mean((net(x) - y) ** 2) < 0.2 * np.var(y)

    finish(start("-c", loading + AFTER_LOADING))
    with np.load("results.npz") as results:
        expected = net(results["batch"])
        np.testing.assert_allclose(results["from_jax"], expected, atol=1e-5)
        np.testing.assert_allclose(results["from_onnx"], expected, atol=1e-5)

    # The page's other way, for a process that has the model's code.
    admm.save("net.npz", net)
    shapes_alone = jax.eval_shape(lambda: net)
    loaded = admm.load("net.npz", like=shapes_alone)
    small_apply, small = admm.shrink(names["apply"], loaded, x, report=None)
    assert small.layers[0].kernel.shape == (16, 32)
    np.testing.assert_allclose(small_apply(small, x), net(x), atol=1e-5)
