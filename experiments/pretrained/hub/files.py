"""What a run writes: ONNX by way of PyTorch's exporter, and a folder for stock transformers."""

import contextlib
import copy
import io
import logging
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import onnx_ir
import onnxruntime
import torch

from experiments.host.errors import UserError
from experiments.pretrained.hub.examples import Batch
from experiments.pretrained.hub.scores import Predictor
from experiments.pretrained.hub.tasks import Model, Task

LARGEST_ONNX = 2**31 - 2**24
_MLP_WIDTHS = ("intermediate_size", "hidden_dim", "n_inner", "ffn_dim")


def write_onnx(model: Model, output_name: str, example: Batch, path: Path) -> None:
    """The batch and the length of a text are free."""
    # The exporter would take an axis of length 1 for a fixed one.
    inputs = tuple(
        torch.from_numpy(np.concatenate([example[name][:1]] * 2)) for name in model.names
    )
    axes = {0: "batch"} if model.names == ["pixel_values"] else {0: "batch", 1: "tokens"}
    try:
        with _quietly():
            program = torch.onnx.export(
                model.eval(),
                inputs,
                input_names=model.names,
                output_names=[output_name],
                dynamic_shapes=((axes,) * len(inputs),),
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        raise UserError(
            f"PyTorch cannot export this model: {str(error.__cause__ or error)[:300]}"
        ) from error
    assert program
    _keep_norms_apart(program.model.graph)
    onnx_ir.save(program.model, path)


def _keep_norms_apart(graph: onnx_ir.Graph) -> None:
    """ONNX Runtime fuses Add and LayerNormalization into a kernel that is slower on a CPU.

    Sum computes the same as Add, and is not fused.
    """
    for node in graph:
        if node.op_type == "LayerNormalization" and (x := node.inputs[0]):
            if (maker := x.producer()) and maker.op_type == "Add":
                maker.op_type = "Sum"


def write_int8(source: Path, path: Path) -> None:
    import onnx
    from onnxruntime import quantization

    model = onnx.load(source)
    del model.graph.value_info[:]  # The quantizer transposes weights, and would trip over these.
    with _quietly():
        quantization.quantize_dynamic(model, path, ["Gather", "MatMul"])


def onnx_predictor(path: Path) -> Predictor:
    options = onnxruntime.SessionOptions()
    # Threads that wait by spinning would slow the model whose turn it is.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    return lambda batch: session.run(
        None, {own.name: batch[own.name] for own in session.get_inputs()}
    )[0]


def torch_predictor(model: Model) -> Predictor:
    return torch.no_grad()(
        lambda batch: model(*(torch.from_numpy(batch[name]) for name in model.names)).numpy()
    )


def stock_config(model: Any, task: Task) -> Any:
    """Returns a configuration from which transformers builds these shapes, if there is one."""
    shapes = {name: x.shape for name, x in model.state_dict().items()}

    def shapes_from(config: Any) -> dict[str, Any]:
        with torch.device("meta"):
            return {
                name: x.shape for name, x in type(model)(copy.deepcopy(config)).state_dict().items()
            }

    dense = shapes_from(task.config)
    widths = {
        new
        for name in shapes
        for old, new in zip(dense[name], shapes[name], strict=True)
        if old != new
    }
    if not widths:
        return task.config
    keys = [key for key in _MLP_WIDTHS if hasattr(task.config, key)]
    for key in keys if len(widths) == 1 else []:
        config = copy.deepcopy(task.config)
        setattr(config, key, min(widths))
        if shapes_from(config) == shapes:
            return config
    return None


def write_folder(model: Any, config: Any, task: Task, path: Path) -> None:
    model.save_pretrained(path)
    config.dtype = torch.float32
    config.save_pretrained(path)
    task.processor.save_pretrained(path)
    for source in task.files:  # Those of sentence-transformers are copied.
        name = source.relative_to(task.folder)
        if len(name.parts) > 1 or name.match("modules.json") or name.match("*sentence_*.json"):
            (path / name).parent.mkdir(exist_ok=True)
            shutil.copyfile(source, path / name)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        logging.disable(logging.WARNING)
        try:
            yield
        finally:
            logging.disable(logging.NOTSET)
