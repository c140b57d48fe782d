"""What a sweep ends with: tables of the mean and spread over seeds, a CSV, and a plot."""

import csv
import io
import itertools
import re
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from admm import extend
from experiments.reporting import log, plots
from experiments.reporting.log import Results
from experiments.task import Metric

Points = Sequence[Mapping[str, str]]  # Each point's value on each axis, or "" if it ignores that.
# The runs of each setting, which differ in their seeds. A setting has a value for each grid axis.
Groups = Mapping[tuple[str, ...], list[Results]]

# Published points on MNIST whose test accuracy we know. docs/results.md has their sources.
PUBLISHED: dict[str, list[tuple[float, float, str]]] = {
    "lenet5": [
        (12, 99.23, "Han et al."),
        (71, 99.2, "Zhang et al."),
        (280, 99.25, "Sparse VD"),
    ],
    "lenet300": [(12, 98.41, "Han et al."), (68, 98.08, "Sparse VD")],
}
# The model and the split, for each column of the metric.
_COLUMNS = (("dense", "test"), ("pruned", "validation"), ("pruned", "test"))
_AT_THE_CUT = ("converged", "residual", "lost_at_cut")
_NAMES = {"admm": "ADMM", "oneshot": "one-shot"}
_IN_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "*": "{*}", "±": r"$\pm$", "×": r"$\times$"}
)


def report(folder: Path, points: Points, results: list[Results | None], metric: Metric) -> str:
    """Writes sweep.csv, with a row for each point, the table and the plot. Returns the table."""
    _write_csv(folder / "sweep.csv", points, results, metric)
    axes = [name for name in points[0] if name != "seed"]
    groups: dict[tuple[str, ...], list[Results]] = {}
    for point, result in zip(points, results, strict=True):
        if result:
            groups.setdefault(tuple(point[name] for name in axes), []).append(result)
    if not groups:
        return "No point has finished."
    figure = Figure((7, 4.5), layout="constrained")
    draw(figure.subplots(), axes, groups, metric)
    for name in ("sweep.png", "sweep.pdf"):
        plots.save(figure, folder / name)
    rows = _table(axes, groups, metric)
    _write_text(folder / "sweep.md", _markdown(rows))
    _write_text(folder / "sweep.tex", _latex(rows, text_columns=len(axes)))
    return (
        f"\n{extend.format_table(rows)}\n\nWrote sweep.csv, .md, .tex, .png and .pdf in {folder}."
    )


def _table(axes: list[str], groups: Groups, metric: Metric) -> list[list[str]]:
    """Returns the header and a row for each setting, without the columns that would be empty."""
    unit = "%" if metric.percent else metric.label
    titles = [f"{column} {unit}" for column in ("dense test", "validation", "test")]
    rows = [
        [*axes, "seeds", "reached", *titles, "converged", "residual", f"lost at the cut {unit}"]
    ]
    for setting, runs in groups.items():
        compression = statistics.mean(run["compression"] or float("inf") for run in runs)
        row = [*setting, str(len(runs)), f"{compression:.1f}×"]
        for model, split in _COLUMNS:
            row.append(spread([run[model].get(f"{split}_{metric.name}") for run in runs], metric))
        converged, residuals, losses = zip(*(_at_the_cut(run, metric) for run in runs), strict=True)
        row.append("" if None in converged else f"{sum(converged)}/{len(runs)}")
        row.append("" if None in residuals else f"{max(residuals):.1e}")
        rows.append([*row, spread(losses, metric)])
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return [list(row) for row in zip(*columns, strict=True)]


def _at_the_cut(run: Results, metric: Metric) -> tuple[Any, Any, Any]:
    """Returns whether ADMM converged, its largest primal residual, and what the cut cost.

    The cost is in the metric, on validation data. A baseline has None for all three.
    """
    if "cut" not in run:
        return None, None, None
    uncut, cut = (run[model][f"validation_{metric.name}"] for model in ("admm", "cut"))
    lost = metric.drop(uncut, cut) / metric.scale
    return log.has_converged(run, metric), run["admm"].get("residual"), lost


def _markdown(rows: list[list[str]]) -> str:
    escaped = [[re.sub(r"[\\`*_|<>\[\]$~&]", r"\\\g<0>", cell) for cell in row] for row in rows]
    return extend.format_table(escaped, markdown=True) + "\n"


def _latex(rows: list[list[str]], text_columns: int) -> str:
    """It needs the package booktabs."""
    header, *body = (" & ".join(cell.translate(_IN_LATEX) for cell in row) + r" \\" for row in rows)
    alignment = ("l" * text_columns).ljust(len(rows[0]), "r")
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", header, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _write_text(path: Path, text: str) -> None:
    with extend.atomic_write(path) as file:
        file.write(text.encode())


def spread(values: Sequence[Any], metric: Metric) -> str:
    """Formats the mean and the sample standard deviation, if all values are known."""
    if None in values:
        return ""
    mean, deviation = _mean_and_deviation(values, metric)
    mean_text = f"{mean:.2f}" if metric.percent else f"{mean:#.4g}"
    deviation_text = f"{deviation:.2f}" if metric.percent else f"{deviation:#.2g}"
    return f"{mean_text} ± {deviation_text}" if len(values) > 1 else mean_text


def _mean_and_deviation(values: Sequence[float], metric: Metric) -> tuple[float, float]:
    """Returns both as they are shown. Unlike `statistics`, NumPy takes a metric that is NaN."""
    deviation = float(np.std(values, ddof=1)) if len(values) > 1 else 0.0
    return metric.scale * float(np.mean(values)), metric.scale * deviation


def draw(plot: Axes, axes: list[str], groups: Groups, metric: Metric) -> None:
    """Draws the metric along one axis of the grid, with a line for each setting of the others.

    Args:
      plot: where to draw.
      axes: the flags that the grid varies, without the seed. The x axis is the compression if that
        is among them, and else the first.
      groups: the runs, by their values on `axes`.
      metric: what the y axis shows.
    """
    all_runs = list(itertools.chain.from_iterable(groups.values()))
    has_test = all(f"test_{metric.name}" in run["pruned"] for run in all_runs)
    split = "test" if has_test else "validation"
    key = f"{split}_{metric.name}"
    x_flag = "compression" if "compression" in axes else next(iter(axes), "")
    x_texts = {setting[axes.index(x_flag)] for setting in groups} - {""} if axes else set()
    is_numeric = bool(x_texts) and all(map(_is_number, x_texts))

    # For each line's label and each x, the mean and the deviation over the seeds.
    lines: dict[str, list[tuple[Any, float, float]]] = {}
    for setting, runs in groups.items():
        values = dict(zip(axes, setting, strict=True))
        x_text = values.pop(x_flag, "all seeds")
        label = ", ".join(_label(flag, value) for flag, value in values.items() if value)
        mean, deviation = _mean_and_deviation([run["pruned"][key] for run in runs], metric)
        # A method that ignores the flag has the same result at each of its values.
        for text in [x_text] if x_text else sorted(x_texts) or ["any"]:
            x = float(text) if is_numeric else _plain(text)
            lines.setdefault(_plain(label or "pruned"), []).append((x, mean, deviation))
    for label, line in lines.items():
        # Only numbers are sorted, and joined by a line.
        xs, means, deviations = zip(*(sorted(line) if is_numeric else line), strict=True)
        style = "o-" if is_numeric else "o"
        plot.errorbar(xs, means, deviations, fmt=style, ms=4, capsize=3, label=label)
    dense, _ = _mean_and_deviation([run["dense"][key] for run in all_runs], metric)
    plot.axhline(dense, color="black", linestyle="--", linewidth=1, label="dense")

    if is_numeric:
        last_line = list(lines.values())[-1]
        _scale_x_axis(plot, sorted(x for x, *_ in last_line), x_flag)
    model = all_runs[0]["model"]
    dataset = all_runs[0]["dataset"]
    if x_flag == "compression" and dataset == "mnist" and has_test:
        _mark_published(plot, PUBLISHED.get(model, []))
    seeds = len({run["seed"] for run in all_runs})
    plot.set(
        title=_plain(f"{model} on {dataset}, {seeds} {'seed' if seeds == 1 else 'seeds'}"),
        xlabel=x_flag,
        ylabel=plots.axis_label(split, metric),
    )
    plot.grid(alpha=0.3)
    plot.legend(fontsize="small")


def _scale_x_axis(plot: Axes, xs: list[float], flag: str) -> None:
    """Values that span a factor of five or more get a logarithmic axis."""
    if 0 < 5 * min(xs) <= max(xs):
        unit = "×" if flag == "compression" else ""
        plot.set_xscale("log")
        plot.set_xticks(xs, [f"{x:g}{unit}" for x in xs])
        plot.minorticks_off()


def _label(flag: str, value: str) -> str:
    return _NAMES.get(value, value) if flag == "method" else f"{flag}={value}"


def _mark_published(plot: Axes, published: Sequence[tuple[float, float, str]]) -> None:
    if published:
        xs, ys, _ = zip(*published, strict=True)
        plot.plot(xs, ys, "k*", ms=9, label="published", zorder=3)
    for x, y, source in published:
        text = f"{source}\n{x:g}×, {y:g}%"
        style: dict[str, Any] = {"ha": "center", "size": "x-small", "textcoords": "offset points"}
        ground = {"color": "white", "alpha": 0.8, "pad": 0}
        plot.annotate(text, (x, y), (0, 10), bbox=ground, **style)
    plot.margins(0.1, 0.15)


def _write_csv(path: Path, points: Points, results: list[Results | None], metric: Metric) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    titles = [f"{model}_{split}_{metric.name}" for model, split in _COLUMNS]
    writer.writerow([*points[0], "status", "reached", *titles, "steps", "seconds", *_AT_THE_CUT])
    for point, run in zip(points, results, strict=True):
        row: list[Any] = [_inert(value) for value in point.values()]
        if run:
            row += ["finished", run["compression"]]
            row += [run[model].get(f"{split}_{metric.name}") for model, split in _COLUMNS]
            row += [_steps(run), run["seconds"]["total"], *_at_the_cut(run, metric)]
        else:
            row.append("failed")
        writer.writerow(row)
    _write_text(path, text.getvalue())


def _steps(run: Results) -> int:
    """Counts the steps that the model has had, those of a borrowed dense model included."""
    borrowed = run["config"]["dense_steps"] if run["config"]["init_from"] else 0
    return borrowed + sum(run["steps"].values())


def _inert(cell: str) -> str:
    """Keeps a spreadsheet from running a value as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@")) and not _is_number(cell) else cell


def _plain(label: str) -> str:
    """Keeps Matplotlib from reading a value as mathematics."""
    return label.replace("$", r"\$")


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
