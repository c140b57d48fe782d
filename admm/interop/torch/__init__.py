"""What the library knows of PyTorch."""

import contextlib
import copy
import functools
import importlib.metadata
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admm.interop.torch.tensors import is_tensor, to_numpy

# What attention layers call their heads, or the channels of all their heads.
_HEAD_COUNTS = (
    "all_head_size inner_dim n_head n_heads num_attention_heads num_heads num_key_value_heads "
    "split_size"
).split()


@functools.cache
def _environment() -> Any:
    """Imports torchax, which runs PyTorch's operations on JAX's arrays."""
    try:
        import torch

        with _without_named_tensors(torch):
            import torchax

            return torchax.default_env()
    except ModuleNotFoundError as error:
        raise ImportError(
            f'{error}. PyTorch models need the hub extra: pip install ".[hub]"'
        ) from None


@contextlib.contextmanager
def _without_named_tensors(torch: Any) -> Iterator[None]:
    """torchax 0.0.13 lists overloads for named tensors, which PyTorch 2.13 no longer has.

    While it is imported, each such name stands for a function that is never called.
    """
    packet = torch._ops.OpOverloadPacket
    look_up = packet.__getattr__

    def lenient(self: Any, name: str) -> Any:
        try:
            return look_up(self, name)
        except AttributeError:
            if "name" not in name.lower() or name.startswith("_"):
                raise
            return lambda: None

    if importlib.metadata.version("torchax") == "0.0.13":
        packet.__getattr__ = lenient
    try:
        yield
    finally:
        packet.__getattr__ = look_up


def weights(module: Any) -> dict[str, Any]:
    """Returns the floating-point tensors of `state_dict()`. One that is tied has its first name."""
    found: dict[int, tuple[str, Any]] = {}
    for name, tensor in module.state_dict(keep_vars=True).items():
        if is_tensor(tensor) and tensor.is_floating_point():
            found.setdefault(id(tensor), (name, tensor))
    return dict(found.values())


def _attributes(module: Any) -> Iterator[tuple[Any, str, Any]]:
    """Yields each tensor that a module or its parts hold, with its owner and its name there."""
    for owner in module.modules():
        held = {**owner._parameters, **owner._buffers, **vars(owner)}
        yield from ((owner, name, value) for name, value in held.items() if is_tensor(value))


def _store(owner: Any, name: str, tensor: Any) -> None:
    """As `setattr`, which would insist on a Parameter."""
    next(own for own in (owner._parameters, owner._buffers, vars(owner)) if name in own)[name] = (
        tensor
    )


def as_function(module: Any) -> Callable[..., Any]:
    """Returns `apply(params, ...)`. It runs a copy of the module in evaluation mode."""
    environment, names = (
        _environment(),
        {id(tensor): name for name, tensor in weights(module).items()},
    )
    # The copy has empty tensors in place of the weights, so it takes no memory.
    empty = {
        id(tensor): _like(tensor, tensor.detach().to("meta")) for tensor in weights(module).values()
    }
    names = {id(empty[number]): name for number, name in names.items()}
    shell = copy.deepcopy(module, dict(empty)).eval()
    slots = [
        (owner, name, names.get(id(x)) or to_numpy(x)) for owner, name, x in _attributes(shell)
    ]
    lock = threading.RLock()

    def wrapped(x: Any) -> Any:
        x = to_numpy(x) if is_tensor(x) else x
        return environment.j2t_iso(jnp.asarray(x)) if hasattr(x, "shape") else x

    def apply(params: Mapping[str, Any], *inputs: Any, **keywords: Any) -> Any:
        with lock, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Explicitly requested dtype.*int64")
            inputs, keywords = jax.tree.map(wrapped, (inputs, keywords))
            try:
                for owner, name, source in slots:
                    _store(
                        owner, name, wrapped(params[source] if isinstance(source, str) else source)
                    )
                with environment:
                    return as_tree(shell(*inputs, **keywords), environment.t2j_iso)
            finally:
                for owner, name, _ in slots:  # No tracer may outlive its trace.
                    _store(owner, name, None)

    return apply


def as_tree(result: Any, convert: Callable[[Any], Any]) -> Any:
    """Converts the tensors in a module's result, and leaves out objects such as caches."""
    if is_tensor(result):
        return convert(result)
    if isinstance(result, Mapping):
        items = ((key, as_tree(value, convert)) for key, value in result.items())
        return {key: value for key, value in items if value is not None}
    if isinstance(result, list | tuple):
        parts = [as_tree(value, convert) for value in result]
        return getattr(result, "_make", list if isinstance(result, list) else tuple)(parts)
    return None


def run(module: Any, inputs: Sequence[Any], keywords: Mapping[str, Any]) -> list[np.ndarray]:
    """Calls a module in PyTorch, in evaluation mode, which it then stays in."""
    torch, device = sys.modules["torch"], next(iter(weights(module).values())).device

    def tensor(x: Any) -> Any:
        if not hasattr(x, "shape"):
            return x
        x = (x if is_tensor(x) else _from_numpy(np.array(x))).to(device)
        return x.long() if x.dtype == torch.int32 else x

    with torch.no_grad():
        arguments, options = jax.tree.map(tensor, (inputs, dict(keywords)))
        return jax.tree.leaves(as_tree(module.eval()(*arguments, **options), to_numpy))


def _from_numpy(array: np.ndarray) -> Any:
    torch = sys.modules["torch"]
    is_bfloat16 = array.dtype == jnp.bfloat16
    return (
        torch.from_numpy(array.astype(np.float32)).bfloat16()
        if is_bfloat16
        else torch.from_numpy(array)
    )


def _like(old: Any, new: Any) -> Any:
    parameter = sys.modules["torch"].nn.Parameter
    return parameter(new, old.requires_grad) if isinstance(old, parameter) else new


def with_weights(module: Any, leaves: Mapping[str, Any]) -> Any:
    """Returns a copy with these weights, whose layers know their new sizes."""
    replaced = {
        id(old): _like(
            old, _from_numpy(np.array(leaves[name], order="C")).to(old.device, old.dtype)
        )
        for name, old in weights(module).items()
    }
    resized = copy.deepcopy(module, replaced)
    for old, new in zip(module.modules(), resized.modules(), strict=True):
        _update_sizes(old, new)
        _update_heads(old, new)
    return resized


def _update_sizes(old: Any, new: Any) -> None:
    tensors: Any = (getattr(new, name, None) for name in ("weight", "running_mean"))
    if (shape := next((x.shape for x in tensors if is_tensor(x)), None)) is None or not shape:
        return
    sizes = {
        "out_features": shape[0],
        "num_features": shape[0],
        "num_parameters": shape[0],
        "num_channels": shape[0],
        "nx": shape[0],
    }
    sizes |= dict.fromkeys(("in_features", "embedding_dim", "nf"), shape[-1]) | {
        "normalized_shape": tuple(shape)
    }
    if hasattr(new, "groups"):
        # A convolution loses whole groups, unless all of its groups get narrower.
        same_groups = old.groups == 1 or shape[1] != old.weight.shape[1]
        groups, rest = divmod(old.groups * shape[0], len(old.weight))
        new.groups = old.groups if same_groups or rest else groups
        ends = ("in_channels", "out_channels")[
            :: -1 if not getattr(new, "transposed", False) else 1
        ]
        sizes |= dict(zip(ends, (shape[0], shape[1] * new.groups), strict=True))
    vars(new).update({name: size for name, size in sizes.items() if name in vars(new)})


def _update_heads(old: Any, new: Any) -> None:
    """Scales an attention layer's counts of heads as its first matrix has shrunk."""
    names = [name for name in _HEAD_COUNTS if type(vars(new).get(name)) is int]
    pairs = zip(old.parameters(), new.parameters(), strict=True) if names else ()
    before, after = next(((a.numel(), b.numel()) for a, b in pairs if a.ndim == 2), (1, 1))
    is_attention = (
        not any(hasattr(part, name) for part in list(new.modules())[1:] for name in _HEAD_COUNTS)
        if names
        else False
    )
    for name in names if is_attention else ():
        if vars(new)[name] * after % before == 0:
            vars(new)[name] = vars(new)[name] * after // before
