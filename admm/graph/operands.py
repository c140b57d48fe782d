"""Where the axes of an operand go, in products, reductions and look-ups."""

import numpy as np
from jax.lax import GatherDimensionNumbers

from admm.graph.axes import Shape, axes_of_kind
from admm.graph.labels import Sources, arranged
from admm.graph.program import Op


def kinds(op: Op, side: int) -> tuple[str, ...]:
    """Returns the kind of each axis of a product's operand `side`, as if it held the weights."""
    axes = range(op.equation.invars[side].aval.ndim)  # type: ignore[attr-defined]
    if op.name == "dot_general":
        contracted, batch = (pair[side] for pair in op.params["dimension_numbers"])
        known = dict.fromkeys(contracted, "input") | dict.fromkeys(batch, "stack")
        return tuple(known.get(axis, "output") for axis in axes)
    outputs, inputs, *_ = op.params["dimension_numbers"].rhs_spec
    known = {outputs: "output", inputs: "input"}
    return tuple(known.get(axis, "window") for axis in axes)


def partners(op: Op, side: int) -> Sources:
    """Returns, for each axis of a product's operand `side`, the other's axis that it meets."""
    if op.name == "dot_general":
        contracted, batch = op.params["dimension_numbers"]
        this_side = (*contracted[side], *batch[side])
        other_side = (*contracted[1 - side], *batch[1 - side])
        pairs = dict(zip(this_side, other_side, strict=True))
    else:
        images, kernel, _ = op.params["dimension_numbers"]
        pairs = {kernel[1]: images[1]}
    return [pairs.get(axis) for axis in range(len(kinds(op, side)))]


def as_read_by_weights(op: Op, side: int, shape: Shape, data: np.ndarray) -> np.ndarray:
    """Lays out an array that varies only along the data's channels as weights of this shape."""
    incoming = arranged(data, partners(op, side))
    feature_groups = op.params.get("feature_group_count", 1)
    if feature_groups == 1 or data.size == 1:
        return incoming
    # Each output reads the inputs of its own feature group. With 2 groups and 4 outputs, the
    # channels [a, b, c, d] become [output, input]: [[a, b], [a, b], [c, d], [c, d]].
    weight_kinds = kinds(op, side)
    outputs_of_group = shape[weight_kinds.index("output")] // feature_groups
    by_output = incoming.reshape(feature_groups, -1).repeat(outputs_of_group, axis=0)
    axis_of = {"output": 0, "input": 1}
    return arranged(by_output, [axis_of.get(kind) for kind in weight_kinds])


def in_result(op: Op, side: int) -> Sources:
    """Returns, for each axis of a product's result, the axis of operand `side` that makes it."""
    if op.name != "dot_general":
        _, kernel, result = op.params["dimension_numbers"]
        return [kernel[0] if axis == result[1] else None for axis in range(len(result))]
    batch = op.params["dimension_numbers"][1][side]
    outputs = axes_of_kind(kinds(op, side), "output")
    from_partner = [None] * kinds(op, 1 - side).count("output")
    if side == 0:
        return [*batch, *outputs, *from_partner]
    return [*batch, *from_partner, *outputs]


def unmixed(op: Op, before: Shape, after: Shape) -> Sources:
    """Returns, for each axis of the result, the first operand's axis that passes into it whole.

    It is empty for an operation that is not known.
    """
    axes, params = range(len(before)), op.params
    if op.name.startswith("reduce_window"):
        window = params["window_dimensions"]
        unpooled = [axis for axis in axes if window[axis] == 1 and before[axis] == after[axis]]
        return [axis if axis in unpooled else None for axis in axes]
    if op.name.startswith("reduce_") and "axes" in params:
        return [axis for axis in axes if axis not in params["axes"]]
    if op.name.startswith("cum"):
        return [None if axis == params["axis"] else axis for axis in axes]
    if op.name == "dynamic_slice":
        return [axis if before[axis] == after[axis] else None for axis in axes]
    if op.name == "gather":
        return _unmixed_by_gather(params["dimension_numbers"], before, after)
    return []


def _unmixed_by_gather(numbers: GatherDimensionNumbers, before: Shape, after: Shape) -> Sources:
    """Looking up (2, 7) tokens in a table of (100, 16) gives (2, 7, 16), and [None, None, 1]."""
    indexed = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    sliced = [axis for axis in range(len(before)) if axis not in indexed]
    sources: list[int | None] = [None] * len(after)
    for old_axis, new_axis in zip(sliced, numbers.offset_dims, strict=True):
        if before[old_axis] == after[new_axis] and old_axis not in numbers.start_index_map:
            sources[new_axis] = old_axis
    return sources
