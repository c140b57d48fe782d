import subprocess
import sys

import numpy as np
import pytest

from admm.jobs.errors import UserError
from experiments.benchmarks import int8, openvino_peer


def test_drift_shows_a_scale_that_depends_on_the_batch():
    batch = {
        "ids": np.array([[1.0, 3.0], [6.0, 0.0]]),
        "attention_mask": np.array([[1, 1], [1, 0]]),
    }
    assert int8.drift(lambda batch: [batch["ids"].sum(axis=1)], batch) == 0
    # Alone, the results are 4/3 and 1. Together, they are 4/6 and 1.
    drift = int8.drift(lambda batch: [batch["ids"].sum(axis=1) / batch["ids"].max()], batch)
    assert drift == pytest.approx(0.4)


def test_a_folder_without_a_finished_run_is_refused(tmp_path):
    if not openvino_peer.is_installed():
        pytest.skip("It needs the extra `oracles`.")
    with pytest.raises(UserError, match="is not the workdir of a finished run"):
        int8.measure(str(tmp_path))


def test_the_package_that_sends_telemetry_is_never_imported(tmp_path):
    if not openvino_peer.is_installed():
        pytest.skip("It needs the extra `oracles`.")
    (tmp_path / "openvino_telemetry.py").write_text("raise SystemExit('It was imported.')")
    program = f"""
import runpy, sys
sys.path.insert(0, {str(tmp_path)!r})
library = runpy.run_path({openvino_peer.__file__!r})["_library"]
library("openvino"), library("nncf")
"""
    subprocess.run([sys.executable, "-c", program], check=True)
