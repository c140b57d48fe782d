"""Pieces of C source."""

import textwrap

import numpy as np


def block(head: str, body: str) -> str:
    return f"{head} {{\n{textwrap.indent(body.rstrip(), '  ')}\n}}\n"


def loop(variable: str, stop: int | str, body: str, step: int | str = 1) -> str:
    return block(f"for (size_t {variable} = 0; {variable} < {stop}; {variable} += {step})", body)


def array(name: str, values: np.ndarray) -> str:
    """Defines a constant array. Nine digits give back every float32 exactly."""
    if values.dtype.kind == "f":
        kind, items = "float", [f"{value:.8e}f" for value in values.tolist()]
    else:
        kind = "uint16_t" if values.max(initial=0) < 2**16 else "uint32_t"
        items = list(map(str, values.tolist()))
    lines = [", ".join(items[i : i + 6]) for i in range(0, len(items), 6)] or ["0"]  # Never empty.
    return f"static const {kind} {name}[] = {{\n  " + ",\n  ".join(lines) + "\n};\n"
