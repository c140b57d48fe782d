"""Reading an ONNX model's graph, and writing a new list of nodes for it. Tensors go by name."""

import collections
import hashlib
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from admm.deploy.onnx.serializing import import_onnx

NodeProto = Any  # Importing `admm` must not import ONNX.

PREFIX = "/quantized/"  # Of the names of all new tensors.
FLOAT32 = 1  # ONNX's number for that dtype.
_OLDEST_OPSET = 13  # The first in which DequantizeLinear takes a scale for each output.


class Editor:
    """A model under change. The caller goes through `old_nodes`, and keeps or replaces each.

    Attributes:
      old_nodes: each comes after those that it reads.
      producers: the old node that computes each tensor.
      read_counts: how often each tensor's values are read, by an old node or as an output.
      shapes: those that are known. A free size is None.
    """

    def __init__(self, content: bytes) -> None:
        self._onnx = import_onnx()
        inferred = self._onnx.shape_inference.infer_shapes(content, data_prop=True).graph
        self._named_shapes = _shapes(inferred)
        self.shapes = {}
        for name, shape in self._named_shapes.items():
            self.shapes[name] = tuple(size if isinstance(size, int) else None for size in shape)
        self._leading_sizes: dict[Hashable, str] = {}
        del inferred
        self._model = self._onnx.load_from_string(content)
        opsets = {opset.domain: opset.version for opset in self._model.opset_import}
        if opsets.get("", 0) < _OLDEST_OPSET:
            raise ValueError(f"Export the model with opset {_OLDEST_OPSET} or later.")

        graph = self._model.graph
        self.old_nodes = list(graph.node)
        self.producers = {}
        self.read_counts = collections.Counter(port.name for port in graph.output)
        for node in self.old_nodes:
            self.producers.update(dict.fromkeys(node.output, node))
            if node.op_type != "Shape":
                self.read_counts.update(_tensors_read_by(node))
        self._stored = {tensor.name: tensor for tensor in graph.initializer}
        self._new_nodes: list[NodeProto] = []
        self._names: dict[Hashable, str] = {}  # Of the new tensors, by what they are made of.

    def attribute(self, node: NodeProto, name: str, default: Any = None) -> Any:
        for attribute in node.attribute:
            if attribute.name == name:
                return self._onnx.helper.get_attribute_value(attribute)
        return default

    def constant(self, name: str) -> np.ndarray | None:
        """Returns a tensor's values if they are stored, perhaps transposed or in another dtype."""
        if name in self._stored:
            return self._onnx.numpy_helper.to_array(self._stored[name])
        node = self.producers.get(name)
        if node is None:
            return None
        if node.op_type == "Constant":
            tensor = self.attribute(node, "value")
            return None if tensor is None else self._onnx.numpy_helper.to_array(tensor)
        if node.op_type not in ("Cast", "Identity", "Transpose"):
            return None
        source = self.constant(node.input[0])
        if source is None or node.op_type == "Identity":
            return source
        if node.op_type == "Transpose":
            return source.transpose(self.attribute(node, "perm"))
        return source.astype(self._onnx.helper.tensor_dtype_to_np_dtype(self.attribute(node, "to")))

    def store(self, array: np.ndarray) -> str:
        """Adds a constant. Equal ones, such as the two uses of a tied table, are stored once."""
        key = array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
        if key not in self._names:
            name = self._new_name(key)
            self._stored[name] = self._onnx.numpy_helper.from_array(array, name)
        return self._names[key]

    def add(self, operator: str, *operands: str | np.ndarray, **attributes: Any) -> str:
        """Adds a node, and returns its result. An equal node is not added again."""
        inputs = [x if isinstance(x, str) else self.store(x) for x in operands]
        key = operator, tuple(inputs), repr(attributes)
        if key not in self._names:
            node = self._onnx.helper.make_node(
                operator, inputs, [self._new_name(key)], **attributes
            )
            self._new_nodes.append(node)
        return self._names[key]

    def add_like(self, node: NodeProto, *operands: str | np.ndarray) -> str:
        """Adds a node with the operator and the attributes of an old one."""
        attributes = {found.name: self.attribute(node, found.name) for found in node.attribute}
        return self.add(node.op_type, *operands, **attributes)

    def leading_sizes(self, tensor: str) -> str:
        """Returns an old tensor's shape without its last size, as a tensor.

        All tensors of [batch, tokens, …] get the same one, since each node takes a little time.
        """
        shape = self._named_shapes.get(tensor)
        key = shape[:-1] if shape and all(shape) else tensor
        if key not in self._leading_sizes:
            start, end = np.array([[0], [-1]], np.int64)
            self._leading_sizes[key] = self.add("Slice", self.add("Shape", tensor), start, end)
        return self._leading_sizes[key]

    def keep(self, node: NodeProto) -> None:
        self._new_nodes.append(node)

    def replace(self, node: NodeProto, result: str) -> None:
        """Gives a new tensor to all that read the result of an old node."""
        self.keep(self._onnx.helper.make_node("Identity", [result], [node.output[0]]))

    def finish(self) -> bytes:
        """Returns the new file, without the nodes and the constants that nothing reads now.

        It also lacks the shapes of inner tensors. With them, ONNX Runtime plans its memory in a way
        that makes a transformer in int8 a few percent slower.
        """
        graph = self._model.graph
        needed = {port.name for port in graph.output}
        nodes = []
        for node in reversed(self._new_nodes):
            if needed.intersection(node.output):
                nodes.append(node)
                needed.update(_tensors_read_by(node))

        helper = self._onnx.helper
        new_graph = helper.make_graph(
            nodes[::-1],
            graph.name,
            # Older exporters list the weights among the inputs.
            [port for port in graph.input if port.name not in self._stored],
            graph.output,
            [tensor for name, tensor in self._stored.items() if name in needed],
        )
        graph.CopyFrom(new_graph)
        known_domains = {opset.domain for opset in self._model.opset_import}
        for domain in sorted({node.domain for node in graph.node} - known_domains):
            self._model.opset_import.append(helper.make_opsetid(domain, 1))
        return self._model.SerializeToString()

    def _new_name(self, key: Hashable) -> str:
        self._names[key] = f"{PREFIX}{len(self._names)}"
        return self._names[key]


def has_bias(node: NodeProto) -> bool:
    return len(node.input) > 2 and node.input[2] != ""


def _tensors_read_by(node: NodeProto) -> Iterator[str]:
    """The body of a branch or a loop may read any tensor from outside."""
    yield from node.input
    for attribute in node.attribute:
        for inner_node in attribute.g.node:
            yield from _tensors_read_by(inner_node)


def _shapes(graph: Any) -> dict[str, tuple[int | str, ...]]:
    """A free size is given by its name, which may be empty."""
    shapes = {tensor.name: tuple(tensor.dims) for tensor in graph.initializer}
    for info in (*graph.input, *graph.value_info, *graph.output):
        if info.type.tensor_type.HasField("shape"):
            sizes = info.type.tensor_type.shape.dim
            shapes[info.name] = tuple(size.dim_value or size.dim_param for size in sizes)
    return shapes
