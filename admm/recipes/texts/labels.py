"""From the labels in a file to what a model predicts: a class, or a set of classes.

Labels only add a score, so those that do not fit the model get a note and never an error.

In all functions, `name` names the file in notes, `labels` has an entry for each record or is
None, and `id2label` gives the model's name for each class, as in a config of transformers.
"""

import collections
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

MISSING = -1  # The class of a record that has no label.

# How tables spell an empty cell. Such a word is still a label if the model has a class of its name.
_BLANKS = ("", "none", "null", "nan", "na", "n/a", "#n/a")
_HIDDEN = "-1"  # Many public test sets have this in place of every label.
_TRUTH_VALUES = {"false": 0, "true": 1}
_SIGNS = {
    **dict.fromkeys(("-1", "false", "no", "negative", "neg"), -1),
    **dict.fromkeys(("0", "neutral"), 0),
    **dict.fromkeys(("1", "true", "yes", "positive", "pos"), 1),
}


def classes(
    name: str, labels: Sequence[Any] | None, id2label: Mapping[int, str]
) -> np.ndarray | None:
    """Returns each record's class, or `MISSING`. Returns None if the labels cannot be used."""
    if labels is None or len(id2label) == 1:  # A single output is a score, not a class.
        return None
    class_by_name = _class_by_name(id2label)
    words = [_word(label) for label in labels]
    words = [word if word in class_by_name else _as_integer(word) for word in words]
    used = {word for word in words if word in class_by_name or word not in _BLANKS}
    if used <= {_HIDDEN, *_BLANKS}:
        return None

    class_by_word = _exact_match(used, id2label)
    if class_by_word is None:
        class_by_word = _plain_match(used, id2label)
        if class_by_word is None:
            _note_mismatch(name, used, id2label)
            return None
        meanings = [f"{word} as {id2label[class_by_word[word]]}" for word in sorted(class_by_word)]
        print(f"Note: the labels of {name} are read so: {', '.join(meanings[:8])}.")

    found = np.array([class_by_word.get(word, MISSING) for word in words])
    _note_missing(name, found == MISSING)
    return found


def earlier_labels(labels: list[Any] | None, id2label: Mapping[int, str]) -> list[Any] | None:
    """Returns the labels as release a4fe244 used them: `labels` itself, if nothing has changed.

    It took JSON's true and false for numbers, and dropped all labels unless each record had one
    that was a name or a number of a class. A workdir's digest depends on that.
    """
    if labels is None or any(label is None for label in labels):
        return None
    if any(isinstance(label, bool) for label in labels):
        labels = [int(label) if isinstance(label, bool) else label for label in labels]
    words = {_word(label) for label in labels}
    return None if _exact_match(words, id2label) is None else labels


def label_sets(
    name: str, labels: Sequence[Any] | None, id2label: Mapping[int, str]
) -> np.ndarray | None:
    """Returns 0 or 1 for each [record, class], or None if the labels cannot be used.

    A record without a label gets a row of NaN. For the classes joy, anger and fear, all of these
    give the row [1, 0, 1]:

        ["joy", "fear"]    [0, 2]    "joy;fear"    [1, 0, 1]    {"joy": 1, "anger": 0, "fear": 1}
    """
    if labels is None:
        return None
    class_by_name = _class_by_name(id2label)
    words_by_record = {}
    for record, label in enumerate(labels):
        if _word(label) in class_by_name:
            words_by_record[record] = [_word(label)]
        elif _word(label) not in _BLANKS:
            words_by_record[record] = _listed_words(label)
    used = set().union(*words_by_record.values())
    if used <= {_HIDDEN}:
        return None

    found = np.full((len(labels), len(id2label)), np.nan)
    has_all_classes = all(len(words) == len(id2label) for words in words_by_record.values())
    if has_all_classes and used <= {"0", "1", *_TRUTH_VALUES}:
        for record, words in words_by_record.items():
            found[record] = [word in ("1", "true") for word in words]
    else:
        class_by_word = _exact_match(used, id2label)
        if class_by_word is None:
            _note_mismatch(name, used, id2label)
            return None
        for record, words in words_by_record.items():
            found[record] = 0
            found[record, [class_by_word[word] for word in words]] = 1
    _note_missing(name, np.isnan(found[:, 0]))
    return found


def _word(label: Any) -> str:
    """Spells a label or a class's name in one way: "Very_Good " is "very good", and 1.0 is "1"."""
    if label is None:
        return ""
    return str(label).strip().casefold().replace("_", " ").removesuffix(".0")


def _number(word: str) -> float | None:
    try:
        number = float(_TRUTH_VALUES.get(word, word))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _as_integer(word: str) -> str:
    """Spells "+1" and "1.00e+00" as "1". A word that is no whole number stays as it is."""
    number = None if word in _TRUTH_VALUES else _number(word)
    return str(int(number)) if number is not None and number.is_integer() else word


def _listed_words(label: Any) -> list[str]:
    """Returns the entries of a label that lists several. A table holds such a list as text."""
    if isinstance(label, dict):  # A column for each class.
        return [_word(column) for column, value in label.items() if _is_on(value)]
    if isinstance(label, list):
        return [_word(entry) for entry in label]
    text = str(label).strip().strip("[]()")
    has_only_numbers = re.fullmatch(r"[\d\s.]*", text) is not None
    entries = text.split() if has_only_numbers else re.split("[,;|]", text)
    return [_word(entry.strip().strip("'\"")) for entry in entries if entry.strip()]


def _is_on(value: Any) -> bool:
    word = _word(value)
    return _SIGNS.get(word) == 1 or (_number(word) or 0) >= 0.5


def _class_by_name(id2label: Mapping[int, str]) -> dict[str, int]:
    """Finds a class by its whole name, or by one of several, as in ImageNet's "tabby, tabby cat".

    A part that several classes share stands for none of them.
    """
    class_by_whole_name = {_word(name): number for number, name in id2label.items()}
    classes_by_part = collections.defaultdict(list)
    for whole_name, number in class_by_whole_name.items():
        for part in whole_name.split(","):
            classes_by_part[part.strip()].append(number)
    class_by_part = {part: found[0] for part, found in classes_by_part.items() if len(found) == 1}
    return class_by_part | class_by_whole_name


def _class_by_number(id2label: Mapping[int, str]) -> dict[str, int]:
    return {str(number): number for number in range(len(id2label))}


def _exact_match(words: set[str], id2label: Mapping[int, str]) -> dict[str, int] | None:
    """Gives the class of each word, if all are names of classes or all are numbers of classes."""
    for class_by_word in (_class_by_name(id2label), _class_by_number(id2label)):
        if words <= class_by_word.keys():
            return {word: class_by_word[word] for word in words}
    return None


def _plain_match(words: set[str], id2label: Mapping[int, str]) -> dict[str, int] | None:
    """Gives the class of each word, if the labels have another spelling whose meaning is plain."""
    count = len(id2label)
    counted_from_one = {str(number + 1): number for number in range(count)}
    if words == counted_from_one.keys():  # Such as one to five stars.
        return counted_from_one

    # Beside all of the classes, -1 marks a record without a label. With two classes, though,
    # -1, 0 and 1 could as well be negative, neutral and positive.
    class_by_number = _class_by_number(id2label)
    if count > 2 and words == {_HIDDEN, *class_by_number}:
        return class_by_number

    if not words <= _SIGNS.keys() or ("0" in words and "-1" not in words):
        return None
    class_by_sign = _class_by_sign(id2label, words)
    if not all(_SIGNS[word] in class_by_sign for word in words):
        return None
    return {word: class_by_sign[_SIGNS[word]] for word in words}


def _class_by_sign(id2label: Mapping[int, str], words: Collection[str]) -> dict[int, int]:
    """Finds the model's negative (-1), neutral (0) and positive (1) class, as far as it has them.

    Args:
      id2label: The model's name for each class.
      words: The labels in the file, all of which are in `_SIGNS`.
    """
    names = {number: _word(name) for number, name in id2label.items()}
    class_by_sign = {}
    for number, name in names.items():
        if re.match("(not|non)[ -]", name):
            class_by_sign[-1] = number
        elif name in _SIGNS and not name.isdigit():
            class_by_sign[_SIGNS[name]] = number
    if len(names) != 2:
        return class_by_sign

    # Of two classes, the opposite of one is the other: "toxic" beside "not toxic".
    if len(class_by_sign) == 1 and 0 not in class_by_sign:
        [(sign, number)] = class_by_sign.items()
        return {sign: number, -sign: 1 - number}
    # TRUE and 1 are the number of class 1, but "positive" says nothing about "ham" and "spam".
    are_numbers = set(words) <= {"-1", "1", *_TRUTH_VALUES}
    is_unnamed = all(re.fullmatch(r"(label )?\d", name) for name in names.values())
    if not class_by_sign and (are_numbers or is_unnamed):
        return {-1: 0, 1: 1}
    return class_by_sign


def _note_mismatch(name: str, words: set[str], id2label: Mapping[int, str]) -> None:
    unknown = words - _class_by_name(id2label).keys() - _class_by_number(id2label).keys()
    example = min(unknown or words)
    class_names = ", ".join(list(id2label.values())[:8])
    print(
        f"Note: {name} has the label {example!r}, and the model's are {class_names}, or 0 to "
        f"{len(id2label) - 1}. So no accuracy is given."
    )


def _note_missing(name: str, is_missing: np.ndarray) -> None:
    if is_missing.any():
        print(
            f"Note: {name} has no label for {is_missing.sum():,} of its {len(is_missing):,} "
            "examples. Scores that need labels leave those out."
        )
