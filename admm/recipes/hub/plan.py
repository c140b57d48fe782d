"""What a run of `hub` will do, as far as that is known before the weights are downloaded."""

import numpy as np

from admm.recipes import forecast, scoring
from admm.recipes.hub import job, report
from admm.recipes.hub.models import loading
from admm.recipes.hub.settings import OF_THE_TASK, HubRequest, as_percent
from admm.recipes.texts import documents, pictures, prose

_MEASURED_EXAMPLES = 1000
_LONGEST_MEASURED = 8192  # Tokens.


def describe(request: HubRequest, inputs: job.Inputs) -> str:
    """Returns the plan, or refuses a model by its configuration."""
    source, task = job.open_source(request, inputs, with_weights=False)
    weights = loading.skeleton(source).num_parameters()
    size = f"{weights / 1e6:,.0f} MB in int8" if request.int8 else f"{4 * weights / 1e6:,.0f} MB"
    if request.min_agreement:
        is_default = request.min_agreement == OF_THE_TASK
        limit = as_percent(task.min_agreement) if is_default else request.min_agreement
        work = (
            f"search for the fastest model that agrees on {limit}, among int8 alone and up to "
            f"{request.candidates} pruned models"
        )
        if request.megabytes:
            size = f"{min(request.megabytes, weights / 1e6):,.4g} MB"
            work = (
                f"search for a model within {request.megabytes:g} MB that agrees on {limit}, by "
                f"fewer bits for the table of tokens, and then up to {request.candidates} prunings"
            )
    else:
        work = ", ".join(_stages(request))
    if request.trim_vocabulary:
        work = f"trim the vocabulary to the scripts of the texts, {work}"
    lines = [
        f"Model: {request.model}, {task.name}, {weights:,} weights",
        f"Work: {work}",
        f"Result: ONNX of about {size}, less what is pruned",
        f"Memory: about {job.bytes_for_weights(weights) / 1e9:.1f} GB, and more for long texts",
    ]
    for name, found in inputs.items():
        if isinstance(found, pictures.Pictures):
            lines.append(f"Images: {len(found.hashes):,}")
        else:
            lines.append(f"Text: {name}, {_lengths(source, found)}")
    return "\n".join(lines)


def _stages(request: HubRequest) -> list[str]:
    stages = []
    if not report.keeps_all(request.keep):
        stages.append(f"prune to {request.keep}")
        if request.distill_steps:
            stages.append(f"distill for up to {request.distill_steps} steps")
    if request.int8:
        stages.append("quantize to int8")
    return [*stages, "export", "score"]


def _lengths(source: loading.Source, found: documents.Texts) -> str:
    texts = prose.lines(found.texts[0]) if found.is_prose else documents.joined_pairs(found)
    sample = scoring.shuffled(texts)[:_MEASURED_EXAMPLES]
    clipped = [prose.clipped(text, _LONGEST_MEASURED) for text in sample]
    encoded = loading.tokenizer(source)(clipped, truncation=True, max_length=_LONGEST_MEASURED)
    median, long = np.percentile(list(map(len, encoded["input_ids"])), [50, 99])
    return f"{len(texts):,} examples; half have up to {median:,.0f} tokens, and 99% {long:,.0f}"


def steps(request: HubRequest, prunes: bool) -> forecast.Steps:
    """The costs are about the seconds that DistilBERT takes on one core."""
    pruning = 70 * request.calibration_tokens / 10_000
    distillation = 0.7 * request.distill_steps
    int8 = 60
    if not request.min_agreement:
        stages = [("pruning", pruning), ("distillation", distillation)] if prunes else []
        return [("check", 10), *stages, ("export", 10 + int8 * request.int8), ("scoring", 40)]
    unpruned = [("trial", 15), ("trial", 10), ("trial", int8)]  # Dense, dynamic int8, and ours.
    candidate = [("pruning", pruning), ("distillation", distillation), ("trial", int8)]
    last = [("timing", 10), ("test", 70), ("export", 5)]
    further = [("trial", int8)] if request.megabytes else request.candidates * candidate
    return [("check", 10), *unpruned, *further, *last]
