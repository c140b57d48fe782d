"""From a checkpoint to a pruned one: checks, pruning block by block, perplexity and files."""

import contextlib
import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np

from admm import extend
from admm.extend import Named, Tree
from experiments.host import memory
from experiments.host.errors import UserError
from experiments.pretrained import documents, downloads, run, sources
from experiments.pretrained.llama import checkpoint, defaults, pruning, text
from experiments.pretrained.llama.checkpoint import Checkpoint
from experiments.pretrained.llama.scores import dense_perplexity, perplexity
from experiments.pretrained.settings import LlamaRequest
from experiments.runs import legacy, workdir


def prune_and_score(request: LlamaRequest) -> dict[str, Any]:
    """Prunes, or continues the run in the workdir. Returns its results."""
    with contextlib.ExitStack() as stack:
        request = defaults.filled(request, stack)
        text_file = downloads.text(request.text or defaults.TEXT, stack)
        prose = "\n".join(documents.read(text_file, request.text_column))
        others = documents.read_others(
            request.eval_text or defaults.OTHER_TEXTS * (not request.text),
            request.text_column,
            stack,
        )
        source = sources.locate(request.weights or defaults.MODEL)
        model = defaults.open_model(source)
        budget = pruning.read_budget(request, model)
        memory.require(pruning.bytes_needed(request, model, budget), f"Pruning {source.name}")

        weights = run.digest_of_files(model.files)
        other_texts = {name: "\n".join(own.texts) for name, own in others.items()}
        identify = functools.partial(
            run.identify,
            "llama",
            request,
            weights=weights,
            eval_text=",".join(map(run.digest_of_text, other_texts.values())),
        )
        settings, folder = identify(text=run.digest_of_text(prose))
        for earlier in legacy.earlier_readings(prose, lambda: documents.decode(text_file)):
            old_settings, old_folder = identify(text=run.digest_of_text(earlier))
            if workdir.awaits(old_folder, old_settings, named=bool(request.workdir)):
                print(
                    f"{old_folder} was begun with {text_file.name} read as prose, and keeps that."
                )
                prose, settings, folder = earlier, old_settings, old_folder
        windows = _windows(request, model, prose)
        scored = {"": windows[request.split]}
        scored |= {
            name: _windows(request, model, own, name)[request.split]
            for name, own in other_texts.items()
        }

        def work() -> dict[str, Any]:
            name = sources.title(request.weights or defaults.MODEL, source)
            print(f"{name}, method {request.method}, in {folder}", flush=True)
            return {
                "model": name,
                **_work(request, model, weights, budget, windows, scored, folder),
            }

        return run.perform(request, settings, folder, work)


def _work(
    request: LlamaRequest,
    model: Checkpoint,
    weights: str,
    budget: pruning.Budget,
    windows: dict[str, np.ndarray],
    scored: dict[str, np.ndarray],
    folder: Path,
) -> dict[str, Any]:
    """`scored` has the windows of each text. The one that calibration uses has no name."""
    params, of = _load(model), model.architecture
    dense = {name: dense_perplexity(of, params, own, weights, name) for name, own in scored.items()}
    changed, kept_channels, errors, seconds = pruning.prune(
        request, of, params, windows, budget, folder
    )
    of = of._replace(hidden=budget.hidden or of.hidden)
    stored: Named = {}
    output = run.write_output(
        folder,
        model.output_name,
        lambda path: stored.update(model.write(path, changed, kept_channels)),
    )
    layers = {
        name: {
            "weights": budget.plan.leaves[path].size,
            "kept": int(np.count_nonzero(w)),
            "error": errors.get(name),
        }
        for path, w in stored.items()
        for name in [extend.layer_of(path)]
        if w.ndim == 2
    }
    params = extend.map_at(stored, lambda i, _: stored[i], params)  # Scored as it is stored.
    scores = {
        name: {
            "scored_tokens": own[:, 1:].size,
            "dense": {"perplexity": dense[name]},
            "pruned": {"perplexity": perplexity(of, params, own)},
        }
        for name, own in scored.items()
    }
    written = [output / path.name for path in model.files] if output.is_dir() else [output]
    sizes = {
        key: sum(path.stat().st_size for path in own)
        for key, own in (("dense", model.files), ("pruned", written))
    }
    return {
        "output": model.output_name,
        **scores.pop(""),
        "other_texts": scores,
        "bytes": sizes,
        "layers": layers,
        "seconds": {"pruning": seconds},
    }


def _windows(
    request: LlamaRequest, model: Checkpoint, prose: str, other: str = ""
) -> dict[str, np.ndarray]:
    """`other` names a text that is only scored."""
    if request.window > model.architecture.context:
        raise UserError(f"--window is longer than the model's {model.architecture.context} tokens.")
    sizes = request.window, 0 if other else request.calibration_tokens, request.scored_tokens
    try:
        windows = text.windows(prose, model.tokenizer, *sizes, request.seed)
    except UserError as error:
        raise UserError(f"{other} does not fill one --window.") if other else error from None
    if not len(windows[request.split]):
        raise UserError(
            f"{other or 'The text'} leaves nothing for validation; give more, or fewer "
            "--scored_tokens."
        )
    if max(w.max(initial=0) for w in windows.values()) >= model.architecture.vocabulary:
        raise UserError("The tokenizer has more tokens than the model.")
    return windows


def _load(model: Checkpoint) -> Tree:
    shapes = checkpoint.shapes(model.architecture)
    return extend.map_at(
        extend.named(shapes), lambda i, _: jax.numpy.asarray(model.read(i)), shapes
    )
