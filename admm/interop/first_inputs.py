"""Decides when, and on which inputs, a function from `from_torch` is compared with PyTorch.

The comparison needs values, but most of the library only traces a model, and the user may have
wrapped the function: `admm.trace(lambda p, batch: apply(p, batch["image"] / 255), params, batch)`.
So the code that traces a model does it inside `offered`. If the trace reaches a function that
still waits for its comparison, the model is called once more, on the real inputs. That call is
stopped as soon as the function has received its arguments, which here are `batch["image"] / 255`.

Under the user's own `jit` or `vmap` there are no values to be had. The function is then compared
on random inputs of the traced shapes, and goes on waiting for real ones.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Arguments = tuple[Sequence[Any], dict[str, Any]]  # Of `forward`: positional, and by keyword.


class ConversionError(ValueError):
    """A function from `from_torch` does not compute what its module does."""


class Comparison:
    """The pending comparison of one function. The function reports each of its calls to it."""

    def __init__(self, compare: Callable[[Arguments, bool], None] | None) -> None:
        """`compare(arguments, are_real)` raises a `ConversionError` if the two sides differ."""
        self._compare = compare  # None once nothing is pending.
        self._had_random_inputs = False
        self._refusal: str | None = None

    def before_call(self, arguments: Arguments) -> None:
        """Repeats any refusal. In the replay on real inputs, it hands over the arguments."""
        if self._refusal:
            raise ConversionError(self._refusal)
        offer = _OFFER.get()
        if offer and offer.is_replaying and self in offer.reached:
            offer.receive(self, arguments)

    def after_call(self, arguments: Arguments) -> None:
        """Compares after a direct call. In a trace inside `offered`, it asks for the replay."""
        if self._compare is None:
            return
        offer = _OFFER.get()
        if offer is None:
            self.run(arguments)
        elif not offer.is_replaying:
            offer.reached.setdefault(self, types_of(arguments))

    def run(self, arguments: Arguments) -> None:
        """Compares on these arguments if they are real, or else once on random ones like them."""
        if self._compare is None:
            return
        try:
            if _are_real(arguments):
                self._compare(arguments, True)
                self._compare = None  # This also lets go of the module's weights.
            elif not self._had_random_inputs:
                self._compare(random_like(arguments), False)
                self._had_random_inputs = True
        except ConversionError as error:
            self._refusal = str(error)
            jax.clear_caches()  # Or a `jit` that has traced the function would go on using it.
            raise


class _AllReceived(BaseException):
    """Stops the replay. It is no `Exception`, so that the user's code does not catch it."""


@dataclasses.dataclass
class _Offer:
    # The arguments of each waiting function: their types after the trace, values after the replay.
    reached: dict[Comparison, Arguments] = dataclasses.field(default_factory=dict)
    received: set[Comparison] = dataclasses.field(default_factory=set)
    is_replaying: bool = False

    def receive(self, comparison: Comparison, arguments: Arguments) -> None:
        if _have_values(arguments):
            self.reached[comparison] = arguments
        self.received.add(comparison)
        if len(self.received) == len(self.reached):
            raise _AllReceived


_OFFER: contextvars.ContextVar[_Offer | None] = contextvars.ContextVar("offer", default=None)


@contextlib.contextmanager
def offered(apply: Callable[..., Any], params: Any, inputs: Sequence[Any]) -> Iterator[None]:
    """Wraps a trace of `apply(params, *inputs)`. It does nothing for a model written in JAX.

    Raises:
      ConversionError: if the trace reached a function that differs from its PyTorch module.
    """
    offer = _Offer()
    token = _OFFER.set(offer)
    try:
        yield
        if offer.reached and _are_real(inputs):
            offer.is_replaying = True
            # The replay can fail where the trace did not, as when `params` holds only shapes.
            with contextlib.suppress(_AllReceived, Exception), jax.disable_jit():
                apply(params, *inputs)
    finally:
        _OFFER.reset(token)
    for comparison, arguments in offer.reached.items():
        comparison.run(arguments)


def types_of(tree: Any) -> Any:
    """Replaces each array by its shape and dtype, which can be kept after a trace has ended."""

    def type_of(leaf: Any) -> Any:
        if not _is_array(leaf):
            return leaf
        return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))

    return jax.tree.map(type_of, tree)


def random_like(tree: Any) -> Any:
    """Replaces each array, or type of one, by random values that most models accept.

    Floats are positive. Integers are 0 or 1, which suits both tokens and masks, and each row starts
    with a 1. A size that the trace left free becomes 2.
    """
    rng = np.random.default_rng(0)

    def draw(leaf: Any) -> Any:
        if not _is_array(leaf):
            return leaf
        shape = [size if isinstance(size, int) else 2 for size in leaf.shape]
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return np.abs(rng.normal(size=shape)).astype(leaf.dtype)
        bits = np.atleast_1d(rng.random(shape) < 0.7)
        bits[..., :1] = True
        return bits.reshape(shape).astype(leaf.dtype)

    return jax.tree.map(draw, tree)


def _is_array(leaf: Any) -> bool:
    return hasattr(leaf, "shape") and hasattr(leaf, "dtype")


def _have_values(tree: Any) -> bool:
    abstract = jax.core.Tracer | jax.ShapeDtypeStruct
    return not any(isinstance(leaf, abstract) for leaf in jax.tree.leaves(tree))


def _are_real(tree: Any) -> bool:
    """Arrays that are all constant, such as `jnp.ones(shape)`, only stand for their shapes."""
    if not _have_values(tree):
        return False
    for leaf in filter(_is_array, jax.tree.leaves(tree)):
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            continue
        values = np.asarray(leaf)
        if values.size and (values != values.flat[0]).any():
            return True
    return False
