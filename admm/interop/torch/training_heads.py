"""Layers that only training uses, such as an auxiliary classifier, after the rest has shrunk.

The trace of evaluation mode does not reach them, so they keep their old shapes. One that reads a
pruned layer then no longer fits. Only a run in training mode can show which ones do.
"""

import functools
from collections.abc import Callable, Collection
from typing import Any

from admm.interop.torch import modules, resizing
from admm.interop.torch.first_inputs import Arguments


def refit(dense: Any, resized: Any, unused: Collection[str], example: Arguments) -> list[str]:
    """Gives new weights, of the right width, to the layers of `resized` that no longer fit.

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
        modules.call_for_check(trial, example)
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
    trial = modules.copy_with(module, {}).train()
    for part in trial.modules():
        if hasattr(part, "track_running_stats"):
            part.eval()
    return trial


def _runs(module: Any, example: Arguments) -> bool:
    try:
        modules.call_for_check(module, example)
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
        expected, width = layer.in_features, x.shape[-1]
    elif isinstance(layer, nn.Conv1d | nn.Conv2d | nn.Conv3d) and layer.groups == 1:
        expected, width = layer.in_channels, x.shape[-1 - len(layer.kernel_size)]
    elif isinstance(layer, nn.BatchNorm1d | nn.BatchNorm2d | nn.BatchNorm3d):
        expected, width = layer.num_features, x.shape[1]
    else:
        return None
    return None if width == expected else width


def _initialise_with_width(layer: Any, width: int) -> None:
    """The small weights do not say which channels they kept, so the old columns are of no use."""
    import torch

    is_batch_norm = hasattr(layer, "running_mean")
    input_axis = 0 if is_batch_norm else 1
    for name, tensor in modules.weights(layer).items():
        if tensor.ndim > input_axis:
            narrow = tensor.detach().narrow(input_axis, 0, width).contiguous().clone()
            setattr(layer, name, modules.same_kind(tensor, narrow))
    resizing.update_sizes(layer)
    with torch.random.fork_rng(devices=[]):
        layer.reset_parameters()
