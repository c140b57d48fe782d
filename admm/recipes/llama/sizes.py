"""--megabytes: a type for each matrix, so that the file fits and its outputs change least.

Let a layer's weights [output, input] be off by small, independent errors Δ. For each token, let x
be its input. Let g, at its result, be backpropagated from random noise on the logits. That noise
has the covariance diag(p) − ppᵀ, where p is the predicted distribution. To second order,

  KL = ½ Σₒᵢ Δₒᵢ² · mean over the tokens of gₒ² xᵢ²

1. `sensitivities` approximates the matrix of those means by its row sums times its column sums,
   over its total. The model runs forward and then backward with one block in memory, and the
   streams between the blocks wait in temporary files.
2. `divergences` rounds a sample of a matrix's rows to each type, which gives Δ, and so the KL.
3. The matrices' divergences add up, so the best choice is a knapsack problem: `best_options`.
"""

import functools
import math
import tempfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm import extend
from admm.extend import Tree
from admm.jobs.errors import UserError
from admm.pretrained import devices
from admm.recipes import run
from admm.recipes.llama import checkpoint, gguf_output, network, types
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.llama.gguf_output import Layout
from admm.recipes.llama.network import Architecture, Linear

Options = Mapping[str, Sequence[types.Type]]  # By leaf, from the smallest type to the largest.

_TOKENS = 4096  # On which the sensitivities are measured.
_SAMPLED_ROWS = 64  # Of each matrix.
_MOST_STEPS = 2**17  # Into which the knapsack divides the spare bytes.
_SAME_INPUT_AS = {"key": "query", "value": "query", "up": "gate"}


class ErrorCost(NamedTuple):
    """Errors Δ from rounding a leaf cause the divergence Σₒᵢ rows[o] · inputs[i] · Δₒᵢ²."""

    leaf: str
    rows: np.ndarray
    inputs: np.ndarray


class _Marginals(NamedTuple):
    rows: Any  # For each output o, the sum over the tokens of gₒ² ‖x‖².
    inputs: Any  # For each input i, the sum over the tokens of xᵢ² ‖g‖².


def check(
    layout: Layout, limit: int, *, leaves: Collection[str], keep_zeros: Collection[str] = ()
) -> None:
    """Refuses a limit that no choice can meet. It reads no weights. The rest is as in `choose`."""
    smallest = _smallest_size(layout, _options(layout, leaves, keep_zeros))
    if limit < smallest:
        # Rounded up, so that the number in the message is accepted.
        enough = (smallest // 1000 + 1) / 1000
        raise UserError(
            f"The smallest file that this model can have is {smallest:,} bytes, so --megabytes "
            f"must be at least {enough:.3f}. Narrower MLPs, from --keep, can make it smaller."
        )


def choose(
    source: Checkpoint,
    layout: Layout,
    windows: np.ndarray,
    limit: int,
    *,
    leaves: Collection[str],
    keep_zeros: Collection[str] = (),
    scratch: Path | None = None,
) -> dict[str, types.Type]:
    """Returns a type for each of the `leaves`.

    Args:
      source: the model.
      layout: its file.
      windows: tokens [window, place], in random order. The first few thousand are used.
      limit: the most bytes of the whole file.
      leaves: the matrices to quantize. The others stay as they are.
      keep_zeros: the leaves whose type must have a level that is exactly zero.
      scratch: a folder for large temporary files. The system's own may lie in memory.
    """
    check(layout, limit, leaves=leaves, keep_zeros=keep_zeros)
    options = _options(layout, leaves, keep_zeros)
    used_windows = windows[: math.ceil(_TOKENS / windows.shape[1])]
    return best_within(layout, limit, options, estimate(source, used_windows, options, scratch))


def _options(layout: Layout, leaves: Collection[str], keep_zeros: Collection[str]) -> Options:
    options = {}
    for leaf in leaves:
        _, inputs = layout.shapes[leaf]
        suitable = [type for type in types.QUANTIZED if inputs % type.record == 0]
        if leaf in keep_zeros:
            suitable = [type for type in suitable if type.keeps_zeros]
        options[leaf] = suitable or [types.F16]
    return options


def _smallest_size(layout: Layout, options: Options) -> int:
    return gguf_output.size(layout, {leaf: options[leaf][0].kind for leaf in options})


def best_within(
    layout: Layout, limit: int, options: Options, losses: Mapping[str, np.ndarray]
) -> dict[str, types.Type]:
    """Returns the options with the least sum of losses, of all whose file fits."""
    sizes = []
    for leaf, leaf_options in options.items():
        in_type = functools.partial(gguf_output.tensor_bytes, layout.contents, layout.shapes[leaf])
        sizes.append([in_type(type.kind) for type in leaf_options])
    other_bytes = _smallest_size(layout, options) - sum(leaf_sizes[0] for leaf_sizes in sizes)
    losses_in_order = [losses[leaf].tolist() for leaf in options]
    places = best_options(sizes, losses_in_order, limit - other_bytes)
    return {leaf: options[leaf][place] for leaf, place in zip(options, places, strict=True)}


def best_options(
    sizes: Sequence[Sequence[int]], losses: Sequence[Sequence[float]], limit: int
) -> list[int]:
    """Chooses one option for each item, with the least total loss whose total size fits.

    Sizes are counted from each item's smallest option, in steps of their greatest common divisor.
    That is exact. If it takes too many steps, they get larger and sizes are rounded up. The choice
    then still fits, and is no worse than the best one for a limit that is one step per item lower.

    Args:
      sizes: of each item's options.
      losses: of each item's options. They must be finite.
      limit: at least the sum of the smallest sizes.

    Returns:
      The place of the chosen option, for each item.
    """
    extras = [np.array(options) - min(options) for options in sizes]
    spare = limit - sum(map(min, sizes))
    if spare < 0:
        raise ValueError(f"The smallest options exceed the limit by {-spare}.")
    best_of_all = [int(np.argmin(options)) for options in losses]
    if sum(extra[option] for extra, option in zip(extras, best_of_all, strict=True)) <= spare:
        return best_of_all

    step = math.gcd(*np.concatenate(extras).tolist())
    if spare // step > _MOST_STEPS:
        step = -(-spare // _MOST_STEPS)
    steps = [-(-extra // step) for extra in extras]
    room = spare // step

    # least[n] is the least loss of the items so far, within n steps.
    least = np.zeros(room + 1)
    choices = []
    for item_steps, item_losses in zip(steps, losses, strict=True):
        totals = np.full((len(item_steps), room + 1), np.inf)  # [option, steps]
        for option, (needed, loss) in enumerate(zip(item_steps, item_losses, strict=True)):
            if needed <= room:
                totals[option, needed:] = least[: room + 1 - needed] + loss
        choices.append(totals.argmin(axis=0).astype(np.uint8))
        least = totals.min(axis=0)

    # Walk back from the last item, which had all the room.
    chosen = []
    for item_steps, choice in zip(steps[::-1], choices[::-1], strict=True):
        chosen.append(int(choice[room]))
        room -= item_steps[chosen[-1]]
    return chosen[::-1]


def estimate(
    source: Checkpoint, windows: np.ndarray, options: Options, scratch: Path | None = None
) -> dict[str, np.ndarray]:
    """Returns, for each leaf, the KL divergence that each of its options would add."""
    found: dict[str, np.ndarray] = {}
    for measured in sensitivities(source, windows, scratch):
        leaf = measured.leaf
        if leaf not in options:
            continue
        added = divergences(source.read(leaf), measured, options[leaf])
        if not np.isfinite(added).all():
            raise UserError(f"The model's weights or gradients are not finite at {leaf}.")
        found[leaf] = found.get(leaf, 0) + added  # A tied table has two roles.
    return found


def divergences(
    weights: np.ndarray, sensitivity: ErrorCost, options: Sequence[types.Type]
) -> np.ndarray:
    """Returns the divergence for each option, if only these weights [row, input] had that type."""
    # A row's rounding errors grow with its size, so that and its sensitivity decide how often it
    # is sampled. In a head, a few hundred tokens matter more than all the others.
    squared_norms = np.einsum("oi,oi->o", weights, weights, dtype=np.float32, casting="unsafe")
    row_importance = sensitivity.rows * squared_norms
    total = row_importance.sum() * sensitivity.inputs.mean()
    if not np.isfinite(total):
        return np.full(len(options), np.nan)
    if total == 0:
        return np.zeros(len(options))
    quantiles = (np.arange(_SAMPLED_ROWS) + 0.5) / _SAMPLED_ROWS
    rows = np.searchsorted(np.cumsum(row_importance), quantiles * row_importance.sum())

    sample = weights[rows].astype(np.float32).T
    importance = sensitivity.inputs / sensitivity.inputs.mean()
    norms = np.sqrt(importance, dtype=np.float32)[:, None]
    errors = np.array([_squared_errors(option, sample, norms) for option in options])
    # Large rows were sampled more often, which the division makes up for.
    return total * np.mean(errors / squared_norms[rows], axis=1)


@functools.partial(jax.jit, static_argnums=0)
def _squared_errors(type: types.Type, weights: Array, norms: Array) -> Array:
    """Returns the weighted squared error of rounding each output of [input, output]."""
    rounded = type.weights(extend.project_onto_grid(type, weights, norms))
    return jnp.sum((norms * (rounded - weights)) ** 2, axis=0)


def sensitivities(
    source: Checkpoint, windows: np.ndarray, scratch: Path | None = None
) -> Iterator[ErrorCost]:
    """Yields each matrix, from the head to the table. A tied table comes once in each role."""
    architecture = source.architecture
    xp = devices.library()

    def sensitivity(leaf: str, sums: _Marginals, uncorrected: Any = 1) -> ErrorCost:
        """`uncorrected` is the share of each input's rounding error that a solver leaves."""
        rows, inputs = (np.asarray(part, np.float64) for part in sums)
        shares = inputs / (inputs.sum() or 1)
        return ErrorCost(leaf, rows / (2 * windows.size), shares * np.asarray(uncorrected))

    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        files = [Path(folder, f"{number}.npy") for number in range(architecture.blocks)]
        streams = source.read(network.TABLE)[windows].astype(np.float32)
        for number, file in enumerate(files):
            np.save(file, streams)
            params = checkpoint.on_device(checkpoint.read_block(source, number))
            streams = xp.stack([_forward(architecture, params, stream) for stream in streams])

        gradients, sums, hessian = _through_head(source, streams)
        yield sensitivity(architecture.head, sums, uncorrected_share(hessian))

        for number in run.Progress("Weighing the blocks", range(architecture.blocks)[::-1]):
            streams = np.load(files[number])
            gradients, by_layer, hessians = _through_block(source, number, streams, gradients)
            uncorrected = {name: uncorrected_share(hessians.pop(name)) for name in list(hessians)}
            for name, sums in by_layer.items():
                shares = uncorrected[_SAME_INPUT_AS.get(name, name)]
                yield sensitivity(f"block{number}/{name}/weight", sums, shares)

    # A token looks up one row, and g is the gradient at that row.
    squares = np.asarray(gradients).reshape(windows.size, -1) ** 2
    rows = np.bincount(windows.ravel(), squares.sum(axis=1), architecture.vocabulary)
    yield sensitivity(network.TABLE, _Marginals(rows, squares.sum(axis=0)))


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


def _through_head(source: Checkpoint, streams: np.ndarray) -> tuple[np.ndarray, _Marginals, Array]:
    """Returns the gradients at the last streams, and the head's sums and Hessian."""
    architecture = source.architecture
    xp = devices.library()
    params = checkpoint.head_params(source)
    rng = np.random.default_rng(0)
    gradients = []
    totals: Any = None
    for stream in streams:
        coins = rng.integers(2, size=(len(stream), architecture.vocabulary), dtype=bool)
        gradient, found = _head_backward(architecture, params, stream, coins)
        gradients.append(xp.asarray(gradient))
        totals = found if totals is None else _add(totals, found)
    sums, hessian = totals
    return xp.stack(gradients), sums, hessian


def _through_block(
    source: Checkpoint, number: int, streams: np.ndarray, gradients: np.ndarray
) -> tuple[np.ndarray, dict[str, _Marginals], dict[str, Array]]:
    """Takes the gradients from after a block to before it. Adds its layers' sums and Hessians."""
    params = checkpoint.on_device(checkpoint.read_block(source, number))
    xp = devices.library()
    earlier_gradients = []
    totals: Any = None
    for stream, gradient in zip(streams, gradients, strict=True):
        earlier, found = _block_backward(source.architecture, params, stream, gradient)
        earlier_gradients.append(xp.asarray(earlier))
        totals = found if totals is None else _add(totals, found)
    sums, hessians = totals
    return xp.stack(earlier_gradients), sums, hessians


@functools.partial(jax.jit, donate_argnums=0)
def _add(totals: Tree, found: Tree) -> Tree:
    return jax.tree.map(jnp.add, totals, found)


@functools.partial(jax.jit, static_argnums=0)
def _forward(architecture: Architecture, params: Tree, stream: Array) -> Array:
    return network.apply_block(architecture, params, stream[None])[0]


@functools.partial(jax.jit, static_argnums=0)
def _head_backward(
    architecture: Architecture, params: Tree, stream: Array, coins: Array
) -> tuple[Array, tuple[_Marginals, Array]]:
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
) -> tuple[Array, tuple[dict[str, _Marginals], dict[str, Array]]]:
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
            return network.apply_block(architecture, params, stream[None])[0], inputs

    zeros = {}
    for name, layer in params.items():
        if "weight" in layer:
            zeros[name] = jnp.zeros((len(stream), len(layer["weight"])))
    _, backward, inputs = jax.vjp(probed, stream, zeros, has_aux=True)
    earlier_gradient, at_results = backward(gradient)

    sums = {name: _sums(x, at_results[name]) for name, x in inputs.items()}
    hessians = {name: _hessian(x) for name, x in inputs.items() if name not in _SAME_INPUT_AS}
    return earlier_gradient, (sums, hessians)


def _sums(x: Array, g: Array) -> _Marginals:
    return _Marginals(rows=jnp.sum(x**2, axis=1) @ g**2, inputs=jnp.sum(g**2, axis=1) @ x**2)


def _hessian(x: Array) -> Array:
    return jnp.matmul(x.T, x, precision="highest")
