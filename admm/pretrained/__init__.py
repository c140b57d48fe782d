"""Pruning and quantizing a trained model one layer at a time, from unlabelled inputs.

`admm.calibration` poses each layer's problem. The solvers here differ in the set that they search:
`layer_solver` is ADMM onto any set, which `sparse_solver` uses for single weights and `grid_solver`
for integers, and `elimination` with `refit` removes whole channels. `layerwise`, `quantizing` and
`groupwise` take them through a model.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

from admm.budgets.kinds import Keep
from admm.budgets.patterns import Patterns
from admm.common.paths import Tree
from admm.pretrained.grid_layers import Grids
from admm.pretrained.passes import prune_with
from admm.pretrained.quantizing import quantize_with
from admm.pretrained.report import Report, print_report
from admm.quantization.quantized import Quantized


def prune_pretrained(
    apply: Callable[..., Any],
    params: Tree,
    batches: Iterable[Any],
    keep: Keep,
    *,
    exclude: Patterns = (),
    damping: float | None = None,
    report: Callable[[Report], object] | None = print_report,
) -> Tree:
    """Prunes each layer so that its outputs on `batches` change as little as possible.

    It needs no labels. Each layer sees what the pruned layers before it give, and aims at the
    result that it had in the dense model. Each row of its input counts by how much the outputs
    depend on it, so padding that the model masks does not. ADMM chooses single weights. Greedy
    elimination chooses whole channels and heads, and the layers that read them are refitted, with
    their biases.

    Args:
      apply: any pure function, called as `apply(params, *inputs)`.
      params: any pytree of arrays or tensors. The result has its structure and dtypes.
      batches: each is one array, a tuple or list of `apply`'s inputs, or a mapping, which `apply`
        takes whole or as keywords. Arrays may be NumPy's, JAX's or PyTorch's.
      keep: as in `project`, but not `MACs`. One shared count or fraction keeps the same share of
        each layer. `Structured` takes most from the layers that matter least to the outputs.
      exclude: as in `project`.
      damping: how firmly the weights are held near their old values, relative to the inputs'
        variance. By default, held-out rows choose it for each layer.
      report: called with a `Report` for each finished layer. By default it prints a line to stderr.

    Returns:
      The sparse parameters.

    Example:
      Both inputs are nearly the same, so one weight can do the work of two.

      >>> x = jnp.linspace(-1, 1, 200)[:, None] * jnp.array([1.0, 1.001])
      >>> w = jnp.array([[2.0], [1.0]])
      >>> sparse = admm.prune_pretrained(lambda w, x: x @ w, w, [x], 1, damping=1e-4, report=None)
      >>> sparse.round(2).tolist()
      [[3.0], [0.0]]
    """
    _check_damping(damping)
    return prune_with(apply, params, batches, keep, exclude=exclude, damping=damping, report=report)


def quantize_pretrained(
    apply: Callable[..., Any],
    params: Tree,
    batches: Iterable[Any],
    grid: Grids,
    *,
    exclude: Patterns = (),
    damping: float | None = None,
    report: Callable[[Report], object] | None = print_report,
) -> Quantized:
    """Puts each layer onto a grid, so that its outputs on `batches` change as little as possible.

    It solves the same problem as `prune_pretrained`, by the same ADMM. Weights that are zero stay
    zero. A table is only rounded, to 8 bits unless `grid` gives its full path.

    Args:
      apply: any pure function, called as `apply(params, *inputs)`.
      params: any pytree of arrays or tensors.
      batches: as in `prune_pretrained`.
      grid: an `Int` for all dense layers, convolutions and tables, or one for each pattern.
      exclude: patterns of the layers that stay in floats.
      damping: as in `prune_pretrained`.
      report: as in `prune_pretrained`.

    Returns:
      `Quantized`, with the new parameters and each layer's codes and scales.

    Example:
      >>> x = jax.random.normal(jax.random.key(0), (256, 16))
      >>> w = jax.random.normal(jax.random.key(1), (16, 1))
      >>> quantized = admm.quantize_pretrained(lambda w, x: x @ w, w, [x], admm.Int(2), report=None)
      >>> len(np.unique(quantized.params))
      4
    """
    _check_damping(damping)
    return quantize_with(
        apply, params, batches, grid, exclude=exclude, damping=damping, report=report
    )


def _check_damping(damping: float | None) -> None:
    if damping is not None and not 0 < damping < math.inf:
        raise ValueError(f"damping must be positive and finite, not {damping!r}.")
