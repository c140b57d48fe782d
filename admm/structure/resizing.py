"""Runs a model's own program on narrower arrays.

Given the indices that the leaves keep, the dimensions tell those of every other value. Most
operations then work as they are. The few that have sizes among their parameters, such as a reshape,
get new ones. Nothing is gathered or scattered, but for constants.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import source_info_util

from admm.common.paths import Named
from admm.graph import dimensions as dimensions_of
from admm.graph import operands
from admm.graph.axes import Shape
from admm.graph.calls import ANY_WIDTH
from admm.graph.dimensions import Dimensions
from admm.graph.flatten import forget_shardings
from admm.graph.program import ELEMENTWISE, Call, Op, Program
from admm.graph.solver import Masks, Solver
from admm.structure.kept import Kept

Box = Sequence[np.ndarray]  # A mask for each axis of a value.


class Resized:
    """A program, with the mask of each of its dimensions."""

    def __init__(self, program: Program, kept: Kept, fixed_outputs: bool) -> None:
        self.program, self.needed = program, program.needed()
        self.dimensions = dimensions_of.find(program, fixed_outputs)
        self.masks = _masks(self.dimensions, kept)

    def __call__(self, leaves: Named, inputs: Sequence[Any]) -> list[Any]:
        program = forget_shardings(self.program)  # On a mesh, it runs with automatic axes.
        values = program.constants | dict(zip(program.inputs, inputs, strict=True))
        values |= {x: leaves[path] for path, x in program.leaves.items()}
        done = 0
        for index in self.needed:
            if index < done:
                continue
            if call := program.call_around(index):
                self._call(call, values)
                done = call.end
            else:
                self._step(index, values)
        return [values[x] for x in program.outputs]

    def _box(self, x: int) -> Box:
        return [self.masks[dim] for dim in self.dimensions.values.get(x, ())]

    def _step(self, index: int, values: dict[int, Any]) -> None:
        op, dimensions = self.program.ops[index], self.dimensions
        boxes = [[self.masks[dim] for dim in own] for own in dimensions.operands.get(index, ())]
        arguments = [values[x] for x in op.inputs]
        for place, (x, box) in enumerate(zip(op.inputs, boxes, strict=False)):
            if x not in dimensions.values:
                arguments[place] = _selected(arguments[place], box)
        # Messages about the narrow model then name the lines of the user's.
        with source_info_util.user_context(op.origin.source_info.traceback):
            results = self._run(index, op, arguments, boxes)
        values.update(zip(op.outputs, results, strict=True))

    def _run(self, index: int, op: Op, arguments: list[Any], boxes: Sequence[Box]) -> list[Any]:
        site, [x, *_] = self.program.site(op), arguments or [None]
        shape, params = _narrow(site.after, self._box(op.outputs[0])), op.params
        match op.name:
            case "reshape":
                return [lax.reshape(x, shape)]
            case "broadcast":
                return [lax.broadcast_in_dim(x, shape, range(len(shape)))]
            case "slice":
                return [_sliced(x, params, site.before[0], site.after, boxes[0] if boxes else ())]
            case "pad" if boxes:
                config = map(_padding, params["padding_config"], self._box(op.outputs[0]))
                return [lax.pad(*arguments, list(config))]  # type: ignore[call-arg]
            case "gather" | "dynamic_slice" if boxes:
                whole = operands.unmixed(op, site.before[0], site.after)
                sizes = enumerate(params["slice_sizes"])
                params = params | {
                    "slice_sizes": tuple(x.shape[a] if a in whole else n for a, n in sizes)
                }
            case "conv_general_dilated" if index in self.dimensions.feature_groups:
                groups = self.masks[self.dimensions.feature_groups[index]]
                params = params | {"feature_group_count": int(groups.sum())}
        return op._replace(params=params).run(*arguments)

    def _call(self, call: Call, values: dict[int, Any]) -> None:
        """Runs a call that has derivatives of its own, or that is marked by `any_width`."""
        arguments = [values[x] for x in call.op.inputs]
        if function := ANY_WIDTH.get(call.op.params.get("name", "")):
            [result] = call.op.outputs
            values[result] = function(*arguments)
            return
        inside = [index for index in self.needed if call.start <= index < call.end]
        made = {x for index in inside for x in self.program.ops[index].outputs}
        results = [x for x in call.op.outputs if x in made]
        # An argument that no leaf affects is whole, inside the call too.
        constants = self.program.constants

        def forward(*arguments: Any) -> list[Any]:
            own = {
                x: constants[x]
                for i in inside
                for x in self.program.ops[i].inputs
                if x in constants
            }
            own |= dict(zip(call.op.inputs, arguments, strict=True))
            for index in inside:
                self._step(index, own)
            return [own[x] for x in results]

        # Its derivatives were written for the full width, so they get arrays that are padded with
        # zeros. If all entries are treated alike, padding at the end does, and is faster.
        anywhere = all(self._treats_entries_alike(index) for index in inside)

        def box(x: int) -> Box:
            return [np.sort(mask)[::-1] if anywhere else mask for mask in self._box(x)]

        def at_full_width(*arguments: Any) -> list[Any]:
            padded = (_spread(a, box(x)) for a, x in zip(arguments, call.op.inputs, strict=True))
            found = dict(zip(call.op.outputs, call.op.run(*padded), strict=True))
            return [_selected(found[x], box(x)) for x in results]

        differentiable = _with_derivatives(call.op.name, forward, at_full_width)
        values.update(zip(results, differentiable(*arguments), strict=True))

    def _treats_entries_alike(self, index: int) -> bool:
        op, program = self.program.ops[index], self.program
        others = [x for x in op.inputs if x not in self.dimensions.values]
        return op.name in ELEMENTWISE and not any(program.shapes[x] for x in others)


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
    masks = dimensions.whole()
    given = [
        (path, dim, mask[number % len(mask)])
        for path, slices in dimensions.leaves.items()
        for number, dims in enumerate(slices)
        for dim, mask in zip(dims, kept.get(path) or [masks[d][None] for d in dims], strict=True)
        if dimensions.sizes[dim] > 1
    ]
    for _, dim, mask in given:
        masks[dim] = masks[dim] & mask
    Solver(dimensions.relations, dropping=True).settle(masks)
    troubles = [why for dim, why in dimensions.fixed.items() if not masks[dim].all()]
    troubles += [path for path, dim, mask in given if (masks[dim] != mask).any()]
    troubles += [
        path
        for path, own in kept.items()
        if len(dimensions.leaves[path]) == 1 and any((mask != mask[0]).any() for mask in own)
    ]
    if troubles:
        raise ValueError(
            f"For these inputs, {troubles[0]} needs channels that `shrink` removed. Call it with "
            "an example that takes the same path through the model."
        )
    return masks


def _narrow(shape: Shape, box: Box) -> Shape:
    """A free size, such as `12*batch`, keeps the same share as its mask."""
    if not box:
        return shape
    sizes = zip(shape, box, strict=True)
    return tuple(n if mask.all() else n * int(mask.sum()) // len(mask) for n, mask in sizes)


def _sliced(x: Any, params: dict[str, Any], before: Shape, after: Shape, box: Box) -> Any:
    for axis, span in enumerate(zip(params["start"], params["stop"], params["step"], strict=True)):
        if before[axis] == after[axis]:
            continue
        if not box or box[axis].all():
            x = lax.slice_in_dim(x, *span, axis=axis)
        else:
            in_slice = np.zeros_like(box[axis])
            in_slice[slice(*span)] = True
            x = _taken(x, in_slice[box[axis]], axis)
    return x


def _padding(config: tuple[int, int, int], mask: np.ndarray) -> tuple[int, int, int]:
    low, high, _ = config
    return config if mask.all() else (int(mask[:low].sum()), int(mask[len(mask) - high :].sum()), 0)


def _selected(x: Any, box: Box) -> Any:
    for axis, mask in enumerate(box):
        x = x if mask.all() else _taken(x, mask, axis)
    return x


def _taken(x: Any, mask: np.ndarray, axis: int) -> Any:
    places = np.flatnonzero(mask)
    if len(steps := set(np.diff(places).tolist())) > 1:
        return jnp.take(x, places, axis, mode="clip")
    return lax.slice_in_dim(x, int(places[0]), int(places[-1]) + 1, min(steps, default=1), axis)


def _spread(x: Any, box: Box) -> Any:
    """Undoes `_selected`, with zeros for what is missing."""
    for axis, mask in enumerate(box):
        if mask.all():
            continue
        count, config = int(mask.sum()), [(0, 0, 0)] * x.ndim
        config[axis] = 0, len(mask) - count, 0
        x = lax.pad(x, jnp.zeros((), x.dtype), config)
        if not mask[:count].all():
            x = jnp.take(x, np.argsort(np.argsort(~mask, kind="stable")), axis, mode="clip")
    return x
