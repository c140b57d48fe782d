"""What the library knows of Flax: its boxes around weights, and how they carry a sharding.

A box wraps one weight and its metadata: it is Linen's `Partitioned` or an NNX `Variable`. To shard
an optimizer's state, Flax asks each box in it for its sharding, and replicates any bare array. Our
state holds bare arrays by path, such as Z and U, which must be sharded like their weights. So they
are kept in a `Noted`: a dict that remembers the box of each weight, and answers in its place.

This module never imports Flax. Wherever it meets a box, the user has imported Flax already.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.sharding import PartitionSpec
from jax.tree_util import DictKey

PARAMS = "params/"  # Linen keeps the weights below this key of its variables.


def is_box(node: Any) -> bool:
    for cls in type(node).__mro__:
        if cls.__name__ in ("Variable", "AxisMetadata") and cls.__module__.startswith("flax."):
            return True
    return False


def is_partitioned_box(node: Any) -> bool:
    """Tells whether a node is a box that says how its weight is sharded."""
    if not is_box(node):
        return False
    is_linens = hasattr(node, "get_partition_spec")
    return is_linens or any(_nnx_sharding(node).values())


class Notes(NamedTuple):
    """What is known of the weights beyond their shapes, by path."""

    stacks: tuple[tuple[str, Any], ...] = ()  # The axes of each stack of layers.
    boxes: tuple[tuple[str, Any], ...] = ()  # The tree structure of each partitioned box.


class Noted(dict[str, Any]):
    """Arrays by path, with static notes. Unlike a box around each, it adds no step to a path."""

    def __init__(self, arrays: Any = (), notes: Notes = Notes()) -> None:  # noqa: B008
        super().__init__(arrays)
        self.notes = notes

    # These three methods are Linen's protocol for a partitioned box.
    def get_partition_spec(self) -> "Noted":
        return self._ask_boxes(sys.modules["flax.core.meta"].get_partition_spec)

    def get_sharding(self, mesh: Any) -> "Noted":
        return self._ask_boxes(lambda x: sys.modules["flax.core.meta"].get_sharding(x, mesh))

    def unbox(self) -> "Noted":
        return self

    def _ask_boxes(self, question: Callable[[Any], Any]) -> "Noted":
        """Puts each array in its weight's box, and applies a function of Linen's to them all."""
        boxed = dict(self)
        for path, box_structure in self.notes.boxes:
            if path in boxed and not _is_of_nnx(box_structure):
                boxed[path] = box_structure.unflatten([self[path]])
        return Noted(question(boxed), self.notes)


def noted(arrays: dict[str, Any], notes: Notes) -> dict[str, Any]:
    """Attaches `notes`. With nothing to note, the result is a plain dict."""
    if not notes.stacks and not notes.boxes:
        return dict(arrays)
    if "flax.serialization" in sys.modules:
        _register_with_flax()
    return Noted(arrays, notes)


def _register_with_flax() -> None:
    """Makes Linen treat a `Noted` as a box, and serialize it as a plain dict."""
    flax = sys.modules["flax"]

    def to_state_dict(arrays: Noted) -> Any:
        return flax.serialization.to_state_dict(dict(arrays))

    def from_state_dict(target: Noted, saved: Any) -> Noted:
        restored = flax.serialization.from_state_dict(dict(target), saved)
        return Noted(restored, target.notes)

    flax.core.meta.AxisMetadata.register(Noted)
    flax.serialization.register_serialization_state(
        Noted, to_state_dict, from_state_dict, override=True
    )


def _is_of_nnx(box_structure: Any) -> bool:
    box_class, _ = box_structure.node_data()
    return hasattr(box_class, "get_metadata")


def _nnx_sharding(variable: Any) -> dict[str, Any]:
    """Returns the metadata of an NNX variable that describes its sharding."""
    if not hasattr(variable, "get_metadata"):
        return {}
    return {
        key: setting
        for key, setting in variable.get_metadata().items()
        if "sharding" in key and key != "eager_sharding"
    }


def _flatten(arrays: Noted) -> tuple[list[tuple[Any, Any]], tuple[tuple[str, ...], Notes]]:
    paths = tuple(sorted(arrays))
    children = [(DictKey(path), arrays[path]) for path in paths]
    return children, (paths, arrays.notes)


def _unflatten(static: tuple[tuple[str, ...], Notes], children: Any) -> Noted:
    paths, notes = static
    arrays = dict(zip(paths, children, strict=True))
    for path, box_structure in notes.boxes:
        if path in arrays and _is_of_nnx(box_structure):
            arrays[path] = _with_nnx_sharding(arrays[path], box_structure)
    return Noted(arrays, notes)


def _with_nnx_sharding(child: Any, box_structure: Any) -> Any:
    """Gives a child of a `Noted` its weight's sharding, if NNX has just made it without one.

    Unlike Linen, NNX has no protocol by which a container can answer for its arrays. It maps over
    the tree instead, which rebuilds the `Noted`, so we correct the result at that moment.

    Args:
      child: what the map made of a bare array. It may be an empty `PartitionSpec`, which would
        replicate the array, or a new variable that has no sharding. Anything else is kept.
      box_structure: the tree structure of the weight's variable, which holds its metadata.
    """
    if isinstance(child, PartitionSpec) and not child:
        weight = box_structure.unflatten([0])
        [spec] = jax.tree.leaves(sys.modules["flax.nnx"].get_partition_spec(weight))
        return spec
    if is_box(child) and not _nnx_sharding(child):
        weight = box_structure.unflatten([0])
        child.set_metadata(**_nnx_sharding(weight))
    return child


jax.tree_util.register_pytree_with_keys(Noted, _flatten, _unflatten)
