"""--int8: our quantized ONNX file, and ONNX Runtime's own as the rival."""

import collections
import dataclasses
import functools
import math
from pathlib import Path
from typing import Any

import admm
from admm import extend
from admm.jobs.errors import blame_user
from admm.recipes import progress, run, storage
from admm.recipes.hub import forms, network, onnx_files, pruning
from admm.recipes.hub.examples import Rows
from admm.recipes.hub.job import Job, aiming_at
from admm.recipes.hub.network import Network
from admm.recipes.run import Batches

RIVAL = f"{storage.CHECKPOINTS}/dense.int8.onnx"
_GRID = admm.Int(8, inputs=True)
_SHARE_OF_TOKENS = 0.5  # Of --calibration_tokens. Rounding needs less evidence than pruning.
_DAMPING = 0.1  # On so fine a grid, trying others for each layer would not repay its time.


def write_int8(job: Job, module: Network, float_file: str, file: str) -> Path:
    """Quantizes a module, and writes its file. The arguments are those of `write_quantized`."""
    return write_quantized(job, module, quantize(job, module), float_file, file)


def quantize(job: Job, module: Network, **options: Any) -> admm.Quantized:
    """`options` are for `extend.quantize_with`, such as another solver."""
    forms.free_memory(job)
    apply, params = aiming_at(job.task.pruned_for, job.model, module)
    fitted, held_out = calibrate(job)
    show_progress = progress.meter("Quantizing")
    with blame_user(), run.advising(_advice):
        return extend.quantize_with(
            apply,
            params,
            fitted,
            _GRID,
            held_out=held_out or None,  # Without these, each layer is solved twice.
            damping=_DAMPING,
            dense_targets=False,
            report=lambda layer: show_progress(layer.done, layer.total),
            **options,
        )


def _advice(warning: str) -> str | None:
    if warning.startswith("There are too few"):
        return None  # With its damping, such a layer is merely rounded, which is good at 8 bits.
    if warning.startswith("Held-out inputs"):
        return "Raise --calibration_tokens or --calibration_images."
    return "This concerns --int8."


def write_quantized(
    job: Job,
    module: Network,
    quantized: admm.Quantized,
    float_file: str,
    file: str,
    for_onnx_runtime: bool = True,
) -> Path:
    """Writes the file of a quantized module, if it agrees with JAX.

    Args:
      job: gives the folder, and the examples for that check.
      module: the dense model or a pruned one, in floats.
      quantized: what `quantize` gave for it.
      float_file: the module's own ONNX file, in the job's folder.
      file: the name of the new one.
      for_onnx_runtime: as in `extend.quantize_onnx`.
    """
    forms.free_memory(job)
    apply, params = network.in_jax(module)
    [inputs] = job.arguments([forms.probe(job)])
    in_floats = (job.folder / float_file).read_bytes()
    with blame_user():
        content = extend.quantize_onnx(
            in_floats, apply, quantized, inputs, exported=params, for_onnx_runtime=for_onnx_runtime
        )
    return storage.write_output(job.folder, file, lambda path: path.write_bytes(content))


def calibrate(job: Job) -> tuple[Batches, Batches]:
    """Returns the batches to fit, and one more to hold out, if there is one.

    They have two shapes, since compiling for a shape takes longer than running it: that of the
    longest texts, and that with the most examples. One batch of each comes first, so that two
    batches are enough for the ranges of the inputs to cover both long texts and typical ones.
    """
    examples_by_length: collections.Counter[int] = collections.Counter()
    first_of_length: dict[int, Rows] = {}
    for rows in job.batches:
        examples_by_length[rows.length] += len(rows.examples)
        first_of_length.setdefault(rows.length, rows)
    [(commonest, _)] = examples_by_length.most_common(1)
    lengths = sorted({commonest, max(examples_by_length)}, reverse=True)

    firsts = [first_of_length[length] for length in lengths]
    others = []
    for rows in job.batches:
        if rows.length in lengths and rows is not first_of_length[rows.length]:
            others.append(rows)
    tokens = math.ceil(_SHARE_OF_TOKENS * job.request.calibration_tokens)
    request = dataclasses.replace(job.request, calibration_tokens=tokens)
    fitted = pruning.calibrate(job._replace(batches=firsts + others[:-1], request=request))
    return fitted, list(job.arguments(others[-1:]))


def write_rival(job: Job) -> Path:
    """Quantizes the dense file by ONNX Runtime's best recipe."""
    forms.free_memory(job)
    quantize = functools.partial(onnx_files.write_dynamic_int8, job.folder / forms.DENSE)
    return storage.write_output(job.folder, RIVAL, quantize)
