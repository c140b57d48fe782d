"""A tag for each word, as for named entities. Agreement is the F1 against the dense model's.

An entity counts as found if its first word, its last word and its kind are all the same. Most
words are in no entity, so the share of equal tags would flatter.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special
import transformers
from jax import Array

from admm.recipes import scoring
from admm.recipes.hub import loading, texts
from admm.recipes.hub.examples import Example
from admm.recipes.hub.loading import Model, Source
from admm.recipes.hub.network import Batch
from admm.recipes.hub.settings import HubRequest
from admm.recipes.hub.tasks import task
from admm.recipes.hub.texts import Corpus, Parts
from admm.recipes.scoring import Figure

# The prefixes of tags in the schemes BIO, BIOES and BILOU.
_BEGINNING, _ENDING = ("B-", "S-", "U-"), ("E-", "L-", "S-", "U-")
_PREFIXES = (*_BEGINNING, *_ENDING, "I-")


def load(source: Source, request: HubRequest) -> Model:
    loader = transformers.AutoModelForTokenClassification
    return loading.with_offsets(loading.text_model(source, loader, request.max_tokens))


def split(model: Model, corpus: Corpus) -> Parts:
    return texts.split(model, corpus, texts.records(model, corpus), annotate=_word_starts)


def _word_starts(encoded: Any, row: int) -> dict[str, np.ndarray]:
    """Marks each word's first token, whose tag is the word's. Models are trained on only that."""
    words = encoded.word_ids(row)
    before = [None, *words]
    is_start = [word not in (None, before[place]) for place, word in enumerate(words)]
    return {"starts_word": np.array(is_start, bool)}


def compare_with_pipeline(
    model: Model, example: Example, outputs: list[np.ndarray]
) -> tuple[Any, Any]:
    """The pipeline gives each token's likeliest tag, with its probability."""
    pipeline = transformers.pipeline(
        "token-classification", model.network.model, tokenizer=model.processor, device="cpu"
    )
    tokens = pipeline(example.content[0], ignore_labels=[])
    likeliest = scipy.special.softmax(outputs[0], axis=1).max(axis=1)
    return [likeliest[token["index"]] for token in tokens], [token["score"] for token in tokens]


def target(model: Model, outputs: Sequence[Array], inputs: Batch) -> Array:
    return task.without_padding(outputs[0], inputs)


def observe(outputs: list[np.ndarray], dense_outputs: list[np.ndarray], batch: Batch) -> Any:
    return outputs[0].argmax(axis=-1)


def entities(tags: Sequence[str]) -> set[tuple[int, int, str]]:
    """Returns each entity's first word, last word and kind.

    For example, [B-PER, I-PER, O, I-LOC, B-LOC] gives (0, 1, PER), (3, 3, LOC) and (4, 4, LOC).
    """
    found: list[tuple[int, int, str]] = []
    open_kind = None  # That of the entity which the next word may continue.
    for place, tag in enumerate(tags):
        kind = tag[2:] if tag.startswith(_PREFIXES) else tag
        if tag == "O":
            open_kind = None
            continue
        continues = kind == open_kind and not tag.startswith(_BEGINNING)
        first = found.pop()[0] if continues else place
        found.append((first, place, kind))
        open_kind = None if tag.startswith(_ENDING) else kind
    return set(found)


def figures(
    model: Model, examples: list[Example], tags: list[Any], dense_tags: list[Any]
) -> dict[str, Figure]:
    names = model.source.config.id2label

    def entities_in(example: Example, token_tags: np.ndarray) -> set[tuple[int, int, str]]:
        word_tags = token_tags[np.flatnonzero(example.tokens["starts_word"])]
        return entities([names[tag] for tag in word_tags])

    # F1 = 2 × the entities that both have / (those of one + those of the other).
    hits, chances = [], []
    for example, token_tags, dense_token_tags in zip(examples, tags, dense_tags, strict=True):
        found = entities_in(example, token_tags)
        dense = entities_in(example, dense_token_tags)
        hits.append(2 * len(found & dense))
        chances.append(len(found) + len(dense))
    return {"agreement": scoring.share(hits, chances)}


TASK = task.Task(
    name="token classifier",
    suits=lambda source: source.architecture.endswith("ForTokenClassification"),
    takes=(task.TEXTS,),
    load=load,
    split=split,
    compare_with_library=compare_with_pipeline,
    pruned_for=target,
    distilled_for=target,
    observe=observe,
    figures=figures,
)
