"""A model's variables: their shapes, their files, and what the model does with them."""

from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np

import admm
from admm import Layers, extend
from admm.jobs.errors import UserError, blame_user

Variables = dict[str, Any]  # Flax's collections: "params", and "batch_stats" if there are any.
Shape = tuple[int, ...]


def initialize(model: nn.Module, image_shape: Shape, seed: int) -> Variables:
    return jax.jit(model.init)(jax.random.key(seed), np.zeros((1, *image_shape), np.float32))


def shapes(model: nn.Module, image_shape: Shape) -> Variables:
    try:
        return jax.eval_shape(lambda: initialize(model, image_shape, 0))
    except ValueError as error:
        raise UserError(f"The model cannot take images of shape {image_shape}: {error}.") from error


def save(path: str | Path, variables: Variables) -> None:
    admm.save(path, _for_file(variables))


def load(path: str | Path, like: Variables) -> Variables:
    """Reads a file with the names and shapes of `like`, as finite float32 arrays."""
    with blame_user():
        tree = admm.load(path, _for_file(like))
    tree = jax.tree.map(lambda leaf: leaf.astype(np.float32), tree)
    for name, leaf in extend.named(tree).items():
        if not np.isfinite(leaf).all():
            raise UserError(f"{path}: {name} holds NaN or infinite values.")
    others = {name: tree.pop(name) for name in like if name != "params"}
    return {"params": tree, **others}


def trace(model: nn.Module, image_shape: Shape) -> Layers:
    """Reads the model as it is evaluated."""
    example = jax.ShapeDtypeStruct((1, *image_shape), np.float32)
    return admm.trace(model.apply, shapes(model, image_shape), example)


def _for_file(variables: Variables) -> Variables:
    """Lifts the parameters to the top, for keys such as conv1/kernel and batch_stats/norm0/mean."""
    others = dict(variables)
    return {**others.pop("params"), **others}
