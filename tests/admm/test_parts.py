"""The parts that a user swaps: the score, the set and the schedules, in ADMM and the baselines."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization

import admm
from admm import extend
from tests.helpers import assert_trees_close

RNG = np.random.default_rng(0)
TARGET = RNG.normal(size=(12, 8)).astype("f")
CURVATURE = RNG.uniform(0.1, 3, TARGET.shape).astype("f")
WRAPPERS = [admm.prune, admm.gradual, admm.iterative]


def train(tx, steps, curvature=1.0, params=None):
    """Minimizes Σ curvature (W − TARGET)² / 2. Also returns the weights and state of each step."""
    params = params or {"kernel": jnp.asarray(TARGET)}

    def step(carry, _):
        params, state = carry
        gradients = {"kernel": curvature * (params["kernel"] - TARGET)}
        updates, state = tx.update(gradients, state, params)
        carry = optax.apply_updates(params, updates), state
        return carry, carry

    (params, state), history = jax.lax.scan(step, (params, tx.init(params)), length=steps)
    return params["kernel"], state, history


def largest(scores, count):
    return scores >= np.sort(scores, axis=None)[-count]


def of_rank(rank):
    def project(w):
        u, s, vt = jnp.linalg.svd(w, full_matrices=False)
        return u[:, :rank] * s[:rank] @ vt[:rank]

    return admm.Onto(project)


def truncated(w, rank):
    u, s, vt = np.linalg.svd(np.asarray(w, float), full_matrices=False)
    return u[:, :rank] * s[:rank] @ vt[:rank]


@pytest.mark.parametrize("offset", [0, -5], ids=["positive", "negative"])
def test_every_pattern_keeps_the_largest_sums_of_scores(offset):
    scores = CURVATURE + offset
    scores[0, 0], scores[5, 5] = -1e10, -np.inf  # These must not blur the order of the others.

    def kept(keep):
        found = admm.masks({"kernel": TARGET}, keep, score=lambda v, s: s, optimizer_state=state)
        return np.asarray(found["kernel"])

    state = {"kernel": scores}
    assert (kept(20) == largest(scores, 20)).all()
    runs = scores.reshape(3, 4, 8)
    assert (kept(admm.NM(2, 4)).reshape(3, 4, 8) == (runs >= np.sort(runs, 1)[:, 2:3])).all()
    blocks = scores.reshape(3, 4, 4, 2).sum((1, 3))
    assert (kept(admm.Blocks((4, 2), 5))[::4, ::2] == largest(blocks, 5)).all()
    assert (kept(admm.Channels(3))[0] == largest(scores.sum(0), 3)).all()


def test_whole_channels_and_macs_obey_the_score():
    params = {"a": jnp.asarray(TARGET), "b": jnp.asarray(TARGET.T[:, :3])}
    layers = admm.trace(lambda p, x: jnp.tanh(x @ p["a"]) @ p["b"], params, jnp.ones((1, 12)))
    scores = {"a": CURVATURE - 2, "b": CURVATURE.T[:, :3] - 2}
    masks = functools.partial(admm.masks, params, layers=layers, score=lambda v, _: scores)
    best = largest(scores["a"].sum(0) + scores["b"].sum(1), 4)
    for keep in ({"a": admm.Channels(4)}, admm.Structured(0.5, multiple_of=1)):
        assert (masks(keep)["a"][0] == best).all()
    everything = np.concatenate([scores["a"].ravel(), scores["b"].ravel()])
    assert (masks(admm.MACs(31))["a"] == (scores["a"] >= np.sort(everything)[-31])).all()


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_score_finds_the_optimum_that_magnitudes_miss(wrapper):
    """On a separable quadratic, the best support has the largest curvature × target²."""
    best = largest(CURVATURE * TARGET**2, 20)
    assert (best != largest(TARGET**2, 20)).any()
    options = {"rho": 3.0, "rho_final": 3.0} if wrapper is admm.prune else {}
    tx = wrapper(
        optax.sgd(0.1),
        20,
        total_steps=600,
        score=lambda v, _: {"kernel": CURVATURE * TARGET**2 * (v["kernel"] != 0)},
        **options,
    )
    w, state, _ = train(tx, 600, CURVATURE)
    np.testing.assert_allclose(w, TARGET * best, atol=1e-3)
    assert admm.status(state).phase == "retrain"


def test_the_first_z_and_each_z_step_rank_by_the_optimizers_state():
    def score(v, state):
        return {"kernel": optax.tree.get(state, "nu")["kernel"] * v["kernel"] ** 2}

    start = {"kernel": jnp.asarray(TARGET[::-1])}
    tx = admm.prune(optax.adam(0.01), 20, 0.1, 3, 4, 2, rho_final=0.1, score=score)
    _, _, (params, states) = train(tx, 8, CURVATURE, start)
    w, nu = params["kernel"], states.inner_state[0].nu["kernel"]
    z, u = states.dual.z["kernel"], states.dual.u["kernel"]
    assert ((z[2] != 0) == largest(nu[1] * w[1] ** 2, 20)).all()
    assert ((z[7] != 0) == largest(nu[7] * (w[7] + u[6]) ** 2, 20)).all()
    # A new optimizer has no moments yet, so the magnitudes rank.
    _, state, _ = train(admm.prune(optax.adam(0.01), 20, 0.1, score=score), 1, params=start)
    assert ((state.dual.z["kernel"] != 0) == largest(TARGET[::-1] ** 2, 20)).all()


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_retraining_under_adam_ends_at_the_truncated_svd(wrapper):
    rate = optax.join_schedules([lambda _: 0.02, optax.cosine_decay_schedule(0.02, 400)], [1600])
    start = {"kernel": jnp.asarray(TARGET[::-1])}
    tx = wrapper(optax.adam(rate), of_rank(2), total_steps=2000)
    w, state, (history, _) = train(tx, 2000, params=start)
    np.testing.assert_allclose(w, truncated(TARGET, 2), atol=2e-3)
    assert (np.linalg.svd(history["kernel"][1600:], compute_uv=False)[:, 2] < 1e-4).all()
    assert serialization.from_bytes(state, serialization.to_bytes(state)).step == 2000


def test_the_single_steps_obey_a_set():
    params, keep = {"kernel": jnp.asarray(TARGET)}, of_rank(2)
    dual = admm.init_dual(params, keep, rho=1.0)
    np.testing.assert_allclose(dual.z["kernel"], truncated(TARGET, 2), atol=1e-5)
    dual = admm.update_dual(dual, {"kernel": CURVATURE}, keep)[0]
    dual = admm.update_dual(dual, params, keep)[0]
    v = TARGET + CURVATURE - truncated(CURVATURE, 2)
    np.testing.assert_allclose(dual.z["kernel"], truncated(v, 2), atol=1e-4)

    # Projecting after each step of Adam has another fixed point, and `w_step` the right one.
    masks, adam = admm.masks(params, keep), optax.adam(optax.cosine_decay_schedule(0.02, 500))
    cut, no_dual = admm.apply_masks(params, masks), admm.Dual({}, {}, {})
    w, _, _ = train(admm.w_step(adam, no_dual, masks), 500, params=cut)
    np.testing.assert_allclose(w, truncated(TARGET, 2), atol=2e-3)
    w, _, _ = train(optax.chain(adam, admm.hold_zeros(masks)), 500, params=cut)
    assert np.linalg.matrix_rank(w, tol=1e-4) == 2 and abs(w - truncated(TARGET, 2)).max() > 0.05


def test_a_convex_set_is_solved_in_half_precision_too():
    box = admm.Onto(lambda w: jnp.clip(w, 0, 1))
    for dtype, tolerance in ((jnp.float32, 1e-3), (jnp.bfloat16, 0.1)):
        tx = admm.iterative(optax.sgd(0.2), box, total_steps=400, cuts=1)
        w, _, _ = train(tx, 400, CURVATURE, {"kernel": jnp.full(TARGET.shape, 0.5, dtype)})
        assert w.dtype == dtype
        np.testing.assert_allclose(w.astype("f"), TARGET.clip(0, 1), atol=tolerance)


def test_sets_stand_beside_counts_and_reach_each_layer_of_a_stack():
    def apply(p, x):
        x, _ = jax.lax.scan(lambda x, w: (jnp.tanh(x @ w), None), x, p["blocks"])
        return x @ p["head"]

    params = {"blocks": RNG.normal(size=(3, 8, 8)).astype("f"), "head": TARGET.T}
    layers = admm.trace(apply, params, jnp.ones((1, 8)))
    keep = {"blocks[0]": of_rank(1), "blocks[2]": of_rank(3), "head": 7}
    found = admm.project(params, keep, layers)
    for number, rank in enumerate((1, 8, 3)):
        wanted = truncated(params["blocks"][number], rank)
        np.testing.assert_allclose(found["blocks"][number], wanted, atol=1e-5)
    assert np.count_nonzero(found["head"]) == 7
    with pytest.raises(ValueError, match="both an Onto and another"):
        admm.project(params, {"blocks[0]": of_rank(1), "blocks[1]": 5}, layers)
    with pytest.raises(ValueError, match="Onto is for training"):
        admm.prune_pretrained(apply, params, [np.ones((64, 8), "f")], {"head": of_rank(1)})


@pytest.mark.parametrize(
    ("keep", "counts"),
    [
        (optax.linear_schedule(1.0, 0.25, 8, transition_begin=2), [96, 78, 60, 42, 24]),
        ({"kernel": optax.linear_schedule(60, 10, 10)}, [50, 40, 30, 20, 10]),
        (admm.Channels(optax.linear_schedule(7, 2, 10)), [72, 60, 48, 36, 24]),
        (optax.linear_schedule(11, 1, 10), [9, 7, 5, 3, 1]),
        (lambda step: admm.NM(3 if step < 6 else 1, 4), [72, 72, 24, 24, 24]),
    ],
)
def test_z_follows_a_schedule_of_budgets(keep, counts):
    # ε is so large that any iteration at the final budget ends ADMM.
    tx = admm.prune(optax.sgd(0.1), keep, 0.1, 2, 4, 2, epsilon=100.0)
    w, state, (_, states) = train(tx, 10)
    found = [np.count_nonzero(states.dual.z["kernel"][step]) for step in (2, 3, 5, 7, 9)]
    assert found == counts and np.count_nonzero(w) == counts[-1]
    assert admm.status(state).iteration == counts.index(counts[-1])


def test_rho_follows_a_schedule_as_it_does_its_geometric_rise():
    rising = optax.exponential_decay(0.01, transition_steps=15, decay_rate=100, transition_begin=5)
    scheduled = admm.prune(optax.sgd(0.1), 20, rising, 5, 4, 5)
    plain = admm.prune(optax.sgd(0.1), 20, 0.01, 5, 4, 5, rho_final=1.0)
    _, _, history = train(scheduled, 30)
    np.testing.assert_allclose(
        history[1].dual.rho["kernel"][5:25:5], np.geomspace(0.01, 1, 4), 1e-5
    )
    assert_trees_close(history[0], train(plain, 30)[2][0], atol=1e-5)


def test_the_baselines_cut_along_their_curves():
    def counts(tx):
        kept = np.count_nonzero(train(tx, 50)[2][0]["kernel"], axis=(1, 2))
        return [(count, len(list(steps))) for count, steps in itertools.groupby(kept.tolist())]

    # The 30 steps of pruning begin after 10, and the tenth update makes the first cut.
    cubic = [round(6 + 90 * (1 - number / 10) ** 3) for number in range(1, 9)]
    wanted = [(96, 9), *((count, 3) for count in cubic), (6, 17)]
    assert counts(admm.gradual(optax.sgd(0.1), 6, 50, 10)) == wanted
    geometric = [(96, 9), (48, 8), (24, 8), (12, 7), (6, 18)]
    assert counts(admm.iterative(optax.sgd(0.1), 6, 50, 10, cuts=4)) == geometric
    halving = optax.piecewise_constant_schedule(1.0, {20: 0.5, 30: 0.5})
    assert [count for count, _ in counts(admm.gradual(optax.sgd(0.1), halving, 50))] == [96, 48, 24]


@pytest.mark.parametrize("keep", [admm.NM(1, 4), admm.Blocks((2, 2), 0.25), admm.Channels(2)])
def test_gradual_takes_any_pattern(keep):
    w, state, _ = train(admm.gradual(optax.sgd(0.1), keep, total_steps=40), 40)
    np.testing.assert_array_equal(w, admm.project({"kernel": TARGET}, keep)["kernel"])
    assert admm.status(state)[:4] == ("retrain", 40, 10, 0)


@pytest.mark.parametrize("keep", [20, admm.Blocks((2, 2), optax.linear_schedule(1.0, 0.25, 20))])
def test_the_transitions_on_the_host_give_the_weights_of_the_wrapper(keep):
    def score(v, state):
        return {"kernel": state[0].nu["kernel"] * v["kernel"] ** 2}

    adam, params = optax.adam(0.02), {"kernel": jnp.asarray(TARGET[::-1])}
    wanted, _, _ = train(admm.prune(adam, keep, 0.05, 5, 4, 3, score=score), 30, CURVATURE, params)

    @functools.partial(jax.jit, static_argnums=0)
    def steps(count, params, state, dual, masks):
        tx = optax.GradientTransformation(lambda _: state, admm.w_step(adam, dual, masks).update)
        w, state, _ = train(tx, count, CURVATURE, params)
        return {"kernel": w}, state

    method = extend.Method(keep, extend.Steps(5, 4, 3), score=score, rho=0.05)
    idle = extend.idle_dual(method.plan(params))
    params, state = steps(3, params, adam.init(params), idle, {})
    dual = method.begin(params, state)
    for iteration in range(4):
        dual = method.with_rho(dual, params, iteration)
        params, state = steps(5, params, state, dual, {})
        dual, _ = method.end_iteration(dual, params, state, iteration)
    masks = method.cut(dual, params, state)
    params, _ = steps(7, admm.apply_masks(params, masks), state, idle, masks)
    np.testing.assert_allclose(params["kernel"], wanted, atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"keep": optax.linear_schedule(1.0, 0.1, 100)}, "must end by the last cut, at step 80"),
        ({"keep": optax.linear_schedule(500, 5, 80)}, "from 0 to 96"),
        ({"keep": lambda step: 9 if step > 50 else admm.NM(2, 4)}, "not the layers or the kind"),
        ({"rho": optax.linear_schedule(1.0, 0.0, 50)}, "rho must be positive"),
        ({"rho": lambda step: 1.0, "rho_final": 2.0}, "leave out rho_final"),
        ({"score": lambda v, _: {"w": 1}}, "keys of v, such as 'kernel'"),
        ({"score": lambda v, _: {"kernel": v["kernel"].T}}, r"its shape, \(12, 8\)"),
        ({"keep": admm.Onto(lambda w: w[:2])}, r"into \(2, 8\)"),
    ],
)
def test_bad_parts_are_refused_before_any_step_runs(settings, message):
    with pytest.raises(ValueError, match=message):
        train(admm.prune(optax.sgd(1), **{"keep": 9, "total_steps": 100} | settings), 1)


def test_a_single_step_takes_a_schedules_value_but_no_schedule():
    schedule = optax.linear_schedule(1.0, 0.25, 10)
    assert admm.masks({"kernel": TARGET}, schedule(10))["kernel"].sum() == 24
    with pytest.raises(ValueError, match="Only the wrappers"):
        admm.masks({"kernel": TARGET}, schedule)
