import numpy as np
import pytest

from admm.recipes.texts import labels

SENTIMENT, UNNAMED, SPAM = "NEGATIVE POSITIVE", "LABEL_0 LABEL_1", "ham spam"
EMOTIONS = {0: "joy", 1: "anger", 2: "fear"}


def id2label(names):
    return dict(enumerate(names.split()))


@pytest.mark.parametrize(
    ("names", "given", "expected"),
    [
        (SENTIMENT, [" positive", "Negative"], [1, 0]),
        (SENTIMENT, ["1.0", 0], [1, 0]),
        ("2 1", [1, 2], [1, 0]),
        ("tabby,cat lion,cat", ["Lion", "tabby"], [1, 0]),
        ("none some", ["none", "some"], [0, 1]),
    ],
)
def test_names_and_numbers_of_classes_need_no_note(capsys, names, given, expected):
    assert labels.classes("a", given, id2label(names)).tolist() == expected
    assert capsys.readouterr().out == ""
    assert labels.earlier_labels(given, id2label(names)) is given


@pytest.mark.parametrize(
    ("names", "given", "expected"),
    [
        (SENTIMENT, [1, -1], [1, 0]),
        (SENTIMENT, ["pos", "neg"], [1, 0]),
        ("POSITIVE NEGATIVE", ["+1", "-1"], [0, 1]),
        (SPAM, ["TRUE", "FALSE"], [1, 0]),
        (UNNAMED, ["yes", "no"], [1, 0]),
        ("entailment not_entailment", ["True", "False"], [0, 1]),
        ("positive negative neutral", [-1, 0, 1], [1, 2, 0]),
        ("a b c", [3, 1, 2], [2, 0, 1]),
        ("a b c", [0, 1, 2, -1], [0, 1, 2, labels.MISSING]),
        (SENTIMENT, [1, None, "NA", 0], [1, labels.MISSING, labels.MISSING, 0]),
    ],
)
def test_other_plain_spellings_are_matched_with_a_note(capsys, names, given, expected):
    assert labels.classes("a", given, id2label(names)).tolist() == expected
    assert capsys.readouterr().out.startswith("Note:")
    assert labels.earlier_labels(given, id2label(names)) is None


@pytest.mark.parametrize(
    ("names", "given"),
    [
        (SENTIMENT, [-1, 0, 1]),
        (SENTIMENT, [-1, 0]),
        (SENTIMENT, [0, 4]),
        (SPAM, ["positive", "negative"]),
        ("a b c", [1, -1]),
        ("tabby,cat lion,cat", ["cat"]),
    ],
)
def test_labels_whose_meaning_is_not_plain_are_not_used(capsys, names, given):
    assert labels.classes("a", given, id2label(names)) is None
    assert "no accuracy" in capsys.readouterr().out


def test_numbers_of_classes_as_numpy_saves_them():
    assert labels.classes("a", ["2.000e+00", "0.000e+00"], EMOTIONS).tolist() == [2, 0]


def test_hidden_labels_are_no_labels(capsys):
    for hidden in (None, [-1, -1, None]):
        assert labels.classes("a", hidden, EMOTIONS) is None
        assert labels.label_sets("a", hidden, EMOTIONS) is None
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    "given",
    [
        [["Joy", "fear"], "anger", []],
        [[0, 2], 1, []],
        ["joy; fear", "anger", "[]"],
        ["['joy', 'fear']", '["anger"]', "[]"],
        ["0,2", "1", "[]"],
        [[1.0, 0.0, 1.0], [False, True, False], [0, 0, 0]],
        ["[1 0 1]", "[0, 1, 0]", "0|0|0"],
        [{"fear": "1", "joy": "TRUE"}, {"anger": 1.0, "joy": ""}, {"joy": "0"}],
    ],
)
def test_sets_of_labels(given):
    found = labels.label_sets("a", [*given, None], EMOTIONS)
    np.testing.assert_array_equal(found, [[1, 0, 1], [0, 1, 0], [0, 0, 0], [np.nan] * 3])


def test_a_set_with_an_unknown_label(capsys):
    assert labels.label_sets("a", [["joy", "awe"]], EMOTIONS) is None
    assert "'awe'" in capsys.readouterr().out
