"""Numbers for a text or a pair, such as a rating. Agreement is the same order of two examples."""

from typing import Any

import numpy as np

from admm.recipes import scoring
from admm.recipes.hub.examples import Example
from admm.recipes.hub.loading import Model, Source
from admm.recipes.hub.tasks import classifier, task
from admm.recipes.scoring import Figure


def suits(source: Source) -> bool:
    config = source.config
    is_regression = config.problem_type == "regression" or config.num_labels == 1
    return classifier.suits(source) and is_regression


def figures(
    model: Model, examples: list[Example], values: list[Any], dense_values: list[Any]
) -> dict[str, Figure]:
    """The examples are matched at random, each with one other, so the matches are independent.

    Guessing would agree on half of them.
    """
    order = scoring.shuffled(range(len(examples)))
    firsts, seconds = order[0:-1:2], order[1::2]
    found = np.array(values)
    dense = np.array(dense_values)
    signs = np.sign(found[firsts] - found[seconds])
    dense_signs = np.sign(dense[firsts] - dense[seconds])
    return {
        "agreement": scoring.share(np.mean(signs == dense_signs, axis=1)),
        "absolute error": scoring.mean(np.abs(found - dense).mean(axis=1)),
    }


TASK = task.Task(
    name="regression model",
    suits=suits,
    takes=(task.TEXTS, task.PAIRS),
    load=classifier.load,
    compare_with_library=classifier.compare_with_pipeline,
    figures=figures,
)
