"""The job of `hub`: the model, its task, its examples and its budget, which every stage gets."""

import bisect
import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import admm
from admm import extend
from admm.extend import Keep, Named
from admm.jobs import memory, workdir
from admm.jobs.errors import UserError, blame_user
from admm.jobs.settings import read_keep, read_patterns
from admm.recipes import methods, run, scoring
from admm.recipes.hub import search_rules, tasks
from admm.recipes.hub.models import examples, loading, network, vocabulary
from admm.recipes.hub.models.examples import Corpus, Example, Rows
from admm.recipes.hub.models.loading import HubModel, Source
from admm.recipes.hub.models.network import Batch, HubNetwork
from admm.recipes.hub.settings import OF_THE_TASK, HubRequest, as_percent, read_limit
from admm.recipes.hub.tasks import ranking
from admm.recipes.hub.tasks.task import PAIRS, PICTURES, TEXTS, HubTask, Target
from admm.recipes.texts import documents, pictures, prose

_TEXT, _OTHER_TEXT = "rotten_tomatoes", "imdb"
_COPIES_ON_HOST, _COPIES_IN_JAX = 5, 5  # Of the weights, at the peak of a run.
_COPIES_OF_ATTENTION = 16  # For a backward pass, and for the three examples of a check.
_FEW_WEIGHTS = 1_000_000
_SAMPLE_TOKENS = 12_000
_LAST_LAYERS = ("classifier", "lm_head", "score", "qa_outputs")

Inputs = dict[str, Any]  # The user's texts or pictures by name. Those to learn from come first.


class HubBudget(NamedTuple):
    keep: Keep
    exclude: list[str]
    layers: admm.Layers  # The model's trace.

    @property
    def keeps_all(self) -> bool:
        """Tells whether nothing is pruned. The whole number 1 is a count, and not all."""
        amount = self.keep.keep if isinstance(self.keep, admm.Structured) else self.keep
        return isinstance(amount, float) and amount == 1

    def percents(self, uses: Mapping[str, float]) -> tuple[int, ...]:
        """Returns those that a search can prune to. The layers that cannot shrink exceed others."""
        layers = self.layers.with_uses(uses)
        leaves = layers.reading.leaves
        shapes = {path: jax.ShapeDtypeStruct(leaves[path].shape, np.float32) for path in leaves}

        def is_reachable(percent: int) -> bool:
            keep = admm.Structured(percent / 100)
            try:
                extend.resolve(shapes, keep, layers, self.exclude, needs_axes=True)
            except ValueError:
                return False
            return True

        # All percentages above a reachable one are reachable too.
        first = bisect.bisect_left(search_rules.PERCENTS, True, key=is_reachable)
        return search_rules.PERCENTS[first:]


class HubJob(NamedTuple):
    request: HubRequest
    settings: dict[str, Any]  # From `run.identify`, as is the folder.
    folder: Path
    task: HubTask
    model: HubModel  # The dense one.
    batches: list[Rows]  # To learn from.
    scored: dict[str, list[Example]]  # By the name of their text.
    validation: list[Example]  # Of the text that is learnt from.
    budget: HubBudget
    spare: list[Example] = []  # More of that text, which a search validates on in a close case.
    other_validation: dict[str, list[Example]] = {}  # Of each --eval_text.
    title: str = ""  # Of the text that is learnt from.

    def encode(self, rows: Rows) -> Batch:
        return self.task.encode(self.model, rows)

    def arguments(self, batches: Iterable[Rows]) -> Iterator[tuple[np.ndarray, ...]]:
        return (network.arguments(self.model.network, self.encode(rows)) for rows in batches)

    def compare(
        self,
        predictors: dict[str, scoring.Predictor],
        *parts: list[Example],
        title: str,
        timed: bool = False,
    ) -> dict[str, Any]:
        """Returns one entry of "scores" in results.json, as `scoring.compare` does.

        Each part is cut into batches on its own, so adding one leaves the others' batches the same.
        """
        ordered, batches = [], []
        for part in map(examples.longest_first, parts):
            ordered += part
            batches += examples.scoring_batches(part, self.task.batch_tokens)
        answers = self.task.answers

        def classes(observed: list[Any], dense_observed: list[Any]) -> dict[str, list[int]]:
            assert answers
            of_example = functools.partial(answers, self.model)
            found = map(of_example, ordered, observed)
            return scoring.answers_by_class(found, map(of_example, ordered, dense_observed))

        return scoring.compare(
            predictors,
            map(self.encode, batches),
            len(ordered),
            self.task.observe,
            functools.partial(self.task.figures, self.model, ordered),
            title=title,
            timed=timed,
            classes=classes if answers else None,
        )

    def validation_sample(self, tokens: int = _SAMPLE_TOKENS) -> list[Example]:
        """Returns as much of the validation split as a quick comparison can afford."""
        mean_length = np.mean([example.length for example in self.validation])
        return examples.first_groups(self.validation, int(tokens / mean_length))

    def weights(self) -> search_rules.WeightCounts:
        leaves = self.budget.layers.reading.leaves
        layers = sum(math.prod(leaf.shape) for leaf in leaves.values() if leaf.role == "matrix")
        if self.request.images:
            return search_rules.WeightCounts(0, layers)
        name = loading.table_name(self.model.network.model)
        rows, width = leaves[name].shape
        in_floats = extend.excluded(read_patterns(self.request.exclude), list(leaves), [])
        is_packed = width % 8 == 0 and name not in in_floats
        table = rows * width if is_packed else 0
        return search_rules.WeightCounts(table, layers)

    def free_memory(self) -> None:
        """Drops the compiled code of earlier work and its arrays, if room is short."""
        is_large = sum(weight.numel() for weight in self.model.network.parameters()) > _FEW_WEIGHTS
        if is_large and not memory.is_plentiful():
            jax.clear_caches()
            memory.release()


def open_source(
    request: HubRequest, inputs: Inputs, with_weights: bool = True
) -> tuple[Source, HubTask]:
    """Refuses a model by its configuration, before its weights are downloaded."""
    kind = _kind_of(inputs)

    def check(source: Source) -> None:
        tasks.choose(source, kind)
        _check_size(source, loading.skeleton(source).num_parameters())

    source = loading.open_source(request.model, check, request.revision, with_weights)
    if request.trim_vocabulary:
        vocabulary.check(source)
    return source, tasks.choose(source, kind)


def read(request: HubRequest, inputs: Inputs | None = None, scratch: str = "") -> HubJob:
    """Refuses bad input before the workdir is written.

    Args:
      request: the settings.
      inputs: those of `read_inputs`, if they have been read.
      scratch: for --trim_vocabulary, an empty folder that lasts as long as the job.
    """
    keep = read_keep(request.keep)
    inputs = inputs or read_inputs(request)
    source, task = open_source(request, inputs)
    if request.min_agreement == OF_THE_TASK:
        request = dataclasses.replace(request, min_agreement=as_percent(task.min_agreement))
    if (request.query_prefix or request.passage_prefix) and not ranking.is_embedder(source):
        raise UserError(f"{request.model} is no embedder, so it takes no prefix. Leave that out.")
    prefixes = request.query_prefix, request.passage_prefix
    own_folder = source.folder.resolve()
    if request.trim_vocabulary:
        source = vocabulary.trimmed(source, _all_texts(inputs, prefixes), Path(scratch))
    model = task.load(source, loading.TextSettings(request.max_tokens, *prefixes))
    if not request.images and not request.max_tokens:
        model = model._replace(long_tokens=examples.long_tokens(model, inputs.values()))

    corpora = _corpora(request, task, model, inputs)
    settings, folder = _identify(request, model, corpora)
    is_begun = bool(workdir.stored_settings(folder))
    if folder.resolve().is_relative_to(own_folder) and not is_begun:
        raise UserError(
            f"The workdir {folder} lies in the folder of {request.model}, which is never changed. "
            "Choose a --workdir outside of it."
        )
    parts = {corpus.name: task.split(model, corpus) for corpus in corpora}
    scored = {name: splits[request.split] for name, splits in parts.items()}
    title = corpora[0].name
    of_first = parts.pop(title)
    others = {name: splits["validation"] for name, splits in parts.items()}
    validation = of_first["validation"]
    spare = of_first.get("spare", [])
    if request.min_agreement:
        groups = len(set(examples.group_numbers(validation + spare)))
        search_rules.check_enough_examples(groups, read_limit(request.min_agreement))
    batches = examples.learning_batches(of_first["rest"], task.batch_tokens, request.seed)
    _check_size(source, model.network.model.num_parameters(), _activations(request, model, batches))
    budget = _read_budget(request, keep, task, model, task.encode(model, batches[0]))
    job = HubJob(
        request,
        settings,
        folder,
        task,
        model,
        batches,
        scored,
        validation,
        budget,
        spare,
        others,
        title,
    )
    if request.megabytes:
        _check_that_something_fits(job)
    return job


def _check_that_something_fits(job: HubJob) -> None:
    request = job.request
    percents = job.budget.percents(uses={}) if request.candidates else ()
    least = job.weights().bytes(min(percents, default=100), min(search_rules.TABLE_BITS)) / 1e6
    if request.megabytes < least:
        advice = "" if request.trim_vocabulary or request.images else " Try --trim_vocabulary."
        raise UserError(
            f"--megabytes={request.megabytes:g} is too small: the smallest form of {request.model} "
            f"takes over {least:.3g} MB.{advice}"
        )


def aiming_at(
    target: Target, model: HubModel, module: HubNetwork, with_states: bool = False
) -> tuple[Callable[..., Any], Named]:
    """Returns `module` in JAX, as a function that gives the target, with its weights."""
    apply, params = network.in_jax(module, with_states)

    def apply_target(params: Named, *arrays: Any) -> Any:
        inputs = dict(zip(module.input_names, arrays, strict=True))
        return target(model, apply(params, *arrays), inputs)

    return apply_target, params


def read_inputs(request: HubRequest) -> Inputs:
    if request.images:
        if request.text or request.eval_text:
            raise UserError("Give --images or text, not both.")
        return {"the images": pictures.read(Path(request.images).expanduser())}
    name = request.text or _TEXT
    other_names = request.eval_text or ("" if request.text else _OTHER_TEXT)
    with contextlib.ExitStack() as stack:
        first = documents.read_as_one(name, request.text_column, stack, request.label_column)
        others = documents.read_others(
            other_names, request.text_column, stack, request.label_column
        )
    return {run.title_of_text(name, others): first, **others}


def _all_texts(inputs: Inputs, prefixes: Iterable[str]) -> list[list[str]]:
    """Returns the texts of each column of each input, and then the prefixes."""
    columns = [column for found in inputs.values() for column in (found.texts, found.paired)]
    return [*filter(None, columns), list(prefixes)]


def _kind_of(inputs: Inputs) -> str:
    """Returns TEXTS, PAIRS or PICTURES, which must be the same for all inputs."""
    kinds = {}
    for name, found in inputs.items():
        if isinstance(found, pictures.Pictures):
            return PICTURES
        kinds[name] = TEXTS if found.paired is None else PAIRS
    first_kind = next(iter(kinds.values()))
    for name, kind in kinds.items():
        if kind != first_kind:
            raise UserError(
                f"--text holds {first_kind}, but {name} holds {kind}. Give --eval_text the columns "
                "that --text_column names."
            )
    return first_kind


def bytes_for_weights(weights: int) -> int:
    return 4 * weights * (_COPIES_ON_HOST + _COPIES_IN_JAX)


def _check_size(source: Source, weights: int, activations: int = 0) -> None:
    """Both counts are of numbers in float32."""
    size = 4 * weights
    if size > network.LARGEST_ONNX:
        raise UserError(
            f"{source.name} is larger than the 2 GB that an ONNX file holds. `admm.from_torch` has "
            "no such limit: see docs/pytorch.md."
        )
    advice = "A lower --max_tokens or --calibration_tokens needs less." if activations else ""
    on_device = _COPIES_IN_JAX * size + 4 * activations
    memory.require(_COPIES_ON_HOST * size, f"Pruning {source.name}", advice, on_device=on_device)


def _activations(request: HubRequest, model: HubModel, batches: list[Rows]) -> int:
    """Estimates how many numbers the calibration holds at its peak, beside the weights."""
    widest = network.most_inputs(model.network)
    longest = max(rows.length for rows in batches)
    tokens = min(
        request.calibration_tokens, sum(rows.length * len(rows.examples) for rows in batches)
    )
    heads = getattr(model.source.config, "num_attention_heads", 1)
    # The dense model runs beside the pruned one. Attention's weights grow with the square.
    return 4 * tokens * widest + _COPIES_OF_ATTENTION * heads * longest**2


def _corpora(request: HubRequest, task: HubTask, model: HubModel, inputs: Inputs) -> list[Corpus]:
    corpora = []
    for number, (name, found) in enumerate(inputs.items()):
        is_learnt = number == 0
        is_quick = is_learnt and not task.is_slow  # The other texts are often much longer.
        scored = request.scored_examples if is_quick else request.scored_examples // 10
        has_records = not getattr(found, "is_prose", False)
        found_labels = task.labels(model, name, found) if has_records else None
        needed = _needed_to_learn(request, task)
        corpora.append(Corpus(name, found, found_labels, scored, is_learnt, needed))
    return corpora


def _needed_to_learn(request: HubRequest, task: HubTask) -> int | None:
    """Returns the tokens or pictures that a search keeps to learn from, or None to keep all."""
    if not request.min_agreement or task.searches_split:
        return None
    to_calibrate = request.calibration_images if request.images else request.calibration_tokens
    # Twice as many make up for the examples that fill no whole batch.
    return 2 * (to_calibrate + request.distill_steps * task.batch_tokens)


def _identify(
    request: HubRequest, model: HubModel, corpora: list[Corpus]
) -> tuple[dict[str, Any], Path]:
    """Returns the run's settings and folder. The digest of pictures also stands under "text"."""
    weights = run.digest_of_files(model.source.files)
    first, *others = map(_digest, corpora)
    contents = {"weights": weights, "text": first, "images": "", "eval_text": ",".join(others)}
    return run.identify(request.RECIPE, request, **contents)


def _digest(corpus: Corpus) -> str:
    """Stored workdirs are named by this, so it must never change for the same input."""
    found = corpus.found
    contents: list[Any]
    if isinstance(found, pictures.Pictures):
        contents = found.hashes
    elif found.paired is not None:
        contents = [found.texts, found.paired]
    else:
        contents = prose.lines(found.texts[0]) if found.is_prose else found.texts
    listed_labels = None if corpus.labels is None else corpus.labels.tolist()
    return run.digest_of_text(repr((contents, listed_labels)))


def _read_budget(
    request: HubRequest, keep: Keep, task: HubTask, model: HubModel, batch: Batch
) -> HubBudget:
    """Traces the model, and refuses a budget that it or --method cannot meet."""
    apply, params = aiming_at(task.pruned_for, model, model.network)
    shapes = {name: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for name, leaf in params.items()}
    try:
        layers = admm.trace(apply, shapes, *network.arguments(model.network, batch))
    except Exception as error:  # Whatever the model or torchax raises.
        raise UserError(
            f"torchax cannot run {request.model} in JAX: {error!r:.300}. Try a newer torchax."
        ) from error

    exclude = list(read_patterns(request.exclude))
    if HubBudget(keep, exclude, layers).keeps_all:  # Any method can meet that.
        with blame_user():
            extend.resolve(shapes, 1.0, layers, exclude)  # It refuses a mistyped pattern.
        return HubBudget(keep, exclude, layers)
    if methods.has_single_weights(keep) and not isinstance(keep, dict):
        # One budget for all single weights spares the last layer, whose few weights give the
        # logits and are worth more than they cost. A user who gives patterns chooses for it.
        for name in shapes:
            if name.endswith(".weight") and name.split(".")[0] in _LAST_LAYERS:
                exclude.append(name)
    with blame_user():
        plan = extend.resolve(shapes, keep, layers, exclude, needs_axes=True)
    methods.check(request.method, keep, plan)
    return HubBudget(keep, exclude, layers)
