"""The time of a training step: beside other frameworks, and with and without `admm.prune`.

The pixels and tokens are random, since their values do not affect the time.
"""

import functools
import importlib.util
import statistics
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import admm
from experiments import classification
from experiments.benchmarks.timing import Rows, compare
from experiments.config import Job
from experiments.data.dataset import Dataset, Split
from experiments.host import cluster
from experiments.lenet5 import EXPERIMENT, PAPER
from experiments.models import lenet
from experiments.training import feeding, stages, steps
from experiments.transformer import Transformer

_STEPS = 30
_RHO = 1e-2
_RATE = 1e-3
_STEPS_PER_ITERATION = 100
_STEPS_PER_TURN = 10
_RENEWAL_STEPS = 20
_WIDTHS_AND_TOKENS = ((96, 768), (96, 6144), (384, 768), (384, 6144))
_GPT2_TOKENS = 512


class StockLeNet5(nn.Module):
    """LeNet-5 from Flax's own layers."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for name, features in (("conv1", 20), ("conv2", 50)):
            x = nn.relu(nn.Conv(features, (5, 5), padding="VALID", name=name)(x))
            x = nn.max_pool(x, (2, 2), (2, 2))
        x = nn.relu(nn.Dense(500, name="fc1")(x.reshape(len(x), -1)))
        return nn.Dense(10, name="fc2")(x)


class TokenClassifier(nn.Module):
    """Two blocks of width 128, which classify a sequence of tokens."""

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        x = nn.Embed(256, 128)(tokens)
        for _ in range(2):
            x += nn.MultiHeadDotProductAttention(4)(nn.LayerNorm()(x))
            x += nn.Dense(128)(nn.gelu(nn.Dense(512)(nn.LayerNorm()(x))))
        return nn.Dense(10)(x.mean(axis=1))


class Decoder(nn.Module):
    """GPT-2 small, by default."""

    blocks: int = 12
    width: int = 768
    vocabulary: int = 50257

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        embed = nn.Embed(self.vocabulary, self.width)
        x = embed(tokens) + nn.Embed(1024, self.width)(jnp.arange(tokens.shape[1]))
        for _ in range(self.blocks):
            attention = nn.MultiHeadDotProductAttention(self.width // 64)
            x += attention(nn.LayerNorm()(x), mask=nn.make_causal_mask(tokens))
            x += nn.Dense(self.width)(nn.gelu(nn.Dense(4 * self.width)(nn.LayerNorm()(x))))
        return embed.attend(nn.LayerNorm()(x))


def beside_others(length: int = 0) -> Rows:
    """One ADMM step of LeNet-5 at batch 128, beside a stock Flax loop and PyTorch.

    Each takes `length` steps in a turn.
    """
    length = length or _STEPS
    rng = np.random.default_rng(0)
    count = length * PAPER.batch_size
    data = Split(
        rng.integers(0, 256, (count, 28, 28, 1), np.uint8), rng.integers(0, 10, count, np.int32)
    )
    dataset = Dataset("random", train=data, test=data, classes=10, validation=data)
    task = classification.from_dataset(lenet.lenet5, dataset, PAPER)
    setup = stages.make_setup(EXPERIMENT, PAPER, task)
    state = steps.initial_state(setup, task.initialize(0))
    state = state._replace(dual=admm.init_dual(state.params, setup.keep, _RHO))
    images = (data.images / np.float32(255)).reshape(length, -1, 28, 28, 1)
    labels = data.labels.reshape(length, -1)

    tasks = {
        "this project": _ours(setup, state, length),
        "stock Flax loop": _stock(state, images, labels),
    }
    if importlib.util.find_spec("torch"):
        tasks |= _pytorch(images, labels)
    else:
        print('PyTorch is left out; pip install ".[torch]" adds it.')
    seconds = compare(tasks, repeats=5)
    return [
        {"Step": name, "ms": 1e3 * time / length, "Time over ours": time / seconds["this project"]}
        for name, time in seconds.items()
    ]


def _ours(setup: stages.Setup, state: steps.TrainState, length: int) -> Callable[[], object]:
    train = steps.make_train(setup, steps.StepKind())
    state = cluster.place(cluster.to_host(state))  # A copy, since the steps donate it.
    feed = feeding.make_feed(setup.task, PAPER, Job().device_data_mb, teacher=None, position={})

    def run() -> Any:
        nonlocal state
        for chunk in feed.chunks(0, np.full(length, _RATE)):
            state = train(state, feeding.placed(chunk))
        return state

    return run


def _stock(state: steps.TrainState, images: np.ndarray, labels: np.ndarray) -> Callable[[], object]:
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
        params = state.params
        opt_state = optimizer.init(params)
        for x, y in batches:
            params, opt_state = step(params, opt_state, x, y)
        return params, opt_state

    return run


def _pytorch(images: np.ndarray, labels: np.ndarray) -> dict[str, Callable[[], object]]:
    """Has fused Adam and channels-last images. On a GPU it gets TF32, as JAX does by default."""
    import torch

    if jax.default_backend() == "cpu" or not torch.cuda.is_available():
        return {"PyTorch, channels-last, fused Adam": _torch_steps(images, labels, "cpu")}
    torch.backends.cudnn.benchmark = True
    torch.set_float32_matmul_precision("high")

    def in_one_graph(run: Callable[[], object]) -> Callable[[], object]:
        with torch.cuda.stream(torch.cuda.Stream()):  # Capturing asks for such a warm-up.
            run()
        torch.cuda.synchronize()
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            run()
        return functools.partial(replay, graph, run)

    def replay(graph: Any, owner_of_its_tensors: object) -> None:
        graph.replay()

    def awaited(run: Callable[[], object]) -> Callable[[], object]:
        def run_and_wait() -> None:
            run()
            torch.cuda.synchronize()

        return run_and_wait

    eager = functools.partial(_torch_steps, images, labels, "cuda")
    return {
        "PyTorch, fused Adam": awaited(eager()),
        "PyTorch, in a CUDA graph": awaited(in_one_graph(eager())),
        "PyTorch, compiled, in a CUDA graph": awaited(in_one_graph(eager(torch.compile))),
    }


def _torch_steps(
    images: np.ndarray, labels: np.ndarray, device: str, compiled: Any = lambda function: function
) -> Callable[[], object]:
    import torch
    from torch.nn import Conv2d, Flatten, Linear, MaxPool2d, ReLU

    features = Conv2d(1, 20, 5), MaxPool2d(2), ReLU(), Conv2d(20, 50, 5), MaxPool2d(2), ReLU()
    model: Any = torch.nn.Sequential(
        *features, Flatten(), Linear(800, 500), ReLU(), Linear(500, 10)
    )
    model = model.to(device, memory_format=torch.channels_last)
    optimizer = torch.optim.Adam(model.parameters(), _RATE, fused=True, capturable=device != "cpu")
    kernels = [w for w in model.parameters() if w.ndim > 1]
    z_minus_u = [w.detach().clone() for w in kernels]
    batches = [
        (torch.from_numpy(x).permute(0, 3, 1, 2).to(device), torch.from_numpy(y).long().to(device))
        for x, y in zip(images, labels, strict=True)
    ]

    @compiled
    def loss(x: Any, y: Any) -> Any:
        return torch.nn.functional.cross_entropy(model(x), y)

    def run() -> None:
        for x, y in batches:
            optimizer.zero_grad()
            loss(x, y).backward()
            with torch.no_grad():
                gaps = torch._foreach_sub(kernels, z_minus_u)
                torch._foreach_add_([w.grad for w in kernels], gaps, alpha=_RHO)
            optimizer.step()

    return run


def overhead() -> Rows:
    """A step of Adam inside `admm.prune`, beside Adam alone."""
    rng = np.random.default_rng(0)
    cases: dict[str, tuple[nn.Module, np.ndarray]] = {
        "LeNet-5, batch 128": (lenet.lenet5(10), rng.random((128, 28, 28, 1), np.float32)),
        "Transformer, 16 × 64 tokens": (TokenClassifier(), rng.integers(0, 256, (16, 64))),
    }
    plain = optax.adam(1e-3)
    wrapped = admm.prune(plain, 0.05, steps_per_iteration=_STEPS_PER_ITERATION)
    rows: Rows = []
    for name, (model, x) in cases.items():
        labels = np.arange(len(x)) % 10
        plain_turn, _ = _training(model, plain, x, labels, _STEPS_PER_TURN)
        wrapped_turn, _ = _training(model, wrapped, x, labels, _STEPS_PER_TURN)
        # The mean over whole iterations, so that the Z- and U-steps are paid for.
        turns = 3 * _STEPS_PER_ITERATION // _STEPS_PER_TURN
        seconds = compare({"Plain": plain_turn, "Wrapped": wrapped_turn}, turns, statistics.mean)
        times = {f"{task} ms": 1e3 * seconds[task] / _STEPS_PER_TURN for task in seconds}
        rows.append({"Model": name, **times, "Ratio": seconds["Wrapped"] / seconds["Plain"]})
    return rows


def overhead_on_gpt2(model: Decoder | None = None, shape: tuple[int, int] | None = None) -> Rows:
    """The same on GPT-2 small, with memory. The step that ends an iteration is timed apart."""
    model = model or Decoder()
    tokens = np.random.default_rng(0).integers(0, model.vocabulary, shape or (1, _GPT2_TOKENS))
    shapes = jax.eval_shape(model.init, jax.random.key(0), tokens)
    layers = admm.trace(model.apply, shapes, tokens)

    # Each of the two comparisons below starts with a warm-up step. So the one step that the second
    # times is step `repeats + 3`, and we let the iteration end there.
    repeats = 7
    adam = optax.adam(1e-4)
    prune = functools.partial(admm.prune, adam, 0.5, steps_per_iteration=repeats + 3, layers=layers)
    wrapped = {"admm.prune": prune(), "admm.prune, the paper's form": prune(rho=_RHO)}
    optimizers = {"Adam": adam} | wrapped
    with ThreadPoolExecutor() as pool:  # Compiling takes far longer than the steps.
        built = pool.map(lambda tx: _training(model, tx, tokens, tokens, 1), optimizers.values())
        turns, scratch = (
            dict(zip(optimizers, each, strict=True)) for each in zip(*built, strict=True)
        )
    seconds = compare(turns, repeats)
    ending = compare({name: turns[name] for name in wrapped}, repeats=1)

    def row(label: str, name: str, seconds_taken: float) -> dict[str, object]:
        ratio = seconds_taken / seconds["Adam"]
        return {"Step": label, "Scratch GB": scratch[name], "s": seconds_taken, "Ratio": ratio}

    rows = [row(name, name, seconds[name]) for name in seconds]
    return rows + [row(f"{name}, ending an iteration", name, ending[name]) for name in ending]


def second_order_over_adam() -> Rows:
    """Times `admm.prune` around each optimizer. A turn has one renewal of the eigenvectors."""
    rng = np.random.default_rng(0)
    rows: Rows = []
    for width, tokens in _WIDTHS_AND_TOKENS:
        model = Transformer(width, blocks=2, heads=4)
        x = rng.integers(0, 256, (tokens // 48, 48))
        turns = {}
        for name, optimizer in {"Adam": optax.adam, "second_order": admm.second_order}.items():
            turns[name], _ = _training(
                model, admm.prune(optimizer(1e-3), 0.2), x, x, _RENEWAL_STEPS
            )
        seconds = compare(turns, repeats=1)
        times = {f"{name} ms": 1e3 * seconds[name] / _RENEWAL_STEPS for name in seconds}
        ratio = seconds["second_order"] / seconds["Adam"]
        rows.append({"Width": width, "Tokens": tokens, **times, "Ratio": ratio})
    return rows


def _training(
    model: nn.Module,
    optimizer: optax.GradientTransformation,
    x: np.ndarray,
    labels: np.ndarray,
    steps_per_turn: int,
) -> tuple[Callable[[], object], float]:
    """Returns a function that trains for one more turn, and the GB of scratch that a step takes."""

    def loss(params: Any, x: jax.Array) -> jax.Array:
        logits = model.apply(params, x)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    def step(carry: Any, x: jax.Array) -> Any:
        params, opt_state = carry
        updates, opt_state = optimizer.update(jax.grad(loss)(params, x), opt_state, params)
        return optax.apply_updates(params, updates), opt_state

    batch = jnp.asarray(x)
    params = jax.jit(model.init)(jax.random.key(0), batch)
    carry = (params, optimizer.init(params))
    program: Any = jax.jit(step, donate_argnums=0).lower(carry, batch).compile()

    def run() -> Any:
        nonlocal carry
        for _ in range(steps_per_turn):
            carry = program(carry, batch)
        return carry

    return run, program.memory_analysis().temp_size_in_bytes / 1e9
