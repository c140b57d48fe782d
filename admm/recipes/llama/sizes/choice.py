"""The types that each matrix may have, and the best of them within a limit on the file's size."""

import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from admm.jobs.errors import UserError
from admm.recipes.llama import gguf_output, types
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.llama.gguf_output import Layout
from admm.recipes.llama.sizes import divergences, knapsack, sensitivity

Options = Mapping[str, Sequence[types.Type]]  # By leaf, from the smallest type to the largest.

_TOKENS = 4096  # On which the sensitivities are measured.


def check(
    layout: Layout, limit: int, *, leaves: Collection[str], keep_zeros: Collection[str] = ()
) -> None:
    """Refuses a limit that no choice can meet. It reads no weights. The rest is as in `choose`."""
    smallest = _smallest_size(layout, _options(layout, leaves, keep_zeros))
    if limit < smallest:
        # Rounded up, so that the number in the message is accepted.
        enough = (smallest // 1000 + 1) / 1000
        raise UserError(
            f"The smallest file that this model can have is {smallest:,} bytes, so --megabytes "
            f"must be at least {enough:.3f}. Narrower MLPs, from --keep, can make it smaller."
        )


def choose(
    source: Checkpoint,
    layout: Layout,
    windows: np.ndarray,
    limit: int,
    *,
    leaves: Collection[str],
    keep_zeros: Collection[str] = (),
    scratch: Path | None = None,
) -> dict[str, types.Type]:
    """Returns a type for each of the `leaves`.

    Args:
      source: the model.
      layout: its file.
      windows: tokens [window, place], in random order. The first few thousand are used.
      limit: the most bytes of the whole file.
      leaves: the matrices to quantize. The others stay as they are.
      keep_zeros: the leaves whose type must have a level that is exactly zero.
      scratch: a folder for large temporary files. The system's own may lie in memory.
    """
    check(layout, limit, leaves=leaves, keep_zeros=keep_zeros)
    options = _options(layout, leaves, keep_zeros)
    used_windows = windows[: math.ceil(_TOKENS / windows.shape[1])]
    return best_within(layout, limit, options, estimate(source, used_windows, options, scratch))


def estimate(
    source: Checkpoint, windows: np.ndarray, options: Options, scratch: Path | None = None
) -> dict[str, np.ndarray]:
    """Returns, for each leaf, the KL divergence that each of its options would add."""
    found: dict[str, np.ndarray] = {}
    for measured in sensitivity.measure(source, windows, scratch):
        leaf = measured.leaf
        if leaf not in options:
            continue
        added = divergences.estimate(source.read(leaf), measured, options[leaf])
        if not np.isfinite(added).all():
            raise UserError(f"The model's weights or gradients are not finite at {leaf}.")
        found[leaf] = found.get(leaf, 0) + added  # A tied table has two roles.
    return found


def best_within(
    layout: Layout, limit: int, options: Options, losses: Mapping[str, np.ndarray]
) -> dict[str, types.Type]:
    """Returns the options with the least sum of losses, of all whose file fits."""
    sizes = []
    for leaf, leaf_options in options.items():
        sizes.append([gguf_output.tensor_bytes(layout, leaf, type.kind) for type in leaf_options])
    other_bytes = _smallest_size(layout, options) - sum(leaf_sizes[0] for leaf_sizes in sizes)
    losses_in_order = [losses[leaf].tolist() for leaf in options]
    places = knapsack.best_options(sizes, losses_in_order, limit - other_bytes)
    return {leaf: options[leaf][place] for leaf, place in zip(options, places, strict=True)}


def _options(layout: Layout, leaves: Collection[str], keep_zeros: Collection[str]) -> Options:
    options = {}
    for leaf in leaves:
        _, inputs = layout.shapes[leaf]
        suitable = [type for type in types.QUANTIZED if inputs % type.record == 0]
        if leaf in keep_zeros:
            suitable = [type for type in suitable if type.keeps_zeros]
        options[leaf] = suitable or [types.F16]
    return options


def _smallest_size(layout: Layout, options: Options) -> int:
    return gguf_output.size(layout, {leaf: options[leaf][0].kind for leaf in options})
