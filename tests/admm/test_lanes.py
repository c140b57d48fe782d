"""The library under `vmap`, with a budget for each lane."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import admm

W = np.random.default_rng(0).normal(size=(4, 4)).astype(np.float32)


@pytest.mark.parametrize(
    "budget, amounts, counts",
    [
        (lambda k: k, [0.25, 0.5, 2.0], [4, 8, 16]),
        (lambda k: {"kernel": k, "*": k}, [3, 0, -1], [3, 0, 0]),
    ],
)
def test_a_traced_budget_keeps_the_largest(budget, amounts, counts):
    kept = jax.vmap(lambda k: admm.masks({"kernel": W}, budget(k))["kernel"])(jnp.array(amounts))
    ranks = np.argsort(np.argsort(-abs(W).ravel())).reshape(W.shape)
    np.testing.assert_array_equal(kept, [ranks < count for count in counts])


def test_a_traced_budget_counts_blocks_and_is_refused_for_channels():
    def kept(budget):
        return jax.vmap(lambda k: admm.masks({"kernel": W}, budget(k))["kernel"].sum())

    assert kept(lambda k: admm.Blocks((2, 2), k))(jnp.array([1, 3])).tolist() == [4, 12]
    with pytest.raises(ValueError, match="channels.*cannot be a traced number"):
        kept(admm.Channels)(jnp.array([1, 3]))


@pytest.mark.parametrize(
    "wrapper", [admm.prune, pytest.param(admm.gradual, marks=pytest.mark.slow)]
)
def test_lanes_agree_with_single_runs_and_rank_only_when_that_is_due(wrapper):
    rankings = []

    def score(v, optimizer_state):
        jax.debug.callback(lambda: rankings.append(1))
        return {path: x**2 for path, x in v.items()}

    def train(keep, rate):
        def step(carry, _):
            params, state = carry
            updates, state = tx.update({"kernel": params["kernel"] - W}, state, params)
            return (optax.apply_updates(params, updates), state), None

        tx = wrapper(optax.sgd(rate), keep, total_steps=400, score=score)
        params = {"kernel": jnp.asarray(W.T)}
        return jax.lax.scan(step, (params, tx.init(params)), length=400)[0][0]["kernel"]

    lanes = np.asarray(jax.vmap(train)(jnp.array([9, 3]), jnp.array([0.2, 0.01])))
    jax.effects_barrier()
    assert 10 <= len(rankings) <= 2 * 32
    assert np.count_nonzero(lanes, axis=(1, 2)).tolist() == [9, 3]
    np.testing.assert_allclose(lanes[1], train(3, 0.01), atol=1e-5)
