"""The values that no input affects. Export computes them once, and stores only the results.

In `x @ (w + a @ b)`, as with a LoRA adapter, the file holds the one matrix `w + a @ b`.
"""

from collections.abc import Sequence
from typing import Any

from jax import lax

from admm.common.paths import Named
from admm.graph.program import Op, Program


def given(program: Program, leaves: Named) -> dict[int, Any]:
    """Returns the program's literals and weights, by the number of their value."""
    arrays = dict(program.constants)
    for path, number in program.leaves.items():
        arrays[number] = leaves[path]
    return arrays


def compute(op: Op, operands: Sequence[Any]) -> list[Any]:
    """Runs an operation on known arrays, at the highest precision if it is a product.

    By default a GPU or a TPU rounds the operands of a product to 10 or 7 bits, and that error would
    stay in the file. So even a precision that the model asks for is replaced.
    """
    if "precision" in op.params:
        highest = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)
        op = op._replace(params=op.params | {"precision": highest})
    return op.run(*operands)
