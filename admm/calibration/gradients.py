"""The gradient of a random sum of the model's outputs, at chosen values inside the model.

The gradient at a value is that of a zero "nudge" added to it. Each batch goes forward through the
pieces, and then back through them, so this too compiles once for equal blocks.
"""

import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.calibration.pieces import Arrays, Piece, Pieces, evaluate
from admm.common.paths import Named
from admm.graph.program import Op, Program


def at_values(
    pieces: Pieces,
    leaves: Named,
    batches: Sequence[Sequence[Any]],
    watched: Collection[int],
    seed: int,
) -> Iterator[tuple[int, int, Array]]:
    """Yields a batch's number, a `watched` value that depends on the data, and its gradient."""
    program = pieces.program
    rng = np.random.default_rng(seed)
    fixed = functools.cache(functools.partial(pieces.fixed, leaves))

    def random_signs(value: int) -> np.ndarray:
        bits = rng.integers(0, 2, program.shapes[value], np.int8)
        return (2 * bits - 1).astype(program.dtypes[value])

    # No watched value lies before the first piece that makes one, so the way back ends there.
    way_back: list[Piece] = []
    for piece in pieces.by_start.values():
        if way_back or any(value in watched for value in _made_by(piece)):
            way_back.insert(0, piece)

    for number, batch in enumerate(batches):
        arrays = dict(zip(program.inputs, batch, strict=True))
        for piece in pieces.by_start.values():
            results = pieces.jitted(evaluate, piece)(_arguments(piece, arrays, fixed))
            arrays.update(zip(piece.outputs, results, strict=True))

        cotangents: Arrays = {}
        for value in program.outputs:
            if _is_differentiable(program, value):
                cotangents[value] = random_signs(value)

        for piece in way_back:
            made = _made_by(piece)
            nudged = [v for v in made if v in watched and _is_differentiable(program, v)]
            sources = [value for value in piece.inputs if _is_differentiable(program, value)]
            arriving = {v: cotangents.pop(v) for v in piece.outputs if v in cotangents}
            arguments = _arguments(piece, arrays, fixed)
            try:
                at_nudged, at_sources = _back(pieces, piece, arguments, arriving, nudged, sources)
            except (ValueError, NotImplementedError):
                # It has no gradient, as a `while_loop` has none. So what enters it counts in full.
                at_nudged = [random_signs(value) for value in nudged]
                at_sources = [random_signs(value) for value in sources]

            for value, cotangent in zip(sources, at_sources, strict=True):
                if value in cotangents:
                    cotangent = cotangents[value] + cotangent
                cotangents[value] = cotangent
            for value in piece.outputs:
                del arrays[value]
            for value, gradient in zip(nudged, at_nudged, strict=True):
                yield number, value, gradient


def _made_by(piece: Piece) -> list[int]:
    return [value for value in piece.local if value not in piece.inputs]


def _is_differentiable(program: Program, value: int) -> bool:
    return value in program.from_data and jnp.issubdtype(program.dtypes[value], jnp.floating)


def _arguments(piece: Piece, arrays: Arrays, fixed: Callable[[int], Array]) -> list[Any]:
    return [arrays[value] if value in arrays else fixed(value) for value in piece.inputs]


def _back(
    pieces: Pieces,
    piece: Piece,
    arguments: list[Any],
    arriving: Arrays,
    nudged: list[int],
    sources: list[int],
) -> tuple[list[Any], list[Any]]:
    """Takes the cotangents `arriving` at a piece's results to the `nudged` values and `sources`."""
    program = pieces.program
    nudge_types = tuple((piece.local[v], program.shapes[v], program.dtypes[v]) for v in nudged)
    local_sources = tuple(piece.local[value] for value in sources)
    local_arriving = {piece.local[value]: cotangent for value, cotangent in arriving.items()}
    pull_back = pieces.jitted(_pull_back, piece, nudge_types, local_sources)
    return pull_back(arguments, local_arriving)


def _pull_back(
    ops: Sequence[Op],
    results: Sequence[int],
    nudge_types: Sequence[tuple[int, tuple[int, ...], Any]],
    sources: Sequence[int],
    arguments: list[Any],
    cotangents: Arrays,
) -> tuple[list[Array], list[Array]]:
    """The compiled part of `_back`, in local numbers."""

    def piece(nudges: Arrays, varying_arguments: list[Array]) -> Arrays:
        all_arguments = list(arguments)
        for source, argument in zip(sources, varying_arguments, strict=True):
            all_arguments[source] = argument
        found = evaluate(ops, list(cotangents), all_arguments, nudges)
        return dict(zip(cotangents, found, strict=True))

    nudges = {value: jnp.zeros(shape, dtype) for value, shape, dtype in nudge_types}
    _, pull_back = jax.vjp(piece, nudges, [arguments[source] for source in sources])
    at_nudges, at_sources = pull_back(cotangents)
    return [at_nudges[value] for value in nudges], at_sources
