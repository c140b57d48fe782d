"""torchax runs PyTorch's operations on JAX's arrays. This package holds all that we change in it.

This file imports torchax without its effects on PyTorch. `dispatch` adapts how it routes
operations, and lets a write through a view reach its base. `operations` replaces those that it
computes wrongly. Both import PyTorch, so only `environment()` imports them.
"""

import contextlib
import functools
import importlib.metadata
import os
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch


@functools.cache
def environment() -> Any:
    """Returns the one `Environment` in which modules run."""
    try:
        import torch

        with _leaving_torch_as_it_is(torch), _without_named_tensors(torch):
            from admm.bridge.workarounds.dispatch import Environment

            return Environment()
    except ModuleNotFoundError as error:
        raise ImportError(
            f'{error}. PyTorch models need the hub extra: pip install ".[hub]"'
        ) from None


@contextlib.contextmanager
def _leaving_torch_as_it_is(torch: Any) -> Iterator[None]:
    """Prevents or undoes what importing torchax does to the rest of the process.

    It would register "jax" as PyTorch's accelerator, for good, which breaks pinned loaders and
    `fork_rng`. It also turns off the fast path of attention, replaces some of the decompositions
    that PyTorch's exporter and compiler use, and sets an environment variable.
    """
    from torch._decomp import decomposition_table

    def do_nothing(*_: Any) -> None:
        pass

    decompositions = dict(decomposition_table)
    had_telemetry_setting = "ENABLE_RUNTIME_UPTIME_TELEMETRY" in os.environ
    with (
        patch.object(torch.utils, "rename_privateuse1_backend", do_nothing),
        patch.object(torch, "_register_device_module", do_nothing),
        patch.object(torch.backends.mha, "set_fastpath_enabled", do_nothing),
    ):
        yield
    for operation, decomposition in list(decomposition_table.items()):
        is_new = operation not in decompositions
        if is_new and getattr(decomposition, "__module__", "").startswith("torchax"):
            del decomposition_table[operation]
    decomposition_table.update(decompositions)
    if not had_telemetry_setting:
        os.environ.pop("ENABLE_RUNTIME_UPTIME_TELEMETRY", None)


def _without_named_tensors(torch: Any) -> contextlib.AbstractContextManager[Any]:
    """torchax 0.0.13 lists overloads for named tensors, which PyTorch 2.13 no longer has.

    While it is imported, each such name stands for a function that is never called.
    """
    if importlib.metadata.version("torchax") != "0.0.13":
        return contextlib.nullcontext()
    look_up = torch._ops.OpOverloadPacket.__getattr__

    def lenient_look_up(packet: Any, overload: str) -> Any:
        try:
            return look_up(packet, overload)
        except AttributeError:
            if "name" not in overload.lower() or overload.startswith("_"):
                raise
            return lambda: None

    return patch.object(torch._ops.OpOverloadPacket, "__getattr__", lenient_look_up)
