"""A score for a query and a passage. Agreement is the same best passage for a query.

A reranker chooses among passages that a search has found, but a file often has only the right one.
So a query gets more: those passages of its split that share the most rare tokens with it.
"""

import collections
from typing import Any

import numpy as np
import scipy.sparse
import torch

from admm.jobs.errors import UserError
from admm.recipes import scoring
from admm.recipes.hub import sentence_models, texts
from admm.recipes.hub.examples import NO_ROLE, Example, group_numbers
from admm.recipes.hub.loading import Model, Source
from admm.recipes.hub.settings import HubRequest
from admm.recipes.hub.tasks import classifier, task
from admm.recipes.hub.texts import Corpus, Parts
from admm.recipes.scoring import Figure

_CANDIDATES = 10  # The passages that a scored query chooses among.
_MOST_LEARNT_QUERIES = 2000


def suits(source: Source) -> bool:
    """Tells a reranker from a regression model, though both are classifiers with one output.

    sentence-transformers marks its own, in modules.json or in the configuration. One without a mark
    is a reranker unless it states a `problem_type`, as training for a regression does.
    """
    config = source.config
    if not classifier.suits(source):
        return source.saved_as == sentence_models.CROSS_ENCODER
    is_marked = source.saved_as or hasattr(config, "sentence_transformers")
    return config.num_labels == 1 and bool(is_marked or config.problem_type is None)


def load(source: Source, request: HubRequest) -> Model:
    model = sentence_models.load(source, sentence_models.CROSS_ENCODER, request.max_tokens)
    if model.library.num_labels != 1:
        raise UserError(
            f"{source.name} is a CrossEncoder whose modules give {model.library.num_labels} "
            "scores, and `hub` ranks by one. `admm.from_torch` takes any module."
        )
    return sentence_models.with_prompts(model, {NO_ROLE: sentence_models.default_prompt(model)})


def split(model: Model, corpus: Corpus) -> Parts:
    def arrange(pairs: list[Example], is_learnt: bool) -> list[Example]:
        if is_learnt:
            return _with_candidates(model, pairs, _MOST_LEARNT_QUERIES, is_learnt)
        return _with_candidates(model, pairs, max(corpus.scored // _CANDIDATES, 2), is_learnt)

    # A file may list hundreds of passages for a query. Those of a search have the best first.
    pairs = []
    passages_so_far: collections.Counter[Any] = collections.Counter()
    for pair in texts.records(model, corpus, group_column=0):
        passages_so_far[pair.group] += 1
        if passages_so_far[pair.group] <= _CANDIDATES:
            pairs.append(pair)
    return texts.split(model, corpus, pairs, arrange=arrange)


def _with_candidates(
    model: Model, pairs: list[Example], most_queries: int, is_learnt: bool
) -> list[Example]:
    """Adds wrong passages to the first queries: one each to learn from, or more to score."""
    by_query = collections.defaultdict(list)
    for pair in pairs:
        by_query[pair.group].append(pair)
    groups = list(by_query.values())[:most_queries]
    if not groups:
        return []
    queries = [group[0].content[0] for group in groups]
    passages = list(dict.fromkeys(pair.content[1] for pair in pairs))[: 2 * _MOST_LEARNT_QUERIES]
    likeness = _shared_rare_tokens(model, queries, passages)

    rows = []
    for number, group in enumerate(groups):
        given = {pair.content[1] for pair in group}
        likest = np.argsort(-likeness[number], kind="stable")[: _CANDIDATES + len(given)]
        others = [passages[index] for index in likest if passages[index] not in given]
        if is_learnt:  # The queries take turns at the likest, the second likest and so on.
            added = others[number % _CANDIDATES :][:1]
        else:
            added = others[: _CANDIDATES - len(given)]
        rows += group
        rows += [Example((queries[number], passage), group=group[0].group) for passage in added]
    return rows


def _shared_rare_tokens(model: Model, queries: list[str], passages: list[str]) -> np.ndarray:
    """Returns [query, passage]: the sum of log(passages / passages with it) over shared tokens."""

    def has_token(some_texts: list[str]) -> scipy.sparse.csr_array:
        table = scipy.sparse.lil_array((len(some_texts), len(model.processor)))
        for number, text in enumerate(some_texts):
            table[number, texts.bare_tokens(model, text)] = 1
        return table.tocsr()

    in_passages = has_token(passages)
    rarity = np.log(len(passages) / np.maximum(in_passages.sum(axis=0), 1))
    return ((has_token(queries) * rarity) @ in_passages.T).toarray()


def compare_with_predict(
    model: Model, example: Example, outputs: list[np.ndarray]
) -> tuple[Any, Any]:
    return outputs[0], model.library.predict([example.content], activation_fn=torch.nn.Identity())


def figures(
    model: Model, examples: list[Example], scores: list[Any], dense_scores: list[Any]
) -> dict[str, Figure]:
    """The error is that of the raw scores, before any sigmoid."""
    found = np.ravel(scores)
    dense = np.ravel(dense_scores)
    queries = np.array(group_numbers(examples))
    same_best, has_choice = [], []
    for query in np.unique(queries):
        rows = np.flatnonzero(queries == query)
        has_choice.append(len(rows) > 1)
        same_best.append(len(rows) > 1 and found[rows].argmax() == dense[rows].argmax())
    return {
        "agreement": scoring.share(same_best, has_choice),
        "absolute error": scoring.mean(np.abs(found - dense), queries),
    }


TASK = task.Task(
    name="reranker",
    suits=suits,
    takes=(task.PAIRS,),
    load=load,
    split=split,
    compare_with_library=compare_with_predict,
    figures=figures,
)
