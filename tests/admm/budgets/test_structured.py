"""Heads and Structured. What they remove must be what `shrink` can take out."""

import itertools
import re

import jax
import numpy as np
import optax
import pytest

import admm
from experiments.models.resnet import ResNet20
from tests.frameworks import of_linen
from tests.transformers_in_jax import FORMS, HEADS, SIZE, WIDTH, tokens, transformer


def traced(form):
    apply, params = transformer(form)
    return apply, params, admm.trace(apply, params, *tokens())


def macs(apply, params, *inputs):
    return admm.summary(params, layers=admm.trace(apply, params, *inputs)).total.macs


def blocks(params):
    own = params["blocks"]
    return own if isinstance(own, list) else [jax.tree.map(lambda x: x[i], own) for i in (0, 1)]  # noqa: B023


@pytest.mark.parametrize("form", FORMS)
def test_the_heads_with_the_largest_norms_stay_whichever_matrix_is_named(form):
    apply, params, layers = traced(form)
    sparse = admm.project(params, admm.Heads(4), layers)
    for key in ("*/out", "*/qkv" if form == "fused" else "*/k"):
        np.testing.assert_equal(
            *jax.device_get((admm.project(params, {key: admm.Heads(2 / 3)}, layers), sparse))
        )
    groups = 3 if form == "grouped" else HEADS
    for dense, own in zip(blocks(params), blocks(sparse), strict=True):
        by_head = [dense["out"].reshape(groups, -1)]
        by_head += [dense[i].reshape(WIDTH, groups, -1).swapaxes(0, 1) for i in "qkv" if i in dense]
        by_head += [dense["v_bias"].reshape(groups, -1)] if "v_bias" in dense else []
        if form == "fused":
            by_head.append(dense["qkv"].reshape(-1, HEADS, SIZE).swapaxes(0, 1))
        norms = sum(np.square(x).reshape(groups, -1).sum(1) for x in by_head)
        alive = np.asarray(own["out"]).reshape(groups, -1).any(1)
        assert set(np.flatnonzero(alive)) == set(np.argsort(-norms)[: groups * 2 // 3])
        np.testing.assert_array_equal(own["up"], dense["up"])
    small = admm.shrink(apply, sparse, *tokens(), report=None)[1]
    assert all(own["out"].size == 4 * SIZE * WIDTH for own in blocks(small))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_the_shrunk_model_meets_the_budget_in_multiples(form):
    apply, params, layers = traced(form)
    sparse = jax.jit(lambda p: admm.project(p, admm.Structured(0.5, multiple_of=4), layers))(params)
    small_apply, small = admm.shrink(apply, sparse, *tokens(), report=None)
    assert 0.36 < macs(small_apply, small, *tokens()) / macs(apply, params, *tokens()) <= 0.5
    assert all(len(own["down"]) % 4 == 0 for own in blocks(small))
    for name in ("words", "head"):  # The stream is under a norm.
        np.testing.assert_array_equal(small[name], params[name])


@pytest.mark.slow
def test_a_residual_network_loses_channels_of_its_stream_too():
    apply, params, x = of_linen(ResNet20(3, width=4), np.ones((1, 8, 8, 1), "f"))
    sparse = admm.project(params, admm.Structured(0.1, 1), admm.trace(apply, params, x))
    small_apply, small = admm.shrink(apply, sparse, x, report=None)
    assert 0.09 < macs(small_apply, small, x) / macs(apply, params, x) <= 0.1
    assert len(small["params"]["fc"]["kernel"]) < 16
    assert all(own["var"].all() for own in sparse["batch_stats"].values())


@pytest.mark.parametrize("seed", range(3))
def test_the_choice_is_as_good_as_brute_force_where_all_channels_cost_the_same(seed):
    rng = np.random.default_rng(seed)
    params = {name: rng.normal(size=(4, 4)).astype("f") for name in "abcd"}

    def apply(p, x):
        return jax.nn.relu(x @ p["a"]) @ p["b"] + jax.nn.relu(x @ p["c"]) @ p["d"]

    sparse = admm.project(
        params, admm.Structured(40, 1), admm.trace(apply, params, np.ones((1, 4), "f"))
    )
    norms = np.concatenate(
        [(params[i] ** 2).sum(0) + (params[j] ** 2).sum(1) for i, j in ("ab", "cd")]
    )
    best = max(norms[list(own)].sum() for own in itertools.combinations(range(8), 5))
    assert sum(np.sum(w**2) for w in sparse.values()) == pytest.approx(best)


def test_a_budget_that_cannot_be_met_names_the_lowest_that_can():
    _, params, layers = traced("grouped")
    with pytest.raises(ValueError, match="lowest budget") as error:
        admm.project(params, admm.Structured(0.01), layers)
    count, share = re.search(r"is ([\d,]+), or (0\.\d+)", str(error.value)).groups()
    lowest = int(count.replace(",", ""))
    for keep in (lowest, float(share)):
        sparse = admm.project(params, admm.Structured(keep), layers)
        assert admm.summary(sparse, layers=layers).total.macs_kept == lowest
    for keep, message in [
        (admm.Structured(lowest - 1), "lowest budget"),
        (admm.Heads(3), r"groups of 2.*Heads\(2\)"),
        (admm.Heads(7), "from 0 to 6"),
        ({"*/up": admm.Heads(2)}, "No head can be removed from blocks/0/up"),
        ({"blocks/0/q": admm.Heads(2), "blocks/0/v": admm.Heads(4)}, "the same heads"),
        ({"*/up": admm.Structured(0.5)}, "give it alone"),
        (admm.Structured(0.5, 0), "multiple_of"),
    ]:
        with pytest.raises(ValueError, match=message):
            admm.project(params, keep, layers)
    for keep in (admm.Heads(2), admm.Structured(0.5)):
        with pytest.raises(ValueError, match="needs layers="):
            admm.project(params, keep)


def test_excluded_layers_stay_and_heads_go_beside_other_budgets():
    _, params, layers = traced("separate")
    sparse = admm.project(params, admm.Structured(0.7), layers, exclude="blocks/0/*")
    np.testing.assert_equal(jax.device_get(sparse["blocks"][0]), params["blocks"][0])
    keep = {"*/q": admm.Heads(2), "*/up": admm.Channels(8), "head": 0.5}
    rows = admm.summary(admm.project(params, keep, layers), layers=layers).layers
    assert [rows[i].kept for i in ("blocks/1/out", "blocks/1/down", "head")] == [192, 192, 36]


@pytest.mark.parametrize("exclude", [(), "*/out"])
def test_channels_on_attention_says_to_use_heads(exclude):
    _, params, layers = traced("grouped")
    with pytest.warns(UserWarning, match="Use admm.Heads"):
        admm.project(params, {"*/v": admm.Channels(0.5)}, layers, exclude)


@pytest.mark.parametrize("keep", [admm.Heads(2), admm.Structured(0.5)])
@pytest.mark.slow
def test_training_converges_before_the_cut(keep):
    apply, params = transformer("separate", depth=1)
    inputs = tokens(32)
    target, layers = apply(params, *inputs), admm.trace(apply, params, *inputs)
    tx = admm.prune(optax.adam(3e-3), keep, total_steps=600, layers=layers)

    def step(carry, _):
        params, state = carry
        loss, grads = jax.value_and_grad(
            lambda p: np.float32(1) * ((apply(p, *inputs) - target) ** 2).mean()
        )(params)
        updates, state = tx.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), loss

    (sparse, state), losses = jax.lax.scan(step, (params, tx.init(params)), length=600)
    cut = apply(admm.project(params, keep, layers), *inputs)
    assert admm.status(state).phase == "retrain"
    assert losses[480:].max() < 0.05 * ((cut - target) ** 2).mean()
    np.testing.assert_equal(*jax.device_get((admm.project(sparse, keep, layers), sparse)))
