"""Reading a language model from a Hugging Face folder, and writing a copy with new weights."""

import contextlib
import functools
import json
import math
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy

from admm.extend import Named
from admm.jobs.errors import UserError
from admm.recipes.llama import checkpoint, hub_config, hub_files, hub_gguf, tokenizer
from admm.recipes.llama.checkpoint import Chat, Checkpoint
from admm.recipes.llama.gguf_contents import Contents
from admm.recipes.llama.network import Architecture

# The folder's name for each layer of `Llama`.
SPELLING = {
    "block": "model.layers.{}.",
    "embed": "model.embed_tokens",
    "norm": "model.norm",
    "head": "lm_head",
    "attention_norm": "input_layernorm",
    "query": "self_attn.q_proj",
    "key": "self_attn.k_proj",
    "value": "self_attn.v_proj",
    "query_norm": "self_attn.q_norm",
    "key_norm": "self_attn.k_norm",
    "out": "self_attn.o_proj",
    "mlp_norm": "post_attention_layernorm",
    "gate": "mlp.gate_proj",
    "up": "mlp.up_proj",
    "down": "mlp.down_proj",
}
_FLOATS = {"F32": np.float32, "F16": np.float16, "BF16": jnp.bfloat16}
# Lists the shards: the files over which the weights are spread.
_INDEX = "model.safetensors.index.json"
_COPIED_SUFFIXES = (".json", ".txt", ".model", ".jinja", ".md", "")


class _Tensor(NamedTuple):
    """A tensor that has not been read yet."""

    name: str
    shard: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def read(self) -> np.ndarray:
        with _open_shard(self.shard) as file:
            return file.get_tensor(self.name)


class _Source(NamedTuple):
    """A folder whose tensors have been checked."""

    folder: Path
    shards: list[Path]
    tensors: dict[str, _Tensor]  # By their names in the files.
    name_by_leaf: dict[str, str]  # By the paths of `Llama`.


def open_model(folder: Path) -> Checkpoint:
    """Checks the folder's settings, tensors and tokenizer, without reading its weights."""
    with _explaining_damage(folder):
        return _open(folder)


@contextlib.contextmanager
def _explaining_damage(folder: Path) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise UserError(f"The configuration in {folder} lacks {error}.") from error
    except (ValueError, TypeError, AttributeError, ZeroDivisionError) as error:
        raise UserError(f"The configuration in {folder} is damaged: {error}.") from error


def _open(folder: Path) -> Checkpoint:
    architecture = hub_config.architecture(folder, hub_files.read_json(folder / "config.json"))
    shards = _find_shards(folder)
    tensors = _list_tensors(shards)
    source = _Source(folder, shards, tensors, _match_tensors(folder, architecture, tensors))
    return Checkpoint(
        architecture=architecture,
        tokenizer=tokenizer.from_json(hub_files.read_text(folder / "tokenizer.json"), folder),
        files=[folder / "config.json", folder / "tokenizer.json", *shards],
        bytes=sum(tensor.nbytes for tensor in tensors.values()),
        read=functools.partial(_read, source),
        write=functools.partial(_write, source),
        output_name="pruned",
        as_gguf=functools.partial(_as_gguf, source),
        chat=functools.partial(_chat, folder),
    )


def _as_gguf(source: _Source) -> Contents:
    dtypes = {leaf: source.tensors[name].dtype for leaf, name in source.name_by_leaf.items()}
    with _explaining_damage(source.folder):
        config = hub_files.read_json(source.folder / "config.json")
        return hub_gguf.contents(source.folder, config, dtypes, functools.partial(_read, source))


def _chat(folder: Path) -> Chat | None:
    with _explaining_damage(folder):
        template = hub_files.chat_templates(folder).get("default")
        return Chat(template, hub_files.special_tokens(folder)) if template else None


def _find_shards(folder: Path) -> list[Path]:
    if (folder / "model.safetensors").exists():
        return [folder / "model.safetensors"]
    if not (folder / _INDEX).exists():
        raise UserError(f"{folder} has no model.safetensors. Pickled .bin files are never read.")
    listed = set(hub_files.read_json(folder / _INDEX)["weight_map"].values())
    # Only the last part of a name is used, so the index cannot point outside the folder.
    return [folder / Path(name).name for name in sorted(listed)]


def _list_tensors(shards: list[Path]) -> dict[str, _Tensor]:
    tensors = {}
    for shard in shards:
        with _open_shard(shard) as file:
            for name in file.keys():
                header = file.get_slice(name)
                kind = header.get_dtype()
                if kind not in _FLOATS:
                    raise UserError(f"{shard}: {name} is {kind}, which is not supported.")
                shape = tuple(header.get_shape())
                tensors[name] = _Tensor(name, shard, shape, np.dtype(_FLOATS[kind]))
    return tensors


def _match_tensors(
    folder: Path, architecture: Architecture, tensors: Mapping[str, _Tensor]
) -> dict[str, str]:
    """Returns the tensor's name for each leaf. A tied head may be stored under either name."""
    spelling = SPELLING
    # Older files hold the rotary frequencies, which follow from the settings.
    spare = [name for name in tensors if name.endswith("rotary_emb.inv_freq")]
    if architecture.tied:
        embedding = tensors.get("model.embed_tokens.weight")
        head = tensors.get("lm_head.weight")
        if embedding is None:  # safetensors' `save_model` keeps only the head.
            spelling = SPELLING | {"embed": "lm_head"}
        elif head is not None:
            if not np.array_equal(head.read(), embedding.read()):
                raise UserError(
                    f"{folder} sets tie_word_embeddings, but has another lm_head.weight."
                )
            spare.append(head.name)
    shapes = {name: tensor.shape for name, tensor in tensors.items()}
    return checkpoint.match_tensors(folder, architecture, spelling, shapes, spare)


def _read(source: _Source, leaf: str) -> np.ndarray:
    return source.tensors[source.name_by_leaf[leaf]].read()


def _write(source: _Source, target: Path, leaves: Named, rows: Named) -> Named:
    """Is `Checkpoint.write` for a folder. Each tensor keeps its shard and its precision."""
    new_arrays = {}
    for leaf, weights in leaves.items():
        tensor = source.tensors[source.name_by_leaf[leaf]]
        new_arrays[tensor.name] = np.asarray(weights, tensor.dtype, order="C")

    target.mkdir()
    _copy_all_but_weights(source.folder, target)
    total_bytes = 0
    for shard in source.shards:
        total_bytes += _write_shard(shard, target / shard.name, new_arrays)
        # safetensors makes its files readable by their owner alone.
        shutil.copymode(target / "config.json", target / shard.name)

    hidden = checkpoint.narrowed_width(rows)
    if hidden is not None:
        _update_json(target / "config.json", {"intermediate_size": hidden})
        if (target / _INDEX).exists():
            _update_json(target / _INDEX, {"metadata": {"total_size": total_bytes}})
    return {leaf: new_arrays[source.name_by_leaf[leaf]] for leaf in leaves}


def _write_shard(shard: Path, target: Path, new_arrays: Named) -> int:
    """Copies a shard, with those of `new_arrays` that belong in it. Returns its tensors' bytes."""
    arrays = {}
    with _open_shard(shard) as file:
        for name in file.keys():
            arrays[name] = new_arrays[name] if name in new_arrays else file.get_tensor(name)
        safetensors.numpy.save_file(arrays, target, file.metadata())
    return sum(array.nbytes for array in arrays.values())


def _copy_all_but_weights(folder: Path, target: Path) -> None:
    """Copies the settings, the tokenizer, the chat templates and the licence."""
    for path in [*folder.iterdir(), *folder.glob(f"{hub_files.CHAT_TEMPLATES}/*")]:
        if path.is_file() and path.suffix in _COPIED_SUFFIXES and not path.name.startswith("."):
            copy = target / path.relative_to(folder)
            copy.parent.mkdir(exist_ok=True)
            shutil.copyfile(path, copy)


def _update_json(path: Path, changes: dict[str, Any]) -> None:
    path.write_text(json.dumps(hub_files.read_json(path) | changes, indent=2), "utf-8")


def _open_shard(shard: Path) -> Any:
    try:
        return safetensors.safe_open(shard, "numpy")
    except (safetensors.SafetensorError, OSError) as error:
        raise UserError(f"{shard} is absent, truncated or damaged: {error}.") from error
