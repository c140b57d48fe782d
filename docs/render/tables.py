"""The manual's tables, from the records in docs/results.

A study is a file NAME.jsonl, with the results.json of one run on each line. A benchmark is a file
NAME.json, with the rows that `benchmark --output` or `compare_gguf --output` wrote.
"""

import json
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

from experiments.reporting import comparison, gguf_results
from experiments.task import ACCURACY, Metric

Record = dict[str, Any]  # The results.json of one run.
Rows = list[dict[str, Any]]

RESULTS = Path(__file__).parents[1] / "results"

# The command of each row, with its study and the settings that tell its runs from the others there.
LENETS: dict[str, tuple[str, dict[str, Any]]] = {
    "lenet5": ("paper", {}),
    "lenet300": ("paper", {}),
    "lenet5 --preset=record": ("record", {"compression": 500, "admm_iterations": 800}),
    "lenet5 --preset=record --admm_iterations=300 --narrow_steps=0": (
        "record",
        {"compression": 500, "admm_iterations": 300},
    ),
    "lenet5 --preset=record --admm_iterations=300 --compression=1000": (
        "record",
        {"compression": 1000},
    ),
    "lenet5 --preset=plain": ("record", {"compression": 350}),
    "lenet5 --preset=fast": ("small", {"bits": 0}),
    "lenet5 --preset=tiny": ("small", {"bits": 4}),
    "lenet300 --preset=record": ("record", {}),
    "lenet300 --preset=record --prune_learning_rate=1e-2": ("tuned", {}),
}
_BITS = Metric("bits_per_byte")
_SHORT = {"steps_per_iteration": 8}
_ADAM = _SHORT | {"optimizer": "adam"}
_SECOND_ORDER = _SHORT | {"optimizer": "second_order"}
# The methods on the transformer, with the settings that tell their runs apart.
FORMS: dict[str, dict[str, Any]] = {
    "the paper's ADMM": {"rho": "1e-3"},
    "gradual, magnitude": _ADAM | {"method": "gradual", "score": "magnitude"},
    "gradual, saliency": _ADAM | {"method": "gradual", "score": ""},
    "gradual, saliency, second_order": _SECOND_ORDER | {"method": "gradual"},
    "ADMM, default form": _ADAM | {"method": "admm", "rho": ""},
    "ADMM, second_order": _SECOND_ORDER | {"method": "admm"},
}
_LENET_FORMS = {
    "ADMM": ("admm", "adam"),
    "Gradual": ("gradual", "adam"),
    "ADMM, second_order": ("admm", "second_order"),
    "Gradual, second_order": ("gradual", "second_order"),
}
_BUDGETS = {
    "transformer": {"20%": "20%", "2:4": "2:4", "20% of 4×4 blocks": "blocks4x4:20%"},
    "convolutional": {
        "1%": "1%",
        "2:4": "fc*:2:4,conv2:2:4",
        "blocks": "fc1:blocks4x4:2%,conv2:blocks4x2:10%",
    },
}
_METHODS = {"admm": "ours", "osscar": "OSSCAR", "magnitude": "magnitude", "sparsegpt": "SparseGPT"}
# In the results of `hub`, these name ONNX Runtime's int8 and the file that a search chose.
_DYNAMIC_INT8 = "dense, int8"
_CHOICE = "pruned, int8"
_GGUF_FILES = {  # The plot has the smallest model's other sizes.
    ("SmolLM2-135M-Instruct", "IQ4_NL"),
    ("SmolLM2-135M-Instruct", "92 MB"),
    ("SmolLM2-360M-Instruct", "IQ4_NL"),
    ("SmolLM2-1.7B-Instruct", "Q3_K"),
}


def study(name: str, **settings: Any) -> list[Record]:
    """Returns those runs of a study that have these settings."""
    found = []
    for line in (RESULTS / f"{name}.jsonl").read_text().splitlines():
        run = json.loads(line)
        config = run["config"] | {"model": run["model"]}
        if all(config[key] == value for key, value in settings.items()):
            found.append(run)
    return found


def benchmark(name: str) -> Rows:
    return json.loads((RESULTS / f"{name}.json").read_bytes())


def lenet_runs(command: str, method: str = "admm") -> list[Record]:
    """Returns the seeds of a row of `LENETS`."""
    name, settings = LENETS[command]
    return study(name, model=command.split()[0], method=method, **settings)


def most_steps(runs: list[Record]) -> int:
    """Counts the steps after dense training, in the longest of these runs."""
    return max(run["steps"]["admm"] + run["steps"]["retrain"] for run in runs)


def _accuracy(runs: list[Record], stage: str = "pruned") -> str:
    """Gives the mean test accuracy in percent, with its standard deviation over several seeds."""
    accuracies = [run[stage]["test_accuracy"] for run in runs]
    return comparison.spread(accuracies, ACCURACY) if runs else ""


def lenets() -> Rows:
    rows = []
    for command in LENETS:
        runs = lenet_runs(command)
        rivals = lenet_runs(command, "gradual")
        rows.append(
            {
                "Command": f"`{command}`",
                "Size": _size(runs),
                "Dense": _accuracy(runs, "dense"),
                "ADMM": _accuracy(runs),
                "Gradual": _accuracy(rivals),
                "Its flags": _changed_flags(runs[0], rivals[0]) if rivals else "",
            }
        )
    return rows


def _changed_flags(base: Record, other: Record) -> str:
    """Gives the numbers in which another run's recipe differs. An unrecorded one was 0."""
    changed = []
    for key, value in other["config"].items():
        if isinstance(value, float) and value != base["config"].get(key, 0):
            changed.append(f"`--{key}={value:g}`")
    return " ".join(changed)


def _size(runs: list[Record]) -> str:
    """Gives the worst seed's size, in the unit that its preset aims at."""
    config = runs[0]["config"]
    if config.get("bits"):
        return f"{max(run['packed_bytes'] for run in runs):,} bytes"
    if config["keep"].startswith("macs"):
        macs = [sum(layer["macs_kept"] for layer in run["layers"].values()) for run in runs]
        return f"{max(macs):,} MACs"
    return f"{min(run['compression'] for run in runs):.1f}×"


def tuned(name: str, keep: str, **settings: Any) -> list[Record]:
    """Returns all seeds of the trial that did best on validation data with seed 0."""
    trials = study(name, keep=keep, seed=0, **settings)
    best = min(trials, key=lambda run: lost(run, "validation"))
    recipe = {key: value for key, value in best["config"].items() if key != "seed"}
    return study(name, **recipe)


def lost(run: Record, split: str = "test") -> float:
    """Returns what pruning has cost: bits for each byte, or points of accuracy."""
    metric = _BITS if run["model"] == "transformer" else ACCURACY
    return metric.drop(*(run[model][f"{split}_{metric.name}"] for model in ("dense", "pruned")))


def _lost(runs: list[Record]) -> str:
    losses = [lost(run) for run in runs]
    digits = 3 if runs[0]["model"] == "transformer" else 2
    deviation = f" ± {statistics.stdev(losses):.{digits}f}" if len(runs) > 1 else ""
    return f"{statistics.mean(losses):.{digits}f}{deviation}"


def defaults() -> Rows:
    """Sets the default form under Adam beside gradual pruning with its best score."""
    rows = []
    for name, budgets in _BUDGETS.items():
        for title, keep in budgets.items():
            same = {"optimizer": "adam", "rho": ""} | (_SHORT if name == "transformer" else {})
            ours = tuned(name, keep, method="admm", **same)
            rival = tuned(name, keep, method="gradual", **same)
            score = rival[0]["config"]["score"] or "saliency"
            cells = {"ADMM": _lost(ours), "Gradual": _lost(rival), "Its score": score}
            rows.append({"Model": ours[0]["model"], "Kept": title} | cells)
    return rows


def lenet_forms() -> Rows:
    """Has the test accuracy of each method's best trial on validation data, and their number."""
    rows: dict[tuple[str, float, int], dict[str, Any]] = {}
    for run in study("forms", rho=""):
        same = {key: run["config"][key] for key in ("compression", "admm_iterations")}
        row = {"Model": run["model"], "Size": _size([run]), "Steps": most_steps([run])}
        for title, (method, optimizer) in _LENET_FORMS.items():
            trials = study("forms", model=run["model"], method=method, optimizer=optimizer, **same)
            trials.sort(key=lambda trial: lost(trial, "validation"))
            row[title] = f"{_accuracy(trials[:1])} ({len(trials)})" if trials else ""
        rows[run["model"], *same.values()] = row
    return [rows[key] for key in sorted(rows)]


def changes() -> Rows:
    by_method = {title: tuned("transformer", "20%", **each) for title, each in FORMS.items()}
    by_method["gradual, saliency, 1.75 times the steps"] = study(
        "transformer", steps_per_iteration=14
    )
    return [{"Method": title, "Bits lost": _lost(runs)} for title, runs in by_method.items()]


def distillation() -> Rows:
    """Has the trial of each method that did best on validation data."""
    best: dict[tuple[str, str], dict[str, Any]] = {}
    for row in benchmark("distillation"):
        key = row["Kept"], row["Method"]
        if key not in best or row["validation"] < best[key]["validation"]:
            best[key] = row
    columns = ("Kept", "Method", "rotten_tomatoes", "news", "CPU s")
    return [{column: row[column] for column in columns} for row in best.values()]


def finetune() -> Rows:
    rows = []
    for run in study("finetune"):
        config, scores = run["config"], run["pruned"]
        title = {"admm": "ADMM", "oneshot": "`llama --keep`"}.get(run["method"], run["method"])
        row = {"Method": f"{title}, {config['optimizer']}"}
        row["validation"] = f"{scores['validation_perplexity']:.1f}"
        for text, key in {"mixed": "", "speeches": "_speeches", "news": "_news"}.items():
            row[text] = f"{scores[f'test_perplexity{key}']:.1f}"
        rows.append(row | {"Minutes": round(run["seconds"]["total"] / 60)})
    return rows


def rho() -> Rows:
    rows = []
    for run in sorted(study("rho"), key=lambda run: float(run["config"]["rho"])):
        rows.append(
            {
                "`--rho`": run["config"]["rho"],
                "`--rho_final`": run["config"]["rho_final"],
                "Converged": "yes" if run["admm"]["converged"] else "no",
                "After the cut": _accuracy([run], "cut"),
                "Retrained": _accuracy([run]),
            }
        )
    return rows


def fashion_mnist() -> Rows:
    rows = []
    for run in study("channels") + study("fashion"):
        rows.append(
            {
                "Model": run["model"],
                "Method": run["method"],
                "Dense": _accuracy([run], "dense"),
                "Final": _accuracy([run]),
            }
        )
    return rows


def bits() -> Rows:
    rows = []
    for model in ("lenet5", "lenet300"):
        runs = study("bits", model=model)
        rows.append(
            {
                "Model": model,
                "Floats": _accuracy(runs, "unquantized"),
                "Rounded": _accuracy(runs, "rounded"),
                "ADMM": _accuracy(runs),
            }
        )
    return rows


def export_speed() -> Rows:
    """Has a row for each pruned model, and a column for each runtime."""
    by_model: dict[str, dict[str, Any]] = {}
    for network, name in (("lenet5", "inference"), ("resnet20", "resnet")):
        for row in benchmark(name):
            preset, runtime = row["Model"].split(", ")
            if preset != "dense":
                model = f"{network}-{preset}"
                cells = by_model.setdefault(model, {"Model": model})
                cells[runtime] = (
                    f"{row['Speed-up, batches']:#.3g} ({row['Speed-up, one image']:#.3g})"
                )
    return list(by_model.values())


def footprint() -> Rows:
    columns = ("Model", "Flash kB", "RAM kB", "Instructions")
    return [{column: row[column] for column in columns} for row in benchmark("footprint")]


def _scores(run: Record, model: str) -> dict[str, float]:
    """Returns a model's figures on the text that a run of `hub` calibrated on."""
    first_text = next(iter(run["scores"].values()))
    return first_text["models"][model]


def _speed_up(run: Record, model: str) -> float:
    return _scores(run, "dense")["ms"] / _scores(run, model)["ms"]


def searches() -> Rows:
    rows = []
    for run in study("search"):
        first_text = next(iter(run["scores"].values()))
        low, high = first_text["intervals"][_CHOICE]["agreement"]
        agreement = _scores(run, _CHOICE)["agreement"]
        rivals_agreement = _scores(run, _DYNAMIC_INT8)["agreement"]
        rows.append(
            {
                "Model": run["model"].rpartition("/")[2],
                "Texts": ", ".join(run["scores"]),
                "Limit": f"{run['search']['limit']:.0%}",
                "Kept": run["config"]["keep"].removeprefix("structured:"),
                "Agreement": f"{agreement:.1%} ({100 * low:.1f}–{100 * high:.1f})",
                "Speed-up": _speed_up(run, _CHOICE),
                "Dynamic: agreement": f"{rivals_agreement:.1%}",
                "Dynamic: speed-up": _speed_up(run, _DYNAMIC_INT8),
            }
        )
    return rows


def sizes() -> Rows:
    """Has the choice of each run with --megabytes, and the two files in int8 of the first."""
    first, *_ = runs = study("sizes")
    files = [(first, _DYNAMIC_INT8, "ONNX Runtime's int8"), (first, "unpruned, int8", "our int8")]
    for run in runs:
        trimmed = ", trimmed" if run["config"]["trim_vocabulary"] else ""
        files.append((run, _CHOICE, run["search"]["choice"] + trimmed))
    rows = []
    for run, model, title in files:
        row = {"File": title, "MB": f"{run['models'][model]['bytes'] / 1e6:.1f}"}
        row |= dict.fromkeys(first["scores"], "")
        for text, scores in run["scores"].items():
            figures = scores["models"][model]
            row[text] = f"{figures['cosine']:.4f} ({figures['agreement']:.1%})"
        rows.append(row)
    return rows


def heads_and_channels() -> Rows:
    """Has a row for each method and budget, at the end of its run."""
    rows = []
    for keep in ("50%", "25%"):
        for method, title in _METHODS.items():
            for run in study("hub", keep=f"structured:{keep}", method=method):
                row = {"Kept": keep, "Method": title}
                for text, scores in run["scores"].items():
                    figures = scores["models"]["pruned"]
                    row[text] = f"{100 * figures['accuracy']:.2f} ({figures['KL']:.3f})"
                rows.append(row | {"Speed-up": _speed_up(run, "pruned")})
    return rows


def gguf() -> Rows:
    """Has our files alone, since each figure comes with its ratio to llama.cpp's."""
    rows = []
    for row in benchmark("gguf"):
        if (row["Model"], row["Type"]) in _GGUF_FILES and row[gguf_results.RATIO] is not None:
            _, size, _ = row["Model"].split("-")
            rows.append(row | {"Model": size})
    rows.sort(key=lambda row: row["MB"])
    return gguf_results.table(rows, labels=("Model", "Type", "Method"))


def language() -> Rows:
    """Has each method's perplexity over the dense model's, on each text."""
    rows = []
    for run in study("language"):
        row = {"Method": _METHODS[run["method"]]}
        for text, scores in run["scores"].items():
            models = scores["models"]
            row[text] = models["pruned"]["perplexity"] / models["dense"]["perplexity"]
        rows.append(row)
    return rows


def headlines() -> Rows:
    """Sets one figure of each main claim beside its strongest rival's."""
    lines: list[tuple[str, object, str]] = []  # The task, our figure and the rival's.
    ours, rival = (
        _lost(tuned("transformer", "20%", **FORMS[title]))
        for title in ("ADMM, second_order", "gradual, saliency, second_order")
    )
    lines.append(("A small transformer, 20% kept: bits lost", ours, f"{rival}, gradual"))
    for title, command in {
        "LeNet-5, the paper's 40×": "lenet5",
        "LeNet-5, 500×": "lenet5 --preset=record",
        "LeNet-300-100, 150×": "lenet300 --preset=record --prune_learning_rate=1e-2",
    }.items():
        gradual = _accuracy(lenet_runs(command, "gradual"))
        lines.append((f"{title}: accuracy", _accuracy(lenet_runs(command)), f"{gradual}, gradual"))

    pruned = _accuracy(study("channels", method="admm"))
    thin = _accuracy(study("channels", model="resnet20_thin"))
    lines.append(("ResNet-20, half its channels: accuracy", pruned, f"{thin}, trained thin"))

    search = study("search")[0]
    dynamic = f"{_speed_up(search, _DYNAMIC_INT8):.2f}, ONNX Runtime's int8"
    lines.append(("DistilBERT, 97% agreement: speed-up", _speed_up(search, _CHOICE), dynamic))

    kl = {}
    for row in benchmark("gguf"):
        if (row["Model"], row["Type"], row["Text"]) == ("SmolLM2-135M-Instruct", "IQ4_NL", "news"):
            kl[row["Method"]] = row["KL"]
    llama_cpp = kl[gguf_results.SAME_TYPES + gguf_results.WITH_IMPORTANCE]
    rivals = f"{llama_cpp:.4f}, llama.cpp; {kl['GPTQ']:.4f}, GPTQ"
    lines.append(("SmolLM2-135M, IQ4_NL: KL divergence", kl["ADMM"], rivals))
    return [{"Task": task, "Ours": ours, "Rival": rival} for task, ours, rival in lines]


# Any other name in a page stands for a benchmark's table, as it was recorded.
TABLES: dict[str, Callable[[], Rows]] = {
    table.__name__: table
    for table in (
        lenets,
        lenet_forms,
        defaults,
        changes,
        distillation,
        finetune,
        rho,
        fashion_mnist,
        bits,
        export_speed,
        footprint,
        searches,
        sizes,
        heads_and_channels,
        gguf,
        language,
        headlines,
    )
}
