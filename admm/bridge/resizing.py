"""A copy of a module that holds narrower weights, in three steps.

1. `with_weights` puts the weights in, and tells each layer its new sizes.
2. `refit_training_heads` resizes the layers that only training uses, such as an auxiliary
   classifier.
3. `update_configurations` keeps the configuration of a transformers model true to the weights.
"""

import copy
import functools
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from admm.interop import pytorch
from admm.interop.first_inputs import Arguments
from admm.interop.pytorch import from_numpy, is_tensor

# What attention layers call their heads, or the channels of all their heads.
_HEAD_COUNTS = (
    "all_head_size inner_dim n_head n_heads num_attention_heads num_heads num_key_value_heads "
    "split_size"
).split()
# What layers call the size of their weight's first axis, and of its last one.
_FIRST_AXIS = ("out_features", "num_features", "num_parameters", "num_channels", "nx")
_LAST_AXIS = ("in_features", "embedding_dim", "nf")
# What configurations call the width of an MLP, and the counts of heads.
_MLP_WIDTHS = (
    "intermediate_size hidden_dim n_inner ffn_dim d_ff encoder_ffn_dim decoder_ffn_dim "
    "moe_intermediate_size"
).split()
_CONFIGURED_HEADS = ("num_attention_heads", "num_key_value_heads")

Shapes = dict[str, tuple[int, ...]]
# New values for a configuration, or for one of its parts such as "text_config".
_Change = tuple[str | None, dict[str, int]]


class ConfigurationWarning(UserWarning):
    """The configuration of a transformers model cannot express the widths of its new weights."""


def with_weights(module: Any, params: Mapping[str, np.ndarray]) -> Any:
    """Returns a copy of `module`, in evaluation mode, that has these weights."""
    params = _without_zero_directions(module, params)
    replacements = {}
    for name, old in pytorch.weights(module).items():
        new = from_numpy(params[name]).to(old.device, old.dtype)
        replacements[id(old)] = pytorch.same_kind(old, new)
    resized = pytorch.copy_with(module, replacements).eval()
    for old_part, new_part in zip(module.modules(), resized.modules(), strict=True):
        _recompute_weights(new_part)
        _update_sizes(new_part)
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


def _update_sizes(layer: Any) -> None:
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


def refit_training_heads(
    dense: Any, resized: Any, unused: Collection[str], example: Arguments
) -> list[str]:
    """Gives new weights, of the right width, to the layers of `resized` that no longer fit.

    The trace of evaluation mode does not reach a layer that only training uses, so it keeps its old
    shape, also if it reads a pruned layer. Only a run in training mode can show which ones do.

    Args:
      dense: the module before it was resized. It is not changed.
      resized: the smaller module, which is changed in place.
      unused: the names of the weights that evaluation mode does not use.
      example: arguments of `forward`.

    Returns:
      The warnings that the user should get.
    """
    layer_names = list(dict.fromkeys(name.rpartition(".")[0] for name in unused))
    if not layer_names:
        return []
    trial = _copy_in_training_mode(resized)
    new_widths: dict[str, int] = {}
    for name in layer_names:
        layer = trial.get_submodule(name)
        layer.register_forward_pre_hook(
            _fitting_hook(functools.partial(new_widths.__setitem__, name))
        )
    try:
        pytorch.call_for_check(trial, example)
    except Exception as error:  # Whatever the module raises.
        listed = ", ".join(name or "the module's own weights" for name in layer_names)
        if _runs(_copy_in_training_mode(dense), example):
            return [
                f"The resized module fails in training mode, with {error!r:.200}. Evaluation mode "
                f"does not use {listed}, which keep their old shapes. Replace them to train it."
            ]
        return [
            f"Evaluation mode does not use {listed}, so their shapes are the old ones. They may no "
            "longer fit: training mode could not be tried, since it does not take these inputs."
        ]

    for name, width in new_widths.items():
        _initialise_with_width(resized.get_submodule(name), width)
    if not new_widths:
        return []
    return [
        f"Only training uses {', '.join(new_widths)}, whose inputs were pruned. They have been "
        "resized and initialised anew, and must be trained again."
    ]


def _copy_in_training_mode(module: Any) -> Any:
    """BatchNorm stays in evaluation mode, since in training it would refuse a single example."""
    trial = pytorch.copy_with(module, {}).train()
    for part in trial.modules():
        if hasattr(part, "track_running_stats"):
            part.eval()
    return trial


def _runs(module: Any, example: Arguments) -> bool:
    try:
        pytorch.call_for_check(module, example)
    except Exception:  # Whatever the module raises.
        return False
    return True


def _fitting_hook(note_width: Callable[[int], None]) -> Callable[[Any, Any], None]:
    """Returns a hook that resizes a layer just before its call, if its input is narrower."""

    def hook(layer: Any, inputs: Any) -> None:
        width = _new_width(layer, inputs[0]) if inputs else None
        if width is not None:
            _initialise_with_width(layer, width)
            note_width(width)

    return hook


def _new_width(layer: Any, x: Any) -> int | None:
    """Returns the channels of `x`, if the layer is of a kind that we know and expects others."""
    from torch import nn

    if isinstance(layer, nn.Linear):
        expected = layer.in_features
        channel_axis = -1
    elif isinstance(layer, nn.Conv1d | nn.Conv2d | nn.Conv3d) and layer.groups == 1:
        expected = layer.in_channels
        channel_axis = -1 - len(layer.kernel_size)
    elif isinstance(layer, nn.BatchNorm1d | nn.BatchNorm2d | nn.BatchNorm3d):
        expected = layer.num_features
        channel_axis = 1
    else:
        return None
    width = x.shape[channel_axis]
    return None if width == expected else width


def _initialise_with_width(layer: Any, width: int) -> None:
    """The small weights do not say which channels they kept, so the old columns are of no use."""
    import torch

    is_batch_norm = hasattr(layer, "running_mean")
    input_axis = 0 if is_batch_norm else 1
    for name, tensor in pytorch.weights(layer).items():
        if tensor.ndim > input_axis:
            narrow = tensor.detach().narrow(input_axis, 0, width).contiguous().clone()
            setattr(layer, name, pytorch.same_kind(tensor, narrow))
    _update_sizes(layer)
    with torch.random.fork_rng(devices=[]):
        layer.reset_parameters()


def update_configurations(module: Any) -> None:
    """Updates each transformers model in `module`, or warns that it cannot.

    `from_pretrained` builds a model from the saved configuration, and then needs weights of exactly
    those shapes. So a candidate is tested by building a model from it, without memory.
    """
    for model in _outermost_models(module):
        changes = _find_changes(model)
        if changes is None:
            warnings.warn(
                f"The configuration of {type(model).__name__} cannot express its new widths, so "
                "from_pretrained would not load what save_pretrained writes. Save the weights with "
                "admm.save(path, params), and rebuild it with admm.to_torch(dense_module, "
                "admm.load(path), *inputs).",
                ConfigurationWarning,
                stacklevel=3,
            )
        else:
            _configure(model.config, changes)


def _outermost_models(module: Any) -> Iterator[Any]:
    if hasattr(module, "save_pretrained") and hasattr(vars(module).get("config"), "to_dict"):
        yield module
        return
    for child in module.children():
        yield from _outermost_models(child)


def _find_changes(model: Any) -> list[_Change] | None:
    """Tries one change after another, and keeps those that give more weights their shapes."""
    wanted = _shapes(model)
    original = _shapes_after(model, [])
    if original is None or not _equal_layers_are_still_equal(original, wanted):
        return None

    def misfits(shapes: Shapes) -> int:
        return sum(shapes.get(name) != wanted[name] for name in original if name in wanted)

    changes: list[_Change] = []
    fewest_misfits = misfits(original)
    for change in _candidates(model.config, _changed_sizes(original, wanted)):
        if fewest_misfits == 0:
            break
        shapes = _shapes_after(model, [*changes, change])
        if shapes is not None and misfits(shapes) < fewest_misfits:
            changes.append(change)
            fewest_misfits = misfits(shapes)
    return None if fewest_misfits else changes


def _shapes(model: Any) -> Shapes:
    tensors = [*model.named_parameters(remove_duplicate=False), *model.named_buffers()]
    return {name: tuple(tensor.shape) for name, tensor in tensors}


def _shapes_after(model: Any, changes: list[_Change]) -> Shapes | None:
    """Returns None if transformers refuses the changed configuration."""
    import torch

    config = copy.deepcopy(model.config)
    try:
        _configure(config, changes)
        as_loaded = type(config).from_dict(config.to_dict())
        with torch.device("meta"):
            return _shapes(type(model)(as_loaded))
    except Exception:  # Each model checks its configuration in its own way.
        return None


def _configure(config: Any, changes: list[_Change]) -> None:
    for part_name, values in changes:
        part = getattr(config, part_name) if part_name else config
        for key, value in values.items():
            setattr(part, key, value)


def _equal_layers_are_still_equal(original: Shapes, wanted: Shapes) -> bool:
    """A configuration has one width for all its layers. This spares the search if they differ."""
    new_shapes: dict[Any, tuple[int, ...]] = {}
    for name in original.keys() & wanted.keys():
        kind_of_weight = re.sub(r"\.\d+\.", ".", name, count=1), original[name]
        if new_shapes.setdefault(kind_of_weight, wanted[name]) != wanted[name]:
            return False
    return True


def _changed_sizes(original: Shapes, wanted: Shapes) -> list[tuple[int, int]]:
    """Returns each pair of an axis's old and new size, such as (3072, 1536)."""
    pairs: set[tuple[int, int]] = set()
    for name in original.keys() & wanted.keys():
        pairs.update(zip(original[name], wanted[name], strict=False))
    return sorted((old, new) for old, new in pairs if old != new)


def _candidates(config: Any, changed_sizes: list[tuple[int, int]]) -> Iterator[_Change]:
    for part_name in (None, *getattr(config, "sub_configs", ())):
        part = getattr(config, part_name) if part_name else config
        for old_size, new_size in changed_sizes:
            for key in _MLP_WIDTHS:
                if getattr(part, key, 0) in (old_size, None):  # None stands for a default.
                    yield part_name, {key: new_size}
            for values in _fewer_heads(part, old_size, new_size):
                yield part_name, values


def _fewer_heads(config: Any, old_size: int, new_size: int) -> Iterator[dict[str, int]]:
    """Scales the counts of heads as an axis has shrunk: both together, and then each alone."""
    counts = {}
    for key in _CONFIGURED_HEADS:
        count = getattr(config, key, None)
        if type(count) is int and count * new_size % old_size == 0:
            counts[key] = count * new_size // old_size
    if not counts or not hasattr(config, "hidden_size"):
        return
    # Unless it is given, a head's size would follow from the count.
    head_size = (
        getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
    )
    yield counts | {"head_dim": head_size}
    if len(counts) > 1:
        for key, count in counts.items():
            yield {key: count, "head_dim": head_size}
