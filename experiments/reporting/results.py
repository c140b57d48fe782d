"""The content of results.json, and how it is printed."""

import dataclasses
import importlib.metadata
import math
import platform
from typing import Any

import flax.linen as nn
import jax

import admm
from admm.table import Row, Summary
from experiments.config import Config
from experiments.data.dataset import Dataset
from experiments.models import variables
from experiments.training.loop import Progress


def collect(
    name: str,
    model: nn.Module,
    data: Dataset,
    config: Config,
    progress: Progress,
    pruned: variables.Variables,
    accuracies: dict[str, dict[str, float]],
) -> dict[str, Any]:
    table = admm.summary(pruned["params"], variables.uses(model, data.image_shape))
    iterations = sum("iteration" in line for line in progress.history)
    packages = ("jax", "jaxlib", "flax", "optax", "numpy")
    return {
        "model": name,
        "dataset": data.name,
        "image_shape": data.image_shape,
        "classes": data.classes,
        "method": config.method,
        "seed": config.seed,
        "config": dataclasses.asdict(config),
        "compression": table.compression if math.isfinite(table.compression) else None,
        "layers": {layer: row._asdict() for layer, row in table.layers.items()},
        "warnings": table.notes,
        **accuracies,
        "admm": {"iterations": iterations, "converged": progress.converged}
        | accuracies.get("admm", {}),
        "steps": progress.steps,
        "seconds": {phase: round(seconds, 2) for phase, seconds in progress.seconds.items()},
        "versions": {"python": platform.python_version()}
        | {package: importlib.metadata.version(package) for package in packages},
        "devices": [device.device_kind for device in jax.devices()],
    }


def describe(results: dict[str, Any]) -> str:
    """Returns the paper's table, with the accuracies below it."""
    rows = {layer: Row(**row) for layer, row in results["layers"].items()}
    lines = ["", str(Summary(rows, tuple(results["warnings"]))), ""]
    convolutions = {name: row for name, row in rows.items() if row.macs > row.weights}
    if convolutions:
        part = Summary(convolutions)
        fewer_macs = part.total.macs / max(part.total.macs_kept, 1)
        lines.append(
            f"Convolutions: {part.compression:.1f}× fewer weights, {fewer_macs:.1f}× fewer MACs."
        )
    if results["method"] == "admm":
        iterations = results["admm"]["iterations"]
        lines.append(
            f"ADMM converged after {iterations} iterations."
            if results["admm"]["converged"]
            else f"ADMM did not converge in {iterations} iterations; try a larger --rho_final."
        )
    labels = {"dense": "dense", "admm": "after ADMM", "cut": "after the cut", "pruned": "final"}
    accuracies = [
        f"{label} {results[key]['test_accuracy']:.2%}"
        for key, label in labels.items()
        if "test_accuracy" in results.get(key, {})
    ]
    lines.append(f"Test accuracy on {results['dataset']}: {', '.join(accuracies)}.")
    lines.append(f"Took {results['seconds']['total']:.0f} s.")
    return "\n".join(lines)
