"""The types of GGUF: each one's grid for the solvers, and its bytes as ggml lays them out.

Here a "block" is the weights that share a scale, and no part of a transformer. A "record" is what
ggml stores together: one block, or the several blocks of a K-quant's super-block. A row of a matrix
is a series of records, each for 32 or 256 weights.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gguf
import jax
import numpy as np
from jax import Array, lax

from admm import extend
from admm.extend import Floats, Multiples, OnGrid
from admm.jobs import memory
from admm.pretrained import devices

_HALF = Floats(half=True)
# The levels of the IQ4 types are closer together near zero, where most weights are.
_UNEVEN = (-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113)
# So many weights of a large matrix go onto a grid at once. Each piece factorizes the Hessian anew,
# so an accelerator takes more if it has room.
_PIECE = 2**22
_LARGEST_PIECE = 2**26
_BYTES_FOR_A_WEIGHT = 128  # A solver has about 16 arrays in float32, and may take half of the room.
_REFITS = 2  # Of the scales, after the first projection.


class _Fields(NamedTuple):
    """A weight is `level[index] × unit × multiple + offset_unit × offset_multiple`.

    A type without multiples has 1 for them, and a type without offsets has 0 for those.
    """

    indices: np.ndarray  # [record, weight], in uint8: the place of each code among the levels.
    unit: np.ndarray  # [record, 1], in float16.
    multiples: np.ndarray  # [record, block], in int8.
    offset_unit: np.ndarray
    offset_multiples: np.ndarray


_Parts = list[np.ndarray]


@dataclasses.dataclass(frozen=True, repr=False)
class Type:
    """A type of GGUF. It is an `extend.Grid`, which explains the fields from `levels` on."""

    name: str
    layout: Callable[[_Fields], _Parts]
    levels: Sequence[int]
    block: int
    scale_format: Floats | Multiples = _HALF
    offset_format: Floats | Multiples | None = None
    inputs: bool = False

    def __repr__(self) -> str:
        return self.name

    @property
    def kind(self) -> gguf.GGMLQuantizationType:
        return gguf.GGMLQuantizationType[self.name]

    @property
    def record(self) -> int:
        """The weights that are stored together. A row must be a whole number of records."""
        return gguf.GGML_QUANT_SIZES[self.kind][0]

    @property
    def bits_per_weight(self) -> float:
        return 8 * self.size((1, self.record)) / self.record

    @property
    def keeps_zeros(self) -> bool:
        """Whether a zero among other weights stays zero. Otherwise it gets the nearest level."""
        return self.block == 1 or (0 in self.levels and self.offset_format is None)

    def size(self, shape: Sequence[int]) -> int:
        """Returns the bytes of a matrix [row, input]."""
        rows, inputs = shape
        self.check(inputs)
        return rows * (inputs // self.record) * gguf.GGML_QUANT_SIZES[self.kind][1]

    def check(self, inputs: int) -> None:
        if inputs % self.record:
            raise ValueError(f"{self} takes rows of a multiple of {self.record}, not {inputs}.")

    def weights(self, on_grid: OnGrid) -> Any:
        """Returns [input, output]: to the bit, what the bytes of `encode` decode to."""
        return extend.weights_on_grid(self, on_grid)

    def encode(self, on_grid: OnGrid) -> np.ndarray:
        """Returns uint8 [output, bytes of a row]."""
        xp = devices.library()
        codes = xp.asarray(on_grid.codes)
        inputs, outputs = codes.shape
        self.check(inputs)
        index_of_byte = np.zeros(256, np.uint8)
        index_of_byte[np.array(self.levels, np.int8).view(np.uint8)] = range(len(self.levels))
        indices = xp.asarray(index_of_byte)[codes.view(np.uint8).T]
        indices = np.asarray(indices).reshape(-1, self.record)

        if self.offset_format:
            scales, offsets = on_grid.scales
        else:
            scales, offsets = on_grid.scales, np.zeros((inputs // self.record, outputs))
        fields = _Fields(indices, *_by_record(scales), *_by_record(offsets))
        parts = [np.ascontiguousarray(part).view(np.uint8) for part in self.layout(fields)]
        return np.hstack(parts).reshape(outputs, -1)


def _by_record(stored: Any) -> tuple[np.ndarray, np.ndarray]:
    """Turns stored scales or offsets into units [record, 1] and multiples [record, block]."""
    if isinstance(stored, tuple):
        units, multiples = map(np.asarray, stored)
    else:
        units = np.asarray(stored)[:, None]
        multiples = np.ones_like(units)
    # The records of one output follow each other, so that axis goes first.
    units = np.moveaxis(units, 2, 0).reshape(-1, 1)
    multiples = np.moveaxis(multiples, 2, 0).reshape(len(units), -1)
    if not np.isfinite(units).all():
        raise ValueError("Some weights, or the inputs that they were fitted to, are not finite.")
    return units.astype("<f2"), multiples.astype(np.int8)


# The layouts. Each takes the fields of many records, and returns the parts of those records in
# their order, each as an array [record, bytes or numbers]. Numbers are little-endian.


def _f16(fields: _Fields) -> _Parts:
    return [fields.unit]


def _q8_0(fields: _Fields) -> _Parts:
    return [fields.unit, (fields.indices.astype(np.int16) - 127).astype(np.int8)]


def _q4_0(fields: _Fields) -> _Parts:
    """IQ4_NL has this layout too."""
    return [fields.unit, _packed(fields.indices, bits=4, stride=16)]


def _q5_0(fields: _Fields) -> _Parts:
    high_bits = _packed(fields.indices >> 4, bits=1, stride=1)
    return [fields.unit, high_bits, _packed(fields.indices, bits=4, stride=16)]


def _q5_1(fields: _Fields) -> _Parts:
    unit, *codes = _q5_0(fields)
    return [unit, fields.offset_unit, *codes]


def _iq4_xs(fields: _Fields) -> _Parts:
    multiples = fields.multiples + 32
    return [
        fields.unit,
        _packed(multiples >> 4, bits=2, stride=1),
        _packed(multiples, bits=4, stride=1),
        _packed(fields.indices, bits=4, stride=16),
    ]


def _q2_k(fields: _Fields) -> _Parts:
    """Like Q4_K and Q5_K, it subtracts its offsets, so their unit is stored with the other sign."""
    multiples = np.hstack([fields.multiples, fields.offset_multiples])
    return [
        _packed(multiples, bits=4, stride=16),
        _packed(fields.indices, bits=2, stride=32),
        fields.unit,
        -fields.offset_unit,
    ]


def _q3_k(fields: _Fields) -> _Parts:
    multiples = fields.multiples + 32
    return [
        _packed(fields.indices >> 2, bits=1, stride=32),
        _packed(fields.indices, bits=2, stride=32),
        _packed(multiples, bits=4, stride=8),
        _packed(multiples >> 4, bits=2, stride=4),
        fields.unit,
    ]


def _q4_k(fields: _Fields) -> _Parts:
    # The multiples of blocks 0 to 3 have a byte each. Those of blocks 4 to 7 put their two high
    # bits into the top of these bytes, and their four low bits into four more bytes.
    multiples = fields.multiples.astype(np.uint8)
    offset_multiples = fields.offset_multiples.astype(np.uint8)
    early = np.hstack([multiples[:, :4], offset_multiples[:, :4]])
    late = np.hstack([multiples[:, 4:], offset_multiples[:, 4:]])
    return [
        fields.unit,
        -fields.offset_unit,
        early | (late >> 4 << 6),
        _packed(late, bits=4, stride=4),
        _packed(fields.indices, bits=4, stride=32),
    ]


def _q5_k(fields: _Fields) -> _Parts:
    *scales, low_bits = _q4_k(fields)
    return [*scales, _packed(fields.indices >> 4, bits=1, stride=32), low_bits]


def _q6_k(fields: _Fields) -> _Parts:
    return [
        _packed(fields.indices, bits=4, stride=64),
        _packed(fields.indices >> 4, bits=2, stride=32),
        fields.multiples,
        fields.unit,
    ]


def _packed(values: np.ndarray, bits: int, stride: int) -> np.ndarray:
    """Packs the lowest `bits` of values [record, value]. Those in one byte are `stride` apart.

    With 4 bits and a stride of 2, the values a b c d e f g h become the bytes ca db ge hf, where
    the first of each pair is in the high bits.
    """
    per_byte = 8 // bits
    runs = values.astype(np.uint8).reshape(len(values), -1, per_byte, stride) & (2**bits - 1)
    packed = np.zeros_like(runs[:, :, 0])
    for place in range(per_byte):
        packed |= runs[:, :, place] << (place * bits)
    return packed.reshape(len(values), -1)


# In F16 each weight is a block of its own, whose only code is 1, and whose scale is the weight.
F16 = Type("F16", _f16, range(1, 2), block=1)
# A byte of Q8_0 could hold −128, but ggml never writes it, so its kernels need not expect it.
Q8_0 = Type("Q8_0", _q8_0, range(-127, 128), block=32)
Q5_0 = Type("Q5_0", _q5_0, range(-16, 16), block=32)
Q5_1 = Type("Q5_1", _q5_1, range(32), block=32, offset_format=_HALF)
Q4_0 = Type("Q4_0", _q4_0, range(-8, 8), block=32)
IQ4_NL = Type("IQ4_NL", _q4_0, _UNEVEN, block=32)
IQ4_XS = Type("IQ4_XS", _iq4_xs, _UNEVEN, 32, Multiples(-32, 31, blocks=8))
Q2_K = Type("Q2_K", _q2_k, range(4), 16, Multiples(0, 15, 16), Multiples(0, 15, 16))
Q3_K = Type("Q3_K", _q3_k, range(-4, 4), 16, Multiples(-32, 31, blocks=16))
Q4_K = Type("Q4_K", _q4_k, range(16), 32, Multiples(0, 63, 8), Multiples(0, 63, 8))
Q5_K = Type("Q5_K", _q5_k, range(32), 32, Multiples(0, 63, 8), Multiples(0, 63, 8))
Q6_K = Type("Q6_K", _q6_k, range(-32, 32), 16, Multiples(-128, 127, blocks=16))

QUANTIZED = (Q2_K, Q3_K, IQ4_XS, IQ4_NL, Q4_0, Q4_K, Q5_0, Q5_K, Q5_1, Q6_K, Q8_0)  # By size.
NAMES = tuple(quantized.name for quantized in QUANTIZED)
_FALLBACKS = {Q2_K: Q4_0, Q3_K: Q4_0, IQ4_XS: IQ4_NL, Q4_K: Q5_0, Q5_K: Q5_1, Q6_K: Q8_0}


def named(name: str) -> Type:
    """Returns the type of this name, in capitals or not."""
    for known in (*QUANTIZED, F16):
        if known.name == name.upper():
            return known
    raise ValueError(f"{name!r} is no type that can be written. Choose from {', '.join(NAMES)}.")


def for_rows(wanted: Type, inputs: int) -> Type:
    """Returns the wanted type if it can hold rows of this length, or else llama.cpp's fallback."""
    while inputs % wanted.record:
        wanted = _FALLBACKS.get(wanted, F16)
    return wanted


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

    def solve(piece: Array) -> OnGrid:
        must_be_zero = devices.library().zeros(piece.shape, bool)  # A table is never pruned.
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


def _in_pieces(type: Type, matrix: np.ndarray, solve: Callable[[Array], OnGrid]) -> np.ndarray:
    """Encodes what `solve` makes of each piece, which it gets as float32 [input, row]."""
    rows, inputs = matrix.shape
    data = np.empty((rows, type.size((1, inputs))), np.uint8)
    xp = devices.library()
    fitting = (memory.available_on_device() or 0) // _BYTES_FOR_A_WEIGHT
    pieces = -(-matrix.size // min(max(fitting, _PIECE), _LARGEST_PIECE))
    piece_rows = -(-rows // pieces)
    for start in range(0, rows, piece_rows):
        # The last piece overlaps the one before it, so that one shape is compiled.
        start = min(start, rows - piece_rows)
        piece = xp.asarray(matrix[start : start + piece_rows]).T.astype(np.float32)
        if not xp.isfinite(piece).all():
            raise ValueError("Some weights are not finite.")
        data[start : start + piece_rows] = type.encode(solve(piece))
    return data
