"""The choices that make a method of pruning, as both passes read them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from admm.budgets.plan import Quota
from admm.common.paths import Named
from admm.pretrained.elimination import Quadratic
from admm.pretrained.memo import Memo
from admm.pretrained.report import Reporter

# As `solver(hessian, layers, quotas, damping)`. It returns the layers with their quotas met.
Solver = Callable[[Array, Named, tuple[Quota, ...], float], Named]
# As `choose(errors, channels, count)`. It returns that many of a pool's channels, to be removed.
Chooser = Callable[[Sequence[Quadratic], np.ndarray, int], np.ndarray]


class Settings(NamedTuple):
    """`prune_with` describes these."""

    solver: Solver
    choose: Chooser
    dense_targets: bool
    weighted: bool
    damping: float | None
    use_held_out_rows: bool  # For the final solution. Otherwise they only measure.
    report: Reporter | None
    memo: Memo | None = None
