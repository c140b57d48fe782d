"""Telling how far a long stage has come, and how much time is left."""

import time
from collections.abc import Callable

_SECONDS_BETWEEN_LINES = 15


def meter(title: str, clock: Callable[[], float] = time.monotonic) -> Callable[[int, int], None]:
    """Returns `show(done, total)`, which prints a line now and then.

    The pace is measured from the first call, since the work before it includes compiling.
    """
    first_call: tuple[float, int] | None = None
    last_line = clock()

    def show(done: int, total: int) -> None:
        nonlocal first_call, last_line
        now = clock()
        first_call = first_call or (now, done)
        started, done_at_start = first_call
        if not done_at_start < done < total or now - last_line < _SECONDS_BETWEEN_LINES:
            return
        seconds_left = (now - started) / (done - done_at_start) * (total - done)
        print(f"{title}: {done} of {total}, about {_duration(seconds_left)} left", flush=True)
        last_line = now

    return show


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"
