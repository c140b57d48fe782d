"""Files whose suffix names no format, such as .txt. Most are prose, but some hold records.

Records that are taken for prose would have their labels in their text. So we look for three
kinds of them, and a note tells the user what was found:

    a table with a header     sentence<TAB>label, and then its rows
    labelled lines            A fine film.<TAB>1     or     __label__good A fine film.
    tagged words (CoNLL)      Paris B-LOC, with a blank line after each sentence
"""

import re
from pathlib import Path

from admm.recipes.texts import tables
from admm.recipes.texts.records import Contents, Record, find_key

_SAMPLED_LINES = (
    100  # So many lines from its start, and again from the rest, decide what a file is.
)
_FEWEST_LINES = 10  # Fewer than these could look like records by chance.

_LABEL = r"(?P<label>[+-]?\w[\w.-]{0,29}(?<!\.))"
_LABELLED_LINES = (
    re.compile(r"__label__(?P<label>\S+)\s+(?P<text>.+)"),  # fastText's form.
    re.compile(rf"(?P<text>.*\S) *[\t;|,@]{_LABEL}"),
    re.compile(rf"{_LABEL}(\t|[;|,](?! ))(?P<text>.+)"),
)
_TAGGED_WORD = re.compile(r"\S+([ \t]\S+){0,3}[ \t](O|[BIESLU]-\S+)")


def read(path: Path, content: str) -> Contents:
    """Returns the records that the file turns out to hold, or else its prose as one record."""
    lines = _sampled_lines(content)
    if _names_a_text_column(lines[0]):
        return tables.read(path, content, tables.find_header(path, content, "text"), "text")

    prose = [Record("", content)]
    sample = [line.strip() for line in lines if line.strip()]
    if len(sample) < _FEWEST_LINES:
        return Contents(prose)

    found = (
        _as_tagged_words(path, content, sample)
        or _as_table(path, content, lines)
        or _as_labelled_lines(path, content, sample)
    )
    if found:
        return found._replace(earlier_records=prose)
    if _nearly_all(["\t" in line for line in sample]):
        note = (
            f"{path} looks like a table with no header, and is read as prose. If it is a table, "
            "add a first line that names its columns, with 'text' among them."
        )
        return Contents(prose, note)
    return Contents(prose)


def _sampled_lines(content: str) -> list[str]:
    """Returns the first lines, and then evenly spaced ones: a table may only open a document."""
    lines = content.split("\n")
    step = max(len(lines) // _SAMPLED_LINES, 1)
    return lines[:_SAMPLED_LINES] + lines[_SAMPLED_LINES::step]


def _nearly_all(checks: list[bool]) -> bool:
    return len(checks) > 0 and sum(checks) >= 0.9 * len(checks)


def _is_short_name(cell: str) -> bool:
    return re.fullmatch(r'"?[\w .:-]{0,30}"?', cell) is not None and len(cell.split()) <= 2


def _names_a_text_column(line: str) -> bool:
    """Whether the line is several short names, of which one is "text"."""
    names = re.split(f"[{tables.SEPARATORS}]", line[:1000])
    if len(names) < 2 or not all(_is_short_name(name) for name in names):
        return False
    return find_key(names, "text") is not None


def _as_table(path: Path, content: str, lines: list[str]) -> Contents | None:
    """Reads a table whose header lies below a title, or has no column named "text"."""
    candidates = []
    for lines_above, line in enumerate(lines[: tables.HEADER_LINES]):
        lines_below = [below for below in lines[lines_above + 1 :] if below.strip()]
        for separator in tables.SEPARATORS:
            is_punctuation = separator in ",;" and f"{separator} " in line
            is_markdown = line.startswith("|")
            if separator not in line or is_punctuation or is_markdown:
                continue
            names = tables.split_line(line, separator)
            rows = [tables.split_line(below, separator) for below in lines_below]
            if _is_header(names, rows):
                candidates.append((tables.Header(lines_above, separator), names, rows))
    if not candidates:
        return None

    # A row of group names may stand above the header, so a line with a usual name goes first.
    for header, names, rows in candidates:
        if find_key(names, "text", "label"):
            return _read_table(path, content, header, names, rows)
    return _read_table(path, content, *candidates[0])


def _is_header(names: list[str], rows: list[list[str]]) -> bool:
    """Whether `names` are the names of the columns of `rows`, and not one more row."""
    filled_names = [name for name in names if name.strip()]
    if len(filled_names) < 2 or len(rows) < _FEWEST_LINES - 1:
        return False
    for name in filled_names:
        if not _is_short_name(name) or not name.strip()[0].isalpha():
            return False
    if not _nearly_all([len(row) == len(names) for row in rows]):
        return False
    # "Fine film<TAB>good" could be a header, were it not that "good" comes again below.
    for row in rows:
        repeated = [name for name, cell in zip(names, row, strict=False) if name and name == cell]
        if repeated and row != names:
            return False
    return True


def _read_table(
    path: Path, content: str, header: tables.Header, names: list[str], sampled_rows: list[list[str]]
) -> Contents:
    """Reads a table. If no column is named "text", the one with the most characters stands in."""
    if find_key(names, "text"):
        return tables.read(path, content, header, "text")

    characters = dict.fromkeys(names, 0)
    for row in sampled_rows:
        for name, cell in zip(names, row, strict=False):
            characters[name] += len(cell)
    longest_column = max(names, key=characters.__getitem__)

    table = tables.read(path, content, header, longest_column)
    for record in table.records:
        record.value["text"] = record.value[longest_column]
    note = (
        f"{path} is read as a table with its text in {longest_column!r}. --text_column names "
        "another column."
    )
    return Contents(table.records, f"{note} Also, {table.note}" if table.note else note)


def _as_labelled_lines(path: Path, content: str, sample: list[str]) -> Contents | None:
    """Reads lines that each begin or end with one of a few labels, and have no header."""
    for pattern in _LABELLED_LINES:
        matches = [pattern.fullmatch(line) for line in sample]
        labels = {match["label"] for match in matches if match}
        labels_recur = len(labels) <= len(sample) // 2
        if labels_recur and _nearly_all([match is not None for match in matches]):
            note = (
                f"each line of {path} is read as a text and a label, such as {min(labels)!r}. "
                "If that is wrong, add a first line that names the columns."
            )
            return Contents(_labelled_records(content, pattern), note)
    return None


def _labelled_records(content: str, pattern: re.Pattern[str]) -> list[Record]:
    records = []
    for number, line in enumerate(content.split("\n"), 1):
        match = pattern.fullmatch(line.strip())
        columns = match.groupdict() if match else {"text": line}
        records.append(Record(f"line {number}", columns))
    return records


def _as_tagged_words(path: Path, content: str, sample: list[str]) -> Contents | None:
    """Reads the sentences of a file in CoNLL's form, without their tags."""
    if not _nearly_all([_TAGGED_WORD.fullmatch(line) is not None for line in sample]):
        return None
    records = []
    for number, sentence in enumerate(re.split(r"\n\s*\n", content), 1):
        words = [line.split()[0] for line in sentence.split("\n") if line.strip()]
        if words != ["-DOCSTART-"]:
            records.append(Record(f"sentence {number}", " ".join(words)))
    return Contents(records, f"{path} is read as one word on each line. Its tags are not used.")
