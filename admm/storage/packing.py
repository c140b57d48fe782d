"""The packed file: the positions and values of the non-zero entries, range-coded.

    7 bytes   AD 4D, the format version, and a CRC-32 of the paths and shapes
    words     the leaves in order of path, coded by `constriction` into little-endian uint32
    4 bytes   a CRC-32 of all before it

Each leaf is written as its dtype; which rows, columns and so on are in use; which entries among
those; and then a step and levels, or else each byte of the values. For example, this leaf

    [[0.5, 0, -1.0],
     [0,   0,  0  ],
     [0,   0,  1.5]]

is written as its dtype; its rows in use, 1 0 1; its columns in use, 1 0 1; the entries in use
among those, 1 1 0 1; and their values: the step 0.5, the levels 1 2 3, and the signs + − +.
Each `_write_` function here is followed by the `_read_` function that undoes it.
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
_PIECE = 1 << 16  # Larger whole numbers are coded in several pieces.

Shape = tuple[int, ...]


def pack(params: Tree) -> bytes:
    """Returns the content of a packed file."""
    leaves = paths.named(params)
    writer = _RangeWriter()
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
        reader = _RangeReader(body)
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


class _RangeWriter:
    """Range-codes numbers, symbols and masks. A symbol of probability p takes −log₂ p bits."""

    def __init__(self) -> None:
        import constriction  # Only packed files need it.

        self._models = constriction.stream.model
        self._encoder = constriction.stream.queue.RangeEncoder()
        self._last_masks: dict[int, np.ndarray] = {}  # By length.

    def content(self) -> bytes:
        return self._encoder.get_compressed().astype("<u4").tobytes()

    def integer(self, value: int, bound: int) -> None:
        """Writes a number from 0 up to `bound`, in log₂(bound) bits."""
        if not 0 <= value < bound:
            raise ValueError("a number is out of range")
        if bound > _PIECE:
            high, low = divmod(value, _PIECE)
            self.integer(high, math.ceil(bound / _PIECE))
            self.integer(low, _PIECE)
        elif bound > 1:
            self._encoder.encode(np.array([value], np.int32), self._models.Uniform(bound))

    def flag(self, value: bool) -> None:
        self.integer(int(value), 2)

    def symbols(self, values: np.ndarray, alphabet: int) -> None:
        """Writes numbers from 0 up to `alphabet`, after a table of their counts if that pays.

        A thousand bits of which 50 are set take 286 bits once that count is known, and the count
        takes 10. Without a table, each symbol is taken to be equally likely.
        """
        symbols = np.ravel(values).astype(np.int32)
        counts = np.bincount(symbols, minlength=alphabet)
        has_table = _table_pays(counts)
        self.flag(has_table)
        if not has_table:
            self._encoder.encode(symbols, self._models.Uniform(alphabet))
            return

        remaining = len(symbols)
        for count in counts[:-1].tolist():  # The last count is what remains.
            self.integer(count, remaining + 1)
            remaining -= count
        if counts.max() < len(symbols):  # If all symbols are equal, the table has said it all.
            model = self._models.Categorical(counts.astype(np.float64), perfect=False)
            self._encoder.encode(symbols, model)

    def mask(self, mask: np.ndarray) -> None:
        """Writes a Boolean vector, in one bit if it equals the last one of its length.

        A layer's outputs, its bias and the next layer's inputs often have the same dead units.
        """
        last_mask = self._last_masks.get(len(mask))
        if last_mask is not None:
            is_repeated = np.array_equal(mask, last_mask)
            self.flag(is_repeated)
            if is_repeated:
                return
        self.symbols(mask, 2)
        self._last_masks[len(mask)] = mask


class _RangeReader:
    """Undoes a `_RangeWriter`.

    The stream has no structure of its own. So each method must be called in the same order, and
    with the same sizes, as the writer's method of that name.
    """

    def __init__(self, content: bytes) -> None:
        import constriction

        words = np.frombuffer(content, "<u4").astype(np.uint32)
        self._models = constriction.stream.model
        self._decoder = constriction.stream.queue.RangeDecoder(words)
        self._last_masks: dict[int, np.ndarray] = {}  # By length.

    def integer(self, bound: int) -> int:
        value = 0
        if bound > _PIECE:
            high = self.integer(math.ceil(bound / _PIECE))
            low = self.integer(_PIECE)
            value = high * _PIECE + low
        elif bound > 1:
            value = int(self._decoder.decode(self._models.Uniform(bound), 1)[0])
        if not 0 <= value < bound:
            raise ValueError("a number is out of range")
        return value

    def flag(self) -> bool:
        return bool(self.integer(2))

    def symbols(self, length: int, alphabet: int) -> np.ndarray:
        has_table = self.flag()
        if not has_table:
            return self._decoder.decode(self._models.Uniform(alphabet), length)

        counts = np.zeros(alphabet)
        remaining = length
        for symbol in range(alphabet - 1):
            counts[symbol] = self.integer(remaining + 1)
            remaining -= int(counts[symbol])
        counts[-1] = remaining
        if counts.max() == length:
            return np.full(length, counts.argmax(), np.int32)
        return self._decoder.decode(self._models.Categorical(counts, perfect=False), length)

    def mask(self, length: int) -> np.ndarray:
        is_repeated = length in self._last_masks and self.flag()
        if not is_repeated:
            self._last_masks[length] = self.symbols(length, 2).astype(bool)
        return self._last_masks[length]


def _table_pays(counts: np.ndarray) -> bool:
    """Tells whether symbols with these counts take fewer bits with a table than without."""
    total = counts.sum()
    remaining = total - np.cumsum(counts) + counts  # Before each count is written.
    table_bits = np.log2(1 + remaining)[:-1].sum()
    seen = counts[counts > 0]
    symbol_bits = seen @ np.log2(total / seen)
    uniform_bits = total * np.log2(len(counts))
    return bool(table_bits + symbol_bits < uniform_bits)


def _write_leaf(writer: _RangeWriter, array: np.ndarray) -> None:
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


def _read_leaf(reader: _RangeReader, shape: Shape) -> np.ndarray:
    is_float32 = reader.flag()
    dtype = jnp.dtype("float32" if is_float32 else _DTYPES[reader.integer(_MOST_DTYPES)])
    in_use = _read_positions(reader, shape)
    array = np.zeros(shape, dtype)
    if in_use.any():
        array[in_use] = _read_values(reader, int(np.count_nonzero(in_use)), dtype)
    return array


def _write_positions(writer: _RangeWriter, in_use: np.ndarray) -> None:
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


def _read_positions(reader: _RangeReader, shape: Shape) -> np.ndarray:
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


def _write_values(writer: _RangeWriter, values: np.ndarray) -> None:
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


def _read_values(reader: _RangeReader, count: int, dtype: np.dtype) -> np.ndarray:
    is_quantized = dtype == np.float32 and reader.flag()
    if is_quantized:
        return _read_levels(reader, count)
    columns = [reader.symbols(count, 256).astype(np.uint8) for _ in range(dtype.itemsize)]
    return np.stack(columns, axis=1).view(dtype).ravel()


def _write_levels(writer: _RangeWriter, values: np.ndarray, step: np.float32) -> None:
    """Writes values that are ±1, ±2, … times `step`."""
    magnitudes = np.rint(np.abs(values) / step).astype(int)
    highest = int(magnitudes.max())
    writer.integer(int(step.view(np.uint32)), 2**32)
    writer.integer(highest - 1, levels.HIGHEST)
    writer.symbols(magnitudes - 1, max(highest, 2))  # The coder needs at least two symbols.
    writer.symbols(values < 0, 2)


def _read_levels(reader: _RangeReader, count: int) -> np.ndarray:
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
