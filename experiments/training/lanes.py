"""Takes the steps of several runs at once, as the lanes of one program under `vmap`.

A run is a generator, which yields an `Order` whenever it needs steps, and is sent what came of it.
`drive` collects an order from each run, and stacks the states of those that can share a program.
All that happens between two orders, such as a projection, a log line or an error, is the run's own
affair. So lanes may be in different phases, and one may end while the others go on.

A single run is one lane, which needs no `vmap`.
"""

import collections
import math
import time
from collections.abc import Callable, Generator, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from experiments.host import cluster
from experiments.training import feeding, steps
from experiments.training.narrowing import Units
from experiments.training.stages import Setup
from experiments.training.steps import TrainState

# The runs look up this often, to notice a signal or a non-finite loss.
_CHUNK_SECONDS = 1.0
# Copies fill the lanes of runs that have left, until so small a share is in use.
_FEWEST_LANES_IN_USE = 1 / 8


class Order(NamedTuple):
    """Asks for some of the steps that have these rates, from the first on."""

    setup: Setup
    program: steps.Program
    state: TrainState  # It may be donated.
    feed: feeding.Feed
    first_step: int
    rates: np.ndarray


class Trained(NamedTuple):
    state: TrainState
    steps: int
    steps_per_second: float


class _Compiled(NamedTuple):
    train: Callable[..., TrainState]
    lanes: int  # 0 if it is for one run.


def drive(runs: Sequence[Generator[Order, Trained, Any]]) -> list[Any]:
    """Takes the runs to their ends, and returns what each returns.

    All must have the same task, and agree on the settings that are marked as `compiled`.
    """
    results: list[Any] = [None] * len(runs)
    answers: dict[int, Any] = dict.fromkeys(range(len(runs)))  # A generator starts with None.
    compiled: dict[Hashable, _Compiled] = {}

    def next_orders() -> dict[Hashable, dict[int, Order]]:
        """Sends each run its answer. Returns the new orders by their kind, and then by lane."""
        by_kind: dict[Hashable, dict[int, Order]] = collections.defaultdict(dict)
        for lane in sorted(answers):
            try:
                order = runs[lane].send(answers.pop(lane))
                by_kind[_kind(order, lane)][lane] = order
            except StopIteration as end:
                results[lane] = end.value
        return by_kind

    most_steps = 1  # Until some have been timed.
    try:
        while by_kind := next_orders():
            seconds_per_step = 0.0
            for kind, orders in by_kind.items():
                answers |= _train(orders, most_steps, compiled, kind)
                seconds_per_step += 1 / answers[min(orders)].steps_per_second
            [most_steps] = cluster.max_across_hosts(math.ceil(_CHUNK_SECONDS / seconds_per_step))
    finally:
        for run in runs:  # After an error, the others close their files.
            run.close()
    return results


def _kind(order: Order, lane: int) -> Hashable:
    """Orders of one kind can share a program."""
    alive = b"".join(axis.tobytes() for axis in jax.tree.leaves(_narrow_units(order.state)))
    stays_alone = order.feed.is_streamed or order.program.sharded or order.program.in_sets
    owner = lane if stays_alone else None
    return order.program, order.feed.has_teacher, jax.tree.structure(order.state), alive, owner


def _narrow_units(state: TrainState) -> Units | None:
    """The live channels decide the narrow model's shapes, so each new set of them compiles anew."""
    units = cluster.to_host(state.units)
    return None if all(alive.all() for alive in jax.tree.leaves(units)) else units


def _train(
    by_lane: dict[int, Order], most_steps: int, compiled: dict[Hashable, _Compiled], kind: Hashable
) -> dict[int, Trained]:
    """Takes as many steps for each order of one kind."""
    orders = list(by_lane.values())
    first = orders[0]

    def program_for(lanes: int) -> _Compiled:
        """Reuses a program that has enough lanes."""
        key = (kind, lanes > 0)
        if key not in compiled or compiled[key].lanes < lanes:
            units = _narrow_units(first.state)
            compiled[key] = _Compiled(
                steps.make_train(first.setup, first.program, units, lanes), lanes
            )
        return compiled[key]

    def chunks_of(order: Order) -> Any:
        return order.feed.chunks(order.first_step, order.rates[:count])

    count = min(most_steps, *(len(order.rates) for order in orders))
    started = time.perf_counter()
    states = [order.state for order in orders]
    together = program_for(len(orders)) if len(orders) > 1 and _gains_from_vmap() else None
    if together and len(orders) > _FEWEST_LANES_IN_USE * together.lanes:
        spare = together.lanes - len(orders)
        stack = _stacked(states + states[:1] * spare)
        for chunks in zip(*map(chunks_of, orders), strict=True):
            chunk = feeding.stacked(chunks + chunks[:1] * spare)
            stack = together.train(stack, feeding.placed(chunk))
        states = [_lane_of(stack, lane) for lane in range(len(orders))]
    else:
        for lane, order in enumerate(orders):
            for chunk in chunks_of(order):
                states[lane] = program_for(0).train(states[lane], feeding.placed(chunk))
    jax.block_until_ready(states)
    steps_per_second = count / (time.perf_counter() - started)
    trained = [Trained(state, count, steps_per_second) for state in states]
    return dict(zip(by_lane, trained, strict=True))


def _gains_from_vmap() -> bool:
    """One run keeps a CPU busy, and fits in its cache. So there, lanes take turns."""
    return jax.default_backend() != "cpu"


@jax.jit
def _stacked(states: list[TrainState]) -> TrainState:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *states)


@jax.jit
def _lane_of(stack: TrainState, lane: int) -> TrainState:
    return jax.tree.map(lambda leaf: leaf[lane], stack)
