"""One run of named stages, for `hub` and for `llama`.

    read → check → calibrate → prune → quantize → distill → export → score

A recipe reads its model and texts each time, since their contents say which run this is. That
gives its "job". Every later stage is a function of the job and of earlier results. Its result is
stored in the workdir, so the same call continues a killed run after its last finished stage.
Pruning is the long stage, so its result outlives the run, and another run can `--reuse` it.
"""

import contextlib
import dataclasses
import hashlib
import os
import re
import shutil
import sys
import time
import warnings
from collections.abc import Callable, Container, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tqdm

import admm
from admm.extend import Named
from admm.jobs import workdir
from admm.jobs.errors import UserError, blame_user
from admm.jobs.settings import defaults_of
from admm.recipes import forecast, storage
from admm.recipes.settings import INPUTS, OF_THE_CALL, PATHS
from admm.recipes.texts import documents

Results = dict[str, Any]
Batches = list[tuple[np.ndarray, ...]]  # Each batch holds the model's inputs, in their order.

# The version of the readers of text. Raise it whenever the same file comes to give other texts or
# labels. Runs that do not store it have version 1, which guessed at formats and labels.
_READING = 2
# No stage up to the pruning depends on these.
_LATER_SETTINGS: tuple[str, ...] = ("distill_steps", "distill_rate", "int8", "eval_text", "split")
_LATER_SETTINGS += ("quantize", "megabytes", "damping_text", "metadata")
_PRUNING = f"{storage.CHECKPOINTS}/pruning"
_KEPT_PRUNING = "pruning.safetensors"  # Where it goes when the run has finished.
WEIGHTS = "pruned.npz"  # An output of `hub`. Unless it was distilled, it is the pruning.


class Run(NamedTuple):
    """What the driver must know of a job."""

    request: Any  # A `settings.Request`.
    settings: dict[str, Any]  # From `identify`, as is the folder.
    folder: Path
    model: str  # Its name in the results.
    task: str
    outputs: list[str]  # All that the run may write at the top of its folder.
    long_stage: str = "pruning"  # What `Stages.prune` is called. Only a pruning outlives the run.
    steps: forecast.Steps = ()


class StageResult(NamedTuple):
    """What a stage gives: named arrays, and notes that JSON can hold."""

    arrays: Named
    notes: dict[str, Any]


class Stages(NamedTuple):
    """What a recipe does in each stage. Every function takes the recipe's job first.

    Attributes:
      check: refuses a model that would fail later, before the long work.
      calibrate: chooses the batches whose activations guide the pruning.
      prune: from those batches to the pruned weights. It is None for a run that prunes nothing.
      distill: from the pruned weights to better ones, or to none if it found none. It is None
        for a run without this stage.
      export: writes the files, from the results of `prune` and `distill`. It returns notes with
        "outputs", the names for the user; "models", each model's counts; and "files", the file
        of each model that is scored from one.
      score: from those notes to the scores by text, as `scoring.compare` gives them.
      finish: from the results so far and those notes, to keys that are added to the results or
        replace theirs. It may also write files that show the scores. It is not stored, so a
        resumed run calls it again.
      quantize: from the batches and the result of `prune`, to the result that the later stages
        get in its place. It is None for a run without this stage.
    """

    check: Callable[[Any], None]
    calibrate: Callable[[Any], Batches]
    prune: Callable[[Any, Batches], StageResult] | None
    distill: Callable[[Any, Named], Named] | None
    export: Callable[[Any, StageResult, StageResult | None], dict[str, Any]]
    score: Callable[[Any, dict[str, Any]], dict[str, Any]]
    finish: Callable[[Any, Results, dict[str, Any]], Results]
    quantize: Callable[[Any, Batches, StageResult], StageResult] | None = None


class Progress(tqdm.tqdm):
    """tqdm, with a whole line every 15 seconds in place of a bar, so that a log stays readable."""

    monitor_interval = 0  # Or else tqdm leaves a thread behind.

    def __init__(self, title: str, steps: Iterable[Any] | None = None, total: int = 0) -> None:
        pace = {"delay": 15, "mininterval": 15, "miniters": 1}
        super().__init__(steps, title, total or None, leave=False, ncols=0, **pace)

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        if msg is None:  # Otherwise, tqdm means to erase its bar.
            print(self, flush=True)

    def reach(self, done: int, total: int) -> None:
        self.total = total
        self.update(done - self.n)


def finished_results(request: Any) -> Results | None:
    """Returns the results in the workdir, if there are some and the request names no input."""
    folder = Path(request.workdir).expanduser()
    defaults = defaults_of(request)
    names_input = any(getattr(request, name) != defaults[name] for name in defaults.keys() & INPUTS)
    if names_input or request.revision or not (folder / "results.json").exists():
        return None
    return _delivered(request, folder, _finished_results(folder))


def perform(run: Run, job: Any, stages: Stages, is_stored: bool = False) -> Results:
    """Returns the run's results, after doing whichever stages its folder lacks.

    Args:
      run: its settings and its folder.
      job: the first argument of each stage.
      stages: what the recipe does.
      is_stored: whether the request came from the folder, as `settings.read_request` tells.
    """
    folder = run.folder
    settings = run.settings
    if not (folder / "results.json").exists():
        storage.check_free(folder, run.outputs)
        if is_stored:
            print(f"Going on with the settings in {folder}.", flush=True)
            settings = settings | _digests_of_an_earlier_reading(run)
    reused = _pruning_to_reuse(run) if run.request.reuse else None
    # Only a new folder records it, so that `claim` compares the digests and never the version.
    reading = {} if workdir.stored_settings(folder) else {"reading": _READING}
    with workdir.claim(folder, settings | reading, defaults_of(run.request)):
        if (folder / "results.json").exists():
            return _delivered(run.request, folder, _finished_results(folder))
        print(f"{run.model}, {run.task}, method {run.request.method}, in {folder}", flush=True)
        (folder / storage.CHECKPOINTS).mkdir(exist_ok=True)
        storage.start_list(folder, run.outputs)
        if reused and not (folder / _PRUNING).exists():
            _take_pruning(reused, folder)
        with _saying_how_to_resume(folder), forecast.expecting(run.steps):
            results = _all_stages(run, job, stages) | workdir.environment()
        workdir.write(folder / "results.json", results)  # Last: it marks the run finished.
        is_only_copy = (folder / _PRUNING).exists() and not _weights_are_the_pruning(results)
        if is_only_copy and not os.path.lexists(folder / _KEPT_PRUNING):
            (folder / _PRUNING).rename(folder / _KEPT_PRUNING)
        shutil.rmtree(folder / storage.CHECKPOINTS, ignore_errors=True)
        return _delivered(run.request, folder, results)


@contextlib.contextmanager
def _saying_how_to_resume(folder: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        advice = f"The same command resumes the run, from the work that is saved in {folder}."
        print(f"\nStopped. {advice}", file=sys.stderr, flush=True)
        raise


def _delivered(request: Any, folder: Path, results: Results) -> Results:
    """Copies the finished model to --output, if that is given."""
    if request.output and not request.dry_run:
        products = [name for name in request.PRODUCTS if name in results["outputs"]]
        if not products:
            raise UserError(f"{folder} holds no model for --output. Choose another --workdir.")
        storage.copy_out(folder / products[0], request.output)
        print(f"Wrote {request.output}.", flush=True)
    return results


def _digests_of_an_earlier_reading(run: Run) -> dict[str, str]:
    """Returns the stored digests of those texts that an earlier release may have read otherwise.

    Such a digest cannot be computed again. So the user is trusted to have named the same file.
    """
    stored = workdir.stored_settings(run.folder)
    if stored.get("reading", 1) >= _READING or stored.get("weights") != run.settings["weights"]:
        return {}
    flags = dataclasses.asdict(run.request)
    flags["text"] = flags["text"] or flags.get("images")  # Their digest stands under "text".
    digests = {}
    for name in ("text", "eval_text", "damping_text"):
        if flags.get(name) and stored.get(name) and stored[name] != run.settings[name]:
            warnings.warn(
                f"{flags[name]} is not what {run.folder} was begun with, or an earlier release "
                "read it otherwise. The finished stages are kept, and the others use it as it is "
                "read today, so they may score examples that were calibrated on.",
                stacklevel=1,
            )
            digests[name] = stored[name]
    return digests


def _pruning_to_reuse(run: Run) -> Path:
    """Finds the result of another run's pruning, if this run would compute the same."""
    other = Path(run.request.reuse).expanduser()
    names = [_PRUNING, _KEPT_PRUNING]
    record = other / "results.json"
    if record.is_file() and _weights_are_the_pruning(workdir.read(record)):
        names.append(WEIGHTS)
    stored = [other / name for name in names if (other / name).is_file()]
    if not stored or not (other / "settings.json").is_file():
        raise UserError(f"--reuse: {other} is not the workdir of a run that has kept its pruning.")
    other_settings = workdir.read(other / "settings.json")
    of_pruning = {key: value for key, value in run.settings.items() if key not in _LATER_SETTINGS}
    changed = workdir.differences(defaults_of(run.request) | other_settings, of_pruning)
    if changed:
        raise UserError(f"--reuse: {other} was pruned in another way: {'; '.join(changed)}.")
    return stored[0]


def _weights_are_the_pruning(results: Results) -> bool:
    return results.get("distilled") is False and WEIGHTS in results["outputs"]


def _take_pruning(reused: Path, folder: Path) -> None:
    if reused.name == WEIGHTS:
        with blame_user():
            storage.write_checkpoint(folder, "pruning", admm.load(reused), {"seconds": 0.0})
    else:
        storage.write_output(folder, _PRUNING, lambda path: shutil.copyfile(reused, path))


def _all_stages(run: Run, job: Any, stages: Stages) -> Results:
    seconds: dict[str, float] = {}

    def do(name: str, compute: Callable[[], StageResult]) -> StageResult:
        result, seconds[name] = stage(run.folder, name, compute)
        return result

    def check() -> StageResult:
        stages.check(job)
        return StageResult({}, {})

    def stages_up_to_export() -> dict[str, Any]:
        """The weights live only in here, so their memory is free for the scoring."""
        calibration = do("calibration", lambda: _packed(stages.calibrate(job)))
        batches = _unpacked(calibration)
        prune, quantize, distill = stages.prune, stages.quantize, stages.distill
        compressed = StageResult({}, {})
        if prune:
            compressed = do(run.long_stage, lambda: prune(job, batches))
        if quantize:
            compressed = do("quantization", lambda: quantize(job, batches, compressed))
        distilled = None
        if distill:
            distilled = do("distillation", lambda: StageResult(distill(job, compressed.arrays), {}))
        _forget_export_if_a_file_is_gone(run.folder)
        return do(
            "export", lambda: StageResult({}, stages.export(job, compressed, distilled))
        ).notes

    do("check", check)
    exported = stages_up_to_export()
    scored = do("scoring", lambda: StageResult({}, {"scores": stages.score(job, exported)}))
    results = {
        "method": run.request.method,
        "seed": run.request.seed,
        "config": _without_paths(dataclasses.asdict(run.request)),
        "model": run.model,
        "task": run.task,
        "outputs": exported["outputs"],
        "models": exported["models"],
        "scores": scored.notes["scores"],
        "seconds": seconds,
    }
    return results | stages.finish(job, results, exported)


def stage(folder: Path, name: str, compute: Callable[[], StageResult]) -> tuple[StageResult, float]:
    """Returns what `compute` gives and the seconds that it took, or reads both from `folder`."""
    stored = storage.read_checkpoint(folder, name)
    if stored:
        print(f"Resuming after the {name}.", flush=True)
        arrays, notes = stored
        seconds = notes.pop("seconds")
        forecast.passed(name, was_stored=True)
        return StageResult(arrays, notes), seconds
    print(f"Stage: {name}", flush=True)
    started = time.perf_counter()
    result = compute()
    arrays = {key: np.asarray(array) for key, array in result.arrays.items()}
    seconds = round(time.perf_counter() - started, 1)
    storage.write_checkpoint(folder, name, arrays, result.notes | {"seconds": seconds})
    forecast.passed(name, was_stored=False)
    return StageResult(arrays, result.notes), seconds


def _packed(batches: Batches) -> StageResult:
    arrays = {}
    for number, batch in enumerate(batches):
        for place, array in enumerate(batch):
            arrays[f"{number}/{place}"] = array
    return StageResult(arrays, {"batches": len(batches), "inputs": len(batches[0])})


def _unpacked(calibration: StageResult) -> Batches:
    batches = []
    for number in range(calibration.notes["batches"]):
        places = range(calibration.notes["inputs"])
        batches.append(tuple(calibration.arrays[f"{number}/{place}"] for place in places))
    return batches


def _forget_export_if_a_file_is_gone(folder: Path) -> None:
    stored = storage.read_checkpoint(folder, "export")
    if stored:
        _, notes = stored
        names = [*notes["outputs"], *notes["files"].values()]
        if not all((folder / name).exists() for name in names):
            (folder / storage.CHECKPOINTS / "export").unlink()


def _finished_results(folder: Path) -> Results:
    """Reads results.json. The outputs that are no longer there are left out of "outputs"."""
    print(f"The run in {folder} has finished already.")
    results = workdir.read(folder / "results.json")
    written = results.get("outputs") or [results["output"]]  # `llama` once had only the latter.
    gone = [name for name in written if not (folder / name).exists()]
    if gone:
        warnings.warn(
            f"{folder} no longer holds {', '.join(gone)}. To write that again, choose another "
            "--workdir.",
            stacklevel=1,
        )
    return results | {"outputs": [name for name in written if name not in gone]}


def _without_paths(config: dict[str, Any]) -> dict[str, Any]:
    """Keeps only the last name of each absolute path, since results get passed on."""
    for flag in config.keys() & PATHS:
        # Commas part a list, and plus signs a mixture. A plus sign may also stand within a path.
        names = []
        for name in re.split(r"(,|\+(?=\s*[/~]))", config[flag]):
            is_absolute = os.path.isabs(os.path.expanduser(name.strip()))
            names.append(Path(name).name if is_absolute else name)
        config[flag] = "".join(names)
    return config


def identify(recipe: str, request: Any, **contents: str) -> tuple[dict[str, Any], Path]:
    """Returns a run's settings and folder. Files count by their `contents`, so they may move.

    The setting "model" begins a default folder's name, so here it holds the recipe. The model
    itself is known by the digest "weights".
    """
    settings = {**dataclasses.asdict(request), "model": recipe, **contents, "workdir": ""}
    for name in OF_THE_CALL:
        del settings[name]
    if request.workdir:
        return settings, Path(request.workdir).expanduser()
    return settings, workdir.default(settings)


def title_of_text(name: str, other_titles: Container[str]) -> str:
    """Names --text in the results: by its files' names, unless another text has that title."""
    title = ",".join(Path(part).name for part in documents.listed(name))
    return "--text" if title in other_titles else title


def digest_of_files(sources: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for path in sources:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:16]


def digest_of_text(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
