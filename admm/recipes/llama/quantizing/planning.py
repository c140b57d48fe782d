"""Which matrices are quantized, and to which types. All refusals come before the long work."""

import collections
import warnings
from typing import NamedTuple

from admm import extend
from admm.jobs.errors import UserError, blame_user
from admm.jobs.settings import read_patterns
from admm.recipes.llama import gguf_output, model, sizes, types
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.llama.network import Architecture
from admm.recipes.llama.pruning import Budget
from admm.recipes.llama.settings import LlamaRequest

OUTPUT = "pruned.gguf"

Types = dict[str, types.Type]  # By leaf.


class Plan(NamedTuple):
    layout: gguf_output.Layout
    matrices: list[str]  # The leaves that are quantized.
    types: Types | None  # None under --megabytes, where the calibration's tokens decide them.


def requested_type(request: LlamaRequest) -> types.Type | None:
    if not request.quantize:
        return None
    try:
        return types.named(request.quantize)
    except ValueError as error:
        raise UserError(f"--quantize: {error}") from error


def read_plan(request: LlamaRequest, source: Checkpoint, budget: Budget) -> Plan:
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

    wanted = requested_type(request)
    if wanted is None:
        sizes.check(layout, limit_in_bytes(request), leaves=matrices, keep_zeros=budget.sparse)
        return Plan(layout, matrices, None)
    if budget.sparse and not wanted.keeps_zeros:
        suitable = [name for name in types.NAMES if types.named(name).keeps_zeros]
        raise UserError(
            f"{wanted.name} has no level that is exactly zero, so it cannot hold single weights "
            f"that --keep prunes. These types can: {', '.join(suitable)}."
        )
    chosen = {}
    for leaf in matrices:
        _, inputs = layout.shapes[leaf]
        is_head = leaf == model.head_leaf(source.architecture)
        chosen[leaf] = _type_of_matrix(wanted, inputs, is_head)
    return Plan(layout, matrices, chosen)


def _type_of_matrix(wanted: types.Type, inputs: int, is_head: bool) -> types.Type:
    """Follows llama.cpp, so that the file is as large as llama-quantize's for that type."""
    finest_k_quant = types.named("Q6_K")
    if is_head and wanted.bits_per_weight < finest_k_quant.bits_per_weight:
        wanted = finest_k_quant  # No later layer can make up for the head's errors.
    return types.for_rows(wanted, inputs)


def limit_in_bytes(request: LlamaRequest) -> int:
    return int(round(request.megabytes * 1e6, 3))  # In floats, 8.2 × 10⁶ falls short of 8,200,000.


def fallbacks(request: LlamaRequest, architecture: Architecture, plan: Plan) -> list[str]:
    """Returns a sentence for each length of rows that the type of --quantize cannot hold."""
    wanted = requested_type(request)
    leaves_by_case = collections.defaultdict(list)
    for leaf, found in (plan.types or {}).items():
        if found != wanted and leaf != model.head_leaf(architecture):
            _, inputs = plan.layout.shapes[leaf]
            leaves_by_case[inputs, found.name].append(leaf)

    sentences = []
    for (inputs, name), leaves in leaves_by_case.items():
        layers = ", ".join(dict.fromkeys(map(role_of, leaves)))
        sentences.append(
            f"{request.quantize} cannot hold rows of {inputs:,} weights, so {len(leaves)} "
            f"matrices fall back to {name}: {layers}."
        )
    return sentences


def role_of(leaf: str) -> str:
    """Returns "up" for "block3/up/weight", and "embed" for "embed/embedding"."""
    return leaf.split("/")[-2]


def bytes_on_device(request: LlamaRequest, architecture: Architecture) -> float:
    """Estimates the peak size of the arrays. The counts below are of numbers in float32."""
    width, hidden = architecture.width, architecture.hidden
    batch_tokens = max(request.window, model.BATCH_TOKENS)
    # The dense model runs beside the quantized one, so each token's activations are held twice.
    activations = 2 * request.calibration_tokens * (hidden + 2 * width)
    block_weights = 2 * (3 * hidden * width + 4 * width**2)
    # XᵀX and XᵀR of the widest layer, for the fitted tokens and for the held-out ones.
    sums = 2 * (hidden**2 + hidden * width)
    solver = 4 * hidden**2 + 16 * hidden * width
    quantizing = activations + block_weights + sums + solver
    attention = 3 * batch_tokens * request.window * architecture.heads
    scoring = (4 * batch_tokens + 2 * width) * architecture.vocabulary
    return 4 * (max(quantizing, scoring) + attention)
