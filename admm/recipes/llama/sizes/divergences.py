"""The KL divergence that each type would cause in one matrix, from a sample of its rows."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm import extend
from admm.recipes.llama import types
from admm.recipes.llama.sizes.sensitivity import Sensitivity

_SAMPLED_ROWS = 64


def estimate(
    weights: np.ndarray, sensitivity: Sensitivity, options: Sequence[types.Type]
) -> np.ndarray:
    """Returns the divergence for each option, if only these weights [row, input] had that type."""
    # A row's rounding errors grow with its size, so that and its sensitivity decide how often it
    # is sampled. In a head, a few hundred tokens matter more than all the others.
    squared_norms = np.einsum("oi,oi->o", weights, weights, dtype=np.float32, casting="unsafe")
    row_importance = sensitivity.rows * squared_norms
    total = row_importance.sum() * sensitivity.inputs.mean()
    if not np.isfinite(total):
        return np.full(len(options), np.nan)
    if total == 0:
        return np.zeros(len(options))
    quantiles = (np.arange(_SAMPLED_ROWS) + 0.5) / _SAMPLED_ROWS
    rows = np.searchsorted(np.cumsum(row_importance), quantiles * row_importance.sum())

    sample = weights[rows].astype(np.float32).T
    importance = sensitivity.inputs / sensitivity.inputs.mean()
    norms = np.sqrt(importance, dtype=np.float32)[:, None]
    errors = np.array([_squared_errors(option, sample, norms) for option in options])
    # Large rows were sampled more often, which the division makes up for.
    return total * np.mean(errors / squared_norms[rows], axis=1)


@functools.partial(jax.jit, static_argnums=0)
def _squared_errors(type: types.Type, weights: Array, norms: Array) -> Array:
    """Returns the weighted squared error of rounding each output of [input, output]."""
    rounded = type.weights(extend.project_onto_grid(type, weights, norms))
    return jnp.sum((norms * (rounded - weights)) ** 2, axis=0)
