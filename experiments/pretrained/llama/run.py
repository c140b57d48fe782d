"""From a checkpoint to a pruned one: checks, pruning block by block, perplexity and files."""

import contextlib
import dataclasses
import functools
import math
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

import admm
from admm import extend
from admm.extend import Keep, Named, Tree
from experiments.flags import budgets
from experiments.host import cache, memory
from experiments.host.errors import UserError, blame_user
from experiments.models.llama import Architecture, Llama
from experiments.pretrained import documents, downloads, methods, run, sources
from experiments.pretrained.llama import checkpoint, gguf_file, hub_folder, text
from experiments.pretrained.llama.checkpoint import Checkpoint
from experiments.pretrained.settings import LlamaRequest
from experiments.runs import legacy, workdir

_MODEL, _TEXT, _OTHER_TEXTS = "HuggingFaceTB/SmolLM2-135M-Instruct", "mixed", "speeches,news"
_CALIBRATION_TOKENS, _OF_DEFAULT_TEXT = 8192, 32768
_BATCH_TOKENS = 1024


class _Budget(NamedTuple):
    keep: Keep
    exclude: list[str]
    layers: admm.Layers
    plan: extend.Plan
    hidden: int | None  # The width of the MLPs, if they get narrower.


def prune_and_score(request: LlamaRequest) -> dict[str, Any]:
    """Prunes, or continues the run in the workdir. Returns its results."""
    with contextlib.ExitStack() as stack:
        if not request.damping and not methods.takes_whole_channels(
            budgets.read_keep(request.keep)
        ):
            request = dataclasses.replace(
                request, damping=methods.SOLVERS.get(request.method, (None, 0.0))[1]
            )
        request = _as_begun(request, stack)
        text_file = downloads.text(request.text or _TEXT, stack)
        prose = "\n".join(documents.read(text_file, request.text_column))
        others = documents.read_others(
            request.eval_text or _OTHER_TEXTS * (not request.text), request.text_column, stack
        )
        source = sources.locate(request.weights or _MODEL)
        model = _open(source)
        budget = _budget(request, model)
        memory.require(_bytes_needed(request, model, budget), f"Pruning {source.name}")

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
            name = sources.title(request.weights or _MODEL, source)
            print(f"{name}, method {request.method}, in {folder}", flush=True)
            return {
                "model": name,
                **_work(request, model, weights, budget, windows, scored, folder),
            }

        return run.perform(request, settings, folder, work)


def _open(source: Path) -> Checkpoint:
    return (hub_folder if source.is_dir() else gguf_file).open_model(source)


def _as_begun(request: LlamaRequest, stack: contextlib.ExitStack) -> LlamaRequest:
    """Fills in the defaults: today's, unless this run was begun with earlier ones."""
    tokens = request.calibration_tokens
    old = dataclasses.replace(
        request,
        text=request.text or legacy.LLAMA_TEXT,
        calibration_tokens=tokens or _CALIBRATION_TOKENS,
    )
    is_on_hub = request.weights and not Path(request.weights).expanduser().exists()
    if not (request.weights and request.text) and not request.eval_text and not is_on_hub:
        weights = (
            run.digest_of_files(_open(Path(request.weights).expanduser()).files)
            if request.weights
            else legacy.LLAMA_DIGEST
        )
        digests = [legacy.LLAMA_TEXT_DIGEST]
        if request.text:
            prose = "\n".join(
                documents.read(file := downloads.text(request.text, stack), request.text_column)
            )
            digests = list(
                map(
                    run.digest_of_text,
                    [prose, *legacy.earlier_readings(prose, lambda: documents.decode(file))],
                )
            )
        for digest in digests:
            settings, folder = run.identify("llama", old, weights=weights, text=digest)
            if workdir.awaits(folder, settings, named=bool(request.workdir)):
                print(f"{folder} was begun with an earlier default model or text, and keeps that.")
                return dataclasses.replace(
                    old,
                    weights=request.weights
                    or str(downloads.fetch(stack, *legacy.LLAMA_MODEL, "--weights")),
                )
    return dataclasses.replace(
        request,
        calibration_tokens=tokens or (_CALIBRATION_TOKENS if request.text else _OF_DEFAULT_TEXT),
    )


def _work(
    request: LlamaRequest,
    model: Checkpoint,
    weights: str,
    budget: _Budget,
    windows: dict[str, np.ndarray],
    scored: dict[str, np.ndarray],
    folder: Path,
) -> dict[str, Any]:
    """`scored` has the windows of each text. The one that calibration uses has no name."""
    params, of = _load(model), model.architecture
    dense = {
        name: _dense_perplexity(of, params, own, weights, name) for name, own in scored.items()
    }
    count = _per_batch(request.window)
    batches = np.split(windows["calibration"], range(count, len(windows["calibration"]), count))
    started, kept_channels, errors = time.perf_counter(), {}, {}  # type: ignore[var-annotated]
    if budget.hidden:
        changed, seconds = run.stage(
            folder, "pruning", lambda: _narrow(request, of, params, batches, budget)
        )
        changed, kept_channels = checkpoint.without_dead_channels(changed, budget.hidden)
        of = of._replace(hidden=budget.hidden)
    else:
        # One batch of the validation text gives the errors. It has no say in the weights.
        held_out = [windows["validation"][:count]] if len(windows["validation"]) else None
        params, errors = _prune(request, of, params, batches, held_out, budget, folder)
        changed, seconds = (
            {i: extend.named(params)[i] for i in budget.plan.leaves},
            round(time.perf_counter() - started, 1),
        )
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


def _per_batch(window: int) -> int:
    return max(_BATCH_TOKENS // window, 1)


def _apply(of: Architecture, params: Tree, tokens: jax.Array) -> Any:
    return Llama(of).apply({"params": params}, tokens)


@functools.partial(jax.jit, static_argnums=0)
def _loss(of: Architecture, params: Tree, tokens: jax.Array) -> jax.Array:
    logits = _apply(of, params, tokens)
    return optax.softmax_cross_entropy_with_integer_labels(logits[:, :-1], tokens[:, 1:]).mean()


def perplexity(of: Architecture, params: Tree, windows: np.ndarray) -> float:
    params = jax.tree.map(
        lambda w: jax.numpy.asarray(w, np.float32 if w.dtype == np.float16 else None), params
    )
    count = math.gcd(len(windows), _per_batch(windows.shape[1]))  # So that it compiles once.
    batches = windows.reshape(-1, count, windows.shape[1])
    mean = np.mean([float(_loss(of, params, batch)) for batch in batches])
    if not mean < 700:
        raise UserError("The model's loss is not finite; its weights may be damaged.")
    return math.exp(mean)


def _budget(request: LlamaRequest, model: Checkpoint) -> _Budget:
    of = model.architecture
    shapes, keep = checkpoint.shapes(of), budgets.read_keep(request.keep)
    exclude = [*budgets.read_patterns(request.exclude), *["head"] * (not of.tied)]
    layers = admm.trace(functools.partial(_apply, of), shapes, np.zeros((1, 1), np.int32))
    with blame_user():
        plan = extend.resolve(shapes, keep, layers, exclude)
    methods.check(request.method, keep, plan)
    if not methods.takes_whole_channels(keep):
        if outside := [
            path for path, w in plan.leaves.items() if not path.startswith("block") or w.ndim < 2
        ]:
            raise UserError(f"--keep names {outside[0]}, which is not a matrix of a block.")
        return _Budget(keep, exclude, layers, plan, None)
    matrices = {path for path, w in plan.leaves.items() if w.ndim == 2}
    mlps = {f"block{i}/{name}/weight" for i in range(of.blocks) for name in ("gate", "up", "down")}
    if plan.sharing or matrices != mlps or len(set(plan.pools.kept)) > 1 or not plan.pools.kept[0]:
        raise UserError(
            "These files hold one MLP width for all blocks, as from --keep='*/up:channels:1024'. "
            "For heads or a structured budget, use experiments.hub."
        )
    model.check_width(plan.pools.kept[0])
    return _Budget(keep, exclude, layers, plan, plan.pools.kept[0])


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


def _bytes_needed(request: LlamaRequest, model: Checkpoint, budget: _Budget) -> float:
    of, batch = model.architecture, max(request.window, _BATCH_TOKENS)
    copies = 2 if budget.hidden else 1  # The dense model runs beside a narrow one.
    activations = copies * request.calibration_tokens * (3 * of.hidden + 3 * of.width)
    solver = copies**2 * 6 * of.hidden**2 + 16 * of.hidden * of.width
    passing = 3 * batch * request.window * of.heads + (2 * batch + of.width) * of.vocabulary
    return 3 * model.bytes + 4 * (activations + solver + passing)


def _load(model: Checkpoint) -> Tree:
    shapes = checkpoint.shapes(model.architecture)
    return extend.map_at(
        extend.named(shapes), lambda i, _: jax.numpy.asarray(model.read(i)), shapes
    )


def _dense_perplexity(
    of: Architecture, params: Tree, windows: np.ndarray, weights: str, name: str
) -> float:
    """Every point of a sweep, and every resumed run, would measure the same."""
    entry = cache.path(
        "perplexity", weights, windows.shape, windows.tobytes(), jax.default_backend()
    )
    if not (known := cache.read(entry).get("value")):
        known = repr(perplexity(of, params, windows)).encode()
        cache.write(entry, {"value": known})
    print(f"Dense perplexity {float(known):.2f}" + f" on {name}" * bool(name), flush=True)
    return float(known)


def _narrow(
    request: LlamaRequest,
    of: Architecture,
    params: Tree,
    batches: list[np.ndarray],
    budget: _Budget,
) -> Named:
    options = {"exclude": budget.exclude, "damping": request.damping or None, "weighted": False}
    sparse = methods.prune(
        request.method,
        functools.partial(_apply, of),
        params,
        batches,
        budget.keep,
        budget.layers,
        **options,
    )
    return {
        path: w
        for path, w in extend.named(sparse).items()
        if path.split("/")[-2] in ("gate", "up", "down")
    }


def _prune(
    request: LlamaRequest,
    of: Architecture,
    params: Tree,
    batches: list[np.ndarray],
    held_out: list[np.ndarray] | None,
    budget: _Budget,
    folder: Path,
) -> tuple[Tree, dict[str, float]]:
    """Saves each finished block, and starts after those that are saved."""
    errors: dict[str, float] = {}
    waiting, wanted = {}, budget.plan.leaves
    for number in range(of.blocks):
        leaves, notes = run.read_checkpoint(folder, f"block{number}") or ({}, {})
        params = extend.map_at(leaves, lambda i, _, own=leaves: jax.numpy.asarray(own[i]), params)  # type: ignore[misc]
        errors |= {extend.layer_of(path): float(notes[path]) for path in leaves}
    if errors:
        print(f"Resuming after {len(errors)} of {len(wanted)} layers.", flush=True)

    def report(layer: admm.Report) -> None:
        errors[layer.name], block = layer.error, layer.name.partition("/")[0]
        waiting[f"{layer.name}/weight"] = np.ascontiguousarray(layer.weights[0].T)
        if all(extend.layer_of(i) in errors for i in wanted if i.startswith(f"{block}/")):
            own = {path: errors[extend.layer_of(path)] for path in waiting}
            run.write_checkpoint(folder, block, waiting, {i: repr(e) for i, e in own.items()})
            parts = (f"{path.split('/')[1]} {error:.3f}" for path, error in own.items())
            print(f"{block:<8} output errors: {'  '.join(parts)}", flush=True)
            waiting.clear()

    if len(errors) < len(wanted):
        params = methods.prune(
            request.method,
            functools.partial(_apply, of),
            params,
            batches,
            budget.keep,
            budget.layers,
            exclude=budget.exclude,
            damping=request.damping,
            report=report,
            held_out=held_out,
            weighted=False,  # The windows have no padding.
            done=set(errors),
        )
    return params, errors
