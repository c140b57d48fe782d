"""How examples reach the compiled steps.

Training data that fits stays on the devices, and a chunk of many steps only indexes it. Other data
is streamed: a thread reads ahead, each device gets its own part of a batch, and a chunk is a step.
"""

import collections
import functools
import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.extend import Tree
from admm.jobs import memory
from admm.jobs.errors import UserError
from experiments.config import BaseConfig
from experiments.data import batches
from experiments.host import cluster
from experiments.task import Examples, Task, count, first, taken

LONGEST_CHUNK = 1000
_BATCHES_AHEAD = 2

Position = dict[str, Any]  # In the task's own stream, as JSON. Empty before the first batch.
Batch = tuple[Examples, Tree]  # With the teacher's outputs.


class Chunk(NamedTuple):
    """The inputs of several steps, padded to a fixed length so that they compile once."""

    examples: Any
    teacher: Any  # For a distilled loss, the dense model's outputs for each example. Else None.
    indices: Any  # [step, batch], into the two above. None if they are one step's batch.
    rates: Any  # The learning rate of each step.
    steps: Any  # How many of the rows of `indices` and `rates` are not padding.
    first_step: Any  # Counted from the start of the run.
    seed: Any
    l2: Any

    def batch(self, index: Array) -> Batch:
        data = (self.examples, self.teacher)
        return data if self.indices is None else taken(self.indices[index], data)


# All lanes take as many steps, on the same examples.
LANE_AXES = Chunk(None, teacher=0, indices=0, rates=0, steps=None, first_step=0, seed=0, l2=0)


class Feed(NamedTuple):
    # From the first step and the rates, to chunks that cover them. Each call goes on from the last.
    chunks: Callable[[int, np.ndarray], Iterator[Chunk]]
    is_streamed: bool
    has_teacher: bool


def make_feed(
    task: Task, config: BaseConfig, device_data_mb: float, teacher: Tree, position: Position
) -> Feed:
    """`teacher` is as in `Chunk`. `position` is where to start, and is updated in place."""
    size = sum(array.nbytes for array in jax.tree.leaves((task.train, teacher)))
    is_streamed = bool(task.stream) or _is_too_large(size, device_data_mb)
    if is_streamed:
        chunks = _streamed(task, config, teacher, position)
    else:
        chunks = functools.partial(_resident, task, config, cluster.place(teacher))
    return Feed(chunks, is_streamed, has_teacher=teacher is not None)


def stacked(chunks: Sequence[Chunk]) -> Chunk:
    """Joins the chunks of several lanes, along `LANE_AXES`."""

    def stack(*leaves: Any) -> Any:
        return jnp.stack(leaves) if isinstance(leaves[0], jax.Array) else np.stack(leaves)

    fields = []
    for axis, by_lane in zip(LANE_AXES, zip(*chunks, strict=True), strict=True):
        fields.append(by_lane[0] if axis is None else jax.tree.map(stack, *by_lane))
    return Chunk(*fields)


def placed(chunk: Chunk) -> Chunk:
    """Gives each device the indices of its own part of each batch."""
    if chunk.indices is None:
        return chunk
    return chunk._replace(indices=cluster.place_batch(chunk.indices, chunk.indices.ndim - 1))


def _is_too_large(size: int, device_data_mb: float) -> bool:
    """Tells whether `size` passes the limit, or half of what is free on any process's device."""
    most_bytes = device_data_mb * 1e6
    free_bytes = memory.available_on_device()
    if free_bytes is not None:
        most_bytes = min(most_bytes, free_bytes / 2)
    [too_large] = cluster.max_across_hosts(size > most_bytes)
    return bool(too_large)


def _chunk(data: Batch, indices: Any, rates: Any, first_step: int, config: BaseConfig) -> Chunk:
    """`resize` pads by repeating."""
    length = 1 if indices is None else LONGEST_CHUNK
    return Chunk(
        *data,
        indices=None if indices is None else np.resize(indices, (length, config.batch_size)),
        rates=np.resize(rates, length).astype(np.float32),
        steps=np.int32(len(rates)),
        first_step=np.int32(first_step),
        seed=np.int32(config.seed),
        l2=np.float32(config.l2),
    )


def _resident(
    task: Task, config: BaseConfig, teacher: Tree, first_step: int, rates: np.ndarray
) -> Iterator[Chunk]:
    for offset in range(0, len(rates), LONGEST_CHUNK):
        part = rates[offset : offset + LONGEST_CHUNK]
        steps = range(first_step + offset, first_step + offset + len(part))
        indices = batches.indices(config.seed, count(task.train), config.batch_size, steps)
        yield _chunk((_on_devices(task), teacher), indices, part, steps.start, config)


@functools.lru_cache(maxsize=1)
def _on_devices(task: Task) -> Examples:
    """All lanes share one copy."""
    return cluster.place(task.train)


def _streamed(
    task: Task, config: BaseConfig, teacher: Tree, position: Position
) -> Callable[[int, np.ndarray], Iterator[Chunk]]:
    def read(first_step: int) -> Iterator[tuple[Batch, Position]]:
        if task.stream:
            source = _own_batches(task, config.batch_size, first_step, dict(position))
        else:
            source = _slices((task.train, teacher), config, first_step)
        return _fetched_ahead((cluster.place_batch(batch), after) for batch, after in source)

    stream = None

    def chunks(first_step: int, rates: np.ndarray) -> Iterator[Chunk]:
        nonlocal stream
        stream = stream or read(first_step)  # Later calls begin where it stands.
        for step, rate in enumerate(rates, first_step):
            batch, position_after = next(stream)
            position.update(position_after)
            yield _chunk(batch, None, [rate], step, config)

    return chunks


def _fetched_ahead(items: Iterator[Any]) -> Iterator[Any]:
    """Has a thread take the next items of an endless iterator while this one is in use."""
    with ThreadPoolExecutor(1) as reader:
        ahead = collections.deque(reader.submit(next, items) for _ in range(_BATCHES_AHEAD))
        while True:
            ahead.append(reader.submit(next, items))
            yield ahead.popleft().result()


def _slices(data: Batch, config: BaseConfig, first_step: int) -> Iterator[tuple[Batch, Position]]:
    for step in itertools.count(first_step):
        steps = range(step, step + 1)
        [indices] = batches.indices(config.seed, count(data), config.batch_size, steps)
        yield taken(indices, data), {}


def _own_batches(
    task: Task, batch_size: int, first_step: int, position: Position
) -> Iterator[tuple[Batch, Position]]:
    """Reads epoch after epoch, from `position` on. Without one, it reads past the earlier steps."""
    assert task.stream
    wanted = jax.tree.map(lambda x: (batch_size, *x.shape[1:]), first(1, task.train))
    to_skip = position.get("batches", first_step)
    for epoch in itertools.count(position.get("epoch", 0)):
        iterator: Any = iter(task.stream(epoch))
        read = 0  # The batches of this epoch.
        if to_skip and "state" in position:
            iterator.set_state(_decoded(position["state"]))
            read, to_skip = to_skip, 0
        for inputs, targets in iterator:
            read += 1
            if to_skip:
                to_skip -= 1
                continue
            examples = jax.tree.map(np.array, (inputs, targets))  # The stream may reuse its arrays.
            if (shapes := jax.tree.map(np.shape, examples)) != wanted:
                raise UserError(
                    f"The task's stream gave a batch of the shapes {shapes}, not {wanted}. Batch "
                    "it by --batch_size, and drop the remainder."
                )
            after: Position = {"epoch": epoch, "batches": read}
            if hasattr(iterator, "get_state"):
                after["state"] = _encoded(iterator.get_state())
            yield (examples, None), after
        if not read:
            raise UserError("The task's stream gave no batch. It must start anew in each call.")


def _encoded(state: Any) -> dict[str, str]:
    """Grain's data sets tell their state as a dict, and its `DataLoader` as bytes."""
    return {"bytes": state.hex()} if isinstance(state, bytes) else {"json": json.dumps(state)}


def _decoded(state: dict[str, str]) -> Any:
    return bytes.fromhex(state["bytes"]) if "bytes" in state else json.loads(state["json"])
