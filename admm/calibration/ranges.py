"""How large each input of a layer gets, over the rows that matter. So padding does not count."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.calibration import held_out, rows
from admm.calibration.tasks import Task
from admm.calibration.walk import Walk


class Ranges(NamedTuple):
    """Each is [feature group, input]. The ranges include zero."""

    lowest: np.ndarray
    highest: np.ndarray
    mean_squares: np.ndarray
    lowest_held_out: np.ndarray
    highest_held_out: np.ndarray


def measure(walk: Walk, tasks: Sequence[Task]) -> Ranges:
    """Moves on to the first of some tasks that have the same inputs, and measures those.

    A row counts if it matters to any of the tasks.
    """
    fitted, unseen = [], []
    count = 0
    for number, (use, arrays) in enumerate(walk.inputs(tasks[0])):
        is_held_out = walk.calibration.traces[use.trace].is_held_out
        marked_rows = held_out.mark_rows(use.row_shape)
        for batch, array in enumerate(arrays):
            matters = np.zeros(len(marked_rows), bool)
            for task in tasks:
                weights = task.row_weights[number][batch]
                matters |= True if weights is None else weights.any(axis=0)
            marked = marked_rows if is_held_out[batch] is None else np.bool_(is_held_out[batch])
            fitted.append(_of_rows(use.inputs.anonymous(), array, matters & ~marked))
            unseen.append(_of_rows(use.inputs.anonymous(), array, matters & marked))
            count += int(np.sum(matters & ~marked))

    lowest, highest, squares = np.stack(fitted, axis=1)
    lowest_held_out, highest_held_out, _ = np.stack(unseen, axis=1)
    return Ranges(
        lowest.min(axis=0),
        highest.max(axis=0),
        squares.sum(axis=0) / max(count, 1),
        lowest_held_out.min(axis=0),
        highest_held_out.max(axis=0),
    )


@functools.partial(jax.jit, static_argnames="inputs")
def _of_rows(inputs: rows.Inputs, array: Array, chosen: Array) -> Array:
    """Returns the minimum, the maximum and the sum of squares of the chosen rows, stacked."""
    x = jnp.where(chosen[:, None], rows.input_rows(inputs, array), 0)
    return jnp.stack([x.min(axis=1, initial=0), x.max(axis=1, initial=0), jnp.sum(x**2, axis=1)])
