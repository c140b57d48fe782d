"""The docs' tables, from the runs and benchmarks that are recorded in docs/results."""

import dataclasses
import json
import re
import statistics
from collections.abc import Callable
from pathlib import Path

from experiments.config import METHODS, find_experiment
from experiments.reporting import markdown, pretrained, reference
from experiments.reporting.comparison import Results, spread
from experiments.reporting.results import describe
from experiments.runs import legacy

Runs = list[Results]  # One setting, by seed.


def _accuracy(which: str, split: str = "test") -> Callable[[Runs], str]:
    def column(runs: Runs) -> str:
        values = [run.get(which, {}).get(f"{split}_accuracy") for run in runs]
        return "" if None in values else spread(values)

    return column


def _span(values: list[int]) -> str:
    return f"{min(values):,}" + (f" to {max(values):,}" if len(set(values)) > 1 else "")


def _gap(runs: Runs, before: str = "dense") -> str:
    gaps = [run["pruned"]["test_accuracy"] - run[before]["test_accuracy"] for run in runs]
    return f"{100 * statistics.mean(gaps):+.2f}"


def _rho(runs: Runs) -> str:
    if runs[0]["method"] != "admm":
        return ""
    first, last = runs[0]["config"]["rho"], runs[0]["config"]["rho_final"]
    return f"fixed at {first}" if first == last else f"{first} to {last}"


def _preset(runs: Runs) -> str:
    """Names the preset that is nearest to these runs' settings."""
    config, presets = runs[0]["config"], find_experiment(runs[0]["model"]).presets

    def changes(name: str) -> int:
        return sum(config.get(k, v) != v for k, v in dataclasses.asdict(presets[name]).items())

    return min(presets, key=changes)


def _augmentation(runs: Runs) -> str:
    config = runs[0]["config"]
    moves = "affine" if config.get("rotation") or config.get("zoom") else "shift"
    used = {moves: moves == "affine" or config["shift"], "flip": config["flip"]}
    return ", ".join(filter(used.get, used)) or "none"


def _aids(runs: Runs) -> str:
    names = {"distill": "distillation", "weight_noise": "weight noise"}
    used = [_augmentation(runs), *(names[key] for key in names if runs[0]["config"].get(key))]
    return ", ".join(aid for aid in used if aid != "none") or "none"


def _total(count: str) -> Callable[[Runs], str]:
    return lambda runs: _span([sum(row[count] for row in run["layers"].values()) for run in runs])


COLUMNS: dict[str, Callable[[Runs], object]] = {
    "Model": lambda runs: runs[0]["model"],
    "Method": lambda runs: runs[0]["method"],
    "Compression": lambda runs: f"{min(run['compression'] for run in runs):.1f}×",
    "Weights": _total("kept"),
    "MACs": _total("macs_kept"),
    "Bytes": lambda runs: (
        _span([r["packed_bytes"] for r in runs]) if runs[0]["config"]["bits"] else ""
    ),
    "Augmentation": _augmentation,
    "Distillation": lambda runs: "yes" if runs[0]["config"].get("distill") else "no",
    "Weight noise": lambda runs: str(runs[0]["config"].get("weight_noise") or "none"),
    "ρ": _rho,
    "Rate": lambda runs: f"{runs[0]['config']['prune_learning_rate']:g}",
    "Rate decay": lambda runs: f"{runs[0]['config']['prune_rate_decay']:g}",
    "L2": lambda runs: f"{runs[0]['config']['l2']:g}",
    "Preset": _preset,
    "Seeds": len,
    "Iterations": lambda runs: _span([run["admm"]["iterations"] for run in runs]),
    "Converged": lambda runs: f"{sum(run['admm']['converged'] for run in runs)} of {len(runs)}",
    "Steps": lambda runs: _span([run["steps"]["admm"] + run["steps"]["retrain"] for run in runs]),
    "Dense": _accuracy("dense"),
    "After ADMM": _accuracy("admm"),
    "After the cut": _accuracy("cut"),
    "Final": _accuracy("pruned"),
    "Validation": _accuracy("pruned", "validation"),
    "Final − dense": _gap,
    "Retrained": _accuracy("unquantized"),
    "Rounded": _accuracy("rounded"),
    "Final − retrained": lambda runs: _gap(runs, "unquantized"),
    "Each seed": lambda runs: ", ".join(spread([run["pruned"]["test_accuracy"]]) for run in runs),
}


def _first_output(results: Path) -> str:
    """What `./run.sh` printed at its end, without the time."""
    printed = describe(settings(results / "paper.jsonl")[0][0]).strip().splitlines()
    return "\n".join(["```text", *printed[:-1], "```"])


def _hub_output(results: Path) -> str:
    first = pretrained.by_setting(results / "hub.jsonl", "text classifier")[0][0]
    return f"```text\n{pretrained.describe_hub(first)}\n```"


_TEXTS: dict[str, Callable[[Path], str]] = {
    "api": lambda _: reference.markdown(),
    "output": _first_output,
    "hub_output": _hub_output,
}


def render(page: str, results: Path) -> str:
    """Returns `page` with each marked table filled in from the folder `results`."""

    def fill(match: re.Match[str]) -> str:
        source, _, columns = match[1].partition(": ")
        name, _, method = source.partition(" ")
        if name in _TEXTS:
            return f"<!-- {name} -->\n{_TEXTS[name](results)}\n<!-- end -->"
        if name == "headlines":
            rows = _headlines(results)
        elif name == "llama":
            rows = pretrained.by_budget(results / "llama.jsonl", columns.split(", "), method)
        elif name == "language":
            rows = pretrained.language(results / "language.jsonl")
        elif name == "hub":
            rows = pretrained.hub(results / "hub.jsonl", method, columns.split(", "))
        elif columns:
            rows = [
                {column: COLUMNS[column](runs) for column in columns.split(", ")}
                for runs in settings(results / f"{name}.jsonl")
                if method in ("", runs[0]["method"]) and not legacy.is_earlier_preset(_preset(runs))
            ]
        else:
            rows = json.loads((results / f"{name}.json").read_bytes())
        return f"<!-- {match[1]} -->\n{markdown.table(rows)}\n<!-- end -->"

    return re.sub(
        r"^<!-- ([^\n]+) -->$.*?^<!-- end -->", fill, page, flags=re.DOTALL | re.MULTILINE
    )


def presets(results: Path) -> dict[tuple[str, str, str], Runs]:
    """Returns the runs behind the README's table, by model, preset and method."""
    found: dict[tuple[str, str, str], Runs] = {}
    # The first counts: the lowest compression is the preset's own, and tuned baselines come first.
    for study in ("paper", "tuned", "record", "small"):
        for runs in settings(results / f"{study}.jsonl"):
            if study != "tuned" or runs[0]["method"] != "admm":
                found.setdefault((runs[0]["model"], _preset(runs), runs[0]["method"]), runs)
    return found


def _headlines(results: Path) -> list[dict[str, object]]:
    """Has a row for each preset as it comes, beside gradual pruning where that was run."""
    speed = {row["Model"]: row for row in json.loads((results / "inference.json").read_bytes())}
    by_name = presets(results)
    rows: list[dict[str, object]] = []
    for model, preset, method in sorted(by_name, key=lambda name: name[0] != "lenet5"):
        if method != "admm" or legacy.is_earlier_preset(preset):
            continue
        runs, rival = by_name[model, preset, method], by_name.get((model, preset, "gradual"))
        if runs[0]["config"].get("bits"):
            result = f"at most {max(run['packed_bytes'] for run in runs):,} bytes"
        elif runs[0]["config"]["keep"].startswith("macs"):
            batches, one = (
                speed[f"{preset}, C"][f"Speed-up, {n}"] for n in ("batches", "one image")
            )
            result = f"C: {batches:.0f}× as fast, {one:.0f}× for one image"
        else:
            result = f"{COLUMNS['Compression'](runs)} fewer weights"
        rows.append(
            {
                "`./run.sh`": f"`{model}{f' --preset={preset}' * (preset != 'paper')}`",
                "Result": result,
                "Aids": _aids(runs),
                "Dense": COLUMNS["Dense"](runs),
                "ADMM": COLUMNS["Final"](runs),
                "Baseline": COLUMNS["Final"](rival) if rival else "",
            }
        )
    others = pretrained.hub_headlines(results / "hub.jsonl")
    others += pretrained.language_headlines(results / "language.jsonl")
    return [*rows, *(dict(zip(rows[0], cells, strict=True)) for cells in others)]


def settings(path: Path) -> list[Runs]:
    """Groups a study's runs by everything but the seed."""

    def order(run: Results) -> tuple[object, ...]:
        config = run["config"]
        return (
            run["model"] != "lenet5",
            -config["shift"],
            config["compression"],
            config["steps_per_iteration"],
            METHODS.index(run["method"]),
            run["seed"],
        )

    groups: dict[str, Runs] = {}
    for run in sorted(map(json.loads, path.read_text().splitlines()), key=order):
        setting = (
            run["model"],
            legacy.with_newer_settings(run["config"]) | {"seed": None, "init_from": None},
        )
        groups.setdefault(repr(setting), []).append(run)
    return list(groups.values())
