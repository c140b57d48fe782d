"""What a sweep ends with: mean and spread over seeds, a CSV, and a plot."""

import csv
import io
import itertools
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from admm import extend
from experiments.flags.grid import Point
from experiments.reporting import plots

Results = dict[str, Any]  # As in results.json.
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
# The model and the key in results.json, for each column of the CSV.
_ACCURACIES = {
    "dense_test_accuracy": ("dense", "test_accuracy"),
    "pruned_validation_accuracy": ("pruned", "validation_accuracy"),
    "pruned_test_accuracy": ("pruned", "test_accuracy"),
}
_NAMES = {"admm": "ADMM", "oneshot": "one-shot"}


def report(folder: Path, points: list[Point], results: list[Results | None]) -> str:
    """Writes sweep.csv, with a row for each point, and sweep.png. Returns the table."""
    _write_csv(folder / "sweep.csv", points, results)
    axes = [name for name in points[0].values if name != "seed"]
    groups: dict[tuple[str, ...], list[Results]] = {}
    for point, result in zip(points, results, strict=True):
        if result:
            groups.setdefault(tuple(point.values[name] for name in axes), []).append(result)
    if not groups:
        return "No point has finished."
    figure = Figure((7, 4.5), layout="constrained")
    draw(figure.subplots(), axes, groups)
    plots.save(figure, folder / "sweep.png")
    return f"\n{_table(axes, groups)}\n\nWrote sweep.csv and sweep.png in {folder}."


def _table(axes: list[str], groups: Groups) -> str:
    rows = [[*axes, "seeds", "reached", "dense test %", "validation %", "test %"]]
    for setting, runs in groups.items():
        compression = statistics.mean(run["compression"] or float("inf") for run in runs)
        row = [*setting, str(len(runs)), f"{compression:.1f}×"]
        for model, key in _ACCURACIES.values():
            row.append(spread([run[model].get(key) for run in runs]))
        rows.append(row)
    return extend.format_table(rows)


def spread(accuracies: Sequence[Any]) -> str:
    """Formats the mean and the sample standard deviation, in percent, if all are known."""
    if None in accuracies:
        return ""
    mean = f"{100 * statistics.mean(accuracies):.2f}"
    return f"{mean} ± {100 * statistics.stdev(accuracies):.2f}" if len(accuracies) > 1 else mean


def draw(plot: Axes, axes: list[str], groups: Groups) -> None:
    """Draws accuracy along one axis of the grid, with a line for each setting of the others.

    Args:
      plot: where to draw.
      axes: the flags that the grid varies, without the seed. The x axis is the compression if that
        is among them, and else the first.
      groups: the runs, by their values on `axes`.
    """
    all_runs = list(itertools.chain.from_iterable(groups.values()))
    has_test = all("test_accuracy" in run["pruned"] for run in all_runs)
    split = "test" if has_test else "validation"
    key = f"{split}_accuracy"
    x_flag = "compression" if "compression" in axes else next(iter(axes), "")
    is_numeric = bool(axes) and all(_is_number(setting[axes.index(x_flag)]) for setting in groups)

    # For each line's label and each x, the accuracies of the seeds.
    lines: dict[str, list[tuple[Any, list[float]]]] = {}
    for setting, runs in groups.items():
        values = dict(zip(axes, setting, strict=True))
        x_text = values.pop(x_flag, "all seeds")
        x = float(x_text) if is_numeric else _plain(x_text)
        label = ", ".join(_label(flag, value) for flag, value in values.items()) or "pruned"
        accuracies = [100 * run["pruned"][key] for run in runs]
        lines.setdefault(_plain(label), []).append((x, accuracies))
    for label, line in lines.items():
        _draw_line(plot, label, line, is_numeric)
    dense = 100 * statistics.mean(run["dense"][key] for run in all_runs)
    plot.axhline(dense, color="black", linestyle="--", linewidth=1, label="dense")

    if is_numeric:
        last_line = list(lines.values())[-1]
        _scale_x_axis(plot, sorted(x for x, _ in last_line), x_flag)
    model = all_runs[0]["model"]
    dataset = all_runs[0]["dataset"]
    if x_flag == "compression" and dataset == "mnist" and has_test:
        _mark_published(plot, PUBLISHED.get(model, []))
    seeds = len({run["seed"] for run in all_runs})
    plot.set(
        title=_plain(f"{model} on {dataset}, {seeds} {'seed' if seeds == 1 else 'seeds'}"),
        xlabel=x_flag,
        ylabel=f"{split.title()} accuracy (%)",
    )
    plot.grid(alpha=0.3)
    plot.legend(fontsize="small")


def _draw_line(
    plot: Axes, label: str, line: list[tuple[Any, list[float]]], is_numeric: bool
) -> None:
    """Draws the mean and the standard deviation at each x. Only numbers are joined by a line."""
    xs, samples = zip(*(sorted(line) if is_numeric else line), strict=True)
    means = [statistics.mean(sample) for sample in samples]
    errors = [statistics.stdev(sample) if len(sample) > 1 else 0 for sample in samples]
    plot.errorbar(xs, means, errors, fmt="o-" if is_numeric else "o", ms=4, capsize=3, label=label)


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


def _write_csv(path: Path, points: list[Point], results: list[Results | None]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*points[0].values, "status", "reached", *_ACCURACIES, "steps", "seconds"])
    for point, run in zip(points, results, strict=True):
        row: list[Any] = [_inert(value) for value in point.values.values()]
        if run:
            row += ["finished", run["compression"]]
            row += [run[model].get(key) for model, key in _ACCURACIES.values()]
            row += [sum(run["steps"].values()), run["seconds"]["total"]]
        else:
            row.append("failed")
        writer.writerow(row)
    with extend.atomic_write(path) as file:
        file.write(text.getvalue().encode())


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
