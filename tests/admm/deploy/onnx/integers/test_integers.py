"""Quantized ONNX files, in ONNX Runtime and in OpenVINO, against JAX on inputs of other sizes."""

import collections
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import onnx
import onnxruntime
import pytest
from jax import lax

import admm
from admm import deploy, extend
from admm.deploy import quantize_onnx
from admm.deploy.onnx import integers
from admm.deploy.onnx.integers import operators
from admm.pretrained import quantizing
from admm.quantization.quantized import InputGrid, QuantizedLayer
from admm.recipes import baselines
from tests.admm.deploy.marks import slow_but

pytestmark = pytest.mark.filterwarnings("ignore:There are too few", "ignore:.*axis name")
INT8 = admm.Int(8, inputs=True)


def made_up(apply, params, example, grid, input_grids=None):
    """Returns a `Quantized` with random codes and scales, which is far quicker than a real one."""
    rng = np.random.default_rng(0)
    reading = admm.trace(apply, params, example).reading
    layer_grids, table_grids = quantizing.choose_grids(reading, grid, ())
    params, layers = dict(params), {}
    for layer, layer_grid in (layer_grids | table_grids).items():
        window, channels, outputs = layer.shape(params)
        lowest, highest = layer_grid.codes
        codes = rng.integers(lowest, highest + 1, (window * channels, outputs), np.int8)
        if outputs > 8 or window > 1:
            codes[:, 2] = 0  # A dead output has no weights to be found by.
        blocks = -(-len(codes) // (layer_grid.block or len(codes)))
        scales = rng.uniform(1, 2, (blocks, outputs)).astype("f") / highest / len(codes) ** 0.5
        inputs = input_grids[layer.name] if layer_grid.inputs else None
        is_table = layer in table_grids
        layers[layer.name] = QuantizedLayer(layer, layer_grid, codes, scales, inputs, is_table)
        if inputs and inputs.outliers:
            codes[list(inputs.outliers)] = 0
            in_floats = rng.normal(0, 0.3, (len(inputs.outliers), outputs)).astype("f")
            layers[layer.name] = layers[layer.name]._replace(outlier_weights=in_floats)
        matrices = layer.axes.as_matrices(params[layer.path]).copy()
        matrices[layer.slice] = layers[layer.name].weights().reshape(matrices.shape[1:])
        params[layer.path] = layer.axes.as_leaf(matrices, params[layer.path].shape)
    return admm.Quantized(params, layers)


def input_grid(seed, channels, window=1, groups=1, zero_point=120, outliers=()):
    smoothing = np.random.default_rng(seed).uniform(0.5, 2, (groups, channels)).astype("f")
    smoothing[:, list(outliers)] = 1
    return InputGrid(np.tile(smoothing, window), 0.03125, zero_point, outliers)


def weights(**shapes):
    rng = np.random.default_rng(0)
    return {name: rng.normal(0, 0.3, shape).astype("f") for name, shape in shapes.items()}


def distance(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def counts(content):
    return collections.Counter(node.op_type for node in onnx.load_from_string(content).graph.node)


def stored_bytes(content, dtype):
    arrays = map(onnx.numpy_helper.to_array, onnx.load_from_string(content).graph.initializer)
    return sum(array.nbytes for array in arrays if array.dtype == dtype and array.ndim > 1)


def kernels(content, folder):
    """Counts the operators that ONNX Runtime really runs."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    options.optimized_model_filepath = str(folder / "optimized.onnx")
    onnxruntime.InferenceSession(content, options)
    return counts((folder / "optimized.onnx").read_bytes())


def in_onnx_runtime(content, *inputs):
    session = onnxruntime.InferenceSession(content)
    names = [port.name for port in session.get_inputs()]
    return session.run(None, dict(zip(names, inputs, strict=True)))[0]


def in_openvino(content, *inputs):
    sys.modules["openvino_telemetry"] = None  # OpenVINO then takes a stub, which sends nothing.
    core = pytest.importorskip("openvino").Core()
    exact = {"INFERENCE_PRECISION_HINT": "f32", "DYNAMIC_QUANTIZATION_GROUP_SIZE": 0}
    return core.compile_model(core.read_model(content), "CPU", exact)(list(inputs))[0]


RUNTIMES = pytest.mark.parametrize("run", slow_but([in_onnx_runtime, in_openvino], 0))


@RUNTIMES
@pytest.mark.parametrize("bits", [3, 4])
def test_a_table_takes_only_its_own_bits(bits, run):
    def look_up(p, ids):
        return jnp.asarray(p["table"])[ids]

    ids = np.arange(60).reshape(5, 12) % 50
    grids = {"*": INT8, "table": admm.Int(bits, block=8)}
    quantized = made_up(look_up, weights(table=(50, 24)), ids, grids)
    content, _ = deploy.as_onnx(look_up, quantized, ids[:2, :3], shapes="batch, tokens")
    assert stored_bytes(content, "u1") == 50 * 24 * bits // 8 and not stored_bytes(content, "i1")
    np.testing.assert_array_equal(run(content, ids), quantized.params["table"][ids])


def decoder(p, ids):
    """A block with its norms first and a gated MLP, between the two uses of a tied table."""

    def norm(x, name):
        return (x - x.mean(-1, keepdims=True)) * lax.rsqrt(x.var(-1, keepdims=True) + 1e-5) * (
            1 + p[name]
        ) + p["shift"]

    x = jnp.asarray(p["table"])[ids]
    normed = norm(x, "first")
    q, k, v = (jnp.einsum("bti,ihd->bthd", normed, p[name]) for name in "qkv")
    scores = jax.nn.softmax(jnp.einsum("bthd,bshd->bhts", q / 3, k))
    x += jnp.einsum("bthd,hdo->bto", jnp.einsum("bhts,bshd->bthd", scores, v), p["o"])
    normed = norm(x, "second")
    x += (jnp.tanh(normed @ p["gate"]) * (normed @ p["up"] + p["shift"])) @ p["down"]
    return x @ p["table"].T


@pytest.fixture(scope="module")
def exported_decoder():
    params = weights(
        **dict.fromkeys("qkv", (16, 2, 8)),
        **dict.fromkeys(["gate", "up", "down"], (16, 16)),
        **dict.fromkeys(["first", "second", "shift"], (16,)),
        o=(2, 8, 16),
        table=(30, 16),
    )
    ids = np.random.default_rng(0).integers(0, 30, (64, 6))
    seeds = {"q": 0, "k": 0, "v": 0, "o": 1, "gate": 2, "up": 2, "down": 3}
    input_grids = {name: input_grid(seed, 16) for name, seed in seeds.items()}
    # The smoothing of `down` is folded into `up`, and so into the weights of its outliers too.
    input_grids |= dict.fromkeys(["gate", "up"], input_grid(2, 16, outliers=(3, 9)))
    input_grids["down"] = input_grid(3, 16, outliers=(0,))
    quantized = made_up(decoder, params, ids, INT8, input_grids)
    content, _ = deploy.as_onnx(decoder, quantized, ids[:4], shapes="batch, tokens")
    return quantized, ids, content


@RUNTIMES
def test_a_decoder_agrees_with_jax_whatever_the_batch(exported_decoder, run):
    quantized, ids, content = exported_decoder
    unseen = ids[4:8, ::-1].copy()
    found = run(content, unseen)
    expected = extend.run_quantized(decoder, quantized, unseen)
    assert distance(found, expected) < 0.3 * distance(decoder(quantized.params, unseen), expected)
    np.testing.assert_allclose(run(content, unseen[2:3]), found[2:3], atol=1e-5)


def test_a_decoder_has_integer_kernels_and_no_pass_for_smoothing(exported_decoder, tmp_path):
    _, _, content = exported_decoder
    fused = kernels(content, tmp_path)
    assert fused["MatMulIntegerToFloat"] + fused["QGemm"] == 7 and not fused["DequantizeLinear"]
    assert fused["QuantizeLinear"] == 4  # Queries, keys and values share one, as do gate and up.
    nodes = onnx.load_from_string(content).graph.node
    products = {node.output[0] for node in nodes if node.op_type == "Mul"}
    smoothed = {node.input[0] for node in nodes if node.op_type in ("Flatten", "QuantizeLinear")}
    assert not any(name.startswith("/quantized/") for name in smoothed & products)
    assert stored_bytes(content, np.int8) == 7 * 16 * 16 + 30 * 16  # The table is there once.


@pytest.mark.slow
@RUNTIMES
def test_the_form_for_onnx_runtime_gives_the_same_from_fused_kernels(
    exported_decoder, run, tmp_path
):
    quantized, ids, _ = exported_decoder
    in_floats, _ = deploy.as_onnx(decoder, quantized.params, ids[:4], shapes="batch, tokens")
    content = quantize_onnx(in_floats, decoder, quantized, [ids[:4]], for_onnx_runtime=True)
    expected = extend.run_quantized(decoder, quantized, ids[4:8])
    cost_of_rounding = distance(decoder(quantized.params, ids[4:8]), expected)
    assert distance(run(content, ids[4:8]), expected) < 0.3 * cost_of_rounding
    assert (
        counts(content)["MatMulInteger"] == kernels(content, tmp_path)["MatMulIntegerToFloat"] == 7
    )


def convolutional(p, x):
    def convolve(x, name, groups=1):
        numbers = ("NHWC", "HWIO", "NHWC")
        return lax.conv_general_dilated(x, p[name], (1, 1), "SAME", None, None, numbers, groups)

    x = jax.nn.relu(convolve(x, "first") * p["norm"] + p["bias"])  # Some factors are negative.
    x = jax.nn.relu(convolve(x, "grouped", groups=2) + p["bias"])
    x = jnp.tanh(x @ p["mix"])
    x = jax.nn.relu(jnp.tensordot(x, p["flat"], axes=3) + p["bias"])
    return x @ p["head"] + p["bias"]


@pytest.fixture(scope="module", params=[INT8, admm.Int(4, block=16)], ids=["int8", "int4"])
def exported_convolutions(request):
    params = weights(
        first=(3, 2, 3, 8), grouped=(3, 3, 4, 8), mix=(8, 8), flat=(4, 3, 8, 8), head=(8, 8)
    ) | weights(norm=(8,), bias=(8,))
    input_grids = {
        "first": input_grid(0, 3, window=6),
        "grouped": input_grid(1, 4, window=9, groups=2, zero_point=0),
        "mix": input_grid(2, 8, zero_point=0, outliers=(1, 6)),
        "flat": input_grid(3, 96, outliers=(7, 50)),
        "head": input_grid(4, 8, zero_point=0),
    }
    x = np.random.default_rng(1).normal(size=(16, 4, 3, 3)).astype("f")
    quantized = made_up(convolutional, params, x, request.param, input_grids)
    return quantized, x, deploy.as_onnx(convolutional, quantized, x)[0]


@RUNTIMES
@pytest.mark.slow
def test_convolutions_with_a_folded_norm_and_reordered_inputs(exported_convolutions, run):
    quantized, x, content = exported_convolutions
    assert distance(run(content, x), extend.run_quantized(convolutional, quantized, x)) < 2e-3
    assert stored_bytes(content, np.int8) == sum(x.codes.size for x in quantized.layers.values())


def test_convolutions_between_rounded_inputs_are_fused(exported_convolutions, tmp_path):
    quantized, _, content = exported_convolutions
    fused = kernels(content, tmp_path)
    if quantized.layers["first"].inputs:
        assert fused["QLinearConv"] == 1  # The second is followed by outliers, which need floats.
        assert fused["MatMulIntegerToFloat"] + fused["QGemm"] == 2
    else:
        assert not fused["Cast"]  # The weights are decoded once, and not in each run.


def joined(p, ids):
    """It has a table by columns, a layer in halves, two layers as one, and stacked experts."""
    x = jnp.asarray(p["table"])[:, ids].T
    x = jnp.tanh(x @ p["halves"][:, :40]) * (x @ p["halves"][:, 40:])
    x = jnp.tanh(x @ jnp.concatenate([p["left"], p["right"]], axis=1))
    return jnp.einsum("bei,eio->beo", x.reshape(-1, 2, 8), p["experts"])


@pytest.fixture(scope="module")
def exported_blocks():
    params = weights(
        table=(40, 99), halves=(40, 80), left=(40, 8), right=(40, 8), experts=(2, 8, 8)
    )
    ids = np.arange(99)
    grids = dict.fromkeys(["table", "halves", "left", "right", "experts"], admm.Int(4, block=16))
    quantized = made_up(joined, params, ids, grids)
    return quantized, ids, deploy.as_onnx(joined, quantized, ids, shapes="batch")[0]


@RUNTIMES
@pytest.mark.slow
def test_blocks_of_four_bits_in_layers_that_are_split_joined_or_stacked(exported_blocks, run):
    quantized, ids, content = exported_blocks
    np.testing.assert_allclose(run(content, ids), joined(quantized.params, ids), atol=1e-5)
    assert counts(content)["MatMulNBits"] == 3
    table, layers = 40 * 99, 48 * (80 + 16)  # The last block is filled up.
    assert stored_bytes(content, np.uint8) == (table + layers) // 2
    assert stored_bytes(content, np.int8) == 2 * 8 * 8


def mlp(p, x):
    return jnp.tanh(x @ p["a"]) @ p["b"]


@pytest.fixture(scope="module")
def small():
    params = weights(a=(8, 8), b=(8, 8))
    x = np.random.default_rng(1).normal(size=(256, 8)).astype("f")
    return (
        params,
        x,
        made_up(mlp, params, x, {"a": admm.Int(3), "b": INT8}, {"b": input_grid(0, 8)}),
    )


def test_a_layer_that_is_not_in_the_file_is_named(small):
    params, x, quantized = small
    content, _ = deploy.as_onnx(mlp, quantized.params | {"b": params["b"]}, x)
    with pytest.raises(ValueError, match=r"has the weights of b\."):
        quantize_onnx(content, mlp, quantized, [x])
    changed = quantized._replace(params=quantized.params | {"a": 2 * quantized.params["a"]})
    with pytest.raises(ValueError, match="a no longer matches its codes"):
        deploy.as_onnx(mlp, changed, x)


def test_the_file_of_the_weights_before_quantizing_serves_too(small):
    params, x, quantized = small
    in_floats, _ = deploy.as_onnx(mlp, params, x)
    content = quantize_onnx(in_floats, mlp, quantized, [x], exported=params)
    expected = extend.run_quantized(mlp, quantized, x)
    assert distance(in_onnx_runtime(content, x), expected) < 1e-3


def write_input_scale(monkeypatch, scale):
    """Makes the file round its inputs on another grid than JAX does."""

    def with_that_scale(match):
        return np.array(scale, "f"), np.array(match.inputs.zero_point, np.uint8)

    monkeypatch.setattr(operators, "_scale_and_zero_point", with_that_scale)


@pytest.mark.slow
def test_a_file_that_differs_from_jax_is_not_written(small, tmp_path, monkeypatch):
    _, x, quantized = small
    content, _ = deploy.as_onnx(lambda p, x: 1.02 * mlp(p, x), quantized.params, x)
    with pytest.raises(ValueError, match=r"differs from JAX by 2\.0%"):
        quantize_onnx(content, mlp, quantized, [x])

    write_input_scale(monkeypatch, 9)
    with pytest.raises(ValueError, match="differs from JAX"):
        admm.export(mlp, quantized, x, tmp_path / "net.onnx")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Rounding the layers")
def test_a_rounding_that_was_lucky_in_jax_does_not_condemn_the_file(monkeypatch):
    def layer(p, x):
        return x @ p["w"]

    # These inputs lie on their grid, so rounding costs nothing. On a similar grid it costs much.
    grid = InputGrid(np.ones((1, 64), "f"), 0.5, 128)
    x = 0.5 * np.random.default_rng(0).integers(-4, 5, (1, 64)).astype("f")
    quantized = made_up(layer, weights(w=(64, 4)), x, INT8, {"w": grid})
    in_floats, _ = deploy.as_onnx(layer, quantized.params, x)

    write_input_scale(monkeypatch, 0.45)
    content = quantize_onnx(in_floats, layer, quantized, [x])
    assert distance(in_onnx_runtime(content, x), layer(quantized.params, x)) > 0.05

    write_input_scale(monkeypatch, 9)
    with pytest.raises(ValueError, match="differs from JAX"):
        quantize_onnx(in_floats, layer, quantized, [x])


def test_masked_logits_do_not_hide_wrong_ones():
    expected = np.array([1.0, 0.0, -1e9, -1e9, -1e9])
    assert integers._distance(expected * [2, 1, 1, 1, 1], expected) == 1
    assert integers._distance(expected * [1, 1, 0, 0, 0], expected) == 1
    assert integers._distance(expected, expected) == 0
    masked_twice = np.array([1.0, -1e4, -2e4])
    assert integers._distance(masked_twice * [0, 1, 1], masked_twice) == 1


@pytest.mark.slow
def test_a_wrong_grid_is_said_even_if_the_outputs_are_indices(small, monkeypatch):
    _, x, quantized = small

    def classify(p, x):
        return mlp(p, x).argmax(-1)

    in_floats, _ = deploy.as_onnx(classify, quantized.params, x, shapes="batch, _")
    with warnings.catch_warnings(action="error", category=UserWarning):
        quantize_onnx(in_floats, classify, quantized, [x])
    write_input_scale(monkeypatch, 9)
    with pytest.warns(UserWarning, match="differs from JAX in .* entries"):
        quantize_onnx(in_floats, classify, quantized, [x])


def test_a_bias_may_be_a_node_that_comes_after_its_product():
    def layer(p, x):
        return x @ p["w"] + jnp.array([1.0, -2.0])

    x = np.random.default_rng(0).normal(size=(8, 16)).astype("f")
    quantized = made_up(layer, weights(w=(16, 2)), x, INT8, {"w": input_grid(0, 16)})
    model = onnx.parser.parse_model("""
        <ir_version: 10, opset_import: ["": 20]>
        layer (float[batch, 16] x) => (float[batch, 2] y) {
            product = MatMul(x, w)
            bias = Constant<value = float[2] {1, -2}>()
            y = Add(product, bias)
        }
    """)
    model.graph.initializer.append(onnx.numpy_helper.from_array(quantized.params["w"], "w"))
    content = quantize_onnx(model.SerializeToString(), layer, quantized, [x], for_onnx_runtime=True)
    expected = extend.run_quantized(layer, quantized, x)
    np.testing.assert_allclose(in_onnx_runtime(content, x), expected, atol=1e-4)


@pytest.mark.slow
def test_a_costly_rounding_is_said_and_does_not_let_zeros_pass(small):
    _, x, quantized = small
    layer = quantized.layers["b"]
    clipping = layer._replace(inputs=layer.inputs._replace(scale=1e-3))
    quantized = quantized._replace(layers=quantized.layers | {"b": clipping})
    with pytest.warns(UserWarning, match="Rounding the layers' inputs changes outputs by"):
        deploy.as_onnx(mlp, quantized, x)
        assert integers._loose_tolerance("outputs", cost=9) < 1


@pytest.mark.slow
def test_smoothing_is_not_folded_into_the_rounded_data_of_another_layer():
    def mixer(p, x):
        return ((x @ p["a"]).mT @ p["b"]).mT @ p["c"]

    params, x = weights(a=(8, 8), b=(8, 8), c=(8, 8)), weights(x=(4, 8, 8))["x"]
    input_grids = {name: input_grid(seed, 8) for seed, name in enumerate("abc")}
    quantized = made_up(mixer, params, x, INT8, input_grids)
    graph = """
        <ir_version: 8, opset_import: ["": 13]>
        mixer (float[n, 8, 8] x) => (float[n, 8, 8] y) {
            first = MatMul(x, a)
            turned = Transpose<perm = [0, 2, 1]>(first)
            second = MatMul(turned, b)
            back = Transpose<perm = [0, 2, 1]>(second)
            y = MatMul(back, c)
        }"""
    model = onnx.parser.parse_model(graph)
    for name, leaf in quantized.params.items():
        model.graph.initializer.append(onnx.numpy_helper.from_array(np.float32(leaf), name))
    content = quantize_onnx(model.SerializeToString(), mixer, quantized, [x])
    assert distance(in_onnx_runtime(content, x), extend.run_quantized(mixer, quantized, x)) < 1e-3


@pytest.mark.slow
def test_an_excluded_layer_of_one_input_keeps_its_floats():
    def apply(p, x):
        return jnp.tanh(x[:, :1] @ p["a"]) + jnp.tanh(100 * x[:, 1:]) @ p["b"]

    params, x = weights(a=(1, 8), b=(1, 8)), weights(x=(16, 2))["x"]
    quantized = made_up(apply, params, x, {"a": INT8}, {"a": input_grid(0, 1)})
    content, _ = deploy.as_onnx(apply, quantized, x)
    assert counts(content)["QuantizeLinear"] == 1


@pytest.mark.slow
def test_a_bias_too_large_for_32_bits_is_added_in_floats():
    def apply(p, x):
        return lax.conv(x, p["kernel"], (1, 1), "VALID") * 1e-7 + p["bias"]

    params = weights(kernel=(4, 3, 1, 1), bias=(4, 1, 1))
    x = weights(x=(2, 3, 2, 2))["x"]
    quantized = made_up(apply, params, x, INT8, {"kernel": input_grid(0, 3)})
    content, _ = deploy.as_onnx(apply, quantized, x)
    np.testing.assert_allclose(in_onnx_runtime(content, x), apply(quantized.params, x), atol=1e-6)


def test_c_takes_the_floats_unless_inputs_are_rounded(small, tmp_path):
    _, x, quantized = small
    with pytest.raises(ValueError, match="the inputs of b are rounded"):
        admm.export(mlp, quantized, x, tmp_path / "net.c")
    sources = []
    for params in (quantized._replace(layers={"a": quantized.layers["a"]}), quantized.params):
        admm.export(mlp, params, x, tmp_path / "net.c")
        sources.append((tmp_path / "net.c").read_text())
    assert sources[0] == sources[1]


@pytest.fixture(scope="module")
def exported_bert():
    torch = pytest.importorskip("torch")
    transformers = pytest.importorskip("transformers")
    pytest.importorskip("onnxscript")
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "max_position_embeddings": 8}
    config = transformers.BertConfig(
        vocab_size=30, num_hidden_layers=1, num_attention_heads=2, initializer_range=0.3, **sizes
    )

    class Pooled(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.bert = transformers.BertModel(config)

        def forward(self, ids, mask):
            return self.bert(ids, mask).pooler_output

    module = Pooled().eval()
    ids = np.random.default_rng(0).integers(0, 30, (64, 6))
    mask = (np.arange(6) < 3 + ids[:, :1] % 4).astype(np.int64)
    apply, params = admm.from_torch(module, check=False)
    options = {"solver": baselines.nearest, "damping": 0.01, "report": None}
    quantized = extend.quantize_with(apply, params, [(ids, mask)], INT8, **options)

    tensors = {name: torch.tensor(np.asarray(leaf)) for name, leaf in quantized.params.items()}
    module.load_state_dict(tensors, strict=False)
    example = torch.tensor(ids[:4]), torch.tensor(mask[:4])
    free_axes = [{0: "batch", 1: "tokens"}] * 2
    program = torch.onnx.export(module, example, dynamic_shapes=free_axes, verbose=False)
    in_floats = program.model_proto.SerializeToString()
    content = quantize_onnx(in_floats, apply, quantized, [ids[:4], mask[:4]])
    inputs = ids[4:8], mask[4:8]
    expected = extend.run_quantized(apply, quantized, *inputs)
    return content, inputs, expected, distance(in_onnx_runtime(in_floats, *inputs), expected)


@pytest.mark.slow
@RUNTIMES
def test_bert_from_the_exporter_of_pytorch(exported_bert, run, tmp_path):
    content, inputs, expected, cost_of_rounding = exported_bert
    assert distance(run(content, *inputs), expected) < 0.3 * cost_of_rounding
    fused = kernels(content, tmp_path)
    assert fused["MatMulIntegerToFloat"] + fused["QGemm"] == 7 and not fused["DequantizeLinear"]
    assert fused["QGemm"] >= 6  # The layers of the block have their biases within.
    assert fused["QuantizeLinear"] == 5
    assert stored_bytes(content, np.int8) == (7 * 16 + 30 + 8 + 2) * 16


@pytest.mark.slow
@pytest.mark.parametrize("is_read_twice", [False, True])
def test_a_gelu_takes_its_tanh_form_only_if_all_that_read_it_round_it(is_read_twice):
    def mlp(p, x):
        hidden = jax.nn.gelu(x @ p["up"], approximate=False)
        return hidden @ p["down"] + (hidden if is_read_twice else 0)

    x = np.random.default_rng(0).normal(size=(64, 16)).astype("f")
    input_grids = {"up": input_grid(0, 16), "down": input_grid(1, 16)}
    quantized = made_up(mlp, weights(up=(16, 16), down=(16, 16)), x, INT8, input_grids)
    model = onnx.parser.parse_model(f"""
        <ir_version: 10, opset_import: ["": 20]>
        mlp (float[batch, 16] x) => (float[batch, 16] y) {{
            before = MatMul(x, up)
            hidden = Gelu(before)
            after = MatMul(hidden, down)
            y = {"Add(after, hidden)" if is_read_twice else "Identity(after)"}
        }}
    """)
    for name, leaf in quantized.params.items():
        model.graph.initializer.append(onnx.numpy_helper.from_array(leaf, name))

    content = quantize_onnx(model.SerializeToString(), mlp, quantized, [x], for_onnx_runtime=True)
    [gelu] = [node for node in onnx.load_from_string(content).graph.node if node.op_type == "Gelu"]
    assert [attribute.s for attribute in gelu.attribute] == ([] if is_read_twice else [b"tanh"])
    expected = extend.run_quantized(mlp, quantized, x)
    cost_of_rounding = distance(mlp(quantized.params, x), expected)
    assert distance(in_onnx_runtime(content, x), expected) < 0.3 * cost_of_rounding
