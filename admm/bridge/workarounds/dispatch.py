"""torchax's environment, with our operations, with views, and without a registered device.

After `y = x.view(-1); y.mul_(2)`, PyTorch has doubled `x` too, and a later `x.add_(1)` shows in
`y`. JAX's arrays cannot share memory, and torchax changes a tensor by giving it a new array as
`_elem`. So a `SharedView` makes `_elem` a property. Setting it gives the base a new array as well,
and reading it takes the view anew if the base has a new array.
"""

import contextlib
import functools
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest.mock import patch

import jax
import jax.numpy as jnp
import torch
import torchax
from torch.utils import _mode_utils, _pytree
from torchax.ops.ops_registry import Operator
from torchax.tensor import Tensor

from admm.bridge.workarounds import operations
from admm.interop import pytorch
from admm.interop.pytorch import is_tensor, to_numpy

aten = torch.ops.aten

_VIEW_OPERATIONS = {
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


class Environment(torchax.tensor.Environment):
    """A `Tensor` of torchax wraps a JAX array. Inside `running()`, PyTorch computes with those."""

    def __init__(self) -> None:
        super().__init__()
        self._lock = threading.RLock()
        for operation, function in operations.ON_ARRAYS.items():
            self._replace(operation, function, is_jax_function=True)
        for operation, function in operations.ON_TENSORS.items():
            self._replace(operation, function, is_jax_function=False)
        self._replace(torch.Tensor.__getitem__, self._getitem, is_jax_function=False)
        self._replace(torch.Tensor.contiguous, _contiguous, is_jax_function=False)

    def wrap(self, array: Any) -> Tensor:
        return Tensor(jnp.asarray(to_numpy(array) if is_tensor(array) else array), self)

    def unwrap(self, tensor: torch.Tensor) -> jax.Array:
        """An ordinary tensor, such as `torch.arange(n)` with no device, becomes a constant."""
        if isinstance(tensor, Tensor):
            return tensor.jax()
        with _mode_utils.no_dispatch(), torch._C.DisableTorchFunction():
            return jnp.array(to_numpy(tensor))

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Some of these changes are to the whole process, so one module runs at a time."""
        with self._lock, contextlib.ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", "Explicitly requested dtype.*int64")
            stack.enter_context(pytorch.without_fused_attention())
            stack.enter_context(_with_a_device())
            for name, method in operations.METHODS.items():
                stack.enter_context(patch.object(Tensor, name, method))
            with self:
                yield

    def t2j_iso(self, tree: Any) -> Any:
        """torchax calls this for the operands of each operation."""

        def as_operand(tensor: torch.Tensor) -> Any:
            if not isinstance(tensor, Tensor) and tensor.ndim == 0:
                return tensor.item()  # Like a Python number, it must not widen the result's dtype.
            return self.unwrap(tensor)

        return _pytree.tree_map_only(torch.Tensor, as_operand, tree)

    def dispatch(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """torchax calls this for each operation. It would return a copy in place of a view."""
        result = super().dispatch(func, types, args, kwargs)
        if func not in _VIEW_OPERATIONS or not isinstance(args[0], Tensor):
            return result
        operator = self._get_op_or_decomp(func)
        if not operator.is_jax_function:  # It was decomposed into others, which gave views.
            return result
        return _views_from(func, operator.func, args, kwargs or {}, result)

    def _getitem(self, tensor: Any, index: Any) -> Tensor:
        if not isinstance(tensor, Tensor):
            tensor = Tensor(self.unwrap(tensor), self)
        if _is_basic(index):
            return _view_by_index(tensor, index)
        if isinstance(index, list) and all(isinstance(item, int) for item in index):
            index = (index,)  # `x[[1, 2]]` takes two rows. Any other list stands for a tuple.
        index = self.t2j_iso(tuple(index) if isinstance(index, list) else index)
        return Tensor(tensor.jax()[index], self)

    def _replace(self, operation: Any, function: Any, is_jax_function: bool) -> None:
        self._ops[operation] = Operator(
            operation,
            function,
            is_jax_function=is_jax_function,
            is_user_defined=True,
            needs_env=False,
            is_view_op=False,
        )


@contextlib.contextmanager
def _with_a_device() -> Iterator[None]:
    """Lets `x.device` name PyTorch's spare backend, which has not been renamed to "jax".

    `torch.autocast` and `torch.zeros_like` look for a Python module of that backend's name.
    """
    backend = torch._C._get_privateuse1_backend_name()
    device = torch.device(backend, 0)
    with contextlib.ExitStack() as stack:
        stack.enter_context(patch.object(Tensor, "device", property(lambda _: device)))
        if f"torch.{backend}" not in sys.modules:
            stack.enter_context(patch.object(torch, backend, torchax.device_module, create=True))
            sys.modules[f"torch.{backend}"] = torchax.device_module
            stack.callback(sys.modules.pop, f"torch.{backend}")
        yield


class SharedView(Tensor):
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
            self.base = Tensor(array, self._env)
            self.take = lambda whole: whole
            self.layout_in_torch = _layout(self.base)
        self._array = array
        self._base_array = self.base._elem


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


def _is_basic(index: Any) -> bool:
    """Whether `x[index]` is a view. With a tensor or a list in the index, it is a copy."""
    items = index if isinstance(index, tuple) else (index,)
    return not any(isinstance(item, torch.Tensor | list) for item in items)


def _view_by_index(base: Tensor, index: Any) -> Tensor:
    """Returns `base[index]`, for a basic index."""
    take = _Index(index)
    array = take(base.jax())
    layout = _layout_after(take, base)
    return Tensor(array, base._env) if layout is None else SharedView(array, base, take, layout)


def _views_from(
    operation: Any, in_jax: Callable[..., Any], args: Any, kwargs: Any, result: Any
) -> Any:
    """Makes views of the copies that torchax returned for one of `_VIEW_OPERATIONS`.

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
        return SharedView(result.jax(), base, take, layout)
    return [
        SharedView(part.jax(), base, functools.partial(take_part, number), layout[number])
        for number, part in enumerate(result)
    ]


def _contiguous(tensor: Tensor, *_: Any, **__: Any) -> Tensor:
    if isinstance(tensor, SharedView) and not tensor.layout_in_torch.is_contiguous():
        return Tensor(tensor.jax(), tensor._env)
    return tensor


def _layout(tensor: Tensor) -> torch.Tensor:
    if isinstance(tensor, SharedView):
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
