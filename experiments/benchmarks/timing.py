"""Timing that is fair on a noisy machine."""

import statistics
import time
from collections.abc import Callable, Mapping

import jax

Rows = list[dict[str, object]]  # A table. Each row has its cells by the title of their column.


def compare(
    tasks: Mapping[str, Callable[[], object]],
    repeats: int,
    average: Callable[[list[float]], float] = statistics.median,
) -> dict[str, float]:
    """Returns each task's average seconds, after a warm-up. The tasks take turns."""
    samples: dict[str, list[float]] = {name: [] for name in tasks}
    for _ in range(1 + repeats):
        for name, task in tasks.items():
            started = time.perf_counter()
            jax.block_until_ready(task())
            samples[name].append(time.perf_counter() - started)
    return {name: average(seconds[1:]) for name, seconds in samples.items()}
