"""The function that `shrink` returns: the model's own `apply`, for narrower leaves."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from admm.common import meshes, paths, tensors
from admm.common.paths import Tree, is_array
from admm.graph.flatten import flatten
from admm.structure.kept import Index, Kept, full_shape, index_of, small_shape
from admm.structure.resizing import Resized

_MOST_TRACES = 64  # That are remembered, each for one shape of the inputs.


class NarrowApply:
    """Is called as `apply` is, with leaves that have only some of their indices.

    For each new shape of the inputs it traces `apply` at its full widths, from shapes alone. It
    then runs that program on the narrow arrays.
    """

    def __init__(self, apply: Callable[..., Any], masks: Kept, fixed_outputs: bool) -> None:
        self.__name__ = "small_apply"  # JAX names compiled programs after it.
        self._apply = apply
        self._masks = masks
        self._fixed_outputs = fixed_outputs
        self._traces: dict[Hashable, Resized] = {}

    @functools.cached_property
    def kept(self) -> dict[str, Index]:
        """For each leaf that got smaller, the NumPy index of what is left of the full leaf."""
        return {path: index_of(masks) for path, masks in self._masks.items()}

    def __call__(self, params: Tree, *inputs: Tree, **keywords: Tree) -> Any:
        params, arguments = tensors.as_arrays((params, (inputs, keywords)))
        resized = self._cached_trace(params, arguments)
        leaves = {path: leaf for path, leaf in paths.named(params).items() if is_array(leaf)}
        arrays = list(filter(is_array, jax.tree.leaves(arguments)))
        results = meshes.sharded_like(resized.program.output_types, resized, leaves, arrays)
        return resized.program.as_result(results)

    def _cached_trace(self, params: Tree, arguments: Tree) -> Resized:
        key = _signature((params, arguments)), _settings()
        if key in self._traces:
            return self._traces[key]
        resized = self._trace(params, arguments)
        # What `apply` takes from an enclosing `jit` is gone once that is traced.
        constants = resized.program.constants.values()
        if not any(isinstance(constant, jax.core.Tracer) for constant in constants):
            if len(self._traces) == _MOST_TRACES:
                self._traces.clear()
            self._traces[key] = resized
        return resized

    def _trace(self, params: Tree, arguments: Tree) -> Resized:
        def at_full_size(path: str, leaf: Any) -> jax.ShapeDtypeStruct:
            expected = small_shape(self._masks[path])
            if leaf.shape != expected:
                raise ValueError(
                    f"{path} has shape {leaf.shape}, not {expected}. Give this function the tree "
                    "that `shrink` returned with it."
                )
            return meshes.shaped_like(full_shape(self._masks[path]), leaf)

        def call(params: Tree, arguments: Tree) -> Any:
            inputs, keywords = arguments
            return self._apply(params, *inputs, **keywords)

        full = paths.map_at(self._masks, at_full_size, params)
        program = flatten(call, full, [arguments], runnable=True, loops=True, calls=True)
        return Resized(program, self._masks, self._fixed_outputs)


def _signature(tree: Tree) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(jax.typeof(x) if is_array(x) else (type(x), x) for x in leaves)


def _settings() -> Hashable:
    """Returns JAX's settings, since a trace keeps some of them, such as the default precision."""
    return tuple(value for value in jax.config.values.values() if isinstance(value, Hashable))
