"""Which layers a pattern means.

"fc1", "fc*", "fc1/kernel" and "params/fc1/kernel" all match the leaf "params/fc1/kernel". Only a
full path, like the last two, can reach a leaf that is not a matrix. In a name with dots, as
PyTorch gives them, ".weight" may be left out too.
"""

import fnmatch
import math
import numbers
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import jax.numpy as jnp

from admm.common import paths
from admm.common.paths import Named
from admm.interop import flax

Patterns = str | Iterable[str]
PerLayer = float | Mapping[str, float]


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
