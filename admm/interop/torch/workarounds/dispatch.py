"""torchax's environment, with our operations and views, and without a registered device."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import torch
import torchax
from torch.utils import _mode_utils, _pytree
from torchax.ops.ops_registry import Operator
from torchax.tensor import Tensor

from admm.interop.torch import modules
from admm.interop.torch.tensors import is_tensor, to_numpy
from admm.interop.torch.workarounds import operations, replaced, views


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
        self._replace(torch.Tensor.contiguous, views.contiguous, is_jax_function=False)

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
            stack.enter_context(modules.without_fused_attention())
            stack.enter_context(_with_a_device())
            for name, method in operations.METHODS.items():
                stack.enter_context(replaced(Tensor, name, method))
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
        if func not in views.OPERATIONS or not isinstance(args[0], Tensor):
            return result
        operator = self._get_op_or_decomp(func)
        if not operator.is_jax_function:  # It was decomposed into others, which gave views.
            return result
        return views.of_operation(func, operator.func, args, kwargs or {}, result)

    def _getitem(self, tensor: Any, index: Any) -> Tensor:
        if not isinstance(tensor, Tensor):
            tensor = Tensor(self.unwrap(tensor), self)
        if views.is_basic(index):
            return views.of_index(tensor, index)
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
        stack.enter_context(replaced(Tensor, "device", property(lambda _: device)))
        if f"torch.{backend}" not in sys.modules:
            stack.enter_context(replaced(torch, backend, torchax.device_module))
            sys.modules[f"torch.{backend}"] = torchax.device_module
            stack.callback(sys.modules.pop, f"torch.{backend}")
        yield
