"""What a search of `hub` tried and chose, in words and as a table. `plots` draws it.

A search is the entry "search" of a results.json. It has the "limit", the name of the "choice", and
the "candidates" by name. Besides ours, those are the dense model and the rival.
"""

from typing import Any

from experiments.reporting import markdown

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
    return f"{markdown.table(rows)}\n\n{key}\n{_outcome(search)}"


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
