"""A model in its three forms: a PyTorch module, a function in JAX, and an ONNX file.

The module has plain arguments and named outputs. JAX prunes, distills and quantizes it. PyTorch's
exporter writes it as ONNX, which ONNX Runtime scores and serves.
"""

import contextlib
import io
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnx_ir
import onnxruntime
import torch
from onnx_ir import Node, Value
from onnx_ir.passes import common as passes
from onnxruntime import quantization

import admm
from admm.bridge import ConfigurationWarning
from admm.deploy.onnx import runtime
from admm.extend import Named
from admm.jobs.errors import UserError, blame_user
from admm.recipes.hub.models import first_token

Batch = dict[str, np.ndarray]  # A model's inputs, by name.

# The tokens that an embedder pools. It is an input only if the pooling leaves out the prompt.
POOLING_MASK = "pooling_mask"
HIDDEN_STATES = "last_hidden_state"
_PREFIX = "model."  # Of the weights' names in a `HubNetwork`. Budgets and files do without it.
LARGEST_ONNX = 2**31 - 2**24  # Bytes of weights that fit in one file.


class HubNetwork(torch.nn.Module):
    """Takes the arrays `input_names` in order, and returns a tuple of the arrays `output_names`.

    Without a `head`, those are outputs of `model`. A `head` makes the one output from the hidden
    states and a mask. The hidden states then follow in the tuple, since sentence-transformers
    serves a model from them.
    """

    def __init__(
        self,
        model: Any,
        input_names: Sequence[str],
        output_names: Sequence[str],
        head: torch.nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.model = model
        self.input_names = list(input_names)
        self.output_names = list(output_names)
        self.head = head
        self.fits_config = True  # Whether transformers builds these shapes from `model.config`.
        self.eval()

    def forward(self, *arrays: Any) -> tuple[Any, ...]:
        inputs = dict(zip(self.input_names, arrays, strict=True))
        pooling_mask = inputs.pop(POOLING_MASK, inputs.get("attention_mask"))
        result = self.model(**inputs)
        if self.head is None:
            return tuple(result[name] for name in self.output_names)
        states = result[HIDDEN_STATES]
        return self.head(states, pooling_mask), states


def arguments(network: HubNetwork, batch: Batch) -> tuple[np.ndarray, ...]:
    return tuple(batch[name] for name in network.input_names)


def predict(network: HubNetwork, batch: Batch) -> list[np.ndarray]:
    """Runs the network in PyTorch, and returns its named outputs."""
    with torch.no_grad():
        outputs = network(*map(torch.from_numpy, arguments(network, batch)))
    return [output.numpy() for output in outputs[: len(network.output_names)]]


def in_jax(network: HubNetwork, with_states: bool = False) -> tuple[Callable[..., Any], Named]:
    """Returns `apply`, and `params` under the names that the model of transformers has.

    `apply` returns the named outputs, and `with_states` also the hidden states before a head.
    """
    apply, params = admm.from_torch(network, check=False)

    def renamed(params: Named, *inputs: Any) -> Any:
        outputs = apply(_with_prefix(params), *inputs)
        return outputs if with_states else outputs[: len(network.output_names)]

    return renamed, {name.removeprefix(_PREFIX): leaf for name, leaf in params.items()}


def with_weights(
    network: HubNetwork, params: Named, batch: Batch, kept: Named | None = None
) -> HubNetwork:
    """Returns a copy whose layers are resized to fit `params`, after a check on the batch.

    Args:
      network: the dense one.
      params: the new weights.
      batch: inputs for the check.
      kept: the indices that `admm.shrink` kept, if `params` come straight from it.
    """
    inputs = arguments(network, batch)
    with blame_user(), warnings.catch_warnings(record=True, action="always") as caught:
        resized = admm.to_torch(
            network, _with_prefix(params), *inputs, kept=_with_prefix(kept) if kept else None
        )
    # `to_torch` updates the configuration where it can, and a warning is how it tells of failure.
    for warning in caught or []:
        if issubclass(warning.category, ConfigurationWarning):
            resized.fits_config = False
        else:
            warnings.warn(warning.message, stacklevel=1)
    return resized


def counts(network: HubNetwork, path: Path) -> dict[str, int]:
    """Counts the network's weights as they are in its ONNX file at `path`."""
    weights = [weight.detach().numpy() for weight in network.parameters()]
    total = sum(weight.size for weight in weights)
    in_vectors = sum(int(np.sum(weight == 0)) for weight in weights if weight.ndim < 2)
    in_matrices = sum(int(np.sum(weight == 0)) for weight in weights if weight.ndim >= 2)
    if ".int8" in path.suffixes:  # Rounding keeps those zeros, and makes more.
        in_matrices = max(in_matrices, _zero_codes(path))
    nonzero = total - in_vectors - in_matrices
    return {"parameters": total, "nonzero": nonzero, "bytes": path.stat().st_size}


def _zero_codes(path: Path) -> int:
    """ONNX Runtime's own int8 gives a table "NAME_quantized" the zero "NAME_zero_point"."""
    codes = {}
    for stored in onnx.load(path).graph.initializer:
        if stored.data_type in (onnx.TensorProto.INT8, onnx.TensorProto.UINT8):
            codes[stored.name] = onnx.numpy_helper.to_array(stored)
    zeros = 0
    for name, array in codes.items():
        if array.ndim == 3 and array.dtype == np.uint8:  # A table's planes of bits.
            zeros += int(np.bitwise_count(~np.bitwise_or.reduce(array, axis=1)).sum())
        elif array.ndim >= 2:
            zero = codes.get(name.removesuffix("_quantized") + "_zero_point", 0)
            zeros += int(np.sum(array == zero))
    return zeros


def most_inputs(network: HubNetwork) -> int:
    """Returns the most inputs that a dense layer has. GPT-2's layers call them `nx`."""
    return max(
        getattr(layer, "in_features", 0) or getattr(layer, "nx", 0) for layer in network.modules()
    )


def _with_prefix(params: Named) -> Named:
    return {_PREFIX + name: leaf for name, leaf in params.items()}


def write_onnx(network: HubNetwork, batch: Batch, path: Path, tuned: bool = True) -> None:
    """Exports the network. The size of a batch and the length of a text are left free."""
    # The exporter would take an axis of length 1 for a fixed one, so it gets the first row twice.
    inputs = tuple(torch.from_numpy(array[[0, 0]]) for array in arguments(network, batch))
    free_axes = {0: "batch", 1: "tokens"} if "input_ids" in batch else {0: "batch"}
    names = network.output_names + ([HIDDEN_STATES] if network.head else [])
    try:
        with _quietly():
            program = torch.onnx.export(
                network.eval(),
                inputs,
                input_names=network.input_names,
                output_names=names,
                dynamic_shapes=((free_axes,) * len(inputs),),
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        raise UserError(
            f"PyTorch cannot export this {type(network.model).__name__} to ONNX: "
            f"{str(error.__cause__ or error)[:300]}. `admm.export` may: see docs/deployment.md."
        ) from error
    assert program
    model = program.model
    if tuned:
        tune(model)
    if network.head:  # The states keep their name inside the graph, for `write_with_states`.
        model.graph.outputs.pop()
    # The exporter notes each node's Python source, with the paths of this machine.
    passes.ClearMetadataAndDocStringPass()(model)
    onnx_ir.save(model, path)


def write_with_states(source: Path, width: int, path: Path) -> None:
    """Copies a file, with the hidden states as its first output, for sentence-transformers.

    The head's output stays as the second, unless it needs an input which that library never gives.
    """
    model = onnx_ir.load(source)
    graph = model.graph
    values = onnx_ir.convenience.create_value_mapping(graph)
    states = values[HIDDEN_STATES]
    states.dtype = onnx_ir.DataType.FLOAT
    states.shape = onnx_ir.Shape(["batch", "tokens", width])
    graph.outputs[:] = [states] if POOLING_MASK in values else [states, *graph.outputs]
    passes.RemoveUnusedNodesPass()(model)
    if POOLING_MASK in values:  # The nodes that are left may still read its shape.
        onnx_ir.convenience.replace_all_uses_with(values[POOLING_MASK], values["input_ids"])
        graph.inputs.remove(values[POOLING_MASK])
    onnx_ir.save(model, path)


def write_dynamic_int8(source: Path, path: Path) -> None:
    """ONNX Runtime's own int8, with a scale for each output. It needs no calibration.

    Convolutions stay in floats, so a convolutional network gains little.
    """
    model = onnx.load(source)
    del model.graph.value_info[:]  # The quantizer transposes weights, and would trip over these.
    with _quietly():
        quantization.quantize_dynamic(
            model, path, ["Gather", "MatMul"], per_channel=True, reduce_range=products_saturate()
        )
    # Our own files lack these shapes too, which makes ONNX Runtime a few percent faster.
    model = onnx.load(path)
    del model.graph.value_info[:]
    onnx.save(model, path)


def products_saturate() -> bool:
    """Tells whether this CPU adds two products of bytes in 16 bits, as one without VNNI does."""
    model = onnx.parser.parse_model("""
        <ir_version: 8, opset_import: ["": 13]>
        probe (uint8[2, 4] inputs) => (int32[2, 2] sums)
        <int8[4, 2] weights = {127, 127, 127, 127, 127, 127, 127, 127}>
        { sums = MatMulInteger(inputs, weights) }
    """)
    session = runtime.open_session(model.SerializeToString())
    [sums] = session.run(None, {"inputs": np.full((2, 4), 255, np.uint8)})
    return bool((sums != 4 * 255 * 127).any())


def onnx_predictor(path: Path, threads: int = 0) -> Callable[[Batch], list[np.ndarray]]:
    """Returns a function from a batch to the file's outputs. With 0 threads it uses our cores."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    # Threads that wait by spinning would slow the model whose turn it is.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    options.log_severity_level = 3
    session = runtime.open_session(path, options)
    names = [port.name for port in session.get_inputs()]
    return lambda batch: session.run(None, {name: batch[name] for name in names})


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    disabled = logging.root.manager.disable
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        logging.disable(max(disabled, logging.WARNING))
        try:
            yield
        finally:
            logging.disable(disabled)


def tune(model: onnx_ir.Model) -> None:
    """Rewrites PyTorch's graph in ways that change no result, and save time in ONNX Runtime.

    They matter most in int8, where the products no longer take nearly all of the time. Every file
    of a run gets them, also the one that ONNX Runtime quantizes.
    """
    for node in list(model.graph):
        if node.op_type == "LayerNormalization":
            _keep_norm_apart(node)
        elif node.op_type == "Where":
            _drop_guard_against_nan(node)
        elif node.op_type == "Reshape":
            _transpose_keys_directly(node)
    passes.RemoveUnusedNodesPass()(model)  # An unused node would count as a reader of all tokens.
    first_token.drop_unread_tokens(model.graph)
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
