"""Scoring the models of a `hub` run beside the dense one."""

import functools
from typing import Any

import numpy as np

from admm.recipes import scoring
from admm.recipes.hub import examples, forms, onnx_files, texts
from admm.recipes.hub.examples import Example
from admm.recipes.hub.job import Job

_SAMPLE_TOKENS = 12_000


def score(job: Job, exported: dict[str, Any]) -> dict[str, Any]:
    """Every model is scored as ONNX. PyTorch's threads would spin on, and slow the next in turn."""
    forms.free_memory(job)
    files = exported["files"]
    predictors = {name: onnx_files.predictor(job.folder / file) for name, file in files.items()}
    scores = {}
    for text, scored in job.scored.items():
        scores[text] = compare(job, predictors, scored, f"Scoring {text}", timed=True)
    return scores


def compare(
    job: Job, predictors: dict[str, Any], scored: list[Example], title: str, timed: bool
) -> dict[str, Any]:
    """Returns one entry of "scores" in results.json. See `scoring.compare`."""
    ordered = examples.longest_first(scored)
    return scoring.compare(
        predictors,
        map(job.encode, examples.scoring_batches(ordered, job.task.batch_tokens)),
        len(ordered),
        job.task.observe,
        functools.partial(job.task.figures, job.model, ordered),
        title=title,
        timed=timed,
    )


def validation_sample(job: Job, tokens: int = _SAMPLE_TOKENS) -> list[Example]:
    """Returns as much of the validation split as a quick comparison can afford."""
    mean_length = np.mean([example.length for example in job.validation])
    return texts.first_groups(job.validation, int(tokens / mean_length))
