"""The tables of `hub` and `llama` that end a run."""

import re
from typing import Any

from admm import extend
from admm.recipes.hub import candidates

Run = dict[str, Any]  # The contents of a results.json.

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
