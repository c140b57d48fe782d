"""How much the model's outputs depend on each row, and each output, of each layer's result.

A padded token, or one that a router sent to another expert, passes through a layer like any other,
and only later is multiplied by zero. No rule could list all the ways to do that, but a gradient
sees them. For random signs c, let g be the gradient of c · outputs with respect to a layer's
result. The mean of g² is then the squared change in the outputs that a unit of error there causes.

Gradients stay on the device. Only one number for each row, and the final sums, come to the host.
"""

import collections
import functools
from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.calibration import gradients, rows
from admm.calibration.calibration import Calibration
from admm.graph.roles import Reading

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
    of_tables: dict[str, float] = collections.defaultdict(float)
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
        found = gradients.at_values(
            trace.pieces, calibration.leaves, trace.batches, watched, number
        )
        for batch, value, gradient in found:
            if value in table_at:
                of_tables[table_at[value]] += float(jnp.sum(gradient.astype("float32") ** 2))
            for index in products_at.get(value, ()):
                of_rows[number, index, batch] = _mean_squares(layouts[index], gradient)
                if index in with_metric:
                    so_far = metrics.get((number, index))
                    metrics[number, index] = _add_to_metric(so_far, layouts[index], gradient)
    return Sensitivity(jax.device_get(of_rows), jax.device_get(metrics), dict(of_tables))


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
