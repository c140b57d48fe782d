"""The layers that read channels which may go, and what each of them has to reproduce.

A reader's target is its result in the dense model. If that result is added to a residual stream,
the target also holds the error that the stream has gathered so far, so the layer can undo it.
"""

import collections
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from admm.budgets.groups import Layer
from admm.budgets.plan import Plan
from admm.calibration import hessians
from admm.calibration.calibration import Calibration, Rows, Use
from admm.common import paths
from admm.graph import affine, labels, operands
from admm.graph.layers import Layers, slice_names
from admm.graph.products import Product
from admm.pretrained import regression
from admm.pretrained.layerwise import read, write
from admm.pretrained.regression import Moments, Regression

_FEWEST_ROWS = 64
_WEAKEST_GAIN = 1e-3  # Relative to the layer's largest. A weaker output is left to its own errors.


class Reader(NamedTuple):
    layer: Layer
    uses: tuple[Use, ...]
    channels: np.ndarray  # Of each input, as [feature group, input].
    outputs: np.ndarray  # The channel of each output, as [feature group, output].


def find(calibration: Calibration, plan: Plan, shrinking: np.ndarray) -> list[Reader]:
    """Returns the readers of the channels that are marked as `shrinking`, in the order of use."""
    members = plan.pools.members
    reading = {
        layer: (inputs, outputs)
        for layer, inputs, outputs in with_channels(calibration.layers, members, len(shrinking) - 1)
        if shrinking[inputs].any()
    }
    readers = []
    for layer, uses in calibration.uses(reading, weighted=True).items():
        # Each reader waits for all layers before it, even one that has the same input.
        uses = tuple(use._replace(due=product_of(calibration, use).op) for use in uses)
        groups = len(uses[0].term.matrices)
        inputs, outputs = (
            _grouped(np.broadcast_to(x, layer.shape(plan.leaves)), groups) for x in reading[layer]
        )
        readers.append(Reader(layer, uses, inputs[:, :, 0], outputs[:, 0]))
    return readers


def with_channels(
    layers: Layers, members: Any, other: int
) -> Iterator[tuple[Layer, np.ndarray, np.ndarray]]:
    """Yields each layer with the channels that its weights read, and those that they write.

    Both broadcast to [window, input, output], and hold `other` for a channel of no pool.
    """
    for path, arrays in members.items():
        if not (axes := layers.reading.leaves[layers.traced_path(path)].axes):
            continue
        summed = [axis for axis, kind in enumerate(axes.kinds) if kind in ("window", "input")]
        sides = [np.full((1,) * len(axes.shape), other)] * 2
        for channels in arrays:
            writes = all(channels.shape[axis] == 1 for axis in summed)
            sides[writes] = np.minimum(sides[writes], channels)
        stacks = [_as_matrices(axes, own) for own in sides]
        for number, name in enumerate(slice_names(path, axes)):
            inputs, outputs = (own[number % len(own)] for own in stacks)
            yield Layer(name, path, axes, number), inputs, outputs


def _as_matrices(axes: Any, channels: np.ndarray) -> np.ndarray:
    """As `axes.as_matrices`, but a kind along which nothing varies keeps length 1."""
    varying = {axes.kinds[axis] for axis in labels.varying_axes(channels)}
    shape = [n if kind in varying else 1 for n, kind in zip(axes.shape, axes.kinds, strict=True)]
    return axes._replace(shape=tuple(shape)).as_matrices(np.broadcast_to(channels, shape))


def product_of(calibration: Calibration, use: Use) -> Product:
    return calibration.runners[use.runner].pieces.reading.products[use.product]


class Fitter:
    """Takes a dense and a pruned copy of the model through the batches, side by side."""

    def __init__(self, dense: Calibration, pruned: Calibration, excluded: Collection[str]) -> None:
        self.dense, self.pruned, self.excluded = dense, pruned, excluded
        self.chains = [affine.Chains(own.pieces.reading, own.pieces.fixed) for own in dense.runners]

    def regression(self, reader: Reader) -> Regression:
        """Moves on to a reader, and sums up its inputs and targets."""
        rows, _ = self.dense.rows(reader.uses)
        weights = _grouped(read(self.dense.leaves, reader.layer), len(reader.channels))
        weights = weights.astype(jnp.promote_types(weights.dtype, np.float32))
        on_device = jnp.asarray(weights)
        totals: dict[bool, Any] = collections.defaultdict(lambda: None)
        for own, *arrays in self._inputs(rows):
            term, (x, dense_x, extra) = hessians.anonymous(own.use.term), arrays
            for held, part in self.dense.parts(own):
                chosen = _rows_that_count(own.weights, part)
                totals[held] = regression.add(
                    totals[held], term, x, dense_x, on_device, extra, own.weights, chosen
                )
        fit, held_out = (totals[held] and _on_host(totals[held], reader) for held in (False, True))
        held_out = held_out if held_out and held_out.count.any() else None
        return Regression(fit, held_out, weights, self._bias(reader) is not None, reader.channels)

    def store(self, reader: Reader, w: np.ndarray, b: np.ndarray) -> None:
        write(self.pruned.leaves, reader.layer, w.swapaxes(0, 1))
        if bias := self._bias(reader):
            product, program = (
                product_of(self.dense, reader.uses[0]),
                self.chains[reader.uses[0].runner].program,
            )
            sources = operands.in_result(program.ops[product.op], product.side)
            shape = [1 if axis is None else product.view.shape[axis] for axis in sources]
            bias.add(self.pruned.leaves[bias.path], b.reshape(shape))

    def bias_paths(self, readers: list[Reader]) -> set[str]:
        return {bias.path for bias in map(self._bias, readers) if bias}

    def _bias(self, reader: Reader) -> affine.Bias | None:
        """Only a layer that is used once has a bias of its own."""
        product, chains = product_of(self.dense, reader.uses[0]), self.chains[reader.uses[0].runner]
        if len(reader.uses) > len(self.chains) or not hessians.is_whole_layer(
            chains.reading, product
        ):
            return None
        with np.errstate(divide="ignore"):
            if not (bias := chains.bias(product)) or bias.path in self.excluded:
                return None
        return bias._replace(gains=np.nan_to_num(bias.gains, posinf=0, neginf=0))

    def _inputs(self, rows: list[Rows]) -> Iterator[tuple[Rows, Any, Any, Any]]:
        """Yields X in the pruned model and in the dense one, and the error of any stream."""
        if self.pruned is self.dense:
            yield from ((own, x, None, None) for own, x, _ in self.dense.inputs(rows))
            return
        both = zip(self.pruned.inputs(rows), self.dense.inputs(rows), strict=True)
        for (own, x, pruned_values), (_, dense_x, dense_values) in both:
            chains, product = self.chains[own.use.runner], product_of(self.dense, own.use)
            if own.batch == 0:
                skip = hessians.is_whole_layer(chains.reading, product) and chains.skip(product)
            if not skip:
                yield own, x, dense_x, None
                continue
            shape = chains.program.shapes[chains.program.ops[product.op].outputs[0]]
            drift = dense_values[skip.value].astype(np.float32) - pruned_values[skip.value]
            strong = np.abs(skip.gains) > _WEAKEST_GAIN * np.abs(skip.gains).max()
            extra = drift.reshape(shape) * np.float32(strong / np.where(strong, skip.gains, 1))
            yield own, x, dense_x, hessians.result_rows(chains.reading, product, extra)[:, 0]


def _rows_that_count(weights: np.ndarray | None, part: np.ndarray | None) -> np.ndarray | None:
    """Skips rows of no weight, such as padding. It keeps whole eighths, to compile less."""
    if weights is None:
        return part
    part = np.arange(weights.shape[1]) if part is None else part
    idle, eighth = ~weights[:, part].any(axis=0), max(len(part) // 8, _FEWEST_ROWS)
    count = max(-(-int(np.sum(~idle)) // eighth), 1) * eighth
    chosen = part[np.argsort(idle, kind="stable")[:count]]
    return None if len(chosen) == weights.shape[1] else chosen


def _on_host(moments: Moments, reader: Reader) -> Moments:
    arrays = [np.asarray(own, np.float64) for own in moments]
    if not all(np.isfinite(own).all() for own in arrays):
        raise ValueError(f"The inputs of {paths.layer_of(reader.layer.name)} overflow or hold NaN.")
    return Moments(*arrays)


def _grouped(w: np.ndarray, feature_groups: int) -> np.ndarray:
    """From [window, input, output] to [feature group, window × input, output]."""
    return w.reshape(w.shape[0] * w.shape[1], feature_groups, -1).swapaxes(0, 1)
