"""Taking batches of tokens through a model, with one block in memory at a time.

A "stream" is the residual stream of one batch: the activations [window, place, width] that one
block hands to the next. `Streams` holds those of all batches, in the dense model and the new one.

`solve` gives the blocks new weights on the way, for pruning and for quantizing alike. It saves each
finished block in the workdir, and a stopped run replays those. `predictor` only computes logits.
"""

import functools
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admm import extend
from admm.extend import Named, PosedLayers, Streams, Tree
from admm.jobs import memory
from admm.jobs.errors import UserError
from admm.recipes import forecast, storage
from admm.recipes.llama import checkpoint, network
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.scoring import Predictor

BATCH_TOKENS = 1024

Note = dict[str, Any]  # What results.json says of one matrix.

_compiled_block = jax.jit(network.apply_block, static_argnums=0)
_compiled_head = jax.jit(network.apply_head, static_argnums=0)


class NewWeights(NamedTuple):
    """What some layers get, by leaf."""

    data: Named
    weights: Named  # Exactly what the data decodes to, as [input, output], still on the device.
    note: Note  # They share it.


class Compression(NamedTuple):
    """What `solve` does to the matrices. The "data" of a matrix is the form in which it is saved.

    Attributes:
      title: Names each block's step in the `forecast`.
      prefix: Begins the names of its saved files, as in "quantized.block3".
      leaves: The matrices that get new weights.
      solve: From the problem of some layers that read the same inputs, and their leaves in the
        same order, to their new weights.
      decode: From a leaf and its data, to its weights [output, input]. A resumed run needs it.
    """

    title: str
    prefix: str
    leaves: Collection[str]
    solve: Callable[[PosedLayers, list[str]], NewWeights]
    decode: Callable[[str, np.ndarray], np.ndarray]


def windows_per_batch(window: int) -> int:
    return max(BATCH_TOKENS // window, 1)


def in_batches(windows: np.ndarray) -> list[np.ndarray]:
    """Cuts tokens [window, place] into batches. The last one may be smaller."""
    size = windows_per_batch(windows.shape[1])
    return [windows[start : start + size] for start in range(0, len(windows), size)]


def first_streams(
    source: Checkpoint,
    batches: list[np.ndarray],
    held_out: np.ndarray,
    compressed_rows: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Streams:
    """Looks up the tokens. `compressed_rows(tokens)` does so in a table that has been rounded."""
    held_out_batches = in_batches(held_out)
    table = source.read(network.TABLE)
    dense, compressed = [], []
    for tokens in batches + held_out_batches:
        stream = table[tokens].astype(np.float32)
        dense.append(stream)
        if compressed_rows:
            stream = compressed_rows(tokens.ravel()).reshape(stream.shape)
        compressed.append(stream)
    return Streams(dense, compressed, len(held_out_batches))


def solve(
    source: Checkpoint, compression: Compression, streams: Streams, folder: Path
) -> tuple[Streams, dict[str, Note]]:
    """Saves each block's data in `folder`. Returns the last streams, and a note on each leaf."""
    blocks = source.architecture.blocks
    apply = functools.partial(network.apply_block, source.architecture)
    stack = extend.Blockwise(apply, checkpoint.block_params(source, 0), streams)
    del streams  # They would otherwise stay in memory through all blocks.

    names = [f"{compression.prefix}block{number}" for number in range(blocks)]
    finished = sum((folder / storage.CHECKPOINTS / name).exists() for name in names)
    if finished:
        print(f"Resuming after {finished} of {blocks} blocks.", flush=True)

    notes = {}
    for number, name in enumerate(names):
        params = checkpoint.block_params(source, number)
        saved = storage.read_checkpoint(folder, name)
        if saved:
            data, block_notes = saved
            weights = {_within_block(leaf): compression.decode(leaf, data[leaf]) for leaf in data}
            stack.replay(params, weights)
        else:
            data, block_notes = _solve_block(stack, params, f"block{number}", compression)
            # The number gives even a block without matrices a note, which a saved file needs. It
            # also tells pruning that no earlier release wrote the file.
            storage.write_checkpoint(folder, name, data, {"block": number} | block_notes)
            if not memory.is_plentiful():
                memory.release()
        forecast.passed(compression.title, was_stored=bool(saved))
        for leaf in data:
            note = block_notes[leaf]
            # The pruning of earlier releases noted the bare error.
            notes[leaf] = note if isinstance(note, dict) else {"error": note}
    return stack.streams, notes


def _solve_block(
    stack: extend.Blockwise, params: Tree, block: str, compression: Compression
) -> tuple[Named, dict[str, Note]]:
    """Returns the data of the block's matrices and the notes on them, both by leaf."""
    to_solve = [path for path in extend.named(params) if f"{block}/{path}" in compression.leaves]
    data: Named = {}
    notes: dict[str, Note] = {}
    for layers in stack.walk(params, to_solve):
        leaves = [f"{block}/{path}" for path in layers.names]
        solved, matrices, note = compression.solve(layers, leaves)
        # The walk takes any layer as a convolution, [window, input, output], with a window of 1.
        weights = {_within_block(leaf): matrices[leaf][None] for leaf in leaves}
        errors = layers.errors(weights)
        layers.store(weights)
        del matrices, weights  # The next layer's solver needs the room.
        data |= solved
        notes |= {leaf: {"error": errors[_within_block(leaf)], **note} for leaf in leaves}

    if notes:
        listed = [f"{role_of(leaf)} {note['error']:.3f}" for leaf, note in notes.items()]
        print(f"{block:<8} output errors: {'  '.join(listed)}", flush=True)
    return data, notes


def _within_block(leaf: str) -> str:
    return leaf.partition("/")[2]


def role_of(leaf: str) -> str:
    """Returns "up" for "block3/up/weight", and "embed" for "embed/embedding"."""
    return leaf.split("/")[-2]


def saved_name(prefix: str, leaf: str) -> str:
    """Names the file with a leaf's data: "quantized.block3" for "block3/up/weight"."""
    return prefix + leaf.partition("/")[0]


def saved_data(folder: Path, prefix: str) -> Callable[[str], np.ndarray]:
    """Returns a function from a leaf to its saved data. It keeps one block in memory."""

    @functools.lru_cache(maxsize=1)
    def arrays_of(name: str) -> Named:
        saved = storage.read_checkpoint(folder, name)
        if saved is None:
            checkpoints = folder / storage.CHECKPOINTS
            raise UserError(f"{checkpoints / name} is gone; delete {checkpoints} to start again.")
        arrays, _ = saved
        return arrays

    return lambda leaf: arrays_of(saved_name(prefix, leaf))[leaf]


def predictor(source: Checkpoint, batches: list[np.ndarray]) -> Predictor:
    """Returns a function from a batch's number to its logits.

    All batches pass the blocks together, so that each block is read once. Their logits would not
    fit in memory, so the head runs later, for one batch at a time.
    """
    architecture = source.architecture
    table = source.read(network.TABLE)
    streams = [jnp.asarray(table[batch], np.float32) for batch in batches]
    del table
    for number in range(architecture.blocks):
        params = checkpoint.on_device(checkpoint.read_block(source, number))
        for place, stream in enumerate(streams):
            streams[place] = _compiled_block(architecture, params, stream)
        jax.block_until_ready(streams)  # Otherwise the weights of many blocks could queue up.
    head = checkpoint.head_params(source)
    return lambda number: _compiled_head(architecture, head, streams[number])
