"""H = XᵀX for the inputs X of a layer: all that its output error depends on.

The error ‖X (W − W₀)‖² is (W − W₀)ᵀ H (W − W₀), so H is its Hessian, up to a factor of 2. X has a
row for each token, or for each patch that a convolution sees, and a column for each input. If row r
has the weight s[r], then H is the sum of s[r] X[r]ᵀ X[r].
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admm.graph import operands
from admm.graph.axes import Axes, Shape
from admm.graph.products import Product
from admm.graph.program import Op
from admm.graph.roles import RESCALING, Reading
from admm.graph.views import View

_PATCH_ARGUMENTS = "window_strides padding lhs_dilation rhs_dilation dimension_numbers".split()
_WIDEST_METRIC = 4096


class Source(NamedTuple):
    """How a value becomes X. Layers with equal sources, as queries and keys have, share H.

    There is one X for each slice along `stack`, or for each feature group.
    """

    value: int
    convolution: tuple[tuple[str, Any], ...] = ()  # The arguments that make patches.
    stack: tuple[int, ...] = ()  # For a product: the value's axes that pick a layer,
    inputs: tuple[int, ...] = ()  # and those that are summed over.
    feature_groups: int = 1
    positions: Shape = ()  # For a convolution: the examples and the pixels of its result.

    def row_shape(self, shape: Shape) -> Shape:
        """Returns the axes that count the rows, for a value of this shape."""
        if self.convolution:
            return self.positions
        return tuple(n for axis, n in enumerate(shape) if axis not in (*self.stack, *self.inputs))

    def row_count(self, shape: Shape) -> int:
        return math.prod(self.row_shape(shape))


class Term(NamedTuple):
    """One use of a layer. Its Hessian is the sum over its uses."""

    source: Source
    matrices: tuple[int, ...]  # Which of the source's Hessians: one for each feature group.
    order: tuple[int, ...] | None  # The column of X for each of the layer's inputs, if they differ.
    members: tuple[int, ...] = ()  # Which members of an ensemble, if the product has several.

    def weights(self, mean_squares: np.ndarray) -> np.ndarray:
        """Picks this layer's [matrix, row] from the result of `mean_squares`."""
        return mean_squares[np.ix_(self.matrices, self.members or (0,))].mean(axis=1)


def obstacle(reading: Reading, product: Product) -> str:
    """Names what keeps a use of a leaf from being a plain product with all of its inputs."""
    leaf, view = reading.leaves[product.view.path], product.view
    if leaf.axes is None:
        return leaf.obstacle
    if changes := [name for name in view.through if name != RESCALING]:
        return changes[0]
    operand = reading.program.shapes[reading.program.ops[product.op].inputs[product.side]]
    inputs = 1
    for own, whole, kind in zip(view.shape, operand, product.kinds, strict=True):
        if kind != "output" and own != whole:
            return "concatenate"
        inputs *= own if kind in ("window", "input") else 1
    return "" if inputs == leaf.axes.size("window") * leaf.axes.size("input") else "slice"


def terms(reading: Reading, product: Product) -> Iterator[tuple[int, Term]]:
    """Yields each slice of the leaf's stack that the product uses, with how it does."""
    op, view = reading.program.ops[product.op], product.view
    axes = reading.leaves[view.path].required_axes(view.path)
    source, summed_axes, picking_axes = _source(reading, product)

    order = np.argsort(_index_along(view, summed_axes, axes, ("window", "input")))
    in_order = (order == np.arange(len(order))).all()

    ensemble_axes = _ensemble_axes(op, product)
    count = math.prod(view.shape[axis] for axis in picking_axes)
    count = source.feature_groups if source.convolution else count
    slices = _index_along(view, [*picking_axes, *ensemble_axes], axes, ("stack",))
    slices_by_matrix = slices.reshape(count, -1)
    for index in np.unique(slices):
        matrices = np.flatnonzero((slices_by_matrix == index).any(axis=1))
        own_order = None if in_order else tuple(order.tolist())
        members = np.flatnonzero(slices_by_matrix[matrices[0]] == index) if ensemble_axes else ()
        yield (
            int(index),
            Term(source, tuple(matrices.tolist()), own_order, tuple(map(int, members))),
        )


def _ensemble_axes(op: Op, product: Product) -> list[int]:
    """The members of an ensemble share their input, so the product has their stack as an output."""
    pairs = enumerate(zip(product.kinds, operands.kinds(op, product.side), strict=True))
    return [axis for axis, (kind, as_used) in pairs if kind == "stack" and as_used != "stack"]


def _source(reading: Reading, product: Product) -> tuple[Source, list[int], list[int]]:
    """Also returns the weights' axes that run along a row of X, and those that pick which X."""
    op, own, other = reading.program.ops[product.op], product.side, 1 - product.side
    if op.name == "dot_general":
        contracted, batch = op.params["dimension_numbers"]
        source = Source(op.inputs[other], (), tuple(batch[other]), tuple(contracted[other]))
        return source, list(contracted[own]), list(batch[own])
    outputs, inputs, *window = op.params["dimension_numbers"].rhs_spec
    arguments = {"filter_shape": tuple(product.view.shape[axis] for axis in window)}
    arguments |= {name: op.params[name] for name in _PATCH_ARGUMENTS}
    groups = op.params["feature_group_count"]
    result = reading.program.shapes[op.outputs[0]]
    positions = tuple(np.delete(result, op.params["dimension_numbers"].out_spec[1]).tolist())
    source = Source(op.inputs[other], tuple(arguments.items()), (), (), groups, positions)
    return source, [inputs, *window], [outputs]


def _index_along(view: View, spanned: list[int], axes: Axes, kinds: Sequence[str]) -> np.ndarray:
    """Walks over the view's `spanned` axes, and gives each entry's index along those `kinds`."""
    others = [axis for axis in range(len(view.axes)) if axis not in spanned]
    positions = view.positions(spanned).transpose(*spanned, *others).ravel()
    coordinates = np.unravel_index(positions, axes.shape or (1,))
    index = np.zeros_like(positions)
    for axis in axes.order:
        if axes.kinds[axis] in kinds:
            index = index * axes.shape[axis] + coordinates[axis]
    return index


def result_rows(reading: Reading, product: Product, result: Any) -> Any:
    """Arranges an array like a product's result as [matrix, member, output, row], for one leaf."""
    op, view = reading.program.ops[product.op], product.view
    sources = operands.in_result(op, product.side)
    if view.corner:  # Other leaves make the rest of the result.
        spans = [slice(low, low + n) for low, n in zip(view.corner, view.shape, strict=True)]
        result = result[tuple(slice(None) if axis is None else spans[axis] for axis in sources)]
    members = _ensemble_axes(op, product)
    outputs = [axis for axis, kind in enumerate(product.kinds) if kind == "output"]
    picking = [axis for axis in sources if axis is not None and axis not in (*members, *outputs)]
    parts = [[sources.index(axis) for axis in own] for own in (picking, members, outputs)]
    parts.append([place for place, axis in enumerate(sources) if axis is None])
    matrices, member_count, _, rows = (math.prod(result.shape[a] for a in own) for own in parts)
    matrices *= op.params.get("feature_group_count", 1)
    return result.transpose(*itertools.chain(*parts)).reshape(matrices, member_count, -1, rows)


def mean_squares(reading: Reading, product: Product, gradient: Any) -> np.ndarray:
    """Averages g² over a product's outputs, which leaves [matrix, member, row]."""
    return np.square(result_rows(reading, product, np.asarray(gradient, np.float32))).mean(axis=2)


def is_whole_layer(reading: Reading, product: Product) -> bool:
    """Tells whether a product's result is all outputs of one layer, in the layer's order."""
    view, axes = product.view, reading.leaves[product.view.path].axes
    kinds = list(enumerate(product.kinds))
    if (
        axes is None
        or view.corner
        or any(view.shape[a] > 1 for a, kind in kinds if kind == "stack")
    ):
        return False
    order = _index_along(view, [a for a, kind in kinds if kind == "output"], axes, ("output",))
    return np.array_equal(order, np.arange(axes.size("output")))


def metric(reading: Reading, product: Product, gradient: Any) -> np.ndarray:
    """Sums g gᵀ over rows, as [matrix, output, output].

    For a part of a layer, or a very wide one, it gives the mean of that diagonal: [matrix, member].
    """
    g = result_rows(reading, product, np.asarray(gradient, np.float32))
    if is_whole_layer(reading, product) and g.shape[2] <= _WIDEST_METRIC:
        return np.asarray(_outer_products(g[:, 0]))
    return np.square(g).mean(axis=2).sum(axis=2)


@jax.jit
def _outer_products(g: Any) -> Array:
    return jnp.matmul(g, g.mT, precision="highest")


def input_rows(term: Term, x: Array) -> Array:
    """Returns Xᵀ as [feature group, input, row], with the inputs in order of window and input."""
    source, inputs = term.source, term.source.inputs
    x = x.astype(jnp.promote_types(x.dtype, jnp.float32))
    if source.convolution:
        arguments = dict(source.convolution)
        x = lax.conv_general_dilated_patches(x, **arguments, precision=lax.Precision.HIGHEST)
        inputs = (arguments["dimension_numbers"].out_spec[1],)
    row_axes = [axis for axis in range(x.ndim) if axis not in (*source.stack, *inputs)]
    matrices = math.prod(x.shape[axis] for axis in source.stack) * source.feature_groups
    rows = math.prod(x.shape[axis] for axis in row_axes)
    x = x.transpose(*source.stack, *inputs, *row_axes).reshape(matrices, -1, rows)
    x = x[np.array(term.matrices)] if len(term.matrices) < matrices else x
    return x if term.order is None else x[:, np.array(term.order)]


def add(total: Array | None, term: Term, x: Array, weights: Any, chosen: Any) -> Array:
    """Adds the `chosen` rows of one batch to a layer's Hessian, [feature group, input, input]."""
    return _add(total, anonymous(term), x, weights, chosen)


def anonymous(term: Term) -> Term:
    """Drops what tells equal blocks apart, so that they compile once."""
    return term._replace(source=term.source._replace(value=0), members=())


@functools.partial(jax.jit, static_argnums=1, donate_argnums=0)
def _add(total: Array | None, term: Term, x: Array, weights: Any, chosen: Any) -> Array:
    x = input_rows(term, x)
    if weights is not None:
        x *= jnp.sqrt(weights)[:, None].astype(x.dtype)
    if chosen is not None:
        x = x[..., chosen]
    hessian = jnp.matmul(x, x.mT, precision="highest")
    return hessian if total is None else total + hessian
