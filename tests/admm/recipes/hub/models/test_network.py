import platform
from pathlib import Path

import numpy as np
import onnx
import onnx_ir
import onnxruntime
import pytest

from admm.recipes.hub.models import network

pytestmark = pytest.mark.slow

ATTENTION = """
<ir_version: 10, opset_import: ["": 20]>
attention (float[2, 2] scores, bool[2, 2] is_seen) => (float[2, 2] result) {
    mask = Where(is_seen, zero, lowest)
    masked = Add(scores, mask)
    weights = Softmax(masked)
    is_nan = IsNaN(weights)
    guarded = Where(is_nan, zero, weights)
    result = Identity(guarded)
}
"""


@pytest.mark.parametrize("lowest", [np.finfo("f").min, -np.inf])
def test_the_guard_against_nan_stays_only_for_a_mask_of_infinities(lowest):
    original = onnx.parser.parse_model(ATTENTION)
    for name, number in {"zero": 0, "lowest": lowest}.items():
        original.graph.initializer.append(onnx.numpy_helper.from_array(np.array(number, "f"), name))
    model = onnx_ir.from_proto(original)
    network.tune(model)
    assert any(node.op_type == "IsNaN" for node in model.graph) == np.isinf(lowest)

    inputs = {"scores": np.eye(2, dtype="f"), "is_seen": np.array([[True, True], [False, False]])}
    before, after = (
        onnxruntime.InferenceSession(proto.SerializeToString()).run(None, inputs)
        for proto in (original, onnx_ir.to_proto(model))
    )
    np.testing.assert_array_equal(after, before)


def test_products_saturate_only_on_x86_without_vnni():
    if platform.machine() != "x86_64" or not Path("/proc/cpuinfo").exists():
        pytest.skip("It needs the flags of an x86 processor.")
    assert network.products_saturate() == ("vnni" not in Path("/proc/cpuinfo").read_text())
