"""Quantizing a trained model, against NumPy."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import admm
from admm import extend
from admm.recipes import baselines
from tests.admm.pretrained.test_pretrained import LINEAR, correlated, product

QUICK = {"damping": 0.01, "report": None}


def distance(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def test_admm_beats_gptq_which_beats_rounding_and_all_keep_zeros(rng):
    x, w = correlated(rng, 600, 40), rng.normal(size=(40, 24)).astype("f")
    w[rng.random(w.shape) < 0.2] = 0
    errors = []
    for solver in (extend.solve_on_grid, baselines.gptq, baselines.nearest):
        grid = admm.Int(3, block=16)  # The last block is short.
        quantized = extend.quantize_with(product, w, [x], grid, solver=solver, **QUICK)
        [layer] = quantized.layers.values()
        assert layer.codes.dtype == np.int8 and set(layer.codes.ravel()) == set(range(-4, 4))
        scales = layer.scales.repeat(16, axis=0)[:40]
        np.testing.assert_array_equal(quantized.params, layer.codes * scales)
        assert not quantized.params[w == 0].any()
        errors.append(distance(x @ quantized.params, x @ w))
    assert errors[0] < 0.95 * errors[1] and errors[1] < 0.95 * errors[2]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["permuted", "grouped"])
def test_the_reported_error_is_that_of_rounded_weights_and_inputs_on_unseen_rows(rng, name):
    shape, inputs, apply = LINEAR[name]
    w, reports = rng.normal(size=shape).astype("f"), []
    sizes = np.geomspace(0.01, 100, inputs[-1]).astype("f")  # Smoothing must find each channel.
    x, unseen = (rng.uniform(-1, 1, (count, *inputs[1:])).astype("f") * sizes for count in (300, 9))
    options = {"damping": 0.01, "report": reports.append, "held_out": [unseen]}
    quantized = extend.quantize_with(apply, w, [x], admm.Int(8, inputs=True), **options)
    error = distance(extend.run_quantized(apply, quantized, unseen), apply(w, unseen))
    assert reports[0].error == pytest.approx(error, rel=0.05)
    assert error < 0.01

    rounded = extend.quantize_with(apply, w, [x], admm.Int(8, inputs=True), solver=None, **options)
    assert reports[1].error == pytest.approx(distance(rounded.params, w), rel=1e-3)
    assert distance(extend.run_quantized(apply, rounded, unseen), apply(w, unseen)) < 0.015


def encoder(p, ids):
    x = jnp.asarray(p["table"])[ids]
    hidden = jnp.tanh(x @ p["gate"]) * (x @ p["up"])
    return ((hidden @ p["down"]) * (ids > 0)[..., None]).sum(axis=1)


@pytest.fixture(scope="module")
def quantized_encoder():
    rng = np.random.default_rng(0)
    shapes = {"table": (50, 8), "gate": (8, 8), "up": (8, 8), "down": (8, 8)}
    params = {name: rng.normal(0, 0.5, shape).astype("f") for name, shape in shapes.items()}
    params["table"][:, 3] *= 100  # An outlier channel, which the weights scale down again.
    params["gate"][3] /= 100
    params["up"][3] /= 100
    params["table"][0] = 1e4  # The padding.
    ids = np.pad(rng.integers(1, 50, (100, 4)), [(0, 0), (0, 2)])
    with warnings.catch_warnings(action="error"):
        quantized = admm.quantize_pretrained(
            encoder, params, [ids], admm.Int(8, inputs=True), **QUICK
        )
    return params, ids, quantized


@pytest.mark.slow
def test_a_runtime_of_integers_gets_the_same_result_despite_outliers_and_padding(quantized_encoder):
    params, ids, quantized = quantized_encoder

    def integer_product(x, name):
        layer = quantized.layers[name]
        smoothing, scale, zero_point, _ = layer.inputs
        codes = np.clip(np.round(x / smoothing[0] / scale) + zero_point, 0, 255).astype(int)
        assert abs(layer.codes).max() <= 63
        return (codes - zero_point) @ layer.codes.astype(int) * scale * layer.scales[0]

    table = quantized.layers["table"]
    x = (table.codes * table.scales).T[ids]
    hidden = np.tanh(integer_product(x, "gate")) * integer_product(x, "up")
    found = (integer_product(hidden, "down") * (ids > 0)[..., None]).sum(axis=1)
    assert distance(extend.run_quantized(encoder, quantized, ids), found) < 2e-3
    assert distance(found, encoder(params, ids)) < 0.4  # One scale serves each row of the table.
    only_table = params | {"table": quantized.params["table"]}
    assert distance(found, encoder(params, ids)) < 1.1 * distance(
        encoder(only_table, ids), encoder(params, ids)
    )
    assert quantized.layers["gate"].inputs is quantized.layers["up"].inputs


def test_a_file_keeps_the_codes_and_scales(quantized_encoder, tmp_path):
    params, _, quantized = quantized_encoder
    admm.save(tmp_path / "net.npz", quantized)
    for like in (None, params):
        np.testing.assert_equal(admm.load(tmp_path / "net.npz", like), quantized)
    changed = quantized._replace(params=quantized.params | {"up": params["up"]})
    with pytest.raises(ValueError, match="up no longer matches its codes"):
        admm.save(tmp_path / "net.npz", changed)


def two_layers(p, x):
    return jax.nn.relu(x @ p["a"]) @ p["b"]


@pytest.mark.slow
@pytest.mark.parametrize("tokens", [(), (6,)])
def test_a_few_wild_examples_cost_the_others_nothing(rng, tokens):
    params = {"a": rng.normal(size=(16, 32)).astype("f"), "b": rng.normal(size=(32, 4)).astype("f")}
    x, unseen = rng.normal(size=(2, 1024, *tokens, 16)).astype("f")

    def error():
        quantized = admm.quantize_pretrained(
            two_layers, params, [x], admm.Int(8, inputs=True), **QUICK
        )
        return distance(
            extend.run_quantized(two_layers, quantized, unseen), two_layers(params, unseen)
        )

    with warnings.catch_warnings(action="error"):
        clean = error()
    x[[7, 250, 900]] *= np.float32([100, 1e4, 30]).reshape(-1, *[1] * (x.ndim - 1))
    with pytest.warns(extend.ClippedInputsWarning, match="far larger in 3 of the examples"):
        assert error() < 1.1 * clean < 0.03


def test_a_token_that_is_large_in_every_example_and_held_out_inputs_are_covered(rng):
    x, w = rng.uniform(0, 1, (600, 40, 8)).astype("f"), np.ones((8, 4), "f")
    x[:, 0] *= 100
    options = {"held_out": [3 * x[:100]], **QUICK}
    with warnings.catch_warnings(action="error"):
        quantized = extend.quantize_with(product, w, [x], admm.Int(8, inputs=True), **options)
    [layer] = quantized.layers.values()
    assert (255 * layer.inputs.scale * layer.inputs.smoothing > 290).all()


@pytest.mark.slow
def test_whatever_takes_weights_takes_a_quantized(rng):
    params = {"a": rng.normal(size=(8, 8)).astype("f"), "b": rng.normal(size=(8, 4)).astype("f")}
    x = rng.normal(size=(64, 8)).astype("f")
    quantized = admm.quantize_pretrained(two_layers, params, [x], admm.Int(4), **QUICK)
    masks, layers = admm.masks(params, 0.5), admm.trace(two_layers, params, x)
    calls = [
        lambda w: str(admm.summary(w)),
        lambda w: str(admm.trace(two_layers, w, x)),
        lambda w: admm.project(w, 0.5, layers),
        lambda w: admm.apply_masks(w, masks),
        lambda w: admm.update_dual(admm.init_dual(w, 0.5, 1.0), w, 0.5),
        lambda w: admm.prune(optax.sgd(0.1), 0.5).init(w),
        lambda w: admm.quantize(optax.sgd(0.1), 4, total_steps=100).init(w),
        lambda w: admm.equalize(w, layers),
        lambda w: admm.shrink(two_layers, w, x, report=None)[1],
        lambda w: admm.prune_pretrained(two_layers, w, [x], 0.5, **QUICK),
        lambda w: admm.quantize_pretrained(two_layers, w, [x], admm.Int(4), **QUICK).params,
        lambda w: admm.distill(
            two_layers, w, [x] * 8, lambda x: two_layers(params, x), 2, report=None
        ),
    ]
    for call in calls:
        np.testing.assert_equal(*jax.device_get([call(quantized), call(quantized.params)]))


ONES = np.ones((4, 4), "f")


@pytest.mark.parametrize(
    ("apply", "w", "grid", "message"),
    [
        (product, ONES, lambda: admm.Int(9), "2 to 8 bits"),
        (product, ONES, lambda: admm.Int(4, block=0), "positive whole number"),
        (product, ONES, lambda: admm.Int(8, 32, inputs=True), "no `block`"),
        (product, ONES, lambda: 8, "must be an admm.Int"),
        (lambda w, x: x @ jnp.tanh(w), ONES, lambda: admm.Int(8), "through tanh"),
        (
            lambda w, x: jax.vmap(lambda w: x @ w)(w),
            np.stack([ONES] * 3),
            lambda: admm.Int(8, inputs=True),
            "serves several layers",
        ),
    ],
)
def test_mistakes_are_named(apply, w, grid, message):
    with pytest.raises(ValueError, match=message):
        admm.quantize_pretrained(apply, w, [ONES], grid())


def assert_on_grid(quantized):
    leaves = extend.named(quantized.params)
    for layer in quantized.layers.values():
        stored = np.asarray(layer.layer.weights(leaves)).reshape(layer.codes.shape)
        np.testing.assert_array_equal(stored, layer.weights().astype(stored.dtype))


@pytest.mark.slow
def test_a_shrunk_module_of_pytorch_goes_back_with_its_weights_on_the_grid(rng):
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(8, 16), torch.nn.ReLU(), torch.nn.Linear(16, 8))
    module[2].weight.data[:, ::2] = 0
    x = torch.tensor(correlated(rng, 600, 8))
    apply, params = admm.shrink(*admm.from_torch(module, check=False), x, report=None)
    quantized = admm.quantize_pretrained(apply, params, [x], admm.Int(8, inputs=True), **QUICK)
    assert_on_grid(quantized)
    smaller = admm.to_torch(module, quantized, x)
    np.testing.assert_array_equal(smaller[0].weight.data.T, quantized.layers["0.weight"].weights())
    assert smaller[0].out_features == 8
    assert (
        0 < distance(extend.run_quantized(apply, quantized, x), module(x).detach().numpy()) < 0.03
    )


def scanned(p, ids):
    """A stack of two layers between the two uses of a tied table, which computes in float32."""
    table = jnp.asarray(p["table"], jnp.float32)
    x, _ = jax.lax.scan(lambda x, w: (x + jnp.tanh(x @ w), None), table[ids], p["stack"])
    return x @ table.T


@pytest.mark.slow
def test_a_scanned_stack_and_a_tied_table_in_bfloat16(rng, tmp_path):
    shapes = {"table": (50, 8), "stack": (2, 8, 8)}
    params = {name: jnp.bfloat16(rng.normal(0, 0.4, shape)) for name, shape in shapes.items()}
    ids = rng.integers(0, 50, 600)
    quantized = admm.quantize_pretrained(scanned, params, [ids], admm.Int(8, inputs=True), **QUICK)
    assert list(quantized.layers) == ["table", "stack[0]", "stack[1]"]
    assert {leaf.dtype for leaf in quantized.params.values()} == {jnp.dtype(jnp.bfloat16)}
    assert_on_grid(quantized)
    first, second = (quantized.layers[f"stack[{number}]"].inputs for number in (0, 1))
    assert first.scale != second.scale
    found = extend.run_quantized(scanned, quantized, ids)
    assert distance(found, scanned(quantized.params, ids)) > 1e-3  # The inputs are rounded.
    assert distance(found, scanned(params, ids)) < 0.03

    admm.save(tmp_path / "net.npz", quantized)
    admm.export(scanned, admm.load(tmp_path / "net.npz"), ids, tmp_path / "net.onnx", shapes="n")
    session = pytest.importorskip("onnxruntime").InferenceSession(tmp_path / "net.onnx")
    assert distance(session.run(None, {"inputs": ids})[0], found) < 0.01


def two_paths(p, x):
    """The first 64 inputs go through `spiky`, and the others through `plain`."""
    jnp.tanh(x[:, :8] @ p["unused"])
    return x[:, :64] @ p["spiky"] + x[:, 64:] @ p["plain"]


@pytest.mark.slow
@pytest.mark.parametrize("solver", [extend.solve_on_grid, None])
def test_outliers_stay_in_floats_where_that_pays_and_a_file_keeps_them(rng, tmp_path, solver):
    shapes = {"spiky": (64, 8), "plain": (64, 8), "unused": (8, 8)}
    params = {name: rng.normal(size=shape).astype("f") for name, shape in shapes.items()}
    params["spiky"][5, 0] = 0
    x = rng.uniform(-1, 1, (600, 128)).astype("f")
    x[:, [5, 40]] *= 1000  # No smoothing helps, since their weights are not small.
    grid = admm.Int(8, inputs=True)
    quantized = extend.quantize_with(two_paths, params, [x], grid, solver=solver, **QUICK)
    assert list(quantized.layers) == ["spiky", "plain"]
    spiky, plain = quantized.layers.values()
    assert spiky.inputs.outliers == (5, 40) and not spiky.codes[[5, 40]].any()
    assert not plain.inputs.outliers and (plain.inputs.smoothing == 1).all()
    assert quantized.params["spiky"][5, 0] == 0

    # Rounding the outliers would make the other inputs of `spiky` all but vanish.
    errors = extend.run_quantized(two_paths, quantized, x) - two_paths(params, x)
    assert np.linalg.norm(errors) < 0.02 * np.linalg.norm(x[:, 64:] @ params["plain"])
    admm.save(tmp_path / "net.npz", quantized)
    np.testing.assert_equal(admm.load(tmp_path / "net.npz"), quantized)


@pytest.mark.slow
def test_a_range_from_few_rows_gets_a_margin():
    scales = []
    for count in (9, 900):
        x = np.ones((count, 4), "f")
        options = {"held_out": [], **QUICK}
        quantized = extend.quantize_with(product, ONES, [x], admm.Int(8, inputs=True), **options)
        [layer] = quantized.layers.values()
        scales.append(layer.inputs.scale * layer.inputs.smoothing[0, 0])
    np.testing.assert_allclose(scales, [2 / 255, 1.1 / 255], rtol=1e-5)


@pytest.mark.slow
def test_the_files_of_pytorchs_exporter_are_taken_by_their_path(rng, tmp_path):
    torch = pytest.importorskip("torch")
    module, x = torch.nn.Linear(32, 32).eval(), rng.normal(size=(128, 32)).astype("f")
    apply, params = admm.from_torch(module, check=False)
    quantized = admm.quantize_pretrained(apply, params, [x], admm.Int(8), **QUICK)
    path = tmp_path / "net.onnx"
    torch.onnx.export(module, (torch.from_numpy(x),), path, verbose=False)
    with pytest.raises(ValueError, match="beside the file.*path"):
        extend.quantize_onnx(path.read_bytes(), apply, quantized, [x], exported=params)

    content = extend.quantize_onnx(path, apply, quantized, [x], exported=params)
    session = pytest.importorskip("onnxruntime").InferenceSession(content)
    [found] = session.run(None, {session.get_inputs()[0].name: x})
    assert 0 < distance(found, module(torch.from_numpy(x)).detach().numpy()) < 0.01
