"""Choosing, on held-out rows, how firmly a layer's weights are held near their dense values.

With few rows, H is a poor guide: a solution can cancel its error on just those rows, and do worse
than plain magnitude pruning on any others. Damping adds Σᵢ λᵢ ‖Wᵢ − W₀ᵢ‖² to the error, over the
inputs i. That raises the diagonal of H, and so trusts the correlations between inputs less.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from admm.calibration.problem import Moments, Problem, Solution, relative_errors

DAMPING = 0.1

_Rung = TypeVar("_Rung")
_Result = TypeVar("_Result")


class Damping(NamedTuple):
    """Each Hᵢᵢ first gains `common` times their mean, and then `diagonal` times itself."""

    diagonal: float
    common: float = 0.0  # It also distrusts the inputs' sizes.


_WEAKER = (Damping(0.01),)
# The last all but keeps the dense weights, as magnitude pruning does.
_STRONGER = (Damping(0.5), Damping(3.0), Damping(0.1, common=1.0), Damping(0.1, common=100.0))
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
    errors_on_unseen = relative_errors(unseen, problem.dense, outputs)

    def attempt(damping: Damping) -> _Trial:
        solution = solve(problem.fit, damping)
        return _Trial(damping, solution, errors_on_unseen(solution))

    best = attempt(Damping(DAMPING if given is None else given))
    if problem.held_out is None:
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


def _search(attempt: Callable[[Damping], _Trial], first: _Trial, overfits: bool) -> _Trial:
    """Goes from the first damping in the likelier direction, and in the other if that fails."""
    error_of = operator.attrgetter("error")
    if not overfits:
        return climb(first, [_WEAKER, _STRONGER], attempt, error_of)
    best = _strongest_within_noise(attempt, first)
    return climb(first, [_WEAKER], attempt, error_of) if best is first else best


def _strongest_within_noise(attempt: Callable[[Damping], _Trial], first: _Trial) -> _Trial:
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
