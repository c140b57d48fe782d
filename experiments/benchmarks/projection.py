"""The projection beside a copy, sorting and `torch.topk`."""

import functools
import importlib.util
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import admm
from experiments.benchmarks.timing import Rows, compare

_SHAPE = (5000, 5000)


def measure(shape: tuple[int, int] | None = None) -> Rows:
    """Keeps the largest of 25 million weights in three ways. None can be faster than a copy."""
    w = jnp.asarray(np.random.default_rng(0).standard_normal(shape or _SHAPE, np.float32))
    rows: Rows = []
    for share in (0.02, 0.5):
        k = round(share * w.size)
        tasks: dict[str, Callable[[], object]] = {"admm.project": functools.partial(_project, w, k)}
        tasks["a copy"] = functools.partial(jnp.negative, w)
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

    has_gpu = jax.default_backend() != "cpu" and torch.cuda.is_available()
    flat = torch.from_numpy(np.array(w)).ravel().to("cuda" if has_gpu else "cpu")
    # Reading an index waits for the device.
    return lambda: int(torch.topk(flat.abs(), k, sorted=False).indices[0])
