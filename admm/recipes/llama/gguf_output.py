"""A model from either format as a GGUF file in chosen types: its exact size, and writing it."""

import collections
import functools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import gguf
import numpy as np
from gguf import GGMLQuantizationType as Kind

from admm import extend
from admm.jobs.errors import UserError
from admm.recipes.llama import checkpoint, gguf_contents, gguf_tensors
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.llama.gguf_contents import Contents, Tensor, whole_number
from admm.recipes.llama.gguf_tensors import Stored

Kinds = Mapping[str, Kind]  # By leaf.
Data = Callable[[str], np.ndarray | None]


class Layout(NamedTuple):
    """All that is known about a file before its types are chosen.

    Attributes:
      contents: The file's metadata, and the source's tensors.
      shapes: The shape that each leaf has in the file.
      header_bytes: The size of all but the tensors' data.
    """

    contents: Contents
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
    metadata["general.quantization_version"] = whole_number(gguf.GGML_QUANT_VERSION)
    metadata["general.file_type"] = whole_number(0)  # `write` sets it, but its bytes count.

    architecture = model.architecture
    if hidden:
        architecture = architecture._replace(hidden=hidden)
        metadata[f"{source.family}.feed_forward_length"] = whole_number(hidden)
        metadata.pop("general.size_label", None)  # It counts the source's weights.

    leaves = extend.named(checkpoint.shapes(architecture))
    shapes = {path: leaf.shape for path, leaf in leaves.items()}
    contents = Contents(metadata, source.tensors)
    return Layout(contents, shapes, gguf_contents.header_bytes(contents))


def tensor_bytes(layout: Layout, leaf: str, kind: Kind) -> int:
    """Returns what one leaf adds to the file in this type, with its padding."""
    size = gguf_contents.data_bytes(layout.shapes[leaf], kind)
    return gguf_contents.padded(size, layout.contents)


def size(layout: Layout, kinds: Kinds) -> int:
    """Returns the bytes of the file that `write` makes with these types."""
    total = layout.header_bytes
    for tensor in _tensors(layout, kinds, data=lambda leaf: None).values():
        unpadded = gguf_contents.data_bytes(tensor.shape, tensor.kind)
        total += gguf_contents.padded(unpadded, layout.contents)
    return total


def write(layout: Layout, target: Path, kinds: Kinds, data: Data) -> None:
    """Writes the file, one tensor at a time. It gets its name once it is whole.

    Args:
      layout: From `layout`.
      target: The file's path.
      kinds: The types of leaves. Of the others, a matrix keeps its type, and a vector is F32.
      data: Is called once with each leaf. It returns the leaf's bytes in its type, as uint8
        [rows, bytes]; or floats, which are rounded to that type; or None for the source's weights.
        The rows are in the order of `Checkpoint.read`.
    """
    tensors = _tensors(layout, kinds, data)
    file_type = _file_type(main_kind(tensors))
    metadata = layout.contents.metadata | {"general.file_type": whole_number(file_type)}
    gguf_contents.write(Contents(metadata, tensors), target)


def write_dense(model: Checkpoint, target: Path, kind: Kind = Kind.F16) -> None:
    """Writes the model as it is, with all matrices in one type of float."""
    planned = layout(model)
    write(planned, target, all_matrices_in(planned, kind), data=lambda leaf: None)


def all_matrices_in(layout: Layout, kind: Kind) -> dict[str, Kind]:
    return {leaf: kind for leaf, shape in layout.shapes.items() if len(shape) == 2}


def main_kind(tensors: Mapping[str, Tensor]) -> Kind:
    """Returns the type that holds the most weights of the blocks."""
    weights_by_kind: collections.Counter[Kind] = collections.Counter()
    for leaf, tensor in tensors.items():
        if leaf.startswith("block"):
            weights_by_kind[tensor.kind] += math.prod(tensor.shape)
    [(kind, _)] = weights_by_kind.most_common(1)
    return kind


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
        weights = gguf_tensors.decode(Stored(source.read(), source.kind))
    if weights.dtype == np.uint8:
        return weights

    with np.errstate(over="ignore"):
        stored = gguf_tensors.encode(weights, kind)
    if kind == Kind.F16 and np.isinf(gguf_tensors.decode(stored)).any():
        raise UserError(f"{source.name} has weights that are too large for F16.")
    return stored.data


def _file_type(kind: Kind) -> gguf.LlamaFileType:
    """Returns llama.cpp's label for a file that is mostly in this type."""
    # Some K-quants have only labels for mixtures, of which "_S" is the closest to the pure type.
    for label in (f"ALL_{kind.name}", f"MOSTLY_{kind.name}", f"MOSTLY_{kind.name}_S"):
        if label in gguf.LlamaFileType.__members__:
            return gguf.LlamaFileType[label]
    return gguf.LlamaFileType.GUESSED
