"""Batches as loaders give them, and how `apply` takes one."""

import collections
import functools
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from admm.common import paths, tensors
from admm.common.paths import Tree, is_array
from admm.graph.flatten import flatten
from admm.graph.program import Program
from admm.interop.first_inputs import ConversionError

Convention = Callable[..., Any]  # As `convention(apply, params, batch)`.
_LABEL_KEYS = ("label", "labels", "target", "targets", "y")


def read(batches: Iterable[Any]) -> Iterator[Tree]:
    """Yields each batch that has examples, as a pytree of finite arrays."""
    if is_array(batches):
        raise ValueError("`batches` is one array; pass a list of batches, such as [x].")
    if isinstance(batches, Mapping):
        batches = [batches]
    # A loader may refill its arrays once it is asked for the next batch.
    copy = not isinstance(batches, list | tuple)
    for number, batch in enumerate(batches):
        batch = as_arrays(batch, copy)
        for array in arrays(batch):
            check_finite(f"Batch {number}", array)
        if not arrays(batch):
            raise ValueError(f"Batch {number} holds no array. Text must be tokenized first.")
        if any(array.size for array in arrays(batch)):
            yield batch


def as_arrays(tree: Tree, copy: bool = False) -> Tree:
    """Returns a batch with arrays for its tensors and its lists of numbers."""
    tree = tensors.as_arrays(_as_tree(tree))
    if not copy:
        return tree
    return jax.tree.map(lambda leaf: leaf.copy() if is_array(leaf) else leaf, tree)


def read_all(batches: Iterable[Any]) -> list[Tree]:
    found = list(read(batches))
    if not found:
        raise ValueError("`batches` holds no examples. An iterator may have been used up.")
    return found


def shape_of(batch: Tree) -> Any:
    """Is equal for the batches that one traced program can take."""
    leaves, structure = jax.tree.flatten(batch)
    types = [(leaf.shape, leaf.dtype) if is_array(leaf) else leaf for leaf in leaves]
    return structure, tuple(types)


def arrays(tree: Tree) -> list[Any]:
    return list(filter(is_array, jax.tree.leaves(tree)))


def examples(batch: Tree) -> int:
    """Returns the length of the first array that has one."""
    for array in arrays(batch):
        if array.ndim:
            return len(array)
    return 1


def check_finite(name: str, array: Any) -> None:
    if paths.is_floating(array) and not np.isfinite(np.asarray(array)).all():
        raise ValueError(f"{name} holds NaN or infinite values.")


def find_convention(
    apply: Callable[..., Any], params: Tree, batch: Tree
) -> tuple[Convention, Program]:
    """Finds a way in which `apply` takes the batch, by tracing it."""
    try:
        return _first_that_traces(apply, params, batch)
    except ConversionError:
        raise
    except Exception as error:  # Whatever the model raises.
        for extra, inputs in _without_labels(batch):
            try:
                _first_that_traces(apply, params, inputs)
            except Exception:
                continue
            raise ValueError(
                f"`apply` takes a batch only without {extra}, which may be a label. A batch must "
                "hold the model's inputs alone."
            ) from error
        raise


def _as_one(apply: Callable[..., Any], params: Tree, batch: Tree) -> Any:
    return apply(params, batch)


def _as_arguments(apply: Callable[..., Any], params: Tree, batch: Tree) -> Any:
    return apply(params, *batch)


def _as_keywords(apply: Callable[..., Any], params: Tree, batch: Tree) -> Any:
    return apply(params, **batch)


def _first_that_traces(
    apply: Callable[..., Any], params: Tree, batch: Tree
) -> tuple[Convention, Program]:
    conventions: list[Convention] = [_as_one]
    if isinstance(batch, tuple):
        conventions = [_as_arguments]
    elif isinstance(batch, list):
        conventions = [_as_one, _as_arguments]
    elif isinstance(batch, dict):
        conventions = [_as_one, _as_keywords]
    errors = []
    for convention in conventions:
        try:
            call = functools.partial(convention, apply)
            return convention, flatten(call, params, [batch], runnable=True)
        except ConversionError:  # It took the batch, and its PyTorch module computes otherwise.
            raise
        except Exception as error:
            errors.append(error)
    for later in errors[1:]:
        errors[0].add_note(f"With the batch's items as separate arguments: {later!r}")
    raise errors[0]


def _without_labels(batch: Tree) -> Iterator[tuple[str, Tree]]:
    """Yields a name for an item that may be a label, and the batch without it."""
    if isinstance(batch, tuple | list) and len(batch) > 1:
        yield "its last item", tuple(batch[:-1])
    if isinstance(batch, dict):
        for label in (key for key in _LABEL_KEYS if key in batch):
            rest = {key: value for key, value in batch.items() if key != label}
            yield repr(label), rest
            yield repr(label), tuple(rest.values())


def _as_tree(batch: Any) -> Tree:
    """Makes a dict of a mapping that JAX does not know, and arrays of a tokenizer's lists."""
    if isinstance(batch, collections.UserDict) or type(batch) is dict:
        return {key: _as_tree(value) for key, value in batch.items()}
    if isinstance(batch, Mapping) and jax.tree_util.all_leaves([batch]):
        return _as_tree(dict(batch))
    leaves = jax.tree.leaves(batch) if isinstance(batch, list) else []
    if not leaves or not all(isinstance(leaf, numbers.Real) for leaf in leaves):
        return batch
    try:
        return np.array(batch)
    except ValueError as error:
        raise ValueError("A batch has lists of different lengths; pad them to one.") from error
