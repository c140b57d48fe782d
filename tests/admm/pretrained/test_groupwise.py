"""Removing whole channels and heads without training, against least squares and brute force."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import admm
from admm import extend
from admm.pretrained import devices, elimination, groupwise, sensitivity
from admm.pretrained.elimination import Quadratic
from admm.pretrained.problem import Damping, Moments
from experiments.models.resnet import ResNet20
from tests.admm.budgets.test_channels import Wired
from tests.admm.budgets.test_structured import macs
from tests.frameworks import of_linen
from tests.marks import slow_but
from tests.transformers_in_jax import tokens, transformer

pytestmark = pytest.mark.filterwarnings("ignore:There are too few examples")


def pruned(apply, params, batches, keep, **options):
    return admm.prune_pretrained(apply, params, batches, keep, **({"report": None} | options))


def error(apply, sparse, params, *inputs):
    found = np.asarray(jax.jit(functools.partial(apply, sparse))(*inputs))
    wanted = np.asarray(jax.jit(functools.partial(apply, params))(*inputs))
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted - wanted.mean(0))


def draw(seed, **shapes):
    rng = np.random.default_rng(seed)
    return {
        name: (rng.normal(size=shape) / shape[0] ** 0.5).astype("f")
        for name, shape in shapes.items()
    }


def rows(count, width, seed=0):
    return np.random.default_rng(100 + seed).normal(size=(count, width)).astype("f")


def regression(seed, channels):
    """Returns X, T, and the channel of each column of X."""
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(200, 9)) @ rng.normal(size=(9, len(channels)))
    x = shared + rng.normal(size=shared.shape)
    return x, x @ rng.normal(size=(len(channels), 3)), channels


def quadratics(regressions):
    return [Quadratic(x.T @ x, x.T @ target, channels) for x, target, channels in regressions]


def least_error(regressions, gone):
    total = 0
    for x, target, channels in regressions:
        kept = x[:, ~np.isin(channels, gone)]
        total += np.sum((kept @ np.linalg.lstsq(kept, target)[0] - target) ** 2)
    return total


@pytest.mark.parametrize("count", slow_but([7], [7, 60]))
def test_each_cost_is_the_rise_in_the_error_of_least_squares(count):
    channels = np.arange(count)
    layers = [
        regression(0, np.tile(channels, 2)),
        regression(1, np.append(channels[2:], [count] * 3)),
    ]
    order, costs = elimination.eliminate(quadratics(layers), channels, count)
    assert sorted(order) == list(channels)
    least = [least_error(layers, order[:removed]) for removed in range(count + 1)]
    np.testing.assert_allclose(costs, np.diff(least), rtol=1e-6)
    assert order[0] == min(channels, key=lambda channel: least_error(layers, [channel]))


def test_the_choice_is_close_to_brute_force():
    ratios, channels = [], np.arange(10)
    for seed in range(20):
        layers = [regression(seed, channels)]
        chosen = elimination.choose(quadratics(layers), channels, 6)
        best = min(least_error(layers, gone) for gone in itertools.combinations(channels, 6))
        ratios.append(least_error(layers, chosen) / best)
    assert np.mean(ratios) < 1.05


def test_the_refit_is_least_squares_with_a_bias_behind_a_norm():
    params = draw(0, a=(5, 12), b=(12, 3), mean=(3,), scale=(3,))
    x = rows(400, 5)

    def apply(p, x):
        return (jax.nn.relu(x @ p["a"]) @ p["b"] - p["mean"]) * p["scale"]

    with pytest.warns(UserWarning, match="No gradient"):  # So all rows count alike.
        sparse = pruned(
            lambda p, x: jnp.round(apply(p, x)), params, [x], {"a": admm.Channels(6)}, damping=1e-9
        )
    hidden = np.maximum(x @ params["a"], 0)[:, sparse["a"].any(0)]
    design = np.column_stack([hidden, np.ones(len(x))])
    assert design.shape[1] == 7
    best = design @ np.linalg.lstsq(design, np.asarray(apply(params, x)), rcond=None)[0]
    np.testing.assert_allclose(apply(sparse, x), best, atol=2e-3)


def test_a_layer_undoes_the_error_of_the_stream_that_it_is_added_to():
    """The second branch has copies of the first one's channels, and so can stand in for them."""
    params, x = draw(1, a=(6, 4), b=(4, 3), d=(8, 3), gain=(3,)), rows(500, 6)
    params["c"] = np.concatenate([params["a"]] * 2, axis=1)

    def apply(p, x):
        return jnp.tanh(x @ p["a"]) @ p["b"] + jnp.tanh(x @ p["c"]) @ p["d"] * p["gain"]

    sparse = pruned(
        apply, params, [x], {"a": admm.Channels(1), "c": admm.Channels(4)}, damping=1e-5
    )
    assert error(apply, sparse, params, rows(100, 6, 1)) < 0.01


def test_structured_takes_from_the_branch_that_the_outputs_hardly_feel():
    params, x = draw(2, a=(8, 16), b=(16, 4), c=(8, 16), d=(16, 4)), rows(600, 8)
    params["d"] *= 10  # By its own error, or by magnitude, this branch would be the one to keep.

    def apply(p, x):
        return jax.nn.relu(x @ p["a"]) @ p["b"], 1e-3 * jnp.tanh(jax.nn.relu(x @ p["c"]) @ p["d"])

    sparse = pruned(apply, params, [x], admm.Structured(0.5, 2))
    assert [sparse[name].any(0).sum() for name in "ac"] == [14, 2]


@pytest.mark.slow
@pytest.mark.parametrize("form", ["fused", "grouped", "scanned"])
def test_transformers_meet_the_budget_and_beat_magnitude(form):
    apply, params = transformer(form)
    batches, fresh, reports = [tokens(60, seed=seed) for seed in range(5)], tokens(100, seed=9), []
    keep = admm.Structured(0.6, 4)
    sparse = pruned(apply, params, batches, keep, report=reports.append)
    by_magnitude = admm.project(params, keep, admm.trace(apply, params, *fresh))
    assert error(apply, sparse, params, *fresh) < 0.7 * error(apply, by_magnitude, params, *fresh)
    small_apply, small = admm.shrink(apply, sparse, *fresh, report=None)
    assert 0.45 < macs(small_apply, small, *fresh) / macs(apply, params, *fresh) <= 0.6
    assert [report.done for report in reports] == list(range(1, reports[0].total + 1))
    assert all(0 < report.error < 1 for report in reports)


@pytest.mark.slow
def test_heads_channels_and_single_weights_together():
    apply, params = transformer("separate", depth=1)
    keep = {"*/q": admm.Heads(3), "*/up": admm.Channels(8), "*/down": 100}
    before = jax.tree.map(np.copy, params)
    sparse = pruned(apply, params, iter([tokens(60), tokens(60, 9)]), keep, exclude="*/down_bias")
    [block] = sparse["blocks"]
    assert [block[name].any(1).sum() for name in ("out", "down")] == [12, 8]
    assert np.count_nonzero(block["down"]) == 100
    np.testing.assert_array_equal(block["down_bias"], params["blocks"][0]["down_bias"])
    np.testing.assert_equal(params, before)


@pytest.mark.slow
@pytest.mark.parametrize("wiring", ["resnet", "depthwise", "grouped", "concatenated"])
def test_convolutions_meet_the_budget_and_beat_magnitude(wiring):
    images = np.random.default_rng(0).normal(size=(240, 8, 8, 3)).astype("f")
    apply, params, _ = of_linen(
        ResNet20(3, width=4) if wiring == "resnet" else Wired(wiring), images[:1]
    )
    keep, x = admm.Structured(0.55, 1), images[200:]
    sparse = pruned(apply, params, [images[:200]], keep)
    by_magnitude = admm.project(params, keep, admm.trace(apply, params, x))
    assert error(apply, sparse, params, x) < 0.7 * error(apply, by_magnitude, params, x)
    assert macs(*admm.shrink(apply, sparse, x, report=None), x) <= 0.55 * macs(apply, params, x)


def test_few_rows_do_no_worse_than_magnitude_and_the_error_is_the_true_one():
    params, fresh, reports = draw(3, a=(64, 128), b=(128, 16)), rows(2000, 64, 1), []

    def apply(p, x):
        return jnp.tanh(x @ p["a"]) @ p["b"]

    keep = {"a": admm.Channels(0.5)}
    sparse = pruned(apply, params, [rows(40, 64)], keep, report=reports.append)
    by_magnitude = admm.project(params, keep, admm.trace(apply, params, fresh))
    true = error(apply, sparse, params, fresh)
    assert true < 1.05 * error(apply, by_magnitude, params, fresh)
    assert reports[0].error == pytest.approx(true, rel=0.25)


def test_outputs_and_excluded_readers_lose_their_channels_as_in_project():
    params, x = draw(4, a=(4, 8), b=(8, 6)), rows(100, 4)

    def apply(p, x):
        return jax.nn.relu(x @ p["a"]) @ p["b"]

    layers = admm.trace(apply, params, x)
    with pytest.warns(UserWarning, match="outputs of the model"):
        keep = {"b": admm.Channels(2)}
        np.testing.assert_equal(
            pruned(apply, params, [x], keep), jax.device_get(admm.project(params, keep, layers))
        )
    sparse = pruned(apply, params, [x], {"a": admm.Channels(2)}, exclude="b")
    assert sparse["a"].any(0).sum() == 2
    np.testing.assert_array_equal(sparse["b"], params["b"])


@pytest.mark.slow
def test_a_model_that_pruning_leaves_with_nan_is_refused():
    params, x = draw(5, a=(4, 8), b=(8, 3)), rows(100, 4)

    def apply(p, x):
        hidden = x @ p["a"]
        return (hidden / abs(hidden)) @ p["b"]

    with pytest.raises(ValueError, match="outputs hold NaN"):
        pruned(apply, params, [x], {"a": 2})

    def with_a_mask(p, x):
        return jnp.where(x[:, :3] > 0, x @ p["a"] @ p["b"], -jnp.inf)

    assert np.count_nonzero(pruned(with_a_mask, params, [x], {"a": 9})["a"]) == 9


def test_the_costs_of_a_damped_layer_hold_in_float32():
    [(a, c, channels)] = quadratics([regression(0, np.arange(400))])  # Fewer rows than inputs.
    a += 0.01 * np.diag(np.diag(a))
    rounded = Quadratic(np.float32(a), np.float32(c), channels)
    order, costs = elimination.eliminate([rounded], channels, 400)

    def explained(kept):
        return np.vdot(c[kept], np.linalg.solve(a[np.ix_(kept, kept)], c[kept]))

    for removed in (100, 200, 300, 390):
        rise = explained(order) - explained(order[removed:])
        assert costs[:removed].sum() == pytest.approx(rise, rel=0.01)


@pytest.mark.slow
def test_a_memo_gives_the_same_weights_without_measuring_again(monkeypatch, tmp_path):
    def apply(p, x):
        x = x + jax.nn.relu(x @ p["a"]) @ p["b"]
        return x + jax.nn.relu(x @ p["c"]) @ p["d"]

    params = draw(0, a=(6, 24), b=(24, 6), c=(6, 24), d=(24, 6))
    prune = functools.partial(extend.prune_with, apply, params, report=None)
    batches = [rows(200, 6)]
    expected = prune(batches, admm.Structured(0.4))
    memo = {}
    prune(batches, admm.Structured(0.7), memo=memo)
    np.savez(tmp_path / "memo.npz", **memo)

    monkeypatch.delattr(sensitivity, "measure")
    monkeypatch.delattr(groupwise, "eliminate")
    found = prune(batches, admm.Structured(0.4), memo=dict(np.load(tmp_path / "memo.npz")))
    jax.tree.map(np.testing.assert_array_equal, found, expected)
    with pytest.raises(ValueError, match="another model or batches"):
        prune([rows(200, 6, seed=1)], admm.Structured(0.4), memo=memo)


def test_an_accelerator_chooses_and_refits_a_wide_layer_as_the_host_does(monkeypatch):
    x, r, dense = rows(200, 24)[None], rows(200, 3, seed=1)[None], rows(24, 3, seed=2)[None]
    x_sum, r_sum, squares = (array.sum(1, keepdims=True) for array in (x, r, r**2))
    sums = Moments(np.full((1, 1, 1), 200, "f"), x_sum, r_sum, x.mT @ x, x.mT @ r, squares)
    channels = np.arange(24)
    monkeypatch.setattr(elimination, "_FLOAT32_INPUTS", 24)
    monkeypatch.setattr(elimination, "_DEVICE_INPUTS", 24)

    def narrowed():
        errors = elimination.quadratics(sums, dense, channels[None], True, Damping(0.1))
        kept = ~np.isin(channels, elimination.choose(errors, channels, 6))
        return elimination.refit(sums, dense, kept[None], True, Damping(0.1))

    expected = narrowed()
    monkeypatch.setattr(devices, "is_accelerator", lambda: True)
    monkeypatch.setattr("scipy.linalg.get_lapack_funcs", None)  # The host must factorize nothing.
    found = narrowed()
    np.testing.assert_allclose(found.weights, expected.weights, atol=1e-5)
    np.testing.assert_allclose(found.shift, expected.shift, atol=1e-5)
