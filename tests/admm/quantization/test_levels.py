"""Levels, equalizing, the quantizing wrapper and the packed file."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import admm
from admm.quantization import levels
from tests.admm.test_wrapper_in_use import START, loss, train
from tests.marks import slow_but


@pytest.mark.parametrize("bits", [2, 4, 8])
def test_the_projection_takes_the_nearest_level(rng, bits):
    w = rng.normal(size=300).astype("f")
    step, top = levels.best_step(w, bits), min(2 ** (bits - 1), 127)
    grid = np.float32([k for k in range(-top, top + 1) if k]) * step
    nearest = grid[abs(w[:, None] - grid).argmin(1)]
    np.testing.assert_array_equal(levels.project(w, step, bits), nearest)
    assert levels.find_step(np.asarray(nearest)) == step and levels.find_step(w) is None


@pytest.mark.parametrize("bits", slow_but([4], [2, 4]))
def test_quantizing_keeps_the_zeros_and_beats_rounding(bits):
    (sparse, _), _ = train(admm.prune(optax.adam(1e-2), 80, total_steps=1000), 1000)
    (quantized, _), _ = train(admm.quantize(optax.adamw(1e-2), bits, 600), 600, sparse)
    for path, w in quantized.items():
        assert ((w != 0) == (sparse[path] != 0)).all() and not np.signbit(w[w == 0]).any()
        assert len(np.unique(w[w != 0])) <= 2**bits and levels.find_step(np.asarray(w))
    rounded = {
        i: (w != 0) * levels.project(w, levels.best_step(w, bits), bits) for i, w in sparse.items()
    }
    assert loss(quantized) < loss(rounded)
    with pytest.raises(ValueError, match="from 2 to 8"):
        admm.quantize(optax.sgd(1), 9, 100).init(START)


def test_one_wrapper_inside_the_other_is_refused():
    adam, params = optax.adam(1e-3), {"a": jnp.ones((4, 4)), "b": jnp.ones((4, 4))}
    for tx in (
        admm.prune(optax.chain(optax.clip(1), admm.quantize(adam, 4, 100)), 0.5),
        admm.quantize(admm.prune(adam, 0.5), 4, 100),
    ):
        with pytest.raises(ValueError, match="undo each other"):
            tx.init(params)
    admm.quantize(admm.prune(adam, {"a": 0.5}), 4, 100, exclude="a").init(params)
