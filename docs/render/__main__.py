"""Records a study's results in docs/results, and redraws the docs' tables and plots from them.

  python -m experiments.publish [--study=NAME --workdir=DIR]

Run it in the checkout. A table stands between <!-- STUDY: Column, Column --> and <!-- end -->.
<!-- STUDY METHOD: ... --> shows one method alone, <!-- NAME --> a benchmark, and <!-- api -->
the docstrings.
"""

import itertools
import json
import statistics
from collections.abc import Iterable
from pathlib import Path

from absl import flags
from matplotlib.figure import Figure

from admm.jobs import workdir
from admm.jobs.errors import UserError
from admm.recipes.hub import candidates
from docs.render import columns, recorded, studies
from experiments import cli
from experiments.flags import parsing
from experiments.reporting import comparison, gguf_results, plots

_PATH_SETTINGS = {"init_from", "continue_from", "weights", "images", "workdir"}
_MODEL_IN_MANY_SIZES = "135M"  # The others have one size each, which makes no curve.


def pages(root: Path) -> list[Path]:
    """Lists the README and every page of the docs."""
    return [root / "README.md", *sorted(root.glob("docs/*.md"))]


def main(arguments: list[str]) -> None:
    values = flags.FlagValues()
    flags.DEFINE_string("study", "", "The study whose record to replace.", values)
    flags.DEFINE_multi_string(
        "workdir", [], "A folder with that study's runs anywhere below it.", values
    )
    parsing.parse(values, arguments, __doc__)
    results = Path("docs/results")
    if not results.is_dir():
        raise UserError("Run this from the top of the checkout.")
    if values.study:
        _record(results / f"{values.study}.jsonl", values.workdir)
    for page in pages(Path()):
        page.write_text(studies.render(page.read_text("utf-8"), results), "utf-8")
    plots.save(_curves(results), Path("docs/curves.png"))
    searches = recorded.recorded_searches(results / "search.jsonl")
    if searches:
        first = searches[0]
        plots.save(
            candidates.search_figure(first["search"], first["model"]), Path("docs/search.png")
        )
    if (results / "gguf.json").exists():
        files = gguf_results.read(results / "gguf.json", _MODEL_IN_MANY_SIZES)
        plots.save(gguf_results.plot(files), Path("docs/gguf.png"))


def _record(path: Path, folders: list[str]) -> None:
    """Writes each run below the folders as one line, without the paths of this machine."""
    runs = []
    for folder in folders:
        for file in sorted(Path(folder).rglob("results.json")):
            runs.append(workdir.read(file))
    if not runs:
        raise UserError("There is no results.json below --workdir.")
    for run in runs:
        config = run["config"]
        for key in config.keys() & _PATH_SETTINGS:
            config[key] = Path(config[key]).name
        if "scored_tokens" in run:
            del run["layers"]  # A language model has hundreds, which no table shows.
    path.write_text("".join(json.dumps(run) + "\n" for run in runs))


def _curves(results: Path) -> Figure:
    """Draws the short runs as curves, and beside them the long run of the README's table."""
    figure = Figure((7, 8.5), layout="constrained")
    for plot, model in zip(figure.subplots(2), ("lenet5", "lenet300"), strict=True):
        groups: dict[tuple[str, ...], studies.Runs] = {}
        for runs in studies.settings(results / "curves.jsonl"):
            first = runs[0]
            if first["model"] == model:
                groups[first["method"], str(first["config"]["compression"])] = runs

        record = studies.presets(results)[model, "record", "admm"]
        accuracy = 100 * statistics.mean(run["pruned"]["test_accuracy"] for run in record)
        label = f"ADMM, record preset: {_steps([record])} steps, with augmentation"
        plot.plot(record[0]["compression"], accuracy, "D", color="C0", mec="black", label=label)
        plot.set_prop_cycle(None)  # The curves' colours start again from the first.
        comparison.draw(plot, ["method", "compression"], groups)
        steps = _steps(groups.values())
        plot.set_title(f"{plot.get_title()}. Curves: a short schedule of {steps} steps")
    return figure


def _steps(settings: Iterable[studies.Runs]) -> str:
    """Gives the most steps that any run took after dense training."""
    runs = itertools.chain.from_iterable(settings)
    return f"{max(map(columns.pruning_steps, runs)):,}"


if __name__ == "__main__":
    cli.run(main)
