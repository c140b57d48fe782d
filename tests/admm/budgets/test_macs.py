import flax.linen as nn
import jax
import numpy as np
import optax
import pytest

import admm
from admm import extend
from admm.budgets import mac_limits
from admm.common import paths
from admm.jobs.settings import read_keep

MODEL = nn.Sequential(
    [
        nn.Conv(3, (3, 3)),
        nn.relu,
        nn.Conv(4, (3, 3), strides=2),
        lambda x: x.reshape(len(x), -1),
        nn.Dense(2),
    ]
)
X = np.random.default_rng(0).normal(size=(32, 6, 6, 1)).astype(np.float32)
PARAMS = MODEL.init(jax.random.key(0), X)
LAYERS = admm.trace(MODEL.apply, PARAMS, X)
USES, TOTAL = (36, 9, 1), 27 * 36 + 108 * 9 + 72


def kernels(params):
    return [np.asarray(layer["kernel"]).ravel() for layer in params["params"].values()]


def by_sorting(layers, prices, limit):
    each = np.repeat(np.array(prices, object), list(map(len, layers)))
    order = np.argsort(-(np.concatenate(layers) ** 2) / each.astype(float), kind="stable")
    return np.isin(np.arange(len(each)), order[np.cumsum(each[order]) <= limit])


@pytest.mark.parametrize("limit", [0, 1, 35, 100, 777, TOTAL - 1, TOTAL])
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.filterwarnings("ignore:The budget leaves")
def test_weights_are_taken_by_square_over_cost(limit, ties):
    rng = np.random.default_rng(limit)
    params = jax.tree.map(lambda w: rng.normal(0, 4, w.shape).astype(np.float32), PARAMS)
    params = jax.tree.map(np.ceil, params) if ties else params
    masks = admm.masks(params, admm.MACs(limit), LAYERS)
    kept = np.concatenate([np.ravel(mask) for mask in masks.values()])
    assert (kept == by_sorting(kernels(params), USES, limit)).all()
    spent = kept @ np.repeat(USES, (27, 108, 72))
    assert limit - 36 < spent <= limit


def affordable(layers, prices, limit):
    worths = [abs(w) / np.float32(price**0.5) for w, price in zip(layers, prices, strict=True)]
    return mac_limits.affordable(worths, prices, mac_limits.as_digits(limit))


@pytest.mark.parametrize("limit", [2**31 - 1, 2**32, 3 * 2**32 + 12_345, 10**11])
def test_large_sums_are_exact(rng, limit):
    prices = [2**30 + 1, 50_000_017, 1]
    layers = [rng.normal(0, price**0.5, 100).astype(np.float32) for price in prices]
    counts = affordable(layers, prices, limit)
    assert counts.tolist() == by_sorting(layers, prices, limit).reshape(3, -1).sum(1).tolist()


def test_the_limit_holds_to_the_last_operation():
    layers, prices = [np.full(5, 1e9, np.float32), np.ones(9, np.float32)], [2**32 + 1, 1]
    assert affordable(layers, prices, 5 * 2**32 + 12).tolist() == [5, 7]


def test_the_wrapper_ends_within_the_budget():
    y = X[:, 2, 2] * [1, -1]
    tx = admm.prune(optax.adam(2e-2), admm.MACs(0.2), total_steps=1000, layers=LAYERS)

    def loss(params):
        return ((MODEL.apply(params, X) - y) ** 2).mean()

    def step(_, carry):
        updates, state = tx.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    params, _ = jax.lax.fori_loop(0, 1000, step, (PARAMS, tx.init(PARAMS)))
    total = admm.summary(params, layers=LAYERS).total
    assert total.macs == TOTAL and 0.2 * TOTAL - 36 < total.macs_kept <= 0.2 * TOTAL
    assert loss(params) < 0.1 * (y**2).mean()


def test_excluded_layers_stay_dense_and_are_not_counted():
    sparse = admm.project(PARAMS, admm.MACs(300), LAYERS, exclude="layers_0")
    first, *others = admm.summary(sparse, layers=LAYERS).layers.values()
    assert first.kept == 27 and 291 < sum(row.macs_kept for row in others) <= 300


def test_the_flag_and_its_looser_forms():
    keep = read_keep("macs:500")
    plan = extend.resolve(PARAMS, keep, LAYERS)
    assert (keep, read_keep("macs:5%")) == (admm.MACs(500), admm.MACs(0.05))
    for factor, expected in ((2, 1000), (9, TOTAL)):
        looser = extend.loosen(keep, plan, lambda _, kept, f=factor: f * kept)
        assert looser == admm.MACs(expected)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="needs layers="):
        admm.project(PARAMS, admm.MACs(100))
    with pytest.raises(ValueError, match="give it alone"):
        admm.project(PARAMS, {"layers_0": admm.MACs(100)}, LAYERS)
    with pytest.raises(ValueError, match=f"MACs from 0 to {TOTAL}"):
        admm.project(PARAMS, admm.MACs(TOTAL + 1), LAYERS)
    with pytest.raises(ValueError, match="needs training"):
        admm.prune_pretrained(MODEL.apply, PARAMS, [X], admm.MACs(100))


def test_the_z_step_ranks_each_layer_at_unit_norm():
    expected = by_sorting([w / np.linalg.norm(w) for w in kernels(PARAMS)], USES, 500)
    # The same function, with the first layer's scale moved into the second.
    scales = {"params/layers_0/kernel": 1 / 64, "params/layers_2/kernel": 64}
    params = paths.map_at(scales, lambda i, w: scales[i] * w, PARAMS)
    dual = admm.init_dual(params, admm.MACs(500), 1e-3, LAYERS)
    for z in (dual.z, admm.update_dual(dual, params, admm.MACs(500), LAYERS)[0].z):
        assert (np.concatenate([np.ravel(leaf) != 0 for leaf in z.values()]) == expected).all()
