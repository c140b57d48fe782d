"""From a file to its records. The suffix alone names the format:

.csv .tsv               a table: a record for each row below the header
.json .jsonl .ndjson    a record for each value, or for each entry of one document
.parquet                a record for each row
any other               prose: one record, whatever it holds

A run uses a few megabytes. So of a large file only evenly spaced parts are read, and not just
its start, since it may be sorted.
"""

import codecs
import csv
import json
import math
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import charset_normalizer
import numpy as np

from admm.jobs import memory
from admm.jobs.errors import UserError

CHAT_COLUMNS = ("messages", "conversations", "conversation")

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]  # The first that fits is taken.
# charset_normalizer's measure of garbling. Read as Windows-1252, Western European sentences have
# under 0.2, and those in the code pages of Russian, Greek or Chinese typically have over 1.
_MOST_CHAOS = 0.5
_WORD_BEYOND_ASCII = re.compile(r"\w{0,20}[^\x00-\x7f]\w{0,20}")

_MOST_BYTES, _MOST_RECORDS = 64_000_000, 200_000  # That are read of a file.
_PARTS = 200
_BLOCK = 1 << 20  # Bytes.
EXCERPT = "is large, so only parts from all over it are read. Lines are counted within those."
# Memory in bytes. The text is held in several copies, and one emoji makes each four times as large.
_PER_BYTE, _PER_RECORD, _PER_CELL = 24, 1000, 120

_SEPARATORS = ",;\t|"
_HEADER_LINES = 10  # The header is among the first lines. A spreadsheet may put a title above it.
_SUSPICIOUS_LINES = 5  # A quoted cell that holds so many rows of its own table is worth a note.

_START_OF_JSON_VALUE = re.compile(r"[^\s,]")  # Spaces and commas may stand between values.
_HOW_TO_SAVE = "Unpack it if it is an archive, or else save it as UTF-8 text or CSV."
_HOW_TO_NAME = "Records need the suffix .csv, .tsv, .json, .jsonl or .parquet."


class Record(NamedTuple):
    """One row of a table, one value of a JSON file, or the whole of a file of prose."""

    place: str  # For messages, such as "line 7". Prose has none.
    value: Any  # A dict by column, a string, or a list of the turns of a chat.


class MissingColumn(UserError):
    """The file has no column of the name that was asked for."""


def read(path: Path, text_column: str, label_column: str, notes: list[str]) -> list[Record]:
    """Returns the records in a file.

    Args:
      path: The file.
      text_column: As the flag gives it. A table's header is the line that has these names.
      label_column: As the flag gives it. Of Parquet, no other columns are read.
      notes: Receives what the user should know about how the file was read.
    """
    if not path.exists() or path.is_dir():
        raise UserError(f"There is no file {path}.")
    suffix = path.suffix.lower()
    if suffix == ".parquet":
        return _read_parquet(path, text_column, label_column, notes)
    content = _decode(path, notes)
    if suffix in (".json", ".jsonl", ".ndjson"):
        return _read_json(path, content)
    if suffix in (".csv", ".tsv"):
        return _read_table(path, content, text_column or "text", notes)

    if text_column:
        raise MissingColumn(f"{path} is prose, which has no column {text_column!r}. {_HOW_TO_NAME}")
    if _starts_like_records(content):
        notes.append(f"{path} is read as prose, with any keys and labels in it. {_HOW_TO_NAME}")
    return [Record("", content)]


def _starts_like_records(content: str) -> bool:
    """Whether the text opens with JSON, a row of cells, or tags. It only earns a note."""
    start = content[:1000].lstrip()
    first_line = start.partition("\n")[0].strip()
    names = re.split(f"[{_SEPARATORS}]", first_line)
    is_header = len(names) > 1 and find_key(names, "text", "label") is not None
    is_json = re.match(r'\[?\s*\{\s*"', start) is not None
    has_tags = re.search(r"^(__label__|-DOCSTART-)|\s[BI]-[A-Z]+$", start, re.MULTILINE) is not None
    return is_json or is_header or has_tags or "\t" in first_line


# Names of columns.


def find_key(keys: Collection[str], *names: str) -> str | None:
    """Returns the key that spells the first of `names` that is among `keys`, or None."""
    for name in names:
        if name in keys:
            return name
        for key in keys:
            if _same_name(key, name):
                return key
    return None


def find_columns(keys: Collection[str], flag: str) -> list[str] | None:
    """Returns the keys that a flag such as "query,passage" names, or None if any is absent.

    A single column may have a comma in its name, so the whole flag is tried too.
    """
    names = flag.split(",")
    found = [find_key(keys, name) for name in names if name.strip()]
    if found and None not in found:
        return [key for key in found if key is not None]
    whole = find_key(keys, flag)
    return None if whole is None else [whole]


def _same_name(key: object, name: str) -> bool:
    """Compares column names, whatever their letter case and the spaces or quotes around them."""
    return str(key).strip().strip('"').casefold() == name.strip().casefold()


# How much is read.


def _require_memory(path: Path, size: int, records: int = 0, cells: int = 0) -> None:
    """Refuses a file whose text of `size` bytes, with its records, would not fit in memory."""
    needed = _PER_BYTE * size + _PER_RECORD * records + _PER_CELL * cells
    memory.require(needed, str(path), "A few megabytes of text are enough.")


def _bytes_to_use(path: Path, notes: list[str]) -> bytes:
    """Returns the whole file, or parts of it that end where lines do."""
    if not path.is_file():  # A pipe.
        return path.read_bytes()
    size, suffix = path.stat().st_size, path.suffix.lower()
    with path.open("rb") as file:
        start = file.read(_BLOCK)
        file.seek(0)
        line_length = len(start) / max(start.count(b"\n"), 1)
        wanted = min(_MOST_BYTES, int(_MOST_RECORDS * line_length))
        # JSON that spreads over lines has no such parts. In UTF-16, a byte 10 need not end a line.
        is_spread = suffix == ".json" or start.partition(b"\n")[0].strip() in (b"{", b"[")
        is_wide = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE))
        if size <= wanted or is_spread or is_wide or b"\n" not in start:
            _require_memory(path, size, 0 if is_spread else int(size / (line_length or 1)))
            return file.read()

        notes.append(f"{path} {EXCERPT}")
        has_quotes = suffix in (".csv", ".tsv")
        parts = []
        for number in range(_PARTS):
            _pass_lines(file, size * number // _PARTS - file.tell(), has_quotes)
            first = file.tell()
            _pass_lines(file, max(wanted // _PARTS, 1), has_quotes)
            parts.append((first, file.tell() - first))
        _require_memory(path, sum(length for _, length in parts))
        return b"".join(os.pread(file.fileno(), length, first) for first, length in parts)


def _pass_lines(file: BinaryIO, distance: int, has_quotes: bool) -> None:
    """Moves on from the start of one record, by at least `distance` bytes, to the start of another.

    A quoted cell may hold line breaks. So in a table, the bytes on the way are read,
    and a line ends a record only after an even number of quotes. If none closes within a megabyte,
    it was a stray one, and the next line break counts.
    """
    if distance <= 0:
        return
    quotes = 0
    if has_quotes:
        for passed in range(0, distance, _BLOCK):
            quotes += file.read(min(_BLOCK, distance - passed)).count(b'"')
    else:
        file.seek(distance, os.SEEK_CUR)
    latest = file.tell() + _BLOCK
    while line := file.readline():
        quotes += has_quotes * line.count(b'"')
        if quotes % 2 == 0 or file.tell() > latest:
            return


# Characters.


def _decode(path: Path, notes: list[str]) -> str:
    """Returns the text of a file, with "\\n" as its only line break."""
    data = _bytes_to_use(path, notes)
    # The library's own choice, `best()`, misreads short files: it takes Windows-1252 for other
    # code pages, and even UTF-8 for Windows-1252. So we ask for all of our encodings that fit.
    matches = charset_normalizer.from_bytes(
        data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    match = min(matches, key=lambda match: _ENCODINGS.index(match.encoding), default=None)
    if match is None or match.encoding == "cp1252":
        _refuse_damaged_utf_8(path, data)
    if match is None or (match.encoding == "cp1252" and match.chaos > _MOST_CHAOS):
        raise UserError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. {_HOW_TO_SAVE}")
    text = str(match)
    if "\0" in text:
        raise UserError(f"{path} holds NUL bytes, so it is no plain text. {_HOW_TO_SAVE}")
    if match.encoding == "cp1252":  # Czech's or Turkish's code page would look just as sound.
        example = next(_WORD_BEYOND_ASCII.finditer(text))[0]
        notes.append(
            f"{path} is read as Windows-1252, as in {example!r}. If that is wrong, use UTF-8."
        )
    return normalize(text)


def _refuse_damaged_utf_8(path: Path, data: bytes) -> None:
    """A file that is UTF-8 but for a few bytes would pass as Windows-1252, and be garbled."""
    text = data.decode("utf-8", errors="replace")
    damaged = text.count("\ufffd")
    whole = len(re.findall(r"[^\x00-\x7f\ufffd]", text))
    if whole > damaged:
        line = text.count("\n", 0, text.find("\ufffd")) + 1
        raise UserError(f"{path} is UTF-8, but line {line} has a byte that is not. Remove it.")


def normalize(text: str) -> str:
    """Makes all line breaks "\\n", and removes byte-order marks, which joined files repeat."""
    if not text.isascii():
        # JSON can spell half of a surrogate pair, which no tokenizer accepts.
        text = re.sub("[\ud800-\udfff]", "\ufffd", text)
        text = text.replace("\ufeff", "")
    return text.replace("\r\n", "\n").replace("\r", "\n")


# CSV and TSV.


class _Header(NamedTuple):
    lines_above: int
    separator: str


class _Row(NamedTuple):
    cells: list[str]
    first_line: int  # Counted from 1. A quoted cell may hold line breaks, so a row may span lines.
    last_line: int


def _read_table(path: Path, content: str, text_column: str, notes: list[str]) -> list[Record]:
    lines = content.split("\n")
    header = _find_header(path, lines[:_HEADER_LINES], text_column)
    # Each row gets all columns of the header, and may have further empty cells.
    width = lines[header.lines_above].count(header.separator) + 1
    cells = len(lines) * width + content.count(header.separator)
    _require_memory(path, len(content), len(lines), cells)
    rows = _rows_by_best_quoting(path, lines, header, notes)
    return _named_cells(path, rows, header.separator, text_column)


def _find_header(path: Path, lines: list[str], text_column: str) -> _Header:
    """Finds the first line that names the columns in `text_column`, and its separator."""
    # A header of one name shows no separator. Then Excel's "sep=;" decides, or else the suffix.
    if lines[0].lower().startswith("sep="):
        default_separator = lines[0][4:5]
    else:
        default_separator = "\t" if path.suffix.lower() == ".tsv" else ","

    for lines_above, line in enumerate(lines):
        # The sort is stable, so the default wins a tie.
        commonest_first = sorted(default_separator + _SEPARATORS, key=line.count, reverse=True)
        for separator in commonest_first:
            if find_columns(_split_line(line, separator), text_column):
                return _Header(lines_above, separator)
    raise MissingColumn(
        f"{path} has no column {text_column!r}; its first line is {lines[0][:200]!r}. Name the "
        "column with the text as --text_column, or add a first line that names the columns."
    )


def _split_line(line: str, separator: str) -> list[str]:
    """Returns the cells of one line on its own. If its quotes do not pair up, they are text."""
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return line.split(separator)


def _rows_by_best_quoting(
    path: Path, lines: list[str], header: _Header, notes: list[str]
) -> list[_Row]:
    """Parses a table, and tells quoted cells from stray quotes.

    Spreadsheets put quotes around a cell that holds a separator or a line break. Many programs
    that write TSV do not, and there a quote is just text. If such a file is read by the
    spreadsheets' rules, a quote that opens in one row swallows all rows until the next quote:

        "It began well.     1
        The middle dragged. 0
        So it ended."       1

    We tell that from a real quoted cell by its lines, each of which is a whole row.
    """
    is_tsv = header.separator == "\t"
    try:
        rows = _rows(path, lines, header, has_quoting=True)
    except UserError:
        if not is_tsv:
            raise
        return _rows(path, lines, header, has_quoting=False)

    width = len(rows[0].cells)
    joined_rows = [row for row in rows if _hides_separators(row, width)]
    swallowing_rows = [row for row in joined_rows if _has_whole_rows(row, lines, header, width)]
    # One real quoted cell among the joined rows shows that the file does use quoting.
    if is_tsv and width > 1 and swallowing_rows and swallowing_rows == joined_rows:
        notes.append(
            f"the quote in {path}, line {swallowing_rows[0].first_line}, does not close in its "
            "cell, so all quotes in the file are read as text."
        )
        return _rows(path, lines, header, has_quoting=False)

    # Commas are common in text, so in CSV the same sign proves nothing. The user has to look.
    for row in swallowing_rows:
        if row.last_line - row.first_line + 1 >= _SUSPICIOUS_LINES:
            notes.append(
                f"a quote in {path} makes one record of lines {row.first_line} to "
                f"{row.last_line}, which look like rows. If they are, remove that quote."
            )
            break
    return rows


def _rows(path: Path, lines: list[str], header: _Header, has_quoting: bool) -> list[_Row]:
    """Parses the header and all lines below it."""
    reader = csv.reader(
        (line + "\n" for line in lines[header.lines_above :]),
        delimiter=header.separator,
        quoting=csv.QUOTE_MINIMAL if has_quoting else csv.QUOTE_NONE,
        skipinitialspace=True,
        strict=True,
    )
    rows = []
    first_line = header.lines_above + 1
    callers_limit = csv.field_size_limit(2**31 - 1)  # By default, a cell may have only 128 KB.
    try:
        for cells in reader:
            last_line = header.lines_above + reader.line_num
            rows.append(_Row(cells, first_line, last_line))
            first_line = last_line + 1
    except csv.Error as error:
        raise UserError(
            f"{path} is not whole CSV: {error}. Look for a lone quote in line {first_line}."
        ) from None
    finally:
        csv.field_size_limit(callers_limit)
    return rows


def _hides_separators(row: _Row, width: int) -> bool:
    """Whether quotes have joined several lines into this row, or several of its cells into one."""
    if row.last_line > row.first_line:
        return True
    return len(row.cells) < width and any("\t" in cell for cell in row.cells)


def _has_whole_rows(row: _Row, lines: list[str], header: _Header, width: int) -> bool:
    """Whether four in five of the row's lines have as many cells as the header."""
    filled_lines = [line for line in lines[row.first_line - 1 : row.last_line] if line]
    whole_rows = sum(line.count(header.separator) == width - 1 for line in filled_lines)
    return whole_rows >= 0.8 * len(filled_lines)


def _named_cells(path: Path, rows: list[_Row], separator: str, text_column: str) -> list[Record]:
    """Names the cells of each row after the header, which is `rows[0]`."""
    names = rows[0].cells
    for wanted in text_column.split(","):
        if sum(_same_name(name, wanted) for name in names) > 1:
            raise UserError(f"{path} has two columns named {wanted!r}.")
    # A spreadsheet may add empty columns on the right.
    width = max(number for number, name in enumerate(names, 1) if name.strip())

    records = []
    for row in rows[1:]:
        if any(cell.strip() for cell in row.cells[width:]):
            raise UserError(
                f"{path}, line {row.last_line}, has more cells than its header. Put quotes around "
                f"text that holds {separator!r}."
            )
        if row.cells == names:  # Files that were joined repeat their header.
            continue
        padded_cells = row.cells + [""] * len(names)
        records.append(
            Record(f"line {row.last_line}", dict(zip(names, padded_cells, strict=False)))
        )
    return records


# JSON, JSON Lines and Parquet.


def _read_json(path: Path, content: str) -> list[Record]:
    """Reads one value on each line, or one document that holds all the records."""
    containers = content.count("{") + content.count("[")
    # Without a key before it, each string in a list may be a record.
    strings = content.count('"') // 2 - 2 * content.count('":')
    _require_memory(path, len(content), containers + max(strings, 0), content.count(","))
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
    return flat_records


def _top_level_values(path: Path, content: str) -> list[Record]:
    """Parses values one after another, however they are spread over lines."""
    decoder = json.JSONDecoder()
    records = []
    start = 0
    end = 0
    line = 1
    while next_value := _START_OF_JSON_VALUE.search(content, end):
        line += content.count("\n", start, next_value.start())
        start = next_value.start()
        try:
            value, end = decoder.raw_decode(content, start)
        except (json.JSONDecodeError, RecursionError) as error:
            raise UserError(f"{path} is not whole JSON: {error}.") from None
        records.append(Record(f"line {line}", value))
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
    if not isinstance(document, dict) or find_key(document, *CHAT_COLUMNS):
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


def _read_parquet(
    path: Path, text_column: str, label_column: str, notes: list[str]
) -> list[Record]:
    """Keeps all rows, or a random half, quarter or less of them as soon as they get too large.

    Their size is not known before: a passage that many rows repeat is stored only once.
    """
    import pyarrow.parquet

    kept: list[tuple[Record, float]] = []  # With the bytes of each.
    kept_bytes = 0.0
    share = 1.0
    rng = np.random.default_rng(0)
    try:
        file = pyarrow.parquet.ParquetFile(path)
        columns = _wanted_columns(file.schema_arrow.names, text_column, label_column)
        # Of a file with very many rows, whole groups of them are passed over.
        spare_factor = file.metadata.num_rows // _MOST_RECORDS
        group_step = max(min(spare_factor, file.num_row_groups // _PARTS), 1)
        groups = range(0, file.num_row_groups, group_step)
        rows_before = 0
        for batch in file.iter_batches(256, groups, columns, use_threads=False):
            places = np.flatnonzero(rng.random(len(batch)) < share)
            row_bytes = batch.nbytes / len(batch)
            _require_memory(path, int(row_bytes * len(places)))
            rows = batch.take(places).to_pylist()
            for place, row in zip(places, rows, strict=True):
                kept.append((Record(f"row {rows_before + place + 1}", row), row_bytes))
            rows_before += len(batch)
            kept_bytes += row_bytes * len(places)
            if kept_bytes > _MOST_BYTES or len(kept) > _MOST_RECORDS:
                kept = [row for row in kept if rng.random() < 0.5]
                share /= 2
                kept_bytes = sum(size for _, size in kept)
    except MemoryError:  # Arrow's own is an `ArrowException` too, and says nothing of the file.
        raise
    except pyarrow.ArrowException as error:
        raise UserError(f"{path} is not whole Parquet: {error}") from error
    _require_memory(path, int(kept_bytes), len(kept))
    if share < 1 or group_step > 1:
        notes.append(f"{path} {EXCERPT}")
    return [record for record, _ in kept]


def _wanted_columns(names: list[str], text_column: str, label_column: str) -> list[str] | None:
    """Returns None, for all columns, if those of the text are absent. The error then lists them."""
    texts = find_columns(names, text_column or find_key(names, "text", *CHAT_COLUMNS) or "text")
    labels = find_columns(names, label_column or find_key(names, "label") or "labels")
    return texts and list(dict.fromkeys(texts + (labels or [])))
