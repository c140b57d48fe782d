"""The kinds of model that `hub` takes. Each has a file, which ends with its `Task`."""

import warnings

from admm.jobs.errors import UserError
from admm.recipes.hub.loading import Source
from admm.recipes.hub.tasks import (
    answers,
    classifier,
    embedder,
    entities,
    image_classifier,
    language_model,
    multi_label,
    regression,
    reranker,
    retrieval,
)
from admm.recipes.hub.tasks.task import PAIRS, PICTURES, TEXTS, Task

# A model gets the first task that suits it and takes the user's kind of input.
TASKS = (
    reranker.TASK,
    multi_label.TASK,
    regression.TASK,
    classifier.TASK,
    embedder.TASK,
    retrieval.TASK,
    entities.TASK,
    answers.TASK,
    language_model.TASK,
    image_classifier.TASK,
)
HOW_TO_GIVE = {
    TEXTS: "--text, with one name or none in --text_column",
    PAIRS: "--text, with two columns as in --text_column=query,passage",
    PICTURES: "--images=FOLDER",
}


def choose(source: Source, given: str) -> Task:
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
        raise UserError(f"{source.name} reads {needed}, so it needs {HOW_TO_GIVE[needed]}.")
    if given == TEXTS and (reranker.TASK in suitable or classifier.infers_entailment(source)):
        warnings.warn(
            f"{source.name} seems to be made for pairs of texts, but gets single ones, so the "
            "figures may not hold for pairs. Name two columns, as in --text_column=query,passage.",
            stacklevel=1,
        )
    return usable[0]
