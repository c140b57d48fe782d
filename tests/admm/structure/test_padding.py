"""Padding a shrunk model again. The oracle is the sparse model at its full width."""

import jax
import jax.numpy as jnp
import numpy as np

import admm
from admm.structure import padding

X = np.random.default_rng(0).normal(size=(3, 4)).astype("f")


def apply(p, x):
    left, right = jnp.split(x @ p["a"], 2, axis=1)
    return jnp.hstack([jax.nn.relu(left), jnp.tanh(right)]) @ p["b"]


def shrunk(dead):
    rng = np.random.default_rng(1)
    sparse = {"a": rng.normal(size=(4, 8)).astype("f"), "b": rng.normal(size=(8, 2)).astype("f")}
    sparse["a"][:, dead] = sparse["b"][dead] = 0
    small_apply, small = admm.shrink(apply, sparse, X, report=None)
    return sparse, jax.device_get(small), small_apply.kept, admm.trace(apply, sparse, X)


def test_the_zeros_go_back_where_they_were():
    sparse, small, kept, layers = shrunk(dead=[0, 2, 5])
    found = padding.find(layers, small, kept)
    np.testing.assert_equal(found.padded({0, 1}), sparse)
    assert sorted(found.padded({number})["a"].shape[1] for number in (0, 1)) == [6, 7]


def test_shapes_alone_give_each_part_of_a_split_its_own_zeros():
    sparse, small, _, layers = shrunk(dead=[0, 5])
    padded = padding.find(layers, small).padded({0, 1})
    assert np.flatnonzero(~padded["a"].any(axis=0)).tolist() == [3, 7]
    np.testing.assert_allclose(apply(padded, X), apply(sparse, X), atol=1e-6)


def test_shapes_that_no_whole_channels_explain_are_refused():
    _, small, _, layers = shrunk(dead=[0, 5])
    assert padding.find(layers, small | {"b": small["b"][:-1]}) is None
