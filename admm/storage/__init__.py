"""`save` and `load`: weights as a compressed .npz archive, or as the much smaller `packing`.

In an archive each leaf is one array, named by its path. What NumPy cannot express lives in zip
comments, which `numpy.load` ignores: the format version on the archive, the dtype and containers
on each member.

In `{"blocks": [w]}`, `w` is the member "blocks/0.npy". If it is bfloat16, it is stored as float32,
with the comment `{"dtype": "bfloat16", "steps": [["dict", "blocks"], ["list", 0]]}`.

A `Quantized` is stored as this tree. Its zeros compress to nothing, so it is as small as the codes:

  params/...          the model's tree, with zeros in the place of all quantized layers
  layers/3/codes      and the scales, and any smoothing and outliers' weights, of the fourth layer
  description         JSON in UTF-8, with each layer's place and grid
"""

import dataclasses
import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import DictKey, KeyPath, SequenceKey

from admm.budgets.groups import Layer
from admm.common import files, meshes, paths, tensors
from admm.common.files import PathLike
from admm.common.paths import Named, Tree
from admm.graph.axes import Axes
from admm.quantization.grids import Int
from admm.quantization.quantized import InputGrid, Quantized, QuantizedLayer
from admm.storage import packing

FORMAT_VERSION = 1
_QUANTIZED_VERSION = 2  # Of an archive that holds a `Quantized`.
_LARGE_BYTES, _HUGE_BYTES = 2_000_000, 10_000_000
_SAMPLE_ENTRIES = 16_384
_MARK = b"admm weights "  # The archive's comment, before the version.
_ZIP_MAGIC = b"PK"

# One step down a tree: the kind of container, and the key or index in it.
Step = tuple[str, Any]


class _Entry(NamedTuple):
    """An array that was read, and the steps that lead to it from the top of its tree."""

    steps: list[Step]
    array: Any


def save(path: PathLike, params: Tree) -> None:
    """Writes any pytree of arrays to `path`, atomically. Equal trees give equal bytes.

    Args:
      path: of a compressed .npz archive. A name that ends in ".packed" gets the entropy-coded
        format instead, which `load` reads with `like`.
      params: any pytree of arrays, or of PyTorch's tensors. A `Quantized` is stored as its codes
        and scales, in an archive alone.

    Example:
      >>> admm.save("weights.npz", {"fc": {"kernel": jnp.ones((2, 3))}})
      >>> list(np.load("weights.npz"))
      ['fc/kernel']
    """
    version = FORMAT_VERSION
    if isinstance(params, Quantized):
        if _has_packed_suffix(path):
            raise ValueError(f"A packed file cannot hold scales; give {path} the suffix .npz.")
        params = _quantized_as_tree(params)
        version = _QUANTIZED_VERSION
    params = tensors.as_arrays(params)
    if _has_packed_suffix(path):
        content = packing.pack(params)
        with files.atomic_write(path) as file:
            file.write(content)
        return
    names = paths.named(params)
    with files.atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.comment = _MARK + str(version).encode()
        for name, (keys, leaf) in zip(names, paths.keyed_leaves(params), strict=True):
            _write_member(archive, name, _steps(params, keys), leaf)


def load(path: PathLike, like: Tree = None) -> Tree:
    """Reads what `save` wrote, or a plain archive with keys such as "conv1/kernel".

    Args:
      path: the file. Nothing in it is unpickled.
      like: if given, the result has exactly this tree's structure, and paths and shapes must agree.
        A packed file needs it. Where a leaf of it spans several devices, so does the result.

    Returns:
      A tree of NumPy arrays and JAX's random keys. Without `like`, dicts, lists and tuples come
      back as they were, and other containers as dicts. If a `Quantized` was saved, the result is
      one too, and `like` is the tree of its `params`.

    Raises:
      ValueError: the file is damaged, foreign, newer than this release, or unlike `like`.

    Example:
      >>> admm.save("weights.npz", {"blocks": [jnp.ones(2)]})
      >>> admm.load("weights.npz")
      {'blocks': [array([1., 1.], dtype=float32)]}
    """
    like = tensors.as_arrays(like)
    if _is_packed(path):
        with open(path, "rb") as file:
            return jax.tree.map(_sharded_like, packing.unpack(file, like), like)
    loaded, arrays = _load_archive(path)
    if like is None:
        return loaded
    params = jax.tree.map(_sharded_like, _fitted(path, arrays, like), like)
    return loaded._replace(params=params) if isinstance(loaded, Quantized) else params


def _has_packed_suffix(path: PathLike) -> bool:
    return os.fspath(path).lower().endswith(packing.SUFFIX)


def _write_member(archive: zipfile.ZipFile, name: str, steps: list[Step], leaf: Any) -> None:
    is_key = paths.is_key(leaf)
    array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
    note = {"dtype": array.dtype.name, "steps": steps}
    if is_key:
        note["random"] = str(jax.random.key_impl(leaf))
    if paths.is_floating(array) and not np.issubdtype(array.dtype, np.floating):
        array = array.astype(np.float32)  # Exact for bfloat16 and float8.
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} holds {array.dtype} values, which cannot be saved.")

    member = zipfile.ZipInfo(f"{name}.npy")
    member.compress_type = (
        zipfile.ZIP_DEFLATED if _is_worth_deflating(array) else zipfile.ZIP_STORED
    )
    member.comment = json.dumps(note).encode()
    if member.compress_type == zipfile.ZIP_DEFLATED and array.nbytes >= _HUGE_BYTES:
        content = io.BytesIO()
        np.lib.format.write_array(content, array, allow_pickle=False)
        # zlib's usual level takes minutes on a pruned language model.
        archive.writestr(member, content.getbuffer(), compresslevel=1)
        return
    with archive.open(member, "w", force_zip64=True) as stream:
        np.lib.format.write_array(stream, array, allow_pickle=False)


def _is_worth_deflating(array: np.ndarray) -> bool:
    """Dense floats shrink by only 7%, and slowly. So a large array is tried on a sample first."""
    if array.nbytes < _LARGE_BYTES:
        return True
    places = np.random.default_rng(0).integers(0, array.size, _SAMPLE_ENTRIES)
    sample = array.flat[places].tobytes()
    return len(zlib.compress(sample)) < 0.9 * len(sample)


def _steps(tree: Tree, keys: KeyPath) -> list[Step]:
    """Follows `keys` down a tree. Any container but a list or a tuple is recorded as a dict."""
    steps: list[Step] = []
    node = tree
    for key in keys:
        if isinstance(key, SequenceKey):
            kind = "tuple" if isinstance(node, tuple) else "list"
            steps.append((kind, key.idx))
        elif isinstance(key, DictKey) and isinstance(key.key, int | str):
            steps.append(("dict", key.key))
        else:
            steps.append(("dict", jax.tree_util.keystr((key,), simple=True)))
        node = _child(node, key)
    return steps


def _child(node: Tree, key: Any) -> Tree:
    """Returns what any kind of container holds under a key, by flattening just one level."""
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return next(child for keys, child in children if keys == (key,))


def _is_packed(path: PathLike) -> bool:
    """The first bytes decide. The name counts only if they are those of neither format."""
    with open(path, "rb") as file:
        start = file.read(2)
    if start == _ZIP_MAGIC:
        return False
    return start == packing.MAGIC or _has_packed_suffix(path)


def _load_archive(path: PathLike) -> tuple[Tree, Named]:
    """Returns what was saved, and the model's arrays by path."""
    entries = {}
    try:
        with zipfile.ZipFile(path) as archive:
            version = _checked_version(archive)
            for member in archive.filelist:
                entries[member.filename.removesuffix(".npy")] = _read_member(archive, member)
            tree = _nest(list(entries.values()))
        if version == _QUANTIZED_VERSION:
            quantized = _quantized_from_tree(tree)
            return quantized, paths.named(quantized.params)
    except (*files.ARCHIVE_ERRORS, KeyError, TypeError, IndexError) as error:
        raise ValueError(f"{path} is not a whole archive of weights: {error}.") from error
    return tree, {name: entry.array for name, entry in entries.items()}


def _fitted(path: PathLike, arrays: Named, like: Tree) -> Tree:
    """Puts a file's arrays into the structure of `like`, if their paths and shapes agree."""
    model_shapes = {name: np.shape(leaf) for name, leaf in paths.named(like).items()}
    file_shapes = {name: array.shape for name, array in arrays.items()}
    for name in model_shapes | file_shapes:
        in_model = model_shapes.get(name, "absent")
        in_file = file_shapes.get(name, "absent")
        if in_model != in_file:
            raise ValueError(
                f"{path} does not fit the model: {name} is {in_file} in the file "
                f"and {in_model} in the model."
            )
    return paths.map_at(model_shapes, lambda name, _: arrays[name], like)


def _checked_version(archive: zipfile.ZipFile) -> int:
    if archive.comment.startswith(_MARK):
        version = int(archive.comment.removeprefix(_MARK))
        if version > _QUANTIZED_VERSION:
            raise ValueError(f"its format version {version} needs a newer release")
        return version
    if archive.comment and _MARK.startswith(archive.comment):  # The comment is the file's end.
        raise ValueError("its end is missing")
    # Without our mark, it must look like weights that `numpy.savez` wrote.
    names = archive.namelist()
    if not names or not all("/" in name and name.endswith(".npy") for name in names):
        raise ValueError("it does not hold arrays with keys such as conv1/kernel")
    return FORMAT_VERSION


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> _Entry:
    array = files.read_array(archive, member)
    if not member.comment:
        keys = member.filename.removesuffix(".npy").split("/")
        return _Entry([("dict", key) for key in keys], array)
    note = json.loads(member.comment)
    if "random" in note:
        random_key = jax.random.wrap_key_data(jnp.asarray(array), impl=note["random"])
        return _Entry(note["steps"], random_key)
    return _Entry(note["steps"], array.astype(jnp.dtype(note["dtype"]), copy=False))


def _nest(entries: list[_Entry]) -> Tree:
    """Builds the tree: it groups the entries by their first step, and nests each group."""
    if not entries:
        return {}
    if not entries[0].steps:
        [leaf] = entries
        return leaf.array

    branches: dict[Any, list[_Entry]] = {}
    for entry in entries:
        _, key = entry.steps[0]
        branches.setdefault(key, []).append(_Entry(entry.steps[1:], entry.array))
    children = {key: _nest(branch) for key, branch in branches.items()}
    kind, _ = entries[0].steps[0]
    if kind == "dict":
        return children
    # An item that held no array left no entry, and comes back as None.
    items = [children.get(index) for index in range(max(children) + 1)]
    return tuple(items) if kind == "tuple" else items


def _sharded_like(new: Any, old: Any) -> Any:
    spans_devices = isinstance(old, jax.Array) and len(old.sharding.device_set) > 1
    return meshes.placed_like(new, old) if spans_devices else new


def _quantized_as_tree(quantized: Quantized) -> Tree:
    all_arrays = []
    descriptions = []
    for name, layer in quantized.layers.items():
        if not isinstance(layer.grid, Int):
            raise ValueError(
                f"Only layers on an admm.Int can be saved with their codes, and {name} is on "
                f"{layer.grid}. Save the `params` alone."
            )
        arrays: dict[str, Any] = {"codes": layer.codes, "scales": layer.scales}
        description: dict[str, Any] = {
            "layer": layer.layer,
            "grid": dataclasses.asdict(layer.grid),
            "is_table": layer.is_table,
        }
        if layer.inputs:
            arrays["smoothing"] = layer.inputs.smoothing
            description["inputs"] = [layer.inputs.scale, layer.inputs.zero_point]
            if layer.inputs.outliers:
                arrays["outlier_weights"] = layer.outlier_weights
                description["outliers"] = layer.inputs.outliers
        all_arrays.append(arrays)
        descriptions.append(description)
    _check_weights_are_unchanged(quantized)
    return {
        "params": _with_weights(quantized, lambda layer: np.zeros(layer.codes.shape)),
        "layers": all_arrays,
        "description": np.frombuffer(json.dumps(descriptions).encode(), np.uint8),
    }


def _quantized_from_tree(tree: Tree) -> Quantized:
    layers = {}
    descriptions = json.loads(tree["description"].tobytes())
    for arrays, description in zip(tree["layers"], descriptions, strict=True):
        name, path, (shape, kinds), number = description["layer"]
        place = Layer(name, path, Axes(tuple(shape), tuple(kinds)), number)
        inputs = None
        if "inputs" in description:
            inputs = InputGrid(arrays["smoothing"], *description["inputs"])
            inputs = inputs._replace(outliers=tuple(description.get("outliers", ())))
        grid = Int(**description["grid"])
        codes, scales = arrays["codes"], arrays["scales"]
        layer = QuantizedLayer(place, grid, codes, scales, inputs, description["is_table"])
        layers[name] = layer._replace(outlier_weights=arrays.get("outlier_weights"))
    params = _with_weights(Quantized(tree["params"], layers), QuantizedLayer.weights)
    return Quantized(params, layers)


def _check_weights_are_unchanged(quantized: Quantized) -> None:
    """Only the codes are stored, so any later change of the floats would be lost."""
    rebuilt = paths.named(_with_weights(quantized, QuantizedLayer.weights))
    leaves = paths.named(quantized.params)
    for path in {layer.layer.path for layer in quantized.layers.values()}:
        if not np.array_equal(rebuilt[path], leaves[path]):
            raise ValueError(f"{path} no longer matches its codes. Save `.params` alone.")


def _with_weights(quantized: Quantized, weights_of: Callable[[QuantizedLayer], Any]) -> Tree:
    """Returns the params, with new weights [input, output] in each quantized layer."""

    def rewritten(path: str, leaf: Any) -> np.ndarray:
        leaf = np.array(leaf)
        for layer in quantized.layers.values():
            if layer.layer.path == path:
                axes = layer.layer.axes
                assert axes
                matrices = np.ascontiguousarray(axes.as_matrices(leaf))
                matrices[layer.layer.slice] = weights_of(layer).reshape(matrices.shape[1:])
                leaf = axes.as_leaf(matrices, leaf.shape)
        return leaf

    quantized_paths = {layer.layer.path for layer in quantized.layers.values()}
    return paths.map_at(quantized_paths, rewritten, quantized.params)
