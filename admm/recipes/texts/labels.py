"""From the labels in a file to what a model predicts: a class, or a set of classes.

A label is a class's name, or its number from 0. Labels only add a score, so any other gets a note
that names it, and the run goes on without them.

In all functions, `name` names the file in notes, `labels` has an entry for each record or is
None, and `id2label` gives the model's name for each class, as in a config of transformers.
"""

import collections
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

MISSING = -1  # The class of a record that has no label.

_TRUTH_VALUES = {"false": 0, "true": 1}


def classes(
    name: str, labels: Sequence[Any] | None, id2label: Mapping[int, str]
) -> np.ndarray | None:
    """Returns each record's class, or `MISSING`. Returns None if the labels cannot be used."""
    if labels is None or len(id2label) == 1:  # A single output is a score, not a class.
        return None
    words = [_word(label) for label in labels]
    class_by_word = _match(name, set(words) - {""}, id2label)
    if not class_by_word:
        return None
    found = np.array([class_by_word.get(word, MISSING) for word in words])
    _note_missing(name, found == MISSING)
    return found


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
        if _word(label) in class_by_name:  # A name may have a comma in it.
            words_by_record[record] = [_word(label)]
        elif _word(label):
            words_by_record[record] = _listed_words(label)
    used = set().union(*words_by_record.values())
    if not used:
        return None

    found = np.full((len(labels), len(id2label)), np.nan)
    has_all_classes = all(len(words) == len(id2label) for words in words_by_record.values())
    if has_all_classes and all(_bit(word) is not None for word in used):
        for record, words in words_by_record.items():
            found[record] = [_bit(word) for word in words]
    else:
        class_by_word = _match(name, used, id2label)
        if class_by_word is None:
            return None
        for record, words in words_by_record.items():
            found[record] = 0
            found[record, [class_by_word[word] for word in words]] = 1
    _note_missing(name, np.isnan(found[:, 0]))
    return found


def _match(name: str, words: set[str], id2label: Mapping[int, str]) -> dict[str, int] | None:
    """Gives the class of each word, if all are names of classes or all are numbers of classes.

    Names go first, since a model may call its classes "1" to "5".
    """
    class_by_name = _class_by_name(id2label)
    if words <= class_by_name.keys():
        return {word: class_by_name[word] for word in words}
    numbers = {word for word in words if _number(word) in id2label}
    if words == numbers:
        return {word: int(float(word)) for word in words}

    unknown = words - class_by_name.keys() - numbers
    fault = f"has the label {min(unknown)!r}" if unknown else "mixes names and numbers as labels"
    class_names = ", ".join(list(id2label.values())[:8])
    print(
        f"Note: {name} {fault}, and the model's are {class_names}, or 0 to {len(id2label) - 1}. "
        "So no accuracy is given."
    )
    return None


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


def _word(label: Any) -> str:
    """Spells a label or a class's name in one way: "Very_Good " is "very good", and 1.0 is "1"."""
    if label is None:
        return ""
    return str(label).strip().casefold().replace("_", " ").removesuffix(".0")


def _number(word: str) -> float | None:
    try:
        return float(word)
    except ValueError:
        return None


def _bit(word: str) -> int | None:
    """Reads whether a record has a class: 0 or 1, or None if the word says neither."""
    number = _TRUTH_VALUES.get(word, _number(word))
    return int(number == 1) if number in (0, 1) else None


def _listed_words(label: Any) -> list[str]:
    """Returns the entries of a label that lists several. A table holds such a list as text."""
    if isinstance(label, dict):
        return _marked_columns(label)
    if isinstance(label, list):
        return [_word(entry) for entry in label]
    text = str(label).strip().strip("[]()")
    has_only_numbers = re.fullmatch(r"[\d\s.]*", text) is not None
    entries = text.split() if has_only_numbers else re.split("[,;|]", text)
    return [_word(entry.strip().strip("'\"")) for entry in entries if entry.strip()]


def _marked_columns(cells: Mapping[str, Any]) -> list[str]:
    """Of a column for each class, returns those with a 1. An empty cell counts as 0."""
    words = []
    for column, cell in cells.items():
        bit = _bit(_word(cell) or "0")
        if bit is None:
            words.append(f"{column}={cell}")  # No class has this name, so the note will show it.
        elif bit:
            words.append(_word(column))
    return words


def _note_missing(name: str, is_missing: np.ndarray) -> None:
    if is_missing.any():
        print(
            f"Note: {name} has no label for {is_missing.sum():,} of its {len(is_missing):,} "
            "examples. Scores that need labels leave those out."
        )
