"""An optimizer that knows the loss's curvature, and so can solve ADMM's W-step in closed form.

For a matrix with the gradient G, let A and B hold the eigenvectors of the running means of G Gᵀ and
Gᵀ G, as in SOAP (arXiv 2409.11321). Write X̃ = Aᵀ X B. In these coordinates the curvature is nearly
diagonal, and P, from the running mean of G̃², stands for it. With the momentum M, the W-step

  minimize over Δ   rate ⟨M, Δ⟩ + ½ ⟨Δ̃, P Δ̃⟩ + ρ/2 ‖Δ + gap‖²,   where gap = W − Z + U,

has the solution

  Δ = −A [ (rate M + ρ gap)~ / (P + ρ) ] Bᵀ.

The pull on a weight that goes thus moves the weights that stay, in the way that best makes up for
it, even at a rate of 0. A mask would cut that step to pieces, but ADMM's W is dense.

A long side of a matrix is cut into equal blocks, each of which has its own factor. So a leaf is
seen as [stack, block of inputs, input, block of outputs, output], or "sipjq" in an einsum.
"""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from admm.budgets.plan import matrix_paths
from admm.common import meshes, paths, tensors
from admm.common.in_place import when
from admm.common.paths import Named, Tree
from admm.dual import at_least_float32
from admm.graph.axes import Axes
from admm.graph.layers import Layers

_MOMENTUM = 0.9
_DECAY = 0.99  # Of the running means of squares.
_RHO = 0.2  # Over the mean of P. It takes the place of the dual's ρ.
_SHARPNESS = 0.5  # See `_diagonal`.
_MEASURING_INTERVAL = 4  # Steps between two updates of the running means.
_LEAST_MEASURED = 0.25  # Of Adam's mean square.
_RENEWAL_INTERVAL = 20  # Steps between two eigendecompositions.
_LONGEST_BLOCK = 1024
_LONGEST_OVER_SHORT_SIDE = 4  # This bounds the factors' memory, over that of the matrix.
_TINY = 1e-20


class Curvature(NamedTuple):
    """What is known of one leaf's gradients."""

    input_factor: Array  # The running mean of G Gᵀ, as [stack, block, input, input].
    output_factor: Array  # That of Gᵀ G, as [stack, block, output, output].
    a: Array  # The eigenvectors of the first, as its columns.
    b: Array  # Those of the second.
    squares: Array  # The running mean of G̃².


class SecondOrderState(NamedTuple):
    adam: optax.ScaleByAdamState  # Of all leaves. It holds M, and the moments that rank weights.
    curvature: dict[str, Curvature]  # Of the matrices, by path.


def second_order(
    learning_rate: optax.ScalarOrSchedule, *, layers: Layers | None = None
) -> optax.GradientTransformationExtraArgs:
    """An optimizer for `prune`, under which the weights that stay make up for those that go.

    It needs fewer steps than Adam, but each takes longer, and its state is up to 7 times that of
    Adam in float32. Leaves that are no matrices or kernels take Adam's step. Outside `prune`, it is
    a damped SOAP.

    Args:
      learning_rate: a number or an optax schedule, of the size that suits Adam.
      layers: the result of `trace`, which tells stacks apart. Without it, each leaf is taken for
        one matrix.

    Returns:
      An optax transformation.

    Example:
      >>> x = jnp.linspace(-1, 1, 9)[:, None] * jnp.ones(2)  # Two inputs that are the same.
      >>> params = {"w": jnp.array([[1.0], [2.0]])}
      >>> gradients = jax.grad(lambda p: jnp.mean((x @ p["w"] - 3 * x[:, :1]) ** 2))
      >>> rate = optax.cosine_decay_schedule(0.05, 300)
      >>> tx = admm.prune(admm.second_order(rate), keep=1, total_steps=300)
      >>> state, update = tx.init(params), jax.jit(tx.update)
      >>> for _ in range(300):
      ...     updates, state = update(gradients(params), state, params)
      ...     params = optax.apply_updates(params, updates)
      >>> params["w"].round(1).tolist()
      [[0.0], [3.0]]
    """
    adam = optax.scale_by_adam(_MOMENTUM, _DECAY)

    def init(params: Tree) -> SecondOrderState:
        params = tensors.as_arrays(params)
        leaves = paths.named(params)
        start = functools.partial(_no_curvature, _matrix_axes(leaves, layers))
        # To `sharded_like`, a plain number stands for an array that is not sharded.
        replicated = jax.tree.map(lambda _: 0, jax.eval_shape(start, _shapes(leaves)))
        return SecondOrderState(adam.init(params), meshes.sharded_like(replicated, start, leaves))

    def update(
        gradients: Tree,
        state: SecondOrderState,
        params: Tree = None,
        *,
        gaps: Named | None = None,
        **_: Any,
    ) -> tuple[Tree, SecondOrderState]:
        gradients = tensors.as_arrays(gradients)
        rate = learning_rate(state.adam.count) if callable(learning_rate) else learning_rate
        directions, adam_state = adam.update(gradients, state.adam)
        adam_updates = jax.tree.map(lambda d: (-rate * d).astype(d.dtype), directions)

        all_axes = _matrix_axes(paths.named(gradients), layers)
        g = _only(all_axes, gradients)
        steps, curvature = meshes.sharded_like(
            (g, state.curvature),
            functools.partial(_steps, all_axes),
            *(state.curvature, g, adam_state, gaps or {}, rate),
        )
        updates = paths.map_at(steps, lambda path, old: steps[path].astype(old.dtype), adam_updates)
        return updates, SecondOrderState(adam_state, curvature)

    return optax.GradientTransformationExtraArgs(init, update)


def solved_leaves(optimizer_state: optax.OptState) -> set[str]:
    """Returns the paths of the leaves whose `gaps` a `second_order` in the optimizer closes."""
    states = paths.nodes_of(optimizer_state, SecondOrderState)
    return {path for state in states for path in state.curvature}


def _steps(
    all_axes: Mapping[str, Axes],
    curvature: dict[str, Curvature],
    gradients: Named,
    adam: optax.ScaleByAdamState,
    gaps: Named,
    rate: Array,
) -> tuple[Named, dict[str, Curvature]]:
    """Returns Δ for each matrix and its new curvature. `adam` has taken in these gradients."""
    count = adam.count
    m = optax.tree.bias_correction(_only(all_axes, adam.mu), _MOMENTUM, count)
    nu = optax.tree.bias_correction(_only(all_axes, adam.nu), _DECAY, count)

    # The curvature changes slowly, so after the first steps it is measured only now and then.
    interval = jnp.where(count > _RENEWAL_INTERVAL, _MEASURING_INTERVAL, 1)
    last_measured = count - count % interval
    measure = functools.partial(_measured, all_axes)
    curvature = when(last_measured == count, measure, curvature, gradients, count, _DECAY**interval)

    steps = {}
    for path, axes in all_axes.items():
        c = curvature[path]
        squares = optax.tree.bias_correction(c.squares, _DECAY, last_measured)
        # A rotation keeps the mean square. If it is far below Adam's, the gradients have grown
        # between two measurements, and the step would have no bound.
        unmeasured = _LEAST_MEASURED * _mean(_in_blocks(nu[path], axes)) - _mean(squares)
        p = _diagonal(squares + jnp.maximum(unmeasured, 0))
        rho = _RHO * _mean(p)
        slope = rate * _in_blocks(m[path], axes)
        if path in gaps:
            slope += rho * _in_blocks(gaps[path], axes)
        delta = -_unrotated(c, _rotated(c, slope) / (p + rho))
        steps[path] = _as_leaf(delta, axes, gradients[path].shape)
    return steps, curvature


def _diagonal(squares: Array) -> Array:
    """Returns P: Adam's root of the mean squares, moved part of the way toward the squares.

    The root suits a noisy gradient, but the squares are the curvature, which tells how the weights
    can make up for one another.
    """
    root = jnp.sqrt(squares)
    return root * (root / _mean(root)) ** _SHARPNESS


def _mean(x: Array) -> Array:
    """Returns a positive mean for each layer of the stack."""
    return x.mean((1, 2, 3, 4), keepdims=True) + _TINY


def _measured(
    all_axes: Mapping[str, Axes],
    curvature: dict[str, Curvature],
    gradients: Named,
    count: Array,
    decay: Array,
) -> dict[str, Curvature]:
    """Takes these gradients into the running means, and renews the bases if that is due."""

    def running(mean: Array, x: Array) -> Array:
        return (decay * mean + (1 - decay) * x).astype(mean.dtype)

    def with_factors(c: Curvature, g: Array) -> Curvature:
        return c._replace(
            input_factor=running(c.input_factor, jnp.einsum("sipjq,sirjq->sipr", g, g)),
            output_factor=running(c.output_factor, jnp.einsum("sipjq,sipjt->sjqt", g, g)),
        )

    def with_squares(c: Curvature, g: Array) -> Curvature:
        return c._replace(squares=running(c.squares, _rotated(c, g) ** 2))

    blocks = {path: _in_blocks(gradients[path], axes) for path, axes in all_axes.items()}
    curvature = {path: with_factors(curvature[path], g) for path, g in blocks.items()}
    # At first the factors change quickly, so the bases are also renewed in steps 1, 2, 4, 8 and 16.
    is_early_power_of_two = (count < _RENEWAL_INTERVAL) & (count & (count - 1) == 0)
    is_due = is_early_power_of_two | (count % _RENEWAL_INTERVAL == 0)
    curvature = when(is_due, _with_new_bases, curvature)
    return {path: with_squares(curvature[path], g) for path, g in blocks.items()}


def _with_new_bases(curvature: dict[str, Curvature]) -> dict[str, Curvature]:
    """The variance along a new eigenvector is that along the old ones, weighted by cosines²."""
    factors = {path: (c.input_factor, c.output_factor) for path, c in curvature.items()}
    renewed = {}
    for path, (a, b) in _eigenvectors(factors).items():
        old = curvature[path]
        # These take the place of A and B, so that `_rotated` sums with them.
        squared_cosines = old._replace(a=(old.a.mT @ a) ** 2, b=(old.b.mT @ b) ** 2)
        renewed[path] = old._replace(a=a, b=b, squares=_rotated(squared_cosines, old.squares))
    return renewed


def _eigenvectors(factors: Tree) -> Tree:
    """Decomposes all factors of one size in one call, which an accelerator can take at once."""

    def at_once(matrices: Array) -> Array:
        return jnp.linalg.eigh(matrices).eigenvectors

    # On a CPU, jaxlib 0.10 hands a batch of matrices to XLA's threads, and waits for them in one of
    # those. So two batches on two cores can deadlock. A single matrix needs no other thread.
    in_turn = jax.vmap(jax.custom_batching.sequential_vmap(at_once))

    leaves, structure = jax.tree.flatten(factors)
    for size in {leaf.shape[-1] for leaf in leaves}:
        chosen = [number for number, leaf in enumerate(leaves) if leaf.shape[-1] == size]
        stacks = [leaves[number].reshape(-1, size, size) for number in chosen]
        vectors = jax.lax.platform_dependent(jnp.concatenate(stacks), cpu=in_turn, default=at_once)
        ends = list(itertools.accumulate(map(len, stacks)))
        for number, part in zip(chosen, jnp.split(vectors, ends[:-1]), strict=True):
            leaves[number] = part.reshape(leaves[number].shape).astype(leaves[number].dtype)
    return jax.tree.unflatten(structure, leaves)


def _rotated(c: Curvature, x: Array) -> Array:
    """Aᵀ X B."""
    return jnp.einsum("sipr,sipjq,sjqt->sirjt", c.a, x, c.b)


def _unrotated(c: Curvature, x: Array) -> Array:
    """A X Bᵀ."""
    return jnp.einsum("sipr,sirjt,sjqt->sipjq", c.a, x, c.b)


def _no_curvature(all_axes: Mapping[str, Axes], leaves: Named) -> dict[str, Curvature]:
    curvature = {}
    for path, axes in all_axes.items():
        x = _in_blocks(leaves[path], axes)
        stack, input_blocks, inputs, output_blocks, outputs = x.shape
        a = jnp.tile(jnp.eye(inputs, dtype=x.dtype), (stack, input_blocks, 1, 1))
        b = jnp.tile(jnp.eye(outputs, dtype=x.dtype), (stack, output_blocks, 1, 1))
        curvature[path] = Curvature(jnp.zeros_like(a), jnp.zeros_like(b), a, b, jnp.zeros_like(x))
    return curvature


# A leaf as blocks of matrices.


def _matrix_axes(leaves: Named, layers: Layers | None) -> dict[str, Axes]:
    traced = layers.of(leaves) if layers else {}
    found = {}
    for path in matrix_paths(leaves, layers):
        known = traced[path].axes if layers else None
        found[path] = known or _squarest(leaves[path].shape)
    return found


def _squarest(shape: tuple[int, ...]) -> Axes:
    """Splits off the first or the last axis: (3, 3, 8, 16) is 72 × 16, and (64, 4, 16) 64 × 64."""
    splits = [(math.prod(shape[:axis]), math.prod(shape[axis:])) for axis in (1, -1)]
    return Axes(min(splits, key=max), ("input", "output"))


def _in_blocks(leaf: Array, axes: Axes) -> Array:
    """A kernel's window counts among its inputs. Zeros pad a side that the blocks do not divide."""
    [x] = at_least_float32({"": axes.as_matrices(leaf)}).values()
    stack, window, inputs, outputs = x.shape
    sides = (window * inputs, outputs)
    longest = min(_LONGEST_BLOCK, _LONGEST_OVER_SHORT_SIDE * min(sides))
    shape, padding = [stack], [(0, 0)]
    for side in sides:
        blocks = math.ceil(side / longest)
        shape += [blocks, math.ceil(side / blocks)]
        padding.append((0, -side % blocks))
    return jnp.pad(x.reshape(stack, *sides), padding).reshape(shape)


def _as_leaf(x: Array, axes: Axes, shape: tuple[int, ...]) -> Array:
    """Undoes `_in_blocks`."""
    stack, window, inputs, outputs = axes.matrices_shape
    padded = x.reshape(stack, -1, math.prod(x.shape[3:]))
    return axes.as_leaf(padded[:, : window * inputs, :outputs], shape)


def _only(chosen: Mapping[str, Any], tree: Tree) -> Named:
    leaves = paths.named(tree)
    return {path: leaves[path] for path in chosen}


def _shapes(leaves: Named) -> Named:
    return {path: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for path, leaf in leaves.items()}
