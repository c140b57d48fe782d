"""The one problem that every layer poses, whatever set its weights are confined to.

X holds the layer's inputs as the compressed layers before it give them. The target T is the result
that the layer had in the dense model, X_dense W₀. The problem is

  minimize ‖X W + b − T‖²   over the weights W in some set, and the change b of any bias.

So each layer makes up for the errors of those before it. If its result is added to a residual
stream, T also holds the error that the stream has gathered so far, so the layer can undo that too.

We never store T, but the gap R = T − X W₀ that the dense weights would leave:

  R = (X_dense − X) W₀ + (stream_dense − stream),     X W + b − T = X (W − W₀) + b − R.

R is small, so float32 loses little, and it is zero until some layer has changed. All that a solver
needs of the data are the sums in `Moments`, such as the Hessian H = XᵀX. If a row has the weight s,
then its part of each sum is multiplied by s.

Arrays have a leading axis for the feature groups of a convolution. It has length 1 otherwise.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.graph.axes import Shape

product = functools.partial(jnp.matmul, precision="highest")


class Moments(NamedTuple):
    """Sums over rows. Every field has the feature groups as a further, first axis."""

    count: Any  # Σ 1   [1, 1]
    x: Any  # Σ X       [1, input]
    r: Any  # Σ R       [1, output]
    xx: Any  # XᵀX      [input, input]
    xr: Any  # XᵀR      [input, output]
    rr: Any  # Σ R²     [1, output]


class Problem(NamedTuple):
    """The problem of a task. The outputs of several layers stand side by side."""

    dense: Array  # W₀, as [feature group, input, output].
    fit: Moments
    held_out: Moments | None  # Of the rows that a trial solution does not see.

    @property
    def everything(self) -> Moments:
        if self.held_out is None:
            return self.fit
        return plus(self.fit, self.held_out)


class Solution(NamedTuple):
    weights: Any  # W, as [feature group, input, output].
    shift: Any = 0.0  # b, as [feature group, 1, output].
    description: Any = None  # What else the solver knows of W, such as its codes and scales.


@jax.jit
def plus(first: Moments, second: Moments) -> Moments:
    return jax.tree.map(jnp.add, first, second)


def relative_errors(
    sums: Moments, dense: Array, outputs: Sequence[np.ndarray]
) -> Callable[[Solution], list[float]]:
    """Returns a function that gives a solution's ‖X W + b − T‖ / ‖T‖, for each mask of `outputs`.

    A mask is [feature group, output].
    """
    # ‖T‖² is the error of W = 0.
    targets = np.asarray(_squared_errors(sums, dense, jnp.zeros_like(dense), 0.0))

    def measure(solution: Solution) -> list[float]:
        errors = np.asarray(_squared_errors(sums, dense, solution.weights, solution.shift))
        relative = []
        for counted in outputs:
            error = max(float(errors[counted].sum()), 0.0)  # Rounding can make it negative.
            target = float(targets[counted].sum())
            relative.append((error / target) ** 0.5 if target > 0 else 0.0)
        return relative

    return measure


@jax.jit
def _squared_errors(sums: Moments, dense: Array, weights: Array, shift: Any) -> Array:
    """Returns ‖X (W − W₀) + b − R‖² for each output, with the square multiplied out."""
    change = weights - dense
    slope = product(sums.xx, change) + 2 * sums.x.mT * shift - 2 * sums.xr
    from_weights = jnp.sum(change * slope, axis=1, keepdims=True)
    from_shift = sums.count * shift**2 - 2 * shift * sums.r
    return (from_weights + from_shift + sums.rr)[:, 0]


def side_by_side(layers: Sequence[Any], feature_groups: int) -> Any:
    """Joins layers [window, input, output] into one array [feature group, input, output].

    Two layers (9, 2, 10) and (9, 2, 6), in 2 feature groups, become (2, 18, 5 + 3).
    """
    xp: Any = np if isinstance(layers[0], np.ndarray) else jnp
    return xp.concatenate([grouped(layer, feature_groups) for layer in layers], axis=2)


def as_layers(weights: Any, shapes: Sequence[Shape]) -> list[Any]:
    """Undoes `side_by_side`, for layers of these shapes."""
    layers = []
    start = 0
    for shape in shapes:
        end = start + shape[2] // len(weights)
        layers.append(ungrouped(weights[:, :, start:end], shape))
        start = end
    return layers


def grouped(layer: Any, feature_groups: int) -> Any:
    """From [window, input, output] to [feature group, window × input, output of that group]."""
    window, inputs, _ = layer.shape
    return layer.reshape(window * inputs, feature_groups, -1).swapaxes(0, 1)


def ungrouped(weights: Any, shape: Shape) -> Any:
    return weights.swapaxes(0, 1).reshape(shape)
