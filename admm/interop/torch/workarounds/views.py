"""Views that share their values with their base, as in PyTorch.

After `y = x.view(-1); y.mul_(2)`, PyTorch has doubled `x` too, and a later `x.add_(1)` shows in
`y`. JAX's arrays cannot share memory, and torchax changes a tensor by giving it a new array as
`_elem`. So a `View` makes `_elem` a property. Setting it gives the base a new array as well, and
reading it takes the view anew if the base has a new array.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import torch
from torch.utils import _mode_utils
from torchax.tensor import Tensor

aten = torch.ops.aten

OPERATIONS = {
    aten.alias.default,
    aten.diagonal.default,
    aten.permute.default,
    aten.select.int,
    aten.slice.Tensor,
    aten.split.Tensor,
    aten.split_with_sizes.default,
    aten.squeeze.default,
    aten.squeeze.dim,
    aten.squeeze.dims,
    aten.t.default,
    aten.transpose.int,
    aten.unbind.int,
    aten.unsqueeze.default,
    aten.view.default,
}


class View(Tensor):
    """A tensor whose array is `take(array of base)`.

    Attributes:
      base: a tensor, which may be a view itself.
      take: computes the view's array from the base's.
      layout_in_torch: a tensor without values, with the strides that PyTorch would give this view.
        They decide whether `reshape` and `contiguous` copy it.
    """

    @staticmethod
    def __new__(cls: Any, array: jax.Array, base: Tensor, *_: Any) -> Any:
        return Tensor.__new__(cls, array, base._env)

    def __init__(
        self, array: jax.Array, base: Tensor, take: Callable[[Any], Any], layout: torch.Tensor
    ) -> None:
        self._env = base._env
        self.base = base
        self.take = take
        self.layout_in_torch = layout
        self._array = array
        self._base_array = base._elem  # From which `_array` was taken.

    @property
    def _elem(self) -> jax.Array:
        if self.base._elem is not self._base_array:
            self._base_array = self.base._elem
            self._array = self.take(self._base_array)
        return self._array

    @_elem.setter
    def _elem(self, array: jax.Array) -> None:
        if array.shape == self._array.shape:
            self.base._elem = _written_back(array, self.base._elem, self.take)
        else:  # As after `squeeze_`, which changes no values. The view is on its own from now on.
            self.base, self.take = Tensor(array, self._env), lambda whole: whole
            self.layout_in_torch = _layout(self.base)
        self._array, self._base_array = array, self.base._elem


def _written_back(part: jax.Array, whole: jax.Array, take: Callable[[Any], Any]) -> jax.Array:
    """Returns `whole`, changed so that `take(whole)` is `part`."""
    if isinstance(take, _Index):
        return whole.at[take.index].set(part)
    if part.size == whole.size and jnp.issubdtype(whole.dtype, jnp.floating):
        # `take` only rearranges the entries, so its transpose is its inverse.
        return jax.linear_transpose(take, whole)(part.astype(whole.dtype))[0]
    # Taking the view of the numbers 0, 1, 2, ... shows where each of its entries came from.
    places = take(jnp.arange(whole.size).reshape(whole.shape))
    return whole.ravel().at[places].set(part).reshape(whole.shape)


class _Index:
    """Takes `array[index]`."""

    def __init__(self, index: Any) -> None:
        self.index = index

    def __call__(self, array: Any) -> Any:
        return array[self.index]


def is_basic(index: Any) -> bool:
    """Whether `x[index]` is a view. With a tensor or a list in the index, it is a copy."""
    items = index if isinstance(index, tuple) else (index,)
    return not any(isinstance(item, torch.Tensor | list) for item in items)


def of_index(base: Tensor, index: Any) -> Tensor:
    """Returns `base[index]`, for a basic index."""
    take = _Index(index)
    array = take(base.jax())
    layout = _layout_after(take, base)
    return Tensor(array, base._env) if layout is None else View(array, base, take, layout)


def of_operation(
    operation: Any, in_jax: Callable[..., Any], args: Any, kwargs: Any, result: Any
) -> Any:
    """Makes views of the copies that torchax returned for one of `OPERATIONS`.

    Args:
      operation: PyTorch's operation.
      in_jax: torchax's function for it.
      args: its arguments, of which the first is the base.
      kwargs: its keywords.
      result: a tensor, or for an operation such as `split` a list of them.
    """
    base, *settings = args
    layout = _layout_after(lambda tensor: operation(tensor, *settings, **kwargs), base)
    if layout is None:
        return result

    def take(array: Any) -> Any:
        return in_jax(array, *settings, **kwargs)

    def take_part(number: int, array: Any) -> Any:
        return take(array)[number]

    if isinstance(result, Tensor):
        return View(result.jax(), base, take, layout)
    return [
        View(part.jax(), base, functools.partial(take_part, number), layout[number])
        for number, part in enumerate(result)
    ]


def contiguous(tensor: Tensor, *_: Any, **__: Any) -> Tensor:
    if isinstance(tensor, View) and not tensor.layout_in_torch.is_contiguous():
        return Tensor(tensor.jax(), tensor._env)
    return tensor


def _layout(tensor: Tensor) -> torch.Tensor:
    if isinstance(tensor, View):
        return tensor.layout_in_torch
    with _mode_utils.no_dispatch(), torch._C.DisableTorchFunction():
        return torch.empty(tensor.size(), device="meta")


def _layout_after(operation: Callable[[Any], Any], base: Tensor) -> Any:
    """Returns None where the strides allow no such view, so that `reshape` would copy."""
    try:
        with _mode_utils.no_dispatch(), torch._C.DisableTorchFunction():
            return operation(_layout(base))
    except (RuntimeError, TypeError, ValueError, IndexError):
        return None
