"""Keeps the configuration of a transformers model true to its narrower weights.

`from_pretrained` builds a model from the saved configuration, and then needs weights of exactly
those shapes. So a candidate configuration is tested by building a model from it, without memory.
"""

import copy
import re
from collections.abc import Iterator
from typing import Any

Shapes = dict[str, tuple[int, ...]]
# New values for a configuration, or for one of its parts such as "text_config".
_Change = tuple[str | None, dict[str, int]]

_MLP_WIDTHS = (
    "intermediate_size hidden_dim n_inner ffn_dim d_ff encoder_ffn_dim decoder_ffn_dim "
    "moe_intermediate_size"
).split()
_HEAD_COUNTS = ("num_attention_heads", "num_key_value_heads")


def update(module: Any) -> list[str]:
    """Updates each transformers model in `module`. Returns warnings for the user."""
    messages = []
    for model in _outermost_models(module):
        changes = _find_changes(model)
        if changes is None:
            messages.append(
                f"The configuration of {type(model).__name__} cannot express its new widths, so "
                "from_pretrained would not load what save_pretrained writes. Save the weights with "
                "admm.save(path, params), and rebuild it with admm.to_torch(dense_module, "
                "admm.load(path), *inputs)."
            )
        else:
            _apply(model.config, changes)
    return messages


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
        _apply(config, changes)
        as_loaded = type(config).from_dict(config.to_dict())
        with torch.device("meta"):
            return _shapes(type(model)(as_loaded))
    except Exception:  # Each model checks its configuration in its own way.
        return None


def _apply(config: Any, changes: list[_Change]) -> None:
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
    for key in _HEAD_COUNTS:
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
