"""Records in CSV and TSV: finding the header, and telling quoted cells from stray quotes."""

import csv
from pathlib import Path
from typing import NamedTuple

from admm.jobs.errors import UserError
from admm.recipes.texts.records import Contents, MissingColumn, Record, find_columns, same_name

SUFFIXES = (".csv", ".tsv")
SEPARATORS = ",;\t|"
HEADER_LINES = 10  # The header is among the first lines. A spreadsheet may put a title above it.
_SUSPICIOUS_LINES = 5  # A quoted cell that holds so many rows of its own table is worth a note.


class Header(NamedTuple):
    lines_above: int
    separator: str


class _Row(NamedTuple):
    cells: list[str]
    first_line: int  # Counted from 1. A quoted cell may hold line breaks, so a row may span lines.
    last_line: int


def find_header(path: Path, content: str, text_column: str) -> Header:
    """Finds the first line that names the columns in `text_column`, and its separator."""
    lines = content.split("\n", HEADER_LINES)[:HEADER_LINES]
    # A header of one name shows no separator. Then Excel's "sep=;" decides, or else the suffix.
    if lines[0].lower().startswith("sep="):
        default_separator = lines[0][4:5]
    else:
        default_separator = "\t" if path.suffix.lower() == ".tsv" else ","

    for lines_above, line in enumerate(lines):
        commonest_first = sorted(default_separator + SEPARATORS, key=line.count, reverse=True)
        for separator in commonest_first:
            if find_columns(split_line(line, separator), text_column):
                return Header(lines_above, separator)
    raise MissingColumn(
        f"{path} has no column {text_column!r}; its first line is {lines[0][:200]!r}. Name the "
        "column with the text as --text_column, or add a first line that names the columns."
    )


def split_line(line: str, separator: str) -> list[str]:
    """Returns the cells of one line on its own. If its quotes do not pair up, they are text."""
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return line.split(separator)


def read(path: Path, content: str, header: Header, text_column: str) -> Contents:
    """Reads the rows below the header.

    Spreadsheets put quotes around a cell that holds a separator or a line break. Many programs
    that write TSV do not, and there a quote is just text. If such a file is read by the
    spreadsheets' rules, a quote that opens in one row swallows all rows until the next quote:

        "It began well.     1
        The middle dragged. 0
        So it ended."       1

    We tell that from a real quoted cell by its lines, each of which is a whole row.
    """
    lines = content.split("\n")
    is_tsv = header.separator == "\t"

    def as_records(rows: list[_Row]) -> list[Record]:
        return _records(path, rows, header.separator, text_column)

    try:
        rows = _rows(path, lines, header, has_quoting=True)
    except UserError:
        if not is_tsv:
            raise
        return Contents(as_records(_rows(path, lines, header, has_quoting=False)))

    width = len(rows[0].cells)
    joined_rows = [row for row in rows if _hides_separators(row, width)]
    swallowing_rows = [row for row in joined_rows if _has_whole_rows(row, lines, header, width)]
    if is_tsv and width > 1 and swallowing_rows and swallowing_rows == joined_rows:
        note = (
            f"the quote in {path}, line {swallowing_rows[0].first_line}, does not close in its "
            "cell, so all quotes in the file are read as text."
        )
        plain_rows = _rows(path, lines, header, has_quoting=False)
        return Contents(as_records(plain_rows), note, earlier_records=as_records(rows))

    # Commas are common in text, so in CSV the same sign proves nothing. The user has to look.
    for row in swallowing_rows:
        if row.last_line - row.first_line + 1 >= _SUSPICIOUS_LINES:
            note = (
                f"a quote in {path} makes one record of lines {row.first_line} to "
                f"{row.last_line}, which look like rows. If they are, remove that quote."
            )
            return Contents(as_records(rows), note)
    return Contents(as_records(rows))


def _rows(path: Path, lines: list[str], header: Header, has_quoting: bool) -> list[_Row]:
    """Parses the header and all lines below it."""
    csv.field_size_limit(2**31 - 1)  # By default, a cell of over 128 KB is an error.
    reader = csv.reader(
        (line + "\n" for line in lines[header.lines_above :]),
        delimiter=header.separator,
        quoting=csv.QUOTE_MINIMAL if has_quoting else csv.QUOTE_NONE,
        skipinitialspace=True,
        strict=True,
    )
    rows = []
    first_line = header.lines_above + 1
    try:
        for cells in reader:
            last_line = header.lines_above + reader.line_num
            rows.append(_Row(cells, first_line, last_line))
            first_line = last_line + 1
    except csv.Error as error:
        raise UserError(
            f"{path} is not whole CSV: {error}. Look for a lone quote in line {first_line}."
        ) from None
    return rows


def _hides_separators(row: _Row, width: int) -> bool:
    """Whether quotes have joined several lines into this row, or several of its cells into one."""
    if row.last_line > row.first_line:
        return True
    return len(row.cells) < width and any("\t" in cell for cell in row.cells)


def _has_whole_rows(row: _Row, lines: list[str], header: Header, width: int) -> bool:
    """Whether nearly each of the row's lines has as many cells as the header."""
    filled_lines = [line for line in lines[row.first_line - 1 : row.last_line] if line]
    whole_rows = sum(line.count(header.separator) == width - 1 for line in filled_lines)
    return whole_rows >= 0.8 * len(filled_lines)


def _records(path: Path, rows: list[_Row], separator: str, text_column: str) -> list[Record]:
    """Names the cells of each row after the header, which is `rows[0]`."""
    names = rows[0].cells
    for wanted in text_column.split(","):
        if sum(same_name(name, wanted) for name in names) > 1:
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
