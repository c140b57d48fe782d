"""The library on large transformers: tracing, and the wrapped step's memory and time."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import admm
from experiments.benchmarks.timing import Rows, compare

_TOKENS = 512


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


def measure_trace() -> Rows:
    """`admm.trace` beside JAX's own tracing, on a model of 500 leaves."""
    model = Decoder(blocks=31)
    tokens = np.zeros((1, _TOKENS), np.int32)
    params = jax.eval_shape(model.init, jax.random.key(0), tokens)
    tasks = {
        # A new function each time, or JAX would answer from its cache.
        "jax.make_jaxpr": lambda: jax.make_jaxpr(lambda *xs: model.apply(*xs))(params, tokens),
        "admm.trace": lambda: admm.trace(model.apply, params, tokens),
    }
    seconds = compare(tasks, repeats=5)
    title = f"{len(jax.tree.leaves(params))} leaves"
    return [
        {title: name, "s": seconds[name], "Ratio": seconds[name] / seconds["jax.make_jaxpr"]}
        for name in tasks
    ]


def measure_step() -> Rows:
    """A step during ADMM. The Z- and U-steps, once an iteration, are timed apart."""
    model = Decoder()
    tokens = np.random.default_rng(0).integers(0, model.vocabulary, (1, _TOKENS))
    params = jax.jit(model.init)(jax.random.key(0), tokens)
    layers = admm.trace(model.apply, params, tokens)

    def loss(params: Any) -> jax.Array:
        logits = model.apply(params, tokens)
        return optax.softmax_cross_entropy_with_integer_labels(logits, tokens).mean()

    # Each of the two comparisons below starts with a warm-up step. So the one step that the second
    # times is step `repeats + 3`, and we let the iteration end there.
    repeats = 7
    adam = optax.adam(1e-4)
    wrapped = admm.prune(adam, 0.5, steps_per_iteration=repeats + 3, layers=layers)
    adam_step, adam_scratch = _compiled_step(loss, params, adam)
    wrapped_step, wrapped_scratch = _compiled_step(loss, params, wrapped)
    seconds = compare({"Adam": adam_step, "admm.prune": wrapped_step}, repeats)
    seconds |= compare({"admm.prune, ending an iteration": wrapped_step}, repeats=1)
    return [
        {
            "Step": name,
            "Scratch GB": adam_scratch if name == "Adam" else wrapped_scratch,
            "s": seconds[name],
            "Ratio": seconds[name] / seconds["Adam"],
        }
        for name in seconds
    ]


def _compiled_step(
    loss: Callable[[Any], jax.Array], params: Any, optimizer: optax.GradientTransformation
) -> tuple[Callable[[], object], float]:
    """Returns a function that trains a copy of `params` for one more step, and its scratch GB."""

    def step(carry: Any) -> Any:
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        return optax.apply_updates(params, updates), state

    carry = (jax.tree.map(jnp.copy, params), optimizer.init(params))
    program = jax.jit(step, donate_argnums=0).lower(carry).compile()

    def run() -> Any:
        nonlocal carry
        carry = program(carry)
        return carry

    return run, program.memory_analysis().temp_size_in_bytes / 1e9  # type: ignore[union-attr]
