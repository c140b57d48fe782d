"""The grid of each type, and the type that takes its place where rows do not suit it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import gguf
import numpy as np

from admm import extend
from admm.extend import Floats, Multiples, OnGrid
from admm.recipes.llama.types import layouts

_HALF = Floats(half=True)
# The levels of the IQ4 types are closer together near zero, where most weights are.
_UNEVEN = (-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113)


@dataclasses.dataclass(frozen=True, repr=False)
class Type:
    """A type of GGUF. It is an `extend.Grid`, which explains the fields from `levels` on.

    Here a "block" is the weights that share a scale, and no part of a transformer. A "record" is
    what ggml stores together: one block, or the several blocks of a K-quant's super-block.
    """

    name: str
    layout: Callable[[layouts.Fields], layouts.Parts]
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
        codes = np.asarray(on_grid.codes)
        inputs, outputs = codes.shape
        self.check(inputs)
        index_of_byte = np.zeros(256, np.uint8)
        index_of_byte[np.array(self.levels, np.int8).view(np.uint8)] = range(len(self.levels))
        indices = index_of_byte[codes.view(np.uint8).T].reshape(-1, self.record)

        if self.offset_format:
            scales, offsets = on_grid.scales
        else:
            scales, offsets = on_grid.scales, np.zeros((inputs // self.record, outputs))
        fields = layouts.Fields(indices, *_by_record(scales), *_by_record(offsets))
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


# In F16 each weight is a block of its own, whose only code is 1, and whose scale is the weight.
F16 = Type("F16", layouts.f16, range(1, 2), block=1)
# A byte of Q8_0 could hold −128, but ggml never writes it, so its kernels need not expect it.
Q8_0 = Type("Q8_0", layouts.q8_0, range(-127, 128), block=32)
Q5_0 = Type("Q5_0", layouts.q5_0, range(-16, 16), block=32)
Q5_1 = Type("Q5_1", layouts.q5_1, range(32), block=32, offset_format=_HALF)
Q4_0 = Type("Q4_0", layouts.q4_0, range(-8, 8), block=32)
IQ4_NL = Type("IQ4_NL", layouts.q4_0, _UNEVEN, block=32)
IQ4_XS = Type("IQ4_XS", layouts.iq4_xs, _UNEVEN, 32, Multiples(-32, 31, blocks=8))
Q2_K = Type("Q2_K", layouts.q2_k, range(4), 16, Multiples(0, 15, 16), Multiples(0, 15, 16))
Q3_K = Type("Q3_K", layouts.q3_k, range(-4, 4), 16, Multiples(-32, 31, blocks=16))
Q4_K = Type("Q4_K", layouts.q4_k, range(16), 32, Multiples(0, 63, 8), Multiples(0, 63, 8))
Q5_K = Type("Q5_K", layouts.q5_k, range(32), 32, Multiples(0, 63, 8), Multiples(0, 63, 8))
Q6_K = Type("Q6_K", layouts.q6_k, range(-32, 32), 16, Multiples(-128, 127, blocks=16))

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
