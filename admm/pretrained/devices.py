"""Where the large arrays are worked on between two compiled steps.

On a CPU that is NumPy's job, since it compiles nothing for a new shape. With an accelerator, the
host would take longer to transpose a layer than the device takes to solve it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def library() -> Any:
    """Returns `jax.numpy` on an accelerator, and otherwise NumPy. Callers name it `xp`."""
    return jnp if is_accelerator() else np
