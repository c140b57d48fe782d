"""The tables and the plot of `experiments.compare_gguf`.

Its record has one row for each file and text. The columns "Model", "Type", "Method", "Run" and
"MB" describe the file, "Text" names the text, and the others hold llama-perplexity's figures.
"""

import json
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from admm import extend
from admm.jobs.errors import UserError

Rows = list[dict[str, Any]]

# The parts of the column "Method".
SAME_TYPES = "llama.cpp in the same types"
PRESET = "llama.cpp's preset"
WITH_IMPORTANCE = ", importance matrix"
CHOSEN_TYPES = ", --megabytes"

RATIO = "KL over llama.cpp's"  # That of its file in the same types, with an importance matrix.


def read(path: Path) -> Rows:
    return json.loads(path.read_bytes())


def check_record(path: Path) -> None:
    """Refuses to write into a file of another kind, such as the results.json of a run."""
    if not path.exists():
        return
    try:
        is_record = all("Model" in row for row in read(path))
    except (ValueError, TypeError):
        is_record = False
    if not is_record:
        raise UserError(f"{path} is no record of compare_gguf. Give another --output.")


def record(path: Path, rows: Rows) -> None:
    """Replaces the rows of this model in the record, and keeps those of other models."""
    models = {row["Model"] for row in rows}
    earlier_rows = read(path) if path.exists() else []
    kept_rows = [row for row in earlier_rows if row["Model"] not in models]
    with extend.atomic_write(path) as file:
        file.write(json.dumps(kept_rows + rows, indent=1).encode() + b"\n")


def table(rows: Rows, figure: str = "KL", labels: Sequence[str] = ("Type", "Method")) -> Rows:
    """Shows one figure, with a row for each file and a column for each text.

    Beside the KL of a file of ours stands its ratio to llama.cpp's, as in "0.0460 (0.55)".

    Args:
      rows: From `read`.
      figure: "KL", "Same top token, %" or "Perplexity".
      labels: The columns that describe a file, before its size.
    """
    texts = list(dict.fromkeys(row["Text"] for row in rows))
    table_rows = []
    for rows_of_file in _by_file(rows):
        first = rows_of_file[0]
        cells = {label: first[label] for label in labels}
        cells["MB"] = f"{first['MB']:,.1f}"
        cells |= dict.fromkeys(texts, "")
        for row in rows_of_file:
            cells[row["Text"]] = row[figure]
            if figure == "KL" and row[RATIO] is not None:
                cells[row["Text"]] = f"{row['KL']:#.3g} ({row[RATIO]:.2f})"
        table_rows.append(cells)
    return table_rows


def plot(rows: Rows) -> Figure:
    """Draws KL against size, with a panel for each model and a curve for each method.

    It leaves out llama.cpp's files in our types, since its presets are what users make.
    """
    models = list(dict.fromkeys(row["Model"] for row in rows))
    methods = list(dict.fromkeys(row["Method"] for row in rows))
    methods = [method for method in methods if not method.startswith(SAME_TYPES)]
    figure = Figure((7, 4.5 * len(models)), layout="constrained")
    panels = figure.subplots(len(models), squeeze=False).ravel()
    for panel, model in zip(panels, models, strict=True):
        rows_of_model = [row for row in rows if row["Model"] == model]
        for number, method in enumerate(methods):
            rows_of_method = [row for row in rows_of_model if row["Method"] == method]
            if rows_of_method:
                _draw_curve(panel, rows_of_method, color=f"C{number}")

        texts = ", ".join(dict.fromkeys(row["Text"] for row in rows_of_model))
        panel.set(title=model, xlabel="File size (MB)", yscale="log")
        panel.set_ylabel(f"KL divergence from the dense model\n(mean of {texts})")
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_minor_locator(NullLocator())
        panel.grid(alpha=0.3)
        panel.legend(loc="upper right", fontsize=8)
    return figure


def _draw_curve(panel: Any, rows: Rows, color: str) -> None:
    """Draws the files of one method. Each is named by its type, unless its size says as much."""
    method = rows[0]["Method"]
    points = []
    for rows_of_file in _by_file(rows):
        first = rows_of_file[0]
        point = first["MB"], statistics.mean(row["KL"] for row in rows_of_file)
        points.append(point)
        if CHOSEN_TYPES not in method:
            offset = {"xytext": (4, 3), "textcoords": "offset points"}
            panel.annotate(first["Type"], point, fontsize=7, color=color, **offset)
    sizes, divergences = zip(*sorted(points), strict=True)
    style = "o--" if method.startswith(PRESET) else "o-"
    panel.plot(sizes, divergences, style, color=color, markersize=4, label=method)


def _by_file(rows: Rows) -> list[Rows]:
    """Groups the rows of each file, which follow each other and name each text once."""
    files: list[Rows] = []
    for row in rows:
        if not files or not _continues(files[-1], row):
            files.append([])
        files[-1].append(row)
    return files


def _continues(rows_of_file: Rows, row: dict[str, Any]) -> bool:
    is_alike = all(row[key] == rows_of_file[0][key] for key in ("Model", "Type", "Method", "Run"))
    return is_alike and all(row["Text"] != earlier["Text"] for earlier in rows_of_file)
