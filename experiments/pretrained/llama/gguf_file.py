"""Language models in GGUF."""

import math
from pathlib import Path
from typing import Any

import gguf
import jax.numpy as jnp
import numpy as np
from gguf import GGMLQuantizationType as Kind

from admm.extend import Named
from experiments.host.errors import UserError
from experiments.models.llama import Architecture
from experiments.pretrained.llama import checkpoint, tokenizer
from experiments.pretrained.llama.checkpoint import Checkpoint

SPELLING = {
    "block": "blk.{}.",
    "embed": "token_embd",
    "norm": "output_norm",
    "head": "output",
    "attention_norm": "attn_norm",
    "query": "attn_q",
    "key": "attn_k",
    "value": "attn_v",
    "query_norm": "attn_q_norm",
    "key_norm": "attn_k_norm",
    "out": "attn_output",
    "mlp_norm": "ffn_norm",
    "gate": "ffn_gate",
    "up": "ffn_up",
    "down": "ffn_down",
}
_FLOATS = {Kind.F32: np.float32, Kind.F16: np.float16, Kind.BF16: jnp.bfloat16}
_FAMILIES = ("llama", "qwen2", "qwen3")
_ROPE_FACTORS = "rope_freqs.weight"


def open_model(path: Path) -> Checkpoint:
    try:
        reader = gguf.GGUFReader(path)
        return _checked(path, reader)
    except (ValueError, IndexError, KeyError, TypeError, OverflowError, ZeroDivisionError) as error:
        raise UserError(f"{path} is truncated, damaged or not GGUF: {error!r}.") from error


def _checked(path: Path, reader: gguf.GGUFReader) -> Checkpoint:
    def fields(prefix: str) -> dict[str, Any]:
        found = reader.fields.items()
        return {k.removeprefix(prefix): f.contents() for k, f in found if k.startswith(prefix)}

    family, tensors = fields("general.")["architecture"], {t.name: t for t in reader.tensors}
    if family not in _FAMILIES:
        raise checkpoint.refusal_of(path, family, _FAMILIES)
    if fields("split.").get("count", 1) > 1:
        raise UserError(f"{path} is one part of a model; join the parts with llama-gguf-split.")
    if reader.byte_order != "I":
        raise UserError(f"{path} has the other byte order, which is not supported.")
    architecture = _architecture(path, family, fields(f"{family}."), tensors)
    shapes = {name: tuple(map(int, t.shape[::-1])) for name, t in tensors.items()}
    names = checkpoint.match_tensors(path, architecture, SPELLING, shapes, [_ROPE_FACTORS])
    for tensor in {t.tensor_type: t for t in reader.tensors}.values():
        try:
            gguf.dequantize(tensor.data[:1], tensor.tensor_type)
        except NotImplementedError:
            raise UserError(
                f"{path} holds {tensor.tensor_type.name}, which is not supported."
            ) from None

    def read(leaf: str) -> np.ndarray:
        return _decoded(tensors[names[leaf]].data, tensors[names[leaf]].tensor_type)

    def stored(leaf: str, w: np.ndarray, rows: Named) -> tuple[np.ndarray, Kind]:
        tensor = tensors[names[leaf]]
        if leaf in rows:  # Each row is quantised on its own, so those that stay do not change.
            return tensor.data[rows[leaf]], tensor.tensor_type
        # For sparse weights, most quantised types have no exact zero.
        kind = (
            tensor.tensor_type
            if tensor.tensor_type in _FLOATS or (rows and _can_write(tensor.tensor_type))
            else Kind.F16
        )
        if kind in _FLOATS:
            return np.asarray(w, _FLOATS[kind], "C").view(np.uint8), kind
        return gguf.quantize(np.asarray(w, np.float32, "C"), kind), kind

    def write(target: Path, leaves: Named, rows: Named) -> Named:
        replaced = {names[leaf]: stored(leaf, w, rows) for leaf, w in leaves.items()}
        hidden = len(next(iter(rows.values()))) if rows else architecture.hidden
        _write(reader, family, target, replaced, hidden)
        return {leaf: _decoded(*replaced[names[leaf]]) for leaf in leaves}

    def check_width(hidden: int) -> None:
        kinds = {
            tensors[name].tensor_type
            for leaf, name in names.items()
            if leaf.endswith("/down/weight")
        }
        if hidden % (step := max(gguf.GGML_QUANT_SIZES[kind][0] for kind in kinds)):
            raise UserError(
                f"The quantised rows of {path} need a multiple of {step} channels, such as "
                f"{max(hidden // step, 1) * step}."
            )
        if others := sorted(kind.name for kind in kinds if not _can_write(kind)):
            print(
                f"Note: the refitted matrices in {', '.join(others)} become F16. "
                "docs/llama.md says how to quantise them again."
            )

    size = sum(
        int(t.n_bytes if t.tensor_type in _FLOATS else 4 * t.n_elements) for t in reader.tensors
    )
    own = tokenizer.from_gguf(fields("tokenizer.ggml."), path)
    return Checkpoint(architecture, own, [path], size, read, write, "pruned.gguf", check_width)


def _decoded(data: np.ndarray, kind: Kind) -> np.ndarray:
    if kind not in _FLOATS:
        return gguf.dequantize(data, kind)
    return (np.array(data) if isinstance(data, np.memmap) else data).view(_FLOATS[kind])


def _can_write(kind: Kind) -> bool:
    """The `gguf` package reads more types than it writes."""
    try:
        gguf.quantize(np.ones((1, 256), np.float32), kind)
    except NotImplementedError:
        return False
    return True


def _architecture(
    path: Path, family: str, settings: dict[str, Any], tensors: Named
) -> Architecture:
    take = settings.pop
    width, heads = take("embedding_length"), take("attention.head_count")
    size = take("attention.key_length", width // heads)
    frequencies = checkpoint.frequencies(take("rope.freq_base", 10_000.0), size)
    if _ROPE_FACTORS in tensors:  # Llama 3's scaling.
        frequencies /= tensors[_ROPE_FACTORS].data
    # As llama.cpp reads them: the type is linear unless it is given, and a factor of 0 is none.
    factor = take("rope.scaling.factor", take("rope.scale_linear", 0))
    if settings.get("rope.scaling.type", "linear") == "linear":
        frequencies /= factor or 1
    for idle in ("rope.scaling.original_context_length", "rope.scaling.finetuned"):  # For YaRN.
        take(idle, None)
    architecture = Architecture(
        blocks=take("block_count"),
        width=width,
        hidden=take("feed_forward_length"),
        vocabulary=(vocabulary := int(tensors["token_embd.weight"].shape[1])),
        heads=heads,
        key_heads=take("attention.head_count_kv", heads),
        frequencies=tuple(frequencies.tolist()),
        interleaved=family == "llama",  # Its converter reorders the rows of queries and keys.
        epsilon=take("attention.layer_norm_rms_epsilon"),
        biased=frozenset(k for k, name in SPELLING.items() if f"blk.0.{name}.bias" in tensors),
        tied="output.weight" not in tensors,
        context=take("context_length", math.inf),
        normed_heads=family == "qwen3",
    )
    only = {
        "vocab_size": [vocabulary],
        "rope.dimension_count": [size],
        "attention.value_length": [size],
        "rope.scaling.type": ["none", "linear"],
        "expert_count": [0],
        "expert_used_count": [0],
        "attention.causal": [True],
    }
    checkpoint.check_settings(path, settings, only)
    return architecture


def _write(
    reader: gguf.GGUFReader, family: str, target: Path, replaced: Named, hidden: int
) -> None:
    writer = gguf.GGUFWriter(target, family)
    writer.data_alignment = int(reader.alignment)
    requantised = any(
        t.name in replaced and replaced[t.name][1] != t.tensor_type for t in reader.tensors
    )
    for name, field in reader.fields.items():
        if name == "general.file_type" and requantised:
            writer.add_file_type(gguf.LlamaFileType.MOSTLY_F16)
        elif name == f"{family}.feed_forward_length":
            writer.add_key_value(name, hidden, field.types[0])
        elif name != "general.architecture" and not name.startswith("GGUF."):
            inner = field.types[-1] if len(field.types) > 1 else None
            if (value := field.contents()) != []:  # The writer cannot express an empty array.
                writer.add_key_value(name, value, field.types[0], inner)
    for tensor in reader.tensors:
        data, kind = replaced.get(tensor.name, (tensor.data, tensor.tensor_type))
        writer.add_tensor(tensor.name, data, raw_dtype=kind)
    try:
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_tensors_to_file()
    finally:
        writer.close()
