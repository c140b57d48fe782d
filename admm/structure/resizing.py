"""The function that `shrink` returns: it runs a model's own program on narrower arrays.

Given the indices that the leaves keep, the dimensions tell those of every other value. Most
operations then work as they are. The few that have sizes among their parameters, such as a reshape,
get new ones. Nothing is gathered or scattered, but for constants.

A leaf has one mask for each axis. Each mask has a row for each slice of a stack, because the layers
of a stack may keep different indices, though equally many. Any other leaf has masks of one row:

  a matrix of shape (2, 3) that loses column 1      [[1, 1]]   [[1, 0, 1]]
  a stack of two biases of 3, which lose 1 and 0    [[1, 1]]   [[1, 0, 1], [0, 1, 1]]
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import source_info_util

from admm.common import meshes, paths, tensors
from admm.common.paths import Named, Tree, is_array
from admm.graph import operands
from admm.graph.axes import Shape
from admm.graph.dimensions import Dimensions, Masks, MaskSolver
from admm.graph.flatten import ANY_WIDTH, flatten, forget_shardings
from admm.graph.linking import find_dimensions
from admm.graph.moves import Site
from admm.graph.program import ELEMENTWISE, Call, Op, Program

LeafMasks = Sequence[np.ndarray]
Kept = Mapping[str, LeafMasks]  # By path, for the leaves that lose something.
Index = tuple[np.ndarray, ...]  # An array for each axis. They broadcast, as those of `np.ix_` do.

Box = Sequence[np.ndarray]  # A mask for each axis of a value.

_MOST_TRACES = 64  # That are remembered, each for one shape of the inputs.


def index_of(masks: LeafMasks) -> Index:
    """Returns the NumPy index that takes what is left out of the full leaf."""
    index = []
    for axis, mask in enumerate(masks):
        shape = [len(mask)] + [1] * (len(masks) - 1)
        shape[axis] = -1
        _, positions = np.nonzero(mask)
        index.append(positions.reshape(shape))
    return tuple(index)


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
        self._traces: dict[Hashable, _Resized] = {}

    @functools.cached_property
    def kept(self) -> dict[str, Index]:
        """For each leaf that got smaller, the NumPy index of what is left of the full leaf."""
        return {path: index_of(masks) for path, masks in self._masks.items()}

    def __call__(self, params: Tree, *inputs: Tree, **keywords: Tree) -> Any:
        params, arguments = map(tensors.as_arrays, (params, (inputs, keywords)))
        resized = self._cached_trace(params, arguments)
        leaves = {path: leaf for path, leaf in paths.named(params).items() if is_array(leaf)}
        arrays = list(filter(is_array, jax.tree.leaves(arguments)))
        results = meshes.sharded_like(resized.program.output_types, resized, leaves, arrays)
        return resized.program.as_result(results)

    def _cached_trace(self, params: Tree, arguments: Tree) -> "_Resized":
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

    def _trace(self, params: Tree, arguments: Tree) -> "_Resized":
        def at_full_size(path: str, leaf: Any) -> jax.ShapeDtypeStruct:
            masks = self._masks[path]
            expected = tuple(int(mask[0].sum()) for mask in masks)
            if leaf.shape != expected:
                raise ValueError(
                    f"{path} has shape {leaf.shape}, not {expected}. Give this function the tree "
                    "that `shrink` returned with it."
                )
            full_shape = tuple(mask.shape[1] for mask in masks)
            return meshes.shaped_like(full_shape, leaf)

        def call(params: Tree, arguments: Tree) -> Any:
            inputs, keywords = arguments
            return self._apply(params, *inputs, **keywords)

        full = paths.map_at(self._masks, at_full_size, params)
        program = flatten(call, full, [arguments], runnable=True, loops=True, calls=True)
        return _Resized(program, self._masks, self._fixed_outputs)


def _signature(tree: Tree) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(jax.typeof(x) if is_array(x) else (type(x), x) for x in leaves)


def _settings() -> Hashable:
    """Returns JAX's settings, since a trace keeps some of them, such as the default precision."""
    return tuple(value for value in jax.config.values.values() if isinstance(value, Hashable))


class _Resized:
    """A program, with the mask of each of its dimensions."""

    def __init__(self, program: Program, kept: Kept, fixed_outputs: bool) -> None:
        self.program = program
        self.needed = program.needed()
        self.dimensions = find_dimensions(program, fixed_outputs)
        self.masks = _masks(self.dimensions, kept)

    def __call__(self, leaves: Named, inputs: Sequence[Any]) -> list[Any]:
        program = forget_shardings(self.program)  # On a mesh, it runs with automatic axes.
        arrays = program.constants | dict(zip(program.inputs, inputs, strict=True))
        arrays |= {value: leaves[path] for path, value in program.leaves.items()}
        done = 0  # The operations before this one have run, as part of a call.
        for index in self.needed:
            if index < done:
                continue
            call = program.call_around(index)
            if call:
                self._call(call, arrays)
                done = call.end
            else:
                self._step(index, arrays)
        return [arrays[value] for value in program.outputs]

    def _box(self, dims: Sequence[int]) -> Box:
        return [self.masks[dim] for dim in dims]

    def _box_of(self, value: int) -> Box:
        """Is empty for a value that no leaf affects, since that is computed whole."""
        return self._box(self.dimensions.values.get(value, ()))

    def _step(self, index: int, arrays: dict[int, Any]) -> None:
        """Runs one operation, and adds its results to `arrays`, which holds those of each value."""
        op = self.program.ops[index]
        boxes = [self._box(dims) for dims in self.dimensions.operands.get(index, ())]
        arguments = [arrays[value] for value in op.inputs]
        for operand, box in enumerate(boxes):
            if op.inputs[operand] not in self.dimensions.values:  # It is still whole.
                arguments[operand] = _selected(arguments[operand], box)
        # Messages about the narrow model then name the lines of the user's.
        with source_info_util.user_context(op.origin.source_info.traceback):
            results = self._run(index, op, arguments, boxes)
        arrays.update(zip(op.outputs, results, strict=True))

    def _run(self, index: int, op: Op, arguments: list[Any], boxes: Sequence[Box]) -> list[Any]:
        """Runs an operation with the sizes among its parameters made narrow.

        `boxes` has the masks of each operand, and is empty if no leaf affects the operation.
        """
        site = self.program.site(op)
        params = op.params
        result_box = self._box_of(op.outputs[0])
        match op.name:
            case "reshape":
                return [lax.reshape(arguments[0], _narrow(site.after, result_box))]
            case "broadcast":
                shape = _narrow(site.after, result_box)
                return [lax.broadcast_in_dim(arguments[0], shape, range(len(shape)))]
            case "slice":
                return [_sliced(arguments[0], site, boxes[0] if boxes else ())]
            case "pad" if boxes:
                operand, fill = arguments
                config = list(map(_padding, params["padding_config"], result_box))
                return [lax.pad(operand, fill, config)]
            case "gather" | "dynamic_slice" if boxes:
                slice_sizes = list(params["slice_sizes"])
                for axis in operands.unmixed(op, site.before[0], site.after):
                    if axis is not None:
                        slice_sizes[axis] = arguments[0].shape[axis]
                params = params | {"slice_sizes": tuple(slice_sizes)}
            case "conv_general_dilated" if index in self.dimensions.feature_groups:
                groups = self.masks[self.dimensions.feature_groups[index]]
                params = params | {"feature_group_count": int(groups.sum())}
        return op._replace(params=params).run(*arguments)

    def _call(self, call: Call, arrays: dict[int, Any]) -> None:
        """Runs a call that has derivatives of its own, or that is marked by `any_width`."""
        program = self.program
        arguments = [arrays[value] for value in call.op.inputs]
        any_width = ANY_WIDTH.get(call.op.params.get("name", ""))
        if any_width:
            [result] = call.op.outputs
            arrays[result] = any_width(*arguments)
            return

        inside = [index for index in self.needed if call.start <= index < call.end]
        read: set[int] = set()
        made: set[int] = set()
        for index in inside:
            read.update(program.ops[index].inputs)
            made.update(program.ops[index].outputs)
        results = [value for value in call.op.outputs if value in made]

        def forward(*arguments: Any) -> list[Any]:
            local = {value: program.constants[value] for value in read & program.constants.keys()}
            local |= dict(zip(call.op.inputs, arguments, strict=True))
            for index in inside:
                self._step(index, local)
            return [local[value] for value in results]

        # Its derivatives were written for the full width, so they get arrays that are padded with
        # zeros. If all entries are treated alike, padding at the end does, and is faster.
        pads_at_end = all(self._treats_entries_alike(index) for index in inside)

        def places(value: int) -> Box:
            box = self._box_of(value)
            return [np.sort(mask)[::-1] for mask in box] if pads_at_end else box

        def at_full_width(*arguments: Any) -> list[Any]:
            padded = []
            for argument, value in zip(arguments, call.op.inputs, strict=True):
                padded.append(_spread(argument, places(value)))
            full = dict(zip(call.op.outputs, call.op.run(*padded), strict=True))
            return [_selected(full[value], places(value)) for value in results]

        differentiable = _with_derivatives(call.op.name, forward, at_full_width)
        arrays.update(zip(results, differentiable(*arguments), strict=True))

    def _treats_entries_alike(self, index: int) -> bool:
        op, program = self.program.ops[index], self.program
        whole = [value for value in op.inputs if value not in self.dimensions.values]
        return op.name in ELEMENTWISE and not any(program.shapes[value] for value in whole)


def _with_derivatives(
    kind: str, forward: Callable[..., Any], equal: Callable[..., Any]
) -> Callable[..., Any]:
    """Returns `forward`, with the derivatives of the function `equal`."""
    if kind == "custom_jvp_call":
        with_jvp = jax.custom_jvp(forward)
        with_jvp.defjvp(lambda xs, dxs: (with_jvp(*xs), jax.jvp(equal, xs, dxs)[1]))
        return with_jvp
    with_vjp = jax.custom_vjp(forward)
    with_vjp.defvjp(lambda *xs: jax.vjp(equal, *xs), lambda pull_back, dy: pull_back(dy))
    return with_vjp


def _masks(dimensions: Dimensions, kept: Kept) -> Masks:
    """Drops what the leaves drop, and all that must go with it."""
    given = list(_given_masks(dimensions, kept))
    masks = dimensions.whole()
    for _, dim, mask in given:
        masks[dim] = masks[dim] & mask
    MaskSolver(dimensions.relations, dropping=True).settle(masks)

    # Other inputs may take another path through the model, in which these masks do not agree.
    troubles = [reason for dim, reason in dimensions.fixed.items() if not masks[dim].all()]
    troubles += [path for path, dim, mask in given if (masks[dim] != mask).any()]
    for path, leaf_masks in kept.items():
        slices_differ = any((mask != mask[0]).any() for mask in leaf_masks)
        if slices_differ and len(dimensions.leaves[path]) == 1:  # It is no longer read as a stack.
            troubles.append(path)
    if troubles:
        raise ValueError(
            f"For these inputs, {troubles[0]} needs channels that `shrink` removed. Call it with "
            "an example that takes the same path through the model."
        )
    return masks


def _given_masks(dimensions: Dimensions, kept: Kept) -> Iterator[tuple[str, int, np.ndarray]]:
    """Yields the path, the dimension and the mask of each axis of each slice of each leaf."""
    for path, slices in dimensions.leaves.items():
        for number, dims in enumerate(slices):
            for axis, dim in enumerate(dims):
                if dimensions.sizes[dim] <= 1:
                    continue
                if path in kept:
                    by_slice = kept[path][axis]
                    yield path, dim, by_slice[number % len(by_slice)]
                else:
                    yield path, dim, np.ones(dimensions.sizes[dim], bool)


def _narrow(shape: Shape, box: Box) -> Shape:
    """A free size, such as `12*batch`, keeps the same share as its mask."""
    sizes = list(shape)
    for axis, mask in enumerate(box):
        if not mask.all():
            sizes[axis] = shape[axis] * int(mask.sum()) // len(mask)
    return tuple(sizes)


def _sliced(x: Any, site: Site, box: Box) -> Any:
    """Takes what is left of a slice. Under the mask [1, 0, 1, 1], x[2:4] becomes x[1:3]."""
    for axis, size in enumerate(site.before[0]):
        if size == site.after[axis]:
            continue
        span = [site.params[bound][axis] for bound in ("start", "stop", "step")]
        if not box or box[axis].all():
            x = lax.slice_in_dim(x, span[0], span[1], span[2], axis)
        else:
            in_slice = np.zeros_like(box[axis])
            in_slice[slice(*span)] = True
            x = _taken(x, in_slice[box[axis]], axis)
    return x


def _padding(config: tuple[int, int, int], mask: np.ndarray) -> tuple[int, int, int]:
    """Returns what is left of the padding along an axis whose result has this mask."""
    if mask.all():
        return config
    low, high, _ = config
    return int(mask[:low].sum()), int(mask[len(mask) - high :].sum()), 0


def _selected(x: Any, box: Box) -> Any:
    for axis, mask in enumerate(box):
        if not mask.all():
            x = _taken(x, mask, axis)
    return x


def _taken(x: Any, mask: np.ndarray, axis: int) -> Any:
    """Takes the marked indices, with a slice if they are evenly spaced."""
    places = np.flatnonzero(mask)
    steps = set(np.diff(places).tolist())
    if len(steps) > 1:
        return jnp.take(x, places, axis, mode="clip")
    return lax.slice_in_dim(x, int(places[0]), int(places[-1]) + 1, min(steps, default=1), axis)


def _spread(x: Any, box: Box) -> Any:
    """Undoes `_selected`, with zeros for what is missing.

    For the mask [1, 0, 1], [a, b] is padded to [a, b, 0], and then put in the order [a, 0, b].
    """
    for axis, mask in enumerate(box):
        if mask.all():
            continue
        count = int(mask.sum())
        config = [(0, 0, 0)] * x.ndim
        config[axis] = 0, len(mask) - count, 0
        x = lax.pad(x, jnp.zeros((), x.dtype), config)
        if not mask[:count].all():
            kept_first = np.argsort(~mask, kind="stable")
            x = jnp.take(x, np.argsort(kept_first), axis, mode="clip")
    return x
