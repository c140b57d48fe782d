"""What a search of `hub` tried and chose, in words and as a table. `plots` draws it.

A search is the entry "search" of a results.json. It has the "limit", the name of the "choice", and
the "candidates" by name. Besides ours, those are the dense model and the rival.
"""

from typing import Any

from matplotlib.figure import Figure

from admm.common import tables

Search = dict[str, Any]

DENSE = "dense"
RIVAL = "ONNX Runtime's int8"
UNPRUNED = "our int8"


def speed_up(search: Search, name: str) -> float:
    candidates = search["candidates"]
    return candidates[DENSE]["ms"] / candidates[name]["ms"]


def describe(search: Search) -> str:
    """Returns the table of all candidates, from the slowest to the fastest, and the outcome."""
    rows = []
    for name in sorted(search["candidates"], key=lambda name: speed_up(search, name)):
        candidate = search["candidates"][name]
        rows.append(
            {
                "Candidate": name,
                "Examples": candidate["examples"],
                "Agreement": f"{candidate['agreement']:.2%}",
                "At least": "" if name == DENSE else f"{candidate['bound']:.2%}",
                "Speed-up": f"{speed_up(search, name):.2f}×",
                "MB": f"{candidate['bytes'] / 1e6:.1f}",
                "Verdict": _verdict(search, name),
            }
        )
    key = (
        'These are validation examples. "At least" decides. It has 95% confidence for one look at '
        "one candidate, so go by the test split for the choice."
    )
    return f"{tables.table(rows)}\n\n{key}\n{_outcome(search)}"


def limit_of(search: Search) -> str:
    return f"{100 * search['limit']:g}%"


def _meets_limit(search: Search, name: str) -> bool:
    return search["candidates"][name]["bound"] >= search["limit"]


def _verdict(search: Search, name: str) -> str:
    if name == search["choice"]:
        return "chosen"
    if name in (DENSE, RIVAL):
        return "for comparison"
    if _meets_limit(search, name):
        return "meets the limit"
    if search["candidates"][name]["agreement"] >= search["limit"]:
        return "too close to tell"
    return "misses the limit"


def _outcome(search: Search) -> str:
    choice = search["choice"]
    limit = limit_of(search)
    if choice == DENSE and _meets_limit(search, UNPRUNED):
        return f"None of ours that agrees on {limit} is faster, so the result is the dense model."
    if choice == DENSE:
        bound = search["candidates"][UNPRUNED]["bound"]
        return (
            f"None of ours meets the limit of {limit}, so the result is the dense model. Our int8 "
            f"alone proves only {bound:.2%}; --keep=100% --int8 writes it."
        )
    what = "our int8 alone, with no pruning" if choice == UNPRUNED else choice
    return (
        f"Of ours that were tried, the fastest that agrees on {limit} is {what}. It is "
        f"{speed_up(search, choice):.2f} times as fast as the dense model, and "
        f"{speed_up(search, choice) / speed_up(search, RIVAL):.2f} times as fast as {RIVAL}."
    )


def search_figure(search: Search, model: str) -> Figure:
    """Draws each candidate's agreement against its speed, with a bar down to its bound."""
    figure = Figure((7, 4.5), layout="constrained")
    axes = figure.subplots()
    limit = f"the limit, {limit_of(search)}"
    axes.axhline(100 * search["limit"], color="gray", linestyle="--", linewidth=1, label=limit)

    for name, candidate in search["candidates"].items():
        speed = speed_up(search, name)
        agreement = 100 * candidate["agreement"]
        margin = 0 if name == DENSE else agreement - 100 * candidate["bound"]
        color = {DENSE: "black", RIVAL: "C1"}.get(name, "C0")
        below_and_above = [[max(margin, 0)], [0]]
        axes.errorbar(speed, agreement, below_and_above, fmt="o", color=color, capsize=3)
        # The rival lies near our int8, so their names go to different sides.
        offset, side = (-8, "right") if name == RIVAL else (8, "left")
        placement: dict[str, Any] = {"textcoords": "offset points", "ha": side, "va": "center"}
        axes.annotate(name, (speed, agreement), (offset, 0), size="small", **placement)
        if name == search["choice"]:
            ring: dict[str, Any] = {"markersize": 12, "fillstyle": "none", "color": "C2"}
            axes.plot(speed, agreement, "o", label="the choice", **ring)

    fastest = max(speed_up(search, name) for name in search["candidates"])
    axes.set_xlim(0, 1.3 * fastest)  # This leaves room for the names.
    axes.set_title(model, parse_math=False)
    axes.set(xlabel="Speed-up over the dense model, in ONNX Runtime")
    axes.set(ylabel="Agreement on validation examples (%)")
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    return figure
