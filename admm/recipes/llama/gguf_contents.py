"""What a GGUF file holds, and writing it one tensor at a time.

A file is a header and then the tensors' data. The header has the metadata, and each tensor's name,
shape and type. The header and each tensor are padded to the file's alignment.
"""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import gguf
import numpy as np
from gguf import GGMLQuantizationType as Kind

from admm import extend
from admm.jobs.errors import UserError

Metadata = dict[str, gguf.GGUFValue]


class Tensor(NamedTuple):
    """A tensor that has not been read yet.

    Attributes:
      name: Its name in the file.
      shape: Its shape in weights, with the rows first.
      kind: Its type.
      read: Returns its data in that type, with the rows in the order of `Checkpoint.read`.
      row_order: The file gets `read()[row_order]`, unless this is None.
    """

    name: str
    shape: tuple[int, ...]
    kind: Kind
    read: Callable[[], np.ndarray]
    row_order: np.ndarray | None = None


class Contents(NamedTuple):
    metadata: Metadata
    tensors: dict[str, Tensor]  # By the path of their leaf, or by their name if they are no leaf.

    @property
    def family(self) -> str:
        return str(self.metadata["general.architecture"].value)

    @property
    def alignment(self) -> int:
        if "general.alignment" in self.metadata:
            return int(self.metadata["general.alignment"].value)
        return int(gguf.GGUF_DEFAULT_ALIGNMENT)


def whole_number(value: int) -> gguf.GGUFValue:
    return gguf.GGUFValue(int(value), gguf.GGUFValueType.UINT32)


def cannot_convert(folder: Path, reason: str) -> UserError:
    """Returns the error for a folder that we can read, but cannot write as GGUF."""
    return UserError(
        f"{folder} cannot be written as GGUF here, because {reason}. If llama.cpp's "
        "convert_hf_to_gguf.py converts it, give that file as --weights."
    )


def data_bytes(shape: tuple[int, ...], kind: Kind) -> int:
    """Returns the bytes of a tensor's data, without padding."""
    weights_in_block, bytes_in_block = gguf.GGML_QUANT_SIZES[kind]
    if shape[-1] % weights_in_block:
        raise ValueError(f"{kind.name} cannot hold rows of {shape[-1]} weights.")
    return math.prod(shape) // weights_in_block * bytes_in_block


def padded(size: int, contents: Contents) -> int:
    return math.ceil(size / contents.alignment) * contents.alignment


def header_bytes(contents: Contents) -> int:
    """Returns the size of the padded header. It does not depend on the tensors' types."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "header.gguf"
        writer = _writer(contents, path)
        try:
            _write_header(writer)
        finally:
            writer.close()
        return padded(path.stat().st_size, contents)


def write(contents: Contents, target: Path) -> None:
    """Writes the file, with one tensor in memory at a time. It gets its name once it is whole."""
    with extend.atomic_write(target) as partial:
        writer = _writer(contents, Path(partial.name))
        try:
            _write_header(writer)
            for tensor in contents.tensors.values():
                writer.write_tensor_data(_rows_of_bytes(tensor))
        finally:
            writer.close()


def _writer(contents: Contents, path: Path) -> gguf.GGUFWriter:
    writer = gguf.GGUFWriter(path, contents.family)
    writer.data_alignment = contents.alignment
    for key, field in contents.metadata.items():
        if key != "general.architecture":  # The writer has added that itself.
            writer.add_key_value(key, field.value, field.type, field.sub_type)
    for tensor in contents.tensors.values():
        size = data_bytes(tensor.shape, tensor.kind)
        # With any dtype but uint8, the writer takes the shape to count weights and not bytes.
        writer.add_tensor_info(tensor.name, tensor.shape, np.dtype(np.float32), size, tensor.kind)
    return writer


def _write_header(writer: gguf.GGUFWriter) -> None:
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_ti_data_to_file()


def _rows_of_bytes(tensor: Tensor) -> np.ndarray:
    """Reads a tensor as uint8 [rows, bytes]. Each entry of a vector counts as a row."""
    data = np.ascontiguousarray(tensor.read()).view(np.uint8)
    size = data_bytes(tensor.shape, tensor.kind)
    if data.size != size:
        raise ValueError(f"{tensor.name} needs {size} bytes, but was given {data.size}.")
    rows = data.reshape(tensor.shape[0], -1)
    return rows if tensor.row_order is None else rows[tensor.row_order]
