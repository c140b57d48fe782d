"""The tables of `hub` and `llama`: those that end a run, and those of the docs."""

import collections
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from admm import extend
from experiments.reporting import candidates

Run = dict[str, Any]  # The contents of a results.json.
Rows = list[dict[str, object]]

_METHODS = {
    "admm": "ours",
    "osscar": "OSSCAR",
    "sparsegpt": "SparseGPT",
    "wanda": "Wanda",
    "magnitude": "magnitude",
}
# The models of `hub` whose names in results.json would not tell whose int8 they are.
_TITLES = {
    "dense, int8": candidates.RIVAL,
    "unpruned, int8": candidates.UNPRUNED,
    "pruned, int8": "pruned, our int8",
}
_ALL = re.compile(r"100(\.0*)?%|1\.0*")  # As --keep spells it.
_FORMATS = {
    "accuracy": ".2%",
    "agreement": ".2%",
    "neighbours": ".1%",
    "recall": ".1%",
    "perplexity": ".2f",
}
_WITHOUT_COMPARISON = ("accuracy", "recall", "perplexity")  # The others compare with dense.
_AGREEMENTS = {
    "text classifier": "the same class",
    "image classifier": "the same class",
    "multi-label classifier": "the same set of labels",
    "regression model": "the same order of two examples",
    "reranker": "the same best passage",
    "retriever": "the same best passage",
    "sentence embedder": "the same nearest neighbours",
    "token classifier": "the same entities, as F1",
    "question answerer": "the same answer",
    "causal language model": "the same next token",
}


def keeps_all(run: Run) -> bool:
    """Tells whether a run of `hub` pruned nothing."""
    amount = "".join(run["config"]["keep"].split()).removeprefix("structured:")
    return bool(_ALL.fullmatch(amount))


def served_column(run: Run) -> str:
    """Returns the title, in `describe_hub`, of the model that is in the folder `model`."""
    return _columns(run)[_served(run)]


def _served(run: Run) -> str:
    if run["config"]["int8"]:
        return "pruned, int8"
    return "dense" if keeps_all(run) else "pruned"


def _columns(run: Run) -> dict[str, str]:
    """Returns the title of each model that differs from the others, by its name in the results."""
    # In results without this key, which earlier releases wrote, all int8 is ONNX Runtime's.
    renamed = _TITLES if "int8" in run else {}
    titles = {name: renamed.get(name, name) for name in run["models"]}
    if not run.get("distilled", True):
        titles.pop("undistilled", None)  # It is the pruned model.
    if keeps_all(run):
        titles.pop("pruned", None)  # It is the dense model.
        if "pruned, int8" in titles and renamed:
            titles["pruned, int8"] = _TITLES["unpruned, int8"]
    return titles


def describe_hub(run: Run) -> str:
    """Returns the table that ends a run, with a column for each model."""
    columns = _columns(run)
    counts = [run["models"][name] for name in columns]
    times = _first_text(run)["models"]
    rows = [
        ["", *columns.values()],
        ["Parameters", *(f"{count['parameters']:,}" for count in counts)],
        ["Non-zero", *(f"{count['nonzero']:,}" for count in counts)],
        ["ONNX file, MB", *(f"{count['bytes'] / 1e6:.1f}" for count in counts)],
        ["ONNX Runtime, ms an example", *(f"{times[name]['ms']:.3g}" for name in columns)],
        ["Speed-up", *(f"{_speed_up(run, name):.2f}×" for name in columns)],
    ]
    table = _with_scores(run, rows, list(columns))
    if "search" not in run:
        return table
    return "\n".join([candidates.describe(run["search"]), "", table, *against_limit(run)])


def against_limit(run: Run) -> list[str]:
    """Says for each text whether the choice of a search still meets its limit there."""
    choice = _served(run)
    if choice == "dense":
        return []
    limit = candidates.limit_of(run["search"])
    lines = []
    for text, scores in run["scores"].items():
        agreement = scores["models"][choice]["agreement"]
        if agreement is None:
            continue
        verdict = "meets" if agreement >= run["search"]["limit"] else "FALLS SHORT of"
        if scores is _first_text(run):
            place = f"the {run['config']['split']} split of {text}"
        else:
            place = f"{text}, which the search did not look at"
        lines.append(f"On {place}, the choice {verdict} {limit}, with {agreement:.2%}.")
    return lines


def describe_llama(run: Run) -> str:
    """Returns the lines that end a run."""
    weights = sum(layer["weights"] for layer in run["layers"].values())
    kept = sum(layer["kept"] for layer in run["layers"].values())
    place = f", in {run['output']}" if run["outputs"] else ""
    lines = [f"Kept {kept:,} of {weights:,} weights{place}."]
    if "bytes" in run:
        pruned_size, dense_size = run["bytes"]["pruned"] / 1e6, run["bytes"]["dense"] / 1e6
        lines.append(f"The files take {pruned_size:.1f} MB, and took {dense_size:.1f}.")
    for name, scores in {"the calibration's kind": run, **run.get("other_texts", {})}.items():
        dense, pruned = scores["dense"]["perplexity"], scores["pruned"]["perplexity"]
        lines.append(
            f"Perplexity on {scores['scored_tokens']:,} {run['config']['split']} tokens of {name}: "
            f"dense {dense:.2f}, pruned {pruned:.2f} ({pruned / dense:.2f} times)."
        )
    if "scores" in run:
        models = list(run["models"])
        lines += ["", _with_scores(run, [["", *models]], models)]
    return "\n".join(lines)


def _with_scores(run: Run, first_rows: list[list[str]], models: list[str]) -> str:
    """Returns a table of these rows, and of a row for each figure on each text."""
    rows = list(first_rows)
    for text, scores in run["scores"].items():
        for measure in _measures(run, scores):
            title = f"{_capitalized(measure)}, {scores['examples']:,} of {text}"
            rows.append([title, *(_score(run, text, name, measure) for name in models)])
            if "intervals" in scores:
                intervals = [_interval(run, text, name, measure) for name in models]
                rows.append(["  95% interval", *intervals])
    table = extend.format_table(rows, right=range(1, len(models) + 1))
    if "intervals" not in _first_text(run):  # An earlier release wrote these results.
        return table
    return f"{table}\n\nAgreement with the dense model is {_AGREEMENTS[run['task']]}."


def _measures(run: Run, scores: Run) -> list[str]:
    measures = [measure for measure in scores["models"]["dense"] if measure != "ms"]
    if run["task"] == "sentence embedder" and "agreement" in measures:
        measures.remove("neighbours")  # It is the same figure.
    return measures


def _first_text(run: Run) -> Run:
    return next(iter(run["scores"].values()))


def _speed_up(run: Run, model: str) -> float:
    """Is measured on the first text, which has the most examples."""
    scores = _first_text(run)["models"]
    return scores["dense"]["ms"] / scores[model]["ms"]


def _score(run: Run, text: str, model: str, measure: str) -> str:
    value = run["scores"][text]["models"][model][measure]
    return "unknown" if value is None else format(value, _FORMATS.get(measure, ".3f"))


def _interval(run: Run, text: str, model: str, measure: str) -> str:
    if model == "dense" and measure not in _WITHOUT_COMPARISON:
        return ""  # The dense model is certain to equal itself.
    low, high = run["scores"][text]["intervals"][model][measure]
    spec = _FORMATS.get(measure, ".3f")
    if spec.endswith("%"):
        return f"{100 * low:.1f} to {100 * high:.1f}"
    return f"{low:{spec}} to {high:{spec}}"


def _capitalized(measure: str) -> str:
    return measure[0].upper() + measure[1:]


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
