"""--keep and --method: the checks of both flags, and the call that prunes by them."""

from collections.abc import Callable, Sequence
from typing import Any

import admm
from admm import extend
from admm.extend import Keep, Tree
from admm.jobs.errors import UserError, blame_user
from admm.recipes import baselines

_ONLY_FOR_CHANNELS = ("osscar",)
_ONLY_FOR_WEIGHTS = ("sparsegpt", "wanda")
# For single weights. SparseGPT's was tuned on validation text, and the others use none.
_DAMPING_OF_BASELINES = {"sparsegpt": 0.01, "wanda": 0.0, "magnitude": 0.0}


def is_whole(rule: Any) -> bool:
    """Tells whether one rule of a budget removes whole channels or heads."""
    return isinstance(rule, admm.Channels | admm.Heads | admm.Structured)


def has_whole_channels(keep: Keep) -> bool:
    return any(map(is_whole, _rules(keep)))


def has_single_weights(keep: Keep) -> bool:
    return not all(map(is_whole, _rules(keep)))


def tuned_damping(method: str) -> float:
    """Returns the damping that a language model's single weights get."""
    return _DAMPING_OF_BASELINES.get(method, extend.DAMPING)


def check(method: str, keep: Keep, plan: extend.Plan) -> None:
    """Refuses a budget that the method cannot meet, or that looks mistyped."""
    rules = _rules(keep)
    if any(isinstance(rule, admm.MACs) for rule in rules):
        raise UserError("--keep=macs:… needs training. Try structured:50%.")
    if method in _ONLY_FOR_CHANNELS and has_single_weights(keep):
        raise UserError(f"--method={method} needs a budget of whole channels or heads.")
    if method in _ONLY_FOR_WEIGHTS:
        if has_whole_channels(keep):
            raise UserError(f"--method={method} needs a budget of single weights.")
        has_kernels = any(plan.leaves[layer.path].ndim > 2 for layer in plan.layers)
        if has_kernels or any(isinstance(rule, admm.Blocks) for rule in rules):
            raise UserError(f"--method={method} has no form for blocks or convolutions.")
    for rule in rules:
        if isinstance(rule, int) and 0 < rule <= 100:
            raise UserError(
                f"In --keep, {rule} is a count: it would keep {rule} single weights. For a share, "
                f"write {rule}%."
            )


def prune(
    method: str,
    apply: Callable[..., Any],
    params: Tree,
    batches: Sequence[tuple[Any, ...]],
    keep: Keep,
    **options: Any,
) -> Tree:
    """Calls `extend.prune_with` with the method's options, and with `options` in their place."""
    # The other methods get None, for which held-out rows choose each layer's damping.
    defaults = {"damping": _DAMPING_OF_BASELINES.get(method), **baselines.METHODS[method]}
    with blame_user():
        if method == "magnitude" and has_whole_channels(keep):
            # This baseline ranks channels by their weights alone, and refits nothing.
            layers = admm.trace(apply, params, *batches[0]).with_uses(options.get("uses", {}))
            return admm.project(params, keep, layers, options.get("exclude", ()))
        return extend.prune_with(apply, params, batches, keep, **(defaults | options))


def _rules(keep: Keep) -> list[Any]:
    return list(keep.values()) if isinstance(keep, dict) else [keep]
