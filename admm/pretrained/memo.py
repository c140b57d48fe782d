"""What a pass learns of the dense model, kept so that a pass with another budget can skip it.

A memo is a mapping from names to NumPy arrays, so its owner can store it in any file of arrays.
It holds a "part" for each measurement, under names such as "curves/…/order/3".
"""

import hashlib
from collections.abc import Callable, MutableMapping
from typing import Any

import numpy as np

from admm.calibration.calibration import Calibration

Arrays = dict[str, np.ndarray]
Memo = MutableMapping[str, np.ndarray]


def bind(memo: Memo, calibration: Calibration) -> None:
    """Marks an empty memo as this calibration's, and refuses one that was filled for another."""
    digest = hashlib.sha256()
    for leaf in calibration.leaves.values():
        digest.update(_bytes_of(leaf))
    for trace in calibration.traces:
        for op in trace.pieces.program.ops:
            digest.update(repr((op.name, op.inputs, op.outputs)).encode())
        for batch, is_held_out in zip(trace.batches, trace.is_held_out, strict=True):
            digest.update(repr(is_held_out).encode())
            for array in batch:
                digest.update(_bytes_of(array))
    found = np.frombuffer(digest.digest(), np.uint8)
    if not np.array_equal(memo.setdefault("digest", found), found):
        raise ValueError("The memo was filled for another model or batches. Give an empty one.")


def recall(memo: Memo | None, part: str, question: Any, measure: Callable[[], Arrays]) -> Arrays:
    """Returns what `measure` gives, from the memo if it has answered the same question before.

    Args:
      memo: None remembers nothing.
      part: the name of the measurement.
      question: plain data that says what is measured, such as the names of layers.
      measure: does the work.
    """
    if memo is None:
        return measure()
    prefix = f"{part}/{hashlib.sha256(repr(question).encode()).hexdigest()[:16]}/"
    if prefix not in memo:
        memo.update({prefix + name: array for name, array in measure().items()})
        memo[prefix] = np.ones(1, bool)  # Last: it marks the part as whole.
    names = [name for name in memo if name.startswith(prefix) and name != prefix]
    return {name.removeprefix(prefix): np.asarray(memo[name]) for name in names}


def _bytes_of(array: Any) -> Any:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)
