"""What a sweep ends with: mean and spread over seeds, a CSV, and a plot."""

import csv
import io
import itertools
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from admm import extend
from experiments.reporting import plots
from experiments.reporting.log import Results
from experiments.task import Metric

Points = Sequence[Mapping[str, str]]  # The value of each point on each axis of the grid.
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
_NAMES = {"admm": "ADMM", "oneshot": "one-shot"}


def report(folder: Path, points: Points, results: list[Results | None], metric: Metric) -> str:
    """Writes sweep.csv, with a row for each point, and sweep.png. Returns the table."""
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
    plots.save(figure, folder / "sweep.png")
    return f"\n{_table(axes, groups, metric)}\n\nWrote sweep.csv and sweep.png in {folder}."


def _table(axes: list[str], groups: Groups, metric: Metric) -> str:
    unit = "%" if metric.percent else metric.label
    titles = [f"{column} {unit}" for column in ("dense test", "validation", "test")]
    rows = [[*axes, "seeds", "reached", *titles]]
    for setting, runs in groups.items():
        compression = statistics.mean(run["compression"] or float("inf") for run in runs)
        row = [*setting, str(len(runs)), f"{compression:.1f}×"]
        for model, split in _COLUMNS:
            row.append(spread([run[model].get(f"{split}_{metric.name}") for run in runs], metric))
        rows.append(row)
    return extend.format_table(rows)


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
    is_numeric = bool(axes) and all(_is_number(setting[axes.index(x_flag)]) for setting in groups)

    # For each line's label and each x, the mean and the deviation over the seeds.
    lines: dict[str, list[tuple[Any, float, float]]] = {}
    for setting, runs in groups.items():
        values = dict(zip(axes, setting, strict=True))
        x_text = values.pop(x_flag, "all seeds")
        x = float(x_text) if is_numeric else _plain(x_text)
        label = ", ".join(_label(flag, value) for flag, value in values.items()) or "pruned"
        mean, deviation = _mean_and_deviation([run["pruned"][key] for run in runs], metric)
        lines.setdefault(_plain(label), []).append((x, mean, deviation))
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
    writer.writerow([*points[0], "status", "reached", *titles, "steps", "seconds"])
    for point, run in zip(points, results, strict=True):
        row: list[Any] = [_inert(value) for value in point.values()]
        if run:
            row += ["finished", run["compression"]]
            row += [run[model].get(f"{split}_{metric.name}") for model, split in _COLUMNS]
            row += [_steps(run), run["seconds"]["total"]]
        else:
            row.append("failed")
        writer.writerow(row)
    with extend.atomic_write(path) as file:
        file.write(text.getvalue().encode())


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
