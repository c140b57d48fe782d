"""What the two formats of a language model, GGUF and a Hugging Face folder, have in common.

A leaf is one array of the parameters of `Llama`, and is named by its path, such as
"block0/up/weight". A tensor is the same array in a file, where it has the format's own name, such
as "blk.0.ffn_up.weight".
"""

import functools
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from admm import extend
from admm.extend import Named, Tree
from admm.jobs.errors import UserError
from admm.recipes.llama.gguf_contents import Contents
from admm.recipes.llama.network import Architecture, Llama
from admm.recipes.llama.tokenizer import Tokenizer

MOST_BLOCKS = 1000  # A file that claims more is damaged, and tracing its model would never end.


class Chat(NamedTuple):
    """How a model wants a conversation to be written."""

    template: str  # In Jinja.
    special_tokens: dict[str, str]  # Their texts by their roles, such as {"bos": "<s>"}.


class Checkpoint(NamedTuple):
    """A model that has been checked, and whose weights have not been read yet.

    Attributes:
      architecture: The sizes and settings of its `Llama`.
      tokenizer: Its own tokenizer.
      files: The files that decide its outputs.
      bytes: The memory that its weights take once they are read.
      read: `read(path)` returns one leaf. The file is mapped only while the leaf is copied, so
        memory does not grow with what has been read.
      write: `write(target, leaves, rows)` copies the model to `target`, with the new `leaves` in
        place of the old. `rows` is empty unless the MLPs became narrower. Then it holds, for each
        leaf of `gate` and `up`, the indices of the old rows that stay: if "block0/up/weight" goes
        from [64, 32] to [16, 32], `rows["block0/up/weight"]` has 16 indices below 64. `write`
        returns the leaves as they were stored, rounded to the file's precision.
      output_name: The name of the pruned copy in a workdir.
      as_gguf: `as_gguf()` describes the model as a GGUF file, or refuses if none can hold it.
      chat: `chat()` returns the model's chat template, or None if it has none.
      quantized_types: The names of the quantized types among its tensors, such as "Q4_0".
      check_width: `check_width(hidden)` refuses a width of the MLPs that `write` cannot store.
    """

    architecture: Architecture
    tokenizer: Tokenizer
    files: list[Path]
    bytes: int
    read: Callable[[str], np.ndarray]
    write: Callable[[Path, Named, Named], Named]
    output_name: str
    as_gguf: Callable[[], Contents]
    chat: Callable[[], Chat | None]
    quantized_types: tuple[str, ...] = ()
    check_width: Callable[[int], None] = lambda hidden: None


@functools.cache
def shapes(architecture: Architecture) -> Named:
    """Returns the tree of parameters of `Llama`, with a shape and a dtype for each leaf."""
    tokens = np.zeros((1, 1), np.int32)
    return jax.eval_shape(Llama(architecture).init, jax.random.key(0), tokens)["params"]


def read_block(model: Checkpoint, number: int) -> Tree:
    """Reads the parameters of one `Block`, in the precision that they have in the file."""
    name = f"block{number}"
    block = {}
    for layer, parameters in shapes(model.architecture)[name].items():
        block[layer] = {key: model.read(f"{name}/{layer}/{key}") for key in parameters}
    return block


def narrowed_width(rows: Named) -> int | None:
    """Returns the MLPs' new width from the `rows` of `Checkpoint.write`, or None if it has none."""
    if not rows:
        return None
    [width] = {len(indices) for indices in rows.values()}  # A file has one width for all blocks.
    return width


def unknown_family(source: Path, family: str, known: Collection[str]) -> UserError:
    """Returns the error for a model that is none of the `known` kinds."""
    return UserError(
        f"{source} has the architecture {family}, and this command takes {', '.join(known)}. For "
        "others, give experiments.hub the model's id or folder."
    )


def match_tensors(
    source: Path,
    architecture: Architecture,
    spelling: Mapping[str, str],
    tensor_shapes: Mapping[str, tuple[int, ...]],
    spare: Collection[str],
) -> dict[str, str]:
    """Returns the tensor's name for each leaf, once the file has these tensors and no others.

    Args:
      source: The file or folder, for messages.
      architecture: What its settings describe.
      spelling: The format's name for each layer, and under "block" the prefix of a block's layers.
      tensor_shapes: The shape of each tensor in the file, by its name.
      spare: Tensors that the file may have although they are no leaves.
    """
    _check_sizes(source, architecture)
    name_by_leaf = {}
    for path, leaf in extend.named(shapes(architecture)).items():
        name = tensor_name(path, spelling)
        found_shape = tensor_shapes.get(name, "absent")
        if found_shape != leaf.shape:
            raise UserError(f"{source}: {name} is {found_shape}, but should be {leaf.shape}.")
        name_by_leaf[path] = name

    unknown = set(tensor_shapes) - set(name_by_leaf.values()) - set(spare)
    if unknown:
        raise UserError(f"{source} has the tensor {min(unknown)}, which is not supported.")
    return name_by_leaf


def check_settings(source: Path, settings: Mapping[str, Any], allowed: Mapping[str, Any]) -> None:
    """Refuses each of `settings`, unless `allowed` lists its value under its name."""
    for name, value in settings.items():
        if value not in allowed.get(name, ()):
            raise UserError(f"{source} has the setting {name}={value!r}, which is not supported.")


def frequencies(base: float, head_size: int) -> np.ndarray:
    """Returns the unscaled frequencies of the rotary positions, one for each pair in a head."""
    return base ** -(np.arange(0, head_size, 2) / head_size)


def tensor_name(path: str, spelling: Mapping[str, str]) -> str:
    """In GGUF's spelling, "block0/mlp_norm/scale" becomes "blk.0.ffn_norm.weight"."""
    parts = path.split("/")
    layer, parameter = parts[-2:]
    prefix = ""
    if parts[0].startswith("block"):
        prefix = spelling["block"].format(parts[0].removeprefix("block"))
    suffix = "bias" if parameter == "bias" else "weight"
    return f"{prefix}{spelling[layer]}.{suffix}"


def _check_sizes(source: Path, architecture: Architecture) -> None:
    sizes = (
        architecture.blocks,
        architecture.width,
        architecture.hidden,
        architecture.vocabulary,
        architecture.heads,
        architecture.key_heads,
    )
    are_counts = all(type(size) is int and size > 0 for size in sizes)
    if not are_counts or architecture.blocks > MOST_BLOCKS:
        raise UserError(f"{source} has impossible sizes: {sizes}.")
    if architecture.heads % architecture.key_heads:
        raise UserError(f"{source}: its key heads do not divide its heads.")
