"""The results of `hub` in words: its table, a search's table and plot, and the model card.

They are made from a results.json of any release. Its entry "search" has the "limit", the name of
the "choice", and the "candidates" by name.
"""

import math
import re
from typing import Any

from admm.common import tables
from admm.recipes import scoring
from admm.recipes.hub import search_rules
from admm.recipes.run import Results

Search = dict[str, Any]

# The candidates that are not pruned. A search may do without the last.
DENSE = "dense"
DYNAMIC = "ONNX Runtime's int8"  # Its dynamic quantization, which is there for comparison.
UNPRUNED = "our int8"
# The models whose names in results.json would not tell whose int8 they are.
_TITLES = {"dense, int8": DYNAMIC, "unpruned, int8": UNPRUNED, "pruned, int8": "pruned, our int8"}
_TRIMMING = (
    "\n\n**Its vocabulary is trimmed, so it reads only the scripts of the texts below.** It needs "
    'the tokenizer in this folder. The column "dense" has that vocabulary too.'
)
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
    scoring.TASK: "the same next token",
}


def describe(results: Results) -> str:
    """Returns the table that ends a run, with a column for each model."""
    columns = _columns(results)
    counts = [results["models"][name] for name in columns]
    timed = _first_text(results)["models"]  # That text has the most examples.
    times = [timed[name]["ms"] for name in columns]
    rows = [
        ["", *columns.values()],
        ["Parameters", *(f"{count['parameters']:,}" for count in counts)],
        ["Non-zero", *(f"{count['nonzero']:,}" for count in counts)],
        ["ONNX file, MB", *(f"{count['bytes'] / 1e6:.1f}" for count in counts)],
        ["ONNX Runtime, ms an example", *(f"{time:.3g}" for time in times)],
        ["Speed-up", *(f"{timed['dense']['ms'] / time:.2f}×" for time in times)],
    ]
    table = _table(results, rows, list(columns))
    if "search" not in results:
        return table
    return "\n".join([describe_search(results["search"]), "", table, *against_limit(results)])


def _table(results: Results, first_rows: list[list[str]], models: list[str]) -> str:
    """Returns a table with a column for each model: these rows, and each figure on each text."""
    rows = list(first_rows)
    # The first releases stored no intervals.
    has_intervals = all("intervals" in scores for scores in results["scores"].values())
    for text, scores in results["scores"].items():
        measures = [measure for measure in scores["models"]["dense"] if measure != "ms"]
        if {"agreement", "neighbours"} <= set(measures) and results["task"] == "sentence embedder":
            measures.remove("neighbours")  # Earlier releases stored that figure under both names.
        for measure in measures:
            title = f"{measure[0].upper()}{measure[1:]}, {scores['examples']:,} of {text}"
            rows.append([title, *(_value(scores, model, measure) for model in models)])
            if has_intervals:
                intervals = [_interval(scores, model, measure) for model in models]
                rows.append(["  95% interval", *intervals])
            if measure == "agreement" and "classes" in scores:
                rows.append(["  Worst class", *(_worst_class(scores, model) for model in models)])
    lines = tables.format_table(rows, right=range(1, len(models) + 1))
    if not has_intervals:
        return lines
    return f"{lines}\n\nAgreement with the dense model is {_AGREEMENTS[results['task']]}."


def _value(scores: dict[str, Any], model: str, measure: str) -> str:
    value = scores["models"][model][measure]
    return "unknown" if value is None else format(value, _FORMATS.get(measure, ".3f"))


def _worst_class(scores: dict[str, Any], model: str) -> str:
    by_class = scores["classes"][model]
    return search_rules.worst_class(by_class).figure if by_class and model != "dense" else ""


def _interval(scores: dict[str, Any], model: str, measure: str) -> str:
    if model == "dense" and measure not in _WITHOUT_COMPARISON:
        return ""  # The dense model is certain to equal itself.
    low, high = scores["intervals"][model][measure]
    spec = _FORMATS.get(measure, ".3f")
    if spec.endswith("%"):
        return f"{100 * low:.1f} to {100 * high:.1f}"
    return f"{low:{spec}} to {high:{spec}}"


def model_card(results: Results) -> str:
    """Returns the model folder's README.md, with the run's table."""
    config = results["config"]
    steps = {}  # What was done to the model, by its tag.
    if not keeps_all(results["config"]["keep"]):
        steps["pruned"] = f"pruned to `{config['keep']}` with `--method={config['method']}`"
    if config["int8"]:
        steps["int8"] = "quantized to 8-bit integers"
    trimming = _TRIMMING if config.get("trim_vocabulary") else ""
    return f"""\
---
tags: [{", ".join(["onnx", *steps])}]
---

# {", ".join([results["model"], *steps])}

This {results["task"]} was {" and ".join(steps.values()) or "exported unchanged"} by admm-pruning.
`onnx/model.onnx` is the column "{served_column(results)}" below. The other files are those of the \
dense model, so
`config.json` gives the dense sizes. The dense model's licence applies.{trimming}

Agreement is how often a model gives the dense model's answer, on held-out examples.

```text
{describe(results)}
```
"""


def _columns(results: Results) -> dict[str, str]:
    """Returns the title of each model, by its name in the results."""
    # In results without this key, which earlier releases wrote, all int8 is ONNX Runtime's.
    renamed = _TITLES if "int8" in results else {}
    titles = {name: renamed.get(name, name) for name in results["models"]}
    # Where a stage changed nothing, earlier releases stored the same model under a second name.
    if not results.get("distilled", True):
        titles.pop("undistilled", None)
    if keeps_all(results["config"]["keep"]):
        titles.pop("pruned", None)
        if "pruned, int8" in titles and renamed:
            titles["pruned, int8"] = UNPRUNED
    if "most_bytes" in results.get("search", {}):
        titles["pruned, int8"] = results["search"]["choice"]  # That name has the table's bits.
    return titles


def served_column(results: Results) -> str:
    """Returns the title, in `describe`, of the model that is in the folder `model`."""
    return _columns(results)[_served(results)]


def _served(results: Results) -> str:
    if results["config"]["int8"]:
        return "pruned, int8"
    return "dense" if keeps_all(results["config"]["keep"]) else "pruned"


def keeps_all(keep: str) -> bool:
    """Tells whether this --keep prunes nothing."""
    amount = "".join(keep.split()).removeprefix("structured:")
    return bool(_ALL.fullmatch(amount))


def _first_text(results: Results) -> Results:
    return next(iter(results["scores"].values()))


def against_limit(results: Results) -> list[str]:
    """Says how the choice of a search did on each text. Only an earlier release's falls short."""
    choice = _served(results)
    if choice == "dense":
        return []
    limit = _limit_of(results["search"])
    lines = []
    for text, scores in results["scores"].items():
        agreement = scores["models"][choice]["agreement"]
        if agreement is None:
            continue
        verdict = "meets" if agreement >= results["search"]["limit"] else "FALLS SHORT of"
        place = f"the {results['config']['split']} split of {text}"
        lines.append(f"On {place}, the choice {verdict} {limit}, with {agreement:.2%}.")
    return lines


def describe_search(search: Search) -> str:
    return "\n".join([describe_candidates(search), _outcome(search)])


def describe_candidates(search: Search) -> str:
    """Returns the table of all candidates, from the slowest to the fastest."""
    rows = []
    for name in sorted(search["candidates"], key=lambda name: _speed_up(search, name)):
        candidate = search["candidates"][name]
        rows.append(
            {
                "Candidate": name,
                "Examples": candidate["examples"],
                "Agreement": f"{candidate['agreement']:.2%}",
                "At least": "" if name == DENSE else f"{candidate['bound']:.2%}",
                "Weakest": candidate.get("weakest", ""),
                "Speed-up": f"{_speed_up(search, name):.2f}×",
                "MB": f"{candidate['bytes'] / 1e6:.1f}",
                "Verdict": _verdict(search, name),
            }
        )
    key = (
        'These are validation examples. "At least" has 95% confidence for one look at one '
        'candidate. It and "Weakest", of all texts and classes, must meet the limit. A class may '
        f"disagree {search_rules.CLASS_FACTOR} times as often."
    )
    return "\n".join([tables.table(rows), "", key, *_steps_back(search)])


def _steps_back(search: Search) -> list[str]:
    lines = []
    for name, candidate in search["candidates"].items():
        if "fell_short" in candidate:
            lines.append(f"On the test split, {name} had only {candidate['fell_short']}.")
    if lines:
        lines.append("So the test split has chosen, and may flatter the choice a little.")
    return lines


def _speed_up(search: Search, name: str) -> float:
    candidates = search["candidates"]
    return candidates[DENSE]["ms"] / candidates[name]["ms"]


def _limit_of(search: Search) -> str:
    return f"{100 * search['limit']:g}%"


def _meets_limit(search: Search, name: str) -> bool:
    candidate = search["candidates"][name]
    level = min(candidate["bound"], candidate.get("level", 1))
    return level >= search["limit"] and "fell_short" not in candidate


def _verdict(search: Search, name: str) -> str:
    candidate = search["candidates"][name]
    is_too_large = candidate["bytes"] > search.get("most_bytes", math.inf)
    # A dense model that is too large stands for the lack of a choice.
    if name == search["choice"] and not is_too_large:
        return "chosen"
    if name in (DENSE, DYNAMIC):
        return "for comparison"
    if _meets_limit(search, name):
        return "too large" if is_too_large else "meets the limit"
    if "fell_short" in candidate:
        return "fails the test"
    if min(candidate["agreement"], candidate.get("level", 1)) >= search["limit"]:
        return "too close to tell"
    return "misses the limit"


def _outcome(search: Search) -> str:
    choice = search["choice"]
    limit = _limit_of(search)
    if "most_bytes" in search:
        megabytes = search["candidates"][choice]["bytes"] / 1e6
        return f"The first that fits and agrees on {limit} is {choice}, with {megabytes:.1f} MB."
    if choice == DENSE and _meets_limit(search, UNPRUNED):
        return f"None of ours that agrees on {limit} is faster, so the result is the dense model."
    if choice == DENSE:
        return (
            f"None of ours meets the limit of {limit}, so the result is the dense model. "
            "--keep=100% --int8 writes our int8 all the same."
        )
    what = "our int8 alone, with no pruning" if choice == UNPRUNED else choice
    return (
        f"Of ours that were tried, the fastest that agrees on {limit} is {what}. It is "
        f"{_speed_up(search, choice):.2f} times as fast as the dense model, and "
        f"{_speed_up(search, choice) / _speed_up(search, DYNAMIC):.2f} times as fast as {DYNAMIC}."
    )


def search_figure(search: Search, model: str) -> Any:
    """Draws each candidate's agreement against its speed, with a bar down to its bound."""
    from matplotlib.figure import Figure  # It is slow to load, and only a search needs it.

    figure = Figure((7, 4.5), layout="constrained")
    axes = figure.subplots()
    limit = f"the limit, {_limit_of(search)}"
    axes.axhline(100 * search["limit"], color="gray", linestyle="--", linewidth=1, label=limit)

    for name, candidate in search["candidates"].items():
        speed = _speed_up(search, name)
        agreement = 100 * candidate["agreement"]
        margin = 0 if name == DENSE else agreement - 100 * candidate["bound"]
        color = {DENSE: "black", DYNAMIC: "C1"}.get(name, "C0")
        below_and_above = [[max(margin, 0)], [0]]
        axes.errorbar(speed, agreement, below_and_above, fmt="o", color=color, capsize=3)
        # ONNX Runtime's int8 lies near ours, so their names go to different sides.
        offset, side = (-8, "right") if name == DYNAMIC else (8, "left")
        placement: dict[str, Any] = {"textcoords": "offset points", "ha": side, "va": "center"}
        axes.annotate(name, (speed, agreement), (offset, 0), size="small", **placement)
        if name == search["choice"]:
            ring: dict[str, Any] = {"markersize": 12, "fillstyle": "none", "color": "C2"}
            axes.plot(speed, agreement, "o", label="the choice", **ring)

    fastest = max(_speed_up(search, name) for name in search["candidates"])
    axes.set_xlim(0, 1.3 * fastest)  # This leaves room for the names.
    axes.set_title(model, parse_math=False)
    axes.set(xlabel="Speed-up over the dense model, in ONNX Runtime")
    axes.set(ylabel="Agreement on validation examples (%)")
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    return figure
