"""Tasks that rank texts: embedders, retrievers and rerankers. sentence-transformers loads them.

Agreement is the same result of a search. The cosine with the dense model's vector would flatter:
some models give all texts nearly one direction.
"""

import collections
from typing import Any

import numpy as np
import scipy.sparse
import torch

from admm.jobs.errors import UserError
from admm.recipes import scoring
from admm.recipes.hub.models import examples, loading
from admm.recipes.hub.models.examples import NO_ROLE, Corpus, Example, Parts, group_numbers
from admm.recipes.hub.models.loading import HubModel, Source, TextSettings
from admm.recipes.hub.tasks import classifiers
from admm.recipes.hub.tasks.task import PAIRS, TEXTS, HubTask
from admm.recipes.scoring import Figure

_NEIGHBOURS = 10
_WRONG = ("0", "0.0", "-1", "false", "no")  # The labels of a passage that does not suit its query.
_NAMES_OF_PROMPTS = {"query": ("query",), "document": ("document", "passage", "corpus")}
_MARKS = ("sentence_transformers", "sbert_ce_default_activation_function")
_CANDIDATES = 10  # The passages that a scored query chooses among.
_MOST_LEARNT_QUERIES = 2000


def is_embedder(source: Source) -> bool:
    return source.saved_as == loading.EMBEDDER


def _load_embedder(source: Source, settings: TextSettings) -> HubModel:
    """Single texts have no role, and get the one prefix that was given or the default prompt."""
    if settings.query_prefix and settings.passage_prefix:
        raise UserError(
            f"{source.name} gets single texts, which take only one prefix. Leave one out, or name "
            "two columns, as in --text_column=query,passage."
        )
    model = loading.sentence_model(source, loading.EMBEDDER, settings.max_tokens)
    prompt = settings.query_prefix or settings.passage_prefix or loading.default_prompt(model)
    return loading.with_prompts(model, {NO_ROLE: prompt})


def _compare_with_encode(
    model: HubModel, example: Example, outputs: list[np.ndarray]
) -> tuple[Any, Any]:
    library = model.library
    encode = {
        NO_ROLE: library.encode,
        "query": library.encode_query,
        "document": library.encode_document,
    }
    [text] = example.content
    return outputs[0], encode[example.role](text, prompt=model.prompts[example.role])


def _similarities(model: HubModel, vectors: Any, other_vectors: Any) -> np.ndarray:
    """Returns [vector, other vector], by the model's own measure, which is usually the cosine."""
    return model.library.similarity(np.array(vectors), np.array(other_vectors)).numpy()


def _same_neighbours(found: np.ndarray, dense: np.ndarray) -> np.ndarray:
    """For each row of two tables of similarities, gives the share of its largest that both have.

    These are ten, but at most half of the row, since all of it would always agree.
    """
    count = max(min(_NEIGHBOURS, found.shape[1] // 2), 1)
    shares = []
    for row, dense_row in zip(found, dense, strict=True):
        nearest = np.argsort(-row)[:count]
        shares.append(np.isin(nearest, np.argsort(-dense_row)[:count]).mean())
    return np.array(shares)


def _cosine(vectors: list[Any], dense_vectors: list[Any]) -> Figure:
    products = np.sum(np.multiply(vectors, dense_vectors), axis=1)
    norms = np.linalg.norm(vectors, axis=1) * np.linalg.norm(dense_vectors, axis=1)
    return scoring.mean(products / norms)


def _neighbour_figures(
    model: HubModel, scored: list[Example], vectors: list[Any], dense_vectors: list[Any]
) -> dict[str, Figure]:
    """Agreement is the share of a text's ten nearest neighbours that stay the same."""
    found = _similarities(model, vectors, vectors)
    dense = _similarities(model, dense_vectors, dense_vectors)
    for table in (found, dense):  # A text is not its own neighbour.
        np.fill_diagonal(table, -np.inf)
    return {
        "agreement": scoring.share(_same_neighbours(found, dense)),
        "cosine": _cosine(vectors, dense_vectors),
    }


EMBEDDER = HubTask(
    name="sentence embedder",
    suits=is_embedder,
    takes=(TEXTS,),
    load=_load_embedder,
    compare_with_library=_compare_with_encode,
    figures=_neighbour_figures,
    min_agreement=0.9,
    searches_split=True,
)


def _load_retriever(source: Source, settings: TextSettings) -> HubModel:
    """Each role gets the user's prefix, or else the model's prompt for it, or else its default."""
    model = loading.sentence_model(source, loading.EMBEDDER, settings.max_tokens)
    prefixes = {"query": settings.query_prefix, "document": settings.passage_prefix}
    prompts = {}
    for role, names in _NAMES_OF_PROMPTS.items():
        choices = [prefixes[role], *map(model.library.prompts.get, names)]
        prompts[role] = next(filter(None, choices), loading.default_prompt(model))
    return loading.with_prompts(model, prompts)


def _read_relevance(model: HubModel, name: str, found: Any) -> np.ndarray | None:
    """Tells of each pair whether its passage is right. It is, unless its label says otherwise."""
    if found.labels is None:
        return None
    return np.array([str(label).strip().casefold() not in _WRONG for label in found.labels])


def _split_for_retriever(model: HubModel, corpus: Corpus) -> Parts:
    """Makes an example of each passage, and one of each query.

    A query's label is the groups of its right passages, and it joins the first of those groups.
    """
    pairs = examples.records(model, corpus, group_column=1)
    right_passages = collections.defaultdict(list)
    for pair in pairs:
        if pair.label is None or pair.label:
            right_passages[pair.content[0]].append(pair.group)
    singles = []
    for pair in pairs:
        query, passage = pair.content
        right = right_passages[query]
        group = right[0] if right else pair.group
        singles.append(Example((query,), label=right, group=group, role="query"))
        singles.append(Example((passage,), group=pair.group, role="document"))
    return examples.split(model, corpus, singles)


def _retrieval_figures(
    model: HubModel, scored: list[Example], vectors: list[Any], dense_vectors: list[Any]
) -> dict[str, Figure]:
    """Each query searches all passages of its split. Agreement is the same best passage.

    Recall is how often that is one which the file pairs it with, and "neighbours" is the share of
    its ten best passages that stay the same.
    """
    is_query = np.array([example.role == "query" for example in scored])
    cosine = _cosine(vectors, dense_vectors)
    if not is_query.any() or np.sum(~is_query) < 2:  # There is nothing to choose.
        return {"agreement": scoring.UNKNOWN_SHARE, "cosine": cosine}

    def search(all_vectors: list[Any]) -> np.ndarray:
        table = np.array(all_vectors)
        return _similarities(model, table[is_query], table[~is_query])

    found = search(vectors)
    dense = search(dense_vectors)
    best = found.argmax(axis=1)
    queries = [example for example in scored if example.role == "query"]
    passages = [example for example in scored if example.role != "query"]
    groups = group_numbers(queries)
    can_be_right = [bool(query.label) for query in queries]
    is_right = [passages[best[number]].group in query.label for number, query in enumerate(queries)]
    return {
        "agreement": scoring.share(best == dense.argmax(axis=1), groups=groups),
        "recall": scoring.share(is_right, can_be_right, groups=groups),
        "neighbours": scoring.share(_same_neighbours(found, dense), groups=groups),
        "cosine": cosine,
    }


RETRIEVER = HubTask(
    name="retriever",
    suits=is_embedder,
    takes=(PAIRS,),
    load=_load_retriever,
    labels=_read_relevance,
    split=_split_for_retriever,
    compare_with_library=_compare_with_encode,
    figures=_retrieval_figures,
    searches_split=True,
)


def is_cross_encoder(source: Source) -> bool:
    """sentence-transformers marks its own, in modules.json or in the configuration."""
    has_mark = any(hasattr(source.config, mark) for mark in _MARKS)
    return source.saved_as == loading.CROSS_ENCODER or has_mark


def _is_reranker(source: Source) -> bool:
    """Tells a reranker from a regression model, though both are classifiers with one output.

    One without a mark is a reranker unless it states a `problem_type`, as a regression model does.
    """
    config = source.config
    if not classifiers.classifies_text(source):
        return source.saved_as == loading.CROSS_ENCODER
    return config.num_labels == 1 and (is_cross_encoder(source) or config.problem_type is None)


def _load_reranker(source: Source, settings: TextSettings) -> HubModel:
    model = loading.sentence_model(source, loading.CROSS_ENCODER, settings.max_tokens)
    if model.library.num_labels != 1:
        raise UserError(
            f"{source.name} is a CrossEncoder whose modules give {model.library.num_labels} "
            "scores, and `hub` ranks by one. `admm.from_torch` takes any module."
        )
    return loading.with_prompts(model, {NO_ROLE: loading.default_prompt(model)})


def _split_for_reranker(model: HubModel, corpus: Corpus) -> Parts:
    """A reranker chooses among passages that a search has found, but a file often has only one.

    So a query gets more: those passages of its split that share the most rare tokens with it.
    """

    def arrange(pairs: list[Example], is_learnt: bool) -> list[Example]:
        if is_learnt:
            return _with_candidates(model, pairs, _MOST_LEARNT_QUERIES, is_learnt)
        return _with_candidates(model, pairs, max(corpus.scored // _CANDIDATES, 2), is_learnt)

    # A file may list hundreds of passages for a query. Those of a search have the best first.
    pairs = []
    passages_so_far: collections.Counter[Any] = collections.Counter()
    for pair in examples.records(model, corpus, group_column=0):
        passages_so_far[pair.group] += 1
        if passages_so_far[pair.group] <= _CANDIDATES:
            pairs.append(pair)
    return examples.split(model, corpus, pairs, arrange=arrange)


def _with_candidates(
    model: HubModel, pairs: list[Example], most_queries: int, is_learnt: bool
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


def _shared_rare_tokens(model: HubModel, queries: list[str], passages: list[str]) -> np.ndarray:
    """Returns [query, passage]: the sum of log(passages / passages with it) over shared tokens."""

    def has_token(some_texts: list[str]) -> scipy.sparse.csr_array:
        table = scipy.sparse.lil_array((len(some_texts), len(model.processor)))
        for number, text in enumerate(some_texts):
            table[number, examples.bare_tokens(model, text)] = 1
        return table.tocsr()

    in_passages = has_token(passages)
    rarity = np.log(len(passages) / np.maximum(in_passages.sum(axis=0), 1))
    return ((has_token(queries) * rarity) @ in_passages.T).toarray()


def _compare_with_predict(
    model: HubModel, example: Example, outputs: list[np.ndarray]
) -> tuple[Any, Any]:
    return outputs[0], model.library.predict([example.content], activation_fn=torch.nn.Identity())


def _reranking_figures(
    model: HubModel, scored: list[Example], scores: list[Any], dense_scores: list[Any]
) -> dict[str, Figure]:
    """Agreement is the same best passage. The error is that of the scores before any sigmoid."""
    found = np.ravel(scores)
    dense = np.ravel(dense_scores)
    queries = np.array(group_numbers(scored))
    same_best, has_choice = [], []
    for query in np.unique(queries):
        rows = np.flatnonzero(queries == query)
        has_choice.append(len(rows) > 1)
        same_best.append(len(rows) > 1 and found[rows].argmax() == dense[rows].argmax())
    return {
        "agreement": scoring.share(same_best, has_choice),
        "absolute error": scoring.mean(np.abs(found - dense), queries),
    }


RERANKER = HubTask(
    name="reranker",
    suits=_is_reranker,
    takes=(PAIRS,),
    load=_load_reranker,
    split=_split_for_reranker,
    compare_with_library=_compare_with_predict,
    figures=_reranking_figures,
)
