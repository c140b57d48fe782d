"""Extractive question answering, on a question and its passage. Agreement is the same answer."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import torch
import transformers
from jax import Array

from admm.recipes import scoring
from admm.recipes.hub import loading, texts
from admm.recipes.hub.examples import Example, group_numbers
from admm.recipes.hub.loading import Model, Source
from admm.recipes.hub.network import Batch
from admm.recipes.hub.settings import HubRequest
from admm.recipes.hub.tasks import task
from admm.recipes.hub.texts import Corpus, Parts
from admm.recipes.scoring import Figure

_OUTPUTS = ("start_logits", "end_logits")
_LONGEST_ANSWER = 30  # Tokens.


def load(source: Source, request: HubRequest) -> Model:
    loader = transformers.AutoModelForQuestionAnswering
    return loading.with_offsets(loading.text_model(source, loader, request.max_tokens, _OUTPUTS))


def split(model: Model, corpus: Corpus) -> Parts:
    """A passage's questions are one group, so the scored passages are new to the pruned model."""
    pairs = texts.records(model, corpus, group_column=1)
    return texts.split(model, corpus, pairs, annotate=_passage_tokens)


def _passage_tokens(encoded: Any, row: int) -> dict[str, np.ndarray]:
    return {"in_passage": np.array([text == 1 for text in encoded.sequence_ids(row)], bool)}


def compare_with_model(
    model: Model, example: Example, outputs: list[np.ndarray]
) -> tuple[Any, Any]:
    """transformers has no pipeline for this task. Its users call the tokenizer and the model."""
    inputs = model.processor(*example.content, truncation=True, return_tensors="pt")
    with torch.no_grad():
        result = model.network.model(**inputs)
    expected = [result[name][0].numpy() for name in _OUTPUTS]
    return [logits[: example.length] for logits in outputs], expected


def target(model: Model, outputs: Sequence[Array], inputs: Batch) -> Array:
    return task.without_padding(jnp.stack(outputs, axis=-1), inputs)


def observe(outputs: list[np.ndarray], dense_outputs: list[np.ndarray], batch: Batch) -> Any:
    """Keeps each example's logits, as [start or end, token]."""
    return np.stack(outputs, axis=1)


def answer(example: Example, logits: np.ndarray) -> list[int]:
    """Returns the tokens of the passage's span whose start and end logits have the largest sum."""
    places = np.flatnonzero(example.tokens["in_passage"])
    if not len(places):
        return []
    start_logits, end_logits = logits[:, places]
    lengths = places[None, :] - places[:, None] + 1  # As [start, end].
    is_span = (lengths >= 1) & (lengths <= _LONGEST_ANSWER)
    sums = np.where(is_span, start_logits[:, None] + end_logits[None, :], -np.inf)
    start, end = np.unravel_index(sums.argmax(), sums.shape)
    return example.tokens["input_ids"][places[start] : places[end] + 1].tolist()


def figures(
    model: Model, examples: list[Example], logits: list[Any], dense_logits: list[Any]
) -> dict[str, Figure]:
    is_same = []
    for example, found, dense in zip(examples, logits, dense_logits, strict=True):
        is_same.append(answer(example, found) == answer(example, dense))
    return {"agreement": scoring.share(is_same, groups=group_numbers(examples))}


TASK = task.Task(
    name="question answerer",
    suits=lambda source: source.architecture.endswith("ForQuestionAnswering"),
    takes=(task.PAIRS,),
    load=load,
    split=split,
    compare_with_library=compare_with_model,
    pruned_for=target,
    distilled_for=target,
    observe=observe,
    figures=figures,
)
