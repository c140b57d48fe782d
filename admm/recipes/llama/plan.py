"""What a run of `llama` will do, in words, in memory and in time. It needs no weights."""

import collections
import functools

from admm import extend
from admm.jobs import memory
from admm.recipes import forecast
from admm.recipes.llama import gguf_output, network, pruning, quantizing, sampling, text
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.llama.settings import LlamaRequest

# Roughly how many forward passes over the calibration it takes to solve a matrix.
_PASSES_TO_PRUNE, _PASSES_TO_QUANTIZE, _PASSES_FOR_THE_HEAD = 3, 5, 1


def describe(
    request: LlamaRequest,
    model: Checkpoint,
    budget: pruning.BlockBudget,
    selection: quantizing.Selection,
    tokens: text.Tokens,
    title: str,
) -> str:
    """Returns the plan, or refuses a run that would not fit in memory."""
    needed = _checked_memory(request, model, budget, tokens, title)
    lines = [f"Model: {title}, {model.architecture.blocks} blocks, {model.bytes / 1e6:,.1f} MB"]
    if request.keep:
        lines.append(f"Pruning: to {request.keep}")
    if request.megabytes:
        lines.append(f"Result: GGUF of at most {request.megabytes:,g} MB, with types that suit it")
    elif selection.types:
        kinds = {leaf: type.kind for leaf, type in selection.types.items()}
        size = gguf_output.size(gguf_output.layout(model, budget.hidden), kinds)
        counts = collections.Counter(selection.types.values()).most_common()
        listed = ", ".join(f"{count} in {type}" for type, count in counts)
        lines.append(f"Result: GGUF of {size / 1e6:,.1f} MB in {selection.name}")
        lines.append(f"Matrices: {listed}")
        lines += [f"  {sentence}" for sentence in selection.fallbacks]
    else:
        lines.append("Result: the source's format, in which zeros save no space")

    scored = ", ".join(f"{windows.size:,} of {name}" for name, windows in tokens.scored.items())
    lines.append(f"Memory: about {needed / 1e9:.1f} GB")
    lines.append(
        f"Calibration: {request.calibration_tokens:,} tokens in windows of {request.window}, of "
        f"which the model writes {tokens.sampled * request.window:,}"
    )
    lines.append(f"Scored tokens: {scored}")
    return "\n".join(lines)


def steps(request: LlamaRequest, model: Checkpoint, tokens: text.Tokens) -> forecast.Steps:
    """The costs count multiplications. A block's step has the title of its `blocks.Compression`."""
    sizes = model.architecture
    in_block = sum(leaf.size for leaf in extend.named(network.shapes(sizes)["block0"]).values())
    in_head = sizes.vocabulary * sizes.width
    calibrated = request.calibration_tokens + tokens.held_out.size
    scored = sum(windows.size for windows in tokens.scored.values())

    found: list[tuple[str, float]] = []
    if request.keep:
        found += sizes.blocks * [("Pruning", _PASSES_TO_PRUNE * calibrated * in_block)]
        found.append(("pruning", 0))
    if request.quantizes:
        found += sizes.blocks * [("Quantizing", _PASSES_TO_QUANTIZE * calibrated * in_block)]
        found.append(("quantization", _PASSES_FOR_THE_HEAD * calibrated * in_head))
    return [*found, ("scoring", 2 * scored * (sizes.blocks * in_block + in_head))]


def _checked_memory(
    request: LlamaRequest,
    model: Checkpoint,
    budget: pruning.BlockBudget,
    tokens: text.Tokens,
    title: str,
) -> float:
    """Returns the bytes of the arrays. The stages run one after another, so the largest counts."""
    sizes, window = model.architecture, request.window
    on_host = 2 * model.bytes if request.keep else 0  # The pruned weights, and their copy to save.
    # Scoring holds the streams of all texts, for 2 models at 4 bytes a number.
    streams = 2 * 4 * sizes.width * sum(windows.size for windows in tokens.scored.values())

    def on_device(calibration_tokens: int) -> float:
        sampled = min(tokens.sampled, calibration_tokens // window)
        stages: list[float] = [sampling.bytes_on_device(sizes, sampled, window)]
        if request.keep:
            stages.append(pruning.bytes_on_device(model, budget, window, calibration_tokens))
        if request.quantizes:
            all_tokens = calibration_tokens + tokens.held_out.size
            stages.append(quantizing.bytes_on_device(sizes, window, all_tokens))
        return max(stages) + streams

    job = f"{'Pruning' if request.keep else 'Quantizing'} {title}"
    largest_file = max((file.stat().st_size for file in model.files), default=0)
    require = functools.partial(memory.require, on_host, mapped=largest_file)
    # Fewer tokens are advised only if the run fits with few.
    require(f"{job}, even on one window,", on_device=on_device(window))
    advice = "Fewer --calibration_tokens need less."
    require(job, advice, on_device=on_device(request.calibration_tokens))
    return on_host + on_device(request.calibration_tokens)
