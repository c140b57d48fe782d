"""An embedder that gets queries and passages. Agreement is the same best passage for a query.

Each query searches all passages of its split. Recall is how often it finds the one that the file
pairs it with, and "neighbours" is the share of its ten best passages that stay the same.
"""

from typing import Any

import numpy as np

from experiments.pretrained import scoring
from experiments.pretrained.hub import sentence_models, texts
from experiments.pretrained.hub.examples import Example, group_numbers
from experiments.pretrained.hub.loading import Model, Source
from experiments.pretrained.hub.tasks import embedder, task
from experiments.pretrained.hub.texts import Corpus, Parts
from experiments.pretrained.scoring import Figure
from experiments.pretrained.settings import HubRequest

_NAMES_OF_PROMPTS = {"query": ("query",), "document": ("document", "passage", "corpus")}


def load(source: Source, request: HubRequest) -> Model:
    """Each role gets the user's prefix, or else the model's prompt for it, or else its default."""
    model = sentence_models.load(source, sentence_models.EMBEDDER, request.max_tokens)
    prefixes = {"query": request.query_prefix, "document": request.passage_prefix}
    prompts = {}
    for role, names in _NAMES_OF_PROMPTS.items():
        choices = [prefixes[role], *map(model.library.prompts.get, names)]
        prompts[role] = next(filter(None, choices), sentence_models.default_prompt(model))
    return sentence_models.with_prompts(model, prompts)


def split(model: Model, corpus: Corpus) -> Parts:
    """A pair gives two examples. A passage and its queries are one group."""
    examples = []
    for pair in texts.records(model, corpus, group_column=1):
        query, passage = pair.content
        examples.append(Example((query,), group=pair.group, role="query"))
        examples.append(Example((passage,), group=pair.group, role="document"))
    return texts.split(model, corpus, examples)


def figures(
    model: Model, examples: list[Example], vectors: list[Any], dense_vectors: list[Any]
) -> dict[str, Figure]:
    is_query = np.array([example.role == "query" for example in examples])
    cosine = embedder.cosine(vectors, dense_vectors)
    if not is_query.any() or np.sum(~is_query) < 2:  # There is nothing to choose.
        return {"agreement": scoring.UNKNOWN_SHARE, "cosine": cosine}

    def search(all_vectors: list[Any]) -> np.ndarray:
        table = np.array(all_vectors)
        return embedder.similarities(model, table[is_query], table[~is_query])

    found, dense = search(vectors), search(dense_vectors)
    best = found.argmax(axis=1)
    groups = np.array(group_numbers(examples))
    query_groups, passage_groups = groups[is_query], groups[~is_query]
    return {
        "agreement": scoring.share(best == dense.argmax(axis=1), groups=query_groups),
        "recall": scoring.share(passage_groups[best] == query_groups, groups=query_groups),
        "neighbours": scoring.share(embedder.same_neighbours(found, dense), groups=query_groups),
        "cosine": cosine,
    }


TASK = task.Task(
    name="retriever",
    suits=embedder.suits,
    takes=(task.PAIRS,),
    load=load,
    split=split,
    compare_with_library=embedder.compare_with_encode,
    figures=figures,
)
