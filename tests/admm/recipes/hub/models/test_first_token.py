import numpy as np
import onnx
import onnx_ir
import onnxruntime
import pytest

from admm.recipes.hub.models import first_token

pytestmark = pytest.mark.slow

BLOCK = """
<ir_version: 10, opset_import: ["": 20]>
block (float[B, T, 4] x, float[B, 1, 1, T] mask, int64[4] in_heads, int64[3] joined)
    => (float[B, 4] result {outputs})
<float[B, T, 2, 2] query_heads, float[B, T, 2, 2] key_heads, float[B, T, 4] attended>
{{
    queries = MatMul(x, q)
    query_heads = Reshape<allowzero=1>(queries, in_heads)
    all_keys = MatMul(x, {k})
    key_heads = Reshape(all_keys, in_heads)
    by_head = Transpose<perm=[0, 2, 1, 3]>(query_heads)
    keys = Transpose<perm=[0, 2, 3, 1]>(key_heads)
    values = Transpose<perm=[0, 2, 1, 3]>(key_heads)
    scores = MatMul(by_head, keys)
    masked = Add(scores, mask)
    weights = Softmax<axis={softmax_axis}>(masked)
    mixed = MatMul(weights, values)
    by_token = Transpose<perm=[0, 2, 1, 3]>(mixed)
    attended = Reshape(by_token, joined)
    stream = Add(attended, x)
    hidden = MatMul(stream, up)
    active = Relu(hidden)
    states = Add(active, stream)
    index = Constant<value_int={index}>()
    result = Gather<axis=1>(states, index)
}}
"""


@pytest.mark.parametrize(
    ("change", "shortened"),
    [
        ({}, ["q", "up"]),
        ({"k": "up"}, ["q"]),  # The keys share that matrix.
        ({"softmax_axis": 2}, ["up"]),  # It mixes the queries.
        ({"outputs": ", float[B, T, 4] stream"}, ["up"]),
        ({"outputs": ", float[B, T, 4] states"}, []),
        ({"index": 1}, []),
    ],
)
def test_only_unread_work_goes(change, shortened, rng, tmp_path):
    settings = {"outputs": "", "softmax_axis": -1, "index": 0, "k": "k"} | change
    original = onnx.parser.parse_model(BLOCK.format(**settings))
    params = {name: rng.standard_normal((4, 4), "f") for name in ("q", "k", "up")}
    for name, weights in params.items():
        original.graph.initializer.append(onnx.numpy_helper.from_array(weights.T, name))
    model = onnx_ir.from_proto(onnx.shape_inference.infer_shapes(original))
    first_token.drop_unread_tokens(model.graph)
    onnx_ir.save(model, tmp_path / "new.onnx")
    assert first_token.layers_of_one_token(tmp_path / "new.onnx", params) == shortened

    inputs = {"x": rng.standard_normal((3, 5, 4), "f"), "mask": rng.random((3, 1, 1, 5), "f")}
    inputs |= {"in_heads": np.array([3, 5, 2, 2]), "joined": np.array([3, 5, 4])}
    before = onnxruntime.InferenceSession(original.SerializeToString()).run(None, inputs)
    after = onnxruntime.InferenceSession(tmp_path / "new.onnx").run(None, inputs)
    for found, expected in zip(after, before, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)
