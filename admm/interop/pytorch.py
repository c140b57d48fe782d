"""PyTorch's tensors and modules: their weights as arrays, copies with other weights, and calls.

A tensor or a module can exist only once PyTorch is loaded, so this file never loads it by itself.
"""

import contextlib
import copy
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admm.interop.first_inputs import Arguments


def is_tensor(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def dtype_of(tensor: Any) -> np.dtype:
    """Returns the NumPy dtype of the same name. JAX has taught NumPy bfloat16 and float8."""
    return jnp.dtype(str(tensor.dtype).removeprefix("torch."))


def to_numpy(tensor: Any) -> np.ndarray:
    """Returns the values of a tensor on any device. The result may share the tensor's memory."""
    tensor = tensor.detach().cpu().to_dense()
    dtype = dtype_of(tensor)
    if _is_unknown_to_torch(dtype):
        return tensor.float().numpy().astype(dtype)
    return tensor.numpy(force=True)


def from_numpy(array: Any) -> Any:
    """Returns a tensor on the CPU that holds a copy of a NumPy or JAX array."""
    import torch

    array = np.array(array, order="C")
    if _is_unknown_to_torch(array.dtype):
        return torch.from_numpy(array.astype(np.float32)).to(getattr(torch, array.dtype.name))
    return torch.from_numpy(array)


def _is_unknown_to_torch(dtype: np.dtype) -> bool:
    """PyTorch exchanges only NumPy's own dtypes. The others go through float32, without loss."""
    return dtype.name.startswith(("bfloat", "float8"))


class BufferName(str):
    """The key in `params` of a buffer, such as BatchNorm's running variance, which must not learn.

    Buffers are in `params` since `shrink` must narrow them. They get no gradient, but weight decay
    would still move them. An array cannot carry a mark through `jit`, whereas JAX keeps the keys of
    a dict as they are. So the key is the mark, and is in all else the plain name.
    """


def hold_buffers(updates: Any, params: Any) -> Any:
    """Returns an optimizer's updates with zeros for the buffers of a PyTorch module."""
    buffers = set()
    for keys, _ in jax.tree.leaves_with_path(params):
        if keys and isinstance(getattr(keys[-1], "key", None), BufferName):
            buffers.add(keys)
    if not buffers:
        return updates
    return jax.tree.map_with_path(
        lambda keys, x: jnp.zeros_like(x) if keys in buffers else x, updates
    )


def is_module(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].nn.Module)


def weights(module: Any) -> dict[str, Any]:
    """Returns the floating-point tensors of `state_dict()`. One that is tied has its first name."""
    parameter_ids = {id(parameter) for parameter in module.parameters()}
    by_name = {}
    seen = set()
    for name, tensor in module.state_dict(keep_vars=True).items():
        if is_tensor(tensor) and tensor.is_floating_point() and id(tensor) not in seen:
            by_name[name if id(tensor) in parameter_ids else BufferName(name)] = tensor
            seen.add(id(tensor))
    return by_name


def held_tensors(module: Any) -> list[Any]:
    """Returns each tensor of a module and its parts once: parameters, buffers and attributes."""
    by_id = {}
    for part in module.modules():
        for tensor in _tensors_in(vars(part)):
            by_id[id(tensor)] = tensor
    return list(by_id.values())


def _tensors_in(value: Any) -> Iterator[Any]:
    if is_tensor(value):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _tensors_in(item)


def copy_with(module: Any, replacements: Mapping[int, Any]) -> Any:
    """Returns a deep copy in which each object whose `id` is a key of `replacements` is replaced.

    `deepcopy` keeps a dict from the `id` of each object that it has met to that object's copy.
    Whatever is put there beforehand is used as the copy, so tied weights stay tied.
    """
    copies = dict(replacements)
    for tensor in held_tensors(module):
        # PyTorch refuses to copy the result of a computation, such as the `weight` that the hook
        # of `weight_norm` or `prune` leaves behind.
        if not tensor.is_leaf and id(tensor) not in copies:
            copies[id(tensor)] = tensor.detach().clone()
    return copy.deepcopy(module, copies)


def same_kind(old: Any, new: Any) -> Any:
    """Makes the tensor `new` a parameter if `old` is one."""
    import torch

    if isinstance(old, torch.nn.Parameter):
        return torch.nn.Parameter(new, old.requires_grad)
    return new


def as_tree(result: Any, convert: Callable[[Any], Any]) -> Any:
    """Converts the tensors in a module's result, and leaves out objects such as caches."""
    if is_tensor(result):
        return convert(result)
    if isinstance(result, Mapping):
        converted = {key: as_tree(value, convert) for key, value in result.items()}
        return {key: value for key, value in converted.items() if value is not None}
    if not isinstance(result, list | tuple):
        return None
    items = [as_tree(item, convert) for item in result]
    if hasattr(result, "_make"):  # A named tuple.
        return result._make(items)
    return items if isinstance(result, list) else tuple(items)


def call(module: Any, arguments: Arguments) -> Any:
    """Calls a module in PyTorch, in its present mode. It takes and returns NumPy's arrays."""
    import torch

    module_weights = list(weights(module).values())
    device = module_weights[0].device if module_weights else "cpu"
    float_dtypes = {weight.dtype for weight in module_weights}

    def as_input(leaf: Any) -> Any:
        if not hasattr(leaf, "shape"):
            return leaf
        tensor = from_numpy(to_numpy(leaf) if is_tensor(leaf) else leaf).to(device)
        if tensor.dtype == torch.int32:  # JAX's usual integers stand for PyTorch's usual ones.
            return tensor.long()
        # JAX would promote floats of different widths, where PyTorch refuses them.
        if tensor.is_floating_point() and module_weights and tensor.dtype not in float_dtypes:
            return tensor.to(module_weights[0].dtype)
        return tensor

    inputs, keywords = jax.tree.map(as_input, arguments)
    with torch.no_grad():
        return as_tree(module(*inputs, **keywords), to_numpy)


def call_in_evaluation_mode(module: Any, arguments: Arguments) -> Any:
    """As `call`. Each part of the module gets its own mode back."""
    modes = {part: part.training for part in module.modules()}
    try:
        return call(module.eval(), arguments)
    finally:
        for part, was_training in modes.items():
            part.training = was_training


def call_for_check(module: Any, arguments: Arguments) -> Any:
    """As `call`, at float32's full precision, and without using up the user's random numbers."""
    import torch

    with _without_tf32(), without_fused_attention(), torch.random.fork_rng(devices=[]):
        return call(module, arguments)


@contextlib.contextmanager
def without_fused_attention() -> Iterator[None]:
    """Turns off the fast path of `nn.Transformer`, which treats padding in a way of its own."""
    import torch

    was_enabled = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        yield
    finally:
        torch.backends.mha.set_fastpath_enabled(was_enabled)


@contextlib.contextmanager
def _without_tf32() -> Iterator[None]:
    """On a GPU, PyTorch's convolutions round to TF32 by default, which has 10 bits of mantissa.

    PyTorch has an older and a newer set of switches for that. Reading an older one raises an error
    if the user has set a newer one against it.
    """
    import torch

    cudnn: Any = torch.backends.cudnn
    mkldnn: Any = torch.backends.mkldnn
    operations = [cudnn.conv, cudnn.rnn, torch.backends.cuda.matmul]
    operations += [mkldnn.conv, mkldnn.rnn, mkldnn.matmul]
    precisions = [operation.fp32_precision for operation in operations]
    with contextlib.ExitStack() as undo:
        for operation, precision in zip(operations, precisions, strict=True):
            undo.callback(_set_precision, operation, precision)
        with contextlib.suppress(RuntimeError):
            if cudnn.allow_tf32:
                undo.callback(setattr, cudnn, "allow_tf32", True)
                cudnn.allow_tf32 = False
        with contextlib.suppress(RuntimeError):
            matmul_precision = torch.get_float32_matmul_precision()
            if matmul_precision != "highest":
                undo.callback(torch.set_float32_matmul_precision, matmul_precision)
                torch.set_float32_matmul_precision("highest")
        for operation in operations:
            if operation.fp32_precision in ("tf32", "bf16"):
                operation.fp32_precision = "ieee"
        yield


def _set_precision(operation: Any, precision: str) -> None:
    if operation.fp32_precision != precision:
        operation.fp32_precision = precision


def difference(found: Any, expected: Any) -> float:
    """Compares two results: the largest difference, as a share of the largest value in its array.

    It is infinite if the shapes differ, or if a NaN or an infinity is on one side only.
    """
    found_arrays = jax.tree.leaves(found)
    expected_arrays = jax.tree.leaves(expected)
    if [x.shape for x in found_arrays] != [x.shape for x in expected_arrays]:
        return np.inf
    return max(map(_array_difference, found_arrays, expected_arrays), default=0.0)


def _array_difference(found: Any, expected: Any) -> float:
    wide = complex if np.iscomplexobj(expected) else float
    found = np.asarray(found).astype(wide)
    expected = np.asarray(expected).astype(wide)
    differs = (found != expected) & ~(np.isnan(found) & np.isnan(expected))
    if not (np.isfinite(found[differs]).all() and np.isfinite(expected[differs]).all()):
        return np.inf
    # A mask, such as a logit of -1e9, is equal on both sides and must not hide other differences.
    sizes = np.abs(expected)
    largest = sizes.max(initial=0, where=differs | (sizes < 1e8))
    gap = np.abs(found[differs] - expected[differs]).max(initial=0)
    return float(gap / max(largest, 1e-4))  # An array of zeros may be off by rounding too.
