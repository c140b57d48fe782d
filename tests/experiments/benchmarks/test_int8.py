import importlib.util
import subprocess
import sys

import numpy as np
import pytest

from admm.recipes.hub.settings import HubRequest
from experiments.benchmarks import int8
from tests.admm.recipes.hub import tiny
from tests.helpers import ROOT

pytestmark = pytest.mark.slow


def require_openvino():
    # Not `importorskip`, which would import it with its telemetry.
    if not importlib.util.find_spec("nncf"):
        pytest.skip("It needs the extra `oracles`.")


def test_each_file_of_a_tiny_classifier_is_close_to_the_floats(tmp_path):
    require_openvino()
    model = tiny.bert(tmp_path / "model")
    tiny.write_texts(tmp_path / "text.csv")
    request = HubRequest(
        model=str(model), keep="100%", text=str(tmp_path / "text.csv"), max_tokens=16
    )
    rows = {row["File"]: row for row in int8.compare(request, tmp_path / "files")}
    assert len(rows) == 6
    for row in rows.values():
        assert row["Error, text.csv"] < 0.01 and row["Speed, text.csv"] > 0
    assert rows["ours"]["Drift"] == "0.00%"


def test_drift_shows_a_scale_that_depends_on_the_batch():
    batch = {
        "ids": np.array([[1.0, 3.0], [6.0, 0.0]]),
        "attention_mask": np.array([[1, 1], [1, 0]]),
    }
    assert int8.drift(lambda batch: [batch["ids"].sum(axis=1)], batch) == 0
    # Alone, the results are 4/3 and 1. Together, they are 4/6 and 1.
    drift = int8.drift(lambda batch: [batch["ids"].sum(axis=1) / batch["ids"].max()], batch)
    assert drift == pytest.approx(0.4)


def test_the_package_that_sends_telemetry_is_never_imported(tmp_path):
    require_openvino()
    (tmp_path / "openvino_telemetry.py").write_text("raise SystemExit('It was imported.')")
    program = f"""
import sys
sys.path.insert(0, {str(tmp_path)!r})
from experiments.benchmarks import int8
int8.import_without_telemetry("openvino")
int8.import_without_telemetry("nncf")
"""
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)
