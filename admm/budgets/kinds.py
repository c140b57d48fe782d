"""The kinds of budget. A plain count or fraction of the weights is one too."""

import dataclasses
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from admm.masking import Onto


@dataclasses.dataclass(frozen=True)
class NM:
    """Keeps `n` of every `m` consecutive weights along the input axis.

    Args:
      n: the weights that each run keeps.
      m: the length of a run. It must divide the number of inputs.
      axis: the input axis. By default `layers=` gives it. Without that, the guess is the last axis
        but one, or the one before it in an attention layer's `query`, `key` and `value` kernels.

    Example:
      >>> w = jnp.array([[4.0], [1.0], [-3.0], [2.0]])
      >>> admm.project({"kernel": w}, admm.NM(2, 4))["kernel"].ravel().tolist()
      [4.0, 0.0, -3.0, 0.0]
    """

    n: int
    m: int
    axis: int | None = None


@dataclasses.dataclass(frozen=True)
class Blocks:
    """Keeps some of the blocks that tile a kernel.

    Args:
      shape: the inputs and outputs that one block spans.
      keep: a count or fraction of the blocks.

    Example:
      >>> w = jnp.array([[1.0, 1.0, 3.0, 0.0]])
      >>> admm.project({"kernel": w}, admm.Blocks((1, 2), keep=1))["kernel"].tolist()
      [[0.0, 0.0, 3.0, 0.0]]
    """

    shape: tuple[int, int]
    keep: int | float


@dataclasses.dataclass(frozen=True)
class Channels:
    """Keeps some of a layer's output channels.

    With `layers=`, the others go whole: with their biases, their norms and all that reads them.

    Args:
      keep: a count or fraction of the channels.

    Example:
      >>> w = jnp.array([[1.0, 2.0], [2.0, 2.0]])
      >>> admm.project({"kernel": w}, admm.Channels(1))["kernel"].tolist()
      [[0.0, 2.0], [0.0, 2.0]]
    """

    keep: int | float


@dataclasses.dataclass(frozen=True)
class MACs:
    """Keeps at most some of one example's multiply-accumulates (MACs), over all layers.

    It needs `layers=`, which tells how often each weight is used.

    Args:
      keep: a count or fraction of the MACs.

    Example:
      >>> params, tokens = {"w": jnp.ones((4, 4))}, jnp.ones((1, 10, 4))  # 10 uses of each weight.
      >>> layers = admm.trace(lambda p, x: x @ p["w"], params, tokens)
      >>> admm.summary(admm.project(params, admm.MACs(35), layers), layers=layers).total
      Row(weights=16, kept=3, macs=160, macs_kept=30)
    """

    keep: int | float


@dataclasses.dataclass(frozen=True)
class Heads:
    """Keeps some whole heads of an attention layer. It needs `layers=`.

    Its key may name any of the layer's matrices. Under grouped queries, a group goes as one.

    Args:
      keep: a count or fraction of the query heads.

    Example:
      >>> def attend(p, x):
      ...     q = (x @ p["in"]).reshape(*x.shape[:2], 4, 2)  # Four heads of two channels.
      ...     return jax.nn.dot_product_attention(q, q, q).reshape(x.shape) @ p["out"]
      >>> params = {"in": jnp.ones((8, 8)), "out": jnp.ones((8, 8))}
      >>> layers = admm.trace(attend, params, jnp.ones((1, 5, 8)))
      >>> admm.project(params, admm.Heads(1), layers)["in"][0].tolist()
      [1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
    """

    keep: int | float


@dataclasses.dataclass(frozen=True)
class Structured:
    """Keeps at most some of the model's MACs, by removing whole channels and heads.

    It needs `layers=`, and removes only what `shrink` can take out exactly. So the model's outputs
    stay, and so does a residual stream under LayerNorm.

    Args:
      keep: a count or fraction of the multiply-accumulates of all layers, for one example.
      multiple_of: each layer that loses channels keeps a multiple of this many.

    Example:
      >>> params = {"a": jnp.ones((4, 32)), "b": jnp.ones((32, 4))}
      >>> layers = admm.trace(lambda p, x: x @ p["a"] @ p["b"], params, jnp.ones((1, 4)))
      >>> int(admm.project(params, admm.Structured(0.6), layers)["a"].any(axis=0).sum())
      16
    """

    keep: int | float
    multiple_of: int = 8


Budget = int | float | NM | Blocks | Channels | Heads | Onto  # What a single layer can be given.
Shared = int | float | MACs | Structured  # What all layers compete for.
Keep = Budget | Shared | Mapping[str, Budget]


def needs_axes(budget: Any) -> TypeGuard[NM | Blocks | Channels | Heads]:
    """Tells the budgets that depend on which axes are a layer's inputs and outputs."""
    return isinstance(budget, NM | Blocks | Channels | Heads)


def is_shared(keep: Keep) -> TypeGuard[Shared]:
    """Tells whether all layers compete for one budget."""
    return not (isinstance(keep, Mapping | Onto) or needs_axes(keep))


def takes_whole_channels(budget: Any) -> bool:
    return isinstance(budget, Channels | Heads | Structured)


def by_pattern(keep: Keep) -> Mapping[str, Any]:
    return keep if isinstance(keep, Mapping) else {"*": keep}


def has_sets(keep: Keep) -> bool:
    return any(isinstance(budget, Onto) for budget in by_pattern(keep).values())


def is_whole_number(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def numpy_for(values: Iterable[Any]) -> Any:
    """Returns NumPy, whose results stay known under `jit`, or JAX's if any value is traced."""
    return jnp if any(map(is_traced, values)) else np


def count_of(amount: Any, total: int, owner: str, things: str) -> Any:
    """Reads `amount`, a count or a fraction of the `total` `things` that `owner` has.

    A traced amount gives a traced count. It cannot be checked, so it is clipped to its range.
    """
    if callable(amount):
        raise ValueError(
            f"The budget for {owner} is a function. Only the wrappers, such as admm.prune, take a "
            "schedule. For a projection of your own, give admm.Onto(function)."
        )
    if is_traced(amount) and amount.shape == ():
        if things not in ("weights", "blocks"):
            raise ValueError(f"A budget in {things}, as for {owner}, cannot be a traced number.")
        is_count = jnp.issubdtype(amount.dtype, jnp.integer)
        count = amount if is_count else jnp.round(amount.astype(float) * float(total))
        return jnp.clip(count.astype(int), 0, total)
    if getattr(amount, "shape", None) == ():
        amount = amount.item()
    if is_whole_number(amount):
        if 0 <= amount <= total:
            return int(amount)
    elif isinstance(amount, numbers.Real) and not isinstance(amount, bool):
        if 0 <= float(amount) <= 1:
            return round(float(amount) * total)
    raise ValueError(
        f"The budget for {owner} is {amount!r}; it must be a whole number of {things} from 0 to "
        f"{total}, or a fraction from 0.0 to 1.0."
    )
