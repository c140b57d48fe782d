"""ONNX files: written by PyTorch's exporter, quantized, and run in ONNX Runtime."""

import contextlib
import io
import logging
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import onnx_ir
import onnxruntime
import torch
from onnx_ir.passes import common as passes

from admm.jobs.errors import UserError
from admm.recipes.hub import onnx_tuning
from admm.recipes.hub.network import HIDDEN_STATES, POOLING_MASK, Batch, Network, arguments

LARGEST = 2**31 - 2**24  # Bytes of weights that fit in one file.


def write(network: Network, batch: Batch, path: Path) -> None:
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
    if network.head:  # The states keep their name inside the graph, for `write_without_head`.
        model.graph.outputs.pop()
    onnx_tuning.tune(model)
    # The exporter notes each node's Python source, with the paths of this machine.
    passes.ClearMetadataAndDocStringPass()(model)
    onnx_ir.save(model, path)


def write_without_head(source: Path, width: int, path: Path) -> None:
    """Copies a file up to its hidden states, which sentence-transformers pools by itself."""
    model = onnx_ir.load(source)
    graph = model.graph
    values = onnx_ir.convenience.create_value_mapping(graph)
    states = values[HIDDEN_STATES]
    states.dtype = onnx_ir.DataType.FLOAT
    states.shape = onnx_ir.Shape(["batch", "tokens", width])
    graph.outputs[:] = [states]
    passes.RemoveUnusedNodesPass()(model)
    if POOLING_MASK in values:  # The nodes that are left may still read its shape.
        onnx_ir.convenience.replace_all_uses_with(values[POOLING_MASK], values["input_ids"])
        graph.inputs.remove(values[POOLING_MASK])
    onnx_ir.save(model, path)


def write_dynamic_int8(source: Path, path: Path) -> None:
    """ONNX Runtime's own int8, with a scale for each output. It needs no calibration.

    Convolutions stay in floats, so a convolutional network gains little.
    """
    import onnx
    from onnxruntime import quantization

    model = onnx.load(source)
    del model.graph.value_info[:]  # The quantizer transposes weights, and would trip over these.
    with _quietly():
        quantization.quantize_dynamic(
            model, path, ["Gather", "MatMul"], per_channel=True, reduce_range=_products_saturate()
        )
    # Our own files lack these shapes too, which makes ONNX Runtime a few percent faster.
    model = onnx.load(path)
    del model.graph.value_info[:]
    onnx.save(model, path)


def _products_saturate() -> bool:
    """Tells whether this CPU adds two products of bytes in 16 bits, as one without VNNI does."""
    import onnx

    model = onnx.parser.parse_model("""
        <ir_version: 8, opset_import: ["": 13]>
        probe (uint8[2, 4] inputs) => (int32[2, 2] sums)
        <int8[4, 2] weights = {127, 127, 127, 127, 127, 127, 127, 127}>
        { sums = MatMulInteger(inputs, weights) }
    """)
    session = onnxruntime.InferenceSession(
        model.SerializeToString(), None, ["CPUExecutionProvider"]
    )
    [sums] = session.run(None, {"inputs": np.full((2, 4), 255, np.uint8)})
    return bool((sums != 4 * 255 * 127).any())


def predictor(path: Path, threads: int = 0) -> Callable[[Batch], list[np.ndarray]]:
    """Returns a function from a batch to the file's outputs. By default it uses all cores."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    # Threads that wait by spinning would slow the model whose turn it is.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    names = [port.name for port in session.get_inputs()]
    return lambda batch: session.run(None, {name: batch[name] for name in names})


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        logging.disable(logging.WARNING)
        try:
            yield
        finally:
            logging.disable(logging.NOTSET)
