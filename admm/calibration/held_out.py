"""Keeping a fifth of the examples apart, to measure a solution on rows that it has not seen."""

import math

import numpy as np

from admm.calibration import batches as loading
from admm.common.paths import Tree

_ONE_IN = 5


def mark_batches(batches: list[Tree]) -> list[bool | None]:
    """Marks whole batches if it can. Otherwise each gets None, and is divided by `mark_rows`."""
    count = len(batches)
    if count >= _ONE_IN:
        return [number % _ONE_IN == _ONE_IN // 2 for number in range(count)]
    are_single_examples = all(loading.examples(batch) == 1 for batch in batches)
    if count > 1 and are_single_examples:
        return [number == count - 1 for number in range(count)]
    return [None] * count


def mark_rows(row_shape: tuple[int, ...]) -> np.ndarray:
    """Marks the rows of a fifth of a batch's examples, as a flat array.

    The rows of one example resemble each other, so they stay on one side. The first axis that is
    longer than 1 is taken to count the examples. For the shape (20 texts, 8 tokens), the marked
    rows are all tokens of the texts 4, 5, 14 and 15.
    """
    examples = next((size for size in row_shape if size > 1), 1)
    index = np.arange(examples)
    if examples < _ONE_IN:
        marked = (index == examples - 1) & (examples > 1)
    else:
        # Two runs, since examples may be sorted, and neighbours may be parts of one text.
        tenth = index * 2 * _ONE_IN // examples
        marked = tenth % _ONE_IN == _ONE_IN // 2
    return np.repeat(marked, math.prod(row_shape) // examples)
