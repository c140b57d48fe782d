"""Weights on a few levels: small whole multiples of one step.

With 2 bits and a step of 0.1, the levels are −0.2, −0.1, 0.1 and 0.2.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

HIGHEST = 127  # So that a level fits in a signed byte.
_CANDIDATES = 64  # The steps that `best_step` tries.
_SAMPLE_SIZE = 4096  # The entries that `find_step` looks at first.


def highest(bits: int) -> int:
    """Returns the top level, in steps."""
    return min(2 ** (bits - 1), HIGHEST)


def project(w: Array, step: Array, bits: int) -> Array:
    """Solves: minimize ‖Z − w‖² subject to each entry being ±1, ±2, … or ±2^(bits−1) steps.

    Zero is no level, as in ADMM-NN (arXiv 1812.11677), so quantizing prunes nothing.
    """
    signed_step = jnp.where(w < 0, -step, step)
    multiple = jnp.clip(jnp.round(jnp.abs(w) / step), 1, highest(bits))
    return signed_step * multiple


def best_step(w: Array, bits: int) -> Array:
    """Searches for the step that moves the non-zero weights least.

    The widest candidate puts the largest weight on the top level. The narrowest is a tenth of that.
    """
    largest = jnp.where(w.any(), jnp.abs(w).max(), 1)
    steps = largest / highest(bits) * jnp.geomspace(1, 0.1, _CANDIDATES, dtype=w.dtype)
    # With 16 significant bits, every multiple of a step is exact in float32.
    steps = jax.lax.reduce_precision(steps, exponent_bits=8, mantissa_bits=15)

    def squared_error(step: Array) -> Array:
        return jnp.sum((project(w, step, bits) - w) ** 2, where=w != 0)

    errors = jax.lax.map(squared_error, steps)
    return steps[jnp.argmin(errors)]


def rounded(w: Array, bits: int) -> Array:
    """Moves the non-zero weights to the nearest of the levels that suit them best."""
    return jnp.where(w != 0, project(w, best_step(w, bits), bits), 0)


def find_step(w: np.ndarray) -> float | None:
    """Returns a step of which all entries are exact multiples, up to HIGHEST, if there is one."""
    if w.dtype != np.float32:
        return None
    # A sample rules out most arrays, without sorting all of their entries.
    sample = w.ravel()[:: max(w.size // _SAMPLE_SIZE, 1)]
    if len(np.unique(sample)) > 256:
        return None
    magnitudes = np.unique(np.abs(w[w != 0]))
    if not 0 < len(magnitudes) <= HIGHEST or not np.isfinite(magnitudes[-1]):
        return None

    # The smallest magnitude is 1 step, or 2, or 3, and so on.
    smallest, largest = magnitudes[0], magnitudes[-1]
    for step in smallest / np.arange(1, HIGHEST + 1, dtype=np.float32):
        if float(largest) >= (HIGHEST + 0.5) * float(step):
            break
        if (np.rint(magnitudes / step) * step == magnitudes).all():
            return float(step)
    return None
