"""The bytes of each type, as ggml lays them out.

A row of a matrix is a series of records, each for 32 or 256 weights. Each function here takes the
`Fields` of many records, and returns the parts of those records in their order, each as an array
[record, bytes or numbers]. Numbers of several bytes are little-endian.
"""

from typing import NamedTuple

import numpy as np


class Fields(NamedTuple):
    """A weight is `level[index] × unit × multiple + offset_unit × offset_multiple`.

    A type without multiples has 1 for them, and a type without offsets has 0 for those.
    """

    indices: np.ndarray  # [record, weight], in uint8: the place of each code among the levels.
    unit: np.ndarray  # [record, 1], in float16.
    multiples: np.ndarray  # [record, block], in int8.
    offset_unit: np.ndarray
    offset_multiples: np.ndarray


Parts = list[np.ndarray]


def f16(fields: Fields) -> Parts:
    return [fields.unit]


def q8_0(fields: Fields) -> Parts:
    return [fields.unit, (fields.indices.astype(np.int16) - 127).astype(np.int8)]


def q4_0(fields: Fields) -> Parts:
    """IQ4_NL has this layout too."""
    return [fields.unit, _packed(fields.indices, bits=4, stride=16)]


def q5_0(fields: Fields) -> Parts:
    high_bits = _packed(fields.indices >> 4, bits=1, stride=1)
    return [fields.unit, high_bits, _packed(fields.indices, bits=4, stride=16)]


def q5_1(fields: Fields) -> Parts:
    unit, *codes = q5_0(fields)
    return [unit, fields.offset_unit, *codes]


def iq4_xs(fields: Fields) -> Parts:
    multiples = fields.multiples + 32
    return [
        fields.unit,
        _packed(multiples >> 4, bits=2, stride=1),
        _packed(multiples, bits=4, stride=1),
        _packed(fields.indices, bits=4, stride=16),
    ]


def q2_k(fields: Fields) -> Parts:
    """Like Q4_K and Q5_K, it subtracts its offsets, so their unit is stored with the other sign."""
    multiples = np.hstack([fields.multiples, fields.offset_multiples])
    return [
        _packed(multiples, bits=4, stride=16),
        _packed(fields.indices, bits=2, stride=32),
        fields.unit,
        -fields.offset_unit,
    ]


def q3_k(fields: Fields) -> Parts:
    multiples = fields.multiples + 32
    return [
        _packed(fields.indices >> 2, bits=1, stride=32),
        _packed(fields.indices, bits=2, stride=32),
        _packed(multiples, bits=4, stride=8),
        _packed(multiples >> 4, bits=2, stride=4),
        fields.unit,
    ]


def q4_k(fields: Fields) -> Parts:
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


def q5_k(fields: Fields) -> Parts:
    *scales, low_bits = q4_k(fields)
    return [*scales, _packed(fields.indices >> 4, bits=1, stride=32), low_bits]


def q6_k(fields: Fields) -> Parts:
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
