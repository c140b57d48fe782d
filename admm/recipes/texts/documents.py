"""The texts and labels in a file: prose, or records in CSV, TSV, JSON, JSON Lines or Parquet.

`formats` turns a file into records. This module takes the columns that the user named from each.
"""

import contextlib
import os
from pathlib import Path
from typing import Any, NamedTuple

from admm.jobs.errors import UserError
from admm.recipes.texts import downloads, formats, prose
from admm.recipes.texts.formats import MissingColumn, Record, find_columns, find_key


class Texts(NamedTuple):
    """The examples in a file. All of the lists have the same length.

    Attributes:
      texts: The text of each record that has one, or the first of its two. Prose is one record.
      labels: Each label as it stands in the file, or None for a record without one. The list is
        None if no record has a label. `labels.py` matches them to a model's classes.
      paired: The second text of each pair, such as a passage or a context. None for single texts.
    """

    texts: list[str]
    labels: list[Any] | None
    paired: list[str] | None = None

    @property
    def is_prose(self) -> bool:
        return len(self.texts) == 1 and self.paired is None


def read(path: Path, text_column: str = "") -> list[str]:
    """Returns the text of each record that has one. A pair is joined by a line break."""
    return joined_pairs(read_labelled(path, text_column))


def joined_pairs(found: Texts) -> list[str]:
    """Returns one string for each record."""
    if found.paired is None:
        return found.texts
    return [f"{first}\n{second}" for first, second in zip(found.texts, found.paired, strict=True)]


def read_labelled(path: Path, text_column: str = "", label_column: str = "") -> Texts:
    """Reads the texts in a file, with their labels.

    Args:
      path: A file in any of the formats.
      text_column: The column with the text, or two with a comma between for pairs. By default
        it is "text", or a chat.
      label_column: The column with the labels, or one column for each class with commas between.
        By default it is "label" or "labels", if there is one.
    """
    notes: list[str] = []
    try:
        records = formats.read(path, text_column, label_column, notes)
        found = _texts(path, records, text_column, label_column)
    except UserError as error:
        if f"{path} {formats.EXCERPT}" in notes:
            raise type(error)(f"{error} The file {formats.EXCERPT}") from None
        raise
    if not found.texts:
        raise UserError(f"{path} holds no text.")
    for note in notes:  # Only now, since `read_other` may try several times.
        print(f"Note: {note}")
    return found


def listed(names: str) -> list[str]:
    """Splits a list of texts at its commas."""
    if os.path.isfile(os.path.expanduser(names)):
        return [names]  # The name of one file may have a comma in it.
    return [name.strip() for name in names.split(",") if name.strip()]


def read_as_one(
    names: str, text_column: str, stack: contextlib.ExitStack, label_column: str = ""
) -> Texts:
    """Reads the files or public texts of --text, one after the other."""
    paths = [downloads.text(name, stack) for name in listed(names)]
    parts = [read_labelled(path, text_column, label_column) for path in paths]
    if not parts:
        raise UserError(f"--text={names} names no text.")
    if len(parts) == 1:
        return parts[0]
    if len({part.paired is None for part in parts}) > 1:
        raise UserError("Some files of --text hold pairs, and others single texts. Give one kind.")
    if all(part.is_prose for part in parts):
        return Texts(["\n".join(part.texts[0] for part in parts)], None)

    texts, labels, paired = [], [], []
    for part in parts:
        own_texts = prose.lines(part.texts[0]) if part.is_prose and not part.labels else part.texts
        texts += own_texts
        labels += part.labels or [None] * len(own_texts)
        paired += part.paired or []
    has_labels = any(part.labels for part in parts)
    return Texts(texts, labels if has_labels else None, paired or None)


def read_others(
    names: str, text_column: str, stack: contextlib.ExitStack, label_column: str = ""
) -> dict[str, Texts]:
    """Reads the files or public texts of --eval_text, and returns them by their titles."""
    found: dict[str, Texts] = {}
    for name in listed(names):
        title = Path(name).name
        if title in found:  # Files of one name in different folders.
            # Titles go into the results, which must hold no path of this machine.
            is_absolute = Path(name).expanduser().is_absolute()
            title = f"{title} ({len(found) + 1})" if is_absolute else name
        found[title] = read_other(downloads.text(name, stack), text_column, label_column)
    return found


def read_other(path: Path, text_column: str, label_column: str = "") -> Texts:
    """Reads a file that need not have the columns that were named for --text."""
    with contextlib.suppress(MissingColumn):
        return read_labelled(path, text_column, label_column)
    try:
        return read_labelled(path, text_column)
    except MissingColumn as error_for_named_column:
        with contextlib.suppress(MissingColumn):
            return read_labelled(path)
        raise error_for_named_column


def passages(found: Texts, max_tokens: int) -> list[str]:
    """Returns the text of each example: a record as it is, or a line of prose, in pieces."""
    if not found.is_prose:
        return found.texts
    pieces = []
    for line in prose.lines(found.texts[0]):
        pieces += prose.pieces(line, max_tokens)
    return pieces


def _texts(path: Path, records: list[Record], text_column: str, label_column: str) -> Texts:
    """Takes the texts and the label from each record. One with an empty text is left out."""
    first_texts = []
    second_texts = []
    found_labels = []
    for record in records:
        values = _text_values(path, record, text_column)
        label = _label(record, label_column)
        for example, example_label in _examples(values, label):
            texts = [_as_text(path, record, value) for value in example]
            if all(texts):
                first_texts.append(texts[0])
                second_texts += texts[1:]
                found_labels.append(example_label)

    if label_column and not _any_has(records, label_column):
        raise MissingColumn(f"{path} has no {label_column!r}. Check --label_column.")
    has_labels = any(label is not None for label in found_labels)
    return Texts(first_texts, found_labels if has_labels else None, second_texts or None)


def _any_has(records: list[Record], column: str) -> bool:
    for record in records:
        if isinstance(record.value, dict) and find_columns(record.value, column):
            return True
    return False


def _text_values(path: Path, record: Record, text_column: str) -> list[Any]:
    """Returns what a record holds in its one or two columns of text."""
    if not isinstance(record.value, dict):
        if "," in text_column:
            raise MissingColumn(f"{path}, {record.place}, has no columns, so it is no pair.")
        return [record.value]

    if text_column:
        keys = find_columns(record.value, text_column)
    else:
        key = find_key(record.value, "text", *formats.CHAT_COLUMNS)
        keys = None if key is None else [key]
    if keys is None:
        raise MissingColumn(
            f"{path}, {record.place}, has no {text_column or 'text'!r}, but "
            f"{', '.join(record.value)[:200]}. Name the one with the text as --text_column."
        )
    if len(keys) > 2:
        raise UserError(f"--text_column names {len(keys)} columns, but a model reads one or two.")
    return [record.value[key] for key in keys]


def _label(record: Record, label_column: str) -> Any:
    """Returns a record's label, a dict of them if several columns are named, or None."""
    if not isinstance(record.value, dict):
        return None
    keys = find_columns(record.value, label_column or find_key(record.value, "label") or "labels")
    if keys is None:
        return None

    cells = {key: record.value[key] for key in keys}
    if all(_is_blank(cell) for cell in cells.values()):
        return None
    return cells if len(keys) > 1 else cells[keys[0]]


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _examples(values: list[Any], label: Any) -> list[tuple[list[Any], Any]]:
    """Returns the values and the label of each example in a record.

    Most records are one example. A query with a list of passages gives a pair for each passage:

        ["q", ["a", "b"]], [1, 0]   ->   (["q", "a"], 1), (["q", "b"], 0)
    """
    if len(values) == 1:
        return [(values, label)]
    query, candidates = values
    if not isinstance(candidates, list) or any(_is_turn(entry) for entry in candidates):
        return [(values, label)]

    has_label_for_each = isinstance(label, list) and len(label) == len(candidates)
    examples = []
    for number, passage in enumerate(candidates):
        examples.append(([query, passage], label[number] if has_label_for_each else None))
    return examples


def _as_text(path: Path, record: Record, value: Any) -> str:
    text = _chat_as_text(value)
    if text is None:
        raise UserError(
            f"{path}, {record.place}, holds {str(value)[:60]}, which is not text or a chat."
        )
    return formats.normalize(text).strip()


def _chat_as_text(value: Any) -> str | None:
    """Returns a string as it is, a chat with one turn on each line, and None for anything else.

    A chat is a list of turns, such as {"role": "user", "content": "Hi"}. The content of a turn
    may itself be a list of parts, such as {"type": "text", "text": "Hi"}.
    """
    if value is None:
        return ""
    if isinstance(value, str):
        return value
    if isinstance(value, dict):
        key = find_key(value, "content", "value", "text")
        if key is not None:
            return _chat_as_text(value[key])
        if "role" in value or "type" in value:
            return ""  # An image, or a call of a tool.
        return None
    if isinstance(value, list):
        parts = [_chat_as_text(part) for part in value]
        if None in parts:
            return None
        return "\n".join(part for part in parts if part)
    return None


def _is_turn(value: Any) -> bool:
    """Whether `value` names its speaker, as a turn of a chat does."""
    return isinstance(value, dict) and ("role" in value or "from" in value)
