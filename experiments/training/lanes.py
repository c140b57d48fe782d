"""Takes the steps of several runs at once, as the lanes of one program under `vmap`.

A run is a generator, which yields an `Order` whenever it needs steps, and is sent what came of it.
`drive` collects an order from each run, and stacks the states of those that can share a program.
All that happens between two orders, such as a projection, a log line or an error, is the run's own
affair. So lanes may be in different phases, and one may end while the others go on.

A single run is one lane, which needs no `vmap`.
"""

import collections
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Generator, Sequence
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
# So that nothing compiles anew, copies fill the lanes of runs that have left. Once no more than
# this share is in use, the runs take turns instead.
_FEWEST_LANES_IN_USE = 1 / 8


class Order(NamedTuple):
    """Asks for the next steps of a stage. The run may get fewer than it has rates for."""

    setup: Setup
    program: steps.StepKind
    state: TrainState  # It may be donated.
    feed: feeding.Feed
    first_step: int
    rates: np.ndarray


class Trained(NamedTuple):
    state: TrainState
    steps: int
    steps_per_second: float


class _Kind(NamedTuple):
    """Orders of one kind can share a compiled program."""

    program: steps.StepKind
    has_teacher: bool
    structure: Any  # Of the state.
    units: bytes  # The live channels decide a narrow model's shapes. Empty if all are alive.
    # The lane, if it must step alone. Its sets are constants of the program, and a run that streams
    # or shards fills the device by itself.
    owner: int | None


@dataclasses.dataclass
class _Compiled:
    """The programs of one kind. Each compiles when it is first called."""

    alone: Callable[..., TrainState]
    in_lanes: Callable[..., TrainState]
    lanes: int = 0  # The most that `in_lanes` has had.


def drive(runs: Sequence[Generator[Order, Trained, Any]]) -> list[Any]:
    """Takes the runs to their ends, and returns what each returns.

    All must have the same task, and agree on the settings that are marked as `compiled`.
    """
    results: list[Any] = [None] * len(runs)
    answers: dict[int, Any] = dict.fromkeys(range(len(runs)))  # A generator starts with None.
    compiled: dict[_Kind, _Compiled] = {}

    def next_orders() -> dict[_Kind, dict[int, Order]]:
        """Sends each run its answer. Returns the new orders by their kind, and then by lane."""
        by_kind: dict[_Kind, dict[int, Order]] = collections.defaultdict(dict)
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
            for kind in compiled.keys() - by_kind.keys():
                if kind.units:  # No run goes back to a wider model.
                    del compiled[kind]
            seconds_per_step = 0.0  # For one step of every run.
            for kind, orders in by_kind.items():
                if kind not in compiled:
                    compiled[kind] = _programs(next(iter(orders.values())))
                count = min(most_steps, *(len(order.rates) for order in orders.values()))
                started = time.perf_counter()
                states = _train(list(orders.values()), count, compiled[kind])
                speed = count / (time.perf_counter() - started)
                answers |= {lane: Trained(states.pop(0), count, speed) for lane in orders}
                seconds_per_step += 1 / speed
            [most_steps] = cluster.max_across_hosts(math.ceil(_CHUNK_SECONDS / seconds_per_step))
    finally:
        for run in runs:  # After an error, the others close their files.
            run.close()
    return results


def _kind(order: Order, lane: int) -> _Kind:
    masks = jax.tree.leaves(_narrow_units(order.state))
    steps_alone = order.feed.is_streamed or order.program.sharded or order.program.in_sets
    return _Kind(
        order.program,
        order.feed.has_teacher,
        structure=jax.tree.structure(order.state),
        units=b"".join(mask.tobytes() for mask in masks),
        owner=lane if steps_alone else None,
    )


def _narrow_units(state: TrainState) -> Units | None:
    units = cluster.to_host(state.units)
    return None if all(alive.all() for alive in jax.tree.leaves(units)) else units


def _programs(order: Order) -> _Compiled:
    make = functools.partial(
        steps.make_train, order.setup, order.program, _narrow_units(order.state)
    )
    return _Compiled(alone=make(in_lanes=False), in_lanes=make(in_lanes=True))


def _train(orders: list[Order], count: int, compiled: _Compiled) -> list[TrainState]:
    """Takes `count` steps for each order, and waits for them."""
    states = [order.state for order in orders]
    chunks_by_lane = [order.feed.chunks(order.first_step, order.rates[:count]) for order in orders]
    lanes = compiled.lanes = max(compiled.lanes, len(orders))
    if _gains_from_vmap() and lanes > 1 and len(orders) > _FEWEST_LANES_IN_USE * lanes:
        spare = lanes - len(orders)
        stack = _stacked(states + states[:1] * spare)
        for chunks in zip(*chunks_by_lane, strict=True):
            chunk = feeding.stacked(chunks + chunks[:1] * spare)
            stack = compiled.in_lanes(stack, feeding.placed(chunk))
        states = [_lane_of(stack, lane) for lane in range(len(orders))]
    else:
        for lane, own_chunks in enumerate(chunks_by_lane):
            for chunk in own_chunks:
                states[lane] = compiled.alone(states[lane], feeding.placed(chunk))
    return jax.block_until_ready(states)


def _gains_from_vmap() -> bool:
    """One run keeps a CPU busy, and fits in its cache. So there, lanes take turns."""
    return jax.default_backend() != "cpu"


@jax.jit
def _stacked(states: list[TrainState]) -> TrainState:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *states)


@jax.jit
def _lane_of(stack: TrainState, lane: int) -> TrainState:
    return jax.tree.map(lambda leaf: leaf[lane], stack)
