"""OpenVINO as a runtime for ONNX files, and its quantizer NNCF as a peer. Neither sends telemetry.

Both report their use through the package `openvino_telemetry`, and take a stub that sends nothing
if they cannot import it. `_library` sees to that before it imports them.
"""

import importlib
import importlib.util
import logging
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

Batch = dict[str, np.ndarray]

# By default, OpenVINO computes in bfloat16 on a CPU that has it, and rounds inputs of its own.
_IN_FLOAT32 = {"INFERENCE_PRECISION_HINT": "f32", "DYNAMIC_QUANTIZATION_GROUP_SIZE": 0}


def is_installed() -> bool:
    return all(map(importlib.util.find_spec, ("openvino", "nncf")))


def predictor(path: Path, threads: int = 0) -> Callable[[Batch], list[np.ndarray]]:
    """Loads an ONNX file, or one of OpenVINO's own. By default it uses all cores."""
    settings = _IN_FLOAT32 | {"INFERENCE_NUM_THREADS": threads, "ENABLE_CPU_PINNING": False}
    compiled = _library("openvino").Core().compile_model(path, "CPU", settings)
    names = [port.any_name for port in compiled.inputs]
    return lambda batch: list(compiled([batch[name] for name in names]).to_tuple())


def write_int8(source: Path, batches: Sequence[Batch], path: Path) -> None:
    """Quantizes an ONNX file with NNCF's preset for transformers. `path` ends in .xml."""
    openvino, nncf = _library("openvino"), _library("nncf")
    nncf.set_log_level(logging.ERROR)
    model = openvino.Core().read_model(source)
    quantized = nncf.quantize(
        model,
        nncf.Dataset(batches),
        model_type=nncf.ModelType.TRANSFORMER,
        subset_size=len(batches),
    )
    openvino.save_model(quantized, path, compress_to_fp16=False)


def _library(name: str) -> Any:
    modules: dict[str, Any] = sys.modules
    modules["openvino_telemetry"] = None  # Importing it now raises an ImportError.
    return importlib.import_module(name)
