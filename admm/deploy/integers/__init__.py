"""From an ONNX model in floats to one in integers, whichever exporter wrote it.

`matching` finds the node of each quantized layer by its weights. `folding` moves the smoothing of
inputs into earlier constants, `operators` writes each layer anew, and `checking` compares the
result with JAX. All of them read and change the model through `editing`.
"""

from collections.abc import Callable, Sequence
from typing import Any

from admm.common.paths import Tree
from admm.deploy.integers import checking, folding, matching, operators
from admm.deploy.integers.editing import Editor
from admm.quantization.quantized import Quantized


def quantize_onnx(
    content: bytes,
    apply: Callable[..., Any],
    quantized: Quantized,
    inputs: Sequence[Any],
    exported: Tree | None = None,
    for_onnx_runtime: bool = False,
) -> bytes:
    """Replaces the weights of an ONNX model by their codes, and rounds the inputs of its layers.

    Args:
      content: an ONNX file in float32.
      apply: the same model in JAX. `apply(params, *inputs)` returns the file's outputs in order.
      quantized: the result of `quantize_pretrained`.
      inputs: a few real examples, as one array for each of the file's inputs, in order. The new
        file is compared with `run_quantized` on them.
      exported: the weights that `content` holds, by default `quantized.params`. Give those from
        before quantizing to reuse their file, which saves a second export.
      for_onnx_runtime: whether to use MatMulInteger for dense layers with rounded inputs, and the
        tanh approximation for a GELU before them. Both are standard, and a little faster in ONNX
        Runtime. MatMulInteger is far slower in OpenVINO.

    Returns:
      The content of the new file. Its inputs and outputs are those of the old one.

    Raises:
      ValueError: a layer is not in the file, or the new file does not agree with JAX.
    """
    editor = Editor(content)
    matches = matching.find(editor, quantized, quantized.params if exported is None else exported)
    matches = folding.fold_smoothing(editor, matches)
    for node in editor.old_nodes:
        if node.output[0] in matches:
            operators.write(editor, node, matches[node.output[0]], for_onnx_runtime)
        elif for_onnx_runtime and operators.is_rounded_gelu(editor, node, matches):
            operators.write_tanh_gelu(editor, node)
        else:
            editor.keep(node)
    new_content = editor.finish()
    del editor, matches  # They hold the weights in floats.
    checking.check(new_content, apply, quantized, inputs)
    return new_content
