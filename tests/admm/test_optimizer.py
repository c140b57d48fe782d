import collections
import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from flax.training.train_state import TrainState

import admm
from tests.helpers import assert_trees_close

prune = functools.partial(admm.prune, keep=7, steps_per_iteration=2, iterations=3, start_step=2)
CUT = 8
Pair = collections.namedtuple("Pair", "value bias")


def weights(dtype=jnp.float32, seed=0):
    return {"w": jax.random.normal(jax.random.key(seed), (6, 5), dtype), "b": jnp.ones(5, dtype)}


def step(tx, params, state):
    gradients = jax.tree.map(lambda w: jnp.cos(3 * w), params)
    updates, state = tx.update(gradients, state, params)
    return optax.apply_updates(params, updates), state


def train(tx, params, steps, state=None):
    carry = params, tx.init(params) if state is None else state
    return jax.lax.scan(lambda carry, _: (step(tx, *carry), None), carry, length=steps)[0]


def assert_sparse(w, count=7):
    w = np.asarray(w, np.float32)
    assert np.count_nonzero(w) == count
    assert not np.signbit(w[w == 0]).any()


def test_phases_without_jit():
    tx, params = prune(optax.adam(0.01)), weights()
    state, seen = tx.init(params), []
    for _ in range(CUT + 1):
        params, state = step(tx, params, state)
        seen.append(
            (admm.status(state).phase, admm.status(state).iteration, np.count_nonzero(params["w"]))
        )
    assert seen == [
        *[("dense", 0, 30)] * 2,
        ("admm", 0, 30),
        *[("admm", 1, 30)] * 2,
        *[("admm", 2, 30)] * 2,
        *[("retrain", 3, 7)] * 2,
    ]
    assert 0 < admm.status(state).primal_residual < np.inf


def test_dense_steps_are_those_of_the_plain_optimizer():
    plain = optax.adam(0.01)
    assert_trees_close(train(prune(plain), weights(), 2)[0], train(plain, weights(), 2)[0], 1e-7)


@pytest.mark.parametrize(
    "tx",
    [
        prune(optax.adamw(optax.cosine_decay_schedule(0.01, 50), weight_decay=0.5)),
        prune(optax.chain(optax.add_decayed_weights(0.1), optax.sgd(0.01, momentum=0.9))),
        optax.chain(optax.clip_by_global_norm(1), prune(optax.adam(0.01))),
        prune(optax.MultiSteps(optax.adam(0.01), 2)),
        optax.MultiSteps(prune(optax.adam(0.01)), 2),
    ],
)
def test_pruned_weights_stay_positive_zero(tx):
    params, state = train(tx, weights(), 3 * CUT)
    assert_sparse(params["w"])
    assert admm.status(state).phase == "retrain"


def test_epsilon_cuts_early():
    _, state = train(prune(optax.sgd(0.01), rho=1e-3, epsilon=100.0), weights(), CUT)
    assert admm.status(state)[:3] == ("retrain", CUT, 1)


def test_rho_for_each_layer():
    params = {"a": weights()["w"], "c": weights(seed=1)["w"]}
    _, state = train(prune(optax.sgd(0.01), rho={"a": 0.003, "c": 2.0}), params, 4)
    assert jax.tree.map(float, state.dual.rho) == pytest.approx({"a": 0.03, "c": 2.0})


def test_extra_arguments_reach_the_optimizer():
    def update(updates, state, params, *, factor):
        return jax.tree.map(lambda g: factor * g, updates), state

    tx, params = prune(optax.GradientTransformationExtraArgs(lambda _: (), update)), weights()
    updates, _ = tx.update(params, tx.init(params), params, factor=2)
    np.testing.assert_array_equal(updates["w"], 2 * params["w"])


def test_bfloat16_parameters_get_a_float32_dual():
    params, state = train(prune(optax.adam(0.05)), weights(jnp.bfloat16), CUT + 2)
    assert params["w"].dtype == jnp.bfloat16 and state.dual.u["w"].dtype == jnp.float32
    assert (state.dual.u["w"] != state.dual.u["w"].astype(jnp.bfloat16)).any()
    assert_sparse(params["w"])


def test_lists_and_named_tuples():
    [pair], state = train(prune(optax.sgd(0.1)), [Pair(weights()["w"], jnp.ones((2, 2)))], CUT)
    assert_sparse(pair.value)
    assert list(state.masks) == list(state.dual.z) == list(state.dual.u) == ["0/value"]


def test_vmap_equals_separate_runs():
    tx = prune(optax.adam(0.01))
    stacked = jax.vmap(lambda seed: train(tx, weights(seed=seed), CUT)[0])(jnp.arange(2))
    assert_trees_close(
        jax.tree.map(lambda w: w[1], stacked), train(tx, weights(seed=1), CUT)[0], 1e-5
    )


def test_orbax_restore_in_mid_run(tmp_path):
    tx = prune(optax.adam(0.01))
    start = {"params": {"fc": weights()}}
    saved = train(tx, start, 5)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "5", saved)
        checkpointer.wait_until_finished()
        params, state = checkpointer.restore(tmp_path / "5", (start, tx.init(start)))
    assert_trees_close(train(tx, params, 5, state)[0], train(tx, start, 10)[0])


def test_linen_prunes_kernels_alone():
    class Model(nn.Module):
        @nn.compact
        def __call__(self, tokens):
            x = nn.MultiHeadDotProductAttention(2)(nn.Embed(5, 4)(tokens))
            return nn.BatchNorm(use_running_average=True)(x)

    tokens = jnp.arange(5)[None]
    variables = jax.jit(Model().init)(jax.random.key(0), tokens)
    state = TrainState.create(
        apply_fn=Model().apply, params=variables["params"], tx=prune(optax.adam(0.01), keep=0.5)
    )

    def step(_, state):
        def loss(params):
            return jnp.sum(jnp.cos(1 + state.apply_fn({**variables, "params": params}, tokens)))

        return state.apply_gradients(grads=jax.grad(loss)(state.params))

    state = jax.lax.fori_loop(0, CUT, step, state)
    assert [path.split("/", 1)[1] for path in state.opt_state.masks] == [
        f"{name}/kernel" for name in ("key", "out", "query", "value")
    ]
    assert admm.summary(state.params).compression == 2


def test_nnx():
    model = nnx.Sequential(nnx.Linear(6, 5, rngs=nnx.Rngs(0)), nnx.BatchNorm(5, rngs=nnx.Rngs(0)))
    optimizer = nnx.Optimizer(model, prune(optax.adam(0.01), keep={"layers/0": 7}), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda model: jnp.cos(model(jnp.eye(6))).sum())(model))

    for _ in range(CUT):
        step(model, optimizer)
    assert_sparse(model.layers[0].kernel[...])
    assert admm.status(optimizer.opt_state)[:3] == ("retrain", CUT, 3)
    assert admm.summary(nnx.state(model)).layers["layers/0"].kept == 7


def test_status_reports_an_emptied_layer():
    _, state = train(
        prune(optax.sgd(1e-3)), {"big": 9 + weights()["w"], "small": jnp.ones((2, 2))}, CUT
    )
    with pytest.warns(UserWarning, match="small"):
        assert admm.status(state).emptied == ["small"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rho": 0}, "rho must be positive"),
        ({"rho_final": -1.0}, "rho_final must be positive"),
        ({"rho": {"x": 1}}, "'x' matches no layer"),
        ({"iterations": 0}, "iterations must be"),
        ({"steps_per_iteration": 2.5}, "steps_per_iteration must be"),
    ],
)
def test_bad_settings_fail_before_the_first_step(settings, message):
    with pytest.raises(ValueError, match=message):
        prune(optax.sgd(1), **settings).init(weights())


def test_missing_params_names_the_leaf():
    tx = prune(optax.sgd(1))
    with pytest.raises(ValueError, match="Pruning w needs `params`"):
        tx.update(weights(), tx.init(weights()))
