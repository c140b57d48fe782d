"""The tables of `hub` and `llama`: that which ends a run, and those of the docs."""

import collections
import json
import math
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from admm import extend
from experiments.reporting.comparison import spread

Run = dict[str, Any]
Rows = list[dict[str, object]]

_METHODS = {"admm": "ours", "osscar": "OSSCAR", "sparsegpt": "SparseGPT", "magnitude": "magnitude"}
_FORMATS = {"accuracy": ".2%", "agreement": ".2%", "neighbours": ".1%", "perplexity": ".2f"}
_STAGES = {"undistilled": "", "pruned": ", distilled", "pruned, int8": ", distilled, int8"}


def describe_hub(run: Run) -> str:
    """Has a column for each model."""
    models, [first, *_] = run["models"], run["scores"].values()

    def row(title: str, cell: Callable[[str], str]) -> list[str]:
        return [title, *map(cell, models)]

    rows = [
        row("", str),
        row("Parameters", lambda name: f"{models[name]['parameters']:,}"),
        row("Non-zero", lambda name: f"{models[name]['nonzero']:,}"),
        row("ONNX file, MB", lambda name: f"{models[name]['bytes'] / 1e6:.1f}"),
        row("ONNX Runtime, ms an example", lambda name: f"{first['models'][name]['ms']:.3g}"),
        row("Speed-up", lambda name: f"{_speed_up(run, name):.2f}×"),
    ]
    for text, scores in run["scores"].items():
        for measure in (key for key in scores["models"]["dense"] if key != "ms"):
            cells = (_score(run, text, name, measure) for name in models)
            rows.append([f"{_title(measure)}, {scores['examples']:,} of {text}", *cells])
    return extend.format_table(rows, right=range(1, len(models) + 1))


def _speed_up(run: Run, model: str) -> float:
    """On the first text, which has the most examples."""
    [first, *_] = run["scores"].values()
    return first["models"]["dense"]["ms"] / first["models"][model]["ms"]


def _score(run: Run, text: str, model: str, measure: str) -> str:
    return format(run["scores"][text]["models"][model][measure], _FORMATS.get(measure, ".3f"))


def _title(measure: str) -> str:
    return measure[0].upper() + measure[1:]


def by_setting(path: Path, task: str = "") -> list[list[Run]]:
    """Groups the runs on the test split by all but the seed. Our method comes first."""
    groups = collections.defaultdict(list)
    for run in map(json.loads, path.read_text().splitlines()):
        if run["config"]["split"] == "test" and task in run.get("task", ""):
            groups[run["model"], run["config"]["keep"], run["method"]].append(run)

    def order(setting: tuple[str, str, str]) -> tuple[object, ...]:
        model, keep, method = setting
        return model, "50%" not in keep, keep, list(_METHODS).index(method)

    return [sorted(groups[own], key=lambda run: run["seed"]) for own in sorted(groups, key=order)]


def hub(path: Path, task: str, measures: list[str]) -> Rows:
    """Has a row for each model that a run scored. A cell lists the seeds."""

    def row(title: str, runs: list[Run], model: str) -> dict[str, object]:
        cells: dict[str, object] = {"Model": title}
        for text in runs[0]["scores"]:
            for measure in measures:
                scores = (_score(run, text, model, measure).removesuffix("%") for run in runs)
                cells[f"{_title(measure)}, {text}"] = ", ".join(scores)
        return cells | {
            "MB": f"{runs[0]['models'][model]['bytes'] / 1e6:.0f}",
            "Speed-up": ", ".join(f"{_speed_up(run, model):.2f}" for run in runs),
        }

    def having(model: str, runs: list[Run]) -> list[Run]:
        return [run for run in runs if model in run["models"]]

    groups = by_setting(path, task)
    # The dense models do not depend on the seed.
    rows = [
        row(model, runs[:1], model)
        for model in ("dense", "dense, int8")
        if (runs := having(model, groups[0]))
    ]
    for group in groups:
        share = group[0]["config"]["keep"].removeprefix("structured:")
        rows += [
            row(f"{share}, {_METHODS[group[0]['method']]}{stage}", runs, model)
            for model, stage in _STAGES.items()
            if (runs := having(model, group))
        ]
    return rows


def hub_headlines(path: Path) -> list[Sequence[object]]:
    """Gives the README the default run's accuracies: dense, ours and OSSCAR's."""
    ours, theirs, *_ = by_setting(path, "text classifier")
    speed_up = statistics.mean(_speed_up(run, "pruned") for run in ours)

    def accuracy(runs: list[Run], text: str, model: str) -> str:
        return spread([run["scores"][text]["models"][model]["accuracy"] for run in runs])

    return [
        [
            "`hub`",
            f"ONNX: {speed_up:.1f}× as fast, on {text}",
            "distillation",
            accuracy(ours[:1], text, "dense"),
            accuracy(ours, text, "pruned"),
            accuracy(theirs, text, "pruned"),
        ]
        for text in ours[0]["scores"]
    ]


def _by_text(run: Run) -> dict[str, Run]:
    return {run["config"]["text"] or "mixed": run, **run["other_texts"]}


def language(path: Path) -> Rows:
    """Has a row for each setting, with its perplexity over the dense model's on each text."""

    def row(runs: list[Run]) -> dict[str, object]:
        first, texts = runs[0], list(map(_by_text, runs))
        cells: dict[str, object] = {
            "Kept": f"`{first['config']['keep']}`",
            "Method": _METHODS[first["method"]],
        }
        for text in texts[0]:
            ratios = (
                own[text]["pruned"]["perplexity"] / own[text]["dense"]["perplexity"]
                for own in texts
            )
            cells[text] = ", ".join(f"{ratio:.2f}" for ratio in ratios)
        return cells | {"MB": f"{first['bytes']['pruned'] / 1e6:.0f}"}

    return list(map(row, by_setting(path)))


def language_headlines(path: Path) -> list[Sequence[object]]:
    """Gives the README the default run's perplexities: dense, ours and SparseGPT's."""
    ours, theirs = (_by_text(runs[0]) for runs in by_setting(path)[:2])
    return [
        ["`llama`", f"2× fewer weights, on {text}", "none"]
        + [f"{x['perplexity']:.1f}" for x in (own["dense"], own["pruned"], theirs[text]["pruned"])]
        for text, own in ours.items()
    ]


def by_budget(path: Path, columns: list[str], only: str) -> Rows:
    """Has a row for each budget, or for `only` that one, with each method's perplexity."""
    runs = [
        run
        for run in map(json.loads, path.read_text().splitlines())
        if run["config"]["split"] == "test"
    ]
    rows = []
    for keep in [only] if only else ("50%", "2:4", "30%"):
        scores = {
            name: [
                r["pruned"]["perplexity"]
                for r in runs
                if (r["method"], r["config"]["keep"]) == (name.lower(), keep)
            ]
            for name in ("ADMM", "SparseGPT", "Wanda", "Magnitude")
        }
        dense = runs[0]["dense"]["perplexity"]
        ours, theirs = (
            math.log(statistics.geometric_mean(scores[m]) / dense) for m in ("ADMM", "SparseGPT")
        )
        cells = {
            name: ", ".join(f"{x:,.{int(x < 1000)}f}" for x in own) for name, own in scores.items()
        }
        cells |= {"Kept": keep, "Dense": f"{dense:.1f}", "ADMM over dense": f"{math.exp(ours):.2f}"}
        cells["Log loss over SparseGPT's"] = f"{ours / theirs:.3f}"
        rows.append({column: cells[column] for column in columns})
    return rows  # type: ignore[return-value]
