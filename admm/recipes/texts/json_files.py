"""Records in JSON and JSON Lines."""

import json
import re
from pathlib import Path
from typing import Any

from admm.jobs.errors import UserError
from admm.recipes.texts import chats
from admm.recipes.texts.records import Contents, Record, find_key

SUFFIXES = (".json", ".jsonl", ".ndjson")
_OBJECT_START = re.compile(r'(\[\s*)?\{\s*"[^"\n]*"\s*:')  # {"key":  or  [{"key":
_BETWEEN_VALUES = re.compile(r"[\s,]*")


def looks_like_json(content: str) -> bool:
    return _OBJECT_START.match(content) is not None


def read(path: Path, content: str) -> Contents:
    """Reads one value on each line, or one document that holds all the records."""
    records = _top_level_values(path, content)
    if len(records) == 1:
        values = _records_in_document(records[0].value)
        if values is not None:
            records = [Record(f"record {number}", value) for number, value in enumerate(values, 1)]

    flat_records = []
    for record in records:
        if _is_squad_article(record.value):
            flat_records += _squad_questions(record)
        else:
            flat_records.append(record)
    return Contents(flat_records)


def _top_level_values(path: Path, content: str) -> list[Record]:
    """Parses values one after another, however they are spread over lines."""
    decoder = json.JSONDecoder()
    records = []
    start = 0
    line = 1
    while start < len(content):
        try:
            value, end = decoder.raw_decode(content, start)
        except (json.JSONDecodeError, RecursionError) as error:
            raise UserError(f"{path} is not whole JSON: {error}.") from None
        records.append(Record(f"line {line}", value))

        gap = _BETWEEN_VALUES.match(content, end)
        next_start = gap.end() if gap else end
        line += content.count("\n", start, next_start)
        start = next_start
    return records


def _records_in_document(document: Any) -> list[Any] | None:
    """Returns the records in a JSON document, or None if the document is itself one record.

    These all hold the two records {"text": "a"} and {"text": "b"}:

        [{"text": "a"}, {"text": "b"}]                           a list
        {"version": 1, "data": [{"text": "a"}, {"text": "b"}]}   a list under one key
        {"text": ["a", "b"]}                                     columns
        {"text": {"0": "a", "1": "b"}}                           columns, as pandas writes them
    """
    if isinstance(document, list):
        return document
    if not isinstance(document, dict) or find_key(document, *chats.COLUMNS):
        return None

    lists_of_records = [value for value in document.values() if _is_list_of_dicts(value)]
    if len(lists_of_records) == 1:
        return lists_of_records[0]

    columns = []
    for value in document.values():
        if isinstance(value, dict):
            columns.append(list(value.values()))
        elif isinstance(value, list):
            columns.append(value)
        else:
            return None
    if len({len(column) for column in columns}) != 1:
        return None
    rows = zip(*columns, strict=True)
    return [dict(zip(document, row, strict=True)) for row in rows]


def _is_list_of_dicts(value: Any) -> bool:
    return isinstance(value, list) and len(value) > 0 and isinstance(value[0], dict)


def _is_squad_article(value: Any) -> bool:
    """Whether `value` is {"paragraphs": [{"context": ..., "qas": [{"question": ...}]}]}."""
    if not isinstance(value, dict) or not _is_list_of_dicts(value.get("paragraphs")):
        return False
    for paragraph in value["paragraphs"]:
        if not isinstance(paragraph, dict) or not isinstance(paragraph.get("qas"), list):
            return False
        if not all(isinstance(question, dict) for question in paragraph["qas"]):
            return False
    return True


def _squad_questions(article: Record) -> list[Record]:
    """Gives a record for each question, with the columns of its paragraph and its article."""
    records = []
    for paragraph in article.value["paragraphs"]:
        for question in paragraph["qas"]:
            columns = article.value | paragraph | question
            del columns["paragraphs"], columns["qas"]
            records.append(Record(article.place, columns))
    return records
