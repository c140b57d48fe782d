"""One class for a text or a pair, as for sentiment or NLI. Agreement is the same class."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import transformers
from jax import Array

from admm.recipes import scoring
from admm.recipes.hub import loading
from admm.recipes.hub.examples import Example
from admm.recipes.hub.loading import Model, Source
from admm.recipes.hub.settings import HubRequest
from admm.recipes.hub.tasks import task
from admm.recipes.scoring import Figure
from admm.recipes.texts import labels


def suits(source: Source) -> bool:
    return source.architecture.endswith("ForSequenceClassification")


def infers_entailment(source: Source) -> bool:
    return any("entail" in str(name).casefold() for name in source.config.id2label.values())


def load(source: Source, request: HubRequest) -> Model:
    loader = transformers.AutoModelForSequenceClassification
    return loading.text_model(source, loader, request.max_tokens)


def read_classes(model: Model, name: str, found: Any) -> np.ndarray | None:
    return labels.classes(name, found.labels, model.source.config.id2label)


def compare_with_pipeline(
    model: Model, example: Example, outputs: list[np.ndarray]
) -> tuple[Any, Any]:
    pipeline = transformers.pipeline(
        "text-classification", model.network.model, tokenizer=model.processor, device="cpu"
    )
    inputs = dict(zip(("text", "text_pair"), example.content, strict=False))
    [answers] = pipeline([inputs], top_k=None, function_to_apply="none", truncation=True)
    return ranked(outputs[0], answers)


def ranked(logits: np.ndarray, answers: Any) -> tuple[Any, Any]:
    """A pipeline lists its classes from the likeliest down, under names that may repeat."""
    return np.sort(logits), np.sort([answer["score"] for answer in answers])


def divergences(logits: Array, dense_logits: Array) -> Array:
    """Returns each example's KL divergence.

    Trained on the squared error of its logits, a pruned model stays too sure of its mistakes.
    """
    log_p = jax.nn.log_softmax(dense_logits)
    log_q = jax.nn.log_softmax(logits)
    return jnp.sum(jnp.exp(log_p) * (log_p - log_q), axis=-1)


def figures(
    model: Model, examples: list[Example], logits: list[Any], dense_logits: list[Any]
) -> dict[str, Figure]:
    chosen = np.argmax(logits, axis=1)
    log_p = scipy.special.log_softmax(dense_logits, axis=1)
    log_q = scipy.special.log_softmax(logits, axis=1)
    found = {
        "agreement": scoring.share(chosen == np.argmax(dense_logits, axis=1)),
        "KL": scoring.mean(np.sum(np.exp(log_p) * (log_p - log_q), axis=1)),
    }
    is_labelled = [example.label not in (None, labels.MISSING) for example in examples]
    if any(is_labelled):
        is_right = chosen == [example.label for example in examples]
        found["accuracy"] = scoring.share(is_right[is_labelled])
    return found


TASK = task.Task(
    name="text classifier",
    suits=suits,
    takes=(task.TEXTS, task.PAIRS),
    load=load,
    labels=read_classes,
    compare_with_library=compare_with_pipeline,
    distillation_errors=divergences,
    figures=figures,
)
