"""What the two formats of a language model, GGUF and a Hugging Face folder, have in common.

A tensor is a leaf of `Llama` in a file, where it has the format's own name: "block0/up/weight" is
"blk.0.ffn_up.weight" in a GGUF. Opening a file checks it, and its tensors are then read one by one.

A `Checkpoint` is such a model. The files from which a stopped run resumes are `storage`'s.
"""

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import gguf
import jax
import jax.numpy as jnp
import numpy as np
from gguf import GGMLQuantizationType as Kind

from admm import extend
from admm.extend import Tree
from admm.jobs.errors import UserError
from admm.pretrained import devices
from admm.recipes.llama import network
from admm.recipes.llama.network import Architecture
from admm.recipes.llama.tokenizer import Tokenizer

MOST_BLOCKS = 1000  # A file that claims more is damaged, and tracing its model would never end.
FLOATS = {Kind.F32: np.float32, Kind.F16: np.float16, Kind.BF16: jnp.bfloat16}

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


class FileContents(NamedTuple):
    """What a GGUF file holds."""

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


class Chat(NamedTuple):
    """How a model wants a conversation to be written."""

    template: str  # In Jinja.
    special_tokens: dict[str, str]  # Their texts by their roles, such as {"bos": "<s>"}.


class Checkpoint(NamedTuple):
    """A model that has been checked, and whose weights have not been read yet.

    Attributes:
      path: Its GGUF file, or its folder.
      architecture: The sizes and settings of its `Llama`.
      tokenizer: Its own tokenizer.
      chat: Its chat template, or None if it has none.
      files: The files that decide its outputs. `hub_folder.outline` has none, and reads nothing.
      bytes: The memory that its weights take once they are read.
      read: `read(path)` returns one leaf. The file is mapped only while the leaf is copied, so
        memory does not grow with what has been read.
      as_gguf: `as_gguf()` describes the model as a GGUF file, or refuses if none can hold it.
      quantized_types: The names of the quantized types among its tensors, such as "Q4_0".
    """

    path: Path
    architecture: Architecture
    tokenizer: Tokenizer
    chat: Chat | None
    files: list[Path]
    bytes: int
    read: Callable[[str], np.ndarray]
    as_gguf: Callable[[], FileContents]
    quantized_types: tuple[str, ...] = ()


def watch(files: list[Path]) -> Callable[[], contextlib.AbstractContextManager[None]]:
    """Returns a guard around each read, which stops a run once these files have been saved anew.

    Weights are read one at a time for hours, and would otherwise come from two models.
    """

    def versions() -> list[tuple[int, int] | None]:
        stats = [file.stat() if file.exists() else None for file in files]
        return [stat and (stat.st_size, stat.st_mtime_ns) for stat in stats]

    at_start = versions()

    @contextlib.contextmanager
    def check_unchanged() -> Iterator[None]:
        try:
            yield
        finally:
            if versions() != at_start:
                raise UserError(
                    f"The weights in {files[0].parent} have changed during the run. Put the first "
                    "ones back to go on, or start anew on a copy that nothing writes to."
                )

    return check_unchanged


def decoded(data: np.ndarray, kind: Kind) -> np.ndarray:
    """From a tensor's bytes to floats in their own precision, or to float32 if it is quantized."""
    return data.view(FLOATS[kind]) if kind in FLOATS else gguf.dequantize(data, kind)


def load(model: Checkpoint) -> Tree:
    """Reads all weights, in the precision that they have in the file."""
    shapes = network.shapes(model.architecture)
    leaves = extend.named(shapes)
    return extend.map_at(leaves, lambda path, _: jnp.asarray(model.read(path)), shapes)


def read_block(model: Checkpoint, number: int) -> Tree:
    """Reads the parameters of one `DecoderBlock`, in the precision that they have in the file."""
    name = f"block{number}"
    block = {}
    for layer, parameters in network.shapes(model.architecture)[name].items():
        block[layer] = {key: model.read(f"{name}/{layer}/{key}") for key in parameters}
    return block


def block_params(model: Checkpoint, number: int) -> Tree:
    """Reads the parameters of one `DecoderBlock`, in float32."""
    params = read_block(model, number)
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), params)


def on_device(params: Tree) -> Tree:
    """Gives leaves to JAX in float32. An accelerator gets them as they are, and widens them."""
    xp = devices.library()
    return jax.device_put(
        jax.tree.map(lambda leaf: xp.asarray(xp.asarray(leaf), "float32"), params)
    )


def head_params(model: Checkpoint) -> Tree:
    """Reads all that comes after the last block, in float32."""
    leaves = {"scale": "norm/scale", "weight": model.architecture.head}
    return on_device({name: model.read(path) for name, path in leaves.items()})


def magnitude_bits(weights: np.ndarray) -> np.ndarray:
    """Returns floats without their signs, as integers. Those have the same order, with NaN last.

    NumPy compares and counts them several times as fast as it does 16-bit floats.
    """
    bits = weights.view(f"u{weights.itemsize}")
    return bits & (np.iinfo(bits.dtype).max >> 1)


def nonzero_by_leaf(model: Checkpoint) -> dict[str, int]:
    leaves = extend.named(network.shapes(model.architecture))
    return {leaf: int(np.count_nonzero(magnitude_bits(model.read(leaf)))) for leaf in leaves}


def counts(model: Checkpoint, nonzero: Mapping[str, int]) -> dict[str, int]:
    """Returns the model's entry of "models" in results.json, from its `nonzero_by_leaf`."""
    shapes = extend.named(network.shapes(model.architecture))
    return {
        "parameters": sum(leaf.size for leaf in shapes.values()),
        "nonzero": sum(nonzero.values()),
        "bytes": sum(file.stat().st_size for file in model.files),
    }


def tensor_name(path: str, spelling: Mapping[str, str]) -> str:
    """In GGUF's spelling, "block0/mlp_norm/scale" becomes "blk.0.ffn_norm.weight"."""
    parts = path.split("/")
    layer, parameter = parts[-2:]
    prefix = ""
    if parts[0].startswith("block"):
        prefix = spelling["block"].format(parts[0].removeprefix("block"))
    suffix = "bias" if parameter == "bias" else "weight"
    return f"{prefix}{spelling[layer]}.{suffix}"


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
    check_sizes(source, architecture)
    name_by_leaf = {}
    for path, leaf in extend.named(network.shapes(architecture)).items():
        name = tensor_name(path, spelling)
        found_shape = tensor_shapes.get(name, "absent")
        if found_shape != leaf.shape:
            raise UserError(f"{source}: {name} is {found_shape}, but should be {leaf.shape}.")
        name_by_leaf[path] = name

    unknown = set(tensor_shapes) - set(name_by_leaf.values()) - set(spare)
    if unknown:
        raise UserError(f"{source} has the tensor {min(unknown)}, which is not supported.")
    return name_by_leaf


def check_sizes(source: Path, architecture: Architecture) -> None:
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


def check_settings(source: Path, settings: Mapping[str, Any], allowed: Mapping[str, Any]) -> None:
    """Refuses each of `settings`, unless `allowed` lists its value under its name."""
    for name, value in settings.items():
        if value not in allowed.get(name, ()):
            raise UserError(f"{source} has the setting {name}={value!r}, which is not supported.")


_HUB_ADVICE = (
    "give hub its id or folder if it has under 500 million weights, or see docs/pytorch.md"
)


def unknown_family(
    source: Path, family: str, known: Collection[str], suits_hub: bool = True
) -> UserError:
    """Returns the error for a model that is none of the `known` kinds."""
    advice = _HUB_ADVICE if suits_hub else "see docs/pytorch.md"
    return UserError(
        f"{source} has the architecture {family}, and llama takes {', '.join(known)}. For this "
        f"one, {advice}."
    )
