"""Any number of labels for a text, each by its own sigmoid. Agreement is the same set of labels."""

from typing import Any

import numpy as np
import scipy.special

from admm.recipes import scoring
from admm.recipes.hub.examples import Example
from admm.recipes.hub.loading import Model, Source
from admm.recipes.hub.tasks import classifier, task
from admm.recipes.scoring import Figure
from admm.recipes.texts import labels


def suits(source: Source) -> bool:
    return classifier.suits(source) and source.config.problem_type == "multi_label_classification"


def read_sets(model: Model, name: str, found: Any) -> np.ndarray | None:
    return labels.label_sets(name, found.labels, model.source.config.id2label)


def figures(
    model: Model, examples: list[Example], logits: list[Any], dense_logits: list[Any]
) -> dict[str, Figure]:
    """A label is given if its probability is over a half."""
    given = np.array(logits) > 0
    given_by_dense = np.array(dense_logits) > 0
    errors = np.abs(scipy.special.expit(logits) - scipy.special.expit(dense_logits))
    found = {
        "agreement": scoring.share(np.all(given == given_by_dense, axis=1)),
        "absolute error": scoring.mean(errors.mean(axis=1)),
    }
    is_right = []
    for example, labels_given in zip(examples, given, strict=True):
        if example.label is not None and not np.isnan(example.label).any():
            is_right.append(np.all(labels_given == example.label))
    if is_right:
        found["accuracy"] = scoring.share(is_right)
    return found


TASK = task.Task(
    name="multi-label classifier",
    suits=suits,
    takes=(task.TEXTS, task.PAIRS),
    load=classifier.load,
    labels=read_sets,
    compare_with_library=classifier.compare_with_pipeline,
    figures=figures,
)
