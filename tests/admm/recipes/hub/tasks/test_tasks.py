"""Each task's agreement, on outputs whose right figure can be counted by hand."""

import itertools
import types

import numpy as np
import pytest
from sentence_transformers import util

from admm.recipes import scoring
from admm.recipes.hub.models.examples import Example
from admm.recipes.hub.tasks import tokens
from admm.recipes.hub.tasks.classifiers import CLASSIFIER, MULTI_LABEL, REGRESSION
from admm.recipes.hub.tasks.ranking import EMBEDDER, RERANKER, RETRIEVER
from tests.admm.recipes.hub import tiny

pytestmark = pytest.mark.slow

MODEL = types.SimpleNamespace(
    library=types.SimpleNamespace(similarity=util.cos_sim),
    source=types.SimpleNamespace(config=types.SimpleNamespace(id2label=tiny.TAGS)),
)


def values(task, examples, found, dense):
    figures = task.figures(MODEL, examples, list(np.array(found)), list(np.array(dense)))
    assert next(iter(figures)) == "agreement"
    return {name: pytest.approx(figure.value, abs=1e-6) for name, figure in figures.items()}


def test_a_classifiers_accuracy_leaves_out_the_examples_without_a_label():
    examples = [Example("", label=label) for label in (0, 0, -1, 1)]
    figures = values(CLASSIFIER, examples, [[1, 0], [0, 1], [0, 1], [0, 1]], [[1, 0]] * 4)
    assert (figures["agreement"], figures["accuracy"]) == (1 / 4, 2 / 3)


def test_labels_agree_as_a_set_and_not_by_the_likeliest():
    examples = [Example("", label=np.array(row)) for row in ([1, 1, 0], [np.nan] * 3)]
    figures = values(MULTI_LABEL, examples, [[30, 1, -1], [30, -1, 2]], [[30, -1, -1], [30, -2, 1]])
    assert (figures["agreement"], figures["accuracy"]) == (1 / 2, 1)
    assert MULTI_LABEL.answers(MODEL, None, np.array([3, -1, 2])) == {("O",), ("I-PER",)}


def test_a_regression_agrees_on_the_order(rng):
    dense, examples = rng.normal(size=(2000, 1)), [Example("")] * 2000
    assert values(REGRESSION, examples, dense + 3, dense) == {"agreement": 1, "absolute error": 3}
    assert values(REGRESSION, examples, -dense, dense)["agreement"] == 0
    # With as much noise as signal, Kendall's τ is (2 / π) asin √½ = ½.
    noisy = REGRESSION.figures(MODEL, examples, dense + rng.normal(size=(2000, 1)), dense)
    assert noisy["agreement"].low < 0.75 < noisy["agreement"].high


def test_a_reranker_agrees_on_each_query_that_has_a_choice():
    examples = [Example("", group=query) for query in "abcabb"]
    figures = values(RERANKER, examples, [1, 5, 9, 0, 6, 0], [2, 6, 9, 1, 5, 0])
    assert figures == {"agreement": 1 / 2, "absolute error": 4 / 6}


def test_a_high_cosine_does_not_hide_lost_neighbours(rng):
    dense, found = 30 + rng.normal(size=(2, 200, 16))
    examples = [Example("")] * 200
    figures = EMBEDDER.figures(MODEL, examples, found, dense)
    assert figures["cosine"].value > 0.99 and 0.02 < figures["agreement"].value < 0.15
    assert values(EMBEDDER, examples, 2 * dense[:, ::-1], dense)["agreement"] == 1


def test_a_retriever_agrees_on_the_best_passage():
    examples = [Example("", group=group, role="document") for group in "ab"]
    examples += [Example("", label=[group], group=group, role="query") for group in "aabb"]
    passages = [[1.0, 0], [0, 1]]
    dense = [*passages, [2, 1], [1, 2], [1, 2], [1, 2]]
    found = [*passages, [2, 1], [2, 1], [2, 1], [1, 2]]
    figures = values(RETRIEVER, examples, found, dense)
    assert (figures["agreement"], figures["recall"]) == (2 / 4, 3 / 4)


@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ("B-PER I-PER O I-LOC B-LOC", {(0, 1, "PER"), (3, 3, "LOC"), (4, 4, "LOC")}),
        (
            "B-A E-A I-A S-A I-B I-A",
            {(0, 1, "A"), (2, 2, "A"), (3, 3, "A"), (4, 4, "B"), (5, 5, "A")},
        ),
        ("NOUN NOUN O NOUN", {(0, 1, "NOUN"), (3, 3, "NOUN")}),
    ],
)
def test_tags_give_entities(tags, expected):
    assert tokens.entities(tags.split()) == expected


def test_entities_agree_by_f1_on_the_first_tokens_of_words():
    example = Example("", {"starts_word": np.array([0, 1, 0, 1, 1, 1, 0], bool)})
    dense = [3, 1, 0, 2, 0, 3, 0]  # PER in words 0 and 1, and LOC in word 3.
    found = [0, 1, 3, 1, 0, 3, 1]  # The first falls into two.
    assert values(tokens.TAGGER, [example], [found], [dense]) == {"agreement": 2 * 1 / (3 + 2)}
    answers = [[tokens.TAGGER.answers(MODEL, example, np.array(tags))] for tags in (found, dense)]
    assert scoring.answers_by_class(*answers) == {"LOC": [1, 1], "PER": [0, 2]}


def test_the_answer_is_the_best_span_of_the_passage(rng):
    in_passage = (np.arange(50) >= 6) & (np.arange(50) < 49)
    example = Example("", {"input_ids": np.arange(50), "in_passage": in_passage})
    spans = itertools.combinations_with_replacement(range(6, 49), 2)
    spans = [(start, end) for start, end in spans if end - start < 30]
    for logits in rng.normal(size=(30, 2, 56)):
        start, end = max(spans, key=lambda span: logits[0, span[0]] + logits[1, span[1]])
        assert tokens.answer(example, logits) == list(range(start, end + 1))
