"""How a smaller model is made. A plain run makes one such candidate, and a search several.

    check → calibrate → prune → distill → an ONNX file in floats → an ONNX file in int8

Each form of a model is compared with the one before it. The dense ONNX file must give what the
model's own library gives, and JAX what that file gives. The resized module must give what the
sparse one gives, and its ONNX files the same again.
"""

import collections
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import admm
from admm import extend
from admm.common import paths
from admm.extend import Named
from admm.jobs.errors import UserError, blame_user
from admm.jobs.settings import read_patterns
from admm.pretrained import devices
from admm.recipes import methods, run, storage
from admm.recipes.hub.job import HubJob, aiming_at
from admm.recipes.hub.models import examples, first_token, loading, network
from admm.recipes.hub.models.examples import Example, Rows
from admm.recipes.hub.models.loading import HubModel
from admm.recipes.hub.models.network import Batch, HubNetwork
from admm.recipes.hub.settings import read_limit
from admm.recipes.hub.tasks import task
from admm.recipes.run import Batches, StageResult

# The file names of two candidates: the dense model, which keeps 100%, and the pruned one as it is.
DENSE, UNDISTILLED = "100", "undistilled"
DENSE_FILE = f"{storage.CHECKPOINTS}/dense.onnx"
_DYNAMIC_FILE = f"{storage.CHECKPOINTS}/dense.int8.onnx"
_TOLERANCE = 1e-3  # Between two forms of a model, as a share of the largest output.

# These choose among the steps of distillation. With fewer examples, a lucky step would win.
_HELD_OUT_BATCHES = 4
_HELD_OUT_EXAMPLES = 40
_STEPS_PER_HELD_OUT, _MOST_HELD_OUT = 12, 24  # A long run can afford more of those batches.
# A short distillation has little to win back from a model that agrees this often. The second
# share is for the lower end of the interval, so that a few lucky examples are not enough.
_CLOSE_AGREEMENT, _LEAST_CLOSE_AGREEMENT = 0.95, 0.90
_SAMPLE_TOKENS = 8000  # Of the validation split, to measure that agreement on.
_SHORT_STEPS = 100
_PATIENCE = 3

_GRID = admm.Int(8, inputs=True)
_SHARE_OF_TOKENS = 0.5  # Of --calibration_tokens. Rounding needs less evidence than pruning.
_INT8_DAMPING = 0.1  # On so fine a grid, trying others for each layer would not repay its time.
# Of the layers' weights. The loss of so many hides what a solver would gain over rounding. It would
# also be slow, since it is compiled for each of the new shapes.
_REMOVED_TO_ONLY_ROUND = 0.25


class Candidate(NamedTuple):
    """A model in floats. Its ONNX files are written when they are first asked for."""

    name: str  # Of those files.
    module: HubNetwork
    params: Named  # The dense model needs none.
    table_bits: int = 8  # Of its table of tokens, in the file in int8.


def dense(job: HubJob) -> Candidate:
    return Candidate(DENSE, job.model.network, {})


def with_params(job: HubJob, name: str, params: Named) -> Candidate:
    """Takes the weights that `prune` or `distill` gave."""
    job.free_memory()
    return Candidate(name, _resized(job, params), params)


def check(job: HubJob) -> None:
    """Exports the dense model, and compares that file with the model's library and with JAX."""
    module, name = job.model.network, job.request.model
    rows = _probe(job)
    batch = job.encode(rows)
    outputs = network.onnx_predictor(_export_onnx(job, module, DENSE_FILE))(batch)
    for number, example in enumerate(rows.examples):
        row = [output[number] for output in outputs]
        found, expected = job.task.compare_with_library(job.model, example, row)
        _require_same([found], [expected], f"{name} gives other outputs in its own library")

    apply, params = network.in_jax(module)
    with jax.default_matmul_precision("highest"):
        in_jax = jax.jit(apply)(params, *network.arguments(module, batch))
    _require_same(in_jax, outputs, f"{name} gives other outputs in JAX, through torchax")


def calibrate(job: HubJob) -> Batches:
    """Takes the first batches, until they hold enough tokens or pictures."""
    return _first_batches(job, job.batches, job.request.calibration_tokens)


def _first_batches(job: HubJob, batches: list[Rows], tokens: int) -> Batches:
    missing = job.request.calibration_images if job.request.images else tokens
    chosen = []
    for rows in batches:
        chosen.append(rows)
        missing -= _tokens_in(rows)
        if missing <= 0:
            break
    return list(job.arguments(chosen))


def _tokens_in(rows: Rows) -> int:
    return sum(example.length for example in rows.examples)


def prune(job: HubJob, batches: Batches, memo: dict[str, Any] | None = None) -> StageResult:
    """Gives all weights, without the channels and heads that were pruned.

    Calls with other budgets may share a `memo`, as in `extend.prune_with`.
    """
    module, budget = job.model.network, job.budget
    job.free_memory()
    apply, params = aiming_at(job.task.pruned_for, job.model, module)
    progress = run.Progress("Pruning")
    with warnings.catch_warnings(), devices.quick_products():
        # A model that reads only its first token gives its last layers one row for each example.
        # No useful amount of text changes that, and their damping is chosen to suit it. So too few
        # rows are worth a warning only if the other layers lack them too.
        tokens = sum(map(_tokens_in, job.batches[: len(batches)]))  # As `calibrate` took them.
        if not job.request.images and tokens >= 2 * network.most_inputs(module):
            warnings.simplefilter("ignore", extend.FewRowsWarning)
        sparse = methods.prune(
            job.request.method,
            apply,
            params,
            batches,
            budget.keep,
            exclude=budget.exclude,
            memo=memo,
            uses=uses_in_file(job),
            report=lambda layer: progress.reach(layer.done, layer.total),
        )
    if not methods.has_whole_channels(budget.keep):
        return StageResult(sparse, {})
    del params
    job.free_memory()
    small_apply, shrunk = admm.shrink(apply, sparse, *batches[0])
    batch = job.encode(_probe(job))
    resized = network.with_weights(module, shrunk, batch, small_apply.kept)

    expected = network.predict(network.with_weights(module, sparse, batch), batch)
    problem = f"{job.request.model} gives other outputs once its layers are resized"
    _require_same(network.predict(resized, batch), expected, problem)
    return StageResult(network.in_jax(resized)[1], {})


def uses_in_file(job: HubJob) -> dict[str, float]:
    """Returns the layers that the file runs on one token, which a budget of operations counts once.

    Under a limit on the size, their weights cost as much as any others.
    """
    if job.request.megabytes:
        return {}
    _, params = network.in_jax(job.model.network)
    names = first_token.layers_of_one_token(job.folder / float_file(job, dense(job)), params)
    return dict.fromkeys(names, 1)


def distill(job: HubJob, pruned: Named) -> Named:
    """Gives the weights after training towards the dense model, or none if that did not help."""
    job.free_memory()
    model = job.model
    target = job.task.distilled_for
    student = _resized(job, pruned)
    is_short = job.request.distill_steps <= _SHORT_STEPS
    if is_short and _is_close_already(job, student):
        print(
            "The pruned model is close to the dense one on the validation split, so it is not "
            f"distilled. --distill_steps above {_SHORT_STEPS} always trains it."
        )
        return {}
    teach, dense_params = aiming_at(target, model, model.network)
    dense_params = jax.device_put(dense_params)  # Or else each shape of batch would get a copy.
    apply, params = aiming_at(target, model, student)
    del student

    batch_size = float(np.mean([len(rows.examples) for rows in job.batches]))
    held_out_count = max(_HELD_OUT_BATCHES, math.ceil(_HELD_OUT_EXAMPLES / batch_size))
    affordable = min(job.request.distill_steps // _STEPS_PER_HELD_OUT, _MOST_HELD_OUT)
    held_out_count = max(held_out_count, affordable)
    held_out_count = min(held_out_count, max(len(job.batches) // 5, 1))
    held_out = job.batches[-held_out_count:]
    # The batches that calibration has not seen come first.
    training = itertools.cycle(job.batches[:-held_out_count][::-1] or held_out)
    with blame_user():
        distilled = admm.distill(
            apply,
            params,
            job.arguments(training),
            functools.partial(teach, dense_params),
            job.request.distill_steps,
            rate=job.request.distill_rate,
            loss=_loss(job, batch_size),
            patience=_PATIENCE if is_short else None,  # Much of a long run's gain comes at its end.
            held_out=list(job.arguments(held_out)),
        )
    return {} if distilled is params else distilled  # It returns its input if no step helped.


def _loss(job: HubJob, mean_batch_size: float) -> Callable[[Array, Array], Array] | None:
    errors_of = job.task.distillation_errors
    if errors_of is None:
        return None

    def loss(outputs: Array, targets: Array) -> Array:
        # With a mean over each batch, the few examples of a long batch would weigh far more.
        return errors_of(outputs, targets).sum() / mean_batch_size

    return loss


def _is_close_already(job: HubJob, student: HubNetwork) -> bool:
    """Tells whether a sample of the validation texts shows a high agreement."""
    if job.request.images:
        return False
    sample = job.validation_sample(_SAMPLE_TOKENS)
    # ONNX Runtime is quicker than PyTorch, and the stage `export` needs both files anyway.
    predictors = {
        "dense": network.onnx_predictor(job.folder / float_file(job, dense(job))),
        "pruned": network.onnx_predictor(_export_onnx(job, student, float_name(UNDISTILLED))),
    }
    scores = job.compare(predictors, sample, title="Checking the agreement")
    lowest, _ = scores["intervals"]["pruned"]["agreement"]
    if job.request.min_agreement:  # In a search, only a candidate that meets the limit is close.
        return lowest > read_limit(job.request.min_agreement)
    agreement = scores["models"]["pruned"]["agreement"]
    return lowest > _LEAST_CLOSE_AGREEMENT and agreement > _CLOSE_AGREEMENT


def float_file(job: HubJob, candidate: Candidate) -> str:
    """Returns the name in the workdir of the candidate's ONNX file."""
    file = float_name(candidate.name)
    if not (job.folder / file).exists():
        _export_onnx(job, candidate.module, file)
    return file


def float_name(name: str) -> str:
    return DENSE_FILE if name == DENSE else f"{storage.CHECKPOINTS}/{name}.onnx"


def _export_onnx(job: HubJob, module: HubNetwork, file: str) -> Path:
    """Writes an ONNX file, but only if it gives the module's outputs."""

    def write(path: Path) -> None:
        network.write_onnx(module, job.encode(job.batches[0]), path)
        batch = job.encode(_probe(job))
        problem = f"{job.request.model} gives other outputs in ONNX than in PyTorch"
        _require_same(network.onnx_predictor(path)(batch), network.predict(module, batch), problem)

    return storage.write_output(job.folder, file, write)


def int8_file(job: HubJob, candidate: Candidate, **options: Any) -> str:
    """Returns the name of the candidate's file in our int8, which is written if it agrees with JAX.

    `options` are for `extend.quantize_with`, such as another solver.
    """
    bits = f".{candidate.table_bits}bits" if candidate.table_bits < 8 else ""
    file = f"{storage.CHECKPOINTS}/{candidate.name}{bits}.int8.onnx"
    if (job.folder / file).exists():
        return file
    exclude = list(read_patterns(job.request.exclude))
    content = None
    with blame_user():
        while content is None:
            try:
                content = _in_int8(job, candidate, exclude=exclude, **options)
            except extend.UnsuitableLayers as error:
                if set(error.paths) <= set(exclude):
                    raise
                print(f"These stay in floats: {paths.listed(error.paths)}.", flush=True)
                exclude += error.paths
    storage.write_output(job.folder, file, lambda path: path.write_bytes(content))
    return file


def _in_int8(job: HubJob, candidate: Candidate, **options: Any) -> bytes:
    quantized = _quantize(job, candidate, **options)
    job.free_memory()
    apply, params = network.in_jax(candidate.module)
    [inputs] = job.arguments([_probe(job)])
    in_floats = job.folder / float_file(job, candidate)
    return extend.quantize_onnx(
        in_floats, apply, quantized, inputs, exported=params, for_onnx_runtime=True
    )


def _quantize(job: HubJob, candidate: Candidate, **options: Any) -> admm.Quantized:
    job.free_memory()
    module = candidate.module
    grids = {"*": _GRID}
    if candidate.table_bits < 8:
        grids[loading.table_name(module.model)] = admm.Int(candidate.table_bits)
    removed = job.model.network.model.num_parameters() - module.model.num_parameters()
    if removed >= _REMOVED_TO_ONLY_ROUND * job.weights().layers:
        options = {"solver": None} | options
    target = _pooled_and_states if module.head else job.task.pruned_for
    apply, params = aiming_at(target, job.model, module, with_states=True)
    fitted, held_out = calibrate_int8(job)
    progress = run.Progress("Quantizing")
    # With its damping, a layer with few rows is merely rounded, which is good at 8 bits.
    with (
        warnings.catch_warnings(action="ignore", category=extend.FewRowsWarning),
        devices.quick_products(),
    ):
        return extend.quantize_with(
            apply,
            params,
            fitted,
            grids,
            held_out=held_out or None,  # Without these, each layer is solved twice.
            damping=_INT8_DAMPING,
            dense_targets=False,
            report=lambda layer: progress.reach(layer.done, layer.total),
            **options,
        )


def _pooled_and_states(model: HubModel, outputs: Sequence[Array], inputs: Batch) -> Array:
    """`model/` serves every token's state, though pooling may read only one. Both count alike."""
    pooled, states = outputs
    pooled = pooled.reshape(len(pooled), -1)
    states = task.without_padding(states, inputs).reshape(len(pooled), -1)
    ratio = jnp.linalg.norm(pooled) / jnp.linalg.norm(states)
    return jnp.concatenate([pooled, jax.lax.stop_gradient(ratio) * states], axis=1)


def calibrate_int8(job: HubJob) -> tuple[Batches, Batches]:
    """Returns the batches to fit, and one more to hold out, if there is one.

    They have two shapes, since compiling for a shape takes longer than running it: that of the
    longest texts, and that with the most examples. One batch of each comes first, so that two
    batches are enough for the ranges of the inputs to cover both long texts and typical ones.
    """
    examples_by_length: collections.Counter[int] = collections.Counter()
    first_of_length: dict[int, Rows] = {}
    for rows in job.batches:
        examples_by_length[rows.length] += len(rows.examples)
        first_of_length.setdefault(rows.length, rows)
    [(commonest, _)] = examples_by_length.most_common(1)
    lengths = sorted({commonest, max(examples_by_length)}, reverse=True)

    firsts = [first_of_length[length] for length in lengths]
    others = []
    for rows in job.batches:
        if rows.length in lengths and rows is not first_of_length[rows.length]:
            others.append(rows)
    tokens = math.ceil(_SHARE_OF_TOKENS * job.request.calibration_tokens)
    fitted = _first_batches(job, firsts + others[:-1], tokens)
    return fitted, list(job.arguments(others[-1:]))


def dynamic_int8_file(job: HubJob) -> str:
    """Returns the name of the dense model's file in ONNX Runtime's own dynamic quantization."""
    if not (job.folder / _DYNAMIC_FILE).exists():
        job.free_memory()
        in_floats = job.folder / float_file(job, dense(job))
        quantize = functools.partial(network.write_dynamic_int8, in_floats)
        storage.write_output(job.folder, _DYNAMIC_FILE, quantize)
    return _DYNAMIC_FILE


def score(job: HubJob, files: Mapping[str, str]) -> dict[str, Any]:
    """Returns "scores" of results.json, for the models whose ONNX files these are.

    Every model is scored as ONNX. PyTorch's threads would spin on, and slow the next in turn.
    """
    job.free_memory()
    predictors = {name: network.onnx_predictor(job.folder / file) for name, file in files.items()}
    scores = {}
    for text, scored in job.scored.items():
        scores[text] = job.compare(predictors, scored, title=f"Scoring {text}", timed=True)
    return scores


def _resized(job: HubJob, params: Named) -> HubNetwork:
    with warnings.catch_warnings(action="ignore"):  # `prune` has warned about these shapes.
        return network.with_weights(job.model.network, params, job.encode(_probe(job)))


def _probe(job: HubJob) -> Rows:
    """Chooses a few examples to compare forms on: a long, a median and a short one of each role.

    A role is a query's or a passage's. They are cut where the library cuts, they need padding, and
    their batch has another shape than the one that was exported.
    """
    by_role: dict[str, list[Example]] = {}
    for rows in job.batches:
        for example in rows.examples:
            by_role.setdefault(example.role, []).append(example)
    chosen = []
    for of_role in by_role.values():
        ordered = examples.longest_first(of_role)
        chosen += [ordered[0], ordered[len(ordered) // 2], ordered[-1]]
    return Rows(chosen, max(example.length for example in chosen))


def _require_same(outputs: Any, expected_outputs: Any, problem: str) -> None:
    """Refuses to go on with a form of the model whose outputs are not those of the form before."""
    for output, expected in zip(outputs, expected_outputs, strict=True):
        found, wanted = np.asarray(output), np.asarray(expected)
        if found.shape != wanted.shape:
            difference = f"of shape {found.shape}, not {wanted.shape}"
        else:
            error = np.abs(found - wanted).max(initial=0)
            largest = np.abs(wanted).max(initial=0)
            if error <= _TOLERANCE * largest + 1e-5:
                continue
            difference = f"off by {error:.2g}, where the largest is {largest:.2g}"
        raise UserError(
            f"{problem}: they are {difference}. `hub` would write a wrong model, so it stops. "
            "docs/pytorch.md shows how to prune a module of your own."
        )
