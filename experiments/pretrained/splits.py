"""Dealing examples into the test split, the validation split and the rest.

Neither step depends on --seed, so all seeds and methods are scored on the same examples.
"""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")


def shuffled(items: Sequence[Item]) -> list[Item]:
    """Returns the items in a random order that depends only on their number."""
    order = np.random.default_rng(0).permutation(len(items))
    return [items[index] for index in order]


def deal(
    items: Sequence[Item],
    scored: int,
    reserved: int = 0,
    group_of: Callable[[Item], Hashable] | None = None,
) -> dict[str, list[Item]]:
    """Cuts shuffled items into "test", "validation" and "rest".

    For example, 10 items with `scored=4` give parts of 4, 4 and 2. With `reserved=3` they give
    4, 3 and 3.

    Args:
      items: the result of `shuffled`.
      scored: how many items the test split takes, and the validation split after it.
      reserved: how many groups are left for the rest, even if the other parts then fall short.
      group_of: items for which it gives the same key stay in one part, which may then get a few
        more than `scored`. By default each item is a group of its own.
    """
    groups: dict[Hashable, list[Item]] = {}
    for index, item in enumerate(items):
        key = group_of(item) if group_of else index
        groups.setdefault(key, []).append(item)

    waiting = list(groups.values())[::-1]  # The next group is the last one.
    parts: dict[str, list[Item]] = {"test": [], "validation": []}
    for part in parts.values():
        while len(part) < scored and len(waiting) > reserved:
            part.extend(waiting.pop())
    parts["rest"] = list(itertools.chain.from_iterable(reversed(waiting)))
    return parts
