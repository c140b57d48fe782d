"""The types of GGUF, as grids for the solvers.

`catalogue` describes each type's grid, `layouts` its bytes, and `tables` quantizes the matrices
that are too large to solve at once.
"""

from admm.recipes.llama.types.catalogue import F16, NAMES, QUANTIZED, Type, for_rows, named
from admm.recipes.llama.types.tables import decoded, nearest, rounded, solved

__all__ = [
    "F16",
    "NAMES",
    "QUANTIZED",
    "Type",
    "decoded",
    "for_rows",
    "named",
    "nearest",
    "rounded",
    "solved",
]
