import platform
from pathlib import Path

import pytest

from admm.recipes.hub import int8, onnx_files
from admm.recipes.hub.examples import Example, Rows
from admm.recipes.hub.job import Job
from admm.recipes.hub.settings import HubRequest


@pytest.mark.parametrize(("tokens", "expected"), [(1, [3]), (10**6, [3, 0, 1, 4])])
def test_the_longest_batch_is_fitted_and_another_is_held_out(monkeypatch, tokens, expected):
    batches = []
    for number, length in enumerate([4, 4, 8, 16, 4, 4]):
        batches.append(Rows([Example(number)] * (16 // length), length))
    monkeypatch.setattr(Job, "arguments", lambda _, chosen: [r.examples[0].content for r in chosen])
    blank = Job._make([None] * len(Job._fields))
    job = blank._replace(request=HubRequest(calibration_tokens=tokens), batches=batches)
    assert int8.calibrate(job) == (expected, [5])
    assert int8.calibrate(job._replace(batches=batches[:1])) == ([0], [])


def test_products_saturate_only_on_x86_without_vnni():
    if platform.machine() != "x86_64" or not Path("/proc/cpuinfo").exists():
        pytest.skip("It needs the flags of an x86 processor.")
    assert onnx_files._products_saturate() == ("vnni" not in Path("/proc/cpuinfo").read_text())
