"""Reading a language model from a GGUF file, and writing a copy with new weights."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import gguf
import numpy as np
from gguf import GGMLQuantizationType as Kind

from admm.extend import Named
from experiments.host.errors import UserError
from experiments.pretrained.llama import checkpoint, gguf_config, gguf_tensors, tokenizer
from experiments.pretrained.llama.checkpoint import Checkpoint
from experiments.pretrained.llama.gguf_tensors import Stored


class _Source(NamedTuple):
    """An open file whose tensors have been checked."""

    path: Path
    reader: gguf.GGUFReader
    family: str
    tensors: dict[str, gguf.ReaderTensor]  # By the path of their leaf in `Llama`.


def open_model(path: Path) -> Checkpoint:
    """Checks the file's settings, tensors and tokenizer, without reading its weights."""
    try:
        return _open(path)
    except (ValueError, IndexError, KeyError, TypeError, OverflowError, ZeroDivisionError) as error:
        raise UserError(f"{path} is truncated, damaged or not GGUF: {error!r}.") from error


def _open(path: Path) -> Checkpoint:
    reader = gguf.GGUFReader(path)
    family = _fields(reader, "general.")["architecture"]
    if family not in gguf_config.FAMILIES:
        raise checkpoint.unknown_family(path, family, gguf_config.FAMILIES)
    if _fields(reader, "split.").get("count", 1) > 1:
        raise UserError(f"{path} is one part of a model; join the parts with llama-gguf-split.")
    if reader.byte_order != "I":  # "Identical" to this machine's.
        raise UserError(f"{path} has the other byte order, which is not supported.")

    tensor_by_name = {tensor.name: tensor for tensor in reader.tensors}
    settings = _fields(reader, f"{family}.")
    architecture = gguf_config.architecture(path, family, settings, tensor_by_name)
    shapes = {tensor.name: tuple(tensor.shape[::-1].tolist()) for tensor in reader.tensors}
    name_by_leaf = checkpoint.match_tensors(
        path, architecture, gguf_config.SPELLING, shapes, spare=[gguf_config.ROPE_FACTORS]
    )
    tensor_of_each_kind = {tensor.tensor_type: tensor for tensor in reader.tensors}
    for kind, tensor in tensor_of_each_kind.items():
        if not gguf_tensors.can_decode(tensor):
            raise UserError(f"{path} holds {kind.name}, which is not supported.")

    tensor_by_leaf = {leaf: tensor_by_name[name] for leaf, name in name_by_leaf.items()}
    source = _Source(path, reader, family, tensor_by_leaf)
    return Checkpoint(
        architecture=architecture,
        tokenizer=tokenizer.from_gguf(_fields(reader, "tokenizer.ggml."), path),
        files=[path],
        bytes=sum(gguf_tensors.decoded_bytes(tensor) for tensor in reader.tensors),
        read=functools.partial(_read, source),
        write=functools.partial(_write, source),
        output_name="pruned.gguf",
        check_width=functools.partial(_check_width, source),
    )


def _fields(reader: gguf.GGUFReader, prefix: str) -> dict[str, Any]:
    """Returns the values of the keys that begin with `prefix`, by the rest of their names."""
    values = {}
    for key, field in reader.fields.items():
        if key.startswith(prefix):
            values[key.removeprefix(prefix)] = field.contents()
    return values


def _read(source: _Source, leaf: str) -> np.ndarray:
    tensor = source.tensors[leaf]
    return gguf_tensors.decode(Stored(tensor.data, tensor.tensor_type))


def _check_width(source: _Source, hidden: int) -> None:
    """Refuses a width of the MLPs that would cut through a block of a row of `down`."""
    kinds = set()
    for leaf, tensor in source.tensors.items():
        if leaf.endswith("/down/weight"):
            kinds.add(tensor.tensor_type)

    block_size = max(gguf_tensors.block_size(kind) for kind in kinds)
    if hidden % block_size:
        possible_width = max(hidden // block_size, 1) * block_size
        raise UserError(
            f"The quantised rows of {source.path} need a multiple of {block_size} channels, such "
            f"as {possible_width}."
        )
    read_only_kinds = sorted(kind.name for kind in kinds if not gguf_tensors.can_encode(kind))
    if read_only_kinds:
        print(
            f"Note: the refitted matrices in {', '.join(read_only_kinds)} become F16. "
            "docs/llama.md says how to quantise them again."
        )


def _write(source: _Source, target: Path, leaves: Named, rows: Named) -> Named:
    """Is `Checkpoint.write` for GGUF."""
    hidden = checkpoint.narrowed_width(rows)
    new_tensors = {}
    for leaf, weights in leaves.items():
        old_tensor = source.tensors[leaf]
        if leaf in rows:
            # The rows that stay are copied as bytes, so they are not rounded a second time.
            new_tensors[leaf] = Stored(old_tensor.data[rows[leaf]], old_tensor.tensor_type)
        else:
            kind = _kind_to_write(old_tensor.tensor_type, is_sparse=hidden is None)
            new_tensors[leaf] = gguf_tensors.encode(weights, kind)

    _write_copy(source, target, new_tensors, hidden)
    return {leaf: gguf_tensors.decode(stored) for leaf, stored in new_tensors.items()}


def _kind_to_write(old_kind: Kind, is_sparse: bool) -> Kind:
    """Keeps a tensor's type if that can hold its new weights."""
    if old_kind in gguf_tensors.FLOATS:
        return old_kind
    # Most quantised types have no exact zero, which sparse weights need.
    if is_sparse or not gguf_tensors.can_encode(old_kind):
        return Kind.F16
    return old_kind


def _write_copy(
    source: _Source, target: Path, new_tensors: Mapping[str, Stored], hidden: int | None
) -> None:
    """Copies the file, with `new_tensors` (by leaf) and with a new width of the MLPs if given."""
    new_by_name = {}
    has_new_kinds = False
    for leaf, stored in new_tensors.items():
        new_by_name[source.tensors[leaf].name] = stored
        has_new_kinds |= stored.kind != source.tensors[leaf].tensor_type

    writer = gguf.GGUFWriter(target, source.family)
    writer.data_alignment = int(source.reader.alignment)
    for key, field in source.reader.fields.items():
        if key == "general.architecture" or key.startswith("GGUF."):
            continue  # The writer adds these itself.
        if key == "general.file_type" and has_new_kinds:
            writer.add_file_type(gguf.LlamaFileType.MOSTLY_F16)
        elif key == f"{source.family}.feed_forward_length" and hidden is not None:
            writer.add_key_value(key, hidden, field.types[0])
        else:
            _copy_field(writer, key, field)
    for tensor in source.reader.tensors:
        stored = new_by_name.get(tensor.name, Stored(tensor.data, tensor.tensor_type))
        writer.add_tensor(tensor.name, stored.data, raw_dtype=stored.kind)

    try:
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_tensors_to_file()
    finally:
        writer.close()


def _copy_field(writer: gguf.GGUFWriter, key: str, field: gguf.ReaderField) -> None:
    value = field.contents()
    if value == []:
        return  # The writer cannot express an empty array.
    is_array = len(field.types) > 1
    type_of_entries = field.types[-1] if is_array else None
    writer.add_key_value(key, value, field.types[0], type_of_entries)
