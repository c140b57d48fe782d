"""How much an error in each weight changes the model's predictions.

Let a layer's weights [output, input] be off by small, independent errors Δ. For each token, let x
be its input. Let g, at its result, be backpropagated from random noise on the logits. That noise
has the covariance diag(p) − ppᵀ, where p is the predicted distribution. To second order,

  KL = ½ Σₒᵢ Δₒᵢ² · mean over the tokens of gₒ² xᵢ²

We approximate the matrix of those means by its row sums times its column sums, over its total.

The model runs forward and then backward with one block in memory. The streams between the blocks
wait in temporary files.
"""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm import extend
from admm.extend import Tree
from admm.recipes import progress
from admm.recipes.llama import model
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.llama.network import Architecture, Linear

_SAME_INPUT_AS = {"key": "query", "value": "query", "up": "gate"}


class Sensitivity(NamedTuple):
    """Errors Δ from rounding a leaf cause the divergence Σₒᵢ rows[o] · inputs[i] · Δₒᵢ²."""

    leaf: str
    rows: np.ndarray
    inputs: np.ndarray


class _Sums(NamedTuple):
    rows: Any  # For each output o, the sum over the tokens of gₒ² ‖x‖².
    inputs: Any  # For each input i, the sum over the tokens of xᵢ² ‖g‖².


def measure(
    source: Checkpoint, windows: np.ndarray, scratch: Path | None = None
) -> Iterator[Sensitivity]:
    """Yields each matrix, from the head to the table. A tied table comes once in each role."""
    architecture = source.architecture

    def sensitivity(leaf: str, sums: _Sums, uncorrected: Any = 1) -> Sensitivity:
        """`uncorrected` is the share of each input's rounding error that a solver leaves."""
        rows, inputs = (np.asarray(part, np.float64) for part in sums)
        shares = inputs / (inputs.sum() or 1)
        return Sensitivity(leaf, rows / (2 * windows.size), shares * np.asarray(uncorrected))

    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        files = [Path(folder, f"{number}.npy") for number in range(architecture.blocks)]
        streams = model.embedded(source, windows)
        for number, file in enumerate(files):
            np.save(file, streams)
            params = jax.device_put(model.block_params(source, number))
            streams = np.stack([_forward(architecture, params, stream) for stream in streams])

        gradients, sums, hessian = _through_head(source, streams)
        yield sensitivity(model.head_leaf(architecture), sums, uncorrected_share(hessian))

        show_progress = progress.meter("Weighing the blocks")
        for number, file in reversed(list(enumerate(files))):
            gradients, by_layer, hessians = _through_block(source, number, np.load(file), gradients)
            uncorrected = {name: uncorrected_share(hessians.pop(name)) for name in list(hessians)}
            for name, sums in by_layer.items():
                shares = uncorrected[_SAME_INPUT_AS.get(name, name)]
                yield sensitivity(f"block{number}/{name}/weight", sums, shares)
            show_progress(architecture.blocks - number, architecture.blocks)

    # A token looks up one row, and g is the gradient at that row.
    squares = gradients.reshape(windows.size, -1) ** 2
    rows = np.bincount(windows.ravel(), squares.sum(axis=1), architecture.vocabulary)
    yield sensitivity(model.TABLE, _Sums(rows, squares.sum(axis=0)))


@jax.jit
def uncorrected_share(hessian: Array) -> Array:
    """Estimates, for each input, the share of its squared rounding error that a solver leaves.

    Other weights can make up for an error as far as their inputs predict this one. If the largest
    inputs are rounded first, as in GPTQ, each is left with the variance that all smaller ones do
    not explain. Those are the squared pivots of a Cholesky factorization in rising order.
    """
    squares = jnp.diagonal(hessian)
    norms = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    order = jnp.argsort(squares)
    correlations = (hessian / norms / norms[:, None])[order][:, order]
    damped = jnp.fill_diagonal(correlations, 1 + extend.DAMPING, inplace=False)
    unexplained = jnp.diagonal(jnp.linalg.cholesky(damped)) ** 2 - extend.DAMPING
    return jnp.maximum(unexplained, 0)[jnp.argsort(order)]


def _through_head(source: Checkpoint, streams: np.ndarray) -> tuple[np.ndarray, _Sums, Array]:
    """Returns the gradients at the last streams, and the head's sums and Hessian."""
    architecture = source.architecture
    params = model.head_params(source)
    rng = np.random.default_rng(0)
    gradients = []
    totals: Any = None
    for stream in streams:
        coins = rng.integers(2, size=(len(stream), architecture.vocabulary), dtype=bool)
        gradient, found = _head_backward(architecture, params, stream, coins)
        gradients.append(np.asarray(gradient))
        totals = found if totals is None else _add(totals, found)
    sums, hessian = totals
    return np.stack(gradients), sums, hessian


def _through_block(
    source: Checkpoint, number: int, streams: np.ndarray, gradients: np.ndarray
) -> tuple[np.ndarray, dict[str, _Sums], dict[str, Array]]:
    """Takes the gradients from after a block to before it. Adds its layers' sums and Hessians."""
    params = jax.device_put(model.block_params(source, number))
    earlier_gradients = []
    totals: Any = None
    for stream, gradient in zip(streams, gradients, strict=True):
        earlier, found = _block_backward(source.architecture, params, stream, gradient)
        earlier_gradients.append(np.asarray(earlier))
        totals = found if totals is None else _add(totals, found)
    sums, hessians = totals
    return np.stack(earlier_gradients), sums, hessians


@functools.partial(jax.jit, donate_argnums=0)
def _add(totals: Tree, found: Tree) -> Tree:
    return jax.tree.map(jnp.add, totals, found)


@functools.partial(jax.jit, static_argnums=0)
def _forward(architecture: Architecture, params: Tree, stream: Array) -> Array:
    return model.apply_block(architecture, params, stream[None])[0]


@functools.partial(jax.jit, static_argnums=0)
def _head_backward(
    architecture: Architecture, params: Tree, stream: Array, coins: Array
) -> tuple[Array, tuple[_Sums, Array]]:
    """Takes one window [token, width], and a random bit for each of its logits."""

    def normed(stream: Array) -> Any:
        norm = nn.RMSNorm(architecture.epsilon)
        return norm.apply({"params": {"scale": params["scale"]}}, stream)

    x, backward = jax.vjp(normed, stream)
    p = jax.nn.softmax(x @ params["weight"].T)
    noise = jnp.where(coins, jnp.sqrt(p), -jnp.sqrt(p))  # Its covariance is diag(p).
    g = noise - p * noise.sum(axis=1, keepdims=True)  # Its covariance is diag(p) − ppᵀ.
    [gradient] = backward(g @ params["weight"])
    return gradient, (_sums(x, g), _hessian(x))


@functools.partial(jax.jit, static_argnums=0)
def _block_backward(
    architecture: Architecture, params: Tree, stream: Array, gradient: Array
) -> tuple[Array, tuple[dict[str, _Sums], dict[str, Array]]]:
    """Takes one window [token, width], and the gradient after the block.

    Zeros are added to each layer's result. The gradient at those zeros is that at the result.
    """

    def probed(stream: Array, zeros: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
        inputs = {}

        def intercept(call: Any, args: Any, kwargs: Any, context: Any) -> Any:
            result = call(*args, **kwargs)
            if isinstance(context.module, Linear) and context.method_name == "__call__":
                name = str(context.module.name)
                [inputs[name]] = args[0]  # It is a batch of one window.
                result += zeros[name]
            return result

        with nn.intercept_methods(intercept):
            return model.apply_block(architecture, params, stream[None])[0], inputs

    zeros = {}
    for name, layer in params.items():
        if "weight" in layer:
            zeros[name] = jnp.zeros((len(stream), len(layer["weight"])))
    _, backward, inputs = jax.vjp(probed, stream, zeros, has_aux=True)
    earlier_gradient, at_results = backward(gradient)

    sums = {name: _sums(x, at_results[name]) for name, x in inputs.items()}
    hessians = {name: _hessian(x) for name, x in inputs.items() if name not in _SAME_INPUT_AS}
    return earlier_gradient, (sums, hessians)


def _sums(x: Array, g: Array) -> _Sums:
    return _Sums(rows=jnp.sum(x**2, axis=1) @ g**2, inputs=jnp.sum(g**2, axis=1) @ x**2)


def _hessian(x: Array) -> Array:
    return jnp.matmul(x.T, x, precision="highest")
