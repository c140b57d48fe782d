"""The compiled programs, which train and evaluate, and how examples reach them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import admm
from admm import extend
from admm.extend import Named, Tree
from admm.jobs import memory
from admm.jobs.errors import UserError
from experiments.config import BaseConfig
from experiments.data import batches
from experiments.host import cluster
from experiments.task import Examples, Task, Variables, count
from experiments.training import narrowing
from experiments.training.narrowing import Units
from experiments.training.stages import Setup

# Under Adam, L2 alone drives an unused weight through the slow subnormal floats to zero.
_SMALLEST_DECAYED_WEIGHT = 1e-6
_LONGEST_CHUNK = 1000
_STREAMED_CHUNK_BYTES = 32_000_000


class TrainState(NamedTuple):
    """Everything on the devices that changes during a run."""

    variables: Variables
    opt_state: optax.OptState
    dual: admm.Dual
    masks: Named
    loss_sum: Array  # Since the stage began.
    quantizer: optax.OptState = None  # With --bits.
    units: Units | None = None  # Those that are still trained, if the run will narrow.

    @property
    def params(self) -> Tree:
        return self.variables["params"]

    def with_params(self, params: Tree) -> "TrainState":
        return self._replace(variables={**self.variables, "params": params})


class Chunk(NamedTuple):
    """The inputs of several steps, padded to a fixed length so that they compile once."""

    examples: Examples
    teacher: Tree  # For a distilled loss, the dense model's outputs for each example. Else None.
    indices: Array  # [step, batch], into the two above.
    rates: Array  # The learning rate of each step.
    first_step: Array  # Counted from the start of the run.
    steps: Array  # How many of the rows of `indices` and `rates` are not padding.
    seed: Array  # An input, so that all seeds share one compiled program.


def initial_state(setup: Setup, variables: Variables) -> TrainState:
    """Returns the state before the first step, in which ρ is 0 and the masks are full."""
    params = variables["params"]
    plan = extend.resolve(params, setup.keep, *setup.scope)  # With arrays, not only shapes.
    return TrainState(
        variables=variables,
        opt_state=setup.optimizer(0.0).init(params),
        dual=extend.idle_dual(plan),
        masks={path: jnp.ones(w.shape, bool) for path, w in plan.leaves.items()},
        loss_sum=jnp.float32(0),
        quantizer=quantizer(setup).init(params) if setup.config.bits else None,
    )


def quantizer(setup: Setup, rate: Any = 0.0) -> optax.GradientTransformation:
    """Returns the whole optimizer of the phase that --bits adds."""
    bits, steps = setup.config.bits, setup.config.quantize_steps
    return admm.quantize(setup.optimizer(rate), bits, steps, layers=setup.scope.layers)


def make_train(
    setup: Setup, quantizing: bool = False, in_sets: bool = False, units: Units | None = None
) -> Callable[[TrainState, Chunk], TrainState]:
    """Returns the jitted `train(state, chunk)`, which takes all steps of a chunk.

    Args:
      setup: the task, the settings and the optimizer.
      quantizing: whether the steps are those of --bits. One function serves all other phases.
      in_sets: whether each leaf with an `Onto` stays in its set. A set cannot be "full" until
        the cut, as a mask is.
      units: if given, only these are computed. The state keeps its full shapes.
    """
    task, config = setup.task, setup.config
    model = narrowing.applied(task.functions, units) if units else task.functions
    matrices = list(extend.resolve(task.shapes["params"], 1.0, setup.scope.layers).leaves)
    sets = setup.sets if in_sets else {}
    form = extend.Decoupled if setup.is_decoupled and config.method == "admm" else extend.Method

    def step(chunk: Chunk, index: Array, state: TrainState) -> TrainState:
        key = jax.random.fold_in(jax.random.key(chunk.seed), chunk.first_step + index)
        augment_key, loss_key = jax.random.split(key)
        batch, teacher = _taken(chunk.indices[index], (chunk.examples, chunk.teacher))
        inputs, targets = task.augment(augment_key, *batch)

        def loss(params: Tree) -> tuple[Array, Variables]:
            dropout_key = loss_key
            if config.weight_noise:
                dropout_key, noise_key = jax.random.split(loss_key)
                params = _noisy(noise_key, params, matrices, config.weight_noise)
            variables = {**state.variables, "params": _as(config.dtype, params)}
            prepared = _as(config.dtype, task.prepare(inputs))
            outputs, statistics = model.in_training(variables, prepared, dropout_key)
            outputs = _as(jnp.float32, outputs)
            if task.distilled_loss and teacher is not None:
                return task.distilled_loss(outputs, targets, teacher).mean(), statistics
            return task.loss(outputs, targets).mean(), statistics

        (value, statistics), gradients = jax.value_and_grad(loss, has_aux=True)(state.params)
        gradients = _with_l2(gradients, state.params, matrices, config.l2)
        if quantizing:
            updates, state = _quantizing_updates(setup, state, gradients, chunk.rates[index])
        else:
            optimizer = setup.optimizer(chunk.rates[index])
            updates, opt_state, dual = form.step(
                optimizer, state.dual, state.masks | sets, gradients, state.opt_state, state.params
            )
            state = state._replace(opt_state=opt_state, dual=dual)
        params = optax.apply_updates(state.params, updates)
        return state._replace(
            variables={**state.variables, **statistics, "params": params},
            loss_sum=state.loss_sum + value,
        )

    def train(state: TrainState, chunk: Chunk) -> TrainState:
        body = functools.partial(step, chunk)
        if not units:
            return lax.fori_loop(0, chunk.steps, body, state)
        narrow = lax.fori_loop(0, chunk.steps, body, narrowing.gather(state, units))
        return narrowing.scatter(state, narrow, units)

    return jax.jit(train, compiler_options=_compiler_options())


def _quantizing_updates(
    setup: Setup, state: TrainState, gradients: Tree, rate: Array
) -> tuple[Tree, TrainState]:
    """A step of `admm.quantize`, which must not undo the cut."""
    tx = quantizer(setup, rate)
    updates, quantizer_state = tx.update(gradients, state.quantizer, state.params)
    updates, _ = admm.hold_zeros(state.masks).update(updates, optax.EmptyState(), state.params)
    return updates, state._replace(quantizer=quantizer_state)


def _with_l2(gradients: Tree, params: Tree, matrices: list[str], l2: float) -> Tree:
    """Adds the gradient of l2/2 ‖W‖², for the leaves at the paths `matrices`."""
    w = extend.named(params)

    def add_decay(path: str, gradient: Array) -> Array:
        decayed = jnp.where(abs(w[path]) > _SMALLEST_DECAYED_WEIGHT, w[path], 0)
        return gradient + l2 * decayed

    return extend.map_at(matrices, add_decay, gradients)


def _noisy(key: Array, params: Tree, matrices: list[str], deviation: float) -> Tree:
    """Multiplies each weight by its own uniform factor, whose mean is 1."""
    keys = dict(zip(matrices, jax.random.split(key, len(matrices)), strict=True))
    half_width = deviation * 3**0.5  # Of a uniform distribution with that standard deviation.

    def noisy(path: str, w: Array) -> Array:
        return w * (1 + half_width * jax.random.uniform(keys[path], w.shape, minval=-1))

    return extend.map_at(matrices, noisy, params)


def make_chunks(
    train: Examples, config: BaseConfig, device_data_mb: float, teacher: Tree = None
) -> Callable[[int, np.ndarray], Chunk]:
    """Returns `chunk(first_step, rates)`, which covers as many of the rates as one chunk holds.

    Training data that fits stays on the devices, and a chunk only indexes it. Other data is
    streamed: each chunk brings the examples of its own steps.
    """
    data = (train, teacher)
    size = sum(array.nbytes for array in jax.tree.leaves(data))
    streamed = _must_stream(size, device_data_mb)
    if streamed:
        batch_bytes = size / count(train) * config.batch_size
        length = int(np.clip(_STREAMED_CHUNK_BYTES // batch_bytes, 1, _LONGEST_CHUNK))
    else:
        length = _LONGEST_CHUNK
        data = cluster.place(data)

    def chunk(first_step: int, rates: np.ndarray) -> Chunk:
        steps = min(len(rates), length)
        covered = range(first_step, first_step + steps)
        indices = batches.indices(config.seed, count(train), config.batch_size, covered)
        indices = np.resize(indices, (length, config.batch_size))  # Pads by repeating.
        examples, teacher = data
        if streamed:
            examples, teacher = cluster.place(_taken(indices.ravel(), data))
            indices = np.arange(indices.size, dtype=np.int32).reshape(indices.shape)
        return Chunk(
            examples,
            teacher,
            indices=cluster.place(indices, batch_axis=1),
            rates=cluster.place(np.resize(rates, length).astype(np.float32)),
            first_step=cluster.place(np.int32(first_step)),
            steps=cluster.place(np.int32(steps)),
            seed=cluster.place(np.int32(config.seed)),
        )

    return chunk


def _must_stream(size: int, device_data_mb: float) -> bool:
    """Tells whether `size` passes the limit, or half of what is free on any process's device."""
    most_bytes = device_data_mb * 1e6
    free_bytes = memory.available_on_device()
    if free_bytes is not None:
        most_bytes = min(most_bytes, free_bytes / 2)
    [too_large] = cluster.max_across_hosts(size > most_bytes)
    return bool(too_large)


def make_evaluate(task: Task) -> Callable[[Variables, Examples], dict[str, float]]:
    """Returns `evaluate(variables, examples)`, which gives the task's metrics by name."""
    measure = _in_batches(_measure, task)
    return lambda variables, examples: task.summarize(measure(variables, examples))


def predict(task: Task, variables: Variables, inputs: Tree) -> Tree:
    """Returns the model's outputs for any number of inputs, on the host."""
    return _in_batches(_outputs, task)(variables, inputs)


def _outputs(task: Task, variables: Variables, inputs: Tree) -> Tree:
    return _as(jnp.float32, task.functions.apply(variables, task.prepare(inputs)))


def _measure(task: Task, variables: Variables, batch: Examples) -> dict[str, Array]:
    inputs, targets = batch
    outputs = _outputs(task, variables, inputs)
    values = {"loss": task.loss(outputs, targets), **task.metrics(outputs, targets)}
    for name, value in values.items():
        # Only then can the padding of the last batch be left out.
        if jnp.shape(value)[:1] != (count(batch),):
            raise UserError(
                f"The task's {name} must have a value for each example, on its first axis, but has "
                f"the shape {jnp.shape(value)}. Leave out the mean over the batch."
            )
    return values


def _in_batches(function: Callable[..., Tree], task: Task) -> Callable[[Variables, Tree], Tree]:
    """Lets `function(task, variables, batch)` take any number of examples, on all devices."""
    jitted = jax.jit(
        functools.partial(function, task),
        out_shardings=cluster.everywhere(),
        compiler_options=_compiler_options(),
    )
    size = task.evaluation_batch * jax.device_count()

    def padded(array: np.ndarray) -> np.ndarray:
        """Fills up the last batch, so that it compiles nothing."""
        missing = size - len(array)
        return np.pad(array, [(0, missing)] + [(0, 0)] * (array.ndim - 1)) if missing else array

    def on_all(variables: Variables, examples: Tree) -> Tree:
        variables = cluster.place(variables)
        total = count(examples)
        parts: list[Tree] = []
        for start in range(0, total, size):
            batch = jax.tree.map(padded, _taken(slice(start, start + size), examples))
            if jax.device_count() > 1:  # For one device, `jit` copies its arguments faster.
                batch = cluster.place(batch, batch_axis=0)
            parts.append(jitted(variables, batch))
            if len(parts) > 1:  # Stays one batch ahead of the device.
                parts[-2] = jax.tree.map(np.asarray, parts[-2])
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:total], *parts)

    return on_all


def _taken(index: Any, examples: Tree) -> Tree:
    return jax.tree.map(lambda array: array[index], examples)


def _as(dtype: Any, tree: Tree) -> Tree:
    """Converts the floating-point arrays, and leaves such as tokens as they are."""

    def convert(array: Array) -> Array:
        return array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    return jax.tree.map(convert, tree)


@functools.cache
def _compiler_options() -> dict[str, str]:
    """On CPU, keeps YNNPACK to matrix products: its other fusions can double a step's time."""
    options = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(jnp.negative, compiler_options=options).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:  # The option is experimental, and may go away.
        return {}
    return options
