"""The calibration batches on their way through a model, and the Hessians that they give.

Each row of a layer's input is weighted by how much the outputs depend on it. A fifth of the rows is
kept apart, to measure the error on inputs that the solution has not seen.
"""

import collections
import copy
import functools
import warnings
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.budgets.groups import Layer
from admm.calibration import batches as loading
from admm.calibration import hessians, sensitivity
from admm.calibration.hessians import Term
from admm.calibration.pieces import Pieces, Runner
from admm.common import meshes, paths
from admm.common.paths import Named, Tree
from admm.graph import roles
from admm.graph.flatten import flatten, forget_shardings
from admm.graph.layers import Layers

_HELD_OUT = 5  # One in this many.
_MOST_SHAPES = 5
# A row weighs at most this many times a typical one. A classifier's few doubtful examples would
# otherwise be all that counts.
_HEAVIEST = 10.0
_METRIC_DAMPING = 0.01


class Use(NamedTuple):
    """One place where a layer meets the data."""

    runner: int
    due: int  # The operation at which its input is first multiplied.
    term: Term
    product: int = -1  # Whose result weighs its rows, if they are weighed.


class Rows(NamedTuple):
    """Some rows of a layer's input: one use, in one batch."""

    use: Use
    batch: int
    weights: np.ndarray | None  # [matrix, row], with a typical one near 1.


class Hessians(NamedTuple):
    fit: Array
    held_out: Array


class Calibration:
    """Holds the model's `leaves`, which the caller replaces by pruned ones as it goes."""

    def __init__(
        self,
        apply: Callable[..., Any],
        params: Tree,
        batches: Iterable[Any],
        held_out: Iterable[Any] | None = None,
    ) -> None:
        fit = loading.read_all(batches)
        everything = fit + ([] if held_out is None else loading.read_all(held_out))
        self.examples = sum(map(loading.examples, fit))
        self.leaves = paths.named(params)
        alike = collections.defaultdict(list)
        for number, batch in enumerate(everything):
            alike[loading.shape_of(batch)].append(number)
        _warn_of_many_shapes(len(alike))

        convention, program = loading.find_convention(apply, params, everything[0])
        compiled: dict[Hashable, Any] = {}
        self.runners: list[Runner] = []  # One for each shape of batch.
        for numbers in alike.values():
            if self.runners:
                call = functools.partial(convention, apply)
                program = flatten(call, params, [everything[numbers[0]]], runnable=True)
            with meshes.automatic_axes():
                reading = roles.read(forget_shardings(program))
            inputs = [list(map(meshes.automatic, loading.arrays(everything[i]))) for i in numbers]
            self.runners.append(Runner(Pieces(reading, self.leaves, compiled), inputs))
        self.layers = Layers(self.runners[0].pieces.reading)
        held = _held_out_batches(fit) if held_out is None else range(len(fit), len(everything))
        # For each batch, whether it is held out. None means that some of its examples are.
        self.held = [[i in held if held else None for i in numbers] for numbers in alike.values()]
        # By runner, batch and product.
        self.sensitivities: dict[tuple[int, int, int], np.ndarray] = {}
        self.metrics: dict[tuple[int, int], np.ndarray] = {}  # Σ g gᵀ, by runner and product.
        self.look_ups: dict[str, float] = collections.defaultdict(float)  # Σ g² of each table.

    def fork(self, leaves: Named) -> "Calibration":
        """Returns the same weighted batches, at the start of a model with these leaves."""
        other = copy.copy(self)
        other.leaves, other.runners = leaves, list(map(copy.copy, self.runners))
        for runner in other.runners:
            assert runner.position == 0
            runner.pieces = copy.copy(runner.pieces)
            runner.pieces.leaves = leaves
        return other

    def uses(self, layers: Collection[Layer], weighted: bool) -> dict[Layer, tuple[Use, ...]]:
        """Finds where each layer is used, in the order of first use."""
        by_place = {(layer.path, layer.slice): layer for layer in layers}
        wanted = {layer.path for layer in layers}
        found: dict[Layer, list[Use]] = collections.defaultdict(list)
        for number, runner in enumerate(self.runners):
            reading, due = runner.pieces.reading, {}  # type: ignore[var-annotated]
            for index, product in enumerate(reading.products):
                if (path := product.view.path) not in wanted:
                    continue
                if obstacle := hessians.obstacle(reading, product):
                    raise ValueError(
                        f"{path} cannot be solved for, since it goes through {obstacle}. "
                        "Leave it dense with `exclude`."
                    )
                for place, term in hessians.terms(reading, product):
                    first = due.setdefault(term.source.value, product.op)
                    if layer := by_place.get((path, place)):
                        use = Use(number, first, term, index)
                        unweighted = Use(number, first, term._replace(members=()))
                        found[layer].append(use if weighted else unweighted)
        if unused := [layer.name for layer in layers if layer not in found]:
            raise ValueError(
                f"No input reaches {paths.listed(unused)}. Leave it dense with `exclude`."
            )
        return {layer: tuple(dict.fromkeys(own)) for layer, own in found.items()}

    def weigh(self, wanted: Collection[str], with_metrics: bool = False) -> None:
        """Takes the backward pass, for the leaves `wanted`. Call it before any batch moves on."""
        for number, runner in enumerate(self.runners):
            reading = runner.pieces.reading
            ops, watched = reading.program.ops, collections.defaultdict(list)
            for index, product in enumerate(reading.products):
                if product.view.path in wanted:
                    watched[ops[product.op].outputs[0]].append(index)
            tables = {
                op.outputs[0]: view.path
                for op in ops
                for view in (reading.views.get(op.inputs[0], ()) if op.name == "gather" else ())
                if view.path in wanted
            }
            inputs = [list(batch.values()) for batch in runner.batches]
            for batch, x, g in sensitivity.gradients(
                runner.pieces, inputs, watched | tables, number
            ):
                if x in tables:
                    self.look_ups[tables[x]] += float(jnp.sum(jnp.square(g.astype("float32"))))
                for index in watched.get(x, ()):
                    by_row = hessians.mean_squares(reading, reading.products[index], g)
                    self.sensitivities[number, batch, index] = np.asarray(by_row)
                    if with_metrics:
                        own = hessians.metric(reading, reading.products[index], g)
                        self.metrics[number, index] = self.metrics.get((number, index), 0) + own

    def metric_roots(self, uses: Iterable[Use], shape: tuple[int, ...]) -> np.ndarray:
        """Returns L, with L Lᵀ = Σ g gᵀ, for a layer whose outputs are [feature group, output].

        An error e in every row of the layer's result changes the model's outputs by ‖e L‖² in all.
        Where only the size of g is known, L is one number for each feature group.
        """
        known = [(use, self.metrics.get((use.runner, use.product))) for use in uses]
        full = [own for _, own in known if own is not None and own.ndim == 3]
        sizes = [
            use.term.weights(own[..., None])[:, 0]
            for use, own in known
            if own is not None and own.ndim == 2
        ]
        size = sum(sizes, np.zeros(shape[0]))
        if not full:
            return np.sqrt(size if 0 < size.sum() < np.inf else np.ones(shape[0]))
        metric = sum(full, size[:, None, None] * np.eye(shape[1]))
        if not 0 < (mean := np.einsum("gii->", metric) / np.prod(shape)) < np.inf:
            return np.ones(shape[0])
        # The batches may not show every direction that matters.
        return np.linalg.cholesky(metric + _METRIC_DAMPING * mean * np.eye(shape[1]))

    def rows(self, uses: Iterable[Use]) -> tuple[list[Rows], float | None]:
        """Returns a layer's rows in order of use, and the sensitivity that their weight 1 means.

        That is None if the gradient tells nothing of the layer, and then all rows count alike.
        """
        rows = []
        for use in sorted(uses, key=lambda use: use.due):
            for batch in range(len(self.runners[use.runner].batches)):
                known = self.sensitivities.get((use.runner, batch, use.product))
                rows.append(Rows(use, batch, None if known is None else use.term.weights(known)))
        known = np.concatenate(
            [[], *(own.weights.ravel() for own in rows if own.weights is not None)]
        )
        if not (typical := _typical(known[np.isfinite(known)])):
            return [own._replace(weights=None) for own in rows], None

        def relative(weights: np.ndarray | None) -> np.ndarray | None:
            if weights is None:
                return None
            return np.minimum(np.nan_to_num(weights / np.float32(typical), nan=1), _HEAVIEST)

        return [own._replace(weights=relative(own.weights)) for own in rows], typical

    def count(self, rows: list[Rows]) -> int:
        """Counts the rows that matter at all, in one feature group."""
        return sum(
            own.use.term.source.row_count(self._shape(own.use))
            if own.weights is None
            else int(np.count_nonzero(own.weights > 1e-6)) // len(own.weights)
            for own in rows
        )

    def inputs(self, rows: list[Rows]) -> Iterator[tuple[Rows, Array, dict[int, Array]]]:
        """Yields a layer's input in each batch, and all values that the batch then holds.

        It moves on to the layer's first use. For later ones, a copy runs ahead while it is dense.
        """
        scouts: dict[int, Runner] = {}
        for own in rows:
            use = own.use
            if own.batch == 0:
                runner = scouts.get(use.runner, self.runners[use.runner])
                runner.advance(use.due)
                values = runner.values(use.term.source.value)
                scouts.setdefault(use.runner, copy.copy(runner))
            yield own, values[own.batch], runner.batches[own.batch]

    def hessians(self, rows: list[Rows]) -> Hessians:
        totals: dict[bool, Any] = {False: None, True: None}
        for own, x, _ in self.inputs(rows):
            for held, chosen in self.parts(own):
                totals[held] = hessians.add(totals[held], own.use.term, x, own.weights, chosen)
        fit, held_out = totals.values()
        return Hessians(fit, jnp.zeros_like(fit) if held_out is None else held_out)

    def parts(self, rows: Rows) -> Iterator[tuple[bool, np.ndarray | None]]:
        """Yields whether a part of the rows is held out, and their numbers unless it is all."""
        if (held := self.held[rows.use.runner][rows.batch]) is not None:
            yield held, None
            return
        marked = _held_out_rows(rows.use.term.source.row_shape(self._shape(rows.use)))
        yield False, np.flatnonzero(~marked)
        if marked.any():
            yield True, np.flatnonzero(marked)

    def _shape(self, use: Use) -> tuple[int, ...]:
        return self.runners[use.runner].pieces.program.shapes[use.term.source.value]


def _typical(sensitivities: np.ndarray) -> float:
    """A mean that rows of no weight, such as padding, do not lower, and outliers hardly raise."""
    roots = np.sqrt(np.sqrt(sensitivities.astype(np.float64)))
    return float((np.sum(roots**2) / np.sum(roots)) ** 4) if roots.any() else 0.0


def _held_out_batches(batches: list[Tree]) -> range:
    """Whole batches are held out if there are enough, or if each is a single example."""
    if len(batches) >= _HELD_OUT:
        return range(_HELD_OUT // 2, len(batches), _HELD_OUT)
    singles = len(batches) > 1 and all(loading.examples(batch) == 1 for batch in batches)
    return range(len(batches) - 1, len(batches)) if singles else range(0)


def _held_out_rows(shape: tuple[int, ...]) -> np.ndarray:
    """Marks two runs along the first axis that is longer than 1, which counts the examples.

    The rows of one example resemble each other, so they stay on one side.
    """
    count = next((n for n in shape if n > 1), 1)
    index = np.arange(count)
    if count < _HELD_OUT:
        marked = (index == count - 1) & (count > 1)
    else:
        marked = (index * 2 * _HELD_OUT // count) % _HELD_OUT == _HELD_OUT // 2
    return np.repeat(marked, np.prod(shape, dtype=int) // count)


def _warn_of_many_shapes(count: int) -> None:
    if count > _MOST_SHAPES:
        warnings.warn(
            f"The batches have {count} shapes, and the model is compiled for each. To save that "
            'time, pad them to one length, as a tokenizer does with padding="max_length". Padding '
            "that the model masks does not count as data.",
            stacklevel=2,
        )
