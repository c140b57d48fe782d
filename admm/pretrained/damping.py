"""Choosing, on held-out rows, how firmly a layer's weights are held near their dense values.

With few rows, H is a poor guide: a solution can cancel its error on just those rows, and do worse
than plain magnitude pruning on any others. Damping adds Σᵢ λᵢ ‖Wᵢ − W₀ᵢ‖² to the error, over the
inputs i. That raises the diagonal of H, and so trusts the correlations between inputs less.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from admm.calibration.problem import Moments, Problem, Solution, relative_errors

DAMPING = 0.1


class Damping(NamedTuple):
    """λᵢ = diagonal · Hᵢᵢ + common · (the mean of all Hᵢᵢ)."""

    diagonal: float
    common: float = 0.0  # It also distrusts the inputs' sizes.


_WEAKER = Damping(0.01)
# The last all but keeps the dense weights, as magnitude pruning does.
_STRONGER = (Damping(0.5), Damping(3), Damping(0.1, common=1), Damping(0.1, common=100))
_OVERFITTING = 2  # The error on held-out rows, over that on fitted rows.
_NOISE = 1.04  # In the error of a few held-out rows.


class _Trial(NamedTuple):
    damping: Damping
    solution: Solution
    errors: list[float]  # Of each layer, on the held-out rows.

    @property
    def error(self) -> float:
        return sum(self.errors)


def solve_damped(
    problem: Problem,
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
    # With a single row nothing can be held out, and the caller has been warned.
    unseen = problem.fit if problem.held_out is None else problem.held_out

    def attempt(damping: Damping) -> _Trial:
        solution = solve(problem.fit, damping)
        return _Trial(damping, solution, relative_errors(unseen, problem.dense, solution, outputs))

    best = attempt(Damping(DAMPING if given is None else given))
    if problem.held_out is None:
        return best.solution, best.errors

    if given is None:
        fitted_error = sum(relative_errors(problem.fit, problem.dense, best.solution, outputs))
        if best.error < _OVERFITTING * fitted_error:
            best = _with_enough_rows(attempt, best)
        else:
            best = _with_few_rows(attempt, best)
    if use_all_rows:
        return solve(problem.everything, best.damping), best.errors
    return best.solution, best.errors


def _with_enough_rows(attempt: Callable[[Damping], _Trial], best: _Trial) -> _Trial:
    """Less damping usually helps. If it does not, more is added for as long as that helps."""
    weaker = attempt(_WEAKER)
    if weaker.error < best.error:
        return weaker
    for damping in _STRONGER:
        stronger = attempt(damping)
        if stronger.error >= best.error:
            break
        best = stronger
    return best


def _with_few_rows(attempt: Callable[[Damping], _Trial], best: _Trial) -> _Trial:
    """The held-out rows are few as well, so more damping wins unless it is clearly worse."""
    lowest = best.error
    for damping in _STRONGER:
        stronger = attempt(damping)
        lowest = min(lowest, stronger.error)
        if stronger.error < _NOISE * lowest:
            best = stronger
    return best
