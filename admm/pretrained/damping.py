"""Choosing, on held-out rows, how firmly a layer's weights are held near their old values.

With few rows, H is a poor guide: a solution can cancel its error on just those rows, and do worse
than plain magnitude pruning on any others. Damping adds to the diagonal of H, which trusts the
correlations between inputs less.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admm.calibration.calibration import Hessians
from admm.common.paths import Named
from admm.pretrained import exact


class Damping(NamedTuple):
    own: float  # Times each input's own diagonal entry.
    common: float = 0.0  # Times their mean. It also distrusts the inputs' sizes.

    def solve(self, solve: Callable[..., Named], hessian: Array) -> Named:
        return solve(_with_common(hessian, self.common) if self.common else hessian, self.own)


# The last is all but magnitude pruning.
_FOR_FEW_ROWS = Damping(0.5), Damping(3), Damping(0.1, common=1), Damping(0.1, common=100)
_NOISE = 1.04


class Trial(NamedTuple):
    damping: Damping
    sparse: Named
    errors: dict[str, float]  # On the held-out rows.

    @property
    def error(self) -> float:
        return sum(self.errors.values())


def best_trial(
    solve: Callable[..., Named], hessians: Hessians, dense: Named, given: float | None
) -> Trial:
    """Calls `solve(hessian, damping)` on the fitted rows, for each damping that looks promising."""
    # With a single row nothing can be held out, and the caller has been warned.
    unseen = hessians.held_out if hessians.held_out.any() else hessians.fit

    def errors(hessian: Array, sparse: Named) -> dict[str, float]:
        return {i: float(exact.relative_error(hessian, sparse[i], dense[i])) for i in dense}

    def attempt(damping: Damping) -> Trial:
        sparse = damping.solve(solve, hessians.fit)
        return Trial(damping, sparse, errors(unseen, sparse))

    best = attempt(Damping(exact.DAMPING if given is None else given))
    if given is not None or unseen is hessians.fit:
        return best
    fitted = sum(errors(hessians.fit, best.sparse).values())
    overfitting = best.error / fitted if fitted else math.inf
    if overfitting < 2:
        others = [Damping(0.01)] if overfitting < 1.2 else [Damping(0.01), Damping(0.5)]
        return min(best, *map(attempt, others), key=lambda trial: trial.error)
    # The held-out rows are then few as well, so more damping wins unless it is clearly worse.
    lowest = best.error
    for trial in map(attempt, _FOR_FEW_ROWS):
        lowest = min(lowest, trial.error)
        best = trial if trial.error < _NOISE * lowest else best
    return best


@jax.jit
def _with_common(hessian: Array, share: float) -> Array:
    mean = jnp.diagonal(hessian, axis1=1, axis2=2).mean()
    return hessian + share * mean * jnp.eye(hessian.shape[1], dtype=hessian.dtype)
