"""What a budget cannot reach, in words: the channels that must stay, and the unread layers."""

import collections
import math
import warnings
from collections.abc import Collection, Iterable

from admm.common import paths
from admm.graph.removable import Removable

# What the names of some primitives mean in a model.
_EXPLAINED = {
    "reduce_sum": "reduce_sum, as in a norm or a mean,",
    "reduce_max": "reduce_max, as in a softmax,",
    "gather": "gather, as in a look-up,",
}


def what_holds(removable: Removable, layer_paths: Iterable[str]) -> str:
    """Returns a line for each thing that holds channels of these layers, the costliest first."""
    leaves = removable.ties.reading.leaves
    held = collections.defaultdict(list)
    for path in dict.fromkeys(layer_paths):
        for reason in removable.holding(path) if path in leaves else ():
            held[reason].append(path)

    def macs_held(reason: str) -> float:
        return sum(leaves[path].uses * math.prod(leaves[path].shape) for path in held[reason])

    lines = ""
    for reason in sorted(held, key=macs_held, reverse=True):
        holder = _EXPLAINED.get(reason, reason)
        lines += f"\n- {holder} holds channels of {paths.listed(held[reason])}"
    return lines


def warn_of_normalised(names: Collection[str]) -> None:
    if names:
        warnings.warn(
            f"The model divides {paths.listed(names)} by the norms of its rows, so a row that "
            "loses all of its weights gives NaN. Check the pruned model's outputs, or use "
            "`exclude`, NM or Structured.",
            stacklevel=2,
        )


def warn_of_uncounted(names: Collection[str], things: str) -> None:
    """Warns that a budget in these `things` is not true of the whole model."""
    if names:
        warnings.warn(
            f"The budget does not count the {things} of {paths.listed(names)}, because the trace "
            "cannot read how the model uses them. They stay dense, so the whole model keeps more "
            "than the budget says. Printing admm.trace(...) shows why, and `exclude` ends this "
            "warning.",
            stacklevel=2,
        )
