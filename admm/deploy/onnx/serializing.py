"""Turns the nodes that the outputs need into the bytes of an ONNX file, and checks that file."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from admm.deploy.onnx.graph import Node, Tensor
from admm.graph import symbols
from admm.graph.axes import Shape

# The oldest opset that will do, since more runtimes take it, with its version of the format.
_VERSIONS = (13, 7)
_VERSIONS_WITH_LAYER_NORM = (17, 8)
_LARGEST_FILE = 2**31 - 2**20


class Port(NamedTuple):
    """An input or an output of the model."""

    tensor: Tensor
    shape: Shape
    dtype: Any


def serialize(inputs: Mapping[str, Port], outputs: Mapping[str, Port]) -> bytes:
    """Returns the model with these inputs and outputs, by name."""
    onnx = import_onnx()
    tensors = _in_order([port.tensor for port in outputs.values()])
    if sum(x.nbytes for x in tensors if isinstance(x, np.ndarray)) > _LARGEST_FILE:
        raise ValueError("The model is larger than the 2 GB that an ONNX file holds.")

    names = {id(tensor): f"/{number}" for number, tensor in enumerate(tensors)}
    names |= {id(port.tensor): name for name, port in inputs.items()}
    constants = []
    nodes = []
    for tensor in tensors:
        if isinstance(tensor, np.ndarray):
            constants.append(onnx.numpy_helper.from_array(tensor, names[id(tensor)]))
        elif tensor.operator != "Input":
            nodes.append(_node_proto(tensor, names))
    # One tensor may be several outputs, or an input too, so each output gets a node of its own.
    for name, port in outputs.items():
        nodes.append(onnx.helper.make_node("Identity", [names[id(port.tensor)]], [name]))

    graph = onnx.helper.make_graph(
        nodes,
        "pruned",
        [_port_proto(name, port) for name, port in inputs.items()],
        [_port_proto(name, port) for name, port in outputs.items()],
        constants,
    )
    has_layer_norm = any(node.op_type == "LayerNormalization" for node in nodes)
    opset, ir_version = _VERSIONS_WITH_LAYER_NORM if has_layer_norm else _VERSIONS
    opsets = [onnx.helper.make_opsetid("", opset)]
    model = onnx.helper.make_model(graph, opset_imports=opsets, ir_version=ir_version)
    content = model.SerializeToString()
    del model  # It holds a copy of the weights, and the checks make more.
    try:
        onnx.checker.check_model(content, full_check=True)
    except onnx.shape_inference.InferenceError as error:
        raise ValueError(f"ONNX cannot express this model: {error}") from None
    _check_that_it_loads(content)
    return content


def import_onnx() -> Any:
    try:
        import onnx
    except ImportError:
        raise ImportError('ONNX export needs the onnx extra: pip install ".[onnx]"') from None
    return onnx


def _in_order(results: list[Tensor]) -> list[Tensor]:
    """Lists what the results need, each after its operands. A model is too deep for recursion."""
    listed: dict[int, Tensor] = {}  # By `id`, since arrays have no hash.
    stack = results[::-1]
    while stack:
        tensor = stack[-1]
        operands = tensor.inputs if isinstance(tensor, Node) else ()
        missing = [operand for operand in operands if id(operand) not in listed]
        if missing:
            stack += reversed(missing)
        else:
            listed.setdefault(id(tensor), tensor)
            stack.pop()
    return list(listed.values())


def _node_proto(node: Node, names: Mapping[int, str]) -> Any:
    """`names` holds the name of each tensor, by its `id`."""
    helper = import_onnx().helper
    attributes = dict(node.attributes)
    for key, setting in node.attributes.items():
        if isinstance(setting, np.dtype):
            attributes[key] = helper.np_dtype_to_tensor_dtype(setting)
    operand_names = [names[id(operand)] for operand in node.inputs]
    return helper.make_node(node.operator, operand_names, [names[id(node)]], **attributes)


def _port_proto(name: str, port: Port) -> Any:
    helper = import_onnx().helper
    dtype = helper.np_dtype_to_tensor_dtype(np.dtype(port.dtype))
    shape = [str(size) if symbols.is_symbolic(size) else size for size in port.shape]
    return helper.make_tensor_value_info(name, dtype, shape)


def _check_that_it_loads(content: bytes) -> None:
    """ONNX allows some operators on dtypes for which ONNX Runtime has no kernel."""
    try:
        import onnxruntime
    except ImportError:
        return
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    try:
        onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    except Exception as error:  # Its errors have no common class.
        raise ValueError(f"ONNX Runtime could not load this model: {error}") from None
