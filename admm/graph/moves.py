"""The operations that move entries and compute nothing, in one table.

`flatten` rewrites all of JAX's other ways to move entries as these seven. Each has three rules:

  arrays   moves values, or the addresses that export gives them
  links    says what becomes of each axis, which is how channels are followed
  view     follows the place of each entry in a leaf, in a value that depends on the weights alone

A rule for a view returns None if it cannot follow.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from admm.graph import symbols, views
from admm.graph.axes import Shape, runs


class Site(NamedTuple):
    """One use of a move."""

    params: dict[str, Any]
    before: Sequence[Shape]  # Of each operand.
    after: Shape


class Same(NamedTuple):
    """An axis of the operand is an axis of the result, or has length 1 and is repeated along it."""

    before: int
    after: int


class Regrouped(NamedTuple):
    """Some axes of the operand count through the same entries as some axes of the result."""

    before: list[int]
    after: list[int]


class Taken(NamedTuple):
    """Along this axis, index i of the result is index `places[i]` of the operand."""

    axis: int
    places: np.ndarray


class Inserted(NamedTuple):
    """Along this axis, index i of the operand is index `places[i]` of the result."""

    axis: int
    places: np.ndarray


class Untraceable(NamedTuple):
    """The indices along this axis cannot be followed, as when its length is a formula."""

    axis: int


Link = Same | Regrouped | Taken | Inserted | Untraceable


class Move(NamedTuple):
    """The rules for links and views get the number of the operand that they are asked about."""

    arrays: Callable[..., Any]  # (*operands, **params)
    links: Callable[[Site, int], Iterator[Link]]
    view: Callable[[Site, views.View, int], views.View | None]


def pad(x: Any, fill: Any, padding_config: Sequence[tuple[int, int, int]]) -> Any:
    """As `lax.pad`, but NumPy's arrays stay NumPy's."""
    if _module(x, fill) is jnp:
        return lax.pad(x, fill, padding_config)
    for axis, (low, high, between) in enumerate(padding_config):
        places = low + (between + 1) * np.arange(x.shape[axis])
        length = low + len(places) + between * max(len(places) - 1, 0) + high
        wider = np.full((*x.shape[:axis], length, *x.shape[axis + 1 :]), fill, x.dtype)
        inside = (0 <= places) & (places < length)  # Negative padding crops.
        np.moveaxis(wider, axis, 0)[places[inside]] = np.moveaxis(x, axis, 0)[inside]
        x = wider
    return x


def _module(*arrays: Any) -> Any:
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def start_of(site: Site, operand: int) -> int:
    """Returns the index at which an operand of a concatenation begins in the result."""
    return sum(shape[site.params["dimension"]] for shape in site.before[:operand])


def _reshape_links(site: Site, operand: int) -> Iterator[Link]:
    before = [symbols.example(size) for size in site.before[0]]
    after = [symbols.example(size) for size in site.after]
    for old_run, new_run in runs(before, after):
        if len(old_run) == len(new_run) == 1:
            yield Same(old_run[0], new_run[0])
        else:
            yield Regrouped(old_run, new_run)


def _transpose_links(site: Site, operand: int) -> Iterator[Link]:
    for new_axis, old_axis in enumerate(site.params["permutation"]):
        yield Same(old_axis, new_axis)


def _broadcast_links(site: Site, operand: int) -> Iterator[Link]:
    for axis in range(len(site.before[0])):
        yield Same(axis, axis)


def _slice_links(site: Site, operand: int) -> Iterator[Link]:
    for axis, size in enumerate(site.before[0]):
        span = [site.params[bound][axis] for bound in ("start", "stop", "step")]
        if size == site.after[axis]:
            yield Same(axis, axis)
        elif symbols.is_symbolic(size, *span):
            yield Untraceable(axis)
        else:
            yield Taken(axis, np.arange(*span))


def _concatenate_links(site: Site, operand: int) -> Iterator[Link]:
    for axis, size in enumerate(site.before[operand]):
        if axis != site.params["dimension"]:
            yield Same(axis, axis)
        elif symbols.is_symbolic(site.after[axis]):
            yield Untraceable(axis)
        else:
            yield Inserted(axis, start_of(site, operand) + np.arange(size))


def _rev_links(site: Site, operand: int) -> Iterator[Link]:
    for axis, size in enumerate(site.before[0]):
        if axis in site.params["dimensions"]:
            yield Taken(axis, np.arange(symbols.example(size))[::-1])
        else:
            yield Same(axis, axis)


def _pad_links(site: Site, operand: int) -> Iterator[Link]:
    for axis, size in enumerate(site.before[operand]):  # The fill, operand 1, has no axes.
        low, high, between = site.params["padding_config"][axis]
        if (low, high, between) == (0, 0, 0):
            yield Same(axis, axis)
        elif symbols.is_symbolic(size, low, high) or between or min(low, high) < 0:
            yield Untraceable(axis)
        else:
            yield Inserted(axis, low + np.arange(size))


def _concatenated_view(site: Site, view: views.View, operand: int) -> views.View:
    return views.placed(view, site.params["dimension"], start_of(site, operand))


MOVES = {
    "reshape": Move(
        arrays=lambda x, shape: _module(x).reshape(x, shape),
        links=_reshape_links,
        view=lambda site, view, _: views.reshaped(view, site.before[0], site.after),
    ),
    "transpose": Move(
        arrays=lambda x, permutation: x.transpose(permutation),
        links=_transpose_links,
        view=lambda site, view, _: views.transposed(view, **site.params),
    ),
    "broadcast": Move(  # It adds no axes.
        arrays=lambda x, shape: _module(x).broadcast_to(x, shape),
        links=_broadcast_links,
        view=lambda site, view, _: views.broadcast(view, site.before[0], site.after),
    ),
    "slice": Move(
        arrays=lambda x, start, stop, step: x[tuple(map(slice, start, stop, step))],
        links=_slice_links,
        view=lambda site, view, _: views.sliced(view, **site.params, after=site.after),
    ),
    "concatenate": Move(
        arrays=lambda *xs, dimension: _module(*xs).concatenate(xs, dimension),
        links=_concatenate_links,
        view=_concatenated_view,
    ),
    "rev": Move(
        arrays=lambda x, dimensions: _module(x).flip(x, dimensions),
        links=_rev_links,
        view=lambda site, view, _: views.flipped(view, **site.params),
    ),
    "pad": Move(
        arrays=pad,
        links=_pad_links,
        view=lambda site, view, _: None,
    ),
}
