"""One run from a config to its files: checks, resuming, training, scores and results."""

import contextlib
import dataclasses
import functools
import hashlib
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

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
from experiments.training import checkpoint, loop, stages, steps
from experiments.training.loop import RunArrays, RunProgress
from experiments.training.stages import Setup, Stage

_WEIGHT_FILES = ("init_from", "continue_from")  # The other input files are data.

Evaluate = Callable[[Variables, Examples], dict[str, float]]


def run(experiment: Experiment, config: BaseConfig, job: Job) -> dict[str, Any]:
    """Trains and prunes, or continues the run in the workdir. Returns its results."""
    started = time.perf_counter()
    cluster.connect(job, config.without_files())
    if config.batch_size % jax.device_count():
        raise UserError(f"--batch_size must be a multiple of the {jax.device_count()} devices.")
    task = task_of(experiment, config, job)
    examples = count(task.train) + count(task.validation)
    if config.batch_size > max(examples, 4096):
        raise UserError(f"--batch_size is larger than the {examples} examples.")
    dense = load_variables(config.init_from, task.shapes) if config.init_from else None
    sparse = load_variables(config.continue_from, task.shapes) if config.continue_from else None
    settings = _settings(experiment.name, config, task)
    folder = Path(job.workdir).expanduser() if job.workdir else workdir.default(settings)
    results_file = folder / "results.json"

    def has_finished() -> bool:
        if not results_file.exists():
            return False
        return log.is_final(workdir.read(results_file), experiment.goal, job.score_test)

    with contextlib.ExitStack() as stack:
        stack.enter_context(log.plain_warnings())
        stored = cluster.on_leader(lambda: workdir.stored_settings(folder))
        setup = stages.make_setup(experiment, config, task, "traced" in stored or not stored)
        all_stages = stages.for_run(setup)  # Bad settings leave no workdir behind.
        cluster.on_leader(
            lambda: stack.enter_context(workdir.claim(folder, settings, defaults_of(config)))
        )
        if cluster.on_leader(has_finished):
            log.say(f"The run in {folder} has finished already.")
        else:
            log.say(f"{experiment.name} on {task.name}, method {config.method}, in {folder}")
            stack.enter_context(cache.compiled_programs(experiment.name, task.example))
            fresh = loop.fresh(setup, all_stages, dense or task.initialize(config.seed), sparse)
            _train_and_score(setup, all_stages, fresh, job, folder, started)
        record = cluster.on_leader(lambda: workdir.read(results_file))
    log.say(log.describe(record, setup.metric, _convolutions(task)))
    return record


def _settings(name: str, config: BaseConfig, task: Task) -> dict[str, Any]:
    """Identifies a run. Input files count by their content, so they may move."""
    data_files = [field for field in config.marked("file") if field not in _WEIGHT_FILES]
    inputs = dict.fromkeys(data_files or ["its data"], f"data {task.identify_data()}")
    for field in _WEIGHT_FILES:
        if file := getattr(config, field):
            digest = hashlib.sha256(Path(file).read_bytes()).hexdigest()
            inputs[field] = f"weights {digest[:16]}"
    return {"model": name, **dataclasses.asdict(config), **inputs}


def _train_and_score(
    setup: Setup, all_stages: list[Stage], fresh: RunArrays, job: Job, folder: Path, started: float
) -> None:
    """Goes on from the newest checkpoint to the end, and writes the outputs."""
    task, metric = setup.task, setup.metric
    evaluate = steps.make_evaluate(task)

    def validate(variables: Variables) -> float:
        values = evaluate(variables, task.validation)
        if metric.name not in values:
            raise UserError(f"The task has no metric {metric.name}, only {', '.join(values)}.")
        return values[metric.name]

    resumed, progress = _resume(folder / "checkpoints", jax.device_get(fresh))
    started -= progress.seconds["total"]  # As if it had never stopped.
    advancing = loop.advance(resumed, progress, all_stages, setup, job, validate)
    finished = _follow(advancing, progress, all_stages, setup, job, folder, started) or resumed

    models = _models_to_score(finished, setup)
    splits = {"validation": task.validation} | ({"test": task.test} if job.score_test else {})
    scores = {key: _scores(evaluate, variables, splits) for key, variables in models.items()}

    def write_outputs() -> None:
        _save_weights_and_plots(folder, jax.device_get(models), setup, progress)
        progress.seconds["total"] = time.perf_counter() - started
        record = _results(setup, progress, models["pruned"], scores)
        if setup.config.bits:
            record["packed_bytes"] = (folder / "pruned.packed").stat().st_size
        workdir.write(folder / "results.json", record)  # Last: it marks the run finished.

    cluster.on_leader(write_outputs)


def _resume(folder: Path, fresh: RunArrays) -> tuple[RunArrays, RunProgress]:
    """Returns the run of the newest checkpoint in `folder`, or else `fresh`, on the devices."""
    run = fresh

    def restore() -> dict[str, Any]:
        # `on_leader` passes only JSON on, so the arrays take another way to the other processes.
        nonlocal run
        run, record = checkpoint.restore(folder, fresh) or (fresh, {})
        return record

    progress = RunProgress(**cluster.on_leader(restore))
    if progress.step:
        log.say(f"Resuming from step {progress.step}.")
    return cluster.place(cluster.from_leader(run)), progress


def _follow(
    advancing: Iterator[RunArrays],
    progress: RunProgress,
    all_stages: list[Stage],
    setup: Setup,
    job: Job,
    folder: Path,
    started: float,
) -> RunArrays | None:
    """Logs the run as it advances, and saves it after each phase, in between, and at a signal.

    Returns the finished run, or None if it had no stage left.
    """

    def phase() -> str | None:
        return all_stages[progress.stage].phase if progress.stage < len(all_stages) else None

    def save(run: RunArrays) -> None:
        now = time.perf_counter()
        progress.seconds["total"] = now - started
        if phase() != "dense" and not (folder / "dense.npz").exists():
            save_variables(folder / "dense.npz", run.dense)
        checkpoint.save(folder / "checkpoints", progress.step, run, dataclasses.asdict(progress))
        progress.seconds["checkpoint"] += time.perf_counter() - now

    total_steps = sum(len(stage.rates) for stage in all_stages)
    saved_phase = phase()
    saved_at = time.perf_counter()
    run = None
    logging = log.training(folder, total_steps, setup.metric, job.tensorboard)
    with process.deferred_signals() as received, logging as show:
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
    table = admm.summary(jax.device_get(pruned["params"]), layers=task.layers)
    # A set, such as that of a low rank, need not have any zeros.
    notes = [note for note in table.notes if not (setup.sets and "Nothing is pruned" in note)]
    iterations = sum("iteration" in line for line in progress.history)
    convergence = {"iterations": iterations, "converged": progress.converged}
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
