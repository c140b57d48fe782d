"""What `distill` learns from: a stream of batches, a few that are held out, and their targets."""

import collections
import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from admm.calibration import batches as loading
from admm.common import paths
from admm.common.paths import Tree, is_array

_HELD_OUT = range(0, 20, 5)  # The numbers of those batches.


def split(
    batches: Iterable[Any], held_out: Iterable[Any] | None
) -> tuple[Iterator[Tree], list[Tree]]:
    """Returns the training batches, epoch after epoch, and the held-out ones."""
    first_epoch = loading.read(batches)
    head = collections.deque(loading.read_all(list(itertools.islice(first_epoch, _HELD_OUT.stop))))
    if held_out is None and len(head) == 1:
        fit, rest = _split_examples(head[0])
        return itertools.repeat(fit), [rest]
    skipped = _HELD_OUT if held_out is None else ()

    def stream() -> Iterator[Tree]:
        epoch: Iterable[Tree] = itertools.chain(
            (head.popleft() for _ in range(len(head))), first_epoch
        )
        while True:
            fit = (batch for number, batch in enumerate(epoch) if number not in skipped)
            if (first := next(fit, None)) is None:  # An iterator is used up.
                return
            yield from itertools.chain([first], fit)
            epoch = loading.read(batches)

    apart = [head[i] for i in skipped if i < len(head)] or loading.read_all(held_out)  # type: ignore[arg-type]
    return stream(), apart


def _split_examples(batch: Tree) -> tuple[Tree, Tree]:
    if (count := loading.examples(batch)) < 2:
        raise ValueError("`distill` needs at least two examples, since some are held out.")

    def part(chosen: slice, x: Any) -> Any:
        return np.asarray(x)[chosen] if is_array(x) and x.shape[:1] == (count,) else x

    end = count - max(count // 5, 1)
    fit, rest = (
        jax.tree.map(functools.partial(part, own), batch) for own in (slice(end), slice(end, None))
    )
    return fit, rest


def for_each_shape(make: Callable[[Tree], Callable[..., Any]]) -> Callable[..., Any]:
    """Returns `f(batch, ...)`, which calls `make(batch)(arrays, ...)` and keeps what it made."""
    made: dict[Hashable, Callable[..., Any]] = {}

    def call(batch: Tree, *arguments: Any) -> Any:
        if (shape := loading.shape_of(batch)) not in made:
            made[shape] = make(batch)
        return made[shape](loading.arrays(batch), *arguments)

    return call


def compiled_teacher(teacher: Callable[[Tree], Any]) -> Callable[[Tree], list[Any]]:
    """Returns a function from a batch to the arrays that `teacher(batch)` gives.

    Under a plain `jit`, the weights that a teacher closes over would be copied into the compiled
    code. So they are taken out of its jaxpr and passed in.
    """

    def make(batch: Tree) -> Callable[[list[Any]], list[Any]]:
        fill = paths.with_arrays(batch)

        def call(arrays: list[Any]) -> list[Any]:
            return loading.arrays(loading.as_arrays(teacher(fill(arrays))))

        try:
            closed = jax.make_jaxpr(call)(loading.arrays(batch))
        except (
            Exception
        ):  # It is not written in JAX. If it fails for another reason, it will again.
            return call
        run = jax.jit(functools.partial(jax.core.eval_jaxpr, closed.jaxpr))
        weights = [
            x if isinstance(x, jax.Array) else jax.device_put(np.asarray(x)) for x in closed.consts
        ]
        return lambda arrays: run(weights, *arrays)

    return for_each_shape(make)
