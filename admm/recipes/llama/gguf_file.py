"""Reading a language model from a GGUF file, and writing a copy with new weights."""

import functools
from pathlib import Path
from typing import Any

import gguf
import numpy as np
from gguf import GGMLQuantizationType as Kind

from admm.extend import Named
from admm.jobs.errors import UserError
from admm.recipes.llama import checkpoint, gguf_config, gguf_contents, gguf_tensors, tokenizer
from admm.recipes.llama.checkpoint import Chat, Checkpoint
from admm.recipes.llama.gguf_contents import Contents, Metadata, Tensor, whole_number
from admm.recipes.llama.gguf_tensors import Stored


def open_model(path: Path) -> Checkpoint:
    """Checks the file's settings, tensors and tokenizer, without reading its weights."""
    try:
        return _open(path)
    except (ValueError, IndexError, KeyError, TypeError, OverflowError, ZeroDivisionError) as error:
        raise UserError(f"{path} is truncated, damaged or not GGUF: {error!r}.") from error


def _open(path: Path) -> Checkpoint:
    reader = gguf.GGUFReader(path)
    metadata = _metadata(reader)
    family = _fields(metadata, "general.")["architecture"]
    if family not in gguf_config.FAMILIES:
        raise checkpoint.unknown_family(path, family, gguf_config.FAMILIES)
    if _fields(metadata, "split.").get("count", 1) > 1:
        raise UserError(f"{path} is one part of a model; join the parts with llama-gguf-split.")
    if reader.byte_order != "I":  # "Identical" to this machine's.
        raise UserError(f"{path} has the other byte order, which is not supported.")

    tensor_by_name = {tensor.name: tensor for tensor in reader.tensors}
    settings = _fields(metadata, f"{family}.")
    architecture = gguf_config.architecture(path, family, settings, tensor_by_name)
    shapes = {tensor.name: tuple(tensor.shape[::-1].tolist()) for tensor in reader.tensors}
    name_by_leaf = checkpoint.match_tensors(
        path, architecture, gguf_config.SPELLING, shapes, spare=[gguf_config.ROPE_FACTORS]
    )
    tensor_of_each_kind = {tensor.tensor_type: tensor for tensor in reader.tensors}
    for kind, tensor in tensor_of_each_kind.items():
        if not gguf_tensors.can_decode(tensor):
            raise UserError(f"{path} holds {kind.name}, which is not supported.")

    leaf_by_name = {name: leaf for leaf, name in name_by_leaf.items()}
    tensors = {}
    for name, tensor in tensor_by_name.items():
        read = functools.partial(
            _read_bytes, path, tensor.data_offset, tensor.n_bytes, shapes[name]
        )
        tensors[leaf_by_name.get(name, name)] = Tensor(name, shapes[name], tensor.tensor_type, read)
    source = Contents(metadata, tensors)
    quantized_kinds = tensor_of_each_kind.keys() - gguf_tensors.FLOATS.keys()
    return Checkpoint(
        architecture=architecture,
        tokenizer=tokenizer.from_gguf(_fields(metadata, "tokenizer.ggml."), path),
        files=[path],
        bytes=sum(gguf_tensors.decoded_bytes(tensor) for tensor in reader.tensors),
        read=functools.partial(_read, source),
        write=functools.partial(_write, source),
        output_name="pruned.gguf",
        as_gguf=lambda: source,
        chat=functools.partial(_chat, metadata),
        quantized_types=tuple(sorted(kind.name for kind in quantized_kinds)),
        check_width=functools.partial(_check_width, path, source),
    )


def _metadata(reader: gguf.GGUFReader) -> Metadata:
    metadata = {}
    for key, field in reader.fields.items():
        if key.startswith("GGUF."):
            continue  # The reader lists the file's version and counts among the keys.
        value = field.contents()
        if value == []:
            continue  # The writer cannot express an empty array.
        is_array = len(field.types) > 1
        type_of_entries = field.types[-1] if is_array else None
        metadata[key] = gguf.GGUFValue(value, field.types[0], type_of_entries)
    return metadata


def _fields(metadata: Metadata, prefix: str) -> dict[str, Any]:
    """Returns the values of the keys that begin with `prefix`, by the rest of their names."""
    values = {}
    for key, field in metadata.items():
        if key.startswith(prefix):
            values[key.removeprefix(prefix)] = field.value
    return values


def _chat(metadata: Metadata) -> Chat | None:
    fields = _fields(metadata, "tokenizer.")
    if not fields.get("chat_template"):
        return None
    special_tokens = {}
    for role in ("bos", "eos"):
        token_id = fields.get(f"ggml.{role}_token_id")
        if token_id in range(len(fields["ggml.tokens"])):
            special_tokens[role] = fields["ggml.tokens"][token_id]
    return Chat(fields["chat_template"], special_tokens)


def _read_bytes(path: Path, offset: int, size: int, shape: tuple[int, ...]) -> np.ndarray:
    """Copies one tensor, as uint8 with the bytes of a row on the last axis.

    Each tensor gets a map of its own. In one map of the whole file, every page that has been read
    would go on counting as our memory.
    """
    mapped = np.memmap(path, np.uint8, "r", offset, size)
    return np.array(mapped).reshape(*shape[:-1], -1)


def _read(source: Contents, leaf: str) -> np.ndarray:
    tensor = source.tensors[leaf]
    return gguf_tensors.decode(Stored(tensor.read(), tensor.kind))


def _check_width(path: Path, source: Contents, hidden: int) -> None:
    """Refuses a width of the MLPs that would cut through a block of a row of `down`."""
    kinds = set()
    for leaf, tensor in source.tensors.items():
        if leaf.endswith("/down/weight"):
            kinds.add(tensor.kind)

    block_size = max(gguf_tensors.block_size(kind) for kind in kinds)
    if hidden % block_size:
        possible_width = max(hidden // block_size, 1) * block_size
        raise UserError(
            f"The quantized rows of {path} need a multiple of {block_size} channels, such "
            f"as {possible_width}."
        )
    read_only_kinds = sorted(kind.name for kind in kinds if not gguf_tensors.can_encode(kind))
    if read_only_kinds:
        print(
            f"Note: the refitted matrices in {', '.join(read_only_kinds)} become F16. "
            "--quantize would make them small again."
        )


def _write(source: Contents, target: Path, leaves: Named, rows: Named) -> Named:
    """Is `Checkpoint.write` for GGUF."""
    hidden = checkpoint.narrowed_width(rows)
    metadata = dict(source.metadata)
    if hidden is not None:
        metadata[f"{source.family}.feed_forward_length"] = whole_number(hidden)

    tensors = dict(source.tensors)
    written = {}
    for leaf, weights in leaves.items():
        old = source.tensors[leaf]
        if leaf in rows:
            # The rows that stay are copied as bytes, so they are not rounded a second time.
            kept_rows = old.read().reshape(old.shape[0], -1)[rows[leaf]]
            stored = Stored(kept_rows.reshape(*weights.shape[:-1], -1), old.kind)
        else:
            kind = _kind_to_write(old.kind, is_sparse=hidden is None)
            stored = gguf_tensors.encode(weights, kind)
        if stored.kind != old.kind and "general.file_type" in metadata:
            metadata["general.file_type"] = whole_number(gguf.LlamaFileType.MOSTLY_F16)
        tensors[leaf] = Tensor(old.name, weights.shape, stored.kind, stored.data.view)
        written[leaf] = gguf_tensors.decode(stored)

    gguf_contents.write(Contents(metadata, tensors), target)
    return written


def _kind_to_write(old_kind: Kind, is_sparse: bool) -> Kind:
    """Keeps a tensor's type if that can hold its new weights."""
    if old_kind in gguf_tensors.FLOATS:
        return old_kind
    # Most quantized types have no exact zero, which sparse weights need.
    if is_sparse or not gguf_tensors.can_encode(old_kind):
        return Kind.F16
    return old_kind
