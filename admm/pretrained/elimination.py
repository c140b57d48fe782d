"""Greedy elimination: removes, one at a time, the channel that the others replace best.

A layer's error is the quadratic WᵀAW − 2 WᵀC, which is least at W = A⁻¹C. Forcing the rows G of a
channel to zero, and solving for the others again, raises it by

  cost(G) = tr(W_Gᵀ [(A⁻¹)_GG]⁻¹ W_G),

as in the optimal brain surgeon. W and A⁻¹ then follow from the old ones with no new inverse.

One such update for each channel would be slow. But among any few channels, the costs depend only on
their own rows of W and A⁻¹. So the cheapest make a shortlist, half of it is eliminated as a small
problem of its own, and the whole is updated once for all of those.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_SHORTLIST = 6  # One in this many channels.
_FEW = 16  # So many need no shortlist.


class Quadratic(NamedTuple):
    """The error WᵀAW − 2 WᵀC of a layer, or of one of its feature groups."""

    a: np.ndarray  # [input, input]
    c: np.ndarray  # [input, output]
    channels: np.ndarray  # The channel that each input belongs to.

    def on(self, rows: np.ndarray) -> "Quadratic":
        """Returns the same error for weights that have only these rows."""
        return Quadratic(_square(self.a, rows), self.c[rows], self.channels[rows])


class _Optimum(NamedTuple):
    """The best weights W for the inputs that are left, and A⁻¹ for those inputs."""

    inverse: np.ndarray
    w: np.ndarray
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
    for error in errors:
        inverse = _inverted(error.a)
        optimum = _Optimum(inverse, inverse @ error.c, error.channels)
        optima.append(_among(optimum, channels))
    order, costs = _eliminate(optima, channels, count)
    return np.array(order, int), np.array(costs)


def _eliminate(
    optima: list[_Optimum], channels: np.ndarray, count: int
) -> tuple[list[int], list[float]]:
    order: list[int] = []
    costs: list[float] = []
    while len(order) < count:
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
        solved = np.linalg.solve(blocks, w @ w.swapaxes(1, 2))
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
    coupling = optimum.inverse[gone].compress(kept, axis=1)
    response = divided(_square(optimum.inverse, gone), coupling).T
    inverse = _square(optimum.inverse, kept) - response @ coupling
    w = optimum.w[kept] - response @ optimum.w[gone]
    return _Optimum(inverse, w, optimum.channels[kept])


def _square(matrix: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Returns the marked rows and columns."""
    if marked.all():
        return matrix
    return matrix.compress(marked, axis=0).compress(marked, axis=1)


def divided(a: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Returns A⁻¹C for a positive definite A. `np.linalg.solve` would work in float64, by LU."""
    import scipy.linalg  # It is slow to import.

    if len(a) <= _FEW or not c.size:
        return np.linalg.solve(a, c)
    [solve] = scipy.linalg.get_lapack_funcs(["posv"], [a, c])
    _, solution, failed = solve(a.T, c)
    return np.linalg.solve(a, c) if failed else solution  # Rounding can make A indefinite.


def _inverted(a: np.ndarray) -> np.ndarray:
    """Inverts a positive definite matrix by its Cholesky factor, in a third of the usual time."""
    import scipy.linalg  # It is slow to import.

    if not a.size:
        return a
    factorize, invert = scipy.linalg.get_lapack_funcs(("potrf", "potri"), [a])
    factor, failed = factorize(a.T)
    if failed:  # Rounding has made it indefinite.
        return np.linalg.inv(a)
    upper, _ = invert(factor, overwrite_c=True)
    return np.ascontiguousarray(upper + np.triu(upper, 1).T)
