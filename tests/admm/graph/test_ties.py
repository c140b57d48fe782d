"""Channels in wirings that cross reshapes. The oracle is the model's own function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import relu

import admm

X = np.random.default_rng(0).normal(size=(5, 4)).astype("f")


def weights(**shapes):
    rng = np.random.default_rng(1)
    return {name: rng.normal(size=shape).astype("f") for name, shape in shapes.items()}


def test_flat_leaves_keep_their_inputs_and_outputs_apart():
    def apply(p, x):
        hidden = relu(x @ p["a"].reshape(4, 6) + p["bias"])
        return relu(hidden @ p["b"].reshape(8, 6).T) @ p["c"]

    params = weights(a=(24,), bias=(6,), b=(48,), c=(8, 2))
    keep = {"a": admm.Channels(2), "b": admm.Channels(3)}
    sparse = admm.project(params, keep, admm.trace(apply, params, X))
    hidden, second = sparse["a"].reshape(4, 6).any(0), sparse["c"].any(1)
    assert (hidden.sum(), second.sum()) == (2, 3) and (hidden == (sparse["bias"] != 0)).all()
    np.testing.assert_array_equal(sparse["b"].reshape(8, 6) != 0, np.outer(second, hidden))


@pytest.mark.filterwarnings("error")
def test_each_expert_chooses_its_own_hidden_channels():
    def apply(p, x):
        hidden = relu(jnp.einsum("bi,eih->beh", x, p["up"]))
        gates = jax.nn.softmax(x @ p["router"])
        return (gates[..., None] * jnp.einsum("beh,eho->beo", hidden, p["down"])).sum(1)

    params = weights(up=(3, 4, 6), down=(3, 6, 2), router=(4, 3))
    sparse = admm.project(params, {"up": admm.Channels(2)}, admm.trace(apply, params, X))
    norms = (params["up"] ** 2).sum(1) + (params["down"] ** 2).sum(2)
    best = norms >= np.sort(norms)[:, -2:-1]
    assert (sparse["up"].any(1) == best).all() and (sparse["down"].any(2) == best).all()


# What stands between a layer of 4 outputs and its reader, and whether its channels can be scaled.
BETWEEN = {
    "bias": (lambda p, x, h: relu(h + p["bias"]), True),
    "one bias for all": (lambda p, x, h: relu(h + p["bias"][:1]), False),
    "reversed": (lambda p, x, h: relu(h)[:, ::-1], True),
    "reshaped": (lambda p, x, h: relu(h.reshape(-1, 2, 2)).mT.reshape(-1, 4), True),
    "beside the input": (lambda p, x, h: jnp.hstack([x[:, :2], h[:, 2:] + h[:, :2]]), True),
    "added to the input": (lambda p, x, h: h + jnp.hstack([x[:, :2], h[:, :2]]), False),
    "added to one channel": (lambda p, x, h: h + h[:, :1], False),
    "one channel moved": (lambda p, x, h: jnp.hstack([h[:, 1:], h[:, :1]]), False),
    "square": (lambda p, x, h: h + relu(h @ p["square"]), True),
    "shared": (lambda p, x, h: relu(h) @ p["a"], False),
    "learned term": (lambda p, x, h: h + p["bias"] @ p["square"], False),
    "rounded": (lambda p, x, h: h.astype(int).astype("f"), False),
    "padded": (lambda p, x, h: jnp.pad(h[:, 2:] + h[:, :2], [(0, 0), (1, 1)]) + 1, False),
}


@pytest.mark.parametrize("name", BETWEEN)
def test_equalizing_scales_only_what_keeps_the_function(name):
    between, is_scaled = BETWEEN[name]

    def apply(p, x):
        return between(p, x, x @ p["a"]) @ p["b"]

    params = weights(a=(4, 4), bias=(4,), square=(4, 4), b=(4, 3))
    equal = admm.equalize(params, admm.trace(apply, params, X))
    before, after = jax.jit(lambda: (apply(params, X), apply(equal, X)))()
    np.testing.assert_allclose(after, before, atol=1e-4)
    assert np.allclose(equal["a"], params["a"]) != is_scaled
