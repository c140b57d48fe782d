"""The process that runs several points of a sweep as lanes.

Lanes share one task and one compiled optimizer, but an experiment makes those from its settings,
and may read any of them. So it gets settings in which the fields that differ between the lanes are
hidden. If it reads one, the points are split by that field, and each part starts again.
"""

import collections
import contextlib
import copy
import dataclasses
import json
import math
import sys
import time
from collections.abc import Generator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax

from admm.jobs import memory
from admm.jobs.errors import Interrupted, UserError
from admm.jobs.settings import Settings
from experiments.config import BaseConfig, Experiment, Job, find_experiment
from experiments.flags import parsing
from experiments.host import cluster
from experiments.sweeps import workers
from experiments.task import Task
from experiments.training import lanes, pipeline
from experiments.training.lanes import Order, Trained

_MOST_LANES = 64  # Each keeps three files open, and macOS allows 256.
# A lane's share of memory, over its variables: its state, the stack's copy of that, and the step's
# scratch. `second_order` has the largest state.
_COPIES_OF_VARIABLES = 50
_COPIES_OF_ACTIVATIONS = 3

S = TypeVar("S", bound=Settings)


class Lane(NamedTuple):
    """The settings of one point."""

    config: BaseConfig
    job: Job


class _ReadOfHidden(BaseException):
    """It is no `Exception`, which the experiment might catch."""

    def __init__(self, name: str) -> None:
        self.name = name


def main(name: str, most_lanes: str) -> None:
    """Reads the points' command lines from stdin, as JSON, and prints a line as each ends."""
    command_lines = json.load(sys.stdin)
    experiment = find_experiment(name)
    points = [Lane(*parsing.read_settings(experiment, each)) for each in command_lines]
    config, job = points[0]
    cluster.connect(job, config.without_files())
    _run(experiment, points, int(most_lanes))


def _run(experiment: Experiment, points: list[Lane], most_lanes: int) -> None:
    """`most_lanes` is 0 for as many as the device holds."""
    try:
        _run_on_one_task(experiment, points, most_lanes)
    except _ReadOfHidden as read:
        parts = collections.defaultdict(list)
        for point in points:
            settings = vars(point.job) | vars(point.config)
            parts[repr(settings[read.name])].append(point)
        for part in parts.values():
            _run(experiment, part, most_lanes)


def _run_on_one_task(experiment: Experiment, points: list[Lane], most_lanes: int) -> None:
    config = _hiding_differences([point.config for point in points])
    job = _hiding_differences([point.job for point in points])
    if own := experiment.optimizer:  # It too gets those settings, and not its lane's.
        experiment = dataclasses.replace(experiment, optimizer=lambda _, rate: own(config, rate))

    with pipeline.sharing(experiment, config, job, saves_each_phase=False) as shared:
        # A stream may have a state, and only one profile can be taken at a time.
        if len(points) > 1 and (shared.task.stream or job.profile):
            raise _ReadOfHidden("workdir")  # No two points have the same.
        most_lanes = most_lanes or _lanes_that_fit(shared.task, config)
        [turns] = cluster.max_across_hosts(math.ceil(len(points) / most_lanes))
        for turn in range(turns):
            try:
                lanes.drive([_logged(experiment, point, shared) for point in points[turn::turns]])
            finally:  # A signal also ends a process that was about to split its points.
                pipeline.obey_signals(shared)


def _hiding_differences(all_settings: list[S]) -> S:
    """Returns the first settings, which raise if a field is read on which the others disagree.

    The result is a copy whose class is a new subclass, with a `__getattribute__` that watches.
    """
    first = all_settings[0]
    hidden = []
    for name, value in vars(first).items():
        if any(repr(getattr(each, name)) != repr(value) for each in all_settings):
            hidden.append(name)

    def read(settings: S, name: str) -> Any:
        if name in hidden:
            raise _ReadOfHidden(name)
        if name == "__dict__" and hidden:  # `vars` reads all fields at once.
            raise _ReadOfHidden(hidden[0])
        return object.__getattribute__(settings, name)

    watching = type(type(first).__name__, (type(first),), {"__getattribute__": read})
    settings = copy.copy(first)
    object.__setattr__(settings, "__class__", watching)  # Frozen settings refuse a plain `=`.
    return settings


def _lanes_that_fit(task: Task, config: BaseConfig) -> int:
    def kept_for_gradients(variables: Any, inputs: Any) -> Any:
        def outputs(params: Any) -> Any:
            return task.functions.apply(variables | {"params": params}, inputs)

        return jax.vjp(outputs, variables["params"])[1]

    def size(tree: Any) -> int:
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))

    examples = config.batch_size // config.accumulate
    batch = jax.tree.map(lambda x: x.update(shape=(examples, *x.shape[1:])), task.example)
    activations = size(jax.eval_shape(kept_for_gradients, task.shapes, batch))
    needed = _COPIES_OF_VARIABLES * size(task.shapes) + _COPIES_OF_ACTIVATIONS * activations
    # On a CPU, other workers share the memory.
    room = memory.available_on_device() or memory.available() / 4
    return max(min(int(room // needed), _MOST_LANES), 1)


def _logged(
    experiment: Experiment, point: Lane, shared: pipeline.Shared
) -> Generator[Order, Trained, None]:
    """Wraps a run, so that what it prints goes to its log.txt, and an error ends it alone."""
    folder = Path(point.job.workdir)
    run = pipeline.whole_run(experiment, point.config, point.job, shared, time.perf_counter())
    with (folder / "log.txt").open("a", encoding="utf-8") as log, contextlib.closing(run):
        answer: Any = None
        try:
            while True:
                with contextlib.redirect_stdout(log):
                    order = run.send(answer)
                answer = yield order
        except StopIteration:
            print(workers.success(folder), flush=True)
        except (UserError, OSError) as error:
            reason = "Error: " + " ".join(str(error).split())
            print(reason, file=log)
            print(workers.failure(folder, reason), flush=True)
        except Interrupted:
            pass  # The other lanes have yet to save their checkpoints.
