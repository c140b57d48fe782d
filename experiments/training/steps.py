"""The jitted steps: runs of training steps, and evaluation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

import admm
from admm import Layers, extend
from admm.extend import Named, Tree
from experiments.config import Config
from experiments.data import batches
from experiments.host import cluster
from experiments.models.variables import Variables
from experiments.training import narrowing
from experiments.training.narrowing import Units

# Under Adam, L2 alone drives an unused weight through the slow subnormal floats to zero.
_SMALLEST_DECAYED_WEIGHT = 1e-6


class State(NamedTuple):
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

    def with_params(self, params: Tree) -> "State":
        return self._replace(variables={**self.variables, "params": params})


class Chunk(NamedTuple):
    """The inputs of several steps, padded to a fixed length so that they compile once."""

    images: Array
    labels: Array
    indices: Array  # [step, batch], into the two above.
    rates: Array  # The learning rate of each step.
    first_step: Array  # Counted from the start of the run.
    steps: Array  # How many of the rows of `indices` and `rates` are not padding.
    seed: Array  # An input, so that all seeds share one compiled program.
    teacher: Array | None = None  # With --distill, the dense model's logits for each image.


def optimizer(config: Config) -> optax.GradientTransformation:
    """Returns the descent direction; the stage supplies the learning rate."""
    return optax.scale_by_adam() if config.optimizer == "adam" else optax.trace(decay=0.9)


def quantizer(
    config: Config, layers: Layers | None, rate: Any = 0.0
) -> optax.GradientTransformation:
    """Returns the whole optimizer of the phase that --bits adds, at the learning rate `rate`."""
    descent = optax.chain(optimizer(config), optax.scale(-rate))
    return admm.quantize(descent, config.bits, config.quantize_steps, layers=layers)


def initial_state(
    config: Config, variables: Variables, plan: extend.Plan, layers: Layers | None = None
) -> State:
    """Returns the state before the first step, in which ρ is 0 and the masks are full."""
    params = variables["params"]
    return State(
        variables=variables,
        opt_state=optimizer(config).init(params),
        dual=extend.idle_dual(plan),
        masks={path: jnp.ones(w.shape, bool) for path, w in plan.leaves.items()},
        loss_sum=jnp.float32(0),
        quantizer=quantizer(config, layers).init(params) if config.bits else None,
    )


def make_train(
    model: nn.Module,
    config: Config,
    layers: Layers | None,
    quantizing: bool = False,
    units: Units | None = None,
) -> Callable[..., State]:
    """Returns the jitted `train(state, chunk)`, which takes all steps of a chunk.

    Args:
      model: the Flax module.
      config: the run's settings.
      layers: the model's trace, if the run has one.
      quantizing: whether the steps are those of --bits. One function serves all other phases.
      units: if given, only these are computed. The state keeps its full shapes.
    """
    apply = narrowing.applied(model, units) if units else model.apply

    def step(index: Array, state: State, chunk: Chunk, matrices: list[str]) -> State:
        """Takes the step `index` of the chunk. `matrices` are the paths of the prunable leaves."""
        key = jax.random.fold_in(jax.random.key(chunk.seed), chunk.first_step + index)
        augment_key, loss_key = jax.random.split(key)
        batch = chunk.indices[index]
        images = _augmented(augment_key, chunk.images[batch], config)
        labels = chunk.labels[batch]
        teacher = None if chunk.teacher is None else chunk.teacher[batch]

        def loss(params: Tree) -> tuple[Array, Tree]:
            dropout_key = loss_key
            if config.weight_noise:
                dropout_key, noise_key = jax.random.split(loss_key)
                params = _noisy(noise_key, params, matrices, config.weight_noise)
            params = jax.tree.map(lambda w: w.astype(config.dtype), params)
            logits, statistics = apply(
                {**state.variables, "params": params},
                batches.model_inputs(images).astype(config.dtype),
                train=True,
                mutable=["batch_stats"],
                rngs={"dropout": dropout_key},
            )
            return _mean_loss(logits.astype(jnp.float32), labels, teacher, config), statistics

        (value, statistics), gradients = jax.value_and_grad(loss, has_aux=True)(state.params)
        gradients = _with_l2(gradients, state.params, matrices, config.l2)
        if quantizing:
            updates, state = _quantizing_updates(
                state, gradients, chunk.rates[index], config, layers
            )
        else:
            updates, state = _pruning_updates(state, gradients, chunk.rates[index], config)
        params = optax.apply_updates(state.params, updates)
        return state._replace(
            variables={**state.variables, **statistics, "params": params},
            loss_sum=state.loss_sum + value,
        )

    def train(state: State, chunk: Chunk) -> State:
        matrices = list(extend.resolve(state.params, 1.0, layers).leaves)
        body = functools.partial(step, chunk=chunk, matrices=matrices)
        if not units:
            return lax.fori_loop(0, chunk.steps, body, state)
        narrow = lax.fori_loop(0, chunk.steps, body, narrowing.gather(state, units))
        return narrowing.scatter(state, narrow, units)

    return jax.jit(train, compiler_options=_compiler_options())


def make_logits(model: nn.Module) -> Callable[..., Array]:
    """Returns the jitted `logits(variables, images)`, whole on every device."""

    def logits(variables: Variables, images: Array) -> Array:
        return jnp.asarray(model.apply(variables, batches.model_inputs(images)), jnp.float32)

    return jax.jit(logits, out_shardings=cluster.everywhere(), compiler_options=_compiler_options())


def _mean_loss(logits: Array, labels: Array, teacher: Array | None, config: Config) -> Array:
    """The cross-entropy, or (1 − α) times that plus α T² KL(teacher ‖ model) at temperature T."""
    losses = optax.softmax_cross_entropy(logits, jax.nn.one_hot(labels, logits.shape[1]))
    if teacher is None:
        return losses.mean()
    alpha, temperature = config.distill, config.temperature
    divergences = optax.kl_divergence(
        jax.nn.log_softmax(logits / temperature), jax.nn.softmax(teacher / temperature)
    )
    return ((1 - alpha) * losses + alpha * temperature**2 * divergences).mean()


def _with_l2(gradients: Tree, params: Tree, matrices: list[str], l2: float) -> Tree:
    """Adds the gradient of l2/2 ‖W‖², for the leaves at the paths `matrices`."""
    w = extend.named(params)

    def add_decay(path: str, gradient: Array) -> Array:
        decayed = jnp.where(abs(w[path]) > _SMALLEST_DECAYED_WEIGHT, w[path], 0)
        return gradient + l2 * decayed

    return extend.map_at(matrices, add_decay, gradients)


def _pruning_updates(
    state: State, gradients: Tree, rate: Array, config: Config
) -> tuple[Tree, State]:
    """The W-step. Only the first link of its chain has a state, and `State` holds just that."""
    descent = optax.chain(optimizer(config), optax.scale(-rate))
    w_step = admm.w_step(descent, state.dual, state.masks)
    chain_state = (state.opt_state, optax.EmptyState())
    updates, (opt_state, _) = w_step.update(gradients, chain_state, state.params)
    return updates, state._replace(opt_state=opt_state)


def _quantizing_updates(
    state: State, gradients: Tree, rate: Array, config: Config, layers: Layers | None
) -> tuple[Tree, State]:
    """A step of `admm.quantize`, which must not undo the cut."""
    tx = quantizer(config, layers, rate)
    updates, quantizer_state = tx.update(gradients, state.quantizer, state.params)
    updates, _ = admm.hold_zeros(state.masks).update(updates, optax.EmptyState(), state.params)
    return updates, state._replace(quantizer=quantizer_state)


def _noisy(key: Array, params: Tree, matrices: list[str], deviation: float) -> Tree:
    """Multiplies each weight by its own uniform factor, whose mean is 1."""
    keys = dict(zip(matrices, jax.random.split(key, len(matrices)), strict=True))
    half_width = deviation * 3**0.5  # Of a uniform distribution with that standard deviation.

    def noisy(path: str, w: Array) -> Array:
        return w * (1 + half_width * jax.random.uniform(keys[path], w.shape, minval=-1))

    return extend.map_at(matrices, noisy, params)


def _augmented(key: Array, images: Array, config: Config) -> Array:
    share = config.shift_probability
    if not (config.rotation or config.zoom):
        return batches.augment(key, images, config.shift, share, config.flip)
    # Distorting shifts the images too, so only the flip is left after it.
    flip_key, distort_key = jax.random.split(key)
    inputs = batches.model_inputs(images)
    images = batches.distort(distort_key, inputs, config.shift, config.rotation, config.zoom, share)
    return batches.augment(flip_key, images, 0, share, config.flip)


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
