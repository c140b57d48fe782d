"""A copy of a module that holds narrower weights, and whose layers know their new sizes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from admm.interop.torch import modules
from admm.interop.torch.tensors import from_numpy, is_tensor

# What attention layers call their heads, or the channels of all their heads.
_HEAD_COUNTS = (
    "all_head_size inner_dim n_head n_heads num_attention_heads num_heads num_key_value_heads "
    "split_size"
).split()
# What layers call the size of their weight's first axis, and of its last one.
_FIRST_AXIS = ("out_features", "num_features", "num_parameters", "num_channels", "nx")
_LAST_AXIS = ("in_features", "embedding_dim", "nf")


def with_weights(module: Any, params: Mapping[str, np.ndarray]) -> Any:
    """Returns a copy of `module`, in evaluation mode, that has these weights."""
    params = _without_zero_directions(module, params)
    replacements = {}
    for name, old in modules.weights(module).items():
        new = from_numpy(params[name]).to(old.device, old.dtype)
        replacements[id(old)] = modules.same_kind(old, new)
    resized = modules.copy_with(module, replacements).eval()
    for old_part, new_part in zip(module.modules(), resized.modules(), strict=True):
        _recompute_weights(new_part)
        update_sizes(new_part)
        _update_heads(old_part, new_part)
    return resized


def _without_zero_directions(
    module: Any, params: Mapping[str, np.ndarray]
) -> Mapping[str, np.ndarray]:
    """A pruned row of a weight g v / ‖v‖ has v = 0, which gives NaN. It gets v = 1 and g = 0."""
    mended = dict(params)
    for direction_name, length_name in _normalised_weights(module):
        if direction_name not in params or length_name not in params:  # Tied to another.
            continue
        direction, length = params[direction_name], params[length_name]
        # g has size 1 along the axes that the norm sums over, or has no axes at all.
        summed = [axis for axis in range(direction.ndim) if length.shape[axis : axis + 1] <= (1,)]
        is_zero = ~(direction != 0).any(tuple(summed), keepdims=True)
        mended[direction_name] = np.where(is_zero, np.ones_like(direction), direction)
        mended[length_name] = np.where(is_zero.reshape(length.shape), np.zeros_like(length), length)
    return mended


def _normalised_weights(module: Any) -> list[tuple[str, str]]:
    """Returns the names of v and g for each weight g v / ‖v‖, in both of PyTorch's forms."""
    from torch.nn.utils import parametrizations, parametrize
    from torch.nn.utils.weight_norm import WeightNorm

    names = []
    for part_name, part in module.named_modules():
        prefix = f"{part_name}." if part_name else ""
        is_parametrization = isinstance(part, parametrize.ParametrizationList)
        if is_parametrization and isinstance(part[0], parametrizations._WeightNorm):
            names.append((f"{prefix}original1", f"{prefix}original0"))
        for hook in part._forward_pre_hooks.values():
            if isinstance(hook, WeightNorm):
                names.append((f"{prefix}{hook.name}_v", f"{prefix}{hook.name}_g"))
    return names


def _recompute_weights(layer: Any) -> None:
    """Runs PyTorch's own hooks that compute `layer.weight`, which is stale until the next call."""
    import torch

    for hook in layer._forward_pre_hooks.values():
        if type(hook).__module__.startswith("torch.nn.utils"):
            with torch.no_grad():
                hook(layer, ())


def update_sizes(layer: Any) -> None:
    """Sets attributes such as `out_features` from the shape of the layer's weight."""
    tensor = getattr(layer, "weight", None)
    if not is_tensor(tensor):
        tensor = getattr(layer, "running_mean", None)
    if not is_tensor(tensor) or not tensor.ndim:  # type: ignore[union-attr]
        return
    shape = tuple(tensor.shape)  # type: ignore[union-attr]
    attributes = vars(layer)
    sizes: dict[str, Any] = {"normalized_shape": shape}
    sizes |= dict.fromkeys(_FIRST_AXIS, shape[0])
    sizes |= dict.fromkeys(_LAST_AXIS, shape[-1])
    if {"groups", "in_channels", "out_channels"} <= attributes.keys():
        sizes |= _convolution_sizes(layer, shape)
    if {"num_groups", "num_channels"} <= attributes.keys():  # A GroupNorm loses whole groups.
        group_size = layer.num_channels // layer.num_groups
        if shape[0] % group_size == 0:
            sizes["num_groups"] = shape[0] // group_size
    attributes.update({name: size for name, size in sizes.items() if name in attributes})


def _convolution_sizes(layer: Any, shape: tuple[int, ...]) -> dict[str, int]:
    """The kernel is [all outputs, inputs of a group, ...], or the reverse if it is transposed.

    With 8 groups, [16, 4, 3, 3] may have become [8, 4, 3, 3], which has lost four whole groups, or
    [8, 2, 3, 3], where all eight are narrower.
    """
    whole_side, grouped_side = "out_channels", "in_channels"
    if getattr(layer, "transposed", False):
        whole_side, grouped_side = grouped_side, whole_side
    groups = layer.groups
    rows_per_group = getattr(layer, whole_side) // groups
    groups_are_as_wide = shape[1] == getattr(layer, grouped_side) // groups
    if groups > 1 and groups_are_as_wide and shape[0] % rows_per_group == 0:
        groups = shape[0] // rows_per_group
    return {"groups": groups, whole_side: shape[0], grouped_side: shape[1] * groups}


def _update_heads(old: Any, new: Any) -> None:
    """Scales an attention layer's counts of heads as its first matrix has shrunk."""
    counts = {name: vars(new)[name] for name in _HEAD_COUNTS if type(vars(new).get(name)) is int}
    if not counts or _contains_attention(new):
        return
    pairs = zip(old.parameters(), new.parameters(), strict=True)
    matrix_sizes = [(before.numel(), after.numel()) for before, after in pairs if before.ndim == 2]
    if not matrix_sizes:
        return
    old_size, new_size = matrix_sizes[0]
    for name, count in counts.items():
        if count * new_size % old_size == 0:
            setattr(new, name, count * new_size // old_size)


def _contains_attention(module: Any) -> bool:
    """A block or a whole model may note a count of heads too, but is no attention layer."""
    for part in module.modules():
        if part is not module and any(hasattr(part, name) for name in _HEAD_COUNTS):
            return True
    return False
