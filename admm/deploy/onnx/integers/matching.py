"""Finding each quantized layer in an ONNX graph, by the values of its weights.

Exporters keep no names that we could rely on, and they rearrange weights. So each node's weights
are seen as a matrix with a row for each output, and each row is sought among those of the layers:

  what an exporter does                        what the search allows for
  folds a BatchNorm into a layer               a row may be any multiple of the layer's
  splits a layer, or joins or stacks several   the rows may come from any places, in any order
  puts channels before pixels                  the inputs may be in one of a few other orders
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import onnx_ir
from onnx_ir import Graph, Node, Value
from scipy import spatial

from admm.common import paths
from admm.common.paths import Tree
from admm.quantization.grids import Int
from admm.quantization.quantized import InputGrid, Quantized, QuantizedLayer, UnsuitableLayers

_TOLERANCE = 1e-5  # Relative to the length of a row. Folding rounds each weight in float32.


class Weights(NamedTuple):
    """The constant operand of a node."""

    operand: int  # Its place among the node's inputs.
    shape: tuple[int, ...]
    is_transposed: bool  # Whether its last axis is that of the outputs, as in a MatMul.

    def as_rows(self, array: np.ndarray) -> np.ndarray:
        """Arranges an array of this shape as [output, input]."""
        if self.is_transposed:
            return array.swapaxes(-1, -2).reshape(-1, self.shape[-2])
        return array.reshape(len(array), -1)


class Match(NamedTuple):
    """A node's weights on their grid. Inputs and outputs are in the node's order."""

    layer_names: list[str]  # Of the layers that its rows come from.
    weights: Weights
    bits: int
    codes: np.ndarray  # [output, input]
    scales: np.ndarray  # [output, block]
    block_of_input: np.ndarray
    inputs: InputGrid | None  # How the data is rounded. Its arrays are still in the layer's order.
    # What the data must be multiplied by before it is rounded. It broadcasts against the data.
    # It is None if the inputs are not rounded, and once it has been folded into earlier constants.
    multiplier: np.ndarray | None
    outliers: np.ndarray  # The inputs that stay in floats.
    outlier_weights: np.ndarray  # [output, outlier]


class _Sought(NamedTuple):
    """A layer, ready to be searched."""

    layer: QuantizedLayer
    rows: np.ndarray  # [output, input], as they were exported.
    tree: spatial.KDTree  # Of the rows' fingerprints.


class _Hits(NamedTuple):
    """What one layer has for each row of a node."""

    layer: QuantizedLayer
    is_found: np.ndarray
    sources: np.ndarray  # The layer's output.
    factors: np.ndarray  # The node's row, over the layer's.


def find(graph: Graph, quantized: Quantized, exported: Tree) -> dict[Node, Match]:
    """Returns the match of each node that has one, in the graph's order.

    `exported` holds the weights that the file was written with.
    """
    quantized_leaves = paths.named(quantized.params)
    exported_leaves = paths.named(exported)
    candidates = {}
    for name, layer in quantized.layers.items():
        if layer.codes.any():  # Mere zeros can stay as they are.
            _check_codes(layer, layer.layer.weights(quantized_leaves))
            candidates[name] = _as_sought(layer, layer.layer.weights(exported_leaves))

    matches = {}
    missing = dict(candidates)
    unknown_tables = set()  # The shapes of the tables that no layer explains.
    for node in graph:
        weights_and_rows = _weights_of(node)
        if weights_and_rows is None:
            continue
        weights, rows = weights_and_rows
        alike = [found for found in candidates.values() if found.rows.shape[1] == rows.shape[1]]
        match = _match(node, weights, rows, alike)
        if match:
            matches[node] = match
            for name in match.layer_names:
                missing.pop(name, None)
        elif node.op_type == "Gather":
            unknown_tables.add(rows.shape)

    # An exporter may look up fixed indices, such as positions, ahead of time, which leaves no node.
    # So a missing table is an error only if some unexplained Gather has its shape.
    lost = []
    for name, candidate in missing.items():
        if not candidate.layer.is_table or candidate.rows.shape in unknown_tables:
            lost.append(name)
    if lost:
        raise UnsuitableLayers(
            f"No MatMul, Gemm, Conv or Gather of the ONNX model has the weights of "
            f"{paths.listed(lost)}. Export the model with `quantized.params`, or leave these "
            "layers in floats with `exclude`.",
            lost,
        )
    return matches


def constant_of(tensor: Value | None) -> np.ndarray | None:
    """Returns a tensor's values if they are stored, perhaps transposed or in another dtype."""
    if tensor is None:
        return None
    stored = onnx_ir.convenience.get_const_tensor(tensor)
    if stored is not None:
        return stored.numpy()
    node = tensor.producer()
    if node is None or node.op_type not in ("Cast", "Identity", "Transpose"):
        return None
    source = constant_of(node.inputs[0])
    if source is None or node.op_type == "Identity":
        return source
    if node.op_type == "Transpose":
        return source.transpose(node.attributes.get_ints("perm"))
    return source.astype(onnx_ir.DataType(node.attributes["to"].as_int()).numpy())


def shape_of(tensor: Value | None) -> tuple[int | None, ...]:
    """A free size is None. A shape that is not known is empty."""
    if tensor is None or tensor.shape is None:
        return ()
    return tuple(size if isinstance(size, int) else None for size in tensor.shape)


def reader_count(tensor: Value) -> int:
    """Counts how often a tensor's values are read, by a node or as an output."""
    readers = [use for use in tensor.uses() if use.node.op_type != "Shape"]
    return len(readers) + tensor.is_graph_output()


def _check_codes(layer: QuantizedLayer, stored: np.ndarray) -> None:
    weights = np.asarray(stored, np.float32).reshape(layer.codes.shape)
    precision = max(float(jnp.finfo(stored.dtype).eps), _TOLERANCE)
    on_grid = layer.weights()
    if np.abs(weights - on_grid).max() > precision * np.abs(on_grid).max():
        raise ValueError(f"{layer.layer.name} no longer matches its codes. Quantize it again.")


def _as_sought(layer: QuantizedLayer, stored: np.ndarray) -> _Sought:
    rows = np.asarray(stored, np.float32).reshape(layer.codes.shape).T
    return _Sought(layer, rows, spatial.KDTree(_fingerprints(rows)))


def _weights_of(node: Node) -> tuple[Weights, np.ndarray] | None:
    """Returns a node's constant weights and their rows, or None if it is no layer."""
    if node.op_type not in ("Conv", "Gather", "Gemm", "MatMul"):
        return None
    operand = 0 if node.op_type == "Gather" else 1
    array = constant_of(node.inputs[operand])
    if array is None or array.dtype != np.float32 or array.ndim < 2 or not array.any():
        return None

    is_transposed = node.op_type == "MatMul"
    if node.op_type == "Gather":
        if array.ndim > 2:
            return None
        is_transposed = node.attributes.get_int("axis", 0) in (1, -1)
    elif node.op_type == "Gemm":
        is_scaled = any(node.attributes.get_float(name, 1) != 1 for name in ("alpha", "beta"))
        if is_scaled or node.attributes.get_int("transA"):
            return None
        is_transposed = not node.attributes.get_int("transB")
    weights = Weights(operand, array.shape, is_transposed)
    return weights, weights.as_rows(array)


def _match(
    node: Node, weights: Weights, rows: np.ndarray, candidates: Sequence[_Sought]
) -> Match | None:
    """Returns a match if the layers explain all rows of a node.

    None means that the node stays in floats. That is no error here: it may be a layer that was
    excluded. `find` complains only if some quantized layer is then left without any node.
    """
    if not candidates or not np.isfinite(rows).all():
        return None
    is_zero = ~rows.any(axis=1)
    for order in _input_orders(node, weights, rows.shape[1]):
        to_layer_order = np.argsort(order)
        # One row is enough to rule out most orders.
        probe = _fingerprints(rows[np.argmin(is_zero), to_layer_order][None])
        if not any(_is_near(candidate, probe).any() for candidate in candidates):
            continue
        all_hits = _search(rows[:, to_layer_order], candidates)
        if all_hits and np.any([is_zero, *(hits.is_found for hits in all_hits)], axis=0).all():
            return _assembled(node, weights, order, all_hits)
    return None


def _input_orders(node: Node, weights: Weights, count: int) -> Iterator[np.ndarray]:
    """Yields the orders to try. Each gives the layer's input for each input of the node.

    A layer's inputs may run over 2 pixels and, within each, 3 channels. If the node has the
    channels first, the order is [0, 3, 1, 4, 2, 5].
    """
    inputs = np.arange(count)
    if node.op_type == "Conv":
        channels_first = inputs.reshape(-1, weights.shape[1]).T
        yield channels_first.ravel()
        yield channels_first[:, ::-1].ravel()  # A transposed convolution may flip its window.
    for pixels in range(1, max(count, 2)):  # A single pixel gives the layer's own order.
        if count % pixels == 0:
            yield inputs.reshape(pixels, -1).T.ravel()


def _fingerprints(rows: np.ndarray) -> np.ndarray:
    """Returns a few numbers for each row, which are the same for any multiple of that row."""
    directions = np.random.default_rng(0).standard_normal((rows.shape[1], 6), np.float32)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.abs(rows @ directions) / np.where(lengths > 0, lengths, 1)


def _is_near(candidate: _Sought, fingerprints: np.ndarray) -> np.ndarray:
    distances, _ = candidate.tree.query(fingerprints, distance_upper_bound=10 * _TOLERANCE)
    return np.isfinite(distances)


def _search(rows: np.ndarray, candidates: Sequence[_Sought]) -> list[_Hits]:
    """Returns the hits of each layer that has some. The layer with the most comes first."""
    fingerprints = _fingerprints(rows)
    all_hits = []
    for candidate in candidates:
        if not _is_near(candidate, fingerprints).any():
            continue
        _, sources = candidate.tree.query(fingerprints)
        if len(candidate.rows) == len(rows):
            # Sparse rows can be multiples of each other, so the row at the same place goes first.
            is_in_place, _ = _as_multiples(rows, candidate.rows)
            sources = np.where(is_in_place, np.arange(len(rows)), sources)
        is_found, factors = _as_multiples(rows, candidate.rows[sources])
        if is_found.any():
            all_hits.append(_Hits(candidate.layer, is_found, sources, factors))

    def found_and_equal_rows(hits: _Hits) -> tuple[int, int]:
        return hits.is_found.sum(), np.sum(hits.is_found & (hits.factors == 1))

    return sorted(all_hits, key=found_and_equal_rows, reverse=True)


def _as_multiples(rows: np.ndarray, originals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tells which rows are multiples of their originals, other than zero, and by which factors."""
    squares = np.einsum("oi,oi->o", originals, originals, dtype=float)
    overlaps = np.einsum("oi,oi->o", rows, originals, dtype=float)
    factors = (overlaps / np.where(squares > 0, squares, 1)).astype(np.float32)
    errors = np.linalg.norm(rows - factors[:, None] * originals, axis=1)
    is_multiple = errors < _TOLERANCE * np.linalg.norm(rows, axis=1)
    if rows.shape[1] == 1:  # Any number is a multiple of any other, so only equal ones count.
        is_multiple &= np.abs(factors - 1) < _TOLERANCE
    return is_multiple, factors


def _assembled(
    node: Node, weights: Weights, order: np.ndarray, all_hits: list[_Hits]
) -> Match | None:
    """Gives each row the codes of the first layer that has it.

    Returns None if the rows are all there, but no operator of integers could hold them.
    """
    first = all_hits[0].layer
    outputs = len(all_hits[0].is_found)
    codes = np.zeros((outputs, len(order)), np.int8)
    scales = np.zeros((outputs, len(first.scales)), np.float32)
    outliers = np.array(first.inputs.outliers if first.inputs else (), np.int64)
    outlier_weights = np.zeros((outputs, len(outliers)), np.float32)
    is_open = np.ones(outputs, bool)
    names = []
    for layer, is_found, sources, factors in all_hits:
        taken = is_found & is_open
        is_compatible = layer.grid == first.grid and _are_equal(layer.inputs, first.inputs)
        if is_compatible:
            names.append(layer.layer.name)
            codes[taken] = layer.codes.T[sources[taken]][:, order]
            scales[taken] = layer.scales.T[sources[taken]] * factors[taken, None]
            if layer.outlier_weights is not None:
                in_floats = layer.outlier_weights.T[sources[taken]]
                outlier_weights[taken] = in_floats * factors[taken, None]
            is_open &= ~taken
        elif taken.any():  # The node joins layers on different grids, and can have only one.
            return None

    multiplier = None
    if first.inputs:
        if node.op_type != "Conv" and len(weights.shape) > 2:
            return None  # A stack of matrices, where a product of integers takes only one.
        multiplier = _along_data(node, weights, 1 / first.inputs.smoothing[:, order])
    if not isinstance(first.grid, Int):
        raise ValueError(f"ONNX holds only the grids of admm.Int, not {first.grid}.")
    block_of_input = order // (first.grid.block or len(order))
    return Match(
        names,
        weights,
        first.grid.bits,
        codes,
        scales,
        block_of_input,
        first.inputs,
        multiplier,
        outliers=np.argsort(order)[outliers],
        outlier_weights=outlier_weights,
    )


def _are_equal(first: InputGrid | None, second: InputGrid | None) -> bool:
    if first is None or second is None:
        return first is second
    return all(
        np.array_equal(getattr(first, name), getattr(second, name)) for name in first._fields
    )


def _along_data(node: Node, weights: Weights, by_input: np.ndarray) -> np.ndarray:
    """From [feature group, input] to [input], or to [channel, 1, 1] for a convolution in 2-D."""
    if node.op_type != "Conv":
        return by_input[0]
    _, channels_in_group, *window = weights.shape
    by_channel = by_input.reshape(len(by_input) * channels_in_group, -1)[:, 0]
    return by_channel.reshape([-1] + [1] * len(window))
