"""The columns that the docs' tables of training runs can have.

A row is one setting, which was run with several seeds. A column turns those runs into a cell.
"""

import dataclasses
import statistics
from collections.abc import Callable

from experiments.config import find_experiment
from experiments.reporting.comparison import Results, spread

Runs = list[Results]  # The results of one setting, for each seed.
Column = Callable[[Runs], object]


def pruning_steps(run: Results) -> int:
    """Counts the steps after dense training."""
    return run["steps"]["admm"] + run["steps"]["retrain"]


def preset(runs: Runs) -> str:
    """Names the preset that is nearest to these runs' settings."""
    config = runs[0]["config"]
    presets = find_experiment(runs[0]["model"]).presets

    def differences(name: str) -> int:
        # A setting that is newer than the runs does not count.
        settings = dataclasses.asdict(presets[name])
        return sum(config[key] != settings[key] for key in settings.keys() & config.keys())

    return min(presets, key=differences)


def aids(runs: Runs) -> str:
    """Lists what helped the training, beside the method."""
    config = runs[0]["config"]
    used = _augmentations(config)
    if config.get("distill"):
        used.append("distillation")
    if config.get("weight_noise"):
        used.append("weight noise")
    return ", ".join(used) or "none"


def _augmentations(config: Results) -> list[str]:
    used = []
    if config.get("rotation") or config.get("zoom"):
        used.append("affine")
    elif config["shift"]:
        used.append("shift")
    if config["flip"]:
        used.append("flip")
    return used


def _span(values: list[int]) -> str:
    if min(values) == max(values):
        return f"{values[0]:,}"
    return f"{min(values):,} to {max(values):,}"


def _accuracy(model: str, split: str = "test") -> Column:
    """Returns the column of the accuracy of a run's "dense" model, its "pruned" one, or another."""
    return lambda runs: spread([run.get(model, {}).get(f"{split}_accuracy") for run in runs])


def _gain_over(model: str) -> Column:
    """Returns the column of the points of test accuracy by which the final model beats another."""

    def column(runs: Runs) -> str:
        gains = [run["pruned"]["test_accuracy"] - run[model]["test_accuracy"] for run in runs]
        return f"{100 * statistics.mean(gains):+.2f}"

    return column


def _sum_over_layers(count: str) -> Column:
    def total(run: Results) -> int:
        return sum(layer[count] for layer in run["layers"].values())

    return lambda runs: _span([total(run) for run in runs])


def _packed_bytes(runs: Runs) -> str:
    if not runs[0]["config"]["bits"]:
        return ""
    return _span([run["packed_bytes"] for run in runs])


def _rho(runs: Runs) -> str:
    if runs[0]["method"] != "admm":
        return ""
    config = runs[0]["config"]
    if config.get("steer_rho"):
        return f"steered from {config['rho']}"
    if config["rho"] == config["rho_final"]:
        return f"fixed at {config['rho']}"
    return f"{config['rho']} to {config['rho_final']}"


COLUMNS: dict[str, Column] = {
    "Model": lambda runs: runs[0]["model"],
    "Method": lambda runs: runs[0]["method"],
    "Compression": lambda runs: f"{min(run['compression'] for run in runs):.1f}×",
    "Weights": _sum_over_layers("kept"),
    "MACs": _sum_over_layers("macs_kept"),
    "Bytes": _packed_bytes,
    "Augmentation": lambda runs: ", ".join(_augmentations(runs[0]["config"])) or "none",
    "Distillation": lambda runs: "yes" if runs[0]["config"].get("distill") else "no",
    "Weight noise": lambda runs: str(runs[0]["config"].get("weight_noise") or "none"),
    "ρ": _rho,
    "Rate": lambda runs: f"{runs[0]['config']['prune_learning_rate']:g}",
    "Rate decay": lambda runs: f"{runs[0]['config']['prune_rate_decay']:g}",
    "L2": lambda runs: f"{runs[0]['config']['l2']:g}",
    "Preset": preset,
    "Seeds": len,
    "Iterations": lambda runs: _span([run["admm"]["iterations"] for run in runs]),
    "Converged": lambda runs: f"{sum(run['admm']['converged'] for run in runs)} of {len(runs)}",
    "Steps": lambda runs: _span([pruning_steps(run) for run in runs]),
    "Dense": _accuracy("dense"),
    "After ADMM": _accuracy("admm"),
    "After the cut": _accuracy("cut"),
    "Final": _accuracy("pruned"),
    "Validation": _accuracy("pruned", "validation"),
    "Final − dense": _gain_over("dense"),
    "Retrained": _accuracy("unquantized"),
    "Rounded": _accuracy("rounded"),
    "Final − retrained": _gain_over("unquantized"),
    "Each seed": lambda runs: ", ".join(spread([run["pruned"]["test_accuracy"]]) for run in runs),
}
