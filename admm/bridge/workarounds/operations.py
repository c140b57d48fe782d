"""The operations that torchax computes wrongly, or in a form that hides a model's channels."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax import Array, lax
from torchax.ops import jaten
from torchax.tensor import Tensor

aten = torch.ops.aten


def _convolution(
    x: Array,
    weight: Array,
    bias: Array | None,
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    transposed: bool,
    output_padding: Sequence[int],
    groups: int,
) -> Array:
    """torchax mixes up the groups of a transposed convolution."""
    rank = weight.ndim - 2
    stride, padding, dilation, output_padding = (
        _for_each_axis(setting, rank) for setting in (stride, padding, dilation, output_padding)
    )
    if not transposed or groups == 1:
        settings = stride, padding, dilation, transposed, output_padding, groups
        return jaten._aten_convolution(x, weight, bias, *settings)

    # PyTorch's kernel is [groups × inputs, outputs, ...]; JAX's is [groups × outputs, inputs, ...].
    all_inputs, outputs, *window = weight.shape
    kernel = weight.reshape(groups, all_inputs // groups, outputs, *window).swapaxes(1, 2)
    kernel = kernel.reshape(groups * outputs, all_inputs // groups, *window)
    kernel = jnp.flip(kernel, range(2, kernel.ndim))
    pads = []
    for axis in range(rank):
        before = dilation[axis] * (window[axis] - 1) - padding[axis]
        pads.append((before, before + output_padding[axis]))
    y = lax.conv_general_dilated(
        x, kernel, (1,) * rank, pads, stride, dilation, feature_group_count=groups
    )
    return y if bias is None else y + bias.reshape(-1, *[1] * rank)


def _average_pool(rank: int) -> Any:
    """torchax divides by the wrong count in the windows that `ceil_mode` adds."""

    def pool(
        x: Array,
        kernel_size: Sequence[int],
        stride: Sequence[int] = (),
        padding: Sequence[int] | int = 0,
        ceil_mode: bool = False,
        count_include_pad: bool = True,
        divisor_override: int | None = None,
    ) -> Array:
        window = _for_each_axis(kernel_size, rank)
        strides = _for_each_axis(stride or window, rank)
        axes = zip(x.shape[-rank:], window, strides, _for_each_axis(padding, rank), strict=True)
        pads = []
        counts = np.ones(())  # Of each window: the product of its lengths along all axes.
        for size, width, step, pad in axes:
            starts = _window_starts(size, width, step, pad, ceil_mode)
            ends = starts + width
            pads.append((pad, max(pad, int(ends[-1]) - size)))
            low, high = (-pad, size + pad) if count_include_pad else (0, size)
            counts = np.multiply.outer(counts, ends.clip(max=high) - starts.clip(min=low))
        ones = [1] * (x.ndim - rank)
        no_pads = [(0, 0)] * (x.ndim - rank)
        sums = lax.reduce_window(x, 0.0, lax.add, ones + window, ones + strides, no_pads + pads)
        if divisor_override or counts.min() == counts.max():
            return sums / (divisor_override or float(counts.max()))
        return sums / counts.astype(sums.dtype)

    return pool


def _window_starts(size: int, width: int, step: int, pad: int, ceil_mode: bool) -> np.ndarray:
    """With `ceil_mode`, a last window may overhang, unless it would start in the padding.

    For size 6, width 3, step 2 and no padding, the starts are [0, 2], or [0, 2, 4] with it.
    """
    rounded = math.ceil if ceil_mode else math.floor
    starts = step * np.arange(rounded((size + 2 * pad - width) / step) + 1) - pad
    return starts[starts < size]


def _for_each_axis(setting: Sequence[int] | int, rank: int) -> list[int]:
    """PyTorch lets one number stand for all axes."""
    values = [setting] if isinstance(setting, int) else list(setting)
    return values * rank if len(values) == 1 else values


def _group_norm(
    x: Array,
    weight: Array | None,
    bias: Array | None,
    examples: int,
    channels: int,
    _positions: int,
    groups: int,
    eps: float,
) -> tuple[Array, Array, Array]:
    """torchax merges the groups with the examples inside a loop, where no trace can follow them."""
    grouped = x.reshape(examples, groups, channels // groups, *x.shape[2:])
    within_group = tuple(range(2, grouped.ndim))
    mean = grouped.mean(within_group, keepdims=True)
    inverse_deviation = lax.rsqrt(
        jnp.square(grouped - mean).mean(within_group, keepdims=True) + eps
    )
    y = ((grouped - mean) * inverse_deviation).reshape(x.shape)
    by_channel = (channels, *[1] * (x.ndim - 2))
    if weight is not None:
        y = y * weight.reshape(by_channel)
    if bias is not None:
        y = y + bias.reshape(by_channel)
    return y, mean.reshape(examples, groups), inverse_deviation.reshape(examples, groups)


def _weight_norm(v: Array, g: Array, dim: int = 0) -> Array:
    """Returns g v / ‖v‖. A row of `v` that pruning has zeroed gives zeros, and not 0 / 0."""
    axes = tuple(axis for axis in range(v.ndim) if axis != dim)  # A `dim` of -1 means all of them.
    squared_norm = jnp.square(v).sum(axes, keepdims=True)
    return v * (g * jax.lax.rsqrt(jnp.where(squared_norm == 0, 1, squared_norm)))


def _attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> torch.Tensor:
    """A query whose keys are all masked gives zeros in PyTorch, and NaN in torchax."""
    if enable_gqa:
        key = key.repeat_interleave(query.size(-3) // key.size(-3), -3)
        value = value.repeat_interleave(query.size(-3) // value.size(-3), -3)
    if scale is None:
        scale = 1 / math.sqrt(query.size(-1))
    environment = query._env
    scores = (query @ key.transpose(-2, -1) * scale).jax()
    if is_causal:
        queries, keys = scores.shape[-2:]
        scores += _as_bias(jnp.tri(queries, keys, dtype=bool), scores.dtype)
    has_keys = None
    if attn_mask is not None:
        bias = _as_bias(environment.unwrap(attn_mask), scores.dtype)
        has_keys = (bias != -jnp.inf).any(axis=-1, keepdims=True)
        # Such a query attends to all keys, which keeps NaN out of the gradient too.
        scores += jnp.where(has_keys, bias, 0)
    probabilities = Tensor(jax.nn.softmax(scores, axis=-1), environment)
    if dropout_p > 0:
        probabilities = torch.dropout(probabilities, dropout_p, train=True)
    mixed = probabilities @ value
    return mixed if has_keys is None else Tensor(mixed.jax() * has_keys, environment)


def _as_bias(mask: Array, dtype: Any) -> Array:
    """A boolean mask is true where attention is allowed. Any other is added to the scores."""
    bias = jnp.where(mask, 0.0, -jnp.inf) if mask.dtype == bool else mask
    return bias.astype(dtype)


def _copy_into(target: Tensor, source: torch.Tensor, non_blocking: bool = False) -> Tensor:
    """torchax gives the target the source's shape, where PyTorch broadcasts the source."""
    values = target._env.unwrap(source).astype(target.jax().dtype)
    target._elem = jnp.broadcast_to(values, target.shape)
    return target


def _reshaping_in_place(operation: Any) -> Any:
    def in_place(tensor: Tensor, *settings: Any) -> Tensor:
        tensor._elem = operation(Tensor(tensor.jax(), tensor._env), *settings).jax()
        return tensor

    return in_place


def _type_as(tensor: Tensor, other: torch.Tensor) -> torch.Tensor:
    """torchax changes the dtype of `tensor` itself."""
    return tensor.to(other.dtype)


def _flatten(tensor: Tensor, start_dim: int = 0, end_dim: int = -1) -> torch.Tensor:
    """torchax returns a copy, and not a view."""
    return torch.flatten(tensor, start_dim, end_dim)


# These take and return JAX's arrays.
ON_ARRAYS = {
    aten.avg_pool2d: _average_pool(2),
    aten.avg_pool3d: _average_pool(3),
    aten.convolution: _convolution,
    aten.native_group_norm: _group_norm,
    aten.unbind.int: jaten._aten_unbind,  # Its decomposition gives copies, and not views.
    torch._weight_norm: _weight_norm,
}

# These take and return torchax's tensors.
ON_TENSORS = {
    aten.copy_: _copy_into,
    aten.scaled_dot_product_attention: _attention,
    aten.transpose_: _reshaping_in_place(aten.transpose),
    aten.unsqueeze_: _reshaping_in_place(aten.unsqueeze),
    torch.nn.functional.scaled_dot_product_attention: _attention,
}

# torchax defines these on its class of tensors, so they are never dispatched.
METHODS = {"flatten": _flatten, "type_as": _type_as}
