"""Refitting a layer that has lost inputs, by least squares.

X holds the layer's inputs in the pruned model, and T what its results should be:

  minimize ‖X W + b − T‖² + Σ λᵢ ‖Wᵢ − W₀ᵢ‖²   over the rows Wᵢ that are kept, and the bias b.

All that this needs of the data is the weighted means and products of X and T. The best b matches
the means, so a layer that has a bias is fitted to centred values. Arrays have a leading axis for
feature groups, and layers are [feature group, input, output].
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admm.calibration import hessians
from admm.calibration.hessians import Term
from admm.pretrained.elimination import Quadratic

DAMPING = 0.01
_LADDER = (DAMPING, 0.1, 1.0, 10.0, 1000.0)  # The last all but keeps the old weights.


class Moments(NamedTuple):
    """Weighted sums over rows."""

    count: Any  # Σ 1
    x: Any
    t: Any
    xx: Any
    xt: Any
    tt: Any  # For each output.

    def plus(self, other: "Moments") -> "Moments":
        return Moments(*map(np.add, self, other))


@functools.partial(jax.jit, static_argnums=1, donate_argnums=0)
def add(
    total: Moments | None,
    term: Term,
    x: Any,
    dense_x: Any,
    dense: Any,
    extra: Any,
    weights: Any,
    chosen: Any,
) -> Moments:
    """Adds the `chosen` rows of one batch. T is the dense model's result, plus any `extra`."""
    product = functools.partial(jnp.matmul, precision="highest")
    x = hessians.input_rows(term, x)  # [feature group, input, row]
    t = product(dense.mT, x if dense_x is None else hessians.input_rows(term, dense_x))
    t = t if extra is None else t + extra
    roots = jnp.ones_like(x[:, :1]) if weights is None else jnp.sqrt(weights)[:, None]
    one, x, t = (
        own if chosen is None else own[..., chosen] for own in (roots, x * roots, t * roots)
    )
    pairs = (one, one), (x, one), (t, one), (x, x), (x, t)
    sums = Moments(*(product(a, b.mT) for a, b in pairs), tt=jnp.sum(t**2, axis=2))  # type: ignore[misc]
    return sums if total is None else jax.tree.map(jnp.add, total, sums)


class Regression(NamedTuple):
    fit: Moments
    held_out: Moments | None
    dense: np.ndarray  # W₀
    has_bias: bool
    channels: np.ndarray  # [feature group, input]

    @property
    def everything(self) -> Moments:
        return self.fit if self.held_out is None else self.fit.plus(self.held_out)

    def errors(self, moments: Moments, damping: float) -> list[Quadratic]:
        """Returns the damped mean error of each feature group, as a function of its weights."""
        count = np.maximum(moments.count, np.finfo(np.float32).tiny)
        a, c, squares = moments.xx / count, moments.xt / count, _diagonal(moments.xx) / count[:, 0]
        if self.has_bias:
            mean_x, mean_t = moments.x / count, moments.t / count
            a -= mean_x * mean_x.swapaxes(1, 2)
            c -= mean_x * mean_t.swapaxes(1, 2)
        # The small terms cover the rounding of float32 sums, and inputs that never vary.
        variances = np.maximum(_diagonal(a), 0)
        penalties = damping * (variances + 0.1 * variances.mean()) + 1e-5 * squares
        penalties += 1e-10 * (squares.max() or 1)
        _diagonal(a)[...] += penalties
        c += penalties[..., None] * self.dense
        return list(map(Quadratic, a, c, self.channels))

    def solve(
        self, moments: Moments, kept: np.ndarray, damping: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns W with the rows `kept`, and b as [feature group, 1, output]."""
        w = np.zeros(self.dense.shape)
        for own, error, rows in zip(w, self.errors(moments, damping), kept, strict=True):
            a, c, _ = error.on(rows)
            own[rows] = np.linalg.solve(a, c)
        missing = moments.t.swapaxes(1, 2) - moments.x.swapaxes(1, 2) @ w
        return w, self.has_bias * missing / np.maximum(moments.count, np.finfo(np.float32).tiny)


def refit(
    layer: Regression, kept: np.ndarray, outputs: np.ndarray, damping: float | None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Returns W, b, and the relative error of the `outputs` on rows that a trial did not see.

    Unless a damping is given, it is raised for as long as that error falls.
    """
    unseen, trials = layer.held_out or layer.fit, []
    for own in _LADDER if damping is None else [damping]:
        trials.append((_relative_error(unseen, *layer.solve(layer.fit, kept, own), outputs), own))
        if layer.held_out is None or trials[-1] != min(trials):
            break
    error, best = min(trials)
    return *layer.solve(layer.everything, kept, best), error


def _relative_error(moments: Moments, w: np.ndarray, b: np.ndarray, outputs: np.ndarray) -> float:
    """Returns ‖X W + b − T‖ / ‖T‖."""
    by_weights = np.sum(w * (moments.xx @ w + 2 * moments.x * b - 2 * moments.xt), axis=1)
    by_bias = (moments.count * b**2 - 2 * b * moments.t.swapaxes(1, 2))[:, 0]
    error, whole = (by_weights + by_bias + moments.tt)[outputs].sum(), moments.tt[outputs].sum()
    return float(np.sqrt(max(error, 0) / whole)) if whole else 0.0


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    """Returns a writable view."""
    return np.einsum("gii->gi", matrices)
