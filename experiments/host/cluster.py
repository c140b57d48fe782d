"""The processes and devices of one run. Batches are split over all, and with --shard the state."""

import functools
import json
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from admm.extend import Tree
from admm.jobs.errors import UserError
from experiments.config import Job
from experiments.host import devices


def connect(job: Job, settings: object) -> None:
    """Joins the other processes, if there are any. It must come before any computation.

    All must bring the same `settings`. JAX aborts if one has not come within --join_seconds.
    """
    arguments = distributed_arguments(job, os.environ, bool(devices.tpu_chips()))
    try:
        if arguments is not None and not jax.distributed.is_initialized():
            # JAX's own SIGTERM handling would take the signal from the training loop.
            jax.config.update("jax_enable_preemption_service", False)
            seconds = math.ceil(job.join_seconds)
            print(f"Waiting up to {seconds} s (--join_seconds) for all processes.", flush=True)
            jax.distributed.initialize(**arguments, initialization_timeout=seconds)
        jax.devices()
    except (ValueError, RuntimeError) as error:
        raise UserError(f"Could not start JAX: {error}") from error

    leaders_settings = on_leader(lambda: repr(settings))
    [any_differ] = max_across_hosts(repr(settings) != leaders_settings)
    if any_differ:
        raise UserError("The processes of this run were given different flags.")


def distributed_arguments(job: Job, env: devices.Env, has_tpu: bool) -> dict[str, Any] | None:
    """Returns the arguments of `jax.distributed.initialize`, or None for a run on its own."""
    arguments: dict[str, Any]
    if job.coordinator_address:
        _, colon, port = job.coordinator_address.rpartition(":")
        has_port = colon and port.isdigit() and int(port) < 2**16
        if job.process_id >= job.num_processes or not has_port:
            raise UserError(
                "--coordinator_address=HOST:PORT needs --num_processes, and a smaller --process_id."
            )
        arguments = {
            "coordinator_address": job.coordinator_address,
            "num_processes": job.num_processes,
            "process_id": job.process_id,
            "cluster_detection_method": "deactivate",
        }
    elif job.num_processes == 1:
        return None
    elif devices.slurm_tasks(env) > 1:
        arguments = {"cluster_detection_method": "slurm"}
    elif has_tpu:
        return {}  # JAX finds the hosts of a TPU pod by itself.
    elif job.num_processes or job.process_id:
        raise UserError("--num_processes and --process_id need --coordinator_address.")
    else:
        return None

    # Under Slurm, JAX would take the one GPU numbered as the task is, whatever the task sees.
    if "JAX_LOCAL_DEVICE_IDS" not in env:
        arguments["local_device_ids"] = [] if has_tpu else _gpus_of_this_task(env)
    return arguments


def _gpus_of_this_task(env: devices.Env) -> list[int]:
    """Divides the GPUs among the tasks that see them. With no numbers, JAX hides none."""
    local_rank, tasks = devices.seat(env)
    gpus = len(devices.visible_gpus(env))
    if tasks == 1:
        return []
    if 0 < gpus < tasks:
        raise UserError(f"{tasks} tasks of one run cannot share {gpus} GPUs; start fewer a node.")
    return list(devices.part(range(gpus or tasks), local_rank, tasks))


def is_leader() -> bool:
    """Tells whether this is the one process that touches the workdir."""
    return jax.process_index() == 0


def on_leader(action: Callable[[], Any]) -> Any:
    """Runs `action` on the leader. Every process gets its JSON result, or its error."""
    if jax.process_count() == 1:
        return action()
    reply: dict[str, Any] = {}
    if is_leader():
        try:
            reply["value"] = action()
        except (UserError, OSError) as error:
            reply["error"] = str(error)
    # A broadcast needs the same shape in every process, so the message's length goes first.
    message = np.frombuffer(json.dumps(reply).encode(), np.uint8)
    length = int(from_leader(np.int32(len(message))))
    message = from_leader(np.resize(message, length))
    reply = json.loads(message.tobytes())
    if "error" in reply:
        raise UserError(reply["error"])
    return reply["value"]


def from_leader(tree: Tree) -> Tree:
    """Returns the leader's copy of a tree of host arrays."""
    if jax.process_count() == 1:
        return tree
    copies = multihost_utils.broadcast_one_to_all(tree)
    return jax.tree.map(lambda copy, original: np.asarray(copy, original.dtype), copies, tree)


def max_across_hosts(*numbers: int) -> list[int]:
    """Returns the maximum of each number over the processes, so that all decide alike."""
    if jax.process_count() == 1:
        return list(numbers)
    return multihost_utils.process_allgather(np.array(numbers, np.int32)).max(axis=0).tolist()


def place(tree: Tree, sharded: bool = False) -> Tree:
    """Puts arrays, equal in every process, on the devices: whole on each, or else `sharded`."""
    return jax.tree.map(lambda x: _put(x, _shards_of(x) if sharded else everywhere()), tree)


def place_batch(tree: Tree, axis: int = 0) -> Tree:
    """Sends each device its own part of an axis."""
    return jax.tree.map(lambda x: _put(x, _split_along(axis)), tree)


def keep_sharded(tree: Tree) -> Tree:
    """Under `jit`, holds arrays to the shards that `place` gives them."""
    return jax.lax.with_sharding_constraint(tree, jax.tree.map(_shards_of, tree))


def to_host(tree: Tree) -> Tree:
    """Returns whole copies, which outlive a donation. All processes must call it together."""

    def whole(leaf: Any) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            leaf = multihost_utils.process_allgather(leaf, tiled=True)
        return np.array(leaf)

    return jax.tree.map(whole, tree)


def _put(leaf: Any, sharding: NamedSharding) -> jax.Array:
    if isinstance(leaf, jax.Array) and leaf.sharding == sharding:
        return leaf
    if isinstance(leaf, jax.Array) and leaf.sharding.device_set == sharding.device_set:
        return jax.device_put(leaf, sharding)
    array = np.asarray(leaf)
    return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


def _shards_of(leaf: Any) -> NamedSharding:
    """Splits the longest axis that the devices divide evenly, if there is one."""
    shape = np.shape(leaf)
    even_axes = [axis for axis, size in enumerate(shape) if size % jax.device_count() == 0]
    return _split_along(max(even_axes, key=shape.__getitem__)) if even_axes else everywhere()


def _split_along(axis: int) -> NamedSharding:
    return NamedSharding(_mesh(), PartitionSpec(*[None] * axis, "batch"))


def everywhere() -> NamedSharding:
    """Returns the sharding of an array that is whole on every device."""
    return NamedSharding(_mesh(), PartitionSpec())


@functools.cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("batch",))
