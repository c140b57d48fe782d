"""What a run says while it trains: on the console, in metrics.jsonl and to TensorBoard."""

import contextlib
import json
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import tqdm

from admm import extend

Line = dict[str, Any]  # One line of metrics.jsonl.


def say(text: str) -> None:
    """Prints from process 0 alone, above any progress bar."""
    if jax.process_index() == 0:
        tqdm.tqdm.write(text)
        sys.stdout.flush()


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Shows each warning once, as a line of the log."""
    shown = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        # The final table reports emptied layers; on the way there, they may fill again.
        warnings.filterwarnings("ignore", "The budget leaves no weight")
        yield


@contextlib.contextmanager
def training(
    folder: Path, total_steps: int, tensorboard: bool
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
                    say(_describe(line))
            logged = len(history)
            is_refilling = False
            bar.update(step - bar.n)

        yield show


def _describe(line: Line) -> str:
    parts = [f"{line['phase']:<7} step {line['step']:>6}"]
    if "loss" in line:
        parts.append(f"loss {line['loss']:.4f}")
    if "iteration" in line:
        prefix = f"{line['round']}." if line["round"] > 1 else ""
        parts += [
            f"iteration {prefix}{line['iteration']:<3} rho {line['rho']:.1e}",
            f"primal {max(line['primal_residual'].values()):.1e}",
            f"change {max(line['change_residual'].values()):.1e}",
        ]
    if "validation_accuracy" in line:
        parts.append(f"validation {line['validation_accuracy']:.2%}")
    if "cut_validation_accuracy" in line:
        parts.append(f"if cut {line['cut_validation_accuracy']:.2%}")
    return "  ".join(parts)


def _board(folder: Path) -> Any:
    import tensorboardX

    shutil.rmtree(folder, ignore_errors=True)
    return tensorboardX.SummaryWriter(str(folder), flush_secs=10)


def _add_scalars(board: Any, line: Line) -> None:
    for name, value in extend.named(line).items():
        if isinstance(value, float):
            board.add_scalar(name, value, line["step"])
