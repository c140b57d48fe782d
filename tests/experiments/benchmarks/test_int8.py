import importlib.util
import subprocess
import sys

import numpy as np
import pytest

from experiments.benchmarks import int8
from tests.helpers import ROOT


def test_drift_shows_a_scale_that_depends_on_the_batch():
    batch = {
        "ids": np.array([[1.0, 3.0], [6.0, 0.0]]),
        "attention_mask": np.array([[1, 1], [1, 0]]),
    }
    assert int8.drift(lambda batch: [batch["ids"].sum(axis=1)], batch) == 0
    # Alone, the results are 4/3 and 1. Together, they are 4/6 and 1.
    drift = int8.drift(lambda batch: [batch["ids"].sum(axis=1) / batch["ids"].max()], batch)
    assert drift == pytest.approx(0.4)


@pytest.mark.slow
def test_the_package_that_sends_telemetry_is_never_imported(tmp_path):
    if not importlib.util.find_spec("nncf"):
        pytest.skip("It needs the extra `oracles`.")
    (tmp_path / "openvino_telemetry.py").write_text("raise SystemExit('It was imported.')")
    program = f"""
import sys
from experiments.benchmarks import int8
sys.path.insert(0, {str(tmp_path)!r})
int8.import_without_telemetry("openvino")
int8.import_without_telemetry("nncf")
"""
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)
