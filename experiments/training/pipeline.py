"""One run from a config to its files: checks, resume, training, results."""

import contextlib
import dataclasses
import functools
import hashlib
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from admm import extend
from admm.jobs import cache, workdir
from admm.jobs.errors import Interrupted, UserError
from admm.jobs.settings import defaults_of
from experiments.config import Config, Experiment, Job
from experiments.data import sources
from experiments.data.dataset import Dataset, fingerprint, training_and_validation
from experiments.flags import budgets
from experiments.host import cluster, signals
from experiments.models import variables
from experiments.models.variables import Variables
from experiments.reporting import log, results
from experiments.runs import checkpoint, legacy
from experiments.training import feed, loop, narrowing, outcome, steps
from experiments.training.stages import Stage, for_run
from experiments.training.transitions import Setup


class _Identity(NamedTuple):
    """Which run a command means."""

    config: Config
    settings: dict[str, Any]  # As settings.json records them.
    folder: Path


def run(
    experiment: Experiment, config: Config, job: Job, earlier: Sequence[Config] = ()
) -> dict[str, Any]:
    """Trains and prunes, or continues the run in the workdir. Returns its results.

    `earlier` is what the same flags meant in earlier releases.
    """
    started = time.perf_counter()
    cluster.connect(job, config)
    data = _load_data(config, job)
    model = experiment.model(data.classes)
    shapes = variables.shapes(model, data.image_shape)
    layers = variables.trace(model, data.image_shape)
    dense = variables.load(config.init_from, shapes) if config.init_from else None
    sparse = variables.load(config.continue_from, shapes) if config.continue_from else None
    config, settings, folder = _identify(experiment.name, [config, *earlier], data, job)
    is_traced = cluster.on_leader(lambda: legacy.is_traced(folder))
    scope = budgets.scope(config, layers if is_traced else None)
    results_file = folder / "results.json"

    def train_and_score() -> None:
        train_split, validation = training_and_validation(data, config.validation_size)
        setup = Setup(model, config, scope, train_split)
        predict = feed.make_predict(model)

        def validate(candidate: Variables) -> float:
            return feed.scores(predict(candidate, validation.images), validation.labels)["accuracy"]

        start = dense or variables.initialize(model, data.image_shape, config.seed)
        fresh = _fresh_run(setup, data, start, sparse, stages)
        resumed, progress = _resume(folder / "checkpoints", jax.device_get(fresh))
        run_started = started - progress.seconds["total"]  # As if it had never stopped.
        advancing = loop.advance(resumed, progress, stages, setup, job, validate)
        finished = _follow(advancing, progress, stages, job, folder, run_started) or resumed

        models = outcome.models_to_score(finished, config, scope)
        splits = {"validation": validation} | ({"test": data.test} if job.score_test else {})
        scores = {name: outcome.scores(predict, models[name], splits) for name in models}

        def write_outputs() -> None:
            outcome.save_weights_and_plots(folder, models, layers, config, progress)
            progress.seconds["total"] = time.perf_counter() - run_started
            record = outcome.collect(
                experiment.name, layers, data, config, progress, models["pruned"], scores
            )
            if config.bits:
                record["packed_bytes"] = (folder / "pruned.packed").stat().st_size
            workdir.write(results_file, record)  # Last: it marks the run finished.

        cluster.on_leader(write_outputs)

    with contextlib.ExitStack() as stack:
        stack.enter_context(log.plain_warnings())
        stages = for_run(config, shapes["params"], scope)  # A bad budget leaves no workdir behind.
        cluster.on_leader(
            lambda: stack.enter_context(workdir.claim(folder, settings, defaults_of(config)))
        )
        if cluster.on_leader(lambda: _has_finished(results_file, job)):
            log.say(f"The run in {folder} has finished already.")
        else:
            log.say(f"{experiment.name} on {data.name}, method {config.method}, in {folder}")
            stack.enter_context(cache.compiled_programs(experiment.name, data.image_shape))
            train_and_score()
        record = cluster.on_leader(lambda: workdir.read(results_file))
    log.say(results.describe(record))
    return record


def _load_data(config: Config, job: Job) -> Dataset:
    """Loads the data set, and refuses settings that do not suit it or the devices."""
    if config.batch_size % jax.device_count():
        raise UserError(f"--batch_size must be a multiple of the {jax.device_count()} devices.")
    data = sources.load(config.dataset, job.data_dir, config.image_size)
    if config.batch_size > max(len(data.train.labels), 4096):
        raise UserError(f"--batch_size is larger than the {len(data.train.labels)} examples.")
    if config.shift >= min(data.image_shape[:2]):
        raise UserError(f"--shift={config.shift} would move images out of their frame.")
    return data


def _settings(model: str, config: Config, data_fingerprint: str) -> dict[str, Any]:
    """Identifies a run. Input files count by their content, so they may move."""
    inputs = {"dataset": f"data {data_fingerprint}"}
    for name in ("init_from", "continue_from"):
        if file := getattr(config, name):
            digest = hashlib.sha256(Path(file).read_bytes()).hexdigest()
            inputs[name] = f"weights {digest[:16]}"
    return {"model": model, **dataclasses.asdict(config), **inputs}


def _identify(name: str, configs: list[Config], data: Dataset, job: Job) -> _Identity:
    """Takes the first config, unless a run that was begun under a later one is waiting."""
    data_fingerprint = fingerprint(data)
    candidates = []
    for config in configs:
        settings = _settings(name, config, data_fingerprint)
        folder = Path(job.workdir).expanduser() if job.workdir else workdir.default(settings)
        candidates.append(_Identity(config, settings, folder))
    if len(candidates) == 1:
        return candidates[0]

    def first_begun() -> int:
        for index, (_, settings, folder) in enumerate(candidates):
            # In a folder that the user did not name, an earlier form counts only until it finishes.
            if workdir.awaits(folder, settings, named=bool(job.workdir) or index == 0):
                return index
        return 0

    index = cluster.on_leader(first_begun)
    if index > 0:
        folder = candidates[index].folder
        log.say(f"{folder} was begun under an earlier form of the preset, and keeps it.")
    return candidates[index]


def _has_finished(results_file: Path, job: Job) -> bool:
    return results_file.exists() and workdir.is_final(workdir.read(results_file), job.score_test)


def _fresh_run(
    setup: Setup, data: Dataset, dense: Variables, sparse: Variables | None, stages: list[Stage]
) -> loop.Run:
    """Returns the run before its first step. `sparse` is the model of --continue_from."""
    model, config, scope, _ = setup
    start = sparse or dense
    keep = budgets.final(config, start["params"], scope)
    plan = extend.resolve(start["params"], keep, *scope)
    state = steps.initial_state(config, start, plan, scope.layers)

    will_narrow = sparse or any(stage.narrow or stage.shed for stage in stages)
    if scope.layers and will_narrow:
        params = state.params
        units = narrowing.whole(start)
        if sparse:
            masks = {path: w != 0 for path, w in extend.named(params).items()}
            params, units = narrowing.narrowed(
                model, data.train.images, start, masks, units, clear=True
            )
        state = state.with_params(params)._replace(units=units)
    return loop.Run(state, dense, uncut=start, unquantized=start if config.bits else None)


def _resume(folder: Path, fresh: loop.Run) -> tuple[loop.Run, loop.Progress]:
    """Returns the run of the newest checkpoint in `folder`, or else `fresh`, on the devices."""
    run = fresh

    def restore() -> dict[str, Any]:
        # `on_leader` passes only JSON on, so the arrays take another way to the other processes.
        nonlocal run
        run, record = checkpoint.restore(folder, fresh) or (fresh, {})
        return record

    progress = loop.Progress(**cluster.on_leader(restore))
    if progress.step:
        log.say(f"Resuming from step {progress.step}.")
    return cluster.place(cluster.from_leader(run)), progress


def _follow(
    advancing: Iterator[loop.Run],
    progress: loop.Progress,
    stages: list[Stage],
    job: Job,
    folder: Path,
    started: float,
) -> loop.Run | None:
    """Logs the run as it advances, and saves it after each phase, in between, and at a signal.

    Returns the finished run, or None if it had no stage left.
    """

    def phase() -> str | None:
        return stages[progress.stage].phase if progress.stage < len(stages) else None

    def save(run: loop.Run) -> None:
        now = time.perf_counter()
        progress.seconds["total"] = now - started
        if phase() != "dense" and not (folder / "dense.npz").exists():
            variables.save(folder / "dense.npz", run.dense)
        checkpoint.save(folder / "checkpoints", progress.step, run, dataclasses.asdict(progress))
        progress.seconds["checkpoint"] += time.perf_counter() - now

    total_steps = sum(len(stage.rates) for stage in stages)
    saved_phase = phase()
    saved_at = time.perf_counter()
    run = None
    with signals.deferred() as received, log.training(folder, total_steps, job.tensorboard) as show:
        show(progress.history, progress.step)
        for run in advancing:
            show(progress.history, progress.step)
            due = phase() != saved_phase or time.perf_counter() - saved_at >= job.checkpoint_seconds
            # If any process has had a signal, or is due to save, all act on it.
            stop_signal, any_due = cluster.max_across_hosts(max(received, default=0), due)
            if stop_signal or any_due:
                cluster.on_leader(functools.partial(save, run))
                saved_phase = phase()
                saved_at = time.perf_counter()
            if stop_signal:
                log.say(f"Saved at step {progress.step}. Run the same command to continue.")
                raise Interrupted(stop_signal)
    return run
