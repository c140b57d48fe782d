"""The forms that a model takes in `hub`: its weights, a PyTorch module, and an ONNX file.

Each form is compared with the one before it. The dense ONNX file must give what the model's own
library gives, and JAX what that file gives. The resized module must give what the sparse one gives,
and its ONNX file the same again.
"""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from admm.extend import Named
from admm.jobs import memory
from admm.jobs.errors import UserError
from admm.recipes import run, storage
from admm.recipes.hub import examples, network, onnx_files
from admm.recipes.hub.examples import Example, Rows
from admm.recipes.hub.job import Job
from admm.recipes.hub.network import Network

DENSE = f"{storage.CHECKPOINTS}/dense.onnx"
UNDISTILLED = f"{storage.CHECKPOINTS}/undistilled.onnx"
_FEW_WEIGHTS = 1_000_000
_TOLERANCE = 1e-3  # Between two forms of a model, as a share of the largest output.


def with_weights(job: Job, params: Named) -> Network:
    with run.advising(lambda _: None):  # The stage `prune` has given any warning about the shapes.
        return network.with_weights(job.model.network, params, job.encode(probe(job)))


def export_onnx(job: Job, module: Network, file: str) -> Path:
    """Writes an ONNX file, but only if it gives the module's outputs."""

    def write(path: Path) -> None:
        onnx_files.write(module, job.encode(job.batches[0]), path)
        batch = job.encode(probe(job))
        problem = f"{job.request.model} gives other outputs in ONNX than in PyTorch"
        require_same(onnx_files.predictor(path)(batch), network.predict(module, batch), problem)

    return storage.write_output(job.folder, file, write)


def dense_file(job: Job) -> Path:
    """Returns the dense model's ONNX file, which a resumed run may have to write again."""
    path = job.folder / DENSE
    return path if path.exists() else export_onnx(job, job.model.network, DENSE)


def probe(job: Job) -> Rows:
    """Chooses a few examples to compare forms on: the longest and the shortest of each role.

    They are cut where the library cuts, they need padding, and their batch has another shape than
    the one that was exported.
    """
    by_role: dict[str, list[Example]] = {}
    for rows in job.batches:
        for example in rows.examples:
            by_role.setdefault(example.role, []).append(example)
    chosen = []
    for of_role in by_role.values():
        ordered = examples.longest_first(of_role)
        chosen += [ordered[0], ordered[len(ordered) // 2], ordered[-1]]
    return Rows(chosen, max(example.length for example in chosen))


def require_same(outputs: Any, expected_outputs: Any, problem: str) -> None:
    """Refuses to go on with a form of the model whose outputs are not those of the form before."""
    for output, expected in zip(outputs, expected_outputs, strict=True):
        found, wanted = np.asarray(output), np.asarray(expected)
        if found.shape != wanted.shape:
            difference = f"of shape {found.shape}, not {wanted.shape}"
        else:
            error = np.abs(found - wanted).max(initial=0)
            largest = np.abs(wanted).max(initial=0)
            if error <= _TOLERANCE * largest + 1e-5:
                continue
            difference = f"off by {error:.2g}, where the largest is {largest:.2g}"
        raise UserError(
            f"{problem}: they are {difference}. `hub` would write a wrong model, so it stops. "
            "docs/pytorch.md shows how to prune a module of your own."
        )


def free_memory(job: Job) -> None:
    """Drops the compiled code of earlier work and the arrays that it holds, if those are large."""
    if sum(weight.numel() for weight in job.model.network.parameters()) > _FEW_WEIGHTS:
        jax.clear_caches()
        memory.release()
