"""The settings of a `reduce_window` operation, as both formats read them."""

from typing import NamedTuple

from admm.graph.program import Op


class Window(NamedTuple):
    """How a pool moves along one axis."""

    size: int
    stride: int
    padding: tuple[int, int]


NO_WINDOW = Window(size=1, stride=1, padding=(0, 0))  # Along an axis that is not pooled.


def windows(op: Op) -> list[Window]:
    """Returns one window for each axis of the operand."""
    params = op.params
    settings = params["window_dimensions"], params["window_strides"], params["padding"]
    return [Window(*along_axis) for along_axis in zip(*settings, strict=True)]


def pooled_axes(op: Op) -> list[int]:
    return [axis for axis, window in enumerate(windows(op)) if window != NO_WINDOW]


def is_dilated(op: Op) -> bool:
    dilations = (*op.params["base_dilation"], *op.params["window_dilation"])
    return any(dilation != 1 for dilation in dilations)
