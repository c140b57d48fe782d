"""The packed file: the positions and values of the non-zero entries, range-coded.

docs/deployment.md describes the format. Each `_write_` function here is followed by the `_read_`
function that undoes it. For example, this leaf

    [[0.5, 0, -1.0],
     [0,   0,  0  ],
     [0,   0,  1.5]]

is written as its dtype; its rows in use, 1 0 1; its columns in use, 1 0 1; the entries in use
among those, 1 1 0 1; and their values: the step 0.5, the levels 1 2 3, and the signs + − +.
"""

import math
import os
import zlib
from typing import Any, BinaryIO

import jax
import jax.numpy as jnp
import numpy as np

from admm.common import paths
from admm.common.paths import Tree
from admm.quantization import levels
from admm.storage.range_coding import Reader, Writer

SUFFIX = ".packed"
MAGIC = b"\xadM"
FORMAT_VERSION = 1

# Files refer to these by position, so only append. A random key is its uint32 data.
_DTYPES = (
    "float32 bfloat16 float16 float64 bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 "
    "complex64 complex128 float8_e4m3fn float8_e5m2"
).split()
_MOST_DTYPES = 64
_CHECKSUM_BYTES = 4
_HEADER_BYTES = len(MAGIC) + 1 + _CHECKSUM_BYTES  # Then the version, and the fingerprint.

Shape = tuple[int, ...]


def pack(params: Tree) -> bytes:
    """Returns the content of a packed file."""
    leaves = paths.named(params)
    writer = Writer()
    for path in sorted(leaves):
        leaf = leaves[path]
        array = np.asarray(jax.random.key_data(leaf) if paths.is_key(leaf) else leaf)
        if array.dtype.name not in _DTYPES or not array.dtype.isnative:
            raise ValueError(f"{path} holds {array.dtype} values, which cannot be packed.")
        _write_leaf(writer, array)
    header = MAGIC + bytes([FORMAT_VERSION]) + _fingerprint(_stored_shapes(params))
    content = header + writer.content()
    return content + _checksum(content)


def unpack(file: BinaryIO, like: Tree) -> Tree:
    """Reads a packed file. Whatever it holds, this takes at most a few times `like`'s memory."""
    if like is None:
        raise ValueError(f"{file.name} holds no names or shapes; load it with like=params.")
    shapes = _stored_shapes(like)
    body = _checked_body(file, shapes)

    def restore(path: str, old: Any) -> Any:
        if paths.is_key(old):
            return jax.random.wrap_key_data(jnp.asarray(arrays[path]), dtype=old.dtype)
        return arrays[path]

    try:
        reader = Reader(body)
        with np.errstate(all="ignore"):
            arrays = {path: _read_leaf(reader, shapes[path]) for path in sorted(shapes)}
        return paths.map_at(shapes, restore, like)
    except (ValueError, AssertionError, IndexError, TypeError) as error:  # The coder asserts.
        raise _damaged(file) from error


def _checked_body(file: BinaryIO, shapes: dict[str, Shape]) -> bytes:
    """Returns the range-coded part of a file, if that is whole and was made from these shapes."""
    header = file.read(_HEADER_BYTES)
    if len(header) < _HEADER_BYTES or not header.startswith(MAGIC):
        raise _damaged(file)
    version = header[len(MAGIC)]
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{file.name} is damaged, or its format version {version} needs a newer release."
        )
    fits_model = header.endswith(_fingerprint(shapes))

    # No entry takes more than 16 bytes and a few bits, so a larger file is not even read.
    largest_size = 100 + sum(100 + 20 * math.prod(shape) for shape in shapes.values())
    if os.fstat(file.fileno()).st_size > largest_size:
        raise _damaged(file) if fits_model else _of_another_model(file)

    content = header + file.read()
    body = content[_HEADER_BYTES:-_CHECKSUM_BYTES]
    is_whole = _checksum(content[:-_CHECKSUM_BYTES]) == content[-_CHECKSUM_BYTES:]
    if not is_whole or len(body) % 4:  # The coder writes words of four bytes.
        raise _damaged(file)
    if not fits_model:
        raise _of_another_model(file)
    return body


def _damaged(file: BinaryIO) -> ValueError:
    return ValueError(f"{file.name} is truncated, altered or not a packed file.")


def _of_another_model(file: BinaryIO) -> ValueError:
    return ValueError(
        f"{file.name} does not fit the model: it was saved with other paths or shapes."
    )


def _write_leaf(writer: Writer, array: np.ndarray) -> None:
    is_float32 = array.dtype == np.float32
    writer.flag(is_float32)
    if not is_float32:
        writer.integer(_DTYPES.index(array.dtype.name), _MOST_DTYPES)

    # An entry is in use if any of its bits is set, so that −0.0 and each NaN come back as they are.
    word_type = f"u{min(array.dtype.itemsize, 8)}"
    words = np.ascontiguousarray(array).reshape(-1, 1).view(word_type)  # [entry, word]
    in_use = np.asarray(words.any(axis=1)).reshape(array.shape)
    _write_positions(writer, in_use)
    if in_use.any():
        _write_values(writer, array[in_use])


def _read_leaf(reader: Reader, shape: Shape) -> np.ndarray:
    is_float32 = reader.flag()
    dtype = jnp.dtype("float32" if is_float32 else _DTYPES[reader.integer(_MOST_DTYPES)])
    in_use = _read_positions(reader, shape)
    array = np.zeros(shape, dtype)
    if in_use.any():
        array[in_use] = _read_values(reader, int(np.count_nonzero(in_use)), dtype)
    return array


def _write_positions(writer: Writer, in_use: np.ndarray) -> None:
    """Writes which rows, columns and so on are in use at all, and then the entries among those."""
    if in_use.size == 0:
        return
    if in_use.ndim < 2:
        writer.mask(in_use.ravel())
        return
    axis_masks = []
    for axis in range(in_use.ndim):
        other_axes = tuple(a for a in range(in_use.ndim) if a != axis)
        axis_masks.append(np.asarray(in_use.any(other_axes)))
        writer.mask(axis_masks[-1])
    if in_use.any():
        writer.symbols(in_use[np.ix_(*axis_masks)], 2)


def _read_positions(reader: Reader, shape: Shape) -> np.ndarray:
    in_use = np.zeros(shape, bool)
    if in_use.size == 0:
        return in_use
    if in_use.ndim < 2:
        return reader.mask(in_use.size).reshape(shape)
    axis_masks = [reader.mask(length) for length in shape]
    box_shape = [int(mask.sum()) for mask in axis_masks]
    if math.prod(box_shape) > 0:
        in_use[np.ix_(*axis_masks)] = reader.symbols(math.prod(box_shape), 2).reshape(box_shape)
    return in_use


def _write_values(writer: Writer, values: np.ndarray) -> None:
    """Writes a vector as levels if it is quantized, and otherwise byte by byte."""
    if values.dtype == np.float32:
        step = levels.find_step(values) if values.all() else None  # No level stands for −0.0.
        writer.flag(step is not None)
        if step is not None:
            _write_levels(writer, values, np.float32(step))
            return
    # Each byte of a value has its own table: the one with the exponent is far from uniform.
    value_bytes = values.view(np.uint8).reshape(len(values), -1)
    for column in value_bytes.T:
        writer.symbols(column, 256)


def _read_values(reader: Reader, count: int, dtype: np.dtype) -> np.ndarray:
    is_quantized = dtype == np.float32 and reader.flag()
    if is_quantized:
        return _read_levels(reader, count)
    columns = [reader.symbols(count, 256).astype(np.uint8) for _ in range(dtype.itemsize)]
    return np.stack(columns, axis=1).view(dtype).ravel()


def _write_levels(writer: Writer, values: np.ndarray, step: np.float32) -> None:
    """Writes values that are ±1, ±2, … times `step`."""
    magnitudes = np.rint(np.abs(values) / step).astype(int)
    highest = int(magnitudes.max())
    writer.integer(int(step.view(np.uint32)), 2**32)
    writer.integer(highest - 1, levels.HIGHEST)
    writer.symbols(magnitudes - 1, max(highest, 2))  # The coder needs at least two symbols.
    writer.symbols(values < 0, 2)


def _read_levels(reader: Reader, count: int) -> np.ndarray:
    step = np.uint32(reader.integer(2**32)).view(np.float32)
    highest = reader.integer(levels.HIGHEST) + 1
    magnitudes = reader.symbols(count, max(highest, 2)) + 1
    is_negative = reader.symbols(count, 2)
    signs = 1 - 2 * is_negative
    return (signs * magnitudes).astype(np.float32) * step


def _stored_shapes(tree: Tree) -> dict[str, Shape]:
    shapes = {}
    for path, leaf in paths.named(tree).items():
        stored = jax.eval_shape(jax.random.key_data, leaf) if paths.is_key(leaf) else leaf
        shapes[path] = tuple(np.shape(stored))
    return shapes


def _fingerprint(shapes: dict[str, Shape]) -> bytes:
    """Returns a checksum of the paths and shapes, which stands in the file in their place."""
    text = ""
    for path in sorted(shapes):
        sizes = " ".join(map(str, shapes[path]))
        text += f"{path} {sizes}\n"
    return _checksum(text.encode())


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(_CHECKSUM_BYTES, "little")
