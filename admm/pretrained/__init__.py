"""Pruning a trained model one layer at a time, from unlabelled inputs."""

from collections.abc import Callable, Iterable
from typing import Any

from admm.budgets import kinds
from admm.budgets.kinds import Keep
from admm.budgets.patterns import Patterns
from admm.budgets.plan import resolve
from admm.calibration import batches as loading
from admm.calibration.calibration import Calibration
from admm.common.paths import Tree
from admm.pretrained import exact, groupwise, layerwise, quotas
from admm.pretrained.layerwise import Report


def prune_pretrained(
    apply: Callable[..., Any],
    params: Tree,
    batches: Iterable[Any],
    keep: Keep,
    *,
    exclude: Patterns = (),
    damping: float | None = None,
    report: Callable[[Report], object] | None = layerwise.print_report,
) -> Tree:
    """Prunes each layer so that its outputs on `batches` change as little as possible.

    It needs no labels. Each layer sees what the pruned layers before it give. Each row of its input
    counts by how much the outputs depend on it, so padding that the model masks does not. Where
    whole channels or heads go, the layers that read them are refitted, with their biases.

    Args:
      apply: any pure function, called as `apply(params, *inputs)`.
      params: any pytree. The result has its structure and dtypes.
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
    if damping is not None and not 0 < damping < float("inf"):
        raise ValueError(f"damping must be positive and finite, not {damping!r}.")
    options: dict[str, Any] = {"exclude": exclude, "damping": damping, "report": report}
    budgets = kinds.by_pattern(keep)
    whole = {key: own for key, own in budgets.items() if kinds.takes_whole_channels(own)}
    if not whole:
        return layerwise.prune_layerwise(apply, params, batches, keep, exact.solve, **options)
    if len(whole) == len(budgets):
        return groupwise.prune_groupwise(apply, params, batches, keep, **options)
    # Whole channels go first, so that no other budget is spent on them.
    batches, rest = loading.read_all(batches), {i: budgets[i] for i in budgets if i not in whole}
    layers = Calibration(apply, params, batches[:1]).layers
    resolve(params, keep, layers, exclude)  # Mistakes in the rest must show before the long work.
    quotas.for_each_layer(params, rest, layers, exclude)
    narrow = groupwise.prune_groupwise(apply, params, batches, whole, **options)
    return layerwise.prune_layerwise(apply, narrow, batches, rest, exact.solve, **options)
