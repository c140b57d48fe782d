"""What `distill` trains on: the batches, the few that it holds out, and the teacher's targets.

The targets of a batch are what the teacher returns for it, in the order of the student's outputs.
"""

import collections
import functools
import itertools
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from admm.common import paths, tensors
from admm.common.paths import Named, Tree, is_array
from admm.graph import batches as loading
from admm.interop import first_inputs, pytorch
from admm.interop.pytorch import from_numpy

_HELD_OUT_NUMBERS = range(0, 20, 5)

# A batch with its place in the user's list. That is None for a loader, whose epochs may differ.
Numbered = tuple[int | None, Tree]

_MOST_CACHED_BYTES = 256 * 2**20


def split_batches(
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


# The targets.


def from_teacher(
    teacher: Callable[..., Any], convention: loading.Convention, student_outputs: Tree
) -> Callable[[Tree], list[Any]]:
    """Returns a function from a batch to one target for each array that the student returns.

    Args:
      teacher: a JAX function, any other function, or a PyTorch module.
      convention: how a batch becomes the arguments of the student, and so of the teacher.
      student_outputs: what the student returns for some batch. Only its structure counts.
    """
    run = functools.partial(_call_module, teacher) if pytorch.is_module(teacher) else teacher

    def with_unused_params(_: None, *inputs: Any, **keywords: Any) -> Any:
        return run(*inputs, **keywords)

    def targets_of(batch: Tree) -> list[Any]:
        outputs = convention(with_unused_params, None, batch)
        # A teacher may fill the same buffer on its next call.
        copied = jax.tree.map(_copy_if_mutable, loading.as_arrays(tensors.as_arrays(outputs)))
        return _in_order_of(student_outputs, copied)

    if pytorch.is_module(teacher):
        return targets_of
    return for_each_shape(functools.partial(_compiled, targets_of))


def paired(
    stream: Iterator[Numbered], targets_of: Callable[[Tree], list[Any]]
) -> Iterator[tuple[Tree, list[Any]]]:
    """Yields each batch with its targets. Up to a limit, they are kept for the next epoch."""
    cached: dict[int, list[Any]] = {}
    cached_bytes = 0
    for number, batch in stream:
        if number in cached:
            yield batch, cached[number]
            continue
        targets = targets_of(batch)
        size = sum(target.nbytes for target in targets)
        if number is not None and cached_bytes + size <= _MOST_CACHED_BYTES:
            cached[number] = targets
            cached_bytes += size
        yield batch, targets


def _copy_if_mutable(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _call_module(module: Any, /, *inputs: Any, **keywords: Any) -> Any:
    return pytorch.call_in_evaluation_mode(module, (inputs, keywords))


def _compiled(targets_of: Callable[[Tree], list[Any]], batch: Tree) -> Callable[..., list[Any]]:
    """Returns `targets_of` as a function of a batch's arrays, compiled if it is written in JAX.

    Under a plain `jit`, the weights that a teacher closes over would be copied into the compiled
    code. So they are taken out of its jaxpr and passed in.
    """
    as_batch = paths.with_arrays(batch)
    arrays = loading.arrays(batch)

    def on_arrays(arrays: list[Any]) -> list[Any]:
        return targets_of(as_batch(arrays))

    try:
        with first_inputs.offered(lambda _, arrays: on_arrays(arrays), None, [arrays]):
            closed_jaxpr = jax.make_jaxpr(on_arrays)(arrays)
    except (first_inputs.ConversionError, _OutputsDiffer):
        raise
    except Exception:  # It is not written in JAX. If it fails for another reason, it will again.
        return _on_arrays_or_tensors(on_arrays)
    run = jax.jit(functools.partial(jax.core.eval_jaxpr, closed_jaxpr.jaxpr))
    weights = [
        constant if isinstance(constant, jax.Array) else jax.device_put(np.asarray(constant))
        for constant in closed_jaxpr.consts
    ]
    return lambda arrays: run(weights, *arrays)


def _on_arrays_or_tensors(function: Callable[[list[Any]], Any]) -> Callable[[list[Any]], Any]:
    """A teacher such as `lambda x: module(x).logits` needs tensors, which only a call shows."""
    takes_tensors = False

    def on_tensors(arrays: list[Any]) -> Any:
        with sys.modules["torch"].no_grad():
            return function([from_numpy(array) for array in arrays])

    def call(arrays: list[Any]) -> Any:
        nonlocal takes_tensors
        if takes_tensors:
            return on_tensors(arrays)
        try:
            return function(arrays)
        except Exception as error:  # Whatever the teacher raises.
            if "torch" not in sys.modules or isinstance(error, _OutputsDiffer):
                raise
            try:
                result = on_tensors(arrays)
            except _OutputsDiffer:
                raise
            except Exception as other_error:
                error.add_note(f"With PyTorch's tensors as its inputs: {other_error!r}")
                raise error from None
        takes_tensors = True
        return result

    return call


class _OutputsDiffer(ValueError):
    """The teacher's outputs cannot be paired with the student's."""


def _in_order_of(student_outputs: Tree, teacher_outputs: Tree) -> list[Any]:
    """Pairs arrays by their keys, fields or positions, and never by the order of sorted keys.

    So {"start": a, "end": b} pairs with a named tuple that has those fields, and (a, b) with a list
    or with any named tuple. {"start": a, "end": b} and (a, b) do not pair.
    """
    student = _arrays_by_path(student_outputs)
    teacher = _arrays_by_path(teacher_outputs)
    if len(student) == len(teacher) == 1:
        return list(teacher.values())
    if student.keys() == teacher.keys():
        return [teacher[path] for path in student]

    student_by_position = _arrays_by_path(_with_plain_tuples(student_outputs))
    teacher_by_position = _arrays_by_path(_with_plain_tuples(teacher_outputs))
    if student.keys() == teacher_by_position.keys():
        return [teacher_by_position[path] for path in student]
    if student_by_position.keys() == teacher.keys():
        return [teacher[path] for path in student_by_position]
    raise _OutputsDiffer(
        f"`apply` returns arrays at {list(student)}, but the teacher at {list(teacher)}. Make both "
        "return the same structure, such as two tuples, or two dicts with the same keys."
    )


def _arrays_by_path(tree: Tree) -> Named:
    return {path: leaf for path, leaf in paths.named(tree).items() if paths.is_array(leaf)}


def _with_plain_tuples(tree: Tree) -> Tree:
    def is_named_tuple(node: Any) -> bool:
        return isinstance(node, tuple) and hasattr(node, "_fields")

    def plain(node: Any) -> Any:
        return _with_plain_tuples(tuple(node)) if is_named_tuple(node) else node

    return jax.tree.map(plain, tree, is_leaf=is_named_tuple)
