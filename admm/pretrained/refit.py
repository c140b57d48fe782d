"""A layer's problem on the set "only these inputs", which least squares solves exactly.

The best change b of a bias matches the means of X W and T, so a layer that has a bias is fitted to
centred values. What is left, divided by the count of rows, is the quadratic WᵀAW − 2 WᵀC with

  A = cov(X, X) + diag λ,     C = A W₀ + cov(X, R),

where λ is the damping. This is done on the host, since the shapes change with every choice.
"""

from typing import Any

import numpy as np
from jax import Array

from admm.calibration.problem import Moments, Solution
from admm.pretrained.damping import Damping
from admm.pretrained.elimination import Quadratic, divided

# Even an input that hardly varies is held, by this share of the damping of an average one.
_COMMON_SHARE = 0.1
# With this much damping, A is well enough conditioned for float32, which is twice as fast. That
# matters only for wide layers.
_FLOAT32_DAMPING = 0.01
_FLOAT32_INPUTS = 1024


def quadratics(
    sums: Moments, dense: Any, channels: np.ndarray, has_bias: bool, damping: Damping
) -> list[Quadratic]:
    """Returns the error of each feature group. `channels` is [feature group, input]."""
    a, gap = _damped_covariances(sums, has_bias, damping)
    c = a @ np.asarray(dense, a.dtype) + gap
    return list(map(Quadratic, a, c, channels))


def solve(
    sums: Moments, dense: Any, kept: np.ndarray, has_bias: bool, damping: Damping
) -> Solution:
    """Returns the best weights on the inputs `kept`, which is [feature group, input], and b."""
    a, gap = _damped_covariances(sums, has_bias, damping)
    dense = np.asarray(dense, a.dtype)
    weights = np.zeros_like(dense)
    for group, rows in enumerate(kept):
        kept_rows_of_a = a[group][rows]
        c = kept_rows_of_a @ dense[group] + gap[group][rows]
        weights[group][rows] = divided(kept_rows_of_a.compress(rows, axis=1), c)
    if not has_bias:
        return Solution(weights)
    mean_x = _mean(sums, sums.x, a.dtype)
    return Solution(weights, _mean(sums, sums.r, a.dtype) - mean_x @ (weights - dense))


def _damped_covariances(
    sums: Moments, has_bias: bool, damping: Damping
) -> tuple[np.ndarray, np.ndarray]:
    """Returns A, and cov(X, R)."""
    is_wide = sums.xx.shape[1] >= _FLOAT32_INPUTS
    dtype = sums.xx.dtype if is_wide and damping.diagonal >= _FLOAT32_DAMPING else np.float64
    a = _mean(sums, sums.xx, dtype)
    gap = _mean(sums, sums.xr, dtype)
    diagonal = np.einsum("gii->gi", a)  # A view, which follows the changes of `a`.
    squares = diagonal.copy()
    if has_bias:
        mean_x = _mean(sums, sums.x, dtype)
        a -= mean_x.swapaxes(1, 2) * mean_x
        gap -= mean_x.swapaxes(1, 2) * _mean(sums, sums.r, dtype)

    variances = np.maximum(diagonal, 0)
    common = damping.common + _COMMON_SHARE * damping.diagonal
    diagonal += damping.diagonal * variances + common * variances.mean()
    # These cover the rounding of float32 sums, and inputs that never vary.
    diagonal += 1e-5 * squares + 1e-10 * (squares.max() or 1)
    return a, gap


def _mean(sums: Moments, total: Array, dtype: Any) -> np.ndarray:
    count = np.maximum(np.asarray(sums.count, dtype), np.finfo(np.float32).tiny)
    return np.asarray(total) / count
