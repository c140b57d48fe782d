"""`hub.compress` in a new process, which has imported none of the extra's packages."""

import pytest

from tests.helpers import finish, start

WITHOUT_THE_EXTRA = """
import sys
for name in ("torch", "transformers", "onnxruntime", "safetensors"):
    sys.modules[name] = None
from experiments import hub as script
from admm.jobs.errors import UserError
from admm.recipes import hub
try:
    hub.compress("a/model")
except UserError as error:
    print(error)
script.main(["--help"])
"""

FIRST_CALL = """
import logging, sys
from tests.admm.recipes.hub import process_settings
logging.disable(logging.DEBUG)
before = process_settings.of_python()
from admm.recipes import hub
model, text, workdir = sys.argv[1:]
results = hub.compress(model, text=text, workdir=workdir, keep="100%", int8=True, max_tokens=5)
after = process_settings.of_python()
for name in before:
    assert after[name] == before[name], (name, before[name], after[name])
print(hub.describe(results))
"""


def test_without_the_extra_a_call_names_it_and_the_script_gives_its_help():
    printed = finish(start("-c", WITHOUT_THE_EXTRA))
    assert "needs the hub extra" in printed and "--min_agreement" in printed


@pytest.mark.slow
def test_the_first_call_changes_no_setting_of_the_process(tmp_path):
    from tests.admm.recipes.hub import tiny

    inputs = tiny.bert(tmp_path / "bert"), tiny.write_texts(tmp_path / "text.csv")
    assert "Agreement, " in finish(start("-c", FIRST_CALL, *inputs, tmp_path / "run"))


@pytest.mark.parametrize(
    "call",
    [
        "admm.export(numpy.add, numpy.ones(2, 'f'), numpy.ones((1, 2), 'f'), 'a.onnx')",
        "from experiments import cli; import onnxruntime",
        pytest.param("from admm.recipes import hub; hub.compress()", marks=pytest.mark.slow),
    ],
)
def test_onnx_runtime_is_never_loaded_with_its_telemetry_on(tmp_path, monkeypatch, call):
    """A stand-in ends the program at the import, so the real library does not load."""
    monkeypatch.delenv("ORT_DISABLE_TELEMETRY")
    stand_in = (
        "import os; print('Off:', os.getenv('ORT_DISABLE_TELEMETRY'), flush=True); os._exit(0)"
    )
    (tmp_path / "onnxruntime.py").write_text(stand_in)
    assert "Off: 1" in finish(start("-c", f"import admm, numpy; {call}", cwd=tmp_path))
