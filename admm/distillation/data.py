"""The batches that `distill` trains on, and the few that it holds out to choose its result."""

import collections
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from admm.calibration import batches as loading
from admm.common.paths import Tree, is_array

_HELD_OUT_NUMBERS = range(0, 20, 5)

# A batch with its place in the user's list. That is None for a loader, whose epochs may differ.
Numbered = tuple[int | None, Tree]


def split(
    batches: Iterable[Any], held_out: Iterable[Any] | None
) -> tuple[Iterator[Numbered], list[Tree]]:
    """Returns the training batches, epoch after epoch, and the held-out ones.

    Unless the user gives `held_out`, batches 0, 5, 10 and 15 of each epoch are held out. Of a
    single batch, the last fifth of the examples is.
    """
    first_epoch = loading.read(batches)
    first_batches = loading.read_all(list(itertools.islice(first_epoch, _HELD_OUT_NUMBERS.stop)))
    if held_out is not None:
        stream = _epochs(batches, _resumed(first_batches, first_epoch), skipped=range(0))
        return stream, loading.read_all(held_out)
    if len(first_batches) == 1:
        training_part, held_out_part = _split_examples(first_batches[0])
        return itertools.repeat((0, training_part)), [held_out_part]
    stream = _epochs(batches, _resumed(first_batches, first_epoch), skipped=_HELD_OUT_NUMBERS)
    return stream, first_batches[:: _HELD_OUT_NUMBERS.step]


def _resumed(already_read: list[Tree], rest: Iterator[Tree]) -> Iterator[Tree]:
    """Yields the whole first epoch, and lets go of each batch that it has yielded."""
    waiting = collections.deque(already_read)
    del already_read
    while waiting:
        yield waiting.popleft()
    yield from rest


def _epochs(
    batches: Iterable[Any], first_epoch: Iterator[Tree], skipped: range
) -> Iterator[Numbered]:
    """Yields the batches whose numbers are not `skipped`, for as long as there are any."""
    is_a_list = isinstance(batches, list | tuple)
    epoch = first_epoch
    while True:
        is_used_up = True  # An iterator has no second epoch.
        for number, batch in enumerate(epoch):
            if number not in skipped:
                is_used_up = False
                yield (number if is_a_list else None), batch
        if is_used_up:
            return
        epoch = loading.read(batches)


def _split_examples(batch: Tree) -> tuple[Tree, Tree]:
    count = loading.examples(batch)
    if count < 2:
        raise ValueError("`distill` needs at least two examples, since some are held out.")

    def part(examples: slice) -> Tree:
        def cut(leaf: Any) -> Any:
            has_examples = is_array(leaf) and leaf.shape[:1] == (count,)
            return np.asarray(leaf)[examples] if has_examples else leaf

        return jax.tree.map(cut, batch)

    training_count = count - max(count // 5, 1)
    return part(slice(training_count)), part(slice(training_count, None))


def for_each_shape(build: Callable[[Tree], Callable[..., Any]]) -> Callable[..., Any]:
    """Builds a function once for each shape of batch.

    A batch may hold more than arrays, such as a flag or a string, which `jit` does not take. So
    `build(batch)` closes over those, and returns a function of `(the batch's arrays, *arguments)`.

    Returns:
      A function of `(batch, *arguments)`.
    """
    built: dict[Hashable, Callable[..., Any]] = {}

    def call(batch: Tree, *arguments: Any) -> Any:
        shape = loading.shape_of(batch)
        if shape not in built:
            built[shape] = build(batch)
        return built[shape](loading.arrays(batch), *arguments)

    return call
