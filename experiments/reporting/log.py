"""What a run says on the console, in metrics.jsonl and to TensorBoard, and the table at its end."""

import contextlib
import json
import shutil
import sys
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import tqdm

from admm import Summary, extend
from experiments.task import Metric

Line = dict[str, Any]  # One line of metrics.jsonl.
Results = dict[str, Any]  # As in results.json.

_PROFILED_CHUNKS = range(3, 5)
_FREE_POINTS = 0.2  # What a free cut may lose of a share: about what 5,000 examples resolve.
_FREE_SHARE = 0.01  # What it may lose of any other metric, relative to its value.
# The models that a run may have scored, by their keys in its results, in the order of their making.
_MODEL_LABELS = {
    "dense": "dense",
    "admm": "after ADMM",
    "cut": "after the cut",
    "unquantized": "retrained",
    "rounded": "if rounded",
    "pruned": "final",
}


def say(text: str) -> None:
    """Prints from process 0 alone, above any progress bar."""
    if jax.process_index() == 0:
        tqdm.tqdm.write(text)
        sys.stdout.flush()


@contextlib.contextmanager
def plain_warnings(advice: Mapping[type[Warning], str] | None = None) -> Iterator[None]:
    """Shows each warning once, as a line of the log, with the `advice` for its first class."""
    shown = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            fitting = [text for kind, text in (advice or {}).items() if isinstance(message, kind)]
            say(" ".join([f"Warning: {message}", *fitting[:1]]))

    with warnings.catch_warnings():
        warnings.showwarning = show
        # The final table reports emptied layers; on the way there, they may fill again.
        warnings.filterwarnings("ignore", "The budget leaves no weight")
        yield


@contextlib.contextmanager
def training(
    folder: Path, total_steps: int, metric: Metric, tensorboard: bool
) -> Iterator[Callable[[list[Line], int], None]]:
    """Yields `show(history, step)`, which logs the lines of `history` that are new.

    The files start empty, and the first call refills them from the checkpoint's history. So lines
    that were logged after the last checkpoint never appear twice.
    """
    if jax.process_index() != 0:
        yield lambda history, step: None
        return
    with contextlib.ExitStack() as stack:
        file = stack.enter_context((folder / "metrics.jsonl").open("w", encoding="utf-8"))
        bar = stack.enter_context(
            tqdm.tqdm(total=total_steps, unit="step", disable=None, leave=False)
        )
        board = stack.enter_context(_board(folder / "tensorboard")) if tensorboard else None
        logged = 0  # The lines of the history that are in the files.
        is_refilling = True

        def show(history: list[Line], step: int) -> None:
            nonlocal logged, is_refilling
            for line in history[logged:]:
                print(json.dumps(line), file=file, flush=True)
                if board:
                    _add_scalars(board, line)
                if not is_refilling:
                    say(_describe_line(line, metric))
            logged = len(history)
            is_refilling = False
            bar.update(step - bar.n)

        yield show


@contextlib.contextmanager
def profiling(folder: Path | None) -> Iterator[Callable[..., None]]:
    """Yields `profile(is_pruning)`, to be called after each chunk of steps.

    It traces a few chunks of pruning, after the first ones, which compile.
    """
    chunks = 0
    with contextlib.ExitStack() as tracing:

        def profile(is_pruning: bool) -> None:
            nonlocal chunks
            chunks += is_pruning
            if folder and chunks == _PROFILED_CHUNKS.start:
                tracing.enter_context(jax.profiler.trace(folder))
            if chunks == _PROFILED_CHUNKS.stop:
                tracing.close()

        yield profile


def _describe_line(line: Line, metric: Metric) -> str:
    parts = [f"{line['phase']:<7} step {line['step']:>6}"]
    if "loss" in line:
        parts.append(f"loss {line['loss']:.4f}")
        parts.append(f"rate {line['learning_rate']:.1e}")
        parts.append(f"{line['examples_per_second']:,.0f} examples/s")
    parts.append(f"sparsity {line['sparsity']:.2%}")
    if "iteration" in line:
        prefix = f"{line['round']}." if line["round"] > 1 else ""
        parts += [
            f"iteration {prefix}{line['iteration']:<3} rho {line['rho']:.1e}",
            f"primal {max(line['primal_residual'].values()):.1e}",
            f"change {max(line['change_residual'].values()):.1e}",
        ]
    for key, label in (("validation", "validation"), ("cut_validation", "if cut")):
        if (value := line.get(f"{key}_{metric.name}")) is not None:
            parts.append(f"{label} {metric.format(value)}")
    return "  ".join(parts)


def _board(folder: Path) -> Any:
    import tensorboardX

    shutil.rmtree(folder, ignore_errors=True)
    return tensorboardX.SummaryWriter(str(folder), flush_secs=10)


def _add_scalars(board: Any, line: Line) -> None:
    for name, value in extend.named(line).items():
        if isinstance(value, float):
            board.add_scalar(name, value, line["step"])


def is_final(results: Results, metric: Metric, score_test: bool) -> bool:
    """A run can still score the test set, or a metric that is new, from its last checkpoint."""
    split = "test" if score_test else "validation"
    return f"{split}_{metric.name}" in results["pruned"]


def describe(results: Results, metric: Metric, convolutions: Collection[str] = ()) -> str:
    """Returns the paper's table, with the metric below it. `convolutions` names those layers."""
    rows = {layer: extend.Row(**row) for layer, row in results["layers"].items()}
    lines = ["", str(Summary(rows, tuple(results["warnings"]))), ""]
    part = Summary({layer: row for layer, row in rows.items() if layer in convolutions})
    if part.layers:
        fewer_macs = part.total.macs / max(part.total.macs_kept, 1)
        lines.append(
            f"Convolutions: {part.compression:.1f}× fewer weights, {fewer_macs:.1f}× fewer MACs."
        )
    if results["method"] == "admm":
        lines.append(_convergence(results, metric))
    if "packed_bytes" in results:
        lines.append(f"pruned.packed takes {results['packed_bytes']:,} bytes.")
    lines.append(_scores(results, metric))
    lines.append(f"Took {results['seconds']['total']:.0f} s.")
    return "\n".join(lines)


def _scores(results: Results, metric: Metric) -> str:
    split = "test" if f"test_{metric.name}" in results["pruned"] else "validation"
    parts = []
    for model, label in _MODEL_LABELS.items():
        value = results.get(model, {}).get(f"{split}_{metric.name}")
        if value is not None:
            parts.append(f"{label} {metric.format(value)}")
    return f"{split.title()} {metric.label} on {results['dataset']}: {', '.join(parts)}."


def has_converged(results: Results, metric: Metric) -> bool:
    """Tells whether ADMM met the stopping rule, or else made a cut that was free."""
    key = f"validation_{metric.name}"
    dense, uncut, cut = (results[model][key] for model in ("dense", "admm", "cut"))
    tolerance = _FREE_POINTS if metric.percent else _FREE_SHARE * abs(uncut)
    # A model that ADMM has ruined loses nothing more in the cut.
    is_ruined = metric.higher_is_better and cut <= dense / 2
    return results["admm"]["converged"] or (metric.drop(uncut, cut) <= tolerance and not is_ruined)


def _convergence(results: Results, metric: Metric) -> str:
    iterations = results["admm"]["iterations"]
    if results["admm"]["converged"]:
        return f"ADMM converged after {iterations} iterations."
    if has_converged(results, metric):
        return f"ADMM ran all {iterations} iterations, and its cut was free on validation data."
    # Giving --rho_final would turn any steering of ρ off.
    may_be_steered = results["config"].get("steer_rho") or not results["config"]["rho_final"]
    advice = "more --steps_per_iteration" if may_be_steered else "a larger --rho_final"
    return f"ADMM did not converge in {iterations} iterations; try {advice}."
