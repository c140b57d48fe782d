"""Tables that read well both in a terminal and in Markdown."""

from collections.abc import Mapping, Sequence

from admm import extend


def table(rows: Sequence[Mapping[str, object]]) -> str:
    """The keys of the first row are the header."""
    cells = [list(rows[0])]
    for row in rows:
        cells.append([_cell(value) for value in row.values()])
    return extend.format_table(cells, markdown=True)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if value >= 100 else f"{value:#.3g}"
    if isinstance(value, int):
        return f"{value:,}"
    return str(value).replace("|", r"\|")
