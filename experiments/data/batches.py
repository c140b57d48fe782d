"""Batches as a function of the step alone, so that a resumed run sees the same ones."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def indices(seed: int, examples: int, batch_size: int, steps: range) -> np.ndarray:
    """Returns the examples of each step, as [step, batch].

    Shuffled epochs follow each other in one endless stream, and each step takes the next batch of
    it. With 10 examples and batches of 4, step 2 gets the last two of epoch 0 and the first two of
    epoch 1.
    """
    start = steps.start * batch_size
    stop = steps.stop * batch_size
    pieces = []
    for epoch in range(start // examples, math.ceil(stop / examples)):
        epoch_start = epoch * examples
        order = _shuffled(seed, epoch, examples)
        pieces.append(order[max(start - epoch_start, 0) : stop - epoch_start])
    return np.concatenate(pieces).reshape(len(steps), batch_size)


def model_inputs(images: Any) -> Any:
    """Scales bytes to [0, 1]. Floats are inputs already."""
    return images / 255 if images.dtype == np.uint8 else images


def augment(key: Array, images: Array, shift: int, probability: float, flip: bool) -> Array:
    """Moves some images by up to `shift` pixels, filling with zeros, and mirrors half of all."""
    shift_key, choice_key, flip_key = jax.random.split(key, 3)
    if shift:
        padded = jnp.pad(images, [(0, 0), (shift, shift), (shift, shift), (0, 0)])
        # Each image is cropped from its padded copy. The corner (shift, shift) gives it back.
        corners = jax.random.randint(shift_key, (len(images), 2), 0, 2 * shift + 1)
        is_moved = jax.random.bernoulli(choice_key, probability, (len(images), 1))
        corners = jnp.where(is_moved, corners, shift)
        image_shape = images.shape[1:]

        def crop(image: Array, corner: Array) -> Array:
            return lax.dynamic_slice(image, (*corner, 0), image_shape)

        images = jax.vmap(crop)(padded, corners)
    if flip:
        mirrored = jax.random.bernoulli(flip_key, shape=(len(images), 1, 1, 1))
        images = jnp.where(mirrored, images[:, :, ::-1], images)
    return images


def distort(
    key: Array, images: Array, shift: float, degrees: float, zoom: float, probability: float
) -> Array:
    """Moves, turns and scales some images about their centres, by at most the given amounts."""
    choice_key, amount_key = jax.random.split(key)
    limits = np.array([shift, shift, math.radians(degrees), zoom], np.float32)
    amounts = limits * jax.random.uniform(amount_key, (len(images), 4), minval=-1)
    amounts *= jax.random.bernoulli(choice_key, probability, (len(images), 1))
    return jax.vmap(warp)(images, *amounts.T)


def warp(image: Array, down: Array, right: Array, angle: Array, growth: Array) -> Array:
    """Moves, turns and scales one image, by bilinear sampling with zeros outside its frame.

    Args:
      image: [height, width, channels].
      down: the vertical shift, in pixels.
      right: the horizontal shift, in pixels.
      angle: the rotation about the centre, in radians.
      growth: the change of scale. 0.1 enlarges the image by a tenth.
    """
    height, width, channels = image.shape

    # Undo the movement, to find the point that each pixel of the result comes from.
    rows, columns = np.indices((height, width), np.float32).reshape(2, -1, 1)
    centred_y: Any = rows - (height - 1) / 2 - down
    centred_x: Any = columns - (width - 1) / 2 - right
    cos = jnp.cos(angle) / (1 + growth)
    sin = jnp.sin(angle) / (1 + growth)

    # The points are clipped to a border of zeros around the image. A second border, below and to
    # the right, gives the points on the first one all four neighbours.
    y = jnp.clip(cos * centred_y - sin * centred_x + (height + 1) / 2, 0, height + 1)
    x = jnp.clip(sin * centred_y + cos * centred_x + (width + 1) / 2, 0, width + 1)
    padded_pixels = jnp.pad(image, [(1, 2), (1, 2), (0, 0)]).reshape(-1, channels)
    padded_width = width + 3

    top = jnp.floor(y)
    left = jnp.floor(x)
    top_left = (top * padded_width + left).astype(int)[:, 0]

    def pixels_at(index: Array) -> Array:
        return padded_pixels.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def blend_with_right_neighbour(index: Array) -> Array:
        on_left = pixels_at(index)
        on_right = pixels_at(index + 1)
        return on_left + (x - left) * (on_right - on_left)

    upper = blend_with_right_neighbour(top_left)
    lower = blend_with_right_neighbour(top_left + padded_width)
    return (upper + (y - top) * (lower - upper)).reshape(image.shape)


@functools.lru_cache(maxsize=2)
def _shuffled(seed: int, epoch: int, examples: int) -> np.ndarray:
    return np.random.default_rng((seed, epoch)).permutation(examples).astype(np.int32)
