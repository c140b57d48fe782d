"""What srun's environment says about this task."""

import math
import re
import time
from collections.abc import Mapping
from pathlib import Path

from admm import extend

Env = Mapping[str, str]

_ANNOUNCEMENT_SECONDS = 30  # srun starts all of its tasks at once.


def tasks(env: Env) -> int:
    """Returns the number of tasks that srun started. A batch script on its own is one task."""
    return int(env.get("SLURM_STEP_NUM_TASKS", 1))


def coordinator(env: Env) -> str:
    """Returns the first node of a list such as "gpu[07-09],b", with the port that JAX would use."""
    first_of_each_range = re.sub(r"\[(\w+)[^]]*]", r"\1", env["SLURM_STEP_NODELIST"])  # "gpu07,b"
    node = first_of_each_range.split(",")[0]
    port = env.get("JAX_COORDINATOR_PORT") or 61440 + int(env["SLURM_JOB_ID"]) % 4096
    return env.get("JAX_COORDINATOR_ADDRESS") or f"{node}:{port}"


def visible_gpus(env: Env) -> list[str]:
    names = env.get("CUDA_VISIBLE_DEVICES") or env.get("ROCR_VISIBLE_DEVICES") or ""
    return [name for name in names.split(",") if name not in ("", "-1", "NoDevFiles")]


def seat(env: Env) -> tuple[int, int]:
    """Returns this task's number among the tasks that see the same devices, and their count."""
    if tasks(env) == 1:
        return 0, 1
    tasks_here = _tasks_on_this_node(env)
    if _has_gpus_to_itself(env, tasks_here):
        return 0, 1
    return int(env.get("SLURM_LOCALID", 0)), tasks_here


def _tasks_on_this_node(env: Env) -> int:
    layout = env.get("SLURM_STEP_TASKS_PER_NODE") or env.get("SLURM_TASKS_PER_NODE")
    if not layout:
        return math.ceil(tasks(env) / int(env.get("SLURM_STEP_NUM_NODES", 1)))
    tasks_by_node = []  # "2(x3),1" stands for [2, 2, 2, 1].
    for count, repeats in re.findall(r"(\d+)(?:\(x(\d+)\))?", layout):
        tasks_by_node += [int(count)] * int(repeats or 1)
    return tasks_by_node[int(env.get("SLURM_NODEID", 0))]


def _has_gpus_to_itself(env: Env, tasks_here: int) -> bool:
    """Tells whether --gpus-per-task or --gpu-bind has hidden the other tasks' GPUs."""
    visible = len(visible_gpus(env))
    if not visible:
        return False
    on_node = int(env.get("SLURM_GPUS_ON_NODE", tasks_here))
    per_task = env.get("SLURM_GPUS_PER_TASK", "").rpartition(":")[2]  # As in "2" or "a100:2".
    return visible < on_node or per_task == str(visible)


def tasks_agree(env: Env, folder: Path, choice: str) -> bool:
    """Tells whether all tasks of this srun have made the same `choice`.

    Each task writes its choice to a file below the shared `folder`, and waits for the others.
    """
    step = (env.get(f"SLURM_{name}", "0") for name in ("JOB_ID", "RESTART_COUNT", "STEP_ID"))
    board = folder / ".tasks" / ".".join(step)
    board.mkdir(parents=True, exist_ok=True)
    with extend.atomic_write(board / env.get("SLURM_PROCID", "0")) as file:
        file.write(choice.encode())
    deadline = time.monotonic() + _ANNOUNCEMENT_SECONDS
    while True:
        choices = [path.read_text() for path in board.iterdir() if path.name.isdigit()]
        if set(choices) != {choice}:
            return False
        if len(choices) == tasks(env):
            return True
        if time.monotonic() > deadline:
            return False
        time.sleep(0.2)
