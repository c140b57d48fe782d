"""This machine's accelerators and cores, and how workers and the tasks of Slurm divide them."""

import importlib.util
import math
import os
import re
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax

from admm import extend
from admm.jobs.errors import UserError

T = TypeVar("T")
Env = Mapping[str, str]

# Google's network cards have the same vendor as its TPUs, so the device's number counts too.
_TPU_VENDOR = 0x1AE0
_TPU_DEVICES = (0x27, 0x56, 0x5E, 0x62, 0x63, 0x6F, 0x76)
_TPU_PORT = 8476
_GPU_MEMORY_FRACTION = 0.75  # What JAX preallocates.
_MOST_RUNS_ON_A_GPU = 8  # Each also takes memory for its CUDA context, outside its fraction.
_ANNOUNCEMENT_SECONDS = 30  # srun starts all of its tasks at once.


class Machine(NamedTuple):
    """The numbers of the cores and accelerators that this process may use."""

    cores: Sequence[int]
    gpus: Sequence[str] = ()
    tpu_chips: Sequence[str] = ()


class Share(NamedTuple):
    """The part of a machine that one run may use."""

    cores: Sequence[int]
    env: dict[str, str]  # The variables that confine a process to its accelerators.


def this_machine() -> Machine:
    """Finds the hardware without opening an accelerator, which would keep it from the runs."""
    if hasattr(os, "sched_getaffinity"):
        cores = sorted(os.sched_getaffinity(0))
    else:
        cores = list(range(os.cpu_count() or 1))
    return Machine(cores, _gpus(), tpu_chips())


def tpu_chips() -> list[str]:
    """Lists the TPU chips on the PCI bus. JAX's own detection may query a metadata server."""
    if not (_allowed("tpu") and importlib.util.find_spec("libtpu")):
        return []
    if visible := os.environ.get("TPU_VISIBLE_CHIPS"):
        return visible.split(",")
    count = 0
    for vendor_file in Path("/sys/bus/pci/devices").glob("*/vendor"):
        if int(vendor_file.read_text(), 16) != _TPU_VENDOR:
            continue
        if int(vendor_file.with_name("device").read_text(), 16) in _TPU_DEVICES:
            count += 1
    return [str(chip) for chip in range(count)]


def visible_gpus(env: Env) -> list[str]:
    names = env.get("CUDA_VISIBLE_DEVICES") or env.get("ROCR_VISIBLE_DEVICES") or ""
    return [name for name in names.split(",") if name not in ("", "-1", "NoDevFiles")]


def _allowed(*platforms: str) -> bool:
    """Tells whether JAX_PLATFORMS lets JAX choose one of these."""
    chosen = jax.config.values["jax_platforms"]
    return not chosen or chosen.split(",")[0] in platforms


def _gpus() -> list[str]:
    if not (_allowed("gpu", "cuda", "rocm") and importlib.util.find_spec("jax_plugins")):
        return []
    if visible := visible_gpus(os.environ):
        return visible
    # Another process counts them, so that this one never holds a GPU.
    probe = subprocess.run(
        [sys.executable, "-c", "import jax; print(jax.local_device_count('gpu'))"],
        env=os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
        capture_output=True,
    )
    if probe.returncode:
        return []
    count = int(probe.stdout.split()[-1])
    return [str(gpu) for gpu in range(count)]


def shares(machine: Machine, runs: int, env: Env) -> list[Share]:
    """Divides the machine among `runs` runs. On CPU there are no more shares than cores."""
    if runs == 1:
        return [Share(machine.cores, {})]
    if machine.tpu_chips:
        envs = _tpu_envs(machine.tpu_chips, runs)
    elif machine.gpus:
        envs = _gpu_envs(machine.gpus, runs, env)
    else:
        envs = [{}] * min(runs, len(machine.cores))
    return [Share(part(machine.cores, run, len(envs)), envs[run]) for run in range(len(envs))]


def part(items: Sequence[T], index: int, parts: int) -> Sequence[T]:
    """Returns one of `parts` equal parts. With too few items, parts take one each, in turn."""
    size = len(items) // parts
    if size == 0:
        return [items[index % len(items)]]
    return items[index * size : (index + 1) * size]


def _gpu_envs(gpus: Sequence[str], runs: int, env: Env) -> list[dict[str, str]]:
    """Gives each run its own GPUs or, if there are too few, a fraction of one GPU's memory."""
    runs_on_a_gpu = math.ceil(runs / len(gpus))
    if runs_on_a_gpu > _MOST_RUNS_ON_A_GPU:
        raise UserError(
            f"{runs} runs at once would put {runs_on_a_gpu} on one GPU; at most "
            f"{_MOST_RUNS_ON_A_GPU} fit. Lower --workers."
        )
    memory_env = {}
    if runs_on_a_gpu > 1:
        # JAX reads either name, and refuses both at once.
        name = "XLA_CLIENT_MEM_FRACTION"
        if name not in env:
            name = "XLA_PYTHON_CLIENT_MEM_FRACTION"
        fraction = float(env.get(name, _GPU_MEMORY_FRACTION)) / runs_on_a_gpu
        memory_env[name] = f"{fraction:.3f}"

    # A run gets 1, 2, 4, ... GPUs, since their number must divide the batch size.
    gpus_per_run = 1
    while 2 * gpus_per_run * runs <= len(gpus):
        gpus_per_run *= 2
    used = gpus[: gpus_per_run * runs]
    visible = "ROCR_VISIBLE_DEVICES" if "ROCR_VISIBLE_DEVICES" in env else "CUDA_VISIBLE_DEVICES"
    return [{visible: ",".join(part(used, run, runs)), **memory_env} for run in range(runs)]


def _tpu_envs(chips: Sequence[str], runs: int) -> list[dict[str, str]]:
    """Gives each run one chip, which it sees as a whole TPU."""
    if runs > len(chips):
        raise UserError(
            f"A TPU chip serves one process, and this host has {len(chips)} for {runs} runs at "
            "once. Lower --workers."
        )
    return [
        {
            "TPU_VISIBLE_CHIPS": chip,
            "TPU_CHIPS_PER_PROCESS_BOUNDS": "1,1,1",
            "TPU_PROCESS_BOUNDS": "1,1,1",
            "TPU_PROCESS_ADDRESSES": f"localhost:{_TPU_PORT + int(chip)}",
            "TPU_PROCESS_PORT": str(_TPU_PORT + int(chip)),
            "CLOUD_TPU_TASK_ID": "0",
            "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
        }
        for chip in chips[:runs]
    ]


def slurm_tasks(env: Env) -> int:
    """Returns the number of tasks that srun started. A batch script on its own is one task."""
    return int(env.get("SLURM_STEP_NUM_TASKS", 1))


def seat(env: Env) -> tuple[int, int]:
    """Returns this task's number among the tasks that see the same devices, and their count."""
    if slurm_tasks(env) == 1:
        return 0, 1
    tasks_here = _tasks_on_this_node(env)
    if _has_gpus_to_itself(env, tasks_here):
        return 0, 1
    return int(env.get("SLURM_LOCALID", 0)), tasks_here


def _tasks_on_this_node(env: Env) -> int:
    layout = env.get("SLURM_STEP_TASKS_PER_NODE") or env.get("SLURM_TASKS_PER_NODE")
    if not layout:
        return math.ceil(slurm_tasks(env) / int(env.get("SLURM_STEP_NUM_NODES", 1)))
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
        if len(choices) == slurm_tasks(env):
            return True
        if time.monotonic() > deadline:
            return False
        time.sleep(0.2)
