"""The loss of distillation: the mean, over the model's outputs y, of ‖y − t‖² / ‖t‖².

The size ‖t‖² of each target comes from the held-out batches, so it is the same in every step.

Models rule out a class or a position by giving it a logit such as −∞ or −1e9. Such an entry is a
mask, and no value to be learnt. It is left out, provided that the student masks it too.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admm.common import meshes, paths

_MAY_BE_A_MASK, _IS_A_MASK = 1e8, 1e30
_GAP = 1e4  # A mask is at least so many times as large as the usual values beside it.


class Scale(NamedTuple):
    """The sizes of one output's targets."""

    root_mean_square: float  # Of the entries that are not masks.
    smallest_mask: float


class Loss(NamedTuple):
    value: Any
    invalid_targets: Any  # How many are NaN, or masks that the student does not share.


def scales(held_out_targets: Sequence[Sequence[Any]]) -> list[Scale]:
    """Returns a `Scale` for each output, from its targets in all held-out batches."""
    found, has_values = [], False
    for arrays in zip(*held_out_targets, strict=True):
        sizes = np.abs(np.concatenate([np.asarray(x, np.float64).ravel() for x in arrays]))
        if np.isnan(sizes).any():
            raise ValueError("The teacher's outputs hold NaN.")
        smallest_mask = _smallest_mask(sizes)
        values = sizes[sizes < smallest_mask]
        found.append(Scale(_root_mean_square(values) or 1.0, smallest_mask))
        has_values |= values.size > 0 and paths.is_floating(arrays[0])
    if not has_values:
        raise ValueError("The teacher's outputs are all infinite or masked, which teaches nothing.")
    return found


def _smallest_mask(sizes: np.ndarray) -> float:
    """Masks repeat a few numbers. Real large values, such as sums of money, mostly differ."""
    large = sizes[(sizes >= _MAY_BE_A_MASK) & (sizes < _IS_A_MASK)]
    if len(np.unique(large)) > max(len(large) / 2, 1):
        return _IS_A_MASK
    return max(_MAY_BE_A_MASK, _GAP * _root_mean_square(sizes[sizes < _MAY_BE_A_MASK]))


def _root_mean_square(values: np.ndarray) -> float:
    return math.sqrt(np.mean(values**2)) if values.size else 0.0


def relative_error(outputs: Sequence[Any], targets: Sequence[Any], scales: Sequence[Scale]) -> Loss:
    """Outputs that are not floats, such as an argmax, do not count."""
    if [y.shape for y in outputs] != [t.shape for t in targets]:
        raise ValueError(
            f"`apply` returns arrays of shapes {[y.shape for y in outputs]}, but the teacher "
            f"{[t.shape for t in targets]}."
        )
    losses = []
    for output, target, scale in zip(outputs, targets, scales, strict=True):
        if paths.is_floating(output) and output.size:
            losses.append(_loss_of_one_output(output, jnp.asarray(target), scale))
    mean = sum(loss.value for loss in losses) / len(losses)
    return Loss(mean, sum(loss.invalid_targets for loss in losses))


def _loss_of_one_output(output: Any, target: Any, scale: Scale) -> Loss:
    def loss(y: Any, t: Any) -> Loss:
        y, t = at_least_float32(y), at_least_float32(t)
        is_value = jnp.abs(t) < scale.smallest_mask
        # Where the student has diverged to NaN, the comparison is false: the teacher is not blamed.
        is_invalid = jnp.isnan(t) | (~is_value & (jnp.sign(t) * y < _MAY_BE_A_MASK))
        relative = jnp.where(is_value, y - t, 0) / scale.root_mean_square
        return Loss(jnp.mean(relative**2), jnp.sum(is_invalid))

    return meshes.sharded_like(Loss(0.0, 0), loss, output, target)


def check_targets(loss: Loss, where: str) -> None:
    if loss.invalid_targets:
        raise ValueError(
            f"For {where}, {int(loss.invalid_targets)} of the teacher's outputs are NaN, infinite "
            "or a mask such as -1e9. Those cannot be learnt. A mask is left out only if `apply` "
            "masks the same entry."
        )


def at_least_float32(x: Any) -> jax.Array:
    """Returns a copy, which may be donated."""
    return jnp.array(x, jnp.promote_types(jax.dtypes.canonicalize_dtype(x.dtype), "float32"))
