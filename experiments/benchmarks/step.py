"""One ADMM step of LeNet-5 at batch 128, beside a stock Flax loop and PyTorch.

The pixels are random, since their values do not affect the time.
"""

import importlib.util
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import admm
from admm import extend
from experiments.benchmarks.timing import Rows, compare
from experiments.config import Job
from experiments.data.dataset import Split
from experiments.flags import budgets
from experiments.host import cluster
from experiments.lenet5 import EXPERIMENT, PAPER
from experiments.models import variables
from experiments.training import feed, steps

_STEPS = 30
_RHO = 1e-2
_RATE = 1e-3


class StockLeNet5(nn.Module):
    """LeNet-5 from Flax's own layers."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for name, features in (("conv1", 20), ("conv2", 50)):
            x = nn.relu(nn.Conv(features, (5, 5), padding="VALID", name=name)(x))
            x = nn.max_pool(x, (2, 2), (2, 2))
        x = nn.relu(nn.Dense(500, name="fc1")(x.reshape(len(x), -1)))
        return nn.Dense(10, name="fc2")(x)


def measure() -> Rows:
    rng = np.random.default_rng(0)
    count = _STEPS * PAPER.batch_size
    data = Split(
        rng.integers(0, 256, (count, 28, 28, 1), np.uint8), rng.integers(0, 10, count, np.int32)
    )
    start = variables.initialize(EXPERIMENT.model(10), (28, 28, 1), 0)
    keep = budgets.final(PAPER, start["params"], budgets.Scope())
    state = steps.initial_state(PAPER, start, extend.resolve(start["params"], keep))
    state = state._replace(dual=admm.init_dual(start["params"], keep, _RHO))
    images = (data.images / np.float32(255)).reshape(_STEPS, -1, 28, 28, 1)
    labels = data.labels.reshape(_STEPS, -1)

    tasks = {"this project": _ours(state, data), "stock Flax loop": _stock(state, images, labels)}
    if importlib.util.find_spec("torch"):
        tasks["PyTorch, channels-last, fused Adam"] = _pytorch(images, labels)
    else:
        print('PyTorch is left out; pip install ".[torch]" adds it.')
    seconds = compare(tasks, repeats=5)
    return [
        {"Step": name, "ms": 1e3 * time / _STEPS, "Time over ours": time / seconds["this project"]}
        for name, time in seconds.items()
    ]


def _ours(state: steps.State, data: Split) -> Callable[[], object]:
    train = steps.make_train(EXPERIMENT.model(10), PAPER, None)
    placed = cluster.place(state)
    chunk_at = feed.make_chunks(data, PAPER, Job().device_data_mb)
    return lambda: train(placed, chunk_at(0, np.full(_STEPS, _RATE)))


def _stock(state: steps.State, images: np.ndarray, labels: np.ndarray) -> Callable[[], object]:
    optimizer = optax.chain(admm.proximal_penalty(state.dual), optax.adam(_RATE))
    batches = [(jnp.asarray(x), jnp.asarray(y)) for x, y in zip(images, labels, strict=True)]

    @jax.jit
    def step(params: Any, opt_state: Any, x: jax.Array, y: jax.Array) -> Any:
        def loss(params: Any) -> jax.Array:
            logits = StockLeNet5().apply({"params": params}, x)
            return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()

        updates, opt_state = optimizer.update(jax.grad(loss)(params), opt_state, params)
        return optax.apply_updates(params, updates), opt_state

    def run() -> Any:
        params = state.variables["params"]
        opt_state = optimizer.init(params)
        for x, y in batches:
            params, opt_state = step(params, opt_state, x, y)
        return params, opt_state

    return run


def _pytorch(images: np.ndarray, labels: np.ndarray) -> Callable[[], object]:
    import torch
    from torch.nn import Conv2d, Flatten, Linear, MaxPool2d, ReLU

    features = Conv2d(1, 20, 5), MaxPool2d(2), ReLU(), Conv2d(20, 50, 5), MaxPool2d(2), ReLU()
    model: Any = torch.nn.Sequential(
        *features, Flatten(), Linear(800, 500), ReLU(), Linear(500, 10)
    )
    model = model.to(memory_format=torch.channels_last)
    optimizer = torch.optim.Adam(model.parameters(), _RATE, fused=True)
    kernels = [w for w in model.parameters() if w.ndim > 1]
    z_minus_u = [w.detach().clone() for w in kernels]
    batches = [
        (torch.from_numpy(x).permute(0, 3, 1, 2), torch.from_numpy(y).long())
        for x, y in zip(images, labels, strict=True)
    ]

    def run() -> None:
        for x, y in batches:
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(x), y).backward()
            with torch.no_grad():
                for w, target in zip(kernels, z_minus_u, strict=True):
                    w.grad.add_(w - target, alpha=_RHO)
            optimizer.step()

    return run
