"""Greedy elimination: removes, one at a time, the channel that the others replace best.

A layer's error is the quadratic WᵀAW − 2 WᵀC, which is least at W = A⁻¹C. Forcing the rows G of a
channel to zero, and solving for the others again, raises it by

  cost(G) = tr(W_Gᵀ [(A⁻¹)_GG]⁻¹ W_G),

as in the optimal brain surgeon. W and A⁻¹ then follow from the old ones with no new inverse.

One such update for each channel would be slow. But among any few channels, the costs depend only on
their own rows of W and A⁻¹. So the cheapest make a shortlist, half of it is eliminated as a small
problem of its own, and the whole is updated once for all of those.

ADMM plays no part here. It did not improve on the greedy choice for ResNet-20 or all-MiniLM-L6-v2,
at any ρ from 0.03 to 3.

The shapes change with every choice, and JAX would compile each. So this is NumPy's work, unless a
layer is so wide that an accelerator pays. Even then, shortlists and indices stay on the host.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

from admm.pretrained import devices
from admm.pretrained.problem import Damping, Moments, Solution

_SHORTLIST = 6  # One in this many channels.
_FEW = 16  # So many need no shortlist.

# Even an input that hardly varies is held, by this share of the damping of an average one.
_COMMON_SHARE = 0.1
# With this much damping, A is well enough conditioned for float32, which is twice as fast. That
# matters only for wide layers.
_FLOAT32_DAMPING = 0.01
_FLOAT32_INPUTS = 1024
_DEVICE_INPUTS = 4096  # From here on, an inverse takes the host about as long as compiling would.


class Quadratic(NamedTuple):
    """The error WᵀAW − 2 WᵀC of a layer, or of one of its feature groups."""

    a: np.ndarray  # [input, input]
    c: np.ndarray  # [input, output]
    channels: np.ndarray  # The channel that each input belongs to.

    def on(self, rows: np.ndarray) -> "Quadratic":
        """Returns the same error for weights that have only these rows."""
        return Quadratic(_square(self.a, rows), self.c[rows], self.channels[rows])


# As `choose(errors, channels, count)`. It returns that many of a pool's channels, to be removed.
Chooser = Callable[[Sequence[Quadratic], np.ndarray, int], np.ndarray]


class _Optimum(NamedTuple):
    """The best weights W for the inputs that are left, and A⁻¹ for those inputs."""

    inverse: Any
    w: Any
    channels: np.ndarray  # Of each input.


def choose(errors: Sequence[Quadratic], channels: np.ndarray, count: int) -> np.ndarray:
    """Returns the `count` channels to remove."""
    order, _ = eliminate(errors, channels, count)
    return order


def eliminate(
    errors: Sequence[Quadratic], channels: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the first `count` of the `channels` to go, and what each adds to the errors' sum."""
    optima = []
    with jax.default_matmul_precision("highest"):
        for error in errors:
            # The device had room for one layer's sums, but may have none for many layers'.
            xp = _library(len(error.a), error.a.dtype) if len(errors) == 1 else np
            inverse = _inverted(xp.asarray(error.a))
            optimum = _Optimum(inverse, inverse @ error.c, error.channels)
            optima.append(_among(optimum, channels))
        order, costs = _eliminate(optima, channels, count)
    return np.array(order, int), np.array(costs)


def _library(inputs: int, dtype: Any) -> Any:
    """Returns NumPy or `jax.numpy`, for a layer whose A has this size and dtype."""
    return devices.library() if inputs >= _DEVICE_INPUTS and dtype == np.float32 else np


def _eliminate(
    optima: list[_Optimum], channels: np.ndarray, count: int
) -> tuple[list[int], list[float]]:
    order: list[int] = []
    costs: list[float] = []
    while len(order) < count:
        optima = [_on_host_if_narrow(optimum) for optimum in optima]
        costs_now = np.zeros(len(channels))
        for optimum in optima:
            costs_now += _costs(optimum, channels)

        if len(channels) <= _FEW:
            going = [channels[costs_now.argmin()]]
            spent = [costs_now.min()]
        else:
            length = max(len(channels) // _SHORTLIST, _FEW // 2)
            shortlist = channels[np.argsort(costs_now)[:length]]
            small_optima = [_among(optimum, shortlist) for optimum in optima]
            going, spent = _eliminate(small_optima, shortlist, min(length // 2, count - len(order)))
        order += going
        costs += spent

        if len(order) < count:
            optima = [_without(optimum, np.array(going)) for optimum in optima]
            channels = np.setdiff1d(channels, going)
    return order, costs


def _on_host_if_narrow(optimum: _Optimum) -> _Optimum:
    if len(optimum.inverse) >= _DEVICE_INPUTS:
        return optimum
    return _Optimum(*map(np.asarray, optimum))


def _costs(optimum: _Optimum, channels: np.ndarray) -> np.ndarray:
    """Returns cost(G) for each of the `channels`."""
    # Sorted by channel, the rows of each channel are one run.
    sorted_rows = np.argsort(optimum.channels, kind="stable")
    starts = np.searchsorted(optimum.channels[sorted_rows], channels, "left")
    lengths = np.searchsorted(optimum.channels[sorted_rows], channels, "right") - starts

    costs = np.zeros(len(channels))
    for length in set(lengths) - {0}:  # Channels with equally many rows are solved as one batch.
        in_batch = lengths == length
        rows = sorted_rows[starts[in_batch, None] + np.arange(length)]  # [channel, row]
        blocks = optimum.inverse[rows[:, :, None], rows[:, None, :]]  # [channel, row, row]
        w = optimum.w[rows]  # [channel, row, output]
        solved = np.linalg.solve(np.asarray(blocks), np.asarray(w @ w.swapaxes(1, 2)))
        costs[in_batch] = np.trace(solved, axis1=1, axis2=2)
    return costs


def _among(optimum: _Optimum, channels: np.ndarray) -> _Optimum:
    """Keeps what the costs of these channels depend on. The other channels stay in the layer."""
    rows = np.isin(optimum.channels, channels)
    return _Optimum(_square(optimum.inverse, rows), optimum.w[rows], optimum.channels[rows])


def _without(optimum: _Optimum, channels: np.ndarray) -> _Optimum:
    """Removes channels G from the layer. With B = A⁻¹, the rows K that are kept respond as

    W_K −= B_KG B_GG⁻¹ W_G,     B_KK −= B_KG B_GG⁻¹ B_GK.
    """
    gone = np.isin(optimum.channels, channels)
    kept = ~gone
    coupling = _columns(optimum.inverse[gone], kept)
    response = _divided(_square(optimum.inverse, gone), coupling).T
    inverse = _square(optimum.inverse, kept) - response @ coupling
    w = optimum.w[kept] - response @ optimum.w[gone]
    return _Optimum(inverse, w, optimum.channels[kept])


def _square(matrix: Any, marked: np.ndarray) -> Any:
    """Returns the marked rows and columns."""
    if marked.all():
        return matrix
    return _columns(matrix.take(np.flatnonzero(marked), axis=0), marked)


def _columns(matrix: Any, marked: np.ndarray) -> Any:
    return matrix.take(np.flatnonzero(marked), axis=1)


def _divided(a: Any, c: Any) -> Any:
    """Returns A⁻¹C for a positive definite A. `np.linalg.solve` would work in float64, by LU."""
    if not isinstance(a, np.ndarray):
        solution = cho_solve(cho_factor(a), c)
        failed = jnp.isnan(solution).any()  # Rounding can make A indefinite.
        return jnp.linalg.solve(a, c) if failed else solution

    import scipy.linalg  # It is slow to import.

    if len(a) <= _FEW or not c.size:
        return np.linalg.solve(a, c)
    [solve] = scipy.linalg.get_lapack_funcs(["posv"], [a, c])
    _, solution, failed = solve(a.T, c)
    return np.linalg.solve(a, c) if failed else solution


def _inverted(a: Any) -> Any:
    """Inverts a positive definite matrix by its Cholesky factor, in a third of the usual time."""
    if not isinstance(a, np.ndarray):
        return _divided(a, jnp.eye(len(a), dtype=a.dtype))

    import scipy.linalg  # It is slow to import.

    if not a.size:
        return a
    factorize, invert = scipy.linalg.get_lapack_funcs(("potrf", "potri"), [a])
    factor, failed = factorize(a.T)
    if failed:  # Rounding has made it indefinite.
        return np.linalg.inv(a)
    upper, _ = invert(factor, overwrite_c=True)
    return np.ascontiguousarray(upper + np.triu(upper, 1).T)


# The refit: a layer's problem on the set "only these inputs", which least squares solves exactly.
#
# The best change b of a bias matches the means of X W and T, so a layer with a bias is fitted to
# centred values. What is left, divided by the count of rows, is the quadratic WᵀAW − 2 WᵀC with
#
#   A = cov(X, X) + diag λ,     C = A W₀ + cov(X, R),
#
# where λ is the damping.


def quadratics(
    sums: Moments, dense: Any, channels: np.ndarray, has_bias: bool, damping: Damping
) -> list[Quadratic]:
    """Returns the error of each feature group. `channels` is [feature group, input]."""
    a, gap = _damped_covariances(sums, has_bias, damping)
    xp = _library(a.shape[1], a.dtype)
    with jax.default_matmul_precision("highest"):
        c = a @ xp.asarray(dense, a.dtype) + gap
    return list(map(Quadratic, np.asarray(a), np.asarray(c), channels))


def refit(
    sums: Moments, dense: Any, kept: np.ndarray, has_bias: bool, damping: Damping
) -> Solution:
    """Returns the best weights on the inputs `kept`, which is [feature group, input], and b."""
    a, gap = _damped_covariances(sums, has_bias, damping)
    xp = _library(a.shape[1], a.dtype)
    dense = xp.asarray(dense, a.dtype)
    weights = np.zeros(dense.shape, a.dtype)
    with jax.default_matmul_precision("highest"):
        for group, rows in enumerate(kept):
            kept_rows_of_a = a[group][rows]
            c = kept_rows_of_a @ dense[group] + gap[group][rows]
            weights[group][rows] = _divided(_columns(kept_rows_of_a, rows), c)
        if not has_bias:
            return Solution(weights)
        change = xp.asarray(weights) - dense
        shift = _mean(sums, sums.r, a.dtype) - _mean(sums, sums.x, a.dtype) @ change
    return Solution(weights, np.asarray(shift))


def _damped_covariances(sums: Moments, has_bias: bool, damping: Damping) -> tuple[Any, Any]:
    """Returns A, and cov(X, R)."""
    inputs = sums.xx.shape[1]
    is_wide = inputs >= _FLOAT32_INPUTS
    dtype = sums.xx.dtype if is_wide and damping.diagonal >= _FLOAT32_DAMPING else np.float64
    a = _mean(sums, sums.xx, dtype)
    gap = _mean(sums, sums.xr, dtype)
    squares = np.array(a.diagonal(axis1=1, axis2=2))
    if has_bias:
        mean_x = _mean(sums, sums.x, dtype)
        a -= mean_x.swapaxes(1, 2) * mean_x
        gap -= mean_x.swapaxes(1, 2) * _mean(sums, sums.r, dtype)

    diagonal = np.array(a.diagonal(axis1=1, axis2=2))
    variances = np.maximum(diagonal, 0)
    common = damping.common + _COMMON_SHARE * damping.diagonal
    diagonal += damping.diagonal * variances + common * variances.mean()
    # These cover the rounding of float32 sums, and inputs that never vary.
    diagonal += 1e-5 * squares + 1e-10 * (squares.max() or 1)
    index = np.arange(inputs)
    if not isinstance(a, np.ndarray):
        return a.at[:, index, index].set(diagonal), gap
    a[:, index, index] = diagonal
    return a, gap


def _mean(sums: Moments, total: Array, dtype: Any) -> Any:
    count = np.maximum(np.asarray(sums.count, dtype), np.finfo(np.float32).tiny)
    return _library(sums.xx.shape[1], dtype).asarray(total) / count
