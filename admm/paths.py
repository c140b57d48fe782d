"""Names for the leaves of a pytree, such as "conv1/kernel"."""

import fnmatch
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import KeyPath

Tree = Any
Named = dict[str, Any]  # Leaves by path.

_WEIGHT_NAMES = {"kernel", "weight", "w"}
_OTHER_NAMES = {"beta", "gamma", "offset", "mean", "var"}


def _is_flax_box(node: Any) -> bool:
    return any(
        cls.__name__ in ("Variable", "AxisMetadata") and cls.__module__.startswith("flax.")
        for cls in type(node).__mro__
    )


def keyed_leaves(tree: Tree) -> Iterator[tuple[KeyPath, Any]]:
    """Yields leaves in JAX's order. Flax's boxes add no step, as they come and go in training."""
    for keys, node in jax.tree.leaves_with_path(tree, is_leaf=_is_flax_box):
        for leaf in jax.tree.leaves(node):
            yield keys, leaf


def named(tree: Tree) -> Named:
    """Returns every leaf by its path."""
    leaves: Named = {}
    for keys, leaf in keyed_leaves(tree):
        path = jax.tree_util.keystr(keys, simple=True, separator="/")
        if path in leaves:
            raise ValueError(f"Two leaves have the path {path!r}.")
        leaves[path] = leaf
    return leaves


def map_at(paths: Collection[str], function: Callable[[str, Any], Any], tree: Tree) -> Tree:
    """Applies `function(path, leaf)` at `paths` and keeps the other leaves."""
    leaves = named(tree)
    for path in paths:
        if path not in leaves:
            raise ValueError(f"The tree has no leaf {path!r}.")
        leaves[path] = function(path, leaves[path])
    return jax.tree.unflatten(jax.tree.structure(tree), leaves.values())


def layer_of(path: str) -> str:
    """Shortens "params/conv1/kernel" to "conv1"."""
    parent, _, name = path.removeprefix("params/").rpartition("/")
    return parent if parent and name in _WEIGHT_NAMES else path.removeprefix("params/")


def is_floating(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)


def is_prunable(path: str, leaf: Any) -> bool:
    """Tells weight matrices and kernels from biases, norms and embeddings."""
    *_, parent, name = f"/{path}".lower().split("/")
    if not is_floating(leaf) or leaf.ndim < 2:
        return False
    # A "kernel" multiplies its input wherever it stands, also in a patch embedding.
    return name == "kernel" or not (
        name in _OTHER_NAMES
        or any(word in name for word in ("bias", "scale", "embed"))
        or any(word in parent for word in ("norm", "embed"))
    )


def names_exactly(key: str, path: str) -> bool:
    return key in (path, path.removeprefix("params/"))


def matches(key: str, path: str) -> bool:
    """Tells whether `key` is the path of a leaf or of its layer, or a glob over either."""
    spellings = {path, path.removeprefix("params/")}
    spellings |= {spelling.rpartition("/")[0] for spelling in spellings}
    return key in spellings or any(fnmatch.fnmatchcase(spelling, key) for spelling in spellings)
