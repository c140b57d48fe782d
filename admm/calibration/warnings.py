"""Warnings for calibration data that is slow to use, or cannot tell the solver enough."""

import inspect
import math
import warnings
from collections.abc import Mapping

from admm.common import paths

_MOST_SHAPES = 5
# Rows for each input of a layer.
_FEWEST_ROWS = 2
_ENOUGH_ROWS = 4


class CalibrationWarning(UserWarning):
    """More calibration examples, or more varied ones, would give a better result."""


class FewRowsWarning(CalibrationWarning):
    """A layer's regression has fewer than two rows for each of its inputs."""


class ClippedInputsWarning(CalibrationWarning):
    """A layer's held-out inputs fall outside the range that was calibrated for them."""


def warn_of_many_shapes(count: int) -> None:
    if count > _MOST_SHAPES:
        _warn(
            f"The batches have {count} shapes, and the model is compiled for each. To save that "
            'time, pad them to one length, as a tokenizer does with padding="max_length". Padding '
            "that the model masks does not count as data."
        )


def warn_of_few_rows(sizes: Mapping[str, tuple[int, int]], examples: int) -> None:
    """`sizes` gives each layer's rows and inputs."""
    rows_per_input = {name: rows / inputs for name, (rows, inputs) in sizes.items()}
    short = [name for name in sizes if rows_per_input[name] < _FEWEST_ROWS]
    if not short:
        return
    short.sort(key=lambda name: rows_per_input[name])
    rows, inputs = sizes[short[0]]
    wanted = math.ceil(examples * _ENOUGH_ROWS * inputs / max(rows, 1))
    _warn(
        f"There are too few examples for {paths.listed(short)}: {paths.layer_of(short[0])} has "
        f"{inputs:,} inputs, and gets {rows:,} rows of them. Aim for {wanted:,} examples, not "
        f"{examples:,}.",
        FewRowsWarning,
    )


def warn_of_unseen_inputs(counts: Mapping[str, int], examples: int) -> None:
    """`counts` gives each layer's inputs that had weights, but no value in any row."""
    names = [name for name, count in counts.items() if count]
    if not names:
        return
    names.sort(key=lambda name: -counts[name])
    _warn(
        f"Some inputs of {paths.listed(names)} were zero in every example "
        f"({counts[names[0]]:,} of {paths.layer_of(names[0])}), so their weights went first. "
        f"Unless they are always zero, aim for {_ENOUGH_ROWS * examples:,} or more varied examples.",
        CalibrationWarning,
    )


def warn_of_no_gradient(names: list[str]) -> None:
    if names:
        _warn(
            f"No gradient reaches {paths.listed(names)} from the outputs, as happens before an "
            "argmax or a rounding. So all rows count there, padding included."
        )


def _warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Points the warning at the user's own line: the nearest caller outside the library."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("admm."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
