"""The time that a whole run has left, from what its steps should cost and what they have taken.

A recipe lists its steps with their costs in any unit. If steps of cost 2 have taken 10 seconds, and
steps of cost 30 remain, then 150 seconds are left.
"""

import contextlib
import contextvars
import dataclasses
import time
from collections.abc import Iterator, Sequence

# The start of a step's name, and its cost. The time of a step without a cost sets no pace.
Steps = Sequence[tuple[str, float]]


@dataclasses.dataclass
class _Forecast:
    waiting: Steps
    last_time: float
    timed_cost: float = 0
    timed_seconds: float = 0


_CURRENT: contextvars.ContextVar[_Forecast] = contextvars.ContextVar("forecast")


@contextlib.contextmanager
def expecting(steps: Steps) -> Iterator[None]:
    token = _CURRENT.set(_Forecast(steps, time.perf_counter()))
    try:
        yield
    finally:
        _CURRENT.reset(token)


def passed(name: str, was_stored: bool) -> None:
    """Ticks off a step and any that were skipped before it, and prints the time that is left."""
    forecast = _CURRENT.get(_Forecast([], 0))
    now = time.perf_counter()
    seconds = now - forecast.last_time
    forecast.last_time = now
    places = [place for place, (start, _) in enumerate(forecast.waiting) if name.startswith(start)]
    if not places:
        return
    _, cost = forecast.waiting[places[0]]
    forecast.waiting = forecast.waiting[places[0] + 1 :]
    if was_stored or not cost:
        return

    forecast.timed_cost += cost
    forecast.timed_seconds += seconds
    cost_left = sum(cost for _, cost in forecast.waiting)
    minutes = round(cost_left * forecast.timed_seconds / forecast.timed_cost / 60)
    if minutes:
        print(f"About {minutes} min left in the whole run.", flush=True)
