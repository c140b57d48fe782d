"""A dense model and its calibration batches, traced once for each shape of batch.

A fifth of the examples is held out, to measure a solution on rows that it has not seen. A memo
keeps what a pass learns of the dense model, so that a pass with another budget can skip that work.
"""

import collections
import functools
import hashlib
import inspect
import math
import warnings
from collections.abc import Callable, Hashable, Iterable, MutableMapping
from typing import Any, NamedTuple

import numpy as np

from admm.common import meshes, paths
from admm.common.paths import Named, Tree
from admm.graph import affine, roles
from admm.graph import batches as loading
from admm.graph.flatten import flatten, forget_shardings
from admm.graph.layers import Layers
from admm.pretrained.pieces import Pieces, Runner

_ONE_IN = 5  # One example in so many is held out.
_MOST_SHAPES = 5

_Measurement = dict[str, np.ndarray]
# Arrays by names such as "curves/…/order/3", so its owner can store it in any file of arrays.
Memo = MutableMapping[str, np.ndarray]


class CalibrationWarning(UserWarning):
    """More calibration examples, or more varied ones, would give a better result."""


class FewRowsWarning(CalibrationWarning):
    """A layer's regression has fewer than two rows for each of its inputs."""


class ClippedInputsWarning(CalibrationWarning):
    """Some examples are so much larger than the others that a layer's range leaves them out."""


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
        is_held_out = _mark_batches(all_batches)
    else:
        is_empty_list = isinstance(held_out, list) and not held_out
        held_out_batches = [] if is_empty_list else loading.read_all(held_out)
        is_held_out = [False] * len(all_batches)
        is_held_out += [True] * len(held_out_batches)
        all_batches += held_out_batches

    numbers_by_shape = collections.defaultdict(list)
    for number, batch in enumerate(all_batches):
        numbers_by_shape[loading.shape_of(batch)].append(number)
    if len(numbers_by_shape) > _MOST_SHAPES:
        warn(
            f"The batches have {len(numbers_by_shape)} shapes, and the model is compiled for each. "
            "To save that time, pad them to one length, as a tokenizer does with "
            'padding="max_length". Padding that the model masks does not count as data.'
        )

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


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Points the warning at the user's own line: the nearest caller outside the library."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("admm."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


# Held-out examples.


def _mark_batches(batches: list[Tree]) -> list[bool | None]:
    """Marks whole batches if it can. Otherwise each gets None, and `held_out_rows` divides it."""
    count = len(batches)
    if count >= _ONE_IN:
        return [number % _ONE_IN == _ONE_IN // 2 for number in range(count)]
    are_single_examples = all(loading.examples(batch) == 1 for batch in batches)
    if count > 1 and are_single_examples:
        return [number == count - 1 for number in range(count)]
    return [None] * count


def held_out_rows(row_shape: tuple[int, ...]) -> np.ndarray:
    """Marks the rows of a fifth of a batch's examples, as a flat array.

    The rows of one example resemble each other, so they stay on one side. The first axis that is
    longer than 1 is taken to count the examples. For the shape (20 texts, 8 tokens), the marked
    rows are all tokens of the texts 4, 5, 14 and 15.
    """
    examples = next((size for size in row_shape if size > 1), 1)
    index = np.arange(examples)
    if examples < _ONE_IN:
        marked = (index == examples - 1) & (examples > 1)
    else:
        # Two runs, since examples may be sorted, and neighbours may be parts of one text.
        tenth = index * 2 * _ONE_IN // examples
        marked = tenth % _ONE_IN == _ONE_IN // 2
    return np.repeat(marked, math.prod(row_shape) // examples)


# The last check of a compressed model.


def check_outputs(calibration: Calibration, leaves: Named) -> None:
    """Refuses `leaves` with which the first batch's outputs are not finite, where they were."""
    trace = calibration.traces[0]
    found = _finite_entries(trace, leaves)
    if all(entries.all() for entries in found):
        return
    expected = _finite_entries(trace, calibration.leaves)  # A mask may put −∞ there on purpose.
    if all((now >= before).all() for now, before in zip(found, expected, strict=True)):
        return

    message = (
        "The compressed model's outputs hold NaN or infinite values, unlike the dense model's."
    )
    suspects = _leaves_behind_bad_weights(trace.pieces, leaves)
    if suspects:
        raise ValueError(
            f"{message} They come from {paths.listed(suspects)}. A normalised weight divides by "
            "zero once a whole row is gone; remove the normalisation, or use `exclude`."
        )
    raise ValueError(
        f"{message} The model may divide by a value that is now zero; keep more of the layers "
        "before that division, or use `exclude`."
    )


def _finite_entries(trace: Trace, leaves: Named) -> list[np.ndarray]:
    program = trace.pieces.program
    runner = Runner(trace.pieces, leaves, trace.batches[:1])
    runner.advance(len(program.ops))
    outputs = [runner.arrays(value)[0] for value in program.outputs]
    return [np.isfinite(np.asarray(output)) for output in outputs if paths.is_floating(output)]


def _leaves_behind_bad_weights(pieces: Pieces, leaves: Named) -> list[str]:
    """Finds the first array that is computed from leaves alone and is not finite."""
    for piece in pieces.by_start.values():
        for value in piece.inputs:
            if value not in pieces.program.from_weights:
                continue
            array = pieces.fixed(leaves, value)
            if paths.is_floating(array) and not np.isfinite(np.asarray(array)).all():
                return _leaves_behind(pieces, value)
    return []


def _leaves_behind(pieces: Pieces, value: int) -> list[str]:
    reached = {value}
    for op in reversed(pieces.program.ops):
        if not reached.isdisjoint(op.outputs):
            reached.update(op.inputs)
    return [path for path, leaf_value in pieces.program.leaves.items() if leaf_value in reached]


# The memo.


def bind_memo(memo: Memo, calibration: Calibration) -> None:
    """Marks an empty memo as this calibration's, and refuses one that was filled for another."""
    digest = hashlib.sha256()
    for leaf in calibration.leaves.values():
        digest.update(_bytes_of(leaf))
    for trace in calibration.traces:
        for op in trace.pieces.program.ops:
            digest.update(repr((op.name, op.inputs, op.outputs)).encode())
        for batch, is_held_out in zip(trace.batches, trace.is_held_out, strict=True):
            digest.update(repr(is_held_out).encode())
            for array in batch:
                digest.update(_bytes_of(array))
    found = np.frombuffer(digest.digest(), np.uint8)
    if not np.array_equal(memo.setdefault("digest", found), found):
        raise ValueError("The memo was filled for another model or batches. Give an empty one.")


def recall(
    memo: Memo | None, part: str, question: Any, measure: Callable[[], _Measurement]
) -> _Measurement:
    """Returns what `measure` gives, from the memo if it has answered the same question before.

    Args:
      memo: None remembers nothing.
      part: the name of the measurement.
      question: plain data that says what is measured, such as the names of layers.
      measure: does the work.
    """
    if memo is None:
        return measure()
    prefix = f"{part}/{hashlib.sha256(repr(question).encode()).hexdigest()[:16]}/"
    if prefix not in memo:
        memo.update({prefix + name: array for name, array in measure().items()})
        memo[prefix] = np.ones(1, bool)  # Last: it marks the part as whole.
    names = [name for name in memo if name.startswith(prefix) and name != prefix]
    return {name.removeprefix(prefix): np.asarray(memo[name]) for name in names}


def _bytes_of(array: Any) -> Any:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)
