"""The projection beside sorting and `torch.topk`, and how it scales."""

import functools
import importlib.util
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import admm
from experiments.benchmarks.timing import Rows, compare

_MILLION = 1_000_000


def measure() -> Rows:
    w, rows = _weights(25), []
    for share in (0.02, 0.5):
        k = round(share * w.size)
        tasks: dict[str, Callable[[], object]] = {"admm.project": functools.partial(_project, w, k)}
        if importlib.util.find_spec("torch"):
            tasks["torch.topk, indices only"] = _torch_top_k(w, k)
        seconds = compare(tasks, repeats=3)
        by_sorting = _by_sorting.lower(w, k).compile()
        started = time.perf_counter()  # Slow enough to time once.
        by_sorting(w).block_until_ready()
        seconds["argsort"] = time.perf_counter() - started
        rows += [
            {
                "Kept": f"{share:.0%}",
                "Method": name,
                "s": s,
                "Time over ours": s / seconds["admm.project"],
            }
            for name, s in seconds.items()
        ]
    return rows


def measure_scaling() -> Rows:
    rows: Rows = []
    for millions in (25, 100, 250):
        w = _weights(millions)
        compiled = _project.lower(w, w.size // 50).compile()
        seconds = compare({"": functools.partial(compiled, w)}, repeats=3)[""]
        scratch = getattr(compiled.memory_analysis(), "temp_size_in_bytes", np.nan) / 1e6
        rows.append({"Million weights": millions, "s": seconds, "Scratch MB": scratch})
    return rows


def measure_compilation() -> Rows:
    tree = {f"layer{i}": {"kernel": np.ones((64, 32 << i % 4), np.float32)} for i in range(500)}
    rows: Rows = []
    for name, keep in (("shared", 0.1), ("for each leaf", {"*": 0.1})):
        started = time.perf_counter()
        jax.jit(functools.partial(admm.project, keep=keep)).lower(tree).compile()
        rows.append({"Budget over 500 leaves": name, "s to compile": time.perf_counter() - started})
    return rows


def _weights(millions: int) -> jax.Array:
    shape = (millions * _MILLION // 5000, 5000)
    return jnp.asarray(np.random.default_rng(0).standard_normal(shape, np.float32))


@functools.partial(jax.jit, static_argnums=1)
def _project(w: jax.Array, k: int) -> jax.Array:
    return admm.project({"kernel": w}, k)["kernel"]


@functools.partial(jax.jit, static_argnums=1)
def _by_sorting(w: jax.Array, k: int) -> jax.Array:
    largest = jnp.argsort(jnp.abs(w).ravel())[-k:]
    return jnp.where(jnp.zeros(w.size, bool).at[largest].set(True).reshape(w.shape), w, 0)


def _torch_top_k(w: jax.Array, k: int) -> Callable[[], object]:
    import torch

    flat = torch.from_numpy(np.array(w)).ravel()
    return lambda: torch.topk(flat.abs(), k, sorted=False).indices
