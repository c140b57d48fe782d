"""The single steps and the whole iteration, against the equations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import admm
from tests.helpers import assert_trees_close


def test_penalty_is_the_gradient_of_the_augmented_lagrangian(rng):
    w, z, u = ({name: jnp.array(rng.normal(size=(3, 2))) for name in "ab"} for _ in range(3))
    w["bias"], rho = jnp.ones(2), {"a": 0.3, "b": 2.0}

    def loss(w):
        return jnp.sum(jnp.sin(w["a"] * w["b"] + w["bias"]))

    def lagrangian(w):  # The unscaled form, with the multiplier ρU.
        gaps = {i: w[i] - z[i] for i in rho}
        return loss(w) + sum(jnp.sum(rho[i] * (u[i] * gaps[i] + gaps[i] ** 2 / 2)) for i in rho)

    penalty = admm.proximal_penalty(admm.Dual(z, u, rho))
    gradients, _ = penalty.update(jax.grad(loss)(w), penalty.init(w), w)
    assert_trees_close(gradients, jax.grad(lagrangian)(w), atol=1e-5)


def test_changing_rho_keeps_the_multiplier():
    dual = admm.Dual({"a": jnp.ones((1, 1))}, {"a": jnp.full((1, 1), 6.0)}, {"a": 1.0})
    assert admm.set_rho(dual, 3.0).u["a"].item() == pytest.approx(2)


def test_the_stopping_rule_needs_both_residuals_in_every_layer():
    def stops(primal_b, change_b):
        residuals = admm.Residuals({"a": 0.5, "b": primal_b}, {"a": 0.5, "b": change_b})
        return bool(admm.converged(residuals, {"a": 1.0, "b": 0.1}))

    assert stops(0.05, 0.05)
    assert not (stops(0.5, 0.05) or stops(0.05, 0.5) or stops(np.nan, 0.05))


@pytest.mark.parametrize("rho_final", [0.5, 2.0])
def test_sparse_least_squares_follows_numpy_to_the_known_answer(rng, rho_final):
    truth = np.zeros((20, 1))
    truth[[2, 7, 11], 0] = 3, -2, 1.5
    a = rng.normal(size=(60, 20)) / np.sqrt(60)
    b, start = a @ truth, rng.normal(size=(20, 1))
    iterations, steps, rate = 30, 10, 0.2

    def top3(x):
        return np.where(np.abs(x) >= np.sort(np.abs(x), axis=0)[-3], x, 0)

    w, z, u, expected = start, top3(start), 0, []
    rhos = np.geomspace(0.5, rho_final, iterations)
    for rho, next_rho in zip(rhos, [*rhos[1:], rho_final], strict=True):
        for _ in range(steps):
            w = w - rate * (a.T @ (a @ w - b) + rho * (w - z + u))
        previous, z = z, top3(w + u)
        u = (u + w - z) * rho / next_rho
        expected.append(
            (z, u, np.sum((w - z) ** 2) / np.sum(w**2), np.sum((z - previous) ** 2) / np.sum(w**2))
        )

    tx = admm.prune(optax.sgd(rate), 3, 0.5, steps, iterations, rho_final=rho_final)

    def step(carry, _):
        params, state = carry
        updates, state = tx.update({"w": a.T @ (a @ params["w"] - b)}, state, params)
        trace = (
            state.dual.z["w"],
            state.dual.u["w"],
            state.residuals.primal["w"],
            state.residuals.change["w"],
        )
        return (optax.apply_updates(params, updates), state), trace

    params = {"w": jnp.array(start)}
    (params, _), traces = jax.lax.scan(step, (params, tx.init(params)), length=iterations * steps)
    for trace, wanted in zip(traces, zip(*expected, strict=True), strict=True):
        np.testing.assert_allclose(trace[steps - 1 :: steps], wanted, atol=1e-4)
    np.testing.assert_allclose(params["w"], truth, atol=5e-3)
    assert np.count_nonzero(params["w"]) == 3
