"""Text that a model writes itself, one token at a time for a whole batch of windows.

A window begins with a prompt: a random token, or the opening of a chat in the model's template.

Each block keeps the keys and values of the earlier tokens in a cache, so a step runs only the
newest token of each window. The blocks stay on an accelerator as far as it has room, and on a CPU
up to `_KEPT_BYTES`. The others are read again for each step. A deep model gets fewer windows in a
batch, so that their caches fit too.
"""

import datetime
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import jinja2.sandbox
import numpy as np
from jax import Array

from admm.extend import Tree
from admm.jobs import memory
from admm.pretrained import devices
from admm.recipes import run
from admm.recipes.llama import checkpoint, network
from admm.recipes.llama.checkpoint import Chat, Checkpoint
from admm.recipes.llama.network import Architecture

_KEPT_BYTES = 1_000_000_000
_SPARE_SHARE = 0.8  # Of an accelerator's spare memory, for more blocks. Some is lost to gaps.
# The batches decide which random number a token gets, so they must not follow the free memory.
_CACHE_BYTES = 1_000_000_000
_MOST_WINDOWS = 64  # In one batch.
_PLACEHOLDER = "PLACEHOLDER"  # Stands for the user's words, to show where the template puts them.
_DATE = datetime.date(2025, 1, 1)  # Some templates state the date, but a run must be repeatable.


class _Cache(NamedTuple):
    """What one block remembers. Both arrays are [window, key head, position, head size].

    They are in float32, since XLA on a CPU would convert all of a narrower one in every step.
    """

    keys: Array
    values: Array


def random_starts(model: Checkpoint, count: int, seed: int) -> list[list[int]]:
    """Begins each window with any token of the vocabulary, so that rare subjects come up too."""
    first_tokens = np.random.default_rng(seed).integers(model.architecture.vocabulary, size=count)
    return [[*model.tokenizer.start, token] for token in first_tokens.tolist()]


def chat_start(model: Checkpoint) -> list[int] | None:
    """Returns the tokens of a chat up to where the user begins to speak, or None if there are none.

    A chat model goes on from there with a request of its own making, and then with its answer.
    """
    if model.chat is None:
        return None
    opening, placeholder, _ = _first_turn(model.chat).partition(_PLACEHOLDER)
    if not placeholder:
        return None
    # A space would belong to the token of the user's first word.
    tokens = model.tokenizer.encode(opening.rstrip(" "))
    start = model.tokenizer.start
    has_start = tokens[: len(start)] == start
    return (tokens if has_start else start + tokens) or None


def _first_turn(chat: Chat) -> str:
    """Fills in the template with what `transformers` gives it. Returns "" if that fails."""

    def refuse(message: str) -> NoReturn:
        raise ValueError(message)

    # The template is a program from the model's author, so it must not reach Python's objects.
    environment = jinja2.sandbox.ImmutableSandboxedEnvironment(
        trim_blocks=True, lstrip_blocks=True, extensions=["jinja2.ext.loopcontrols"]
    )
    special_tokens = {f"{role}_token": text for role, text in chat.special_tokens.items()}
    try:
        return environment.from_string(chat.template).render(
            messages=[{"role": "user", "content": _PLACEHOLDER}],
            add_generation_prompt=False,
            tools=None,
            raise_exception=refuse,
            strftime_now=_DATE.strftime,
            **special_tokens,
        )
    except Exception as error:  # A template can raise any error.
        print(f"Note: the model's chat template fails: {error}")
        return ""


def sample(
    model: Checkpoint, prompts: Sequence[Sequence[int]], length: int, seed: int
) -> np.ndarray:
    """Continues each prompt with tokens that are drawn from the model's own distribution.

    Args:
      model: The dense model.
      prompts: The first tokens of each window, at least one.
      length: The tokens in a finished window.
      seed: For the draws.

    Returns:
      The windows with their prompts, as int32 [prompts, length].
    """
    windows = np.full((len(prompts), length), -1, np.int32)  # -1 is a token still to be drawn.
    for window, prompt in zip(windows, prompts, strict=True):
        window[: len(prompt)] = prompt

    if not prompts:
        return windows

    rng = np.random.default_rng(seed)
    progress = run.Progress("Sampling text")
    batch_size = _windows_per_batch(model.architecture, length)
    next_logits = decoder(model, len(windows), length)
    for first in range(0, len(windows), batch_size):
        batch = windows[first : first + batch_size]
        columns = [batch[:, 0]]  # They stay on the device, so that no step waits for the host.
        for position in range(1, length):
            logits = next_logits(columns[-1], position - 1)
            columns.append(_draw(logits, rng.random(len(batch), np.float32), batch[:, position]))
            progress.reach(first * length + len(batch) * position, windows.size)
        batch[...] = np.stack(jax.device_get(columns), axis=1)
    return windows


def bytes_on_device(architecture: Architecture, windows: int, length: int) -> int:
    """Estimates the least room that the arrays need, for so many sampled windows."""
    if not windows:
        return 0
    block = 4 * sum(leaf.size for leaf in jax.tree.leaves(network.shapes(architecture)["block0"]))
    blocks = min(architecture.blocks * block, _KEPT_BYTES) + 2 * block
    caches = min(windows, _windows_per_batch(architecture, length)) * _cache_bytes(
        architecture, length
    )
    table_and_head = 3 * 4 * architecture.vocabulary * architecture.width
    return blocks + caches + table_and_head


def _cache_bytes(architecture: Architecture, length: int) -> int:
    keys = architecture.blocks * architecture.key_heads * length * architecture.head_size
    return 2 * 4 * keys  # There are as many values as keys, and each has four bytes.


def _windows_per_batch(architecture: Architecture, length: int) -> int:
    return min(max(_CACHE_BYTES // _cache_bytes(architecture, length), 1), _MOST_WINDOWS)


def decoder(model: Checkpoint, windows: int, length: int) -> Callable[[Any, int], Array]:
    """Returns `next_logits(tokens, position)`, which must be called for positions 0, 1, 2 in turn.

    It takes the token of each window at this position, and gives the logits [window, vocabulary].
    Position 0 begins a new batch. There are `windows` in all batches.
    """
    architecture = model.architecture
    spare = (memory.available_on_device() or 0) - bytes_on_device(architecture, windows, length)
    # A step mostly waits for the weights to be read, and in bfloat16 they are half as large.
    dtype = jnp.bfloat16 if devices.multiplies_in_bfloat16(architecture.width) else jnp.float32
    kept_blocks = _first_blocks(model, _KEPT_BYTES + _SPARE_SHARE * max(spare, 0), dtype)
    table = devices.library().asarray(model.read(network.TABLE))
    head = _cast(checkpoint.head_params(model), dtype)
    caches: list[_Cache] = []

    def next_logits(tokens: Any, position: int) -> Array:
        if position == 0:
            shape = len(tokens), architecture.key_heads, length, architecture.head_size
            caches.clear()
            for _ in range(architecture.blocks):
                caches.append(_Cache(jnp.zeros(shape, jnp.float32), jnp.zeros(shape, jnp.float32)))

        x = jnp.asarray(table[tokens].astype(np.float32))
        place = jax.device_put(np.int32(position))  # It is sent once for all blocks.
        for number, cache in enumerate(caches):
            block = kept_blocks.get(number) or checkpoint.read_block(model, number)
            x, caches[number] = _block_step(architecture, dtype, block, cache, x, place)
            if number not in kept_blocks:
                x.block_until_ready()  # Otherwise the blocks that are read could queue up.
        return _head_step(architecture, head["weight"], head["scale"], x)

    return next_logits


def _first_blocks(model: Checkpoint, room: float, dtype: Any) -> dict[int, Tree]:
    """Puts as many blocks on the device as fit in so many bytes, and returns them by number."""
    # An accelerator holds them in the file's precision. A CPU would be slow to widen each step's.
    place = jax.device_put if devices.is_accelerator() else functools.partial(_cast, dtype=dtype)
    blocks = {}
    for number in range(model.architecture.blocks):
        block = place(checkpoint.read_block(model, number))
        room -= sum(leaf.nbytes for leaf in jax.tree.leaves(block))
        if room < 0:
            break
        blocks[number] = block
    return blocks


@functools.partial(jax.jit, static_argnames="dtype")
def _cast(params: Tree, dtype: Any) -> Tree:
    """Puts the matrices into this dtype, and the vectors into float32."""
    return jax.tree.map(lambda leaf: leaf.astype(dtype if leaf.ndim == 2 else "float32"), params)


@functools.partial(jax.jit, static_argnames=("architecture", "dtype"), donate_argnames="cache")
def _block_step(
    architecture: Architecture, dtype: Any, block: Tree, cache: _Cache, x: Array, position: Array
) -> tuple[Array, _Cache]:
    """Is `network.DecoderBlock` for the newest token of each window: x is [window, width]."""
    block = _cast(block, dtype)
    head_size = architecture.head_size

    def norm(name: str, x: Array) -> Array:
        return _normalized(x, architecture.epsilon) * block[name]["scale"]

    def linear(name: str, x: Array) -> Array:
        return _times(x, block[name]["weight"]) + block[name].get("bias", 0)

    def to_heads(name: str, x: Array) -> Array:
        """Returns [window, key head, head in its group, head size]."""
        return linear(name, x).reshape(len(x), architecture.key_heads, -1, head_size)

    def remember(earlier: Array, newest: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(earlier, newest, position, axis=2)

    normed = norm("attention_norm", x)
    queries = to_heads("query", normed)
    keys = to_heads("key", normed)
    values = to_heads("value", normed)
    if architecture.normed_heads:
        queries = norm("query_norm", queries)
        keys = norm("key_norm", keys)
    angles = position * np.array(architecture.frequencies, np.float32)
    queries = network.rotated(queries, jnp.cos(angles), jnp.sin(angles), architecture)
    keys = network.rotated(keys, jnp.cos(angles), jnp.sin(angles), architecture)
    cache = _Cache(remember(cache.keys, keys), remember(cache.values, values))

    scores = jnp.einsum("wkgs,wkps->wkgp", queries, cache.keys) / np.sqrt(head_size)
    is_filled = jnp.arange(scores.shape[-1]) <= position
    attention = jax.nn.softmax(scores, where=is_filled)
    attended = jnp.einsum("wkgp,wkps->wkgs", attention, cache.values)
    x += linear("out", attended.reshape(len(x), -1))

    normed = norm("mlp_norm", x)
    hidden = jax.nn.silu(linear("gate", normed)) * linear("up", normed)
    return x + linear("down", hidden), cache


@functools.partial(jax.jit, static_argnames="architecture")
def _head_step(architecture: Architecture, head: Array, scale: Array, x: Array) -> Array:
    return _times(_normalized(x, architecture.epsilon) * scale, head)


def _times(x: Array, weight: Array) -> Array:
    """Returns x Wᵀ as (W xᵀ)ᵀ. On a CPU, XLA rearranges the second factor in every call."""
    return jnp.einsum("oi,wi->ow", weight, x.astype(weight.dtype), preferred_element_type="f").T


def _normalized(x: Array, epsilon: float) -> Array:
    return x * jax.lax.rsqrt(jnp.mean(x**2, axis=-1, keepdims=True) + epsilon)


def _draw(logits: Array, uniform: np.ndarray, given: np.ndarray) -> Any:
    """Returns for each window the token at which the cumulative probability passes `uniform`.

    A window keeps its `given` token, unless that is −1.
    """
    xp = devices.library()
    cumulative = xp.cumsum(xp.asarray(jax.nn.softmax(logits)), axis=1)
    thresholds = cumulative[:, -1:] * uniform[:, None]  # Rounding keeps the total from being 1.
    return xp.where(given < 0, xp.argmax(cumulative >= thresholds, axis=1), given)
