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
    """Keeps the largest of 25 million weights in three ways."""
    w = _weights(25)
    rows: Rows = []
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
        for name in seconds:
            ratio = seconds[name] / seconds["admm.project"]
            rows.append(
                {
                    "Kept": f"{share:.0%}",
                    "Method": name,
                    "s": seconds[name],
                    "Time over ours": ratio,
                }
            )
    return rows


def measure_scaling() -> Rows:
    """Keeps 2% of ever more weights."""
    rows: Rows = []
    for millions in (25, 100, 250):
        w = _weights(millions)
        compiled = _project.lower(w, w.size // 50).compile()
        [seconds] = compare({"admm.project": functools.partial(compiled, w)}, repeats=3).values()
        scratch = getattr(compiled.memory_analysis(), "temp_size_in_bytes", np.nan) / 1e6
        rows.append({"Million weights": millions, "s": seconds, "Scratch MB": scratch})
    return rows


def measure_compilation() -> Rows:
    """Compiles the projection for 500 leaves of four shapes."""
    widths = [32, 64, 128, 256] * 125
    tree = {}
    for number, width in enumerate(widths):
        tree[f"layer{number}"] = {"kernel": np.ones((64, width), np.float32)}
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
    mask = jnp.zeros(w.size, bool).at[largest].set(True)
    return jnp.where(mask.reshape(w.shape), w, 0)


def _torch_top_k(w: jax.Array, k: int) -> Callable[[], object]:
    import torch

    flat = torch.from_numpy(np.array(w)).ravel()
    return lambda: torch.topk(flat.abs(), k, sorted=False).indices
