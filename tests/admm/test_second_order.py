import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import admm
from tests.helpers import assert_trees_close, finish, start

RNG = np.random.default_rng(0)


def train(tx, params, steps, gradients):
    def step(number, carry):
        params, state = carry
        updates, state = tx.update(gradients(params, number), state, params)
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, steps, step, (params, tx.init(params)))


def wavy(params, number):
    return jax.tree.map(lambda w: jnp.sin(5 * w + 7 * w**2 * number).astype(w.dtype), params)


def normal(*shape):
    return jnp.asarray(RNG.normal(size=shape), jnp.float32)


def test_a_step_solves_the_w_step():
    params, gap, gradient = {"w": normal(5, 3)}, normal(5, 3), normal(5, 3)
    tx = admm.second_order(0.01)
    _, state = train(tx, params, 7, wavy)
    updates, state = tx.update({"w": gradient}, state, params, gaps={"w": gap})

    factor, _, a, b, squares = (np.squeeze(np.float64(x)) for x in state.curvature["w"])
    rotated_factor = a.T @ factor @ a
    np.testing.assert_allclose(rotated_factor, np.diag(np.diag(rotated_factor)), atol=1e-6)
    root = np.sqrt(squares / (1 - 0.99**8))
    p = root**1.5 / root.mean() ** 0.5
    hessian = np.kron(a, b) @ np.diag(p.ravel()) @ np.kron(a, b).T
    rho, momentum = 0.2 * p.mean(), state.adam.mu["w"] / (1 - 0.9**8)
    step = -np.linalg.solve(hessian + rho * np.eye(15), np.ravel(0.01 * momentum + rho * gap))
    np.testing.assert_allclose(updates["w"].ravel(), step, atol=1e-5)


def test_the_fixed_point_is_the_exact_solution_of_a_constrained_quadratic():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(200, 5)) + 2 * rng.normal(size=(200, 1))  # Correlated inputs.
    dense = np.array([[2, 0.3], [0.3, -2], [-3, 0.2], [0.4, 3], [2, 0.3]])
    y = x @ dense

    def best_on(support):
        w = np.zeros((5, 2))
        for column, rows in enumerate(support.T):
            w[rows, column] = np.linalg.lstsq(x[:, rows], y[:, column], rcond=None)[0]
        return w

    def gradients(params, _):
        return {"w": jnp.asarray(x.T) @ (x @ params["w"] - y) / len(x)}

    by_magnitude = functools.partial(admm.saliency, power=0)
    tx = admm.prune(admm.second_order(0.005), 5, total_steps=3000, score=by_magnitude)
    w = np.asarray(train(tx, {"w": jnp.asarray(dense)}, 20_000, gradients)[0]["w"])
    supports = (np.isin(np.arange(10), kept) for kept in itertools.combinations(range(10), 5))
    solutions = [best_on(support.reshape(5, 2)) for support in supports]
    exact = min(solutions, key=lambda solution: np.sum((x @ solution - y) ** 2))
    np.testing.assert_allclose(w, exact, atol=1e-3)
    assert abs(dense * (exact != 0) - exact).max() > 0.2  # The kept weights had to move.


@pytest.mark.slow
def test_a_traced_stack_trains_as_its_layers_do_apart():
    def apply(params, x):
        return jax.lax.scan(lambda x, w: (jnp.tanh(x @ w), None), x, params["w"])[0]

    stack = normal(3, 4, 4)
    layers = admm.trace(apply, {"w": stack}, jnp.ones((2, 4)))
    together, _ = train(admm.second_order(0.01, layers=layers), {"w": stack}, 3, wavy)
    apart, _ = train(admm.second_order(0.01), list(stack), 3, wavy)
    np.testing.assert_allclose(together["w"], jnp.stack(apart), atol=1e-4)


def test_a_convolution_trains_as_its_matrix_and_a_bias_as_under_adam():
    params = {"kernel": normal(3, 3, 2, 6), "bias": normal(6)}
    trained, _ = train(admm.second_order(0.01), params, 3, wavy)
    flat, _ = train(admm.second_order(0.01), {"w": params["kernel"].reshape(18, 6)}, 3, wavy)
    by_adam, _ = train(optax.adam(0.01, b2=0.99), params, 3, wavy)
    expected = {"kernel": flat["w"].reshape(3, 3, 2, 6), "bias": by_adam["bias"]}
    assert_trees_close(trained, expected, 1e-5)


def test_padded_blocks_of_a_wide_layer_close_the_gap_in_bfloat16():
    tx = admm.prune(admm.second_order(1e-3), 30, total_steps=300)
    params, state = train(tx, {"w": normal(3, 47).astype(jnp.bfloat16)}, 300, wavy)
    assert state.inner_state.curvature["w"].b.shape == (1, 4, 12, 12)
    assert params["w"].dtype == jnp.bfloat16 and jnp.count_nonzero(params["w"]) == 30
    assert admm.status(state).primal_residual < 1e-3


def test_the_state_stays_within_the_stated_multiple_of_adams():
    sides = [1, 2, 7, 10, 33, 384, 1536, 5000, 50_257]
    for shape in itertools.product(sides, sides):
        params = {"w": jax.ShapeDtypeStruct(shape, jnp.float32)}
        state = jax.eval_shape(admm.second_order(0.1).init, params)
        assert sum(x.size for x in jax.tree.leaves(state) if x.ndim) <= 6.5 * 2 * params["w"].size


@pytest.mark.slow
def test_vmap_over_rates_equals_separate_runs():
    def run(rate, w):
        tx = admm.prune(admm.second_order(rate), 8, total_steps=6)
        return train(tx, {"w": w}, 6, wavy)[0]["w"]

    w = normal(2, 4, 4)
    both = jax.vmap(run)(jnp.array([0.01, 0.002]), w)
    np.testing.assert_allclose(both[1], run(0.002, w[1]), atol=1e-4)


def test_multi_steps_between_prune_and_it_is_refused():
    tx = admm.prune(optax.MultiSteps(admm.second_order(0.1), 2), 4)
    with pytest.raises(ValueError, match="Put MultiSteps outside"):
        train(tx, {"w": normal(3, 3)}, 1, wavy)


ON_A_MESH = """
import sys, jax, numpy as np, admm
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from tests.admm.test_second_order import normal, train, wavy

tx = admm.prune(admm.second_order(0.01), 0.25, total_steps=6)
run = jax.jit(lambda params: train(tx, params, 6, wavy)[0])
params = {"w": normal(8, 8), "bias": normal(8)}
expected = run(params)
mesh = jax.make_mesh((2, 2), ("x", "y"), (AxisType[sys.argv[1]],) * 2)
shardings = {"w": NamedSharding(mesh, P("x", "y")), "bias": NamedSharding(mesh, P("y"))}
with jax.set_mesh(mesh):
    trained = run(jax.device_put(params, shardings))
assert not trained["w"].sharding.is_fully_replicated
np.testing.assert_allclose(trained["w"], expected["w"], atol=1e-3)
"""


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
def test_on_a_mesh(axis_type):
    finish(start("-c", ON_A_MESH, axis_type, devices=4))


@pytest.mark.parametrize("has_gradient", [lambda step: step >= 101, lambda step: step % 2 == 0])
def test_gradients_that_come_between_measurements_take_steps_of_adams_size(has_gradient):
    def gradients(params, number):
        return {"w": has_gradient(number) * wavy(params, number)["w"]}

    w = normal(6, 6)
    trained, _ = train(admm.second_order(1e-4), {"w": w}, 2000, gradients)
    assert 0 < abs(trained["w"] - w).max() < 2000 * 1e-4


@pytest.mark.parametrize("transform", [lambda step: step, jax.vmap])
def test_lapack_gets_one_matrix_at_a_time(transform):
    """With batches of two sizes, jaxlib 0.10 now and then deadlocks on two cores."""
    params = {"w": normal(2, 4, 6), "v": normal(2, 4, 6)}
    step = transform(lambda params: train(admm.second_order(0.1), params, 1, wavy))
    calls = [line for line in jax.jit(step).lower(params).as_text().split("\n") if "syevd" in line]
    assert calls
    assert all('num_batch_dims = "0"' in call for call in calls)
