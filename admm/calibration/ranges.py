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
    """Each array is [feature group, input]. The ranges include zero."""

    lowest: np.ndarray
    highest: np.ndarray
    mean_squares: np.ndarray  # Each row counts by its weight, as in the layer's problem.
    lowest_held_out: np.ndarray
    highest_held_out: np.ndarray
    row_count: int  # Of the fitted rows that matter.

    def only(self, is_counted: np.ndarray) -> "Ranges":
        """Returns the ranges that there would be if all other inputs were zero."""
        *arrays, row_count = self
        return Ranges._make([*(array * is_counted for array in arrays), row_count])


def measure(walk: Walk, tasks: Sequence[Task]) -> Ranges:
    """Moves on to the first of some tasks that have the same inputs, and measures those.

    A row counts if it matters to any of the tasks.
    """
    fitted: list[Array] = []
    unseen: list[Array] = []
    fitted_weights = []
    for number, (use, arrays) in enumerate(walk.inputs(tasks[0])):
        is_held_out = walk.calibration.traces[use.trace].is_held_out
        marked_rows = held_out.mark_rows(use.row_shape)
        for batch, array in enumerate(arrays):
            weights = np.zeros(len(marked_rows), np.float32)
            for task in tasks:
                of_task = task.row_weights[number][batch]
                weights += 1 if of_task is None else of_task.mean(axis=0)
            marked = marked_rows if is_held_out[batch] is None else np.bool_(is_held_out[batch])
            for found, part in ((fitted, weights * ~marked), (unseen, weights * marked)):
                if part.any():
                    found.append(_of_rows(use.inputs.anonymous(), array, part))
            fitted_weights.append(weights * ~marked)

    all_weights = np.concatenate(fitted_weights)
    no_rows = np.zeros_like([*fitted, *unseen][0])
    lowest, highest, squares = np.stack([no_rows, *fitted], axis=1)
    lowest_held_out, highest_held_out, _ = np.stack([no_rows, *unseen], axis=1)
    return Ranges(
        lowest.min(axis=0),
        highest.max(axis=0),
        squares.sum(axis=0) / (all_weights.sum() or 1),
        lowest_held_out.min(axis=0),
        highest_held_out.max(axis=0),
        int(np.count_nonzero(all_weights)),
    )


@functools.partial(jax.jit, static_argnames="inputs")
def _of_rows(inputs: rows.Inputs, array: Array, row_weights: Array) -> Array:
    """Stacks the minimum, the maximum and the weighted sum of squares, of the rows with weight."""
    x = jnp.where(row_weights[:, None] > 0, rows.input_rows(inputs, array), 0)
    squares = jnp.sum(row_weights[:, None] * x**2, axis=1)
    return jnp.stack([x.min(axis=1, initial=0), x.max(axis=1, initial=0), squares])
