"""Matrices with a row for each token. They are large, so they go onto a grid piece by piece."""

import functools
from collections.abc import Callable

import gguf
import jax
import numpy as np
from jax import Array, lax

from admm import extend
from admm.extend import OnGrid
from admm.recipes.llama.types.catalogue import Type

_PIECE = 2**22  # The most weights in one piece.
_REFITS = 2  # Of the scales, after the first projection.


def rounded(type: Type, matrix: np.ndarray) -> np.ndarray:
    """Rounds each weight of [row, input] to the nearest level, and returns uint8 [row, byte]."""
    norms = np.ones((matrix.shape[1], 1), np.float32)
    return _in_pieces(type, matrix, lambda piece: nearest(type, piece, norms))


def solved(
    type: Type,
    matrix: np.ndarray,
    hessian: np.ndarray,
    damping: float,
    solver: Callable[..., OnGrid] = extend.solve_on_grid,
) -> np.ndarray:
    """As `rounded`, but with a solver, for a matrix whose inputs X have the Hessian XᵀX."""

    def solve(piece: np.ndarray) -> OnGrid:
        must_be_zero = np.zeros(piece.shape, bool)  # A table is never pruned.
        return solver(hessian[None], piece, must_be_zero, type, damping)

    return _in_pieces(type, matrix, solve)


def decoded(type: Type, data: np.ndarray) -> np.ndarray:
    """Turns uint8 [row, byte] into float32 [row, input]."""
    return gguf.dequantize(data, type.kind)


@functools.partial(jax.jit, static_argnames="type")
def nearest(type: Type, weights: Array, norms: Array) -> OnGrid:
    """Projects weights [input, output], with norms [input, 1], until the scales have settled."""

    def refit(_: int, on_grid: OnGrid) -> OnGrid:
        return extend.project_onto_grid(type, weights, norms, on_grid.scales)

    return lax.fori_loop(0, _REFITS, refit, extend.project_onto_grid(type, weights, norms))


def _in_pieces(type: Type, matrix: np.ndarray, solve: Callable[[np.ndarray], OnGrid]) -> np.ndarray:
    """Encodes what `solve` makes of each piece, which it gets as float32 [input, row]."""
    rows, inputs = matrix.shape
    data = np.empty((rows, type.size((1, inputs))), np.uint8)
    pieces = -(-matrix.size // _PIECE)
    piece_rows = -(-rows // pieces)
    for start in range(0, rows, piece_rows):
        # The last piece overlaps the one before it, so that one shape is compiled.
        start = min(start, rows - piece_rows)
        piece = np.ascontiguousarray(matrix[start : start + piece_rows].T, np.float32)
        if not np.isfinite(piece).all():
            raise ValueError("Some weights are not finite.")
        data[start : start + piece_rows] = type.encode(solve(piece))
    return data
