import os
from pathlib import Path

import pytest

onnx = pytest.importorskip("onnx")
MODEL = '<ir_version: 8, opset_import: ["": 13]> same (float[1] x) => (float[1] y) { y = Relu(x) }'


def threads():
    return {int(path.name) for path in Path("/proc/self/task").iterdir()}


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="It needs Linux.")
def test_a_session_stays_on_the_cores_that_it_was_given():
    from admm.deploy.onnx import runtime

    content = onnx.parser.parse_model(MODEL).SerializeToString()
    cores, before = os.sched_getaffinity(0), threads()
    os.sched_setaffinity(0, [min(cores)])
    try:
        session = runtime.open_session(content)
    finally:
        os.sched_setaffinity(0, cores)
    assert all(os.sched_getaffinity(thread) == {min(cores)} for thread in threads() - before)
    assert session.get_session_options().intra_op_num_threads == int(os.cpu_count() > 1)
