"""Pieces of C source."""

import textwrap

import numpy as np

from admm.deploy.c.network import finite


def block(head: str, body: str) -> str:
    return f"{head} {{\n{textwrap.indent(body.rstrip(), '  ')}\n}}\n"


def loop(variable: str, stop: int | str, body: str, step: int | str = 1) -> str:
    return block(f"for (size_t {variable} = 0; {variable} < {stop}; {variable} += {step})", body)


def number(value: float) -> str:
    """Writes a float literal. Nine digits give back every float32 exactly."""
    if np.isnan(value):
        raise ValueError("The model holds a constant that is NaN.")
    return f"{value:.8e}f"


def array(name: str, values: np.ndarray) -> str:
    """Defines a constant array, of the smallest type that holds the values."""
    if values.dtype.kind == "f":
        c_type = "float"
        items = [number(value) for value in finite(values).ravel().tolist()]
        per_line = 6
    else:
        c_type = _integer_type(int(values.min(initial=0)), int(values.max(initial=0)))
        items = [str(value) for value in values.ravel().tolist()]
        per_line = 16
    items = items or ["0"]  # C has no empty arrays.
    lines = [", ".join(items[start : start + per_line]) for start in range(0, len(items), per_line)]
    return f"static const {c_type} {name}[] = {{\n  " + ",\n  ".join(lines) + "\n};\n"


def _integer_type(lowest: int, highest: int) -> str:
    if lowest >= 0:
        return f"{np.min_scalar_type(highest)}_t"
    # A signed type that holds −n − 1 also holds n.
    return f"{np.min_scalar_type(min(lowest, -highest - 1))}_t"
