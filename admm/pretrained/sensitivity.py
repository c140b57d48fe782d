"""How much the model's outputs depend on each row, and each output, of each layer's result.

A padded token, or one that a router sent to another expert, passes through a layer like any other,
and only later is multiplied by zero. No rule could list all the ways to do that, but a gradient
sees them. For random signs c, let g be the gradient of c · outputs with respect to a layer's
result. The mean of g² is then the squared change in the outputs that a unit of error there causes.

Gradients stay on the device. Only one number for each row, and the final sums, come to the host.
"""

import collections
import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.common.paths import Named
from admm.graph.program import Op, Program
from admm.graph.roles import Reading
from admm.pretrained import rows
from admm.pretrained.calibration import Calibration
from admm.pretrained.pieces import Arrays, Piece, Pieces, evaluate

_WIDEST_METRIC = 4096  # Outputs. The metric holds the square of this many numbers.


class Sensitivity(NamedTuple):
    """Keys hold the number of a trace, of one of its products, and of one of its batches."""

    # The mean of g² over the outputs, as [matrix, member, row].
    of_rows: dict[tuple[int, int, int], np.ndarray]
    # The metric Σ gᵀg over all rows, as [matrix, output, output], for whole layers that ask for it.
    metrics: dict[tuple[int, int], np.ndarray]
    # Σ g² over all that was looked up in a table, by its path.
    of_tables: dict[str, float]


def measure(
    calibration: Calibration, wanted: Collection[str], with_metrics: bool = False
) -> Sensitivity:
    """Takes the backward pass through the dense model, for the leaves with the paths `wanted`."""
    of_rows = {}
    metrics: dict[tuple[int, int], Array] = {}
    table_sums = collections.defaultdict(list)
    for number, trace in enumerate(calibration.traces):
        reading = trace.pieces.reading
        products_at = _products_by_result(reading, wanted)
        table_at = _tables_by_result(reading, wanted)
        layouts = {}
        with_metric = set()
        for products in products_at.values():
            for index in products:
                layouts[index] = rows.result_layout(reading, reading.products[index])
                if with_metrics and _has_metric(reading, index):
                    with_metric.add(index)

        watched = {*products_at, *table_at}
        found = _gradients_at(trace.pieces, calibration.leaves, trace.batches, watched, number)
        for batch, value, gradient in found:
            if value in table_at:
                table_sums[table_at[value]].append(jnp.sum(gradient.astype("float32") ** 2))
            for index in products_at.get(value, ()):
                of_rows[number, index, batch] = _mean_squares(layouts[index], gradient)
                if index in with_metric:
                    so_far = metrics.get((number, index))
                    metrics[number, index] = _add_to_metric(so_far, layouts[index], gradient)
    of_tables = {path: sum(map(float, sums)) for path, sums in table_sums.items()}
    return Sensitivity(jax.device_get(of_rows), jax.device_get(metrics), of_tables)


def as_arrays(measured: Sensitivity) -> dict[str, np.ndarray]:
    """Names each array by its field and its key, as in "metrics/0/7"."""
    arrays = {f"of_tables/{path}": np.array([total]) for path, total in measured.of_tables.items()}
    for field in ("of_rows", "metrics"):
        for key, array in getattr(measured, field).items():
            arrays["/".join([field, *map(str, key)])] = array
    return arrays


def from_arrays(arrays: dict[str, np.ndarray]) -> Sensitivity:
    measured = Sensitivity({}, {}, {})
    for name, array in arrays.items():
        field, _, key = name.partition("/")
        if field == "of_tables":
            measured.of_tables[key] = array.item()
        else:
            numbers = tuple(map(int, key.split("/")))
            getattr(measured, field)[numbers] = array
    return measured


def _products_by_result(reading: Reading, wanted: Collection[str]) -> dict[int, list[int]]:
    """Several leaves make one result if they are concatenated before the product."""
    products = collections.defaultdict(list)
    for index, product in enumerate(reading.products):
        if product.view.path in wanted:
            [result] = reading.program.ops[product.op].outputs
            products[result].append(index)
    return products


def _tables_by_result(reading: Reading, wanted: Collection[str]) -> dict[int, str]:
    tables = {}
    for op in reading.program.ops:
        if op.name == "gather":
            for view in reading.views.get(op.inputs[0], ()):
                if view.path in wanted:
                    tables[op.outputs[0]] = view.path
    return tables


def _has_metric(reading: Reading, index: int) -> bool:
    product = reading.products[index]
    if not rows.is_whole_layer(reading, product):
        return False
    path = product.view.path
    outputs = reading.leaves[path].required_axes(path).size("output")
    feature_groups = reading.program.ops[product.op].params.get("feature_group_count", 1)
    return outputs // feature_groups <= _WIDEST_METRIC


@functools.partial(jax.jit, static_argnames="layout")
def _mean_squares(layout: rows.ResultLayout, gradient: Array) -> Array:
    g = rows.result_rows(layout, gradient.astype("float32"))
    return jnp.mean(g**2, axis=-1)


@functools.partial(jax.jit, static_argnames="layout", donate_argnames="metric")
def _add_to_metric(metric: Array | None, layout: rows.ResultLayout, gradient: Array) -> Array:
    g = rows.result_rows(layout, gradient.astype("float32"))[:, 0]
    products = jnp.matmul(g.mT, g, precision="highest")
    return products if metric is None else metric + products


# The backward pass.
#
# JAX differentiates only by a function's arguments, and a layer's result y is no argument. So we
# add a "nudge" n to it, which is an argument and is zero. The gradient by n is then that by y.
#
# Each batch goes forward through the pieces and then back, so equal blocks compile once.


def _gradients_at(
    pieces: Pieces,
    leaves: Named,
    batches: Sequence[Sequence[Any]],
    watched: Collection[int],
    seed: int,
) -> Iterator[tuple[int, int, Array]]:
    """Yields a batch's number, a `watched` value that depends on the data, and its gradient."""
    program = pieces.program
    rng = np.random.default_rng(seed)
    fixed = functools.cache(functools.partial(pieces.fixed, leaves))

    def random_signs(value: int) -> np.ndarray:
        bits = rng.integers(0, 2, program.shapes[value], np.int8)
        return (2 * bits - 1).astype(program.dtypes[value])

    # No watched value lies before the first piece that makes one, so the way back ends there.
    way_back: list[Piece] = []
    for piece in pieces.by_start.values():
        if way_back or any(value in watched for value in _made_by(piece)):
            way_back.insert(0, piece)

    for number, batch in enumerate(batches):
        arrays = dict(zip(program.inputs, batch, strict=True))
        for piece in pieces.by_start.values():
            results = pieces.jitted(evaluate, piece)(_arguments(piece, arrays, fixed))
            arrays.update(zip(piece.outputs, results, strict=True))

        cotangents: Arrays = {}
        for value in program.outputs:
            if _is_differentiable(program, value):
                cotangents[value] = random_signs(value)

        for piece in way_back:
            made = _made_by(piece)
            nudged = [v for v in made if v in watched and _is_differentiable(program, v)]
            sources = [value for value in piece.inputs if _is_differentiable(program, value)]
            arriving = {v: cotangents.pop(v) for v in piece.outputs if v in cotangents}
            arguments = _arguments(piece, arrays, fixed)
            try:
                at_nudged, at_sources = _back(pieces, piece, arguments, arriving, nudged, sources)
            except (ValueError, NotImplementedError):
                # It has no gradient, as a `while_loop` has none. So what enters it counts in full.
                at_nudged = [random_signs(value) for value in nudged]
                at_sources = [random_signs(value) for value in sources]

            for value, cotangent in zip(sources, at_sources, strict=True):
                if value in cotangents:
                    cotangent = cotangents[value] + cotangent
                cotangents[value] = cotangent
            for value in piece.outputs:
                del arrays[value]
            for value, gradient in zip(nudged, at_nudged, strict=True):
                yield number, value, gradient


def _made_by(piece: Piece) -> list[int]:
    return [value for value in piece.local if value not in piece.inputs]


def _is_differentiable(program: Program, value: int) -> bool:
    return value in program.from_data and jnp.issubdtype(program.dtypes[value], jnp.floating)


def _arguments(piece: Piece, arrays: Arrays, fixed: Callable[[int], Array]) -> list[Any]:
    return [arrays[value] if value in arrays else fixed(value) for value in piece.inputs]


def _back(
    pieces: Pieces,
    piece: Piece,
    arguments: list[Any],
    arriving: Arrays,
    nudged: list[int],
    sources: list[int],
) -> tuple[list[Any], list[Any]]:
    """Takes the cotangents `arriving` at a piece's results to the `nudged` values and `sources`."""
    program = pieces.program
    nudge_types = tuple((piece.local[v], program.shapes[v], program.dtypes[v]) for v in nudged)
    local_sources = tuple(piece.local[value] for value in sources)
    local_arriving = {piece.local[value]: cotangent for value, cotangent in arriving.items()}
    pull_back = pieces.jitted(_pull_back, piece, nudge_types, local_sources)
    return pull_back(arguments, local_arriving)


def _pull_back(
    ops: Sequence[Op],
    results: Sequence[int],
    nudge_types: Sequence[tuple[int, tuple[int, ...], Any]],
    sources: Sequence[int],
    arguments: list[Any],
    cotangents: Arrays,
) -> tuple[list[Array], list[Array]]:
    """The compiled part of `_back`, in local numbers."""

    def piece(nudges: Arrays, varying_arguments: list[Array]) -> Arrays:
        all_arguments = list(arguments)
        for source, argument in zip(sources, varying_arguments, strict=True):
            all_arguments[source] = argument
        found = evaluate(ops, list(cotangents), all_arguments, nudges)
        return dict(zip(cotangents, found, strict=True))

    nudges = {value: jnp.zeros(shape, dtype) for value, shape, dtype in nudge_types}
    _, pull_back = jax.vjp(piece, nudges, [arguments[source] for source in sources])
    at_nudges, at_sources = pull_back(cotangents)
    return [at_nudges[value] for value in nudges], at_sources
