"""Lets a public function take PyTorch's tensors wherever it takes arrays, and a `Quantized` too."""

import sys
from collections.abc import Mapping
from typing import Any

import jax

from admm.common.paths import Tree
from admm.interop.pytorch import dtype_of, is_tensor, to_numpy


def as_arrays(tree: Tree) -> Tree:
    """Replaces each tensor in a pytree by a NumPy array, which may share the tensor's memory.

    A tree without tensors is returned as it is. A mapping of tensors that is no pytree, such as a
    tokenizer's result, becomes a dict. A tensor on the "meta" device has no values, and becomes a
    `jax.ShapeDtypeStruct`. PyTorch is not imported. A `Quantized` stands for its floats.
    """
    tree = getattr(tree, "admm_weights", tree)
    if "torch" not in sys.modules or not _holds_tensors(tree):
        return tree
    return jax.tree.map(_as_array, tree)


def _holds_tensors(tree: Tree) -> bool:
    for leaf in jax.tree.leaves(tree):
        if is_tensor(leaf):
            return True
        if isinstance(leaf, Mapping) and _holds_tensors(list(leaf.values())):
            return True
    return False


def _as_array(leaf: Any) -> Any:
    if isinstance(leaf, Mapping) and _holds_tensors(leaf):
        return as_arrays(dict(leaf))
    if not is_tensor(leaf):
        return leaf
    if leaf.is_meta:
        return jax.ShapeDtypeStruct(
            tuple(leaf.shape), jax.dtypes.canonicalize_dtype(dtype_of(leaf))
        )
    return to_numpy(leaf)
