"""One run from a config to its files: checks, resuming, training, scores and results."""

import concurrent.futures
import contextlib
import dataclasses
import hashlib
import math
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import admm
from admm import extend
from admm.jobs import cache, workdir
from admm.jobs.errors import Interrupted, UserError
from admm.jobs.settings import defaults_of
from experiments.classification import task_of
from experiments.config import BaseConfig, Experiment, Job
from experiments.host import cluster, process
from experiments.reporting import log, plots
from experiments.task import Examples, Task, Variables, count, load_variables, save_variables
from experiments.training import checkpoint, lanes, loop, stages, steps
from experiments.training.lanes import Order, Trained
from experiments.training.loop import RunArrays, RunProgress
from experiments.training.stages import Setup, Stage
from experiments.training.steps import Evaluate

_WEIGHT_FILES = ("init_from", "continue_from")  # The other input files are data.


class Shared(NamedTuple):
    """What all runs of a process have in common."""

    task: Task
    evaluate: Evaluate
    signals: list[int]  # Those received so far.
    writer: ThreadPoolExecutor  # One thread, which saves checkpoints while training goes on.
    saves_each_phase: bool  # Many lanes would spend longer on that than on their steps.


def run(experiment: Experiment, config: BaseConfig, job: Job) -> dict[str, Any]:
    """Trains and prunes, or continues the run in the workdir. Returns its results."""
    started = time.perf_counter()
    cluster.connect(job, config.without_files())
    with sharing(experiment, config, job, saves_each_phase=True) as shared:
        [results] = lanes.drive([whole_run(experiment, config, job, shared, started)])
        obey_signals(shared)  # One may have come after the last step, and a search must stop too.
    return results


def obey_signals(shared: Shared) -> None:
    """Raises `Interrupted` in all processes if any has had a signal."""
    if number := _signal_of_any_process(shared):
        raise Interrupted(number)


def _signal_of_any_process(shared: Shared) -> int:
    [number] = cluster.max_across_hosts(max(shared.signals, default=0))
    return number


@contextlib.contextmanager
def sharing(
    experiment: Experiment, config: BaseConfig, job: Job, saves_each_phase: bool
) -> Iterator[Shared]:
    """Makes the task, and sets the process up for runs on it."""
    parts = config.accumulate * jax.device_count()
    if config.batch_size % parts:
        raise UserError(
            f"--batch_size must be a multiple of {parts}: --accumulate times the "
            f"{jax.device_count()} devices."
        )
    task = task_of(experiment, config, job)
    examples = count(task.train) + count(task.validation)
    if not task.stream and config.batch_size > max(examples, 4096):
        raise UserError(f"--batch_size is larger than the {examples} examples.")
    with (
        log.plain_warnings(),
        cache.compiled_programs(experiment.name, task.example),
        process.deferred_signals() as signals,
        ThreadPoolExecutor(1) as writer,
    ):
        yield Shared(task, steps.make_evaluate(task, job.shard), signals, writer, saves_each_phase)


def whole_run(
    experiment: Experiment, config: BaseConfig, job: Job, shared: Shared, started: float
) -> Generator[Order, Trained, dict[str, Any]]:
    """Takes a run from its settings to its results, as a generator for `lanes.drive`."""
    task = shared.task
    dense = load_variables(config.init_from, task.shapes) if config.init_from else None
    sparse = load_variables(config.continue_from, task.shapes) if config.continue_from else None
    settings = _settings(experiment.name, config, task)
    folder = Path(job.workdir).expanduser() if job.workdir else workdir.default(settings)
    results_file = folder / "results.json"

    def has_finished() -> bool:
        if not results_file.exists():
            return False
        return log.is_final(workdir.read(results_file), experiment.goal, job.score_test)

    stored = cluster.on_leader(lambda: workdir.stored_settings(folder))
    is_of_first_release = stored and "traced" not in stored
    setup = stages.make_setup(experiment, config, task, traced=not is_of_first_release)
    all_stages = stages.for_run(setup)  # Bad settings leave no workdir behind.

    def fresh() -> RunArrays:
        first_model = dense or cluster.to_host(task.initialize(config.seed))
        return loop.fresh(setup, all_stages, first_model, sparse, job)

    with contextlib.ExitStack() as stack:
        cluster.on_leader(
            lambda: stack.enter_context(workdir.claim(folder, settings, defaults_of(config)))
        )
        if cluster.on_leader(has_finished):
            log.say(f"The run in {folder} has finished already.")
        else:
            log.say(f"{experiment.name} on {task.name}, method {config.method}, in {folder}")
            yield from _train_and_score(setup, all_stages, fresh, job, shared, folder, started)
        record = cluster.on_leader(lambda: workdir.read(results_file))
    log.say(log.describe(record, setup.metric, _convolutions(task)))
    return record


def _settings(name: str, config: BaseConfig, task: Task) -> dict[str, Any]:
    """Identifies a run. Input files count by their content, so they may move."""
    data_files = [field for field in config.marked("file") if field not in _WEIGHT_FILES]
    inputs = dict.fromkeys(data_files or ["its data"], f"data {task.data_identity}")
    for field in _WEIGHT_FILES:
        if file := getattr(config, field):
            digest = hashlib.sha256(Path(file).read_bytes()).hexdigest()
            inputs[field] = f"weights {digest[:16]}"
    return {"model": name, **dataclasses.asdict(config), **inputs}


def _train_and_score(
    setup: Setup,
    all_stages: list[Stage],
    fresh: Callable[[], RunArrays],
    job: Job,
    shared: Shared,
    folder: Path,
    started: float,
) -> Generator[Order, Trained, None]:
    """Goes on from the newest checkpoint to the end, and writes the outputs."""
    task, metric, evaluate = setup.task, setup.metric, shared.evaluate

    def validate(variables: Variables) -> float:
        values = evaluate(variables, task.validation)
        if metric.name not in values:
            raise UserError(f"The task has no metric {metric.name}, only {', '.join(values)}.")
        return values[metric.name]

    run, progress = _resume(folder / "checkpoints", fresh(), job)
    started -= progress.seconds["total"]  # As if it had never stopped.
    with _following(progress, all_stages, setup, job, shared, folder, started) as follow:
        advancing = loop.advance(run, progress, all_stages, setup, job, validate, follow)
        del run  # Or the first Z, U and moments would stay in memory.
        run = yield from advancing

    models = cluster.to_host(_models_to_score(run, setup))
    splits = {"validation": task.validation} | ({"test": task.test} if job.score_test else {})
    scores = {key: _scores(evaluate, variables, splits) for key, variables in models.items()}

    def write_outputs() -> None:
        _save_weights_and_plots(folder, models, setup, progress)
        progress.seconds["total"] = time.perf_counter() - started
        record = _results(setup, progress, models["pruned"], scores)
        if setup.config.bits:
            record["packed_bytes"] = (folder / "pruned.packed").stat().st_size
        workdir.write(folder / "results.json", record)  # Last: it marks the run finished.

    cluster.on_leader(write_outputs)


def _resume(folder: Path, fresh: RunArrays, job: Job) -> tuple[RunArrays, RunProgress]:
    """Returns the run of the newest checkpoint in `folder`, or else `fresh`."""
    stored = None

    def restore() -> dict[str, Any]:
        # `on_leader` passes only JSON on, so the arrays take another way to the other processes.
        nonlocal stored
        stored, record = checkpoint.restore(folder, fresh) or (None, {})
        return record

    record = cluster.on_leader(restore)
    progress = RunProgress(**record)
    run = fresh
    if record:
        log.say(f"Resuming from step {progress.step}.")
        zeros = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), fresh)
        run = cluster.from_leader(stored or zeros)
    return run._replace(state=cluster.place(run.state, job.shard)), progress


@contextlib.contextmanager
def _following(
    progress: RunProgress,
    all_stages: list[Stage],
    setup: Setup,
    job: Job,
    shared: Shared,
    folder: Path,
    started: float,
) -> Iterator[Callable[[RunArrays], None]]:
    """Yields `follow(run)`, which logs the run, saves it when that is due, and obeys signals."""

    def phase() -> str | None:
        return all_stages[progress.stage].phase if progress.stage < len(all_stages) else None

    writing: list[Future[None]] = []  # Only the leader's has any.

    def write_later(write: Callable[..., None], *arguments: Any) -> None:
        if cluster.is_leader():
            writing.append(shared.writer.submit(write, *arguments))

    def wait_for_writing() -> None:
        def wait() -> None:
            while writing:
                writing.pop(0).result()  # Raises what the writer raised.

        cluster.on_leader(wait)

    def save(run: RunArrays) -> None:
        """Training waits only for a copy, and for the checkpoint before this one."""
        now = time.perf_counter()
        wait_for_writing()
        run = run._replace(state=cluster.to_host(run.state))
        progress.seconds["total"] = now - started
        record = dataclasses.asdict(progress)  # A copy, as `progress` moves on.
        write_later(checkpoint.save, folder / "checkpoints", progress.step, run, record)
        progress.seconds["checkpoint"] += time.perf_counter() - now

    def stop_at_a_signal(run: RunArrays) -> None:
        if number := _signal_of_any_process(shared):
            save(run)
            wait_for_writing()
            log.say(f"Saved at step {progress.step}. Run the same command to continue.")
            raise Interrupted(number)

    saved_phase = phase()
    saved_at = time.perf_counter()
    has_saved_dense = (folder / "dense.npz").exists()

    def follow(run: RunArrays) -> None:
        nonlocal saved_phase, saved_at, has_saved_dense
        if phase() != "dense" and not has_saved_dense:
            write_later(save_variables, folder / "dense.npz", run.dense)
            has_saved_dense = True
        show(progress.history, progress.step)
        profile(is_pruning=phase() not in ("dense", "score"))
        is_due = phase() is None
        has_ended_training = phase() != saved_phase and saved_phase != "score" and progress.step > 0
        is_due |= shared.saves_each_phase and has_ended_training
        is_due |= time.perf_counter() - saved_at >= job.checkpoint_seconds
        [is_due_anywhere] = cluster.max_across_hosts(is_due)
        if is_due_anywhere:
            save(run)
            saved_at = time.perf_counter()
        saved_phase = phase()
        if phase() is None:
            wait_for_writing()
        stop_at_a_signal(run)

    total_steps = sum(len(stage.rates) for stage in all_stages)
    with (
        log.training(folder, total_steps, setup.metric, job.tensorboard) as show,
        log.profiling(folder / "profile" if job.profile else None) as profile,
    ):
        show(progress.history, progress.step)
        try:
            yield follow
        finally:
            concurrent.futures.wait(writing)  # The workdir must stay locked until then.


def _models_to_score(run: RunArrays, setup: Setup) -> dict[str, Variables]:
    """Returns the model at each point of the run that results.json scores, by its key there."""
    models = {"dense": run.dense, "pruned": run.state.variables}
    if setup.config.method == "admm":
        models["admm"] = run.uncut
        cut = admm.apply_masks(run.uncut["params"], run.state.masks | setup.sets)
        models["cut"] = {**run.uncut, "params": cut}
    if run.unquantized:
        models["unquantized"] = run.unquantized
        models["rounded"] = _rounded(run.unquantized, setup)
    return models


def _rounded(variables: Variables, setup: Setup) -> Variables:
    """The baseline for quantizing: the nearest levels, with no equalizing and no training."""
    params = variables["params"]
    matrices = extend.resolve(params, 1.0, setup.scope.layers).leaves
    params = extend.map_at(matrices, lambda _, w: extend.rounded(w, setup.config.bits), params)
    return {**variables, "params": params}


def _scores(
    evaluate: Evaluate, variables: Variables, splits: dict[str, Examples]
) -> dict[str, float]:
    """Returns "validation_loss", "test_loss" and so on, for each split and each metric."""
    found = {}
    for split, examples in splits.items():
        for name, value in evaluate(variables, examples).items():
            found[f"{split}_{name}"] = value
    return found


def _save_weights_and_plots(
    folder: Path, models: dict[str, Variables], setup: Setup, progress: RunProgress
) -> None:
    save_variables(folder / "pruned.npz", models["pruned"])
    setup.task.write(folder, models["pruned"])
    if setup.config.bits:
        save_variables(folder / "pruned.packed", models["pruned"])
    params = {key: variables["params"] for key, variables in models.items()}
    matrices = list(extend.resolve(params["dense"], 1.0, setup.task.layers).leaves)
    plots.draw_run(folder, progress.history, setup.metric, params, matrices)


def _results(
    setup: Setup, progress: RunProgress, pruned: Variables, scores: dict[str, dict[str, float]]
) -> dict[str, Any]:
    """Returns the content of results.json."""
    task, config = setup.task, setup.config
    table = admm.summary(pruned["params"], layers=task.layers)
    # A set, such as that of a low rank, need not have any zeros.
    notes = [note for note in table.notes if not (setup.sets and "Nothing is pruned" in note)]
    iterations = [line for line in progress.history if "iteration" in line]
    convergence: dict[str, Any] = {"iterations": len(iterations), "converged": progress.converged}
    if iterations:
        convergence["residual"] = max(iterations[-1]["primal_residual"].values())
    return {
        "model": setup.name,
        "dataset": task.name,
        **task.facts,
        "method": config.method,
        "seed": config.seed,
        "config": dataclasses.asdict(config),
        "compression": table.compression if math.isfinite(table.compression) else None,
        "layers": {layer: row._asdict() for layer, row in table.layers.items()},
        "warnings": notes,
        **scores,
        "admm": convergence | scores.get("admm", {}),
        "steps": progress.steps,
        "seconds": {phase: round(seconds, 2) for phase, seconds in progress.seconds.items()},
        **workdir.environment(),
    }


def _convolutions(task: Task) -> list[str]:
    """Names the layers that slide a window over their inputs."""
    leaves = task.layers.of(extend.named(task.shapes["params"]))
    return [extend.layer_of(path) for path, leaf in leaves.items() if leaf.axes_with("window")]
