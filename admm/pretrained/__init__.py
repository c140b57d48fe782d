"""Pruning a trained model one layer at a time, from unlabelled inputs.

`admm.calibration` poses each layer's problem. The solvers here differ in the set that they search:
`layer_solver` is ADMM onto any set, `sparse_solver` uses it for single weights, and `elimination`
with `refit` removes whole channels. `layerwise` and `groupwise` take them through a model.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

from admm.budgets.kinds import Keep
from admm.budgets.patterns import Patterns
from admm.common.paths import Tree
from admm.pretrained.passes import prune_with
from admm.pretrained.report import Report, print_report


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
    if damping is not None and not 0 < damping < math.inf:
        raise ValueError(f"damping must be positive and finite, not {damping!r}.")
    return prune_with(apply, params, batches, keep, exclude=exclude, damping=damping, report=report)
