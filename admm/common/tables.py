"""Text in aligned columns. Every table of the project is printed here."""

from collections.abc import Container, Mapping, Sequence


def format_table(
    rows: Sequence[Sequence[str]],
    right: Container[int] = (),
    rules: Container[int] = (),
    markdown: bool = False,
) -> str:
    """Aligns `rows`, of which the first is the header.

    Args:
      rows: the cells, as text.
      right: the numbers of the columns that are aligned to the right.
      rules: the numbers of the rows that get a line above them.
      markdown: whether to draw the borders of a Markdown table.
    """
    narrowest = 3 if markdown else 0  # Markdown needs three dashes below a header.
    widths = [max(narrowest, *map(len, column)) for column in zip(*rows, strict=True)]

    def line(row: Sequence[str]) -> str:
        cells = []
        for column, (cell, width) in enumerate(zip(row, widths, strict=True)):
            cells.append(cell.rjust(width) if column in right else cell.ljust(width))
        if markdown:
            return f"| {' | '.join(cells)} |"
        return "  ".join(cells).rstrip()

    dashes = line(["-" * width for width in widths])
    lines = []
    for number, row in enumerate(rows):
        if markdown and number == 1:
            lines.append(dashes)
        elif number in rules:
            lines.append("-" * len(dashes))
        lines.append(line(row))
    return "\n".join(lines)


def table(rows: Sequence[Mapping[str, object]]) -> str:
    """The keys of the first row are the header."""
    cells = [list(rows[0])]
    for row in rows:
        cells.append([_cell(value) for value in row.values()])
    return format_table(cells, markdown=True)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if value >= 100 else f"{value:#.3g}"
    if isinstance(value, int):
        return f"{value:,}"
    return str(value).replace("|", r"\|")
