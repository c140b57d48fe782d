"""Redraws the manual's tables, plots and reference, from docs/results and the docstrings.

  python -m docs.render [--study=NAME --workdir=DIR]

Run it at the top of the checkout. With --study, it first replaces that study's record by the runs
below --workdir. In a page, a table stands between <!-- NAME --> and <!-- end -->.
"""

import json
import re
import statistics
from pathlib import Path

from absl import app, flags
from matplotlib.figure import Figure

from admm.common.tables import table
from docs.render import reference, tables
from experiments.reporting import comparison, gguf_results, plots
from experiments.task import ACCURACY

_DOCS = Path(__file__).parents[1]
PAGES = [_DOCS.parent / "README.md", *sorted(_DOCS.glob("*.md"))]

_MARKED_PART = re.compile(r"^<!-- (\w+) -->$.*?^<!-- end -->", re.DOTALL | re.MULTILINE)
_PATH_SETTINGS = {"init_from", "continue_from", "weights", "images", "reuse", "workdir"}
_CURVES = ("admm", "oneshot", "iterative", "gradual")  # In the order of their colours.


def main(_: list[str]) -> None:
    if flags.FLAGS.study:
        record(tables.RESULTS / f"{flags.FLAGS.study}.jsonl", flags.FLAGS.workdir)
    for page in PAGES:
        page.write_text(render(page.read_text("utf-8")), "utf-8")
    plots.save(curves(), _DOCS / "curves.png")
    plots.save(losses(), _DOCS / "losses.png")
    # The larger models have one size each, which makes no curve.
    smallest = [row for row in tables.benchmark("gguf") if "135M" in row["Model"]]
    plots.save(gguf_results.plot(smallest), _DOCS / "gguf.png")


def render(page: str) -> str:
    """Returns `page` with each marked part filled in."""
    return _MARKED_PART.sub(
        lambda part: f"<!-- {part[1]} -->\n{_part(part[1])}\n<!-- end -->", page
    )


def _part(name: str) -> str:
    if name == "api":
        return reference.markdown()
    rows = tables.TABLES[name]() if name in tables.TABLES else tables.benchmark(name)
    # Without the padding, a changed figure changes one line of the page.
    unpadded = re.sub(" +", " ", table(rows))
    return re.sub("-{3,}", "---", unpadded)


def record(path: Path, folders: list[str]) -> None:
    """Writes each run below the folders as one line, without the paths of this machine."""
    runs = []
    for folder in folders:
        for file in sorted(Path(folder).rglob("results.json")):
            runs.append(json.loads(file.read_bytes()))
    if not runs:
        raise app.UsageError("There is no results.json below --workdir.")
    for run in runs:
        config = run["config"]
        for key in config.keys() & _PATH_SETTINGS:
            config[key] = Path(config[key]).name
        if "scores" in run:
            run.pop("layers", None)  # A language model has hundreds, which no table shows.
    path.write_text("".join(json.dumps(run) + "\n" for run in runs))


def curves() -> Figure:
    """Draws the short runs as curves, and beside them the long run of the preset `record`."""
    figure = Figure((7, 8.5), layout="constrained")
    for plot, model in zip(figure.subplots(2), ("lenet5", "lenet300"), strict=True):
        long_runs = tables.lenet_runs(f"{model} --preset=record")
        accuracy = 100 * statistics.mean(run["pruned"]["test_accuracy"] for run in long_runs)
        label = f"ADMM, record preset: {tables.most_steps(long_runs):,} steps, with augmentation"
        plot.plot(long_runs[0]["compression"], accuracy, "D", color="C0", mec="black", label=label)
        plot.set_prop_cycle(None)  # The curves' colours start again from the first.

        groups: dict[tuple[str, ...], list[tables.Record]] = {}
        for method in _CURVES:
            for run in tables.study("curves", model=model, method=method):
                groups.setdefault((method, str(run["config"]["compression"])), []).append(run)
        comparison.draw(plot, ["method", "compression"], groups, ACCURACY)
        steps = tables.most_steps(tables.study("curves", model=model))
        plot.set_title(f"{plot.get_title()}. Curves: a short schedule of {steps:,} steps")
    return figure


def losses() -> Figure:
    """Draws what each method loses on the transformer, with seed 0."""
    figure = Figure((6.5, 4), layout="constrained")
    plot = figure.subplots()
    kept = ["40%", "20%", "10%", "5%"]
    sparsities = [f"{100 - int(share[:-1])}%" for share in kept]
    for title, settings in tables.FORMS.items():
        bits = [tables.lost(tables.tuned("transformer", share, **settings)[0]) for share in kept]
        plot.plot(sparsities, bits, "s--" if "gradual" in title else "o-", ms=4, label=title)
    plot.set(
        title="A small transformer, pruned in 320 steps",
        xlabel="sparsity",
        ylabel="bits per byte lost, on the test set",
        ylim=0,
    )
    plot.grid(alpha=0.3)
    plot.legend()
    return figure


if __name__ == "__main__":
    flags.DEFINE_string("study", "", "The study whose record to replace.")
    flags.DEFINE_multi_string("workdir", [], "A folder with that study's runs anywhere below it.")
    app.run(main)
