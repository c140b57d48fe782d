"""What the writers of ONNX and of C share, as each goes through a program's operations.

An operation that no input affects is computed once, and only its result is stored. In
`x @ (w + a @ b)`, as with a LoRA adapter, the file holds the one matrix `w + a @ b`. Any other
operation has a rule in the writer, or is refused.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import lax

from admm.common.paths import Named
from admm.graph.program import Op, Program


class Unsupported(Exception):
    """A rule cannot write its operation. The argument, if any, says in which form."""


def refusal(op: Op, form: Unsupported, advice: str = "") -> ValueError:
    """Returns the error for the user, which names the operation and its line in their source."""
    what = f"{op.name} {form}".strip()
    return ValueError(f"Cannot export {what}, at {op.source}. {advice}".strip())


def known_arrays(program: Program, leaves: Named) -> dict[int, Any]:
    """Returns the program's literals and weights, by the number of their value."""
    arrays = dict(program.constants)
    for path, number in program.leaves.items():
        arrays[number] = leaves[path]
    return arrays


def compute_now(op: Op, operands: Sequence[Any]) -> list[Any]:
    """Runs an operation on known arrays, at the highest precision if it is a product.

    By default a GPU or a TPU rounds the operands of a product to 10 or 7 bits, and that error would
    stay in the file. So even a precision that the model asks for is replaced.
    """
    if "precision" in op.params:
        highest = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)
        op = op._replace(params=op.params | {"precision": highest})
    return op.run(*operands)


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
