"""A model from either format as a GGUF file in chosen types: its exact size, and writing it.

A file is a header and then the tensors' data. The header has the metadata, and each tensor's name,
shape and type. The header and each tensor are padded to the file's alignment.

Each row of a tensor is encoded on its own. In Q8_0, for example, 32 weights take 34 bytes, so a
matrix [64, 96] has the data [64, 102]. Rows can therefore be chosen or reordered as bytes.
"""

import collections
import contextlib
import functools
import math
import struct
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import gguf
import numpy as np
from gguf import GGMLQuantizationType as Kind

from admm import extend
from admm.jobs.errors import UserError
from admm.recipes.llama import checkpoint, network
from admm.recipes.llama.checkpoint import FLOATS, Checkpoint, FileContents, Tensor

Kinds = Mapping[str, Kind]  # By leaf.
Data = Callable[[str], np.ndarray | None]
# The only keys below "general." that llama.cpp needs. The others describe the model.
_NEEDED_KEYS = ("architecture", "alignment", "quantization_version", "file_type")


class Layout(NamedTuple):
    """All that is known about a file before its types are chosen.

    Attributes:
      contents: The file's metadata, and the source's tensors.
      shapes: The shape that each leaf has in the file.
      header_bytes: The size of all but the tensors' data.
    """

    contents: FileContents
    shapes: dict[str, tuple[int, ...]]
    header_bytes: int


def layout(model: Checkpoint, hidden: int | None = None) -> Layout:
    """Plans the model's file, or refuses a model that llama.cpp would not run as we do.

    Args:
      model: The source. No weights are read.
      hidden: The new width of the MLPs, if they are narrowed.
    """
    source = model.as_gguf()
    metadata = {}
    for key, field in source.metadata.items():
        if not key.startswith("quantize."):  # These say how the source was quantized.
            metadata[key] = field
    metadata["general.quantization_version"] = _whole_number(gguf.GGML_QUANT_VERSION)
    metadata["general.file_type"] = _whole_number(0)  # `write` sets it, but its bytes count.

    architecture = model.architecture
    if hidden:
        architecture = architecture._replace(hidden=hidden)
        metadata[f"{source.family}.feed_forward_length"] = _whole_number(hidden)
        metadata.pop("general.size_label", None)  # It counts the source's weights.

    leaves = extend.named(network.shapes(architecture))
    shapes = {path: leaf.shape for path, leaf in leaves.items()}
    contents = FileContents(metadata, source.tensors)
    try:
        return Layout(contents, shapes, _header_bytes(contents))
    except (ValueError, TypeError, struct.error) as error:
        raise UserError(f"A setting of {model.path} has the wrong type: {error}.") from error


def without_description(layout: Layout) -> Layout:
    """Leaves out the model's name, sampling settings and the like, which saves a few bytes."""
    metadata = {}
    for key, field in layout.contents.metadata.items():
        group, _, name = key.partition(".")
        if group != "general" or name in _NEEDED_KEYS:
            metadata[key] = field
    contents = layout.contents._replace(metadata=metadata)
    return Layout(contents, layout.shapes, _header_bytes(contents))


def all_matrices_in(layout: Layout, kind: Kind) -> dict[str, Kind]:
    return {leaf: kind for leaf, shape in layout.shapes.items() if len(shape) == 2}


def tensor_bytes(contents: FileContents, shape: tuple[int, ...], kind: Kind) -> int:
    """Returns what a tensor of this shape and type adds to a file, with its padding."""
    return _padded(_data_bytes(shape, kind), contents)


def size(layout: Layout, kinds: Kinds) -> int:
    """Returns the bytes of the file that `write` makes with these types."""
    total = layout.header_bytes
    for tensor in _tensors(layout, kinds, data=lambda leaf: None).values():
        total += tensor_bytes(layout.contents, tensor.shape, tensor.kind)
    return total


def write(layout: Layout, target: Path, kinds: Kinds, data: Data, preset: str = "") -> None:
    """Writes the file, one tensor at a time. It gets its name once it is whole.

    Args:
      layout: From `layout`.
      target: The file's path.
      kinds: The types of leaves. Of the others, a matrix keeps its type, and a vector is F32.
      data: Is called once with each leaf. It returns the leaf's bytes in its type, as uint8
        [rows, bytes]; or floats, which are rounded to that type; or None for the source's weights.
        The rows are in the order of `Checkpoint.read`.
      preset: Labels the file, if the types are those of a preset of llama.cpp.
    """
    tensors = _tensors(layout, kinds, data)
    file_type = _file_type(preset or _main_kind(tensors).name)
    metadata = layout.contents.metadata | {"general.file_type": _whole_number(file_type)}
    with (
        extend.atomic_write(target) as partial,
        _begun(FileContents(metadata, tensors), Path(partial.name)) as writer,
    ):
        for tensor in tensors.values():
            writer.write_tensor_data(_rows_of_bytes(tensor))


def can_encode(kind: Kind) -> bool:
    """The `gguf` package reads more types than it writes."""
    try:
        gguf.quantize(np.ones((1, 256), np.float32), kind)
    except NotImplementedError:
        return False
    return True


def _main_kind(tensors: Mapping[str, Tensor]) -> Kind:
    """Returns the type that holds the most weights of the blocks."""
    weights_by_kind: collections.Counter[Kind] = collections.Counter()
    for leaf, tensor in tensors.items():
        if leaf.startswith("block"):
            weights_by_kind[tensor.kind] += math.prod(tensor.shape)
    [(kind, _)] = weights_by_kind.most_common(1)
    return kind


def _file_type(name: str) -> gguf.LlamaFileType:
    """Returns llama.cpp's label for a file that has this preset, or is mostly in this type."""
    # Some K-quants have only labels for mixtures, of which "_S" is the closest to the pure type.
    for label in (f"ALL_{name}", f"MOSTLY_{name}", f"MOSTLY_{name}_S"):
        if label in gguf.LlamaFileType.__members__:
            return gguf.LlamaFileType[label]
    return gguf.LlamaFileType.GUESSED


def _tensors(layout: Layout, kinds: Kinds, data: Data) -> dict[str, Tensor]:
    """Returns the file's tensors, with their new shapes, types and data."""
    unknown = kinds.keys() - layout.shapes.keys()
    if unknown:
        raise ValueError(f"The model has no leaf {min(unknown)}.")

    tensors = dict(layout.contents.tensors)  # Those that are no leaves stay as they are.
    for leaf, shape in layout.shapes.items():
        source = tensors[leaf]
        kind = kinds.get(leaf, source.kind if len(shape) == 2 else Kind.F32)
        read = functools.partial(_encoded, leaf, source, kind, data)
        tensors[leaf] = source._replace(shape=shape, kind=kind, read=read)
    return tensors


def _encoded(leaf: str, source: Tensor, kind: Kind, data: Data) -> np.ndarray:
    """Returns a leaf's data in the type `kind`, from any of the answers that `data` may give."""
    weights = data(leaf)
    if weights is None:
        if kind == source.kind:
            return source.read()  # Bytes are copied, so that nothing is rounded twice.
        weights = checkpoint.decoded(source.read(), source.kind)
    if weights.dtype == np.uint8:
        return weights
    if kind not in FLOATS:
        return gguf.quantize(np.asarray(weights, np.float32, order="C"), kind)

    with np.errstate(over="ignore"):
        floats = np.asarray(weights, FLOATS[kind], order="C")
    if kind == Kind.F16 and np.isinf(floats).any():
        raise UserError(f"{source.name} has weights that are too large for F16.")
    return floats


def _rows_of_bytes(tensor: Tensor) -> np.ndarray:
    """Reads a tensor as uint8 [rows, bytes]. Each entry of a vector counts as a row."""
    data = np.ascontiguousarray(tensor.read()).view(np.uint8)
    size = _data_bytes(tensor.shape, tensor.kind)
    if data.size != size:
        raise ValueError(f"{tensor.name} needs {size} bytes, but was given {data.size}.")
    rows = data.reshape(tensor.shape[0], -1)
    return rows if tensor.row_order is None else rows[tensor.row_order]


@contextlib.contextmanager
def _begun(contents: FileContents, path: Path) -> Iterator[gguf.GGUFWriter]:
    """Writes the header, and yields the writer, which then takes each tensor's data in turn."""
    writer = gguf.GGUFWriter(path, contents.family)
    writer.data_alignment = contents.alignment
    for key, field in contents.metadata.items():
        if key != "general.architecture":  # The writer has added that itself.
            writer.add_key_value(key, field.value, field.type, field.sub_type)
    for tensor in contents.tensors.values():
        size = _data_bytes(tensor.shape, tensor.kind)
        # With any dtype but uint8, the writer takes the shape to count weights and not bytes.
        writer.add_tensor_info(tensor.name, tensor.shape, np.dtype(np.float32), size, tensor.kind)
    with contextlib.closing(writer):
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_ti_data_to_file()
        yield writer


def _header_bytes(contents: FileContents) -> int:
    """Returns the size of the padded header. It does not depend on the tensors' types."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "header.gguf"
        with _begun(contents, path) as writer:
            writer.flush()
            return _padded(path.stat().st_size, contents)


def _data_bytes(shape: tuple[int, ...], kind: Kind) -> int:
    """Returns the bytes of a tensor's data, without padding."""
    weights_in_block, bytes_in_block = gguf.GGML_QUANT_SIZES[kind]
    if shape[-1] % weights_in_block:
        raise ValueError(f"{kind.name} cannot hold rows of {shape[-1]} weights.")
    return math.prod(shape) // weights_in_block * bytes_in_block


def _padded(size: int, contents: FileContents) -> int:
    return math.ceil(size / contents.alignment) * contents.alignment


def _whole_number(value: int) -> gguf.GGUFValue:
    return gguf.GGUFValue(int(value), gguf.GGUFValueType.UINT32)
