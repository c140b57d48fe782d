"""Names for the leaves of a pytree.

In `{"params": {"conv1": {"kernel": w}}}`, the path of `w` is "params/conv1/kernel", and messages
call its layer "conv1". The layers of a stack are "blocks[0]", "blocks[1]" and so on.
"""

import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import KeyPath

from admm.interop import flax

Tree = Any
Named = dict[str, Any]  # Leaves by path.

_LEFT_OUT_OF_NAMES = {"kernel", "weight", "w"}


def keyed_leaves(tree: Tree) -> Iterator[tuple[KeyPath, Any]]:
    """Yields each leaf with the keys that lead to it, in JAX's order.

    Flax wraps weights in boxes, such as `nnx.Param`, and removes them again in training. A box adds
    no key, so that a weight has the same path with and without one.
    """
    for keys, node in jax.tree.leaves_with_path(tree, is_leaf=flax.is_box):
        for leaf in jax.tree.leaves(node):
            yield keys, leaf


def nodes_of(tree: Tree, kind: Any) -> list[Any]:
    """Returns the outermost nodes of this class, such as certain states within an optimizer's."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def path_of(keys: KeyPath) -> str:
    return jax.tree_util.keystr(keys, simple=True, separator="/")


def named(tree: Tree) -> Named:
    """Returns every leaf by its path."""
    leaves: Named = {}
    for keys, leaf in keyed_leaves(tree):
        path = path_of(keys)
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


def leaf_of(name: str) -> str:
    """Drops the "[2]" from the name of a stack's slice."""
    return re.sub(r"\[\d+]$", "", name) if name.endswith("]") else name


def layer_of(name: str) -> str:
    """Shortens "params/conv1/kernel" to "conv1", and "blocks/kernel[2]" to "blocks[2]"."""
    path = leaf_of(name)
    index = name[len(path) :]
    path = path.removeprefix(flax.PARAMS)
    parent, _, last_key = path.rpartition("/")
    if parent and last_key in _LEFT_OUT_OF_NAMES:
        return parent + index
    return path + index


def listed(names: Collection[str], most: int = 8) -> str:
    """Lists layers for a message, as in "conv1, conv2 and 3 more"."""
    # Parameters that are one bare array have an empty path.
    shown = ", ".join(layer_of(name) or "the array" for name in itertools.islice(names, most))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def is_array(leaf: Any) -> bool:
    return hasattr(leaf, "shape") and hasattr(leaf, "dtype")


def with_arrays(tree: Tree) -> Callable[[Iterable[Any]], Tree]:
    """Returns a function that rebuilds `tree` around new arrays, and keeps its other leaves.

    With `fill = with_arrays({"act": relu, "w": w})`, `fill([v])` is `{"act": relu, "w": v}`. The
    function holds no reference to the old arrays, so they can be freed.
    """
    leaves, structure = jax.tree.flatten(tree)
    template = [None if is_array(leaf) else leaf for leaf in leaves]  # None is never a leaf.

    def fill(arrays: Iterable[Any]) -> Tree:
        remaining = iter(arrays)
        new_leaves = [next(remaining) if leaf is None else leaf for leaf in template]
        return jax.tree.unflatten(structure, new_leaves)

    return fill


def is_floating(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)


def is_key(leaf: Any) -> bool:
    """Tells whether a leaf is one of JAX's random keys."""
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
