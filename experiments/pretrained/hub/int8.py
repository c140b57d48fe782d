"""--int8: our quantized ONNX file, and ONNX Runtime's own as the rival."""

import functools
from pathlib import Path

import admm
from admm import extend
from experiments.host.errors import blame_user
from experiments.pretrained import progress, run, storage
from experiments.pretrained.hub import forms, network, onnx_files, pruning
from experiments.pretrained.hub.job import Job, aiming_at
from experiments.pretrained.hub.network import Network

RIVAL = f"{storage.CHECKPOINTS}/dense.int8.onnx"
_GRID = admm.Int(8, inputs=True)


def write_int8(job: Job, module: Network, float_file: str, file: str) -> Path:
    """Quantizes a module, and writes its file if that agrees with JAX.

    Args:
      job: gives the calibration batches and the folder.
      module: the dense model or a pruned one.
      float_file: the module's own ONNX file, in the job's folder.
      file: the name of the new one.
    """
    forms.free_memory(job)
    apply_target, params = aiming_at(job.task.pruned_for, job.model, module)
    show_progress = progress.meter("Quantizing")
    with blame_user(), run.advising(lambda _: None):
        quantized = extend.quantize_with(
            apply_target,
            params,
            pruning.calibrate(job),
            _GRID,
            damping=extend.DAMPING,
            report=lambda layer: show_progress(layer.done, layer.total),
        )
        apply, _ = network.in_jax(module)
        [inputs] = job.arguments([forms.probe(job)])
        in_floats = (job.folder / float_file).read_bytes()
        content = extend.quantize_onnx(in_floats, apply, quantized, inputs, exported=params)
    return storage.write_output(job.folder, file, lambda path: path.write_bytes(content))


def write_rival(job: Job) -> Path:
    """Quantizes the dense file by ONNX Runtime's best recipe."""
    quantize = functools.partial(onnx_files.write_dynamic_int8, job.folder / forms.DENSE)
    return storage.write_output(job.folder, RIVAL, quantize)
