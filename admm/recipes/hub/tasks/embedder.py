"""A vector for a text. Agreement is the share of its ten nearest neighbours that stay the same.

The cosine with the dense model's vector flatters: some models give all texts nearly one direction.
"""

from typing import Any

import numpy as np

from admm.jobs.errors import UserError
from admm.recipes import scoring
from admm.recipes.hub import sentence_models
from admm.recipes.hub.examples import NO_ROLE, Example
from admm.recipes.hub.loading import Model, Source
from admm.recipes.hub.settings import HubRequest
from admm.recipes.hub.tasks import task
from admm.recipes.scoring import Figure

_NEIGHBOURS = 10


def suits(source: Source) -> bool:
    return source.saved_as == sentence_models.EMBEDDER


def load(source: Source, request: HubRequest) -> Model:
    """Single texts have no role, and get the one prefix that was given or the default prompt."""
    if request.query_prefix and request.passage_prefix:
        raise UserError(
            f"{source.name} gets single texts, which take only one prefix. Leave one out, or name "
            "two columns, as in --text_column=query,passage."
        )
    model = sentence_models.load(source, sentence_models.EMBEDDER, request.max_tokens)
    prompt = request.query_prefix or request.passage_prefix or sentence_models.default_prompt(model)
    return sentence_models.with_prompts(model, {NO_ROLE: prompt})


def compare_with_encode(
    model: Model, example: Example, outputs: list[np.ndarray]
) -> tuple[Any, Any]:
    library = model.library
    encode = {
        NO_ROLE: library.encode,
        "query": library.encode_query,
        "document": library.encode_document,
    }
    [text] = example.content
    return outputs[0], encode[example.role](text, prompt=model.prompts[example.role])


def similarities(model: Model, vectors: Any, other_vectors: Any) -> np.ndarray:
    """Returns [vector, other vector], by the model's own measure, which is usually the cosine."""
    return model.library.similarity(np.array(vectors), np.array(other_vectors)).numpy()


def same_neighbours(found: np.ndarray, dense: np.ndarray) -> np.ndarray:
    """For each row of two tables of similarities, gives the share of its largest that both have.

    These are ten, but at most half of the row, since all of it would always agree.
    """
    count = max(min(_NEIGHBOURS, found.shape[1] // 2), 1)
    shares = []
    for row, dense_row in zip(found, dense, strict=True):
        nearest = np.argsort(-row)[:count]
        shares.append(np.isin(nearest, np.argsort(-dense_row)[:count]).mean())
    return np.array(shares)


def cosine(vectors: list[Any], dense_vectors: list[Any]) -> Figure:
    products = np.sum(np.multiply(vectors, dense_vectors), axis=1)
    norms = np.linalg.norm(vectors, axis=1) * np.linalg.norm(dense_vectors, axis=1)
    return scoring.mean(products / norms)


def figures(
    model: Model, examples: list[Example], vectors: list[Any], dense_vectors: list[Any]
) -> dict[str, Figure]:
    found = similarities(model, vectors, vectors)
    dense = similarities(model, dense_vectors, dense_vectors)
    for table in (found, dense):  # A text is not its own neighbour.
        np.fill_diagonal(table, -np.inf)
    agreement = scoring.share(same_neighbours(found, dense))
    # Earlier releases gave the agreement as "neighbours".
    return {
        "agreement": agreement,
        "cosine": cosine(vectors, dense_vectors),
        "neighbours": agreement,
    }


TASK = task.Task(
    name="sentence embedder",
    suits=suits,
    takes=(task.TEXTS,),
    load=load,
    compare_with_library=compare_with_encode,
    figures=figures,
    searches_split=True,
)
