"""What the device decides: who works on the large arrays, and in which precision they multiply.

Between two compiled steps on a CPU, that is NumPy's job, since it compiles nothing for a new shape.
With an accelerator, the host would take longer to transpose a layer than the device takes to solve
it.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_NARROWEST_QUICK_LAYER = 256  # Inputs. In a narrower one, the products take little of the time.
_ARE_PRODUCTS_QUICK = contextvars.ContextVar("quick products", default=False)


def is_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def library() -> Any:
    """Returns `jax.numpy` on an accelerator, and otherwise NumPy. Callers name it `xp`."""
    return jnp if is_accelerator() else np


@contextlib.contextmanager
def quick_products() -> Iterator[None]:
    """Lets a calibration multiply factors in bfloat16, on a CPU that has instructions for it.

    That is nearly twice as fast there, and would be slower on other CPUs. The sums stay in float32,
    as do the solvers and the weights that they start from. A factor changes by about 0.2%.
    """
    token = _ARE_PRODUCTS_QUICK.set(not is_accelerator() and _has_bfloat16())
    try:
        yield
    finally:
        _ARE_PRODUCTS_QUICK.reset(token)


def multiplies_in_bfloat16(inputs: int) -> bool:
    """Tells whether the products of a layer with so many inputs round their factors."""
    return _ARE_PRODUCTS_QUICK.get() and inputs >= _NARROWEST_QUICK_LAYER


def _has_bfloat16() -> bool:
    features = Path("/proc/cpuinfo")
    return features.exists() and b"avx512_bf16" in features.read_bytes()
