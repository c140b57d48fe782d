"""The decoder of Llama and Qwen. Matrices are (outputs, inputs), as their files store them.

A leaf is one array of the parameters of `Llama`, and is named by its path, such as
"block0/up/weight".
"""

import functools
import math
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.extend import Tree

TABLE = "embed/embedding"  # The leaf in which tokens are looked up.

_MOST_STRIPS, _LEAST_STRIP = 4, 64  # Of attention. The second counts tokens.


class Architecture(NamedTuple):
    blocks: int
    width: int  # Of the residual stream.
    hidden: int  # Channels of each MLP.
    vocabulary: int
    heads: int
    key_heads: int  # Fewer than `heads`, if queries are grouped.
    frequencies: tuple[float, ...]  # Of the rotary positions: one for each pair in a head.
    interleaved: bool  # Whether a pair is two neighbours, or one entry from each half.
    epsilon: float  # Of the norms.
    biased: frozenset[str]  # The layers of a block that have a bias.
    tied: bool  # Whether the table of tokens is also the head.
    context: int  # The most tokens that the model was trained on at once.
    normed_heads: bool = False  # Whether each query and key is normalised, as in Qwen3.
    rotary_gain: float = 1.0  # By which YaRN lengthens each query and key.

    @property
    def head_size(self) -> int:
        return 2 * len(self.frequencies)

    @property
    def head(self) -> str:
        """The leaf that gives the logits."""
        return TABLE if self.tied else "head/weight"


class Linear(nn.Module):
    features: int
    biased: bool = False

    @nn.compact
    def __call__(self, x: Array) -> Array:
        weight = self.param("weight", nn.initializers.normal(), (self.features, x.shape[-1]))
        y = jnp.einsum("...i,oi->...o", x, weight.astype(x.dtype))
        return y + self.param("bias", nn.initializers.zeros, self.features) if self.biased else y


class DecoderBlock(nn.Module):
    """Causal attention and a gated MLP, each added to the residual stream [batch, token, width]."""

    architecture: Architecture

    @nn.compact
    def __call__(self, x: Array) -> Array:
        architecture = self.architecture
        batch, length, _ = x.shape
        head_size = architecture.head_size

        def norm(name: str, x: Array) -> Array:
            return nn.RMSNorm(architecture.epsilon, name=name)(x)

        def linear(name: str, features: int, x: Array) -> Array:
            return Linear(features, name in architecture.biased, name=name)(x)

        def to_heads(name: str, heads: int, x: Array) -> Array:
            return linear(name, heads * head_size, x).reshape(batch, length, heads, head_size)

        normed = norm("attention_norm", x)
        queries = to_heads("query", architecture.heads, normed)
        keys = to_heads("key", architecture.key_heads, normed)
        values = to_heads("value", architecture.key_heads, normed)
        if architecture.normed_heads:
            queries = norm("query_norm", queries)
            keys = norm("key_norm", keys)
        angles = np.outer(np.arange(length), architecture.frequencies)[:, None]  # [token, 1, pair]
        cos = np.float32(np.cos(angles))
        sin = np.float32(np.sin(angles))
        queries = rotated(queries, cos, sin, architecture)
        keys = rotated(keys, cos, sin, architecture)
        attended = causal_attention(queries, keys, values)
        x += linear("out", architecture.width, attended.reshape(batch, length, -1))

        normed = norm("mlp_norm", x)
        gate = nn.silu(linear("gate", architecture.hidden, normed))
        hidden = gate * linear("up", architecture.hidden, normed)
        return x + linear("down", architecture.width, hidden)


class Llama(nn.Module):
    """From tokens [batch, token] to logits [batch, token, vocabulary]."""

    architecture: Architecture

    @nn.compact
    def __call__(self, tokens: Array) -> Array:
        architecture = self.architecture
        embed = nn.Embed(architecture.vocabulary, architecture.width, jnp.float32, name="embed")
        x = embed(tokens)
        for index in range(architecture.blocks):
            x = DecoderBlock(architecture, name=f"block{index}")(x)
        x = nn.RMSNorm(architecture.epsilon, name="norm")(x)
        if architecture.tied:
            return embed.attend(x)
        return Linear(architecture.vocabulary, name="head")(x)


def causal_attention(queries: Array, keys: Array, values: Array) -> Array:
    """All arrays are [batch, token, head, head size]. Neighbouring queries share a head of keys.

    No token sees a later one. So the queries go in strips, each with only the keys up to its end.
    """
    batch, length, heads, size = queries.shape
    key_heads = keys.shape[2]
    # Below, each is [batch, key head, token, ...], and the queries of a group count as more rows.
    queries = queries.reshape(batch, length, key_heads, -1, size).swapaxes(1, 2) / math.sqrt(size)
    keys, values = keys.swapaxes(1, 2), values.swapaxes(1, 2)

    height = max(math.ceil(length / _MOST_STRIPS), _LEAST_STRIP)
    strips = []
    for start in range(0, length, height):
        end = min(start + height, length)
        strip = queries[:, :, start:end]
        rows = jax.lax.collapse(strip, 2, 4)
        scores = jnp.matmul(rows, keys[:, :, :end].mT, preferred_element_type=jnp.float32)
        token_of_row = jnp.repeat(jnp.arange(start, end), heads // key_heads)
        scores += jnp.where(token_of_row[:, None] >= jnp.arange(end), 0, -jnp.inf)
        # This is a softmax whose division waits for the product, where there is less to divide.
        weights = jnp.exp(scores - jax.lax.stop_gradient(scores.max(axis=-1, keepdims=True)))
        attended = weights.astype(values.dtype) @ values[:, :, :end]
        attended /= weights.sum(axis=-1, keepdims=True).astype(values.dtype)
        strips.append(attended.reshape(strip.shape))
    return jnp.concatenate(strips, axis=2).swapaxes(1, 2).reshape(batch, length, heads, size)


def rotated(x: Array, cos: Any, sin: Any, architecture: Architecture) -> Array:
    """Turns each pair of a head's entries by its angle: its position times its frequency."""
    if architecture.interleaved:
        first, second = x[..., ::2], x[..., 1::2]
    else:
        first, second = jnp.split(x, 2, axis=-1)
    cos, sin = cos * architecture.rotary_gain, sin * architecture.rotary_gain
    # Queries and keys end up in the same order, and only their products matter.
    turned = jnp.concatenate([first * cos - second * sin, first * sin + second * cos], axis=-1)
    return turned.astype(x.dtype)


def frequencies(base: float, head_size: int) -> np.ndarray:
    """Returns the unscaled frequencies of the rotary positions, one for each pair in a head."""
    return base ** -(np.arange(0, head_size, 2) / head_size)


class Rope(NamedTuple):
    """The settings of the rotary positions."""

    base: float
    factor: float = 1.0  # By which all frequencies are divided, or under YaRN the lower ones.
    slowing: np.ndarray | None = None  # By which each frequency is divided, as in Llama 3.
    yarn_context: int = 0  # Under YaRN (arXiv 2309.00071), the context before it was extended.

    @property
    def gain(self) -> float:
        return 1 + 0.1 * math.log(max(self.factor, 1)) if self.yarn_context else 1.0

    def frequencies(self, head_size: int) -> tuple[float, ...]:
        """Returns the radians by which each pair turns from one token to the next."""
        unscaled = frequencies(self.base, head_size)
        scaled = unscaled / self.factor
        if self.yarn_context:
            # A pair that turns 32 times within the original context stays as it is. One that turns
            # at most once is scaled, and those between are blended by their number.
            slowness = self.yarn_context / (2 * np.pi * np.array([32, 1]))
            first, last = head_size / 2 * np.log(slowness) / np.log(self.base)
            blended_pairs = [max(math.floor(first), 0), min(math.ceil(last), head_size - 1)]
            scaled_share = np.interp(range(len(scaled)), blended_pairs, [0, 1])
            scaled = scaled_share * scaled + (1 - scaled_share) * unscaled
        return tuple((scaled if self.slowing is None else scaled / self.slowing).tolist())


@functools.cache
def shapes(architecture: Architecture) -> Tree:
    """Returns the tree of parameters of `Llama`, with a shape and a dtype for each leaf."""
    tokens = np.zeros((1, 1), np.int32)
    return jax.eval_shape(Llama(architecture).init, jax.random.key(0), tokens)["params"]


def logits(architecture: Architecture, params: Tree, tokens: Array) -> Any:
    return Llama(architecture).apply({"params": params}, tokens)


def apply_block(architecture: Architecture, params: Tree, stream: Array) -> Any:
    return DecoderBlock(architecture).apply({"params": params}, stream)


def apply_head(architecture: Architecture, params: Tree, stream: Array) -> Array:
    """From the stream after the last block to the logits."""
    norm = nn.RMSNorm(architecture.epsilon)
    normed = norm.apply({"params": {"scale": params["scale"]}}, stream)
    return jnp.einsum("...i,oi->...o", normed, params["weight"])
