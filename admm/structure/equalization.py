"""Rescaling channels so that one set of levels suits a whole layer (arXiv 1906.04721).

ReLU(c × x) = c × ReLU(x) for c > 0. So a channel's filter and bias can be multiplied by c, and the
weights that read it divided by c. With c = √(largest reader / largest writer), both become equal.
"""

from typing import NamedTuple

import numpy as np

from admm.common import paths, tensors
from admm.common.paths import Tree
from admm.graph.channels import Ties
from admm.graph.layers import Layers
from admm.structure.scalable import unscalable

_ROUNDS = 10  # A layer both reads and writes, so its two sides need a few turns to settle.
_WRITES, _READS = 1, -1


class _Scaling(NamedTuple):
    """Each entry of a leaf is multiplied by its channel's factor, to this power."""

    path: str  # As it was traced.
    channels: np.ndarray
    power: int


def equalize(params: Tree, layers: Layers) -> Tree:
    """Scales each channel until the weights that write it are as large as those that read it.

    The model's function stays the same, since only channels that meet nothing but ReLU, pooling and
    sums are scaled. Zeros stay zeros.

    Args:
      params: any pytree, outside `jit`.
      layers: the result of `trace`.

    Returns:
      A tree of the same structure, shapes and dtypes.

    Example:
      >>> params = {"a": jnp.array([[8.0, 1.0]]), "b": jnp.array([[2.0], [1.0]])}
      >>> x = jnp.ones((1, 1))
      >>> layers = admm.trace(lambda p, x: jax.nn.relu(x @ p["a"]) @ p["b"], params, x)
      >>> [w.tolist() for w in admm.equalize(params, layers).values()]
      [[[4.0, 1.0]], [[4.0], [1.0]]]
    """
    params = tensors.as_arrays(params)
    ties, leaves, traced = layers.ties, paths.named(params), layers.reading.leaves
    given_path = {layers.traced_path(path): path for path in layers.of(leaves)}
    scalings, fixed = _scalings(ties, set(given_path))
    arrays = {}
    for path in dict.fromkeys(scaling.path for scaling in scalings):
        array = np.array(leaves[given_path[path]], np.float64)
        arrays[path] = array.reshape(traced[path].shape_by_kind)

    for _ in range(_ROUNDS):
        largest = {_WRITES: np.zeros(ties.total), _READS: np.zeros(ties.total)}
        for path, channels, power in scalings:
            if traced[path].axes:  # Biases are not quantized, so their size does not matter.
                within_channel = tuple(np.flatnonzero(np.array(channels.shape) == 1))
                sizes = np.abs(arrays[path]).max(within_channel, keepdims=True)
                np.maximum.at(largest[power], channels, sizes)
        free = ~fixed & (largest[_WRITES] > 0) & (largest[_READS] > 0)
        ratios = np.divide(largest[_READS], largest[_WRITES], np.ones(ties.total), where=free)
        for path, channels, power in scalings:
            arrays[path] *= np.sqrt(ratios)[channels] ** power

    def scaled(path: str, old: np.ndarray) -> np.ndarray:
        new = arrays[layers.traced_path(path)].reshape(old.shape).astype(old.dtype)
        return old * 0 + new  # Keeps the kind of array, and its sharding.

    return paths.map_at([given_path[path] for path in arrays], scaled, params)


def _scalings(ties: Ties, given: set[str]) -> tuple[list[_Scaling], np.ndarray]:
    """Lists how the leaves with the `given` paths scale, and marks the channels that must not."""
    scalings, fixed = [], unscalable(ties)
    for path, members in ties.members.items():
        for channels in members:
            is_read = path in ties.outputs and channels is not ties.outputs[path]
            if path in given:
                scalings.append(_Scaling(path, channels, _READS if is_read else _WRITES))
            else:
                fixed[channels] = True
    return scalings, fixed
