"""The docs' tables, from the runs and benchmarks that are recorded in docs/results.

A study is a file NAME.jsonl, with the results of one run on each line. A benchmark is a file
NAME.json, with the rows of its table.
"""

import json
import re
from collections.abc import Callable
from pathlib import Path

from admm.common import tables
from admm.jobs.settings import defaults_of
from docs.render import columns, recorded, reference
from docs.render.columns import COLUMNS, Runs
from experiments.config import METHODS, Config
from experiments.reporting import gguf_results
from experiments.reporting.comparison import Results
from experiments.reporting.results import describe
from experiments.runs import legacy

Rows = list[dict[str, object]]

_MARKED_PART = re.compile(r"^<!-- ([^\n]+) -->$.*?^<!-- end -->", re.DOTALL | re.MULTILINE)


def render(page: str, results: Path) -> str:
    """Returns `page` with each marked table filled in from the folder `results`."""

    def fill(match: re.Match[str]) -> str:
        marker = match[1]
        if marker in _TEXTS:
            content = _TEXTS[marker](results)
        else:
            rows = _rows(marker, results)
            content = tables.table(rows) if rows else "No run has been recorded."
        return f"<!-- {marker} -->\n{content}\n<!-- end -->"

    return _MARKED_PART.sub(fill, page)


def _rows(marker: str, results: Path) -> Rows:
    """Returns the table that a marker asks for.

    "paper admm: Model, Final" asks for two columns of the study "paper", with only the runs of the
    method "admm". A name without columns, such as "step", asks for a benchmark's table.
    """
    source, _, column_list = marker.partition(": ")
    name, _, selection = source.partition(" ")
    titles = column_list.split(", ")
    study = results / f"{name}.jsonl"
    if name == "headlines":
        return _headlines(results)
    if name == "language":
        return recorded.language(study)
    if name == "tasks":
        return recorded.tasks(study)
    if name == "gguf":  # As in "gguf 135M", or "gguf 135M Q4_0; IQ4_NL ADMM: Perplexity".
        model, _, files = selection.partition(" ")
        rows = gguf_results.read(results / "gguf.json", model)
        return gguf_results.table(gguf_results.select(rows, files.split("; ")), column_list or "KL")
    if name == "search":
        return recorded.searches(study)
    if name in ("hub", "embedder"):
        return recorded.hub(study, selection, titles)
    if column_list:
        return _training_rows(study, selection, titles)
    return _benchmark(results, name)


def _training_rows(study: Path, method: str, titles: list[str]) -> Rows:
    rows = []
    for runs in settings(study):
        if method and runs[0]["method"] != method:
            continue
        if legacy.is_earlier_preset(columns.preset(runs)):
            continue
        rows.append({title: COLUMNS[title](runs) for title in titles})
    return rows


def _benchmark(results: Path, name: str) -> Rows:
    return json.loads((results / f"{name}.json").read_bytes())


def _first_output(results: Path) -> str:
    """What `./run.sh` printed at its end, without the time."""
    first_run = settings(results / "paper.jsonl")[0][0]
    printed = describe(first_run).strip().splitlines()
    return "\n".join(["```text", *printed[:-1], "```"])


# The markers that stand for something else than a table.
_TEXTS: dict[str, Callable[[Path], str]] = {
    "api": lambda _: reference.markdown(),
    "output": _first_output,
}


def presets(results: Path) -> dict[tuple[str, str, str], Runs]:
    """Returns the runs behind the README's table, by model, preset and method."""
    found: dict[tuple[str, str, str], Runs] = {}
    # The first counts: the lowest compression is the preset's own, and tuned baselines come first.
    for study in ("paper", "tuned", "record", "small"):
        for runs in settings(results / f"{study}.jsonl"):
            method = runs[0]["method"]
            if study == "tuned" and method == "admm":
                continue  # ADMM is shown as its preset comes.
            found.setdefault((runs[0]["model"], columns.preset(runs), method), runs)
    return found


def _headlines(results: Path) -> Rows:
    """Has a row for each preset as it comes, beside gradual pruning where that was run."""
    by_name = presets(results)
    lenet5_first = sorted(by_name, key=lambda name: name[0] != "lenet5")
    rows: Rows = []
    for model, preset, method in lenet5_first:
        if method != "admm" or legacy.is_earlier_preset(preset):
            continue
        runs = by_name[model, preset, "admm"]
        baseline = by_name.get((model, preset, "gradual"))
        command = model if preset == "paper" else f"{model} --preset={preset}"
        rows.append(
            {
                "`./run.sh`": f"`{command}`",
                "Result": _achievement(runs, preset, results),
                "Aids": columns.aids(runs),
                "Dense": COLUMNS["Dense"](runs),
                "ADMM": COLUMNS["Final"](runs),
                "Baseline": COLUMNS["Final"](baseline) if baseline else "",
            }
        )
    return rows


def _achievement(runs: Runs, preset: str, results: Path) -> str:
    """Says what a preset is for: a small file, speed, or few weights."""
    config = runs[0]["config"]
    if config.get("bits"):
        return f"at most {max(run['packed_bytes'] for run in runs):,} bytes"
    if config["keep"].startswith("macs"):
        [speed] = [
            row for row in _benchmark(results, "inference") if row["Model"] == f"{preset}, C"
        ]
        in_batches = speed["Speed-up, batches"]
        for_one = speed["Speed-up, one image"]
        return f"C: {in_batches:.0f}× as fast, {for_one:.0f}× for one image"
    return f"{COLUMNS['Compression'](runs)} fewer weights"


def settings(study: Path) -> list[Runs]:
    """Groups a study's runs by everything but the seed, in the order of a table's rows."""

    def order(run: Results) -> tuple[object, ...]:
        config = run["config"]
        return (
            run["model"] != "lenet5",
            -config["shift"],
            config["compression"],
            config["steps_per_iteration"],
            METHODS.index(run["method"]),
            run["seed"],
        )

    runs = [json.loads(line) for line in study.read_text().splitlines()]
    groups: dict[str, Runs] = {}
    for run in sorted(runs, key=order):
        # Each seed starts from its own dense model.
        config = defaults_of(Config) | run["config"] | {"seed": None, "init_from": None}
        groups.setdefault(repr((run["model"], config)), []).append(run)
    return list(groups.values())
