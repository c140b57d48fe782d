"""A dense model and its calibration batches, traced once for each shape of batch."""

import collections
import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

from admm.calibration import batches as loading
from admm.calibration import held_out as holding_out
from admm.calibration import warnings
from admm.calibration.pieces import Pieces
from admm.common import meshes, paths
from admm.common.paths import Named, Tree
from admm.graph import affine, roles
from admm.graph.flatten import flatten, forget_shardings
from admm.graph.layers import Layers


class Trace(NamedTuple):
    """The model as traced for one shape of batch, with all batches of that shape."""

    pieces: Pieces
    chains: affine.Chains  # Finds a layer's bias, and the residual stream that it is added to.
    batches: list[list[Any]]  # The arrays of each.
    is_held_out: list[bool | None]  # For each batch. None means that some of its examples are.
    numbers: list[int]  # Where each batch stands among all that were given, held-out ones last.


class Calibration(NamedTuple):
    """Nothing in it changes, so one calibration can serve many passes."""

    leaves: Named  # Of the dense model.
    layers: Layers
    traces: list[Trace]
    examples: int


def calibrate(
    apply: Callable[..., Any],
    params: Tree,
    batches: Iterable[Any],
    held_out: Iterable[Any] | None = None,
) -> Calibration:
    """Reads the batches and traces the model. It runs nothing yet.

    Args:
      apply: as in `prune_pretrained`.
      params: the dense model's.
      batches: as in `prune_pretrained`.
      held_out: batches that only measure errors. By default, a fifth of `batches` is marked. With
        an empty list, nothing is held out.
    """
    all_batches = loading.read_all(batches)
    examples = sum(map(loading.examples, all_batches))
    if held_out is None:
        is_held_out = holding_out.mark_batches(all_batches)
    else:
        is_empty_list = isinstance(held_out, list) and not held_out
        held_out_batches = [] if is_empty_list else loading.read_all(held_out)
        is_held_out = [False] * len(all_batches)
        is_held_out += [True] * len(held_out_batches)
        all_batches += held_out_batches

    numbers_by_shape = collections.defaultdict(list)
    for number, batch in enumerate(all_batches):
        numbers_by_shape[loading.shape_of(batch)].append(number)
    warnings.warn_of_many_shapes(len(numbers_by_shape))

    leaves = paths.named(params)
    convention, program = loading.find_convention(apply, params, all_batches[0])
    compiled: dict[Hashable, Any] = {}
    traces: list[Trace] = []
    for numbers in numbers_by_shape.values():
        if traces:  # The search for the convention has traced the first shape already.
            call = functools.partial(convention, apply)
            program = flatten(call, params, [all_batches[numbers[0]]], runnable=True)
        with meshes.automatic_axes():
            reading = roles.read(forget_shardings(program))
        pieces = Pieces(reading, compiled)
        chains = affine.Chains(reading, functools.partial(pieces.fixed, leaves))
        arrays = [_arrays_of(all_batches[number]) for number in numbers]
        marks = [is_held_out[number] for number in numbers]
        traces.append(Trace(pieces, chains, arrays, marks, numbers))

    with meshes.automatic_axes():
        for path, leaf in leaves.items():
            loading.check_finite(path, leaf)
    return Calibration(leaves, Layers(traces[0].pieces.reading), traces, examples)


def _arrays_of(batch: Tree) -> list[Any]:
    return [meshes.automatic(array) for array in loading.arrays(batch)]
