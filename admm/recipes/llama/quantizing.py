"""--quantize and --megabytes: putting a model's matrices onto the types of GGUF.

A layer's target weights, or "aim", are the damped least-squares solution of its regression in
floats. A solver then rounds them onto the grid of the layer's type.

Two matrices lie outside the blocks. A row of the embedding table is looked up alone, so it can only
be rounded. That happens first, and the blocks then see its errors. The head is a layer like any
other, and is solved last. A tied model has one matrix for both, which is solved as a head unless
its type is so fine that rounding will do.
"""

import collections
import functools
import math
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm import extend
from admm.extend import Named, OnGrid, PosedLayers, Streams
from admm.jobs import memory
from admm.jobs.errors import UserError, blame_user
from admm.jobs.settings import read_patterns
from admm.pretrained import devices
from admm.recipes import baselines, run, storage
from admm.recipes.llama import blocks, checkpoint, gguf_output, network, presets, sizes, types
from admm.recipes.llama.blocks import NewWeights, Note
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.llama.network import TABLE, Architecture
from admm.recipes.llama.pruning import BlockBudget
from admm.recipes.llama.settings import TYPE, TYPE_WITH_ZERO, LlamaRequest
from admm.recipes.run import StageResult

Types = dict[str, types.Type]  # By leaf.
Solver = Callable[..., OnGrid]  # As `extend.solve_on_grid`.

SOLVERS: dict[str, Solver] = {
    "admm": extend.solve_on_grid,
    "gptq": baselines.gptq,
    "nearest": baselines.nearest,
}
_FIRST_DAMPING = 0.3
_STRONGER_DAMPINGS = (1.0, 3.0)
_WEAKER_DAMPINGS = (0.1, 0.03)
_BITS_THAT_NEED_NO_SOLVER = 8
_LARGEST_WEIGHT = float(np.finfo(np.float16).max)
# The share of zeros from which a matrix counts as pruned. Rounding to few bits makes zeros too.
_PRUNED_FLOATS, _PRUNED_INTEGERS = 0.2, 0.45
_PREFIX = "quantized."  # Of the saved files with the matrices' bytes.


class Selection(NamedTuple):
    """What is known before the long work. All is empty for a run that only prunes."""

    matrices: list[str]  # The leaves that are quantized.
    types: Types | None  # None under --megabytes, which leaves them to `choose_types`.
    fallbacks: list[str]  # Sentences on the matrices that do not get the type of --quantize.
    sparse: frozenset[str] = frozenset()  # The leaves whose zeros must stay.
    name: str = ""  # --quantize, or its default.


class Quantizer(NamedTuple):
    """How the matrices get onto their grids."""

    solver: Solver
    types: Types  # Of all leaves that are quantized.
    sparse: Collection[str]  # The leaves whose zeros must stay.
    damping: float  # With 0, the held-out batches choose the damping of each aim.

    @property
    def solver_damping(self) -> float:
        """The damping with which the solver rounds an aim.

        It is not the aim's own, which is chosen for each layer: the rounding hardly depends on it.
        """
        return self.damping or extend.DAMPING


class Aims(NamedTuple):
    """The target weights of layers that read the same inputs, and so share a Hessian."""

    damping: float
    hessian: Array
    weights: Named


def select(request: LlamaRequest, source: Checkpoint, budget: BlockBudget) -> Selection:
    """Finds the matrices and their types, or refuses what cannot be written."""
    if not request.quantizes:
        return Selection([], {}, [])
    layout = gguf_output.layout(source, budget.hidden)
    matrices = [leaf for leaf, shape in layout.shapes.items() if len(shape) == 2]
    with blame_user():
        patterns = read_patterns(request.exclude)
        excluded = extend.excluded(patterns, list(layout.shapes), matrices)
    matrices = [leaf for leaf in matrices if leaf not in excluded]
    if not matrices:
        raise UserError("--exclude leaves no matrix to quantize.")
    if source.quantized_types:
        warnings.warn(
            f"The model is quantized already ({', '.join(source.quantized_types)}). Its errors add "
            "to the new ones, and the scores do not show them, since they compare with this file. "
            "Start from the model's 16-bit weights if you can.",
            stacklevel=1,
        )

    sparse = frozenset(budget.sparse)
    if source.files:
        sparse |= _pruned_already(source, matrices)
    if request.megabytes:
        sizes.check(layout, _limit_in_bytes(request), leaves=matrices, keep_zeros=sparse)
        return Selection(matrices, None, [], sparse)
    name = request.quantize or (TYPE_WITH_ZERO if sparse else TYPE)
    wanted, chosen = {}, {}
    for leaf in matrices:
        _, inputs = layout.shapes[leaf]
        wanted[leaf] = presets.wanted_type(name, leaf, source.architecture, layout.contents.family)
        chosen[leaf] = types.for_rows(wanted[leaf], inputs)
        if leaf in sparse and not wanted[leaf].keeps_zeros:
            suitable = [type.name for type in types.QUANTIZED if type.keeps_zeros]
            raise UserError(
                f"{wanted[leaf]} has no level that is exactly zero, so it cannot hold single "
                f"weights that are pruned, as in {extend.layer_of(leaf)}. Give --quantize one of "
                f"{', '.join(suitable)}."
            )
    return Selection(matrices, chosen, presets.fallbacks(wanted, layout.shapes), sparse, name)


def _pruned_already(source: Checkpoint, matrices: list[str]) -> set[str]:
    """Returns the blocks' matrices that are sparse, and refuses weights that no type can hold."""
    least_zeros = _PRUNED_INTEGERS if source.quantized_types else _PRUNED_FLOATS
    sparse = set()
    for leaf in matrices:
        weights = source.read(leaf)
        magnitudes = checkpoint.magnitude_bits(weights)
        largest = float(magnitudes.max().view(weights.dtype))
        if not math.isfinite(largest):
            raise UserError(f"{source.path}: some weights of {leaf} are not finite.")
        if largest > _LARGEST_WEIGHT:
            raise UserError(
                f"{source.path} has a weight of {largest:.3g}, which is too large for the float16 "
                f"scales of GGUF's types. Leave it as it is with --exclude={leaf}."
            )
        zeros = weights.size - np.count_nonzero(magnitudes)
        if leaf.startswith("block") and zeros / weights.size >= least_zeros:
            sparse.add(leaf)
    return sparse


def _limit_in_bytes(request: LlamaRequest) -> int:
    return int(round(request.megabytes * 1e6, 3))  # In floats, 8.2 × 10⁶ falls short of 8,200,000.


def bytes_on_device(architecture: Architecture, window: int, tokens: int) -> float:
    """Estimates the peak size of the arrays. The counts below are of numbers in float32."""
    width, hidden = architecture.width, architecture.hidden
    batch_tokens = max(window, blocks.BATCH_TOKENS)
    # The dense model runs beside the quantized one, so each token's activations are held twice.
    # Before the MLP's last layer, those are its gate and its other input, beside the stream.
    activations = 2 * tokens * (2 * hidden + 3 * width)
    block_weights = 2 * (3 * hidden * width + 4 * width**2)
    # XᵀX and XᵀR of the widest layer, for the fitted tokens and for the held-out ones.
    sums = 2 * (hidden**2 + hidden * width)
    solver = 4 * hidden**2 + 16 * hidden * width
    quantizing = activations + block_weights + sums + solver
    attention = 3 * batch_tokens * window * architecture.heads
    scoring = (4 * batch_tokens + 2 * width) * architecture.vocabulary
    return 4 * (max(quantizing, scoring) + attention)


def choose_types(
    request: LlamaRequest,
    source: Checkpoint,
    budget: BlockBudget,
    selection: Selection,
    windows: np.ndarray,
    folder: Path,
) -> Types:
    """Returns the type of each matrix. `source` has been pruned to the budget."""
    if selection.types is not None:
        return selection.types

    def choose() -> StageResult:
        chosen = sizes.choose(
            source,
            gguf_output.layout(source, budget.hidden),
            windows,
            _limit_in_bytes(request),
            leaves=selection.matrices,
            keep_zeros=selection.sparse,
            scratch=folder / storage.CHECKPOINTS,
        )
        return StageResult({}, {"types": {leaf: found.name for leaf, found in chosen.items()}})

    choice, _ = run.stage(folder, "choice of types", choose)
    memory.release()
    return {leaf: types.named(name) for leaf, name in choice.notes["types"].items()}


def quantize(
    source: Checkpoint,
    quantizer: Quantizer,
    batches: list[np.ndarray],
    held_out: np.ndarray,
    folder: Path,
) -> dict[str, Note]:
    """Saves the bytes of all matrices in `folder`, since together they may not fit in memory.

    Returns:
      For each matrix, its type. Those of the blocks also have their error and their damping.
    """
    chosen = quantizer.types

    def is_only_rounded(leaf: str) -> bool:
        is_head = leaf == source.architecture.head
        return not is_head or chosen[leaf].bits_per_weight >= _BITS_THAT_NEED_NO_SOLVER

    def rounded(leaf: str) -> np.ndarray:
        return _saved(folder, leaf, lambda: types.rounded(chosen[leaf], source.read(leaf)))

    def decode(leaf: str, data: np.ndarray) -> np.ndarray:
        return types.decoded(chosen[leaf], data)

    def first_streams() -> Streams:
        """Is a function so that no variable here keeps the table or the streams in memory."""
        if TABLE not in chosen or not is_only_rounded(TABLE):
            return blocks.first_streams(source, batches, held_out)
        table = rounded(TABLE)
        return blocks.first_streams(
            source, batches, held_out, lambda ids: decode(TABLE, table[ids])
        )

    solve = functools.partial(_solve_layers, source, quantizer)
    compression = blocks.Compression("Quantizing", _PREFIX, chosen, solve, decode)
    with blame_user(), devices.quick_products():
        streams, notes = blocks.solve(source, compression, first_streams(), folder)
        memory.release()
        for leaf in chosen.keys() - notes.keys():  # The table and the head.
            if is_only_rounded(leaf):
                rounded(leaf)
            else:
                _saved(folder, leaf, lambda: solved_head(source, quantizer, streams))
    return {leaf: {"type": chosen[leaf].name} | notes.get(leaf, {}) for leaf in chosen}


def _saved(folder: Path, leaf: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """Returns the bytes of a leaf outside the blocks, which are computed only once."""
    name = blocks.saved_name(_PREFIX, leaf)
    if not (folder / storage.CHECKPOINTS / name).exists():
        storage.write_checkpoint(folder, name, {leaf: compute()}, {"leaf": leaf})
    return blocks.saved_data(folder, _PREFIX)(leaf)


def _solve_layers(
    source: Checkpoint, quantizer: Quantizer, layers: PosedLayers, leaves: list[str]
) -> NewWeights:
    """Solves the layers of each type as one matrix, so that they share the factorizations of H.

    Queries [576, 576] with keys and values [576, 192] are solved as [576, 960]. That changes
    nothing, since no output affects another.
    """
    xp = devices.library()
    damping, hessian, aims = damped_aims(layers, quantizer.damping)
    aims_by_type: dict[types.Type, Named] = collections.defaultdict(dict)
    zeros = {}  # True where a pruned weight must stay zero, as [input, output].
    # Each aim is [window, input, output], and the window of a dense layer is 1.
    for leaf, [aim] in zip(leaves, aims.values(), strict=True):
        aims_by_type[quantizer.types[leaf]][leaf] = aim
        if leaf in quantizer.sparse:
            zeros[leaf] = xp.asarray(source.read(leaf)).T == 0
        else:
            zeros[leaf] = xp.zeros(aim.shape, bool)

    data: Named = {}
    weights: Named = {}
    for grid, aim_by_leaf in aims_by_type.items():
        aim = jnp.concatenate(list(aim_by_leaf.values()), axis=1)
        is_zero = xp.concatenate([zeros[leaf] for leaf in aim_by_leaf], axis=1)
        on_grid = quantizer.solver(hessian, aim, is_zero, grid, quantizer.solver_damping)
        on_grid = jax.tree.map(xp.asarray, on_grid)
        ends = np.cumsum([part.shape[1] for part in aim_by_leaf.values()])[:-1]
        data |= zip(aim_by_leaf, np.split(grid.encode(on_grid), ends), strict=True)
        weights |= zip(aim_by_leaf, xp.split(grid.weights(on_grid), ends, axis=1), strict=True)
    return NewWeights(data, weights, {"damping": damping})


def damped_aims(layers: PosedLayers, given: float) -> Aims:
    """Returns the aims with the `given` damping, or if that is 0, the best on the held-out text.

    A layer's aim makes up for the errors of all earlier layers. Most of those are noise, so it is
    the aim that overfits. Dampings are therefore compared before rounding, which runs only once.
    Each costs a factorization, so the search goes from the middle for as long as the error falls.
    """

    def aims_with(damping: float) -> Aims:
        return Aims(damping, *layers.hessian_and_aims(damping))

    def squared_error(aims: Aims) -> float:
        return sum(error**2 for error in layers.errors(aims.weights).values())

    if given:
        return aims_with(given)
    ladders = [_STRONGER_DAMPINGS, _WEAKER_DAMPINGS]
    return extend.climb(aims_with(_FIRST_DAMPING), ladders, aims_with, squared_error)


def solved_head(source: Checkpoint, quantizer: Quantizer, streams: Streams) -> np.ndarray:
    """Returns the head's bytes, from the streams after the last block.

    The head has too many outputs to pose its problem whole. But H does not depend on the weights,
    and the aim is linear in them. So we pose the problem of a head that is the identity. Its aim
    M [width, width] turns any dense weights W₀ into their aim, M W₀.
    """
    architecture = source.architecture
    scale = np.asarray(source.read("norm/scale"), np.float32)
    params = {"scale": scale, "weight": np.eye(architecture.width, dtype=np.float32)}
    stack = extend.Blockwise(functools.partial(network.apply_head, architecture), params, streams)
    layers = next(stack.walk(params, ["weight"]))
    # Both arrays have a first axis of length 1, which only convolutions need.
    _, [hessian], aims = damped_aims(layers, quantizer.damping)

    leaf = architecture.head
    weights = source.read(leaf)  # [token, width]
    if not architecture.tied:  # To correct a tied head would change the tokens' rows too.
        xp = devices.library()
        [correction] = xp.asarray(aims["weight"])
        weights = xp.asarray(weights).astype(np.float32) @ correction.T
    damping = quantizer.solver_damping
    return types.solved(quantizer.types[leaf], weights, hessian, damping, solver=quantizer.solver)


def write(
    request: LlamaRequest,
    source: Checkpoint,
    budget: BlockBudget,
    quantized: StageResult,
    folder: Path,
    target: Path,
) -> None:
    """Writes the GGUF from the saved bytes, and from the other leaves that pruning has changed."""
    notes = quantized.notes["layers"]
    kinds = {leaf: types.named(note["type"]).kind for leaf, note in notes.items()}
    layout = gguf_output.layout(source, budget.hidden)
    limit = _limit_in_bytes(request) or math.inf
    # The header may have grown since the types were chosen, as when the folder got a longer name.
    if gguf_output.size(layout, kinds) > limit:
        layout = gguf_output.without_description(layout)
    if gguf_output.size(layout, kinds) > limit:
        raise UserError(
            "The file would exceed --megabytes, since its metadata has grown. Delete "
            f"{folder / storage.CHECKPOINTS} to choose the types again."
        )

    saved = blocks.saved_data(folder, _PREFIX)

    def data(leaf: str) -> np.ndarray | None:
        return saved(leaf) if leaf in kinds else quantized.arrays.get(leaf)

    preset = request.quantize if request.quantize in presets.NAMES else ""
    gguf_output.write(layout, target, kinds, data, preset)


def notes_on_layers(written: Checkpoint, quantized: StageResult) -> dict[str, Note]:
    """Adds to the notes of `quantize` what each matrix takes in the written file."""
    contents = written.as_gguf()
    notes = {}
    for leaf, note in quantized.notes["layers"].items():
        tensor = contents.tensors[leaf]
        notes[leaf] = {
            "bytes": gguf_output.tensor_bytes(contents, tensor.shape, tensor.kind)
        } | note
    return notes
