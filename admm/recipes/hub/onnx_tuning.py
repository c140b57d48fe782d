"""Rewrites of PyTorch's ONNX graphs that change no result, and save time in ONNX Runtime.

They matter most in int8, where the products no longer take nearly all of the time. Every file of a
run gets them, the rival's too.
"""

import numpy as np
import onnx_ir
from onnx_ir import Node, Value
from onnx_ir.passes import common as passes


def tune(model: onnx_ir.Model) -> None:
    for node in list(model.graph):
        if node.op_type == "LayerNormalization":
            _keep_norm_apart(node)
        elif node.op_type == "Where":
            _drop_guard_against_nan(node)
        elif node.op_type == "Reshape":
            _transpose_keys_directly(node)
    passes.RemoveUnusedNodesPass()(model)


def _keep_norm_apart(norm: Node) -> None:
    """ONNX Runtime fuses Add and LayerNormalization into a kernel that is slower on a CPU.

    Sum computes the same as Add, and is not fused.
    """
    addition = _made_by(norm.inputs[0], "Add")
    if addition:
        addition.op_type = "Sum"


def _drop_guard_against_nan(guard: Node) -> None:
    """Attention's weights are exported as `where(isnan(weights), 0, weights)`.

    That is for a row whose mask is −∞ throughout. transformers masks with the lowest finite number
    instead, which gives no NaN.
    """
    condition, _, weights = guard.inputs
    test = _made_by(condition, "IsNaN")
    softmax = _made_by(weights, "Softmax")
    if not (test and softmax and weights and test.inputs[0] is weights):
        return
    masking = _made_by(softmax.inputs[0], "Add")
    mask = _made_by(masking.inputs[1], "Where") if masking else None
    if mask and all(map(_is_finite_constant, mask.inputs[1:])):
        guard.outputs[0].replace_all_uses_with(weights)


def _transpose_keys_directly(unflatten: Node) -> None:
    """The exporter swaps the keys' last two axes in three steps, which ONNX Runtime cannot fuse.

    [batch, heads, tokens, 64] → [batch × heads, tokens, 64] → [batch × heads, 64, tokens]
    → [batch, heads, 64, tokens]
    """
    swap = _made_by(unflatten.inputs[0], "Transpose")
    flatten = _made_by(swap.inputs[0], "Reshape") if swap else None
    if not (swap and flatten) or tuple(swap.attributes.get_ints("perm", ())) != (0, 2, 1):
        return
    # Both shapes are put together from the keys' own, and end in the same two sizes.
    flat_shape = _made_by(flatten.inputs[1], "Concat")
    final_shape = _made_by(unflatten.inputs[1], "Concat")
    if not (flat_shape and final_shape):
        return
    if list(flat_shape.inputs[1:]) != list(reversed(final_shape.inputs[1:])):
        return
    keys = flatten.inputs[0]
    is_from_keys = all(_is_part_of_shape(sizes, keys) for sizes in final_shape.inputs)
    if is_from_keys and keys and keys.shape and len(keys.shape) == 4:
        unflatten.op_type = "Transpose"
        unflatten.resize_inputs(1)
        unflatten.replace_input_with(0, keys)
        unflatten.attributes.clear()
        unflatten.attributes.add(onnx_ir.AttrInt64s("perm", [0, 1, 3, 2]))


def _made_by(value: Value | None, operator: str) -> Node | None:
    """Returns the node that computes a value, if it has this operator."""
    producer = value.producer() if value else None
    return producer if producer and producer.op_type == operator else None


def _is_part_of_shape(sizes: Value | None, array: Value | None) -> bool:
    part = _made_by(sizes, "Slice")
    shape = _made_by(part.inputs[0], "Shape") if part else None
    return shape is not None and shape.inputs[0] is array


def _is_finite_constant(value: Value | None) -> bool:
    tensor = onnx_ir.convenience.get_const_tensor(value) if value else None
    return tensor is not None and bool(np.isfinite(tensor.numpy()).all())
