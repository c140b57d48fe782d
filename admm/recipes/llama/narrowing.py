"""Cutting the pruned channels out of each block's MLP, down to one width for all blocks."""

import jax
import numpy as np

import admm
from admm.extend import Named

MLP = ("gate", "up", "down")  # Its layers.


def is_in_mlp(path: str) -> bool:
    return path.split("/")[-2] in MLP


def narrowed(leaves: Named, blocks: int, width: int) -> tuple[Named, Named]:
    """Returns the MLPs' leaves at this width, and the rows that stay of those which lost rows."""
    narrow, rows = {}, {}
    for number in range(blocks):
        prefix = f"block{number}/"
        mlp = {
            path.removeprefix(prefix): leaf
            for path, leaf in leaves.items()
            if path.startswith(prefix) and is_in_mlp(path)
        }
        narrow_mlp, channels = _narrowed_mlp(mlp, width)
        for name, leaf in narrow_mlp.items():
            narrow[prefix + name] = leaf
            if not name.startswith("down/"):
                rows[prefix + name] = channels
    return narrow, rows


def _narrowed_mlp(mlp: Named, width: int) -> tuple[Named, np.ndarray]:
    """Returns one MLP's leaves with `width` channels, and which channels those are.

    `shrink` also drops channels that were dead before pruning, so it may keep too few. Dead ones
    then fill the width: if it keeps [1, 4] and the width is 3, the channels are [0, 1, 4], and
    `down` reads channel 0 with zeros.
    """
    outputs, hidden = mlp["down/weight"].shape
    x = np.zeros((1, outputs), np.float32)
    small_apply, small = admm.shrink(_apply, mlp, x, report=None)
    alive = np.arange(hidden)
    if "down/weight" in small_apply.kept:
        alive = small_apply.kept["down/weight"][1].ravel()
    dead = np.setdiff1d(np.arange(hidden), alive)
    channels = np.union1d(alive, dead[: width - len(alive)])

    narrow = {name: leaf[channels] for name, leaf in mlp.items() if not name.startswith("down/")}
    narrow["down/weight"] = np.zeros((outputs, width), mlp["down/weight"].dtype)
    narrow["down/weight"][:, np.searchsorted(channels, alive)] = small["down/weight"]
    if "down/bias" in small:  # It may have taken over channels that were constant.
        narrow["down/bias"] = np.asarray(small["down/bias"])
    return narrow, channels


def _apply(mlp: Named, x: jax.Array) -> jax.Array:
    def linear(layer: str, inputs: jax.Array) -> jax.Array:
        y = inputs @ mlp[f"{layer}/weight"].T
        return y + mlp[f"{layer}/bias"] if f"{layer}/bias" in mlp else y

    return linear("down", jax.nn.silu(linear("gate", x)) * linear("up", x))
