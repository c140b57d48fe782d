"""The types in which GGUF stores a tensor: floats, or blocks of quantized weights."""

from typing import NamedTuple

import gguf
import jax.numpy as jnp
import numpy as np
from gguf import GGMLQuantizationType as Kind

FLOATS = {Kind.F32: np.float32, Kind.F16: np.float16, Kind.BF16: jnp.bfloat16}


class Stored(NamedTuple):
    """A tensor as the file holds it.

    Each row is encoded on its own, so `data[rows]` is a smaller tensor with the same values. In
    Q8_0, for example, 32 weights take 34 bytes, and a [64, 96] matrix has [64, 102] of `data`.
    """

    data: np.ndarray
    kind: Kind


def encode(weights: np.ndarray, kind: Kind) -> Stored:
    if kind in FLOATS:
        return Stored(np.asarray(weights, FLOATS[kind], order="C").view(np.uint8), kind)
    return Stored(gguf.quantize(np.asarray(weights, np.float32, order="C"), kind), kind)


def decode(stored: Stored) -> np.ndarray:
    """Returns floats in their own precision, and quantized weights as float32."""
    if stored.kind not in FLOATS:
        return gguf.dequantize(stored.data, stored.kind)
    return stored.data.view(FLOATS[stored.kind])


def kind_of_floats(dtype: np.dtype) -> Kind:
    [kind] = [kind for kind, floats in FLOATS.items() if dtype == floats]
    return kind


def decoded_bytes(tensor: gguf.ReaderTensor) -> int:
    """Returns the memory that the result of `decode` takes."""
    if tensor.tensor_type in FLOATS:
        return int(tensor.n_bytes)
    return 4 * int(tensor.n_elements)


def can_decode(tensor: gguf.ReaderTensor) -> bool:
    try:
        gguf.dequantize(tensor.data[:1], tensor.tensor_type)
    except NotImplementedError:
        return False
    return True


def can_encode(kind: Kind) -> bool:
    """The `gguf` package reads more types than it writes."""
    try:
        gguf.quantize(np.ones((1, 256), np.float32), kind)
    except NotImplementedError:
        return False
    return True


def block_size(kind: Kind) -> int:
    """Returns the number of weights that are encoded together. A row holds whole blocks."""
    weights_in_block, _ = gguf.GGML_QUANT_SIZES[kind]
    return weights_in_block
