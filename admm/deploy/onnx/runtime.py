"""Sessions of ONNX Runtime that stay on the cores which the process was given."""

import os
import sys
from pathlib import Path

import onnxruntime


def open_session(
    model: bytes | Path, options: onnxruntime.SessionOptions | None = None
) -> onnxruntime.InferenceSession:
    """Loads a model for the CPU.

    Without a number of threads, ONNX Runtime pins one to each core of the machine, even to those
    that `taskset` has ruled out. With a number it pins none, so they inherit the process's cores.
    """
    options = options or onnxruntime.SessionOptions()
    if sys.platform == "linux" and not options.intra_op_num_threads:
        cores = len(os.sched_getaffinity(0))
        if cores != os.cpu_count():
            options.intra_op_num_threads = cores
    return onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
