"""`prune` beside what else a training loop holds: line searches, averages and frozen layers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import admm
from admm import extend, schedule
from admm.budgets.support import is_within
from admm.state import RETRAIN

RNG = np.random.default_rng(0)
X = RNG.normal(size=(64, 8)).astype("f")
START = {"a": RNG.normal(0, 0.3, (8, 16)).astype("f"), "b": RNG.normal(0, 0.3, (16, 2)).astype("f")}


def loss(p):
    return (
        (jnp.tanh(X @ p["a"] + np.linspace(-1, 1, 16)) @ p["b"] - X[:, :2] * X[:, 2:4]) ** 2
    ).mean()


def train(tx, steps, params=START, extras=lambda *_: {}, live=lambda p: p, state=None):
    def step(carry, _):
        params, state = carry
        value, grads = jax.value_and_grad(loss)(live(params))
        updates, state = tx.update(grads, state, params, **extras(value, grads))
        return (optax.apply_updates(params, updates), state), value

    return jax.lax.scan(step, (params, state or tx.init(params)), length=steps)


def count(params):
    return sum(np.count_nonzero(w) for w in params.values())


@pytest.mark.parametrize("stored", [False, True])
def test_lbfgs_solves_the_penalised_w_step(stored):
    """For f = ‖W − A‖² / 2, the W-step has the closed form (A + ρ (Z − U)) / (1 + ρ)."""

    def f(p):
        return jnp.sum((p["a"] - START["a"]) ** 2) / 2

    params = {"a": jnp.asarray(START["a"])}
    dual = admm.update_dual(admm.init_dual(params, 10, 3.0), params, 10)[0]
    tx = admm.w_step(optax.lbfgs(), dual, {})

    def step(_, carry):
        p, state = carry
        value, grad = (
            optax.value_and_grad_from_state(f)(p, state=state)
            if stored
            else jax.value_and_grad(f)(p)
        )
        updates, state = tx.update(grad, state, p, value=value, grad=grad, value_fn=f)
        return optax.apply_updates(p, updates), state

    found = jax.lax.fori_loop(0, 6, step, (params, tx.init(params)))[0]["a"]
    np.testing.assert_allclose(found, (START["a"] + 3 * (dual.z["a"] - dual.u["a"])) / 4, atol=1e-4)


def test_lbfgs_converges_in_the_wrapper():
    tx = admm.prune(
        optax.lbfgs(), 0.2, start_step=50, iterations=20, steps_per_iteration=20, rho_final=3.0
    )
    (params, state), losses = train(
        tx, 500, extras=lambda v, g: dict(value=v, grad=g, value_fn=loss)
    )
    assert admm.status(state).primal_residual < 1e-3 and count(params) == 32
    assert (np.diff(losses[450:]) <= 1e-6).all() and losses[-1] < losses[450]


def test_a_plateau_is_one_of_the_users_own_metric():
    inner = optax.chain(optax.sgd(0.1), optax.contrib.reduce_on_plateau())
    (_, state), _ = train(admm.prune(inner, 9, rho=1.0), 2, extras=lambda *_: {"value": 7.0})
    assert state.inner_state[1].best_value == 7


def test_frozen_layers_are_named_and_can_be_excluded(recwarn):
    inner = optax.multi_transform(
        {"a": optax.set_to_zero(), "b": optax.adam(1e-2)}, {"a": "a", "b": "b"}
    )
    (params, state), _ = train(admm.prune(inner, 0.5, total_steps=999, exclude=["a"]), 999)
    recwarn.clear()  # Names such as "b" are warned of.
    assert admm.status(state).phase == "retrain" and not recwarn
    assert (params["a"] == START["a"]).all() and np.count_nonzero(params["b"]) == 16
    with pytest.warns(UserWarning, match="weights from a, .*frozen"):
        admm.status(train(admm.prune(inner, 0.95, total_steps=999), 999)[0][1])


def test_total_steps_fits_every_phase_in():
    assert schedule.lay_out(None) == (100, 30, 0)
    assert schedule.lay_out(10_000) == (200, 30, 2000)
    assert schedule.lay_out(1000, start_step=0, steps_per_iteration=50) == (50, 15, 0)
    for total in range(1, 300):
        length, iterations, start = schedule.lay_out(total)
        assert start + length * iterations <= total - (total > 1)
    with pytest.raises(ValueError, match="cut would come at step 3000"):
        admm.prune(
            optax.sgd(1), 1, total_steps=2900, start_step=0, iterations=30, steps_per_iteration=100
        )
    assert "Nothing is pruned yet" in str(admm.summary(START))
    assert not admm.summary(admm.project(START, 0.99)).notes


def test_averaged_weights_take_the_masks_of_the_state():
    def check(averaged, live, state):
        sparse = admm.apply_masks(averaged, optax.tree.get(state, "masks"))
        assert count(sparse) == 48 and loss(sparse) < 1.2 * loss(live)

    (params, state), _ = train(
        admm.prune(optax.contrib.schedule_free_adamw(2e-2), 48, total_steps=900), 900
    )
    check(optax.contrib.schedule_free_eval_params(state.inner_state, params), params, state)
    tx = optax.lookahead(admm.prune(optax.adam(1e-2), 48, total_steps=900), 5, 0.5)
    synced = optax.LookaheadParams.init_synced(START)
    (params, state), _ = train(tx, 900, synced, live=lambda p: p.fast)
    check(params.slow, params.fast, state)
    with pytest.raises(ValueError, match="Put lookahead outside"):
        admm.prune(optax.lookahead(optax.adam(1e-2), 5, 0.5), 48).init(synced)


def test_loaded_zeros_are_kept_in_fine_tuning_and_further_pruning():
    loaded = admm.project(START, 60)
    holding = optax.chain(
        optax.adamw(1e-2), admm.hold_zeros(jax.tree.map(lambda w: w != 0, loaded))
    )
    for tx, expected in ((holding, 60), (admm.prune(holding, 30, total_steps=100), 30)):
        (params, _), _ = train(tx, 100, loaded)
        assert count(params) == expected and not any(
            params[i][loaded[i] == 0].any() for i in params
        )


@pytest.mark.parametrize("wrapper", [admm.prune, admm.gradual])
@pytest.mark.parametrize(
    ("keep", "total_steps", "stopped_at"),
    [(8, 400, 70), (8, 400, 170), (8, 30, 20), (40, 100, 100), (40, 199, 199)],
    ids=["shorter", "past the cut", "longer", "tighter", "tighter, one step left"],
)
@pytest.mark.slow
def test_a_restored_state_ends_within_the_new_budget(wrapper, keep, total_steps, stopped_at):
    (params, state), _ = train(wrapper(optax.adam(1e-2), keep, total_steps=total_steps), stopped_at)
    tx = wrapper(optax.adam(1e-2), 8, total_steps=200)
    (params, state), _ = train(tx, 200 - stopped_at, params, state=state)
    assert count(params) == 8 and state.phase == RETRAIN


@pytest.mark.parametrize(
    ("looser", "keep"),
    [
        (41, 40),
        (0.5, admm.NM(2, 4)),
        (admm.Blocks((2, 2), 0.6), admm.Blocks((2, 2), 0.5)),
        (admm.MACs(41), admm.MACs(40)),
        ({"a": admm.Channels(5)}, {"a": admm.Channels(4)}),
        (admm.Structured(0.5, 1), admm.Structured(0.49, 1)),
    ],
)
def test_counting_tells_masks_within_a_budget_from_those_beyond_it(looser, keep):
    layers = admm.trace(lambda p, x: jnp.tanh(x @ p["a"]) @ p["b"], START, X[:1])
    plan = extend.resolve(START, keep, layers)
    assert is_within(admm.masks(START, keep, layers), plan)
    assert not is_within(admm.masks(START, looser, layers), plan)


def test_sam_around_the_wrapper_converges_and_meets_the_budget():
    target = jnp.arange(16.0).reshape(4, 4)
    ascent = optax.chain(optax.contrib.normalize(), optax.sgd(0.01))
    tx = optax.contrib.sam(admm.prune(optax.sgd(0.1), 4, 3.0, total_steps=150), ascent)
    params = {"kernel": target + 1}
    state, update = tx.init(params), jax.jit(tx.update)
    assert admm.status(state).primal_residual == np.inf
    for _ in range(300):
        updates, state = update({"kernel": params["kernel"] - target}, state, params)
        params = optax.apply_updates(params, updates)
    np.testing.assert_allclose(params["kernel"], jnp.where(target > 11, target, 0), atol=0.05)
    assert count(params) == 4 and admm.status(state).primal_residual < 1e-2
