"""Quantizing the two matrices outside the blocks: the table of tokens, and the head.

A row of the table is looked up alone, so it can only be rounded. That happens first, and the blocks
then see its errors. The head is a layer like any other, and is solved last. A tied model has one
matrix for both, which is solved as a head unless its type is so fine that rounding will do.
"""

import functools

import numpy as np

from admm import extend
from admm.extend import Streams
from admm.recipes.llama import model, types
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.llama.quantizing.blocks import Recipe, damped_aims

_BITS_THAT_NEED_NO_SOLVER = 8


def is_only_rounded(source: Checkpoint, recipe: Recipe, leaf: str) -> bool:
    is_head = leaf == model.head_leaf(source.architecture)
    return not is_head or recipe.types[leaf].bits_per_weight >= _BITS_THAT_NEED_NO_SOLVER


def first_streams(
    source: Checkpoint,
    recipe: Recipe,
    rounded_table: np.ndarray | None,
    batches: list[np.ndarray],
    held_out: list[np.ndarray],
) -> Streams:
    """Looks up the tokens in the dense table, and in the bytes of the rounded one, if any."""
    table = source.read(model.TABLE)
    dense, compressed = [], []
    for tokens in batches + held_out:
        stream = table[tokens].astype(np.float32)
        dense.append(stream)
        if rounded_table is not None:
            rows = types.decoded(recipe.types[model.TABLE], rounded_table[tokens.ravel()])
            stream = rows.reshape(stream.shape)
        compressed.append(stream)
    return Streams(dense, compressed, len(held_out))


def solved_head(source: Checkpoint, recipe: Recipe, streams: Streams) -> np.ndarray:
    """Returns the head's bytes, from the streams after the last block.

    The head has too many outputs to pose its problem whole. But H does not depend on the weights,
    and the aim is linear in them. So we pose the problem of a head that is the identity. Its aim
    M [width, width] turns any dense weights W₀ into their aim, M W₀.
    """
    architecture = source.architecture
    scale = np.asarray(source.read("norm/scale"), np.float32)
    params = {"scale": scale, "weight": np.eye(architecture.width, dtype=np.float32)}
    stack = extend.Blockwise(functools.partial(model.apply_head, architecture), params, streams)
    layers = next(stack.walk(params, ["weight"]))
    _, [hessian], aims = damped_aims(layers, recipe.damping)

    leaf = model.head_leaf(architecture)
    weights = source.read(leaf)  # [token, width]
    if not architecture.tied:  # To correct a tied head would change the tokens' rows too.
        [correction] = np.asarray(aims["weight"])
        weights = weights.astype(np.float32) @ correction.T
    damping = recipe.rounding_damping
    return types.solved(recipe.types[leaf], weights, hessian, damping, solver=recipe.solver)
