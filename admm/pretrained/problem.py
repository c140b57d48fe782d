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
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.graph.axes import Shape

product = functools.partial(jnp.matmul, precision="highest")

_Rung = TypeVar("_Rung")
_Result = TypeVar("_Result")

DAMPING = 0.1  # The first that is tried.
_OVERFITTING = 2  # The error on held-out rows, over that on fitted rows.
_NOISE = 1.04  # In the error of a few held-out rows.


class Moments(NamedTuple):
    """Sums over rows. Every field has the feature groups as a further, first axis."""

    count: Any  # Σ 1   [1, 1]
    x: Any  # Σ X       [1, input]
    r: Any  # Σ R       [1, output]
    xx: Any  # XᵀX      [input, input]
    xr: Any  # XᵀR      [input, output]
    rr: Any  # Σ R²     [1, output]


class Regression(NamedTuple):
    """The problem of a task. The outputs of several layers stand side by side."""

    dense: Array  # W₀, as [feature group, input, output].
    fit: Moments
    held_out: Moments | None  # Of the rows that a trial solution does not see.

    @property
    def everything(self) -> Moments:
        if self.held_out is None:
            return self.fit
        return _plus(self.fit, self.held_out)

    @property
    def unseen(self) -> Moments:
        """The rows that errors are measured on: the fitted ones only if none are held out."""
        return self.fit if self.held_out is None else self.held_out


class Solution(NamedTuple):
    weights: Any  # W, as [feature group, input, output].
    shift: Any = 0.0  # b, as [feature group, 1, output].
    description: Any = None  # What else the solver knows of W, such as its codes and scales.


@jax.jit
def _plus(first: Moments, second: Moments) -> Moments:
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


def outputs_of_each(problem: Regression, shapes: Sequence[Shape]) -> list[np.ndarray]:
    """Marks each layer's outputs among those of the problem, as [feature group, output]."""
    feature_groups = len(problem.dense)
    widths = [outputs // feature_groups for _, _, outputs in shapes]
    owners = np.repeat(np.arange(len(shapes)), widths)
    return [np.tile(owners == number, (feature_groups, 1)) for number in range(len(shapes))]


# The damping: how firmly a layer's weights are held near their dense values.
#
# With few rows, H is a poor guide: a solution can cancel its error on just those rows, and do worse
# than plain magnitude pruning on any others. Damping adds Σᵢ λᵢ ‖Wᵢ − W₀ᵢ‖² to the error, over the
# inputs i. That raises the diagonal of H, and so trusts the correlations between inputs less. The
# held-out rows choose how much.


class Damping(NamedTuple):
    """Each Hᵢᵢ first gains `common` times their mean, and then `diagonal` times itself."""

    diagonal: float
    common: float = 0.0  # It also distrusts the inputs' sizes.


_WEAKER = (Damping(0.01),)
# The last all but keeps the dense weights, as magnitude pruning does.
_STRONGER = (Damping(0.5), Damping(3.0), Damping(0.1, common=1.0), Damping(0.1, common=100.0))


class _DampedTrial(NamedTuple):
    damping: Damping
    solution: Solution
    errors: list[float]  # Of each layer, on the held-out rows.

    @property
    def error(self) -> float:
        return sum(self.errors)


def check_damping(damping: float | None) -> None:
    if damping is not None and not 0 < damping < math.inf:
        raise ValueError(f"damping must be positive and finite, not {damping!r}.")


def solve_damped(
    problem: Regression,
    solve: Callable[[Moments, Damping], Solution],
    outputs: Sequence[np.ndarray],
    given: float | None,
    use_all_rows: bool = True,
) -> tuple[Solution, list[float]]:
    """Returns a solution, and the relative error of each layer on rows that a trial did not see.

    Args:
      problem: what to solve.
      solve: finds the best solution in its set, from the moments of some rows.
      outputs: for each layer, a mask [feature group, output] of the outputs whose error counts.
      given: the user's damping, if there is no need to choose one.
      use_all_rows: whether to solve once more at the end, with the held-out rows too.
    """
    errors_on_unseen = relative_errors(problem.unseen, problem.dense, outputs)

    def attempt(damping: Damping) -> _DampedTrial:
        solution = solve(problem.fit, damping)
        return _DampedTrial(damping, solution, errors_on_unseen(solution))

    best = attempt(Damping(DAMPING if given is None else given))
    if problem.held_out is None:  # There is a single row, and the caller has been warned.
        return best.solution, best.errors

    if given is None:
        errors_on_fitted = relative_errors(problem.fit, problem.dense, outputs)
        fitted_error = sum(errors_on_fitted(best.solution))
        best = _search(attempt, best, overfits=best.error > _OVERFITTING * fitted_error)
    if use_all_rows:
        return solve(problem.everything, best.damping), best.errors
    return best.solution, best.errors


def climb(
    best: _Result,
    ladders: Iterable[Sequence[_Rung]],
    attempt: Callable[[_Rung], _Result],
    error_of: Callable[[_Result], float],
) -> _Result:
    """Follows a ladder of dampings for as long as the error falls, and returns the best result.

    Each attempt costs a factorization, so a later ladder is tried only if no earlier one helped.

    Args:
      best: the result of the damping from which each ladder leads away.
      ladders: dampings, such as ever stronger ones and ever weaker ones.
      attempt: solves with a damping.
      error_of: measures a result, on held-out rows.
    """
    first_error = least_error = error_of(best)
    for ladder in ladders:
        for damping in ladder:
            trial = attempt(damping)
            error = error_of(trial)
            if not error < least_error:
                break
            best, least_error = trial, error
        if least_error < first_error:
            break
    return best


def _search(
    attempt: Callable[[Damping], _DampedTrial], first: _DampedTrial, overfits: bool
) -> _DampedTrial:
    """Goes from the first damping in the likelier direction, and in the other if that fails."""
    error_of = operator.attrgetter("error")
    if not overfits:
        return climb(first, [_WEAKER, _STRONGER], attempt, error_of)
    best = _strongest_within_noise(attempt, first)
    return climb(first, [_WEAKER], attempt, error_of) if best is first else best


def _strongest_within_noise(
    attempt: Callable[[Damping], _DampedTrial], first: _DampedTrial
) -> _DampedTrial:
    """With few rows the held-out ones are few too, so more damping wins unless clearly worse."""
    best = first
    lowest = first.error
    for damping in _STRONGER:
        trial = attempt(damping)
        lowest = min(lowest, trial.error)
        if trial.error < _NOISE * lowest:
            best = trial
        elif best is first:
            break
    return best
