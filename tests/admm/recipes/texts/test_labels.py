import numpy as np
import pytest

from admm.recipes.texts import labels

SENTIMENT = "NEGATIVE POSITIVE"
EMOTIONS = {0: "joy", 1: "anger", 2: "fear"}


def id2label(names):
    return dict(enumerate(names.split()))


@pytest.mark.parametrize(
    ("names", "given", "expected"),
    [
        (SENTIMENT, [" positive", "Negative"], [1, 0]),
        (SENTIMENT, ["1.0", 0], [1, 0]),
        (SENTIMENT, ["1.000e+00", "0.000e+00"], [1, 0]),
        ("false true", [True, "FALSE"], [1, 0]),
        ("2 1", [1, 2], [1, 0]),
        ("tabby,cat lion,cat", ["Lion", "tabby"], [1, 0]),
        ("none some", ["none", "some"], [0, 1]),
    ],
)
def test_names_and_numbers_of_classes_need_no_note(capsys, names, given, expected):
    assert labels.classes("a", given, id2label(names)).tolist() == expected
    assert capsys.readouterr().out == ""


def test_a_record_without_a_label_is_counted(capsys):
    found = labels.classes("a", [1, None, " ", 0], id2label(SENTIMENT))
    assert found.tolist() == [1, labels.MISSING, labels.MISSING, 0]
    assert "no label for 2 of its 4" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("names", "given", "message"),
    [
        (SENTIMENT, [1, -1], "'-1'"),
        (SENTIMENT, ["pos", "neg"], "'neg'"),
        (SENTIMENT, [True, False], "'false'"),
        (SENTIMENT, [0.5, 1], "'0.5'"),
        (SENTIMENT, ["NA", 1], "'na'"),
        (SENTIMENT, ["positive", 0], "mixes names and numbers"),
        ("a b c", [3, 1, 2], "'3'"),
        ("tabby,cat lion,cat", ["cat"], "'cat'"),
    ],
)
def test_any_other_label_is_named_and_none_is_used(capsys, names, given, message):
    assert labels.classes("a", given, id2label(names)) is None
    note = capsys.readouterr().out
    assert message in note and "no accuracy" in note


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


@pytest.mark.parametrize(
    ("given", "message"),
    [(["joy", "awe"], "'awe'"), ({"joy": "1", "fear": "0.7"}, "'fear=0.7'"), (-1, "'-1'")],
)
def test_a_set_with_an_unknown_label(capsys, given, message):
    assert labels.label_sets("a", [given], EMOTIONS) is None
    assert message in capsys.readouterr().out
