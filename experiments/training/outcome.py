"""What a finished run leaves: its scores, its weights, its plots and results.json."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import admm
from admm import Layers, extend
from admm.jobs import workdir
from experiments.config import Config
from experiments.data.dataset import Dataset, Split
from experiments.flags import budgets
from experiments.flags.budgets import Scope
from experiments.models import variables
from experiments.models.variables import Variables
from experiments.reporting import plots
from experiments.training import feed, transitions
from experiments.training.loop import Progress, Run


def models_to_score(run: Run, config: Config, scope: Scope) -> dict[str, Variables]:
    """Returns the model at each point of the run that results.json scores, by its key there."""
    models = {"dense": run.dense, "pruned": run.state.variables}
    if config.method == "admm":
        keep = budgets.final(config, run.dense["params"], scope)
        models["admm"] = run.uncut
        models["cut"] = transitions.as_if_cut(run.uncut, run.state.dual, keep, scope)
    if run.unquantized:
        models["unquantized"] = run.unquantized
        models["rounded"] = _rounded(run.unquantized, config.bits, scope)
    return models


def scores(
    predict: Callable[[Variables, np.ndarray], np.ndarray],
    model: Variables,
    splits: dict[str, Split],
) -> dict[str, float]:
    """Returns "validation_accuracy", "validation_loss" and so on, for each of `splits`."""
    found = {}
    for name, split in splits.items():
        logits = predict(model, split.images)
        for measure, value in feed.scores(logits, split.labels).items():
            found[f"{name}_{measure}"] = value
    return found


def save_weights_and_plots(
    folder: Path, models: dict[str, Variables], layers: Layers, config: Config, progress: Progress
) -> None:
    models = jax.device_get(models)
    variables.save(folder / "pruned.npz", models["pruned"])
    if config.bits:
        variables.save(folder / "pruned.packed", models["pruned"])
    params = {name: model["params"] for name, model in models.items()}
    matrices = list(extend.resolve(params["dense"], 1.0, layers).leaves)
    plots.draw_run(folder, progress.history, params, matrices)


def collect(
    name: str,
    layers: Layers,
    data: Dataset,
    config: Config,
    progress: Progress,
    pruned: Variables,
    accuracies: dict[str, dict[str, float]],
) -> dict[str, Any]:
    """Returns the content of results.json. `accuracies` has the `scores` of `models_to_score`."""
    table = admm.summary(jax.device_get(pruned["params"]), layers=layers)
    iterations = sum("iteration" in line for line in progress.history)
    convergence = {"iterations": iterations, "converged": progress.converged}
    return {
        "model": name,
        "dataset": data.name,
        "image_shape": data.image_shape,
        "classes": data.classes,
        "class_names": data.class_names,
        "inputs": "pixel / 255" if data.train.images.dtype == np.uint8 else "as stored",
        "method": config.method,
        "seed": config.seed,
        "config": dataclasses.asdict(config),
        "compression": table.compression if math.isfinite(table.compression) else None,
        "layers": {layer: row._asdict() for layer, row in table.layers.items()},
        "warnings": table.notes,
        **accuracies,
        "admm": convergence | accuracies.get("admm", {}),
        "steps": progress.steps,
        "seconds": {phase: round(seconds, 2) for phase, seconds in progress.seconds.items()},
        **workdir.environment(),
    }


def _rounded(model: Variables, bits: int, scope: Scope) -> Variables:
    """The baseline for quantizing: the nearest levels, with no equalizing and no training."""
    params = model["params"]
    matrices = extend.resolve(params, 1.0, scope.layers).leaves
    params = extend.map_at(matrices, lambda _, w: extend.rounded(w, bits), params)
    return {**model, "params": params}
