"""What counts as data, how batches arrive, and whether the reported error is the true one."""

import collections
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import admm
from admm import extend
from admm.pretrained import sensitivity
from admm.pretrained.calibration import calibrate
from tests.admm.pretrained.test_pretrained import correlated, product
from tests.helpers import assert_trees_close, optional


def prune(apply, params, batches, keep=0.5, **options):
    return admm.prune_pretrained(apply, params, batches, keep, **{"report": None} | options)


def error(apply, sparse, dense, *inputs):
    expected = apply(dense, *inputs)
    return float(jnp.linalg.norm(apply(sparse, *inputs) - expected) / jnp.linalg.norm(expected))


def test_padding_that_the_model_masks_does_not_count(rng):
    params = {name: rng.normal(0, 0.25, (16, 16)).astype("f") for name in "qkvo"}
    params["table"] = correlated(rng, 99, 16) / 2

    def apply(p, ids):
        x, mask = jnp.asarray(p["table"])[ids], ids > 0
        scores = jnp.where(mask[:, None], (x @ p["q"]) @ (x @ p["k"]).mT / 4, -1e9)
        x = jnp.tanh(x + jax.nn.softmax(scores) @ (x @ p["v"])) @ p["o"]
        return (x * mask[..., None]).sum(1)

    ids, unseen = rng.integers(1, 99, (2, 100, 5))
    found = []
    for batch in (ids, np.pad(ids, [(0, 0), (0, 45)])):
        sparse = prune(apply, params, [batch], report=(reports := []).append)
        found.append([error(apply, sparse, params, unseen), *(report.error for report in reports)])
    np.testing.assert_allclose(found[1], found[0], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["stacked", "separate", "concatenated"])
def test_experts_see_only_their_own_tokens_wherever_the_gate_is(rng, form):
    """Each expert's tokens fill a subspace, in which half of the weights can do all the work."""
    routes, w = rng.integers(0, 3, 600), rng.normal(size=(3, 16, 8)).astype("f")
    x = np.einsum("bk,bki->bi", rng.normal(size=(600, 3)), rng.normal(size=(3, 3, 16))[routes])
    inputs = np.float32(x), np.float32(routes[:, None] == np.arange(3))
    params = {"up": w if form == "stacked" else list(w), "down": np.ones((3, 8, 2), "f")}

    def apply(p, x, gates):
        if form == "stacked":
            hidden = jnp.einsum("bi,eio->beo", x, p["up"])
        elif form == "separate":
            hidden = jnp.stack([x @ expert for expert in p["up"]], 1)
        else:
            hidden = (x @ jnp.concatenate(p["up"], 1)).reshape(-1, 3, 8)
        return jnp.einsum("beh,eho,be->bo", hidden, p["down"], gates)

    sparse = prune(apply, params, [inputs], exclude="down")
    assert error(apply, sparse, params, *inputs) < 0.01


@pytest.mark.slow
def test_a_layer_that_no_gradient_reaches_is_said_and_still_solved(rng):
    x, w = correlated(rng, 99, 8), rng.normal(size=(8, 4)).astype("f")
    with pytest.warns(UserWarning, match="No gradient reaches"):
        sparse = prune(lambda w, x: (x @ w).argmax(1), w, [x])
    np.testing.assert_allclose(sparse, prune(product, w, [x]), atol=1e-5)

    def looping(w, x):
        return jax.lax.while_loop(lambda y: abs(y).max() > 1, lambda y: y / 2, x @ w)

    np.testing.assert_allclose(prune(looping, w, [x]), sparse, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("batches", [1, 2, 8])
def test_with_few_examples_the_error_is_true_and_no_worse_than_magnitudes(rng, batches):
    x, params = (
        rng.normal(size=(2048, 256)).astype("f"),
        {"fc": rng.normal(size=(256, 64)).astype("f")},
    )

    def apply(p, x):
        return x @ p["fc"]

    with pytest.warns(UserWarning, match="fc has 256 inputs, and gets 40 rows.*Aim for 1,024 ex"):
        sparse = prune(apply, params, np.split(x[:40], batches), report=(reports := []).append)
    true = error(apply, sparse, params, x[40:])
    assert reports[0].error == pytest.approx(true, rel=0.15)
    assert true < 1.02 * error(apply, admm.project(params, 0.5), params, x[40:])


@pytest.mark.slow
def test_whole_images_are_held_out(rng):
    """An image's patches are all but equal, so any of them would betray the others."""
    images = rng.normal(size=(208, 64, 1, 1)) + rng.normal(0, 0.01, (208, 64, 6, 6))
    images, w = np.float32(images), rng.normal(size=(32, 64, 1, 1)).astype("f")

    def apply(w, x):
        return jax.lax.conv(x, w, (1, 1), "VALID")

    sparse = prune(apply, w, [images[:8]], report=(reports := []).append)
    assert reports[0].error == pytest.approx(error(apply, sparse, w, images[8:]), rel=0.25)


def test_inputs_that_were_never_seen_are_said_and_enough_data_is_silent(rng):
    x, w = correlated(rng, 99, 8), {"fc": np.ones((8, 4), "f")}
    with warnings.catch_warnings(action="error"):
        prune(lambda w, x: x @ w["fc"], w, [x])
    with pytest.warns(UserWarning, match=r"zero in every example \(2 of fc\).*aim for 396"):
        prune(lambda w, x: x @ w["fc"], w, [x * (np.arange(8) > 1)])


@pytest.mark.slow
def test_a_table_that_is_also_the_head_is_solved_for_both_uses(rng):
    table, ids = correlated(rng, 64, 16) / 4, np.arange(640) % 64
    squeeze = np.float32(rng.normal(size=(16, 2)) @ rng.normal(size=(2, 16)) / 20)

    def apply(table, ids):  # The head alone would give up all but two directions.
        x = jnp.asarray(table)[ids]
        return jnp.hstack([x, (x @ squeeze) @ table.T])

    sparse = prune(apply, table, [ids], {"": 0.5})
    largest = table * (abs(table) > np.median(abs(table)))
    assert error(apply, sparse, table, ids) < error(apply, largest, table, ids)


@pytest.fixture
def two_inputs(rng):
    x, y, w = correlated(rng, 60, 8), correlated(rng, 60, 8), rng.normal(size=(8, 4)).astype("f")

    def apply(w, x, y):
        return (x * y) @ w

    return apply, w, list(zip(np.split(x, 6), np.split(y, 6), strict=True))


def refilled(batches, convert):
    buffers = np.empty((2, *batches[0][0].shape), "f")
    for batch in batches:
        buffers[:] = batch
        yield tuple(map(convert, buffers))


@pytest.mark.parametrize(
    "form",
    [
        "refilled",
        "jax",
        pytest.param("torch", marks=pytest.mark.slow),
        "lists",
        "keywords",
        "encoding",
    ],
)
def test_batches_as_loaders_give_them(two_inputs, form):
    apply, w, batches = two_inputs
    given = {
        "refilled": lambda: refilled(batches, np.asarray),
        "jax": lambda: refilled(batches, jax.device_put),
        "torch": lambda: refilled(batches, optional("torch").from_numpy),
        "lists": lambda: map(list, batches),
        "keywords": lambda: [{"x": x, "y": y} for x, y in batches],
        "encoding": lambda: [collections.UserDict(x=x.tolist(), y=y.tolist()) for x, y in batches],
    }[form]()
    assert_trees_close(prune(apply, w, given), prune(apply, w, batches), 1e-5)


def test_one_mapping_or_list_may_be_the_only_argument(two_inputs):
    apply, w, [(x, y), *_] = two_inputs
    expected = prune(apply, w, [(x, y)])
    assert_trees_close(prune(lambda w, batch: apply(w, **batch), w, {"x": x, "y": y}), expected)
    assert_trees_close(prune(lambda w, batch: apply(w, *batch), w, [[x, y]]), expected)


@pytest.mark.slow
def test_labels_text_and_many_lengths_get_a_message(two_inputs):
    apply, w, [(x, y), *_] = two_inputs
    for batch in ((x, y, np.arange(10)), [x, y, np.arange(10)], {"x": x, "y": y, "label": x}):
        with pytest.raises(ValueError, match="may be a label"):
            prune(apply, w, [batch])
    with pytest.raises(ValueError, match="tokenized first"):
        prune(apply, w, ["a text"])
    with pytest.raises(ValueError, match="different lengths"):
        prune(apply, w, [{"x": [[1, 2], [3]]}])
    with pytest.warns(UserWarning, match="6 shapes.*pad them"):
        prune(apply, w, [(x[:n], y[:n]) for n in range(2, 8)])


def test_a_wide_layer_gets_its_whole_hessian(rng):
    x, hessians = rng.normal(size=(20, 1100)).astype("f"), []

    def record(hessian, dense, quotas, damping):
        hessians.append(hessian[0])
        return dense

    options = {"weighted": False, "dense_targets": False, "damping": 0.1, "report": None}
    extend.prune_with(product, np.ones((1100, 1), "f"), [x], 1.0, solver=record, **options)
    np.testing.assert_allclose(hessians[-1], x.T @ x, atol=1e-4)


def test_the_backward_pass_brings_no_gradient_to_the_host(rng, monkeypatch):
    seen, mean_squares = [], sensitivity._mean_squares

    def record(layout, gradient):
        seen.append(gradient)
        return mean_squares(layout, gradient)

    monkeypatch.setattr(sensitivity, "_mean_squares", record)
    batches, w = list(correlated(rng, 3, 20, 8)), {"fc": np.ones((8, 4), "f")}
    measured = sensitivity.measure(calibrate(lambda w, x: x @ w["fc"], w, batches), ["fc"], True)
    assert len(seen) == 3 and all(isinstance(gradient, jax.Array) for gradient in seen)
    # Every gradient is ±1, and only these summaries of them are on the host.
    assert [by_row.tolist() for by_row in measured.of_rows.values()] == [[[[1.0] * 20]]] * 3
    assert np.diagonal(measured.metrics[0, 0][0]).tolist() == [60] * 4
