"""Layers by their names: which a pattern means, and all that is guessed for want of `layers=`.

"fc1", "fc*", "fc1/kernel" and "params/fc1/kernel" all match the leaf "params/fc1/kernel". Only a
full path, like the last two, can reach a leaf that is not a matrix. In a name with dots, as
PyTorch gives them, ".weight" may be left out too.
"""

import fnmatch
import math
import numbers
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import jax.numpy as jnp

from admm.budgets.kinds import NM, Budget, Channels, needs_axes
from admm.common import paths
from admm.common.paths import Named
from admm.interop import flax

Patterns = str | Iterable[str]
PerLayer = float | Mapping[str, float]

_NORM_LEAVES = {"beta", "gamma", "offset", "mean", "var"}
_ATTENTION_LAYERS = ("query", "key", "value")
_WIDEST_WINDOW = 11
# PyTorch and Equinox call a table's leaf "weight" too, so there the layer's name must tell.
_MATRIX_LEAVES = re.compile(r"(^|[/.])(kernel|w)$")
_MATRIX_LAYERS = re.compile(
    r"(^|[/._])(attn|classifier|conv|dense|fc|head|key|lin|linear|proj|query|value)_?\d*[/.]weight$"
)


def as_tuple(patterns: Patterns) -> tuple[str, ...]:
    """Makes one pattern, or an iterator of them, something that can be read again and again."""
    return (patterns,) if isinstance(patterns, str) else tuple(map(str, patterns))


def select(pattern: str, names: Iterable[str], matrices: list[str]) -> list[str]:
    """Returns the `names` whose full path is `pattern`, or else the `matrices` that it matches."""
    exact = [name for name in names if _is_full_path(pattern, name)]
    selected = exact or _matching(pattern, matrices)
    if not selected:
        raise _no_match(pattern, matrices)
    return selected


def excluded(patterns: Patterns, names: list[str], matrices: list[str]) -> set[str]:
    """Returns all `names` that match, biases included. Each pattern must match something."""
    found: set[str] = set()
    for pattern in as_tuple(patterns):
        matches = _matching(pattern, names)
        if not matches:
            raise _no_match(pattern, matrices)
        found.update(matches)
    return found


def per_leaf(name: str, setting: Any, leaves: Named, optional: Iterable[str] = ()) -> Named:
    """Spreads the positive setting `name`, given once or for each pattern, over `leaves`.

    An `optional` leaf that no pattern matches gets the largest value.
    """
    by_pattern = setting if isinstance(setting, Mapping) else {"*": setting}
    values: Named = {}
    for pattern, value in by_pattern.items():
        if isinstance(value, numbers.Real) and not 0 < float(value) < math.inf:
            raise ValueError(f"{name} must be positive and finite, but is {value} for {pattern!r}.")
        for path in select(pattern, leaves, list(leaves)):
            if path in values and values[path] is not value and values[path] != value:
                raise ValueError(f"Two patterns of {name} disagree on {path}.")
            values[path] = value
    for path in leaves:
        if path not in values:
            if path not in optional or not by_pattern:
                raise ValueError(f"{name} has no value for {path}.")
            values[path] = _largest(list(by_pattern.values()))
    return values


def _largest(values: list[Any]) -> Any:
    are_numbers = all(isinstance(value, numbers.Real) for value in values)
    return max(values) if are_numbers else jnp.max(jnp.array(values))


def _no_match(pattern: str, matrices: list[str]) -> ValueError:
    return ValueError(
        f"{pattern!r} matches no layer. Known layers: {paths.listed(matrices, 40) or 'none'}. "
        "Any other leaf needs its full path."
    )


def _is_full_path(pattern: str, name: str) -> bool:
    spellings = {name, paths.leaf_of(name)}
    spellings |= {spelling.removeprefix(flax.PARAMS) for spelling in spellings}
    return pattern in spellings


def _matching(pattern: str, names: Collection[str]) -> list[str]:
    """A final "[2]" picks that slice of a stack if there is one, and is otherwise a glob."""
    stem = paths.leaf_of(pattern)
    index = pattern.removeprefix(stem)
    if index:
        slices = [name for name in names if name.endswith(index)]
        found = [name for name in slices if _matches(stem, paths.leaf_of(name))]
        if found:
            return found
    return [name for name in names if _matches(pattern, paths.leaf_of(name))]


def _matches(pattern: str, path: str) -> bool:
    spellings = {path, path.removeprefix(flax.PARAMS)}
    spellings |= {spelling.rpartition("/")[0] for spelling in spellings}  # Without "/kernel".
    spellings |= {re.sub(r"\.(weight|kernel|bias)$", "", spelling) for spelling in spellings}
    if pattern in spellings:
        return True
    return any(fnmatch.fnmatchcase(spelling, pattern) for spelling in spellings)


def is_matrix(path: str, leaf: Any) -> bool:
    """Guesses whether a leaf is a weight matrix or a kernel."""
    if not paths.is_floating(leaf) or leaf.ndim < 2:
        return False
    *_, parent, name = f"/{path}".lower().split("/")
    if name == "kernel":  # It multiplies its input wherever it stands, also in a patch embedding.
        return True
    return not (
        name in _NORM_LEAVES
        or any(word in name for word in ("bias", "scale", "embed"))
        or any(word in parent for word in ("norm", "embed"))
    )


def is_table(path: str) -> bool:
    return "embed" in path.lower()


def kernel_shape(path: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Returns `shape` as (..., inputs, outputs). Attention's heads × head size are one axis."""
    if len(shape) > 2 and paths.layer_of(path).rpartition("/")[2] in _ATTENTION_LAYERS:
        return (*shape[:-2], shape[-2] * shape[-1])
    return shape


def warn_of_unknown_names(guessed: Iterable[str]) -> None:
    """Warns of the leaves that were taken for matrices only because no name spoke against it."""
    unknown = [path for path in guessed if not _is_named_as_matrix(path.lower())]
    if unknown:
        warnings.warn(
            f"Their names do not say what {paths.listed(unknown)} are, so they are guessed to be "
            "matrices and pruned, though one may be a table or a bias. Pass "
            "layers=admm.trace(apply, params, example), or give full paths as the keys of `keep`.",
            stacklevel=2,
        )


def warn_of_doubts(budgets: Mapping[str, Any], leaves: Named) -> None:
    """Warns of the layers whose budget rests on a guess that could well be wrong."""
    has_norms = any(re.search("norm|scale|gamma", path.lower()) for path in leaves)

    def is_doubtful(path: str, budget: Budget) -> bool:
        if not needs_axes(budget) or (isinstance(budget, NM) and budget.axis is not None):
            return False
        # A norm gives a channel whose filter is zero a value again.
        undone = has_norms and isinstance(budget, Channels)
        return undone or not _is_plain_kernel(path, leaves[path].shape)

    doubtful = [path for path, budget in budgets.items() if is_doubtful(path, budget)]
    if doubtful:
        warnings.warn(
            f"The axes and channels of {paths.listed(doubtful)} are guessed from names and shapes, "
            "and may be wrong. Pass layers=admm.trace(apply, params, example).",
            stacklevel=2,
        )


def _is_named_as_matrix(path: str) -> bool:
    return bool(_MATRIX_LEAVES.search(path) or _MATRIX_LAYERS.search(path))


def _is_plain_kernel(path: str, shape: tuple[int, ...]) -> bool:
    """Only the plain dense layers and convolutions of Flax and Haiku are beyond doubt."""
    layer, _, name = path.lower().rpartition("/")
    if name not in ("kernel", "w"):
        return False
    square_window = len(shape) == 4 and shape[0] == shape[1] <= min(shape[3], _WIDEST_WINDOW)
    unusual = re.search(r"transpose|deconv|(^|/)(up|query$|key$|value$)|attention|attn", layer)
    return len(shape) == 2 or (square_window and not unusual)
