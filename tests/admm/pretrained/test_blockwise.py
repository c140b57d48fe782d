import gc
import weakref

import jax.numpy as jnp
import numpy as np
import pytest

from admm import extend
from admm.pretrained import devices

DAMPING = 0.1
PATHS = ["gate", "up", "down"]


def block(params, x):
    hidden = jnp.tanh(x @ params["gate"]) * (x @ params["up"])
    return x + params["scale"] * (hidden @ params["down"])


def coarse(weights):
    return np.round(8 * np.asarray(weights)) / 8


@pytest.fixture
def blocks(rng):
    def one():
        shapes = {"gate": (6, 10), "up": (6, 10), "down": (10, 6)}
        params = {name: rng.normal(0, 0.3, shape) for name, shape in shapes.items()}
        params["scale"] = rng.uniform(0.5, 1.5, 6)
        return {name: np.float32(leaf) for name, leaf in params.items()}

    return [one() for _ in range(3)]


@pytest.fixture
def streams(rng):
    """Batches of two shapes, in mixed order. The two models differ from the start."""
    dense = [rng.normal(size=(rows, 6)).astype("f") for rows in (40, 24, 40, 24)]
    return extend.Streams(dense, [coarse(x) for x in dense], held_out=1)


def ridge(inputs, targets, dense):
    """The weights that best give `targets`, when each is pulled towards its dense value."""
    hessian = inputs.T @ inputs
    pull = DAMPING * np.diag(np.diag(hessian))
    return np.linalg.solve(hessian + pull, inputs.T @ targets + pull @ dense)


def test_each_block_aims_at_the_dense_model_and_makes_up_for_the_stream(blocks, streams):
    stack = extend.Blockwise(block, blocks[0], streams)
    dense, x = np.vstack(streams.dense), np.vstack(streams.compressed)
    fitted, held_out = slice(None, -24), slice(-24, None)
    for params in blocks:
        aims, errors, groups = {}, {}, []
        for layers in stack.walk(params, PATHS):
            groups.append(layers.names)
            aims |= layers.hessian_and_aims(DAMPING)[1]
            weights = {name: coarse(aims[name]) for name in layers.names}
            errors |= layers.errors(weights)
            layers.store(weights)
        assert groups == [["gate", "up"], ["down"]]
        new = {name: coarse(aim[0]) for name, aim in aims.items()}

        hidden = np.tanh(x @ new["gate"]) * (x @ new["up"])
        dense_result = np.asarray(block(params, dense))
        problems = {name: (x, dense @ params[name]) for name in ("gate", "up")}
        problems["down"] = hidden, (dense_result - x) / params["scale"]
        for name, (inputs, targets) in problems.items():
            expected = ridge(inputs[fitted], targets[fitted], params[name])
            np.testing.assert_allclose(aims[name][0], expected, atol=2e-4)
            miss = inputs[held_out] @ new[name] - targets[held_out]
            error = np.linalg.norm(miss) / np.linalg.norm(targets[held_out])
            assert errors[name] == pytest.approx(error, rel=1e-2)

        dense, x = dense_result, np.asarray(block(params | new, x))
        np.testing.assert_allclose(np.vstack(stack.streams.dense), dense, atol=1e-4)
        np.testing.assert_allclose(np.vstack(stack.streams.compressed), x, atol=1e-4)


def test_quick_products_round_the_factors_of_wide_layers_alone(blocks, streams, monkeypatch):
    monkeypatch.setattr(devices, "_has_bfloat16", lambda: True)
    monkeypatch.setattr(devices, "_NARROWEST_QUICK_LAYER", 10)
    params, x = blocks[0], np.vstack(streams.compressed)
    stack = extend.Blockwise(block, params, streams)
    with devices.quick_products():
        posed = [layers.hessian_and_aims(DAMPING) for layers in stack.walk(params, PATHS)]
    [([narrow], _), ([wide], aims)] = posed

    def short(array):
        return array.astype(jnp.bfloat16).astype("f")

    hidden = np.tanh(x @ params["gate"]) * (x @ params["up"])
    np.testing.assert_allclose(narrow, x[:-24].T @ x[:-24], atol=1e-3)
    np.testing.assert_allclose(wide, short(hidden[:-24]).T @ short(hidden[:-24]), atol=1e-4)
    passed = x + params["scale"] * (short(hidden) @ short(params["down"]))
    np.testing.assert_allclose(np.vstack(stack.streams.compressed), passed, atol=1e-5)
    targets = (block(params, np.vstack(streams.dense)) - x) / params["scale"]
    exact = ridge(hidden[:-24], np.asarray(targets[:-24]), params["down"])
    np.testing.assert_allclose(aims["down"][0], exact, atol=2e-3)
    assert not devices.multiplies_in_bfloat16(1000)


def test_later_blocks_compile_nothing_and_earlier_ones_are_freed(blocks, streams):
    stack = extend.Blockwise(block, blocks[0], streams._replace(held_out=0))
    compiled = stack._calibration.traces[0].pieces.compiled
    counts, finished = [], []
    while blocks:
        params = blocks.pop(0)
        stack.replay(params, {"down": np.zeros((10, 6))})
        counts.append(len(compiled))
        finished += [weakref.ref(params["up"]), weakref.ref(stack.streams.dense[0])]
    gc.collect()
    assert counts[0] == counts[-1] > 0
    assert [reference() is None for reference in finished] == [True] * 4 + [False] * 2
    # With no weights in `down`, each block of the compressed model changes nothing.
    np.testing.assert_array_equal(stack.streams.compressed[1], streams.compressed[1])
