"""Removing whole channels and heads from a trained model, in two passes over the batches.

The first pass measures, in the dense model, what each channel of each pool costs the outputs. That
divides a `Structured` budget. It also settles the pools that several layers read, such as a
residual stream, since all of those layers must agree.

The second pass refits each layer that reads a pool. If it is the pool's only reader, it first
chooses the channels, knowing what the pruned layers before it really give.
"""

import collections
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from admm.budgets import knapsack, structured
from admm.budgets import pools as pooling
from admm.budgets.kinds import Keep
from admm.budgets.patterns import Patterns
from admm.budgets.plan import Plan, resolve
from admm.calibration.batches import check_finite
from admm.calibration.calibration import Calibration
from admm.common import meshes, paths
from admm.common.paths import Tree
from admm.pretrained import doubts, readers, regression, selection
from admm.pretrained.elimination import Quadratic, eliminate
from admm.pretrained.layerwise import Report, print_report, read
from admm.pretrained.readers import Fitter, Reader
from admm.pretrained.regression import Regression

# From a layer's errors, a pool's channels and a count: that many channels to remove.
Chooser = Callable[[Sequence[Quadratic], np.ndarray, int], np.ndarray]


def prune_groupwise(
    apply: Callable[..., Any],
    params: Tree,
    batches: Iterable[Any],
    keep: Keep,
    choose: Chooser = selection.choose,
    *,
    exclude: Patterns = (),
    damping: float | None = None,
    report: Callable[[Report], object] | None = print_report,
    weighted: bool = True,
) -> Tree:
    """As `prune_pretrained`, for `Channels`, `Heads` and `Structured`, with any way to choose.

    Args:
      weighted: whether errors count by their effect on the model's outputs. If not, all rows and
        outputs count alike, and `Structured` takes the same share from each pool with one reader.
    """
    calibration = Calibration(apply, params, batches)
    plan = resolve(params, keep, calibration.layers, exclude, needs_axes=True)
    with meshes.automatic_axes():
        for path, leaf in calibration.leaves.items():
            check_finite(path, leaf)
        run = _Run(calibration, plan, weighted, damping)
        run.first_pass()
        changed = run.second_pass(choose, report)
    return paths.map_at(changed, lambda i, old: meshes.placed_like(changed[i], old), params)


class _Run:
    def __init__(
        self, calibration: Calibration, plan: Plan, weighted: bool, damping: float | None
    ) -> None:
        self.calibration, self.plan, self.weighted, self.damping = (
            calibration,
            plan,
            weighted,
            damping,
        )
        sizes = plan.pools.sizes
        self.pools = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self.kept = list(plan.pools.kept)
        # Both have one more entry, for the channels of no pool.
        self.alive = np.ones(sum(sizes) + 1, bool)
        self.pool_of = np.repeat(np.arange(len(sizes) + 1), [*sizes, 1])

        at_risk = [bool(plan.sharing) or n < size for n, size in zip(self.kept, sizes, strict=True)]
        self.readers = readers.find(calibration, plan, np.array([*at_risk, False])[self.pool_of])
        reader_counts = collections.Counter(p for own in self.readers for p in self._pools_of(own))
        # A pool can wait for its reader only if it is gone once that layer's rows are zero.
        excluded = readers.with_channels(calibration.layers, plan.pools.excluded, sum(sizes))
        stay_read = {p for _, inputs, _ in excluded for p in np.unique(self.pool_of[inputs])}
        self.waiting = {
            p for p, n in reader_counts.items() if n == 1 and plan.pools.exact[p]
        } - stay_read
        self._weigh()

    def _weigh(self) -> None:
        calibration, sizes, no_gradient = self.calibration, {}, []
        if self.weighted:
            calibration.weigh({own.layer.path for own in self.readers}, with_metrics=True)
        for own in self.readers:
            rows, sensitivity = calibration.rows(own.uses)
            sizes[own.layer.name] = calibration.count(rows), own.channels.shape[1]
            no_gradient += [own.layer.name] if self.weighted and sensitivity is None else []
        doubts.warn_of_few_rows(sizes, calibration.examples)
        doubts.warn_of_no_gradient(no_gradient)

    def first_pass(self) -> None:
        everything, sharing = set(range(len(self.pools))), self.plan.sharing
        measured = everything if sharing and self.weighted else everything - self.waiting
        orders, costs = self._curves(measured)
        if sharing:
            scores = costs if self.weighted else structured.even_scores(sharing, self.waiting)
            largest = max(own.max() for own in scores.values()) or 1
            scaled = [jnp.asarray(scores[p] / largest, "float32") for p in sorted(scores)]
            [quota] = self.plan.quotas
            limit = knapsack.as_digits(quota.kept - quota.fixed)
            self.kept = structured.share_out(sharing, scaled, limit).tolist()
        for p in everything - self.waiting:
            self.alive[orders[p][: self._excess(p)]] = False

    def _curves(self, wanted: set[int]) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
        """Returns the order in which each pool's channels would go, and what each would cost."""
        dense = self.calibration.fork(self.calibration.leaves)
        fitter, orders, costs = Fitter(dense, dense, self.plan.excluded), {}, {}
        last = {p: own.layer for own in self.readers for p in self._pools_of(own)}
        errors: dict[int, list[Quadratic]] = collections.defaultdict(list)
        for reader in self.readers:
            if not (pools := wanted.intersection(self._pools_of(reader))):
                continue
            own = self._errors(reader, fitter.regression(reader))
            for p in pools:
                errors[p] += own
                if last[p] == reader.layer:
                    orders[p], costs[p] = eliminate(
                        errors.pop(p), self.pools[p], len(self.pools[p])
                    )
        if unread := wanted - set(last):  # Such as the model's outputs. Their norms must decide.
            sizes, _, members, shapes, *_ = self.plan.pools
            norms = pooling.squared_norms(sizes, shapes, members, self.plan.leaves)
            for p in unread:
                orders[p], costs[p] = self.pools[p][np.argsort(norms[p])], np.sort(norms[p])
        return orders, costs

    def second_pass(
        self, choose: Chooser, report: Callable[[Report], object] | None
    ) -> dict[str, np.ndarray]:
        """Returns the leaves that have changed."""
        dense, pools = self.calibration, self.plan.pools
        leaves = dict(dense.leaves)
        fitter = Fitter(dense, dense.fork(leaves), self.plan.excluded)
        to_do = [own for own in self.readers if any(map(self._excess, self._pools_of(own)))]
        changed = {
            i: np.array(leaves[i], order="C") for i in {*pools.members, *fitter.bias_paths(to_do)}
        }
        leaves |= changed

        def drop_dead_channels() -> None:
            for path, shape in pools.shapes:
                [mask] = pooling.masks(((path, shape),), pools.members, self.alive, leaves).values()
                leaves[path][~mask] = 0

        drop_dead_channels()
        for done, reader in enumerate(to_do, 1):
            layer = fitter.regression(reader)
            for p in self.waiting.intersection(self._pools_of(reader)):
                if self._excess(p):
                    errors = [
                        own.on(self.alive[own.channels]) for own in self._errors(reader, layer)
                    ]
                    self.alive[choose(errors, self.pools[p], self._excess(p))] = False
            outputs = self.alive[reader.outputs]
            w, b, error = regression.refit(
                layer, self.alive[reader.channels], outputs, self.damping
            )
            fitter.store(reader, w * outputs[:, None], b * outputs[:, None])
            check_finite(
                f"The solution for {reader.layer.name}", weights := read(leaves, reader.layer)
            )
            if report:
                report(Report(paths.layer_of(reader.layer.name), error, done, len(to_do), weights))
        drop_dead_channels()
        return changed

    def _errors(self, reader: Reader, layer: Regression) -> list[Quadratic]:
        """Measures a reader's error by its effect on the model's outputs.

        With the metric M = L Lᵀ, the error of W in M is the plain error of W L.
        """
        errors = layer.errors(layer.everything, self.damping or regression.DAMPING)
        roots = self.calibration.metric_roots(reader.uses, reader.outputs.shape)
        sides = zip(errors, roots, self.alive[reader.outputs], strict=True)
        return [
            own._replace(c=(own.c * alive) @ root if root.ndim == 2 else own.c * alive * root)
            for own, root, alive in sides
        ]

    def _pools_of(self, reader: Reader) -> list[int]:
        return [p for p in np.unique(self.pool_of[reader.channels]).tolist() if p < len(self.pools)]

    def _excess(self, pool: int) -> int:
        return len(self.pools[pool]) - self.kept[pool]
