"""Judging the candidates of a search on validation examples, and timing them."""

import functools
import hashlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from admm.recipes import scoring
from admm.recipes.hub import comparing, examples, forms, onnx_files
from admm.recipes.hub.examples import Example
from admm.recipes.hub.job import Job
from admm.recipes.hub.network import Batch
from admm.recipes.scoring import Figure

_MOST_REMEMBERED_BYTES = 200_000_000  # A language model's outputs would take gigabytes.

# The dense model's outputs so far, by a digest of their batch.
DenseOutputs = dict[bytes, list[np.ndarray]]


class Judgement(NamedTuple):
    """How often an ONNX file agrees with the dense model."""

    file: str
    examples: int
    agreement: Figure


def on_sample(job: Job, file: str, dense_outputs: DenseOutputs) -> Judgement:
    """Takes a quick look, which can tell a clear miss."""
    return _judge(job, file, [comparing.validation_sample(job)], dense_outputs)


def on_validation(job: Job, file: str, dense_outputs: DenseOutputs) -> Judgement:
    return _judge(job, file, [job.validation], dense_outputs)


def against_limit(job: Job, file: str, dense_outputs: DenseOutputs, limit: float) -> Judgement:
    """Adds the spare examples to the validation split, if that alone leaves the case open."""
    judgement = on_validation(job, file, dense_outputs)
    interval_holds_limit = judgement.agreement.low < limit <= judgement.agreement.high
    if interval_holds_limit and job.spare:
        return _judge(job, file, [job.validation, job.spare], dense_outputs)
    return judgement


def milliseconds(job: Job, files: Mapping[str, str]) -> dict[str, float]:
    """Times an example in each file. They take turns on each batch. One of them is "dense"."""
    forms.free_memory(job)
    predictors = {name: onnx_files.predictor(job.folder / file) for name, file in files.items()}
    sample = comparing.validation_sample(job)
    scores = comparing.compare(job, predictors, sample, "Timing", timed=True)
    return {name: figures["ms"] for name, figures in scores["models"].items()}


def _judge(
    job: Job, file: str, parts: Sequence[list[Example]], dense_outputs: DenseOutputs
) -> Judgement:
    """Each part is cut into batches on its own, so the dense model has seen those before."""
    forms.free_memory(job)
    ordered, batches = [], []
    for part in map(examples.longest_first, parts):
        ordered += part
        batches += examples.scoring_batches(part, job.task.batch_tokens)

    dense = _remembering_dense(job, dense_outputs)
    candidate = dense if file == forms.DENSE else onnx_files.predictor(job.folder / file)
    scores = scoring.compare(
        {"dense": dense, "candidate": candidate},
        map(job.encode, batches),
        len(ordered),
        job.task.observe,
        functools.partial(job.task.figures, job.model, ordered),
        title="Validating",
        timed=False,
    )
    return Judgement(file, len(ordered), scoring.figure_of(scores, "candidate", "agreement"))


def _remembering_dense(job: Job, dense_outputs: DenseOutputs) -> scoring.Predictor:
    """Returns the dense model's predictor, which reads and fills `dense_outputs`."""

    @functools.cache
    def open_dense() -> scoring.Predictor:
        return onnx_files.predictor(job.folder / forms.DENSE)

    room = _MOST_REMEMBERED_BYTES - sum(map(_bytes_of, dense_outputs.values()))

    def predict(batch: Batch) -> list[np.ndarray]:
        nonlocal room
        key = _digest(batch)
        if key in dense_outputs:
            return dense_outputs[key]
        outputs = open_dense()(batch)
        if _bytes_of(outputs) <= room:
            # The arrays themselves would keep the memory of their session alive.
            dense_outputs[key] = [output.copy() for output in outputs]
            room -= _bytes_of(outputs)
        return outputs

    return predict


def _bytes_of(outputs: list[np.ndarray]) -> int:
    return sum(output.nbytes for output in outputs)


def _digest(batch: Batch) -> bytes:
    digest = hashlib.sha256()
    for array in batch.values():
        digest.update(repr(array.shape).encode())
        digest.update(array.tobytes())
    return digest.digest()
