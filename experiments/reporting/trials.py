"""How the trials of a search are printed and plotted."""

from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from admm import extend
from experiments.reporting import plots


class Trial(NamedTuple):
    compression: float
    validation_accuracy: float
    accepted: bool


def describe(trials: list[Trial], dense: float) -> str:
    """Returns a table of the trials, below the dense model's validation accuracy."""
    rows = [
        ["Trial", "Compression", "Validation", "Drop", ""],
        ["dense", "1×", f"{dense:.2%}", "", ""],
    ]
    for number, (compression, accuracy, accepted) in enumerate(trials, 1):
        verdict = "accepted" if accepted else "rejected"
        drop = 100 * (dense - accuracy)
        rows.append([str(number), f"{compression:g}×", f"{accuracy:.2%}", f"{drop:.2f}", verdict])
    return f"\n{extend.format_table(rows, right=(1, 2, 3))}\n"


def draw(path: Path, trials: list[Trial], dense: float, max_drop: float) -> None:
    """Plots each trial's accuracy over its compression. `max_drop` is in points of accuracy."""
    figure = Figure((7, 4.5), layout="constrained")
    plot = figure.subplots()
    for accepted, style, label in ((True, "o", "accepted"), (False, "x", "rejected")):
        group = [trial for trial in trials if trial.accepted == accepted]
        if group:
            compressions = [trial.compression for trial in group]
            accuracies = [100 * trial.validation_accuracy for trial in group]
            plot.plot(compressions, accuracies, style, label=label)
    for number, (compression, accuracy, _) in enumerate(trials, 1):
        plot.annotate(
            str(number), (compression, 100 * accuracy), (4, 4), textcoords="offset points"
        )
    plot.axhline(100 * dense, color="black", linestyle="--", linewidth=1, label="dense")
    plot.axhline(100 * dense - max_drop, color="gray", linestyle=":", label="lowest allowed")
    plot.set(xlabel="Compression", ylabel="Validation accuracy (%)", title="Trials, in order")
    plots.compression_axis(plot)
    plot.grid(alpha=0.3)
    plot.legend()
    plots.save(figure, path)
