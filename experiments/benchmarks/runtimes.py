"""Runs exported models from Python, for the benchmark and the tests."""

import ctypes
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

Predictor = Callable[[np.ndarray], np.ndarray]  # From contiguous float32 images to logits.
WARNINGS = ("-Wall", "-Wextra", "-Werror", "-pedantic")


def onnx_predictor(model: bytes) -> Predictor:
    """Loads a model with one input into ONNX Runtime, on one thread."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
    name = session.get_inputs()[0].name
    return lambda images: session.run(None, {name: images})[0]


def c_predictor(
    source: Path, name: str, classes: int, options: Sequence[str], compiler: str = "cc"
) -> Predictor:
    """Compiles exported C into a shared library beside it, and loads that.

    Args:
      source: the .c file.
      name: the prefix of its function, as in NAME_predict.
      classes: the number of outputs for one input.
      options: for the compiler, beside those that make every warning an error.
      compiler: its command.
    """
    library = source.with_suffix(".so")
    command = [compiler, "-std=c99", *WARNINGS, *options, "-shared", "-fPIC", "-o", library, source]
    subprocess.run(list(map(str, command)), check=True)
    function = ctypes.CDLL(str(library))[f"{name}_predict"]
    function.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t]
    function.restype = None

    def predict(images: np.ndarray) -> np.ndarray:
        logits = np.empty((len(images), classes), np.float32)
        function(images.ctypes.data, logits.ctypes.data, len(images))
        return logits

    return predict
