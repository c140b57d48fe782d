"""--keep: a model's budget, the pruning that meets it, and the pruned copy of the source.

Single weights are pruned block by block. Whole channels need the whole model, and are then cut out
of each MLP, down to one width for all blocks.
"""

import collections
import functools
from pathlib import Path
from typing import Any, NamedTuple

import gguf
import jax
import numpy as np
from gguf import GGMLQuantizationType as Kind

import admm
from admm import extend
from admm.extend import Keep, Named, PosedLayers, Quota
from admm.jobs.errors import UserError, blame_user
from admm.jobs.settings import read_keep, read_patterns
from admm.pretrained.pruning import quota_for_each_layer
from admm.recipes import baselines, methods, storage
from admm.recipes.llama import blocks, checkpoint, gguf_output, hub_folder, network
from admm.recipes.llama.blocks import NewWeights, Note
from admm.recipes.llama.checkpoint import FLOATS, Checkpoint
from admm.recipes.llama.settings import LlamaRequest
from admm.recipes.run import StageResult

_MLP = ("gate", "up", "down")  # Its layers.


class BlockBudget(NamedTuple):
    keep: Keep
    exclude: list[str]
    sparse: dict[str, Quota]  # The matrices that lose single weights, by leaf.
    hidden: int | None  # The width of the MLPs, if they get narrower.


def read_budget(request: LlamaRequest, source: Checkpoint) -> BlockBudget:
    """Reads --keep, and refuses a budget whose result the source's format cannot hold."""
    if not request.keep:
        return BlockBudget({}, [], {}, None)
    architecture = source.architecture
    shapes = network.shapes(architecture)
    keep = read_keep(request.keep)
    exclude = list(read_patterns(request.exclude))
    if not architecture.tied:
        exclude.append("head")
    apply = functools.partial(network.logits, architecture)
    layers = admm.trace(apply, shapes, np.zeros((1, 1), np.int32))

    def plan_of(part: Keep) -> extend.Plan:
        with blame_user():
            return extend.resolve(shapes, part, layers, exclude)

    methods.check(request.pruning_method, keep, plan_of(keep))
    sparse, hidden = {}, None
    if methods.has_single_weights(keep):
        of_weights = _part(keep, whole=False)
        for path, leaf in plan_of(of_weights).leaves.items():
            if not path.startswith("block") or leaf.ndim < 2:
                raise UserError(f"--keep names {path}, which is not a matrix of a block.")
        with blame_user():
            quotas = quota_for_each_layer(shapes, of_weights, layers, exclude)
        sparse = {quota.layer.path: quota for quota in quotas}
    if methods.has_whole_channels(keep):
        hidden = _mlp_width(plan_of(_part(keep, whole=True)), architecture.blocks)
        if source.quantized_types and not request.quantizes:  # The copy keeps those types.
            _check_width(source, hidden)
    return BlockBudget(keep, exclude, sparse, hidden)


def _part(keep: Keep, whole: bool) -> Keep:
    """Returns the rules for whole channels, or the others."""
    if not isinstance(keep, dict):
        return keep
    return {pattern: rule for pattern, rule in keep.items() if methods.is_whole(rule) == whole}


def _mlp_width(plan: extend.Plan, depth: int) -> int:
    matrices = [path for path, leaf in plan.leaves.items() if leaf.ndim == 2]
    takes_all_mlps = len(matrices) == len(_MLP) * depth
    takes_only_mlps = all(map(_is_in_mlp, matrices))
    widths = set(plan.pools.kept)
    if plan.sharing or not takes_all_mlps or not takes_only_mlps or len(widths) > 1 or 0 in widths:
        raise UserError(
            "These files hold one MLP width for all blocks, as from --keep='*/up:channels:1024'. "
            "For heads or a structured budget, hub takes a folder with under 500 million weights."
        )
    return widths.pop()


def _is_in_mlp(leaf: str) -> bool:
    return blocks.role_of(leaf) in _MLP


def _check_width(source: Checkpoint, hidden: int) -> None:
    """Refuses a width of the MLPs that would cut through a quantized block of a row of `down`."""
    tensors = source.as_gguf().tensors
    kinds = {tensors[leaf].kind for leaf in tensors if leaf.endswith("/down/weight")}
    block_size = max(gguf.GGML_QUANT_SIZES[kind][0] for kind in kinds)
    if hidden % block_size:
        possible_width = max(hidden // block_size, 1) * block_size
        raise UserError(
            f"The quantized rows of {source.path} need a multiple of {block_size} channels, such "
            f"as {possible_width}."
        )
    read_only_kinds = sorted(kind.name for kind in kinds if not gguf_output.can_encode(kind))
    if read_only_kinds:
        print(
            f"Note: the refitted matrices in {', '.join(read_only_kinds)} become F16. "
            "--quantize would make them small again."
        )


def bytes_on_device(source: Checkpoint, budget: BlockBudget, window: int, tokens: int) -> float:
    """Estimates the peak size of JAX's arrays. The counts below are of numbers in float32."""
    sizes = source.architecture
    batch_tokens = max(window, blocks.BATCH_TOKENS)
    # The dense model runs beside the pruned one, so each token's activations are held twice.
    activations = 2 * tokens * (3 * sizes.hidden + 3 * sizes.width)
    # Choosing channels works in float64, on more copies of the Hessian.
    hessians = (24 if budget.hidden else 8) * sizes.hidden**2
    solver = hessians + 16 * sizes.hidden * sizes.width
    attention = 3 * batch_tokens * window * sizes.heads
    logits = (4 * batch_tokens + sizes.width) * sizes.vocabulary
    return source.bytes + 4 * (activations + solver + attention + logits)


def prune(
    request: LlamaRequest,
    source: Checkpoint,
    budget: BlockBudget,
    batches: list[np.ndarray],
    held_out: np.ndarray,
    folder: Path,
) -> StageResult:
    """Gives the leaves that changed, at their full size, and notes each sparse layer's error.

    Args:
      request: the settings.
      source: the dense model.
      budget: from `read_budget`.
      batches: the windows to calibrate on.
      held_out: windows, of which one batch gives the errors. They have no say in the weights.
      folder: the workdir.
    """
    if budget.hidden:
        return StageResult(_prune_whole_model(request, source, budget, batches), {"errors": {}})

    options = baselines.METHODS[request.pruning_method]
    solver = options.get("solver", extend.solve)
    dense_targets = options.get("dense_targets", True) and not _began_without_dense_targets(folder)

    def solve(layers: PosedLayers, leaves: list[str]) -> NewWeights:
        quotas = [budget.sparse[leaf] for leaf in leaves]
        pruned = layers.pruned(quotas, solver, request.pruning_damping, dense_targets)
        data, matrices = {}, {}
        for leaf, [weights] in zip(leaves, pruned.values(), strict=True):
            stored = weights.astype(source.read(leaf).dtype)
            data[leaf] = np.asarray(stored.T)
            matrices[leaf] = stored.astype(np.float32)
        return NewWeights(data, matrices, {})

    def decode(leaf: str, data: np.ndarray) -> np.ndarray:
        return data.astype(np.float32)

    compression = blocks.Compression("Pruning", "", budget.sparse, solve, decode)
    held_out = held_out[: blocks.windows_per_batch(request.window)]
    with blame_user():
        _, notes = blocks.solve(
            source, compression, blocks.first_streams(source, batches, held_out), folder
        )
    saved = blocks.saved_data(folder, compression.prefix)
    errors = {extend.layer_of(leaf): note["error"] for leaf, note in notes.items()}
    return StageResult({leaf: saved(leaf) for leaf in notes}, {"errors": errors})


def _began_without_dense_targets(folder: Path) -> bool:
    """The first release's layers did not make up for earlier ones, and its runs end that way.

    Later releases noted "is_older" with each block, and today's note the block's number.
    """
    saved = storage.read_checkpoint(folder, "block0")
    if saved is None:
        return False
    _, notes = saved
    return notes.get("is_older", "block" not in notes)


def _prune_whole_model(
    request: LlamaRequest, source: Checkpoint, budget: BlockBudget, batches: list[np.ndarray]
) -> Named:
    options: dict[str, Any] = {
        "exclude": budget.exclude,
        "weighted": False,  # The windows have no padding, so all rows weigh alike.
    }
    if request.damping:
        options["damping"] = request.damping
    apply = functools.partial(network.logits, source.architecture)
    inputs = [(batch,) for batch in batches]
    pruned = methods.prune(
        request.pruning_method, apply, checkpoint.load(source), inputs, budget.keep, **options
    )
    leaves = extend.named(pruned)
    return {path: leaves[path] for path in leaves if path in budget.sparse or _is_in_mlp(path)}


def as_model(source: Checkpoint, budget: BlockBudget, changed: Named) -> Checkpoint:
    """Returns the pruned model, without writing it. `changed` comes from `prune`."""
    leaves, _ = narrowed(changed, budget.hidden)

    def read(path: str) -> np.ndarray:
        return np.asarray(leaves[path]) if path in leaves else source.read(path)

    architecture = source.architecture._replace(hidden=budget.hidden or source.architecture.hidden)
    return source._replace(architecture=architecture, read=read)


def write(source: Checkpoint, budget: BlockBudget, changed: Named, target: Path) -> None:
    """Copies the source in its own format, with the pruned leaves in place of the dense ones."""
    leaves, rows = narrowed(changed, budget.hidden)
    if source.path.is_dir():
        hub_folder.write_copy(source.path, target, leaves, budget.hidden)
        return

    kinds = {}
    for leaf, tensor in source.as_gguf().tensors.items():
        if leaf not in leaves or tensor.kind in FLOATS:
            continue
        if leaf in budget.sparse:  # Most quantized types have no exact zero.
            kinds[leaf] = Kind.F16
        elif leaf in rows:  # They are copied as bytes, and so are not rounded a second time.
            leaves[leaf] = tensor.read()[rows[leaf]]
        elif not gguf_output.can_encode(tensor.kind):
            kinds[leaf] = Kind.F16
    gguf_output.write(gguf_output.layout(source, budget.hidden), target, kinds, leaves.get)


def notes_on_layers(source: Checkpoint, pruned: StageResult) -> dict[str, Note]:
    """Returns, for each pruned matrix, its size in the source and its error."""
    errors = pruned.notes.get("errors", {})
    notes = {}
    for leaf, dense in extend.named(network.shapes(source.architecture)).items():
        if leaf in pruned.arrays and dense.ndim == 2:
            notes[leaf] = {"weights": dense.size, "error": errors.get(extend.layer_of(leaf))}
    return notes


def narrowed(changed: Named, width: int | None) -> tuple[Named, Named]:
    """Returns the leaves with the MLPs at this width, and the rows that stay of `gate` and `up`.

    If "block0/up/weight" goes from [64, 32] to [16, 32], its rows are 16 indices below 64.
    """
    leaves = dict(changed)
    rows: Named = {}
    if width is None:
        return leaves, rows

    mlps: dict[str, Named] = collections.defaultdict(dict)
    for path, leaf in changed.items():
        if _is_in_mlp(path):
            block, _, name = path.partition("/")
            mlps[block][name] = leaf
    for block, mlp in mlps.items():
        narrow_mlp, channels = _narrowed_mlp(mlp, width)
        for name, leaf in narrow_mlp.items():
            leaves[f"{block}/{name}"] = leaf
            if not name.startswith("down/"):
                rows[f"{block}/{name}"] = channels
    return leaves, rows


def _narrowed_mlp(mlp: Named, width: int) -> tuple[Named, np.ndarray]:
    """Returns one MLP's leaves with `width` channels, and which channels those are.

    `shrink` also drops channels that were dead before pruning, so it may keep too few. Dead ones
    then fill the width: if it keeps [1, 4] and the width is 3, the channels are [0, 1, 4], and
    `down` reads channel 0 with zeros.
    """
    outputs, hidden = mlp["down/weight"].shape
    x = np.zeros((1, outputs), np.float32)
    small_apply, small = admm.shrink(_apply_mlp, mlp, x, report=None)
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


def _apply_mlp(mlp: Named, x: jax.Array) -> jax.Array:
    def linear(layer: str, inputs: jax.Array) -> jax.Array:
        y = inputs @ mlp[f"{layer}/weight"].T
        return y + mlp[f"{layer}/bias"] if f"{layer}/bias" in mlp else y

    return linear("down", jax.nn.silu(linear("gate", x)) * linear("up", x))
