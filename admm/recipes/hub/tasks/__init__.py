"""The kinds of model that `hub` takes. Each is a `HubTask`, and a new one joins `TASKS`."""

import warnings

from admm.jobs.errors import UserError
from admm.recipes.hub.models.loading import Source
from admm.recipes.hub.tasks import classifiers, ranking, tokens
from admm.recipes.hub.tasks.task import PAIRS, PICTURES, TEXTS, HubTask

# A model gets the first task that suits it and takes the user's kind of input.
TASKS = (
    ranking.RERANKER,
    classifiers.MULTI_LABEL,
    classifiers.REGRESSION,
    classifiers.CLASSIFIER,
    ranking.EMBEDDER,
    ranking.RETRIEVER,
    tokens.TAGGER,
    tokens.ANSWERER,
    tokens.LANGUAGE_MODEL,
    classifiers.IMAGE_CLASSIFIER,
)
_HOW_TO_GIVE = {
    TEXTS: "--text, with one name or none in --text_column",
    PAIRS: "--text, with two columns as in --text_column=query,passage",
    PICTURES: "--images=FOLDER",
}


def choose(source: Source, given: str) -> HubTask:
    """Returns the task for a model, where `given` is TEXTS, PAIRS or PICTURES."""
    suitable = [task for task in TASKS if task.suits(source)]
    if not suitable:
        raise UserError(
            f"{source.name} is a {source.saved_as or source.architecture}, which `hub` has no "
            "task for. docs/hub.md lists its tasks, and `admm.from_torch` takes any module."
        )
    usable = [task for task in suitable if given in task.takes]
    if not usable:
        needed = suitable[0].takes[0]
        raise UserError(f"{source.name} reads {needed}, so it needs {_HOW_TO_GIVE[needed]}.")
    if given == TEXTS and (
        ranking.is_cross_encoder(source) or classifiers.infers_entailment(source)
    ):
        raise UserError(f"{source.name} reads {PAIRS}, so it needs {_HOW_TO_GIVE[PAIRS]}.")
    if given == TEXTS and ranking.RERANKER in suitable:  # Nothing tells it from a regression model.
        warnings.warn(
            f"{source.name} gets single texts, so it is taken for a regression model. If it is a "
            "reranker, name two columns, as in --text_column=query,passage.",
            stacklevel=1,
        )
    return usable[0]
