"""Blocks before a BatchNorm, which scales up again whatever the penalty shrinks."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import admm
from admm import extend, schedule
from admm.graph import affine


class Net(nn.Module):
    @nn.compact
    def __call__(self, x, train=False):
        for name in ("fc1", "fc2"):
            x = nn.Dense(24, name=name)(x)
            x = nn.relu(nn.BatchNorm(not train, momentum=0.9)(x))
        return nn.Dense(10, name="head")(x)


@pytest.mark.slow
def test_the_cut_costs_under_a_point_with_adam(rng):
    labels = jnp.array(rng.integers(0, 10, 8000))
    x = jnp.float32(rng.normal(size=(10, 24))[labels] + rng.normal(0, 1.2, (8000, 24)))
    layers = admm.trace(Net().apply, jax.eval_shape(Net().init, jax.random.key(0), x), x)
    tx = admm.prune(
        optax.adam(2e-3), admm.Blocks((4, 4), 0.25), total_steps=2000, layers=layers, exclude="head"
    )

    def step(carry, batch):
        variables, state = carry

        def loss(params):
            logits, statistics = Net().apply(
                {**variables, "params": params}, x[batch], train=True, mutable="batch_stats"
            )
            losses = optax.softmax_cross_entropy_with_integer_labels(logits, labels[batch])
            return losses.mean(), statistics

        gradients, statistics = jax.grad(loss, has_aux=True)(variables["params"])
        updates, state = tx.update(gradients, state, variables["params"])
        params = optax.apply_updates(variables["params"], updates)
        return ({**statistics, "params": params}, state), variables

    @jax.jit
    def train_to_the_cut(key, batches):
        variables = Net().init(key, x[:1])
        (cut, _), earlier = jax.lax.scan(step, (variables, tx.init(variables["params"])), batches)
        return jax.tree.map(lambda steps: steps[-1], earlier), cut

    def accuracy(variables):
        return np.mean(Net().apply(variables, x[6000:]).argmax(1) == labels[6000:])

    drops = []
    for seed in range(3):
        uncut, cut = train_to_the_cut(jax.random.key(seed), rng.integers(0, 6000, (1600, 64)))
        assert np.all(uncut["params"]["fc2"]["kernel"] != 0)
        assert np.count_nonzero(cut["params"]["fc2"]["kernel"]) == 24 * 24 // 4
        assert accuracy(cut) > 0.8
        drops.append(accuracy(uncut) - accuracy(cut))
    assert np.mean(drops) < 0.01


@pytest.mark.parametrize(
    "normalised, kept", [(False, [[1, 0], [1, 0]]), (True, [[1, 1], [0, 0]])], ids=["plain", "norm"]
)
def test_a_small_output_keeps_its_main_block_only_before_a_norm(normalised, kept):
    params = {"w": jnp.array([[4.0, 0.1], [3.0, 0.01]])}

    def apply(params, x):
        y = x @ params["w"]
        return y / jnp.sqrt(jnp.array([25.0, 0.01])) if normalised else y

    layers = admm.trace(apply, params, jnp.ones((1, 2)))
    keep = admm.Blocks((1, 1), 2)
    z = admm.init_dual(params, keep, 1.0, layers).z["w"]
    np.testing.assert_array_equal(z, params["w"] * np.array(kept))
    assert admm.masks(params, keep, layers)["w"].tolist() == [[True, False], [True, False]]


class Mixed(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        def batch_norm(x):
            return nn.BatchNorm(not train)(x)

        x = nn.relu(batch_norm(nn.Conv(4, (3, 3), name="conv")(x))).mean((1, 2))
        x = nn.LayerNorm()(nn.Dense(4, name="before_layer_norm")(x))
        x = batch_norm(x + nn.Dense(4, name="residual")(x))
        x = batch_norm(nn.relu(nn.Dense(4, name="before_relu")(x)))
        x = nn.Dense(4, name="scaled")(x) / jnp.sqrt(4.0)
        return batch_norm(nn.Dense(4, use_bias=False, name="fc")(x))


@pytest.mark.parametrize("train", [False, True])
def test_only_a_batch_norm_right_after_a_layer_counts(train):
    x = jnp.ones((4, 5, 5, 1))  # As many rows as outputs, so LayerNorm has as many deviations.
    variables = jax.eval_shape(lambda: Mixed().init(jax.random.key(0), x, False))
    layers = admm.trace(lambda v, x: Mixed().apply(v, x, train, mutable=True)[0], variables, x)
    assert affine.before_batch_norm(layers.reading) == {"params/conv/kernel", "params/fc/kernel"}


def test_only_blocks_under_an_adaptive_optimizer_pass_the_usual_limit_and_only_late():
    params = {name: {"kernel": jnp.ones((4, 4))} for name in ("adam", "sgd", "channels")}
    optimizer = optax.multi_transform(
        {"adam": optax.adamw(1e-3), "sgd": optax.sgd(0.1, 0.9)},
        {"adam": "adam", "sgd": "sgd", "channels": "adam"},
    )
    blocks = admm.Blocks((2, 2), 1)
    keep = {"adam": blocks, "sgd": blocks, "channels": admm.Channels(1)}
    adaptive = schedule.adaptive_leaves(optimizer.init(params))
    steered = schedule.steered_leaves(extend.resolve(params, keep), adaptive)

    dual, rhos = admm.init_dual(params, keep, rho=1.0), []
    far = admm.Residuals(dict.fromkeys(steered, 10.0), {})
    for finished in range(1, 30):
        dual = schedule.steer_rho(dual, far, steered, finished, iterations=30)
        rhos.append([dual.rho[f"{name}/kernel"] for name in params])
    adam, sgd, channels = np.transpose(rhos)
    np.testing.assert_allclose(adam, [3] * 19 + list(np.geomspace(3, 1000, 10)), rtol=1e-5)
    assert (sgd == 3).all() and (channels == 3).all()
