"""The docs' tables of `hub` and `llama`."""

import collections
import json
from collections.abc import Iterable
from pathlib import Path

from admm.recipes.hub import candidates
from admm.recipes.results import (
    _AGREEMENTS,
    _METHODS,
    _WITHOUT_COMPARISON,
    Run,
    _capitalized,
    _interval,
    _measures,
    _score,
    _speed_up,
)

Rows = list[dict[str, object]]


def _runs_on_test_split(path: Path) -> list[Run]:
    runs = map(json.loads, path.read_text().splitlines())
    return [run for run in runs if run["config"]["split"] == "test"]


def by_setting(path: Path, task: str = "") -> list[list[Run]]:
    """Groups the runs whose task has these words by all but the seed. Our method comes first."""
    groups = collections.defaultdict(list)
    for run in sorted(_runs_on_test_split(path), key=lambda run: run["seed"]):
        if task in run.get("task", ""):
            groups[run["model"], run["config"]["keep"], run["method"]].append(run)

    def order(setting: tuple[str, str, str]) -> tuple[object, ...]:
        model, keep, method = setting
        return model, "50%" not in keep, keep, list(_METHODS).index(method)

    return [groups[setting] for setting in sorted(groups, key=order)]


def hub(path: Path, task: str, measures: list[str]) -> Rows:
    """Has a row for each model in floats that a run scored. A cell lists the seeds."""
    groups = by_setting(path, task)
    rows = [_hub_row("dense", groups[0][:1], "dense", measures)]  # No seed changes it.
    for group in groups:
        share = group[0]["config"]["keep"].removeprefix("structured:")
        setting = f"{share}, {_METHODS[group[0]['method']]}"
        final = f"{setting}, distilled" if _having("undistilled", group) else setting
        titles = {"undistilled": setting, "pruned": final}
        for model, title in titles.items():
            runs = _having(model, group)
            if runs:
                rows.append(_hub_row(title, runs, model, measures))
    return rows


def _having(model: str, runs: list[Run]) -> list[Run]:
    """Where distillation changed nothing, "undistilled" is only another name for "pruned"."""
    if model == "undistilled":
        runs = [run for run in runs if run.get("distilled", True)]
    return [run for run in runs if model in run["models"]]


def _hub_row(title: str, runs: list[Run], model: str, measures: list[str]) -> dict[str, object]:
    cells: dict[str, object] = {"Model": title}
    for text in runs[0]["scores"]:
        for measure in measures:
            scores = [_score(run, text, model, measure).removesuffix("%") for run in runs]
            cells[f"{_capitalized(measure)}, {text}"] = ", ".join(scores)
    cells["MB"] = f"{runs[0]['models'][model]['bytes'] / 1e6:.0f}"
    cells["Speed-up"] = _listed((_speed_up(run, model) for run in runs), ".2f")
    return cells


def _listed(numbers: Iterable[float], spec: str) -> str:
    return ", ".join(format(number, spec) for number in numbers)


def tasks(path: Path) -> Rows:
    """Has a row for each run and each text that it scored, with the pruned model's agreement."""
    rows: Rows = []
    for run in _runs_on_test_split(path):
        for text in run["scores"]:
            agreement = _score(run, text, "pruned", "agreement")
            interval = _interval(run, text, "pruned", "agreement")
            rows.append(
                {
                    "Model": f"`{run['model']}`",
                    "Text": text,
                    "Agreement is": _AGREEMENTS[run["task"]],
                    "Agreement": f"{agreement} ({interval})",
                    "Other figures": _other_figures(run, text),
                    "Speed-up": f"{_speed_up(run, 'pruned'):.2f}",
                }
            )
    return rows


def _other_figures(run: Run, text: str) -> str:
    figures = []
    for measure in _measures(run, run["scores"][text]):
        figure = f"{measure} {_score(run, text, 'pruned', measure)}"
        if measure in _WITHOUT_COMPARISON:
            figures.append(f"{figure} (dense {_score(run, text, 'dense', measure)})")
        elif measure != "agreement":
            figures.append(figure)
    return "; ".join(figures)


def searches(path: Path) -> Rows:
    """Has rows for each recorded search: the rival's int8, ours alone, and the choice."""
    rows: Rows = []
    for run in recorded_searches(path):
        choice = run["search"]["choice"]
        if choice == candidates.UNPRUNED:
            ours = {"pruned, int8": f"**{choice}: no pruning was chosen**"}
        elif choice == candidates.DENSE:
            ours = {"unpruned, int8": candidates.UNPRUNED, "dense": "**dense: nothing was chosen**"}
        else:
            ours = {"unpruned, int8": candidates.UNPRUNED, "pruned, int8": f"**{choice}**"}

        heading = f"`{run['model'].rpartition('/')[2]}`, {candidates.limit_of(run['search'])}"
        for model, title in {"dense, int8": candidates.RIVAL, **ours}.items():
            rows.append({"Model and limit": heading, "Form": title, **_search_cells(run, model)})
            heading = ""  # It stands only in the first row of its run.
    return rows


def recorded_searches(path: Path) -> list[Run]:
    return [run for run in _runs_on_test_split(path) if "search" in run]


def _search_cells(run: Run, model: str) -> dict[str, object]:
    first_text, *other_texts = run["scores"]
    agreement = _score(run, first_text, model, "agreement")
    interval = _interval(run, first_text, model, "agreement")
    on_others = [f"{_score(run, text, model, 'agreement')} ({text})" for text in other_texts]
    return {
        "Agreement, test split": f"{agreement} ({interval})" if interval else agreement,
        "On other text": ", ".join(on_others),
        "Speed-up": f"{_speed_up(run, model):.2f}",
        "MB": f"{run['models'][model]['bytes'] / 1e6:.0f}",
    }


def _perplexities(run: Run, model: str) -> dict[str, float]:
    """Returns a model's perplexity on each text of a run of `llama`."""
    by_text = {run["config"]["text"] or "mixed": run, **run["other_texts"]}
    return {text: scores[model]["perplexity"] for text, scores in by_text.items()}


def language(path: Path) -> Rows:
    """Has a row for each setting, with its perplexity over the dense model's on each text."""
    rows = []
    for runs in by_setting(path):
        first = runs[0]
        cells: dict[str, object] = {
            "Kept": f"`{first['config']['keep']}`",
            "Method": _METHODS[first["method"]],
        }
        for text, dense in _perplexities(first, "dense").items():
            ratios = [_perplexities(run, "pruned")[text] / dense for run in runs]
            cells[text] = _listed(ratios, ".2f")
        cells["MB"] = f"{first['bytes']['pruned'] / 1e6:.0f}"
        rows.append(cells)
    return rows
