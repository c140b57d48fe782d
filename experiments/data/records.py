"""The examples of a prepared TFDS set, read without TensorFlow."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import google_crc32c
import tensorflow_datasets as tfds

_EXAMPLES_AT_ONCE = 1000


def examples(builder: Any, split: str) -> Iterator[dict[str, Any]]:
    """Yields each example's features as NumPy values, from Parquet, ArrayRecord or TFRecord."""
    if builder.info.file_format in tfds.core.FileFormat.with_random_access():
        source = builder.as_data_source(split)
        for start in range(0, len(source), _EXAMPLES_AT_ONCE):
            stop = min(start + _EXAMPLES_AT_ONCE, len(source))
            yield from source.__getitems__(range(start, stop))
        return
    for shard in builder.info.splits[split].file_instructions:
        records = list(_tfrecords(Path(shard.filename)))
        if len(records) != shard.examples_in_shard:
            raise ValueError(f"{shard.filename} is incomplete")
        yield from map(builder.info.features.deserialize_example_np, records)


def _tfrecords(path: Path) -> Iterator[bytes]:
    """A record is its length, in 8 bytes, and then its content. A checksum follows each."""
    with path.open("rb") as file:
        while file.peek(1):
            [length] = struct.unpack("<Q", _read_checked(file, 8))
            yield _read_checked(file, length)


def _read_checked(file: IO[bytes], size: int) -> bytes:
    content = file.read(size)
    crc = google_crc32c.value(content)
    # The format stores the CRC-32C rotated right by 15 bits, plus a constant.
    rotated = crc >> 15 | crc << 17
    masked = (rotated + 0xA282EAD8) % 2**32
    if file.read(4) != struct.pack("<I", masked):
        raise ValueError(f"{file.name} fails its checksum")
    return content
