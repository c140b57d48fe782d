"""The compiled programs, which train and evaluate."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from optax.microbatching import AccumulationType

import admm
from admm import extend
from admm.extend import Named, Tree
from admm.jobs.errors import UserError
from experiments.host import cluster
from experiments.task import Examples, Task, Variables, count, taken
from experiments.training import narrowing
from experiments.training.feeding import LANE_AXES, Chunk
from experiments.training.narrowing import Units
from experiments.training.stages import Setup

# Under Adam, L2 alone drives an unused weight through the slow subnormal floats to zero.
_SMALLEST_DECAYED_WEIGHT = 1e-6

Evaluate = Callable[[Variables, Examples], dict[str, float]]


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


class StepKind(NamedTuple):
    """What, beside a run's task and settings, decides its compiled steps.

    Attributes:
      decoupled: whether they are those of ADMM's default form.
      quantizing: whether they are those of --bits. One program serves all other phases.
      in_sets: whether each leaf with an `Onto` stays in its set. A set cannot be "full" until the
        cut, as a mask is.
      sharded: whether each device holds a part of the state.
    """

    decoupled: bool = False
    quantizing: bool = False
    in_sets: bool = False
    sharded: bool = False


def initial_state(setup: Setup, variables: Variables) -> TrainState:
    """Returns the state before the first step, in which ρ is 0 and the masks are full."""
    params = variables["params"]
    plan = extend.resolve(params, setup.keep, *setup.scope)  # With arrays, not only shapes.
    return TrainState(
        variables=variables,
        opt_state=fresh_optimizer_state(setup, params),
        dual=extend.idle_dual(plan),
        masks={path: jnp.ones_like(w, bool) for path, w in plan.leaves.items()},
        loss_sum=jnp.float32(0),
        quantizer=fresh_quantizer_state(setup, params) if setup.config.bits else None,
    )


def fresh_optimizer_state(setup: Setup, params: Tree) -> optax.OptState:
    """An optimizer may start from the weights themselves, but no array can be donated twice."""
    return jax.tree.map(jnp.copy, setup.optimizer(0.0).init(params))


def fresh_quantizer_state(setup: Setup, params: Tree) -> optax.OptState:
    return jax.tree.map(jnp.copy, _quantizer(setup, 0.0).init(params))


def _quantizer(setup: Setup, rate: Any) -> optax.GradientTransformation:
    """Returns the whole optimizer of the phase that --bits adds."""
    bits, steps = setup.config.bits, setup.config.quantize_steps
    return admm.quantize(setup.optimizer(rate), bits, steps, layers=setup.scope.layers)


def make_train(
    setup: Setup, program: StepKind, units: Units | None = None, in_lanes: bool = False
) -> Callable[[TrainState, Chunk], TrainState]:
    """Returns the jitted `train(state, chunk)`, which takes a chunk's steps and donates `state`.

    Args:
      setup: the task, the settings and the optimizer.
      program: the kind of steps.
      units: if given, only these are computed. The state keeps its full shapes.
      in_lanes: whether the arguments are stacks of several runs', along `LANE_AXES` for a chunk.
    """
    config = setup.config
    matrices = list(extend.resolve(setup.task.shapes["params"], 1.0, setup.scope.layers).leaves)
    loss_and_gradients = _make_gradients(setup, units, matrices)
    sets = setup.sets if program.in_sets else {}
    form = extend.Decoupled if program.decoupled else extend.Method

    def step(chunk: Chunk, index: Array, state: TrainState) -> TrainState:
        key = jax.random.fold_in(jax.random.key(chunk.seed), chunk.first_step + index)
        (loss, statistics), gradients = loss_and_gradients(state.variables, chunk.batch(index), key)
        if config.clip_norm:
            clip = optax.clip_by_global_norm(config.clip_norm)
            gradients, _ = clip.update(gradients, optax.EmptyState())
        gradients = _with_l2(gradients, state.params, matrices, chunk.l2)
        if program.quantizing:
            updates, state = _quantizing_updates(setup, state, gradients, chunk.rates[index])
        else:
            optimizer = setup.optimizer(chunk.rates[index])
            updates, opt_state, dual = form.step(
                optimizer, state.dual, state.masks | sets, gradients, state.opt_state, state.params
            )
            state = state._replace(opt_state=opt_state, dual=dual)
        params = optax.apply_updates(state.params, updates)
        state = state._replace(
            variables={**state.variables, **statistics, "params": params},
            loss_sum=state.loss_sum + loss,
        )
        return cluster.keep_sharded(state) if program.sharded else state

    def train(state: TrainState, chunk: Chunk) -> TrainState:
        body = functools.partial(step, chunk)
        if units:
            narrow = lax.fori_loop(0, chunk.steps, body, narrowing.gather(state, units))
            state = narrowing.scatter(state, narrow, units)
        else:
            state = lax.fori_loop(0, chunk.steps, body, state)
        return cluster.keep_sharded(state) if program.sharded else state

    function = jax.vmap(train, (0, LANE_AXES)) if in_lanes else train
    return jax.jit(function, donate_argnums=0, compiler_options=_compiler_options())


def _make_gradients(setup: Setup, units: Units | None, matrices: list[str]) -> Callable[..., Any]:
    """Returns the function from `(variables, batch, key)` to `((loss, statistics), gradients)`."""
    task, config = setup.task, setup.config
    model = narrowing.applied(task.functions, units) if units else task.functions

    def loss(params: Tree, variables: Variables, batch: Tree, key: Array) -> tuple[Array, Tree]:
        (inputs, targets), teacher = batch
        if config.weight_noise:
            key, noise_key = jax.random.split(key)
            params = _noisy(noise_key, params, matrices, config.weight_noise)
        variables = {**variables, "params": _as(config.dtype, params)}
        prepared = _as(config.dtype, task.prepare(inputs))
        outputs, statistics = model.in_training(variables, prepared, key)
        outputs = _as(jnp.float32, outputs)
        if task.distilled_loss and teacher is not None:
            return task.distilled_loss(outputs, targets, teacher).mean(), statistics
        return task.loss(outputs, targets).mean(), statistics

    def of_batch(variables: Variables, batch: Tree, key: Array) -> Any:
        examples, teacher = batch
        augment_key, loss_key = jax.random.split(key)
        batch = (task.augment(augment_key, *examples), teacher)
        of_part = functools.partial(
            jax.value_and_grad(loss, has_aux=True), variables["params"], variables
        )
        if config.accumulate == 1:
            return of_part(batch, loss_key)

        def with_own_key(part: Tree, places: Array) -> Any:
            return of_part(part, jax.random.fold_in(loss_key, places[0]))

        size = config.batch_size // config.accumulate
        mean = optax.microbatch(with_own_key, (0, 1), size, AccumulationType.MEAN)
        return mean(batch, jnp.arange(config.batch_size))

    return of_batch


def _quantizing_updates(
    setup: Setup, state: TrainState, gradients: Tree, rate: Array
) -> tuple[Tree, TrainState]:
    """A step of `admm.quantize`, which must not undo the cut."""
    tx = _quantizer(setup, rate)
    updates, quantizer_state = tx.update(gradients, state.quantizer, state.params)
    updates, _ = admm.hold_zeros(state.masks).update(updates, optax.EmptyState(), state.params)
    return updates, state._replace(quantizer=quantizer_state)


def _with_l2(gradients: Tree, params: Tree, matrices: list[str], l2: Array) -> Tree:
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


def make_evaluate(task: Task, sharded: bool = False) -> Evaluate:
    """Returns `evaluate(variables, examples)`, which gives the task's metrics by name."""
    measure = _in_batches(_measure, task, sharded)
    return lambda variables, examples: task.summarize(measure(variables, examples))


def predict(task: Task, variables: Variables, inputs: Tree, sharded: bool = False) -> Tree:
    """Returns the model's outputs for any number of inputs, on the host."""
    return _in_batches(_outputs, task, sharded)(variables, inputs)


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


def _in_batches(
    function: Callable[..., Tree], task: Task, sharded: bool
) -> Callable[[Variables, Tree], Tree]:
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
        variables = cluster.place(variables, sharded)
        total = count(examples)
        parts: list[Tree] = []
        for start in range(0, total, size):
            batch = jax.tree.map(padded, taken(slice(start, start + size), examples))
            if jax.device_count() > 1:  # For one device, `jit` copies its arguments faster.
                batch = cluster.place_batch(batch)
            parts.append(jitted(variables, batch))
            if len(parts) > 1:  # Stays one batch ahead of the device.
                parts[-2] = jax.tree.map(np.asarray, parts[-2])
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:total], *parts)

    return on_all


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
