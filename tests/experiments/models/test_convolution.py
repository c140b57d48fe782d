import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import admm
from experiments.models import convolution, lenet
from tests.helpers import assert_trees_close


def native(x, kernel, stride=1, padding="VALID"):
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(x, kernel, (stride, stride), padding, dimension_numbers=layout)


def native_block(x, kernel, bias):
    return nn.max_pool(nn.relu(native(x, kernel) + bias), (2, 2), (2, 2))


def check(ours, reference, *arguments):
    @jax.jit
    def both(*arguments):
        results = [jax.vjp(function, *arguments) for function in (ours, reference)]
        return [
            (y, pullback(jnp.cos(jnp.arange(y.size)).reshape(y.shape))) for y, pullback in results
        ]

    assert_trees_close(*both(*arguments), atol=2e-4)


@pytest.mark.parametrize(
    ("image", "kernel"),
    [
        ((9, 12, 3), (3, 2)),
        ((11, 8, 9), (3, 4)),
        pytest.param((28, 28, 1), (5, 5), marks=pytest.mark.slow),
        pytest.param((12, 12, 20), (5, 5), marks=pytest.mark.slow),
    ],
)
def test_block_values_and_gradients(rng, image, kernel):
    shapes = (3, *image), (*kernel, image[2], 4), (4,)
    check(
        convolution.conv_relu_pool, native_block, *(rng.normal(size=s).astype("f") for s in shapes)
    )


@pytest.mark.slow
def test_a_tied_pool_window_passes_its_gradient_once():
    check(
        convolution.conv_relu_pool,
        native_block,
        jnp.ones((1, 4, 4, 1)),
        jnp.ones((3, 3, 1, 1)),
        jnp.ones(1),
    )


@pytest.mark.parametrize(("stride", "padding"), [(1, "SAME"), (2, "SAME"), (2, "VALID")])
def test_conv_values_and_gradients(rng, stride, padding):
    check(
        lambda x, kernel: convolution.conv(x, kernel, stride=stride, padding=padding),
        lambda x, kernel: native(x, kernel, stride, padding),
        *(rng.normal(size=shape).astype("f") for shape in ((2, 8, 7, 3), (3, 3, 3, 4))),
    )


@pytest.mark.slow
def test_lenet5_is_the_network_of_the_paper(rng):
    from experiments.benchmarks.step import StockLeNet5

    model, x = lenet.lenet5(10), rng.random((2, 28, 28, 1), np.float32)
    weights = jax.jit(model.init)(jax.random.key(0), x)
    expected = jax.jit(StockLeNet5().apply)(weights, x)
    np.testing.assert_allclose(jax.jit(model.apply)(weights, x), expected, atol=1e-5)
    rows = admm.summary(weights["params"], layers=admm.trace(model.apply, weights, x[:1])).layers
    uses = {layer: row.macs / row.weights for layer, row in rows.items()}
    assert uses == {"conv1": 24**2, "conv2": 8**2, "fc1": 1, "fc2": 1}
