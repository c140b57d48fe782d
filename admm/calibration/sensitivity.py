"""How much the model's outputs depend on each row of each layer's result.

A padded token, or one that a router sent to another expert, passes through a layer like any other,
and only later is multiplied by zero. No rule could list all the ways to do that, but a gradient
sees them. For a random cotangent c of ±1, let g be the gradient of c · outputs with respect to a
layer's result. The mean of g² is then the squared change in the outputs that a unit of error in
that result causes.

The gradient at a value is that of a zero "nudge" added to it. Each batch goes forward through the
pieces, and then back through them, so this too compiles once for equal blocks.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.calibration.pieces import Piece, Pieces, evaluate
from admm.graph.program import Op


def gradients(
    pieces: Pieces, batches: Sequence[Sequence[Any]], watched: Mapping[int, Any], seed: int
) -> Iterator[tuple[int, int, Array]]:
    """Yields a batch's number, a `watched` value, and g there, for all that depend on the data."""
    program, rng = pieces.program, np.random.default_rng(seed)
    fixed: Callable[[int], Array] = functools.cache(pieces.fixed)

    def varies(x: int) -> bool:
        return x in program.from_data and jnp.issubdtype(program.dtypes[x], jnp.floating)

    def signs(x: int) -> np.ndarray:
        return (2 * rng.integers(0, 2, program.shapes[x], np.int8) - 1).astype(program.dtypes[x])

    def zeros(x: int) -> np.ndarray:
        return np.zeros(program.shapes[x], program.dtypes[x])

    def arguments(piece: Piece) -> list[Any]:
        return [values[x] if x in values else fixed(x) for x in piece.inputs]

    for number, batch in enumerate(batches):
        values = dict(zip(program.inputs, batch, strict=True))
        for piece in pieces.by_start.values():
            results = pieces.jitted(evaluate, piece)(arguments(piece))
            values.update(zip(piece.outputs, results, strict=True))

        cotangents: dict[int, Any] = {x: signs(x) for x in program.outputs if varies(x)}
        for piece in reversed(pieces.by_start.values()):
            local = piece.number
            nudged = [x for x in local if x in watched and varies(x) and x not in piece.inputs]
            sources = [x for x in piece.inputs if varies(x)]
            arriving = {local[x]: cotangents.pop(x) for x in piece.outputs if x in cotangents}
            nudges = {local[x]: zeros(x) for x in nudged}
            pull_back = pieces.jitted(_pull_back, piece, tuple(local[x] for x in sources))
            try:
                at_nudges, at_sources = pull_back(arguments(piece), nudges, arriving)
            except (ValueError, NotImplementedError):
                # It has no gradient, as a `while_loop` has none. So what enters it counts in full.
                at_nudges = {local[x]: signs(x) for x in nudged}
                at_sources = list(map(signs, sources))
            for x, cotangent in zip(sources, at_sources, strict=True):
                cotangents[x] = cotangents[x] + cotangent if x in cotangents else cotangent
            for x in piece.outputs:
                del values[x]
            for x in nudged:
                yield number, x, at_nudges[local[x]]


def _pull_back(
    ops: Sequence[Op],
    results: Sequence[int],
    sources: Sequence[int],
    arguments: list[Any],
    nudges: dict[int, Array],
    cotangents: dict[int, Array],
) -> tuple[dict[int, Array], list[Array]]:
    """Takes the `cotangents` of a piece's results to its nudges, and to the arguments `sources`."""

    def piece(nudges: dict[int, Array], varying: list[Array]) -> dict[int, Array]:
        given = dict(enumerate(arguments)) | dict(zip(sources, varying, strict=True))
        found = evaluate(ops, list(cotangents), list(given.values()), nudges)
        return dict(zip(cotangents, found, strict=True))

    _, pull_back = jax.vjp(piece, nudges, [arguments[x] for x in sources])
    return pull_back(cotangents)
