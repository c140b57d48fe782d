"""A program cut into pieces, each from one layer's product to the next.

  h = relu(x @ a + c)        piece 0:  x @ a, + c, relu
  y = h @ b                  piece 1:  h @ b

So all batches can wait before a layer while it is solved, and then pass through its new weights.
Pieces that do the same, as in equal blocks, share their compiled code.

A "value" is the number of an array in the program.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admm.common import meshes
from admm.common.paths import Named
from admm.graph.program import Op
from admm.graph.roles import Reading
from admm.graph.views import View
from admm.pretrained import devices

Arrays = dict[int, Any]  # Of one batch, by value.

_PIECES_IN_A_ROW = 4  # That a batch passes before the next begins. Their weights are held together.


class Piece(NamedTuple):
    start: int  # Its operations in the program, up to `end`.
    end: int
    inputs: list[int]
    outputs: list[int]  # The values that it makes for later pieces, or as the model's results.
    # Its values are numbered again from 0, inputs first, so that equal pieces look the same.
    local: dict[int, int]
    ops: list[Op]  # With those local numbers.
    signature: Hashable  # Equal for equal pieces.


class _ProductInBfloat16(Op):
    def run(self, *arguments: Any) -> list[Any]:
        left, right = (factor.astype(jnp.bfloat16) for factor in arguments)
        axes = self.params["dimension_numbers"]
        return [jax.lax.dot_general(left, right, axes, preferred_element_type=jnp.float32)]


class Pieces:
    """The pieces of one program. `compiled` is a cache that other programs can share."""

    def __init__(self, reading: Reading, compiled: dict[Hashable, Any]) -> None:
        self.reading = reading
        self.program = reading.program
        self.compiled = compiled

        self.maker = self.program.makers()
        self.last_use: dict[int, int] = {}
        for index, op in enumerate(self.program.ops):
            self.last_use |= dict.fromkeys(op.inputs, index)
        self.last_use |= dict.fromkeys(self.program.outputs, len(self.program.ops))

        products = [product.op for product in reading.products]
        bounds = sorted({0, *products, len(self.program.ops)})
        self.by_start = {start: self._cut(start, end) for start, end in itertools.pairwise(bounds)}

    def jitted(self, function: Callable[..., Any], piece: Piece, *static: Hashable) -> Any:
        """Returns `function(ops, results, *static, ...)`, compiled once for all equal pieces."""
        is_quick = devices.multiplies_in_bfloat16(self._inputs_of_dense_layer(piece))
        key = (function, piece.signature, static, is_quick)
        if key not in self.compiled:
            ops = [_ProductInBfloat16(*piece.ops[0]), *piece.ops[1:]] if is_quick else piece.ops
            results = [piece.local[value] for value in piece.outputs]
            self.compiled[key] = jax.jit(functools.partial(function, ops, results, *static))
        return self.compiled[key]

    def fixed(self, leaves: Named, value: int) -> jax.Array:
        """Computes a value that no input affects, such as a transposed weight, from `leaves`."""
        return jnp.asarray(self._from_leaves(leaves, value), self.program.dtypes[value])

    def is_used_after(self, value: int, end: int) -> bool:
        return self.last_use.get(value, -1) >= end

    def _inputs_of_dense_layer(self, piece: Piece) -> int:
        """Counts the inputs of the dense layer in float32 that begins a piece, or returns 0."""
        op = self.program.ops[piece.start]
        if op.name != "dot_general" or op.outputs[0] not in piece.local:
            return 0
        if self.program.dtypes[op.outputs[0]] != np.float32:
            return 0
        (summed_axes, _), _ = op.params["dimension_numbers"]
        return math.prod(self.program.shapes[op.inputs[0]][axis] for axis in summed_axes)

    def _from_leaves(self, leaves: Named, value: int) -> Any:
        if value in self.program.constants:
            return meshes.automatic(self.program.constants[value])
        views = self.reading.views.get(value, [])
        is_plain_view = len(views) == 1 and not views[0].through and not views[0].corner
        if is_plain_view:
            entries = _read_view(leaves[views[0].path], views[0])
            return entries.astype(self.program.dtypes[value], copy=False)
        op = self.maker[value]
        operands = [self._from_leaves(leaves, operand) for operand in op.inputs]
        return op.run(*operands)[op.outputs.index(value)]

    def _cut(self, start: int, end: int) -> Piece:
        # Work on the weights alone is left out, and done by `fixed` when it is needed.
        from_weights = self.program.from_weights
        ops = [op for op in self.program.ops[start:end] if from_weights.isdisjoint(op.outputs)]

        inputs: list[int] = []
        made: list[int] = []
        seen: set[int] = set()
        for op in ops:
            inputs += [value for value in dict.fromkeys(op.inputs) if value not in seen]
            made += op.outputs
            seen.update(op.inputs, op.outputs)
        outputs = [value for value in made if self.is_used_after(value, end)]
        local = {value: number for number, value in enumerate(inputs + made)}

        def renumbered(values: Sequence[int]) -> tuple[int, ...]:
            return tuple(local[value] for value in values)

        local_ops = []
        for op in ops:
            local_op = op._replace(inputs=renumbered(op.inputs), outputs=renumbered(op.outputs))
            local_ops.append(local_op)
        signature = (tuple(map(_signature, local_ops)), renumbered(outputs))
        return Piece(start, end, inputs, outputs, local, local_ops, signature)


def evaluate(
    ops: Sequence[Op],
    results: Sequence[int],
    arguments: Sequence[Any],
    nudges: Mapping[int, Any] | None = None,
    replaced: Mapping[int, Any] | None = None,
) -> list[Any]:
    """Runs a piece.

    Args:
      ops: its operations, with local numbers.
      results: the local numbers of the arrays to return.
      arguments: its inputs, which have the first local numbers.
      nudges: by local number, an array to add to that value as soon as it is made. They are zeros,
        which `sensitivity` differentiates by, to get the gradient at values inside the piece.
      replaced: by position, other operands for the first operation, which is a layer's product.
    """
    arrays = dict(enumerate(arguments))
    for op in ops:
        operands = [arrays[value] for value in op.inputs]
        if replaced and op is ops[0]:
            operands = [replaced.get(side, operand) for side, operand in enumerate(operands)]
        for value, array in zip(op.outputs, op.run(*operands), strict=True):
            if nudges and value in nudges:
                array = array + nudges[value]
            arrays[value] = array
    return [arrays[value] for value in results]


class Rounding(NamedTuple):
    """Rounds a layer's inputs as a runtime with integer products would, while staying in floats.

    An entry becomes a whole number of its steps, from `lowest` to `highest`.
    """

    steps: Any  # It broadcasts against the array, and varies along its channels.
    lowest: Any
    highest: Any
    is_outlier: Any  # In the shape of `steps`. These channels are left as they are.


@jax.jit
def rounded(array: jax.Array, rounding: Rounding) -> jax.Array:
    counts = jnp.clip(jnp.round(array / rounding.steps), rounding.lowest, rounding.highest)
    return jnp.where(rounding.is_outlier, array, counts * rounding.steps).astype(array.dtype)


class Runner:
    """Takes batches through the pieces, and holds only the arrays that are still needed.

    It reads `leaves` as they are when a piece runs.

    `copy.copy` gives a runner that can go ahead while this one waits, and it copies no array. That
    is safe because a runner changes nothing in place: it only reads `leaves` and `roundings`, and
    each piece gives it a new `position` and a new list of new dicts as its `batches`.
    """

    def __init__(self, pieces: Pieces, leaves: Named, batches: Sequence[Sequence[Any]]) -> None:
        self.pieces = pieces
        self.leaves = leaves
        self.position = 0  # The next operation to run.
        # By product: which of its operands holds the data, and how that is rounded.
        self.roundings: dict[int, tuple[int, Rounding]] = {}
        inputs = pieces.program.inputs
        self.batches: list[Arrays] = [dict(zip(inputs, batch, strict=True)) for batch in batches]

    def advance(self, stop: int) -> None:
        """Runs all operations before number `stop`, which is a product or the program's end."""
        due = [p for p in self.pieces.by_start.values() if self.position <= p.start < stop]
        for first in range(0, len(due), _PIECES_IN_A_ROW):
            self._run(due[first : first + _PIECES_IN_A_ROW])

    def arrays(self, value: int) -> list[Any]:
        """Returns a value's array in each batch."""
        if value in self.batches[0]:
            return [batch[value] for batch in self.batches]
        return [self.pieces.fixed(self.leaves, value)] * len(self.batches)

    def _run(self, pieces: list[Piece]) -> None:
        """Takes one batch at a time through some pieces, so that it stays in the cache."""
        fixed = functools.cache(functools.partial(self.pieces.fixed, self.leaves))
        runs = [self.pieces.jitted(evaluate, piece) for piece in pieces]

        # Each batch's old arrays are freed as soon as it has its new ones. That happens in a new
        # list, since a copy of this runner may share the old one.
        self.batches = list(self.batches)
        running = None
        for number, arrays in enumerate(self.batches):
            for piece, run in zip(pieces, runs, strict=True):
                arguments = [arrays[v] if v in arrays else fixed(v) for v in piece.inputs]
                results = run(arguments, None, self._rounded_data(piece, arrays))
                still_needed = [v for v in arrays if self.pieces.is_used_after(v, piece.end)]
                arrays = {value: arrays[value] for value in still_needed}
                arrays.update(zip(piece.outputs, results, strict=True))
            self.batches[number] = arrays
            # Wait for the batch before. Otherwise JAX could queue many, and hold all their arrays.
            jax.block_until_ready(running)
            running = arrays
        jax.block_until_ready(running)
        self.position = pieces[-1].end

    def _rounded_data(self, piece: Piece, arrays: Arrays) -> dict[int, Any] | None:
        """Returns the operand of a piece's product that is to be rounded, by its position."""
        if piece.start not in self.roundings:
            return None
        side, rounding = self.roundings[piece.start]
        data = arrays[self.pieces.program.ops[piece.start].inputs[side]]
        return {side: rounded(data, rounding)}


def _signature(op: Op) -> Hashable:
    params = []
    for name, param in op.params.items():
        params.append((name, param if isinstance(param, Hashable) else id(param)))
    return op.name, op.inputs, op.outputs, tuple(params)


def _read_view(leaf: Any, view: View) -> np.ndarray:
    """Copies a view's entries without touching the rest of the leaf, which may be a deep stack."""
    flat = np.ascontiguousarray(leaf).reshape(-1)
    sizes, byte_strides = [], []
    for size, stride in itertools.chain(*view.axes):
        sizes.append(size)
        byte_strides.append(stride * flat.itemsize)
    raw = flat.view(f"V{flat.itemsize}")  # `as_strided` does not know bfloat16.
    entries = np.lib.stride_tricks.as_strided(raw[view.offset :], sizes, byte_strides)
    return np.array(entries, order="C").view(flat.dtype).reshape(view.shape)
