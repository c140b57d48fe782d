"""What a pass tells of each finished layer."""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Report(NamedTuple):
    """What `prune_pretrained` tells of each finished layer.

    Attributes:
      name: the layer.
      error: the distance of its result from the one that it had in the dense model, relative to
        that result's norm, on rows that were held out of a trial solution. So it includes what is
        left of the errors of the layers before it. For a layer that is added to a residual stream,
        it includes the stream's whole error, and can be close to 1 in a deep model.
      done: the layers that are finished, with this one.
      total: all layers that are pruned.
      weights: the new weights, as [window, input, output].

    Example:
      >>> reports, x = [], jax.random.normal(jax.random.key(0), (64, 4))
      >>> w = {"w": jnp.ones((4, 2))}
      >>> _ = admm.prune_pretrained(lambda p, x: x @ p["w"], w, [x], 0.5, report=reports.append)
      >>> [(report.name, report.done, report.total) for report in reports]
      [('w', 1, 1)]
    """

    name: str
    error: float
    done: int
    total: int
    weights: np.ndarray


Reporter = Callable[[Report], object]


def print_report(report: Report) -> None:
    line = f"{report.done}/{report.total} {report.name}: output error {report.error:.4f}"
    print(line, file=sys.stderr, flush=True)
