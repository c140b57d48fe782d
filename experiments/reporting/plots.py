"""The plots of a run and of a search."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from admm import extend
from admm.extend import Tree
from experiments.task import Metric

_MOST_LAYERS = 6


def draw_run(
    folder: Path,
    history: list[dict[str, Any]],
    metric: Metric,
    params: dict[str, Tree],
    layers: list[str],
) -> None:
    """Writes residuals.png, weights.png, and one named after the metric, such as accuracy.png.

    Args:
      folder: the run's workdir.
      history: the lines of metrics.jsonl.
      metric: the one that they hold.
      params: the "dense" and the "pruned" weights, and those after "admm" if it ran.
      layers: the paths of the leaves whose weights may be shown.
    """
    iterations = [line for line in history if "iteration" in line]
    with matplotlib.rc_context({"axes.titley": 1.0}):  # Finding a title's place takes long.
        if iterations:
            save(_residuals(iterations), folder / "residuals.png")
        save(_curves(history, iterations, metric), folder / f"{metric.name}.png")
        save(_histograms(params, _evenly_picked(layers)), folder / "weights.png")


def draw_search(
    path: Path,
    trials: Sequence[tuple[float, float, bool]],
    metric: Metric,
    dense: float,
    max_drop: float,
) -> None:
    """Plots each trial, given as its compression, its metric and whether it was accepted."""
    figure = Figure((7, 4.5), layout="constrained")
    plot = figure.subplots()
    for verdict, style, label in ((True, "o", "accepted"), (False, "x", "rejected")):
        points = [(x, metric.scale * value) for x, value, accepted in trials if accepted == verdict]
        if points:
            plot.plot(*zip(*points, strict=True), style, label=label)
    for number, (x, value, _) in enumerate(trials, 1):
        plot.annotate(str(number), (x, metric.scale * value), (4, 4), textcoords="offset points")
    worst_allowed = metric.scale * dense + (-max_drop if metric.higher_is_better else max_drop)
    plot.axhline(metric.scale * dense, color="black", linestyle="--", linewidth=1, label="dense")
    plot.axhline(worst_allowed, color="gray", linestyle=":", label="worst allowed")
    plot.set(xlabel="Compression", ylabel=axis_label("validation", metric))
    plot.set(title="Trials, in order", xscale="log")
    plot.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    plot.xaxis.set_major_formatter("{x:,g}×")
    plot.xaxis.set_minor_locator(NullLocator())
    plot.grid(alpha=0.3)
    plot.legend()
    save(figure, path)


def axis_label(split: str, metric: Metric) -> str:
    unit = " (%)" if metric.percent else ""
    direction = "" if metric.higher_is_better else ", lower is better"
    return f"{split.title()} {metric.label}{unit}{direction}"


def save(figure: Figure, path: Path) -> None:
    """Writes a PNG or a PDF. Publishers refuse the Type 3 fonts that a PDF would have."""
    options: dict[str, Any] = {"dpi": 110, "pil_kwargs": {"compress_level": 3}}
    if path.suffix == ".pdf":
        options = {"metadata": {"CreationDate": None}}
    with extend.atomic_write(path) as file, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(file, format=path.suffix[1:], **options)


def _figure(width: float, height: float) -> Figure:
    """Has margins of fixed inches, since an automatic layout draws everything twice more."""
    figure = Figure((width, height))
    figure.subplots_adjust(
        left=0.85 / width,
        bottom=0.55 / height,
        right=1 - 0.15 / width,
        top=1 - 0.35 / height,
        wspace=0.3,
    )
    return figure


def _logarithmic(axes: Any) -> None:
    """Leaves out minor ticks and typeset powers, which take most of the time to draw."""
    axes.set(yscale="log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_locator(NullLocator())


def _residuals(iterations: list[dict[str, Any]]) -> Figure:
    figure = _figure(10, 4)
    titles = {"primal_residual": "‖W − Z‖² / ‖W‖²", "change_residual": "‖Z − Z previous‖² / ‖W‖²"}
    numbers = range(1, len(iterations) + 1)
    for axes, (key, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        layers = iterations[0][key]
        for layer in _evenly_picked(list(layers)):
            values = [max(line[key][layer], 1e-12) for line in iterations]
            axes.plot(numbers, values, ".-", markersize=3, label=layer)
        _logarithmic(axes)
        axes.set(title=title, xlabel="ADMM iteration")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    return figure


def _curves(
    history: list[dict[str, Any]], iterations: list[dict[str, Any]], metric: Metric
) -> Figure:
    """Shows the metric on validation data by step and, if ADMM ran, by iteration beside it."""
    figure = _figure(10 if iterations else 6, 4)
    panels = figure.subplots(1, 2 if iterations else 1, squeeze=False)[0]

    def draw(axes: Any, lines: list[tuple[int, dict[str, Any]]], prefix: str, label: str) -> None:
        """Draws those of the log's lines that have the metric. Each line comes with its x."""
        key = f"{prefix}_{metric.name}"
        xs = [x for x, line in lines if key in line]
        ys = [metric.scale * line[key] for _, line in lines if key in line]
        if xs:
            axes.plot(xs, ys, ".-", label=label)

    by_step = panels[0]
    for phase in ("dense", "admm", "retrain", "quantize"):
        lines = [(line["step"], line) for line in history if line["phase"] == phase]
        draw(by_step, lines, "validation", phase)
    by_step.set(xlabel="Step")
    if iterations:
        by_iteration = panels[1]
        numbered = list(enumerate(iterations, 1))
        draw(by_iteration, numbered, "validation", "W")
        draw(by_iteration, numbered, "cut_validation", "W, if cut now")
        by_iteration.set(xlabel="ADMM iteration")
        by_iteration.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in figure.axes:
        axes.set(ylabel=axis_label("validation", metric))
        axes.grid(alpha=0.3)
        if axes.lines:  # The log may be older than the metric.
            axes.legend()
    return figure


def _histograms(params: dict[str, Tree], layers: list[str]) -> Figure:
    """Has a column for each layer, with the dense weights above the later ones."""
    rows = {"Dense": extend.named(params["dense"])}
    if "admm" in params:
        rows["After ADMM, before the cut"] = extend.named(params["admm"])
    else:
        rows["Final"] = extend.named(params["pruned"])
    figure = _figure(3 * len(layers), 5.5)
    grid = figure.subplots(2, len(layers), sharex="col", sharey="col", squeeze=False)
    for column, path in zip(grid.T, layers, strict=True):
        largest = max(np.abs(weights[path]).max() for weights in rows.values()) or 1
        for axes, weights in zip(column, rows.values(), strict=True):
            counts, edges = np.histogram(weights[path], bins=81, range=(-largest, largest))
            axes.stairs(counts, edges, fill=True)
            _logarithmic(axes)
        column[0].locator_params("x", nbins=3)
        column[0].locator_params("y", numticks=4)
        column[0].set(title=extend.layer_of(path))
        column[1].set(xlabel="Weight")
    for axes, label in zip(grid[:, 0], rows, strict=True):
        axes.set(ylabel=label)
    return figure


def _evenly_picked(layers: list[str]) -> list[str]:
    """Picks evenly from the layers of a deep network."""
    picks = np.linspace(0, len(layers) - 1, min(len(layers), _MOST_LAYERS)).round()
    return [layers[int(i)] for i in picks]
