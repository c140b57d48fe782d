"""The form of ADMM that `admm.prune` takes without a `rho`."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import admm

TARGET = np.random.default_rng(0).normal(size=(10, 8)).astype(np.float32)


def train(tx, steps, gradient=lambda w: w - TARGET, start=TARGET):
    """Returns the weights and the state after each step."""

    def step(carry, _):
        w, state = carry
        updates, state = tx.update(jax.tree.map(gradient, w), state, w)
        return 2 * ((optax.apply_updates(w, updates), state),)

    start = start if isinstance(start, dict) else {"w": jnp.asarray(start)}
    return jax.lax.scan(step, (start, tx.init(start)), length=steps)[1]


def last(tree):
    return jax.tree.map(lambda x: x[-1], tree)


def test_it_takes_the_steps_of_its_equations():
    history, _ = train(admm.prune(optax.sgd(0.1), 20, steps_per_iteration=3, iterations=10), 30)
    w, u = TARGET.astype(float), np.zeros(TARGET.shape)
    for step in range(29):
        if step % 3 == 0:
            count = round(20 + 60 * max(1 - (step // 3 + 1) / 9, 0) ** 3)
            goes = abs(w + u) < np.sort(abs(w + u), axis=None)[-count]
        w = w - 0.1 * (w - TARGET) - 0.3 * goes * (w + u)
        u = goes * (u + 0.1 * w)
        np.testing.assert_allclose(history["w"][step], w, atol=1e-5)
    assert np.count_nonzero(history["w"][29]) == 20


@pytest.mark.parametrize("optimizer", [optax.adam, optax.sgd])
def test_it_converges_whatever_the_rate_and_the_scale_of_the_loss(optimizer):
    def worst_residual(rate, scale):
        rate = rate / scale if optimizer is optax.sgd else rate
        tx = admm.prune(optimizer(rate), 0.1, total_steps=500)
        return last(train(tx, 500, lambda w: scale * (w - TARGET))[1]).residuals.primal["w"]

    rates, scales = np.meshgrid([1e-6, 1e-4, 1e-2], [1e-5, 1, 1e5])
    assert jax.vmap(worst_residual)(rates.ravel(), scales.ravel()).max() < 1e-4


def test_a_weight_that_the_loss_needs_comes_back():
    largest = np.unravel_index(abs(TARGET).argmax(), TARGET.shape)
    start = jnp.asarray(TARGET).at[largest].set(1e-3)
    tx = admm.prune(optax.sgd(0.2), 40, total_steps=400, start_step=0)
    history, states = train(tx, 400, start=start)
    assert states.dual.z["w"][0][largest] == 0
    assert history["w"][-1][largest] == pytest.approx(TARGET[largest], 1e-4)


def test_under_adam_it_keeps_the_weights_that_the_loss_depends_on():
    # Those of the first five inputs are small, but their gradients are a hundred times as large.
    steep = np.repeat([100.0, 1.0], 5)[:, None]
    target = np.where(steep > 1, 0.5, 1.0) * np.sign(TARGET).astype(np.float32)
    noise = np.random.default_rng(1).normal(size=TARGET.shape)

    def gradient(w):
        return steep * (w - target + jnp.sin(1e4 * w + noise))

    def kept(**options):
        tx = admm.prune(optax.adam(1e-3), 0.5, total_steps=200, **options)
        return np.count_nonzero(train(tx, 200, gradient, target)[0]["w"][-1], axis=1).tolist()

    assert kept() == 5 * [8] + 5 * [0]
    assert kept(score=lambda v, _: {"w": v["w"] ** 2}) == 5 * [0] + 5 * [8]


@pytest.mark.parametrize(
    "optimizer, gradient_of_b",
    [
        (optax.sgd(1.0), 1.0),
        (optax.adafactor(1.0), 1.0),
        (optax.partition({0: optax.adam(1.0), 1: optax.sgd(1.0)}, {"a": 0, "b": 1}), 1.0),
        (optax.adam(1.0), 0.0),
    ],
)
def test_saliency_is_the_square_unless_every_layer_has_moments(optimizer, gradient_of_b):
    w = {"a": TARGET, "b": TARGET.T}
    _, state = optimizer.update({"a": w["a"], "b": gradient_of_b * w["b"]}, optimizer.init(w), w)
    np.testing.assert_array_equal(admm.saliency(w, state)["a"], TARGET**2)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_frozen_layer_is_named_if_it_lost_weights_however_long_ago(is_sparse):
    frozen = admm.project({"w": TARGET}, 8)["w"] if is_sparse else jnp.asarray(TARGET)
    optimizer = optax.partition({0: optax.sgd(0.1), 1: optax.set_to_zero()}, {"a": 0, "b": 1})
    tx = admm.prune(optimizer, {"*": 8}, steps_per_iteration=1000, iterations=2)
    _, states = train(tx, 2010, jnp.cos, {"a": jnp.asarray(TARGET), "b": frozen})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        admm.status(last(states))
    assert ["weights from b, which" in str(each.message) for each in caught] == [True] * (
        not is_sparse
    )


def test_a_layer_that_starts_from_zeros_competes_for_a_shared_budget():
    start = {"a": jnp.asarray(TARGET), "b": jnp.zeros(TARGET.shape)}
    history, _ = train(admm.prune(optax.sgd(0.05), 40, iterations=5), 500, start=start)
    assert 18 <= np.count_nonzero(history["b"][-1]) <= 22


def test_factored_saliency_has_the_means_of_each_matrix_of_a_stack(rng):
    w, nu = rng.standard_normal((2, 3, 4), "f"), rng.random((2, 3, 4), "f")
    state = optax.ScaleByRmsState(nu={"w": nu})
    expected = [np.outer(each.sum(1), each.sum(0)) / each.sum() for each in nu] * w**2
    found = admm.saliency({"w": w}, state, power=1, factored=True)["w"]
    np.testing.assert_allclose(found, expected, rtol=1e-5)
