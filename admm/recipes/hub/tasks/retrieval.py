"""An embedder that gets queries and passages. Agreement is the same best passage for a query.

Each query searches all passages of its split. Recall is how often it finds one that the file
pairs it with, and "neighbours" is the share of its ten best passages that stay the same.
"""

import collections
from typing import Any

import numpy as np

from admm.recipes import scoring
from admm.recipes.hub import sentence_models, texts
from admm.recipes.hub.examples import Example, group_numbers
from admm.recipes.hub.loading import Model, Source
from admm.recipes.hub.settings import HubRequest
from admm.recipes.hub.tasks import embedder, task
from admm.recipes.hub.texts import Corpus, Parts
from admm.recipes.scoring import Figure

_WRONG = ("0", "0.0", "-1", "false", "no")  # The labels of a passage that does not suit its query.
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


def read_relevance(model: Model, name: str, found: Any) -> np.ndarray | None:
    """Tells of each pair whether its passage is right. It is, unless its label says otherwise."""
    if found.labels is None:
        return None
    return np.array([str(label).strip().casefold() not in _WRONG for label in found.labels])


def split(model: Model, corpus: Corpus) -> Parts:
    """Makes an example of each passage, and one of each query.

    A query's label is the groups of its right passages, and it joins the first of those groups.
    """
    pairs = texts.records(model, corpus, group_column=1)
    right_passages = collections.defaultdict(list)
    for pair in pairs:
        if pair.label is None or pair.label:
            right_passages[pair.content[0]].append(pair.group)
    examples = []
    for pair in pairs:
        query, passage = pair.content
        right = right_passages[query]
        group = right[0] if right else pair.group
        examples.append(Example((query,), label=right, group=group, role="query"))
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

    found = search(vectors)
    dense = search(dense_vectors)
    best = found.argmax(axis=1)
    queries = [example for example in examples if example.role == "query"]
    passages = [example for example in examples if example.role != "query"]
    groups = group_numbers(queries)
    can_be_right = [bool(query.label) for query in queries]
    is_right = [passages[best[number]].group in query.label for number, query in enumerate(queries)]
    return {
        "agreement": scoring.share(best == dense.argmax(axis=1), groups=groups),
        "recall": scoring.share(is_right, can_be_right, groups=groups),
        "neighbours": scoring.share(embedder.same_neighbours(found, dense), groups=groups),
        "cosine": cosine,
    }


TASK = task.Task(
    name="retriever",
    suits=embedder.suits,
    takes=(task.PAIRS,),
    load=load,
    labels=read_relevance,
    split=split,
    compare_with_library=embedder.compare_with_encode,
    figures=figures,
    searches_split=True,
)
