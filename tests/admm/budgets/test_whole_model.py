"""A budget is true of the whole model, or says what it leaves out and what holds the rest."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import admm
from admm import extend
from admm.budgets import mac_limits

X = np.random.default_rng(0).normal(size=(3, 8)).astype("f")


def weights(**shapes):
    rng = np.random.default_rng(1)
    return {name: rng.normal(size=shape).astype("f") for name, shape in shapes.items()}


def pruned_and_shrunk(apply, params, keep, x=X):
    """Returns the sparse tree, the small one and what it kept, having compared their outputs."""
    sparse = admm.project(params, keep, admm.trace(apply, params, x))
    small_apply, small = admm.shrink(apply, sparse, x, report=None)
    expected = jax.jit(apply)(sparse, x)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(jax.jit(small_apply)(small, x), expected, rtol=1e-4, atol=1e-4)
    return sparse, small, small_apply.kept


def halves_apart(p, x):
    """As YOLO's C2f block. Its own code runs at any even width."""
    left, right = jnp.split(jax.nn.relu(x @ p["first"]), 2, axis=1)
    return jnp.hstack([left, right, right + jax.nn.relu(right @ p["inner"])]) @ p["last"]


def halves_alike(p, x):
    left, right = jnp.split(x @ p["first"], 2, axis=1)
    return jnp.hstack([jax.nn.relu(left), jnp.tanh(right)]) @ p["last"]


@pytest.mark.parametrize(
    ("apply", "shapes", "keep"),
    [
        (halves_apart, {"inner": (8, 8), "last": (24, 4)}, admm.Structured(0.5, 1)),
        (halves_alike, {"last": (16, 4)}, admm.Structured(0.5, 1)),
        (halves_alike, {"last": (16, 4)}, {"first": admm.Channels(0.5)}),
    ],
)
def test_an_even_split_stays_even(apply, shapes, keep):
    params = weights(first=(8, 16), **shapes)
    params["first"][:, :8] *= 100  # By their norms, only the right half would lose channels.
    sparse, small, kept = pruned_and_shrunk(apply, params, keep)
    columns = kept["first"][1].ravel()
    assert (columns < 8).sum() == (columns >= 8).sum() == 4
    assert set(columns[:4]) != set(columns[4:] - 8)  # Each half chooses for itself.
    np.testing.assert_allclose(apply(small, X), apply(sparse, X), rtol=1e-4)


def test_a_split_with_a_half_that_must_stay_loses_only_the_other():
    def apply(p, x):
        left, right = jnp.split(x @ p["first"], 2, axis=1)
        return jnp.hstack([jax.nn.softmax(left), jax.nn.relu(right)]) @ p["last"]

    params = weights(first=(8, 16), last=(16, 4))
    _, small, _ = pruned_and_shrunk(apply, params, admm.Structured(0.75, 1))
    assert small["first"].shape == (8, 12)


@pytest.mark.parametrize("merged_batch", [False, True])
def test_group_norm_loses_whole_groups(merged_batch):
    def norm(h):
        groups = h.reshape((-1, 4) if merged_batch else (len(h), -1, 4))
        return jax.nn.relu(jax.nn.standardize(groups).reshape(h.shape))

    def apply(p, x):
        return norm(norm(x @ p["a"]) @ p["b"]) @ p["c"]

    params = weights(a=(8, 16), b=(16, 16), c=(16, 2))
    _, small, kept = pruned_and_shrunk(apply, params, admm.Structured(0.35, 1))
    assert sum(w.size for w in small.values()) <= 0.35 * sum(w.size for w in params.values())
    for axis in kept["b"]:
        assert axis.size < 16 and set(np.bincount(axis.ravel() // 4, minlength=4)) == {0, 4}


UNREAD = {
    "masked": lambda p: p["odd"] * p["extra"],
    "bent": lambda p: jnp.tanh(p["odd"]),
    "low rank": lambda p: p["odd"][:, :2] @ p["extra"][:2],
}


@pytest.mark.parametrize("name", UNREAD)
def test_structured_counts_the_products_of_unread_weights(name):
    def apply(p, x):
        return jax.nn.relu(x @ UNREAD[name](p) @ p["a"]) @ p["b"]

    params = weights(odd=(8, 8), extra=(8, 8), a=(8, 16), b=(16, 4))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        _, small, _ = pruned_and_shrunk(apply, params, admm.Structured(0.625, 1))
    assert 64 + small["a"].size + small["b"].size == 0.625 * (64 + 128 + 64)
    with pytest.raises(ValueError, match=r"cannot be read \(it goes through \w+\) holds .*odd"):
        admm.project(params, admm.Structured(0.25, 1), admm.trace(apply, params, X))


@pytest.mark.parametrize("keep", [admm.Structured(0.5), admm.MACs(0.5), 0.5])
def test_a_budget_names_what_it_cannot_count_unless_that_is_excluded(keep):
    def apply(p, x):
        return jax.nn.relu(jnp.linalg.solve(p["odd"], x.T).T @ p["a"]) @ p["b"]

    params = weights(odd=(8, 8), a=(8, 16), b=(16, 4))
    layers = admm.trace(apply, params, X)
    with pytest.warns(UserWarning, match="does not count the (MACs|weights) of odd"):
        admm.masks(params, keep, layers)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        admm.masks(params, keep, layers, exclude="odd")


def test_a_normalised_weight_gets_no_row_of_zeros():
    def apply(p, x):
        return jax.nn.relu(x @ (p["g"] * p["v"] / jnp.linalg.norm(p["v"], axis=0))) @ p["b"]

    params = weights(g=(16,), v=(8, 16), b=(16, 4))
    sparse, small, _ = pruned_and_shrunk(apply, params, admm.Structured(0.5))
    assert small["v"].shape == (8, 8) and np.count_nonzero(sparse["g"]) == 8
    with pytest.raises(ValueError, match="divides v by the norms of its rows"):
        admm.project(params, {"v": admm.Channels(8)}, admm.trace(apply, params, X))
    with pytest.warns(UserWarning, match="a row that loses all of its weights gives NaN"):
        sparse = admm.project(params, {"v": 8}, admm.trace(apply, params, X))
    assert np.isnan(apply(sparse, X)).any()


def test_a_refusal_says_what_holds_the_rest():
    def apply(p, x):
        hidden = jax.nn.standardize(x @ p["normed"]) @ p["free"]
        return jax.nn.relu(jax.nn.relu(hidden) @ p["kept"]) @ p["head"]

    params = weights(normed=(8, 32), free=(32, 16), kept=(16, 16), head=(16, 2))
    layers = admm.trace(apply, params, X)
    with pytest.raises(ValueError, match="lowest budget is 672,") as refusal:
        admm.project(params, admm.Structured(0.1), layers, exclude="head")
    assert str(refusal.value).splitlines()[1:] == [
        "- reduce_sum, as in a norm or a mean, holds channels of free, normed",
        "- `exclude` holds channels of head, kept",
        "- the model's input holds channels of normed",
        "- the model's output holds channels of head",
        "- each other width keeps one head, or `multiple_of` channels",
    ]
    with pytest.raises(ValueError, match=r"(?s)No channel .*`exclude` holds channels of free"):
        admm.project(params, admm.Structured(0.9), layers, exclude="kept")


def stacked_chain(p, x):
    hidden, _ = jax.lax.scan(lambda h, w: (jnp.tanh(h @ w), None), x @ p["a"], p["stack"])
    return hidden @ p["b"]


def test_a_chain_of_stacked_layers_meets_the_budget_at_one_width():
    params = weights(a=(8, 16), stack=(3, 16, 16), b=(16, 2))
    params["a"] *= 10  # By their norms, the first layer's inputs would all stay.
    _, small, _ = pruned_and_shrunk(stacked_chain, params, admm.Structured(0.3, 1))
    assert small["stack"].shape == (3, 8, 8)  # 272 of 928 MACs, and a width of 9 has 333.


def test_a_stack_stays_whole_if_one_of_its_layers_must():
    params = weights(a=(8, 16), stack=(3, 16, 16), b=(16, 2))
    with pytest.raises(
        ValueError, match="(?s)No channel .* stacked layers of stack keep the width"
    ):
        admm.project(params, admm.Structured(0.9, 1), admm.trace(stacked_chain, params, X), "a")


@pytest.mark.parametrize(("spare_macs", "expected"), [(0, 11_264), (-1, 10_240)])
def test_a_layer_of_billions_of_weights_is_counted_exactly(spare_macs, expected):
    shapes = {"a": (8, 12_288), "b": (12_288, 256_000)}
    params = {name: jax.ShapeDtypeStruct(shape, "f") for name, shape in shapes.items()}
    layers = admm.trace(lambda p, x: x @ p["a"] @ p["b"], params, X)
    sharing = extend.resolve(params, admm.Structured(0.5, 1024), layers).sharing
    limit = mac_limits.as_digits(11_264 * 256_008 + spare_macs)
    assert mac_limits.share_out(sharing, [jnp.ones(12_288)], limit).tolist() == [expected]
