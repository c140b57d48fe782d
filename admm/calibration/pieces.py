"""A program cut into pieces, each from one layer's product to the next.

So all batches can wait before a layer while it is pruned, and then pass through its new weights.
Pieces that do the same, as in equal blocks, share their compiled code.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admm.common import meshes
from admm.common.paths import Named
from admm.graph.program import Op
from admm.graph.roles import Reading
from admm.graph.views import View


class Piece(NamedTuple):
    start: int  # Its operations in the program, up to `end`.
    end: int
    inputs: list[int]
    outputs: list[int]  # The values that it makes for later pieces, or as the model's results.
    number: dict[int, int]  # Its values, counted from 0, so that equal pieces look the same.
    ops: list[Op]  # With those numbers.
    signature: Hashable


class Pieces:
    """`leaves` may change between calls. `compiled` is a cache that other programs can share."""

    def __init__(self, reading: Reading, leaves: Named, compiled: dict[Hashable, Any]) -> None:
        self.reading, self.leaves, self.compiled = reading, leaves, compiled
        self.program = program = reading.program
        self.makers = {x: op for op in program.ops for x in op.outputs}
        self.last_use = {x: i for i, op in enumerate(program.ops) for x in op.inputs}
        self.last_use |= dict.fromkeys(program.outputs, len(program.ops))
        bounds = sorted({0, *(product.op for product in reading.products), len(program.ops)})
        self.by_start = {start: self._cut(start, end) for start, end in itertools.pairwise(bounds)}

    def jitted(self, function: Callable[..., Any], piece: Piece, *static: Hashable) -> Any:
        """Returns `function(ops, results, *static, ...)`, compiled once for all equal pieces."""
        if (key := (function, piece.signature, static)) not in self.compiled:
            results = [piece.number[x] for x in piece.outputs]
            self.compiled[key] = jax.jit(functools.partial(function, piece.ops, results, *static))
        return self.compiled[key]

    def fixed(self, x: int) -> jax.Array:
        """Computes a value that no input affects, from the leaves as they are now."""
        return jnp.asarray(self._from_leaves(x), self.program.dtypes[x])

    def _from_leaves(self, x: int) -> Any:
        if x in self.program.constants:
            return meshes.automatic(self.program.constants[x])
        found = self.reading.views.get(x, [])
        if len(found) == 1 and not (found[0].through or found[0].corner):
            entries = _read_view(self.leaves[found[0].path], found[0])
            return entries.astype(self.program.dtypes[x], copy=False)
        op = self.makers[x]
        return op.run(*map(self._from_leaves, op.inputs))[op.outputs.index(x)]

    def _cut(self, start: int, end: int) -> Piece:
        """Work on the weights alone is left out, and done by `fixed` when it is needed."""
        weights = self.program.from_weights
        ops = [op for op in self.program.ops[start:end] if weights.isdisjoint(op.outputs)]
        made = dict.fromkeys(x for op in ops for x in op.outputs)
        inputs = list(dict.fromkeys(x for op in ops for x in op.inputs if x not in made))
        outputs = [x for x in made if self.last_use.get(x, -1) >= end]
        number = {x: i for i, x in enumerate([*inputs, *made])}

        def renumbered(xs: Sequence[int]) -> tuple[int, ...]:
            return tuple(number[x] for x in xs)

        ops = [
            op._replace(inputs=renumbered(op.inputs), outputs=renumbered(op.outputs)) for op in ops
        ]
        signature = tuple(map(_signature, ops)), renumbered(outputs)
        return Piece(start, end, inputs, outputs, number, ops, signature)


def evaluate(
    ops: Sequence[Op], results: Sequence[int], arguments: Sequence[Any], nudges: Any = None
) -> list[Any]:
    """Runs a piece. `nudges` are added to the values with their numbers."""
    values = dict(enumerate(arguments))
    for op in ops:
        for x, value in zip(op.outputs, op.run(*(values[x] for x in op.inputs)), strict=True):
            values[x] = value + nudges[x] if nudges and x in nudges else value
    return [values[x] for x in results]


class Runner:
    """Takes batches through the pieces, and holds only the values that are still needed.

    `copy.copy` gives a runner that can go ahead on its own.
    """

    def __init__(self, pieces: Pieces, batches: Sequence[Sequence[Any]]) -> None:
        self.pieces, self.position = pieces, 0  # The next operation to run.
        self.batches = [dict(zip(pieces.program.inputs, own, strict=True)) for own in batches]

    def advance(self, stop: int) -> None:
        """Runs all operations before the product numbered `stop`."""
        while self.position < stop:
            piece = self.pieces.by_start[self.position]
            self._run(piece)
            self.position = piece.end

    def values(self, x: int) -> list[Any]:
        """Returns a value in each batch."""
        if x in self.batches[0]:
            return [batch[x] for batch in self.batches]
        return [self.pieces.fixed(x)] * len(self.batches)

    def _run(self, piece: Piece) -> None:
        run, last_use = self.pieces.jitted(evaluate, piece), self.pieces.last_use
        arguments, batches = list(map(self.values, piece.inputs)), []
        for i, old in enumerate(self.batches):
            new = dict(zip(piece.outputs, run([values[i] for values in arguments]), strict=True))
            batches.append(new | {x: old[x] for x in old if last_use.get(x, -1) >= piece.end})
        self.batches = jax.block_until_ready(batches)


def _signature(op: Op) -> Hashable:
    def key(value: Any) -> Hashable:
        return value if isinstance(value, Hashable) else id(value)

    return op.name, op.inputs, op.outputs, tuple((name, key(v)) for name, v in op.params.items())


def _read_view(leaf: Any, view: View) -> np.ndarray:
    """Copies a view's entries without touching the rest of the leaf, which may be a deep stack."""
    flat = np.ascontiguousarray(leaf).reshape(-1)
    digits = [digit for digits in view.axes for digit in digits]
    sizes, byte_strides = [n for n, _ in digits], [stride * flat.itemsize for _, stride in digits]
    raw = flat.view(f"V{flat.itemsize}")  # `as_strided` does not know bfloat16.
    entries = np.lib.stride_tricks.as_strided(raw[view.offset :], sizes, byte_strides)
    return np.array(entries, order="C").view(flat.dtype).reshape(view.shape)
