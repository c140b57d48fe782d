"""Reading a language model from a Hugging Face folder, and writing a copy with new weights."""

import contextlib
import functools
import json
import math
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy
from gguf import GGMLQuantizationType as Kind

from admm import extend
from admm.extend import Named
from admm.jobs.errors import UserError
from admm.recipes.llama import checkpoint, hub_config, hub_gguf, network
from admm.recipes.llama.checkpoint import FLOATS, Checkpoint, FileContents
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
_TABLE, _HEAD = "model.embed_tokens.weight", "lm_head.weight"
_KINDS = {kind.name: kind for kind in FLOATS}  # safetensors names its floats as GGUF does.
# Lists the shards: the files over which the weights are spread.
_INDEX = "model.safetensors.index.json"
# A copy gets passed on, so it takes the model's own files, and nothing else that lies beside them.
_OWN_FILES = (
    f"{_INDEX} config.json generation_config.json tokenizer.json tokenizer_config.json "
    "tokenizer.model special_tokens_map.json added_tokens.json vocab.json merges.txt "
    "chat_template.jinja chat_template.json additional_chat_templates/*.jinja README.md "
    "LICENSE LICENSE.txt LICENSE.md NOTICE NOTICE.txt USE_POLICY.md"
).split()


class _Stored(NamedTuple):
    """A tensor that has not been read yet."""

    name: str
    shard: Path
    shape: tuple[int, ...]
    kind: Kind

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(FLOATS[self.kind]).itemsize

    def read(self) -> np.ndarray:
        with _open_shard(self.shard) as file:
            return file.get_tensor(self.name)


def read_config(folder: Path) -> dict[str, Any]:
    """Returns config.json, or refuses a model that it shows not to be of the Llama family."""
    with _explaining_damage(folder):
        config = hub_config.read_json(folder / "config.json")
        hub_config.architecture(folder, config)
    return config


def open_model(folder: Path) -> Checkpoint:
    """Checks the folder's settings, tensors and tokenizer, without reading its weights."""
    with _explaining_damage(folder):
        config = read_config(folder)
        shards = _find_shards(folder)
        check_unchanged = checkpoint.watch(shards)
        tensors = _list_tensors(shards)
        if config.get("tie_word_embeddings") and _has_own_head(tensors):
            config["tie_word_embeddings"] = False  # As transformers loads a merged fine-tune.
        architecture = hub_config.architecture(folder, config)
        name_by_leaf = _match_tensors(folder, architecture, tensors)
        vocabulary = hub_config.vocabulary(folder, config)
        chat = hub_config.chat(vocabulary)

    def read(leaf: str) -> np.ndarray:
        with check_unchanged():
            return tensors[name_by_leaf[leaf]].read()

    @functools.cache
    def as_gguf() -> FileContents:
        kinds = {leaf: tensors[name].kind for leaf, name in name_by_leaf.items()}
        with _explaining_damage(folder):
            return hub_gguf.contents(folder, config, vocabulary, kinds, read)

    return Checkpoint(
        path=folder,
        architecture=architecture,
        tokenizer=vocabulary.tokenizer,
        chat=chat,
        files=[folder / "config.json", folder / "tokenizer.json", *shards],
        bytes=sum(tensor.nbytes for tensor in tensors.values()),
        read=read,
        as_gguf=as_gguf,
    )


def outline(folder: Path) -> Checkpoint:
    """Describes a model whose weights have not been downloaded, which is enough for a plan."""
    with _explaining_damage(folder):
        config = read_config(folder)
        architecture = hub_config.architecture(folder, config)
        checkpoint.check_sizes(folder, architecture)
        vocabulary = hub_config.vocabulary(folder, config)
        chat = hub_config.chat(vocabulary)
    leaves = extend.named(network.shapes(architecture))
    is_wide = (config.get("dtype") or config.get("torch_dtype")) == "float32"
    kind = Kind.F32 if is_wide else Kind.F16

    def read(leaf: str) -> np.ndarray:
        raise AssertionError(f"An outline cannot read {leaf}.")

    @functools.cache
    def as_gguf() -> FileContents:
        with _explaining_damage(folder):
            return hub_gguf.contents(folder, config, vocabulary, dict.fromkeys(leaves, kind), read)

    size = np.dtype(FLOATS[kind]).itemsize * sum(leaf.size for leaf in leaves.values())
    return Checkpoint(folder, architecture, vocabulary.tokenizer, chat, [], size, read, as_gguf)


@contextlib.contextmanager
def _explaining_damage(folder: Path) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise UserError(f"The configuration in {folder} lacks {error}.") from error
    except (ValueError, TypeError, AttributeError, ZeroDivisionError) as error:
        raise UserError(f"The configuration in {folder} is damaged: {error}.") from error


def _find_shards(folder: Path) -> list[Path]:
    if (folder / "model.safetensors").exists():
        return [folder / "model.safetensors"]
    if not (folder / _INDEX).exists():
        raise UserError(f"{folder} has no model.safetensors. Pickled .bin files are never read.")
    listed = set(hub_config.read_json(folder / _INDEX)["weight_map"].values())
    # Only the last part of a name is used, so the index cannot point outside the folder.
    return [folder / Path(name).name for name in sorted(listed)]


def _list_tensors(shards: list[Path]) -> dict[str, _Stored]:
    tensors = {}
    for shard in shards:
        with _open_shard(shard) as file:
            for name in file.keys():
                header = file.get_slice(name)
                kind = header.get_dtype()
                if kind not in _KINDS:
                    raise UserError(f"{shard}: {name} is {kind}, which is not supported.")
                shape = tuple(header.get_shape())
                tensors[name] = _Stored(name, shard, shape, _KINDS[kind])
    return tensors


def _has_own_head(tensors: Mapping[str, _Stored]) -> bool:
    has_both = _HEAD in tensors and _TABLE in tensors
    return has_both and not np.array_equal(tensors[_HEAD].read(), tensors[_TABLE].read())


def _match_tensors(
    folder: Path, architecture: Architecture, tensors: Mapping[str, _Stored]
) -> dict[str, str]:
    """Returns the tensor's name for each leaf. A tied head may be stored under either name."""
    spelling = SPELLING
    # Older files hold the rotary frequencies, which follow from the settings.
    spare = [name for name in tensors if name.endswith("rotary_emb.inv_freq")]
    if architecture.tied:
        if _TABLE not in tensors:  # safetensors' `save_model` keeps only the head.
            spelling = SPELLING | {"embed": "lm_head"}
        else:
            spare.append(_HEAD)
    shapes = {name: tensor.shape for name, tensor in tensors.items()}
    return checkpoint.match_tensors(folder, architecture, spelling, shapes, spare)


def _open_shard(shard: Path) -> Any:
    try:
        return safetensors.safe_open(shard, "numpy")
    except (safetensors.SafetensorError, FileNotFoundError) as error:
        raise UserError(f"{shard} is absent, truncated or damaged: {error}.") from error


def write_copy(folder: Path, target: Path, leaves: Named, hidden: int | None) -> None:
    """Copies a model's folder. Each tensor keeps its shard and its precision.

    Args:
      folder: The source.
      target: The new folder.
      leaves: New weights for some leaves, other than the table and the head.
      hidden: The new width of the MLPs, if they have become narrower.
    """
    new_arrays = {checkpoint.tensor_name(leaf, SPELLING): leaves[leaf] for leaf in leaves}
    target.mkdir()
    _copy_all_but_weights(folder, target)
    total_bytes = 0
    for shard in _find_shards(folder):
        total_bytes += _write_shard(shard, target / shard.name, new_arrays)
        # safetensors makes its files readable by their owner alone.
        shutil.copymode(target / "config.json", target / shard.name)

    if hidden:
        _update_json(target / "config.json", {"intermediate_size": hidden})
        if (target / _INDEX).exists():
            _update_json(target / _INDEX, {"metadata": {"total_size": total_bytes}})


def _write_shard(shard: Path, target: Path, new_arrays: Named) -> int:
    """Copies a shard, with those of `new_arrays` that belong in it. Returns its tensors' bytes."""
    arrays = {}
    with _open_shard(shard) as file:
        for name in file.keys():
            old = file.get_tensor(name)
            arrays[name] = np.asarray(new_arrays.get(name, old), old.dtype, order="C")
        safetensors.numpy.save_file(arrays, target, file.metadata())
    return sum(array.nbytes for array in arrays.values())


def _copy_all_but_weights(folder: Path, target: Path) -> None:
    """Copies the settings, the tokenizer, the chat templates and the licence."""
    for pattern in _OWN_FILES:
        for path in folder.glob(pattern):
            copy = target / path.relative_to(folder)
            copy.parent.mkdir(exist_ok=True)
            shutil.copyfile(path, copy)


def _update_json(path: Path, changes: dict[str, Any]) -> None:
    path.write_text(json.dumps(hub_config.read_json(path) | changes, indent=2), "utf-8")
