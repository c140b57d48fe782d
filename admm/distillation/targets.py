"""The targets: what the teacher returns for a batch, in the order of the student's outputs."""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from admm.calibration import batches as loading
from admm.common import paths, tensors
from admm.common.paths import Named, Tree
from admm.distillation import data
from admm.interop.torch import first_inputs, modules
from admm.interop.torch.tensors import from_numpy

_MOST_CACHED_BYTES = 256 * 2**20


def from_teacher(
    teacher: Callable[..., Any], convention: loading.Convention, student_outputs: Tree
) -> Callable[[Tree], list[Any]]:
    """Returns a function from a batch to one target for each array that the student returns.

    Args:
      teacher: a JAX function, any other function, or a PyTorch module.
      convention: how a batch becomes the arguments of the student, and so of the teacher.
      student_outputs: what the student returns for some batch. Only its structure counts.
    """
    run = functools.partial(_call_module, teacher) if modules.is_module(teacher) else teacher

    def with_unused_params(_: None, *inputs: Any, **keywords: Any) -> Any:
        return run(*inputs, **keywords)

    def targets_of(batch: Tree) -> list[Any]:
        outputs = convention(with_unused_params, None, batch)
        # A teacher may fill the same buffer on its next call.
        copied = jax.tree.map(_copy_if_mutable, loading.as_arrays(tensors.as_arrays(outputs)))
        return _in_order_of(student_outputs, copied)

    if modules.is_module(teacher):
        return targets_of
    return data.for_each_shape(functools.partial(_compiled, targets_of))


def paired(
    stream: Iterator[data.Numbered], targets_of: Callable[[Tree], list[Any]]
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
    return modules.call_in_evaluation_mode(module, (inputs, keywords))


def _compiled(targets_of: Callable[[Tree], list[Any]], batch: Tree) -> Callable[..., list[Any]]:
    """Returns `targets_of` as a function of a batch's arrays, compiled if it is written in JAX.

    Under a plain `jit`, the weights that a teacher closes over would be copied into the compiled
    code. So they are taken out of its jaxpr and passed in.
    """
    as_batch, arrays = paths.with_arrays(batch), loading.arrays(batch)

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
    student, teacher = _arrays_by_path(student_outputs), _arrays_by_path(teacher_outputs)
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
