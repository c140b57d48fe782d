"""Compares a module's JAX function with the module, and finds the submodule where they part."""

import collections
import functools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admm.interop.torch import modules
from admm.interop.torch.first_inputs import Arguments, ConversionError
from admm.interop.torch.function import Function
from admm.interop.torch.tensors import from_numpy, to_numpy

# As shares of the largest output. The second is for a module that runs only in half precision.
_TOLERANCE, _HALF_TOLERANCE = 1e-3, 1e-1


class _Trial(NamedTuple):
    """What both sides get."""

    params: Mapping[str, np.ndarray]
    is_float32: bool
    arguments: Arguments

    @property
    def tolerance(self) -> float:
        return _TOLERANCE if self.is_float32 else _HALF_TOLERANCE


def compare(
    function: Function, weights: Mapping[str, Any], arguments: Arguments, are_real: bool
) -> None:
    """Raises a `ConversionError` unless JAX and PyTorch agree on two examples of `arguments`.

    Args:
      function: the module's function.
      weights: the module's own tensors. Pruned weights could hide a difference behind their zeros.
      arguments: those of `forward`, as arrays.
      are_real: whether they are the user's. Random ones may be invalid, which needs no warning.
    """
    errors = []
    for trial in _trials(weights, arguments):
        try:
            expected = _in_torch(function, trial)
            found = _evaluate(function.run, trial)
            break
        except Exception as error:  # Whatever the module raises.
            errors.append(error)
    else:
        if are_real:
            _warn_of_no_comparison(f"on these inputs, it raises {errors[-1]!r:.300}")
        return

    difference = modules.difference(found, expected)
    if difference <= trial.tolerance:
        return
    if _is_random(function, trial, expected):
        _warn_of_no_comparison("its outputs are random, also in evaluation mode")
        return
    amount = "in their shapes, NaNs or infinities"
    if np.isfinite(difference):
        amount = f"by {difference:.1e} of the largest one"
    raise ConversionError(
        f"In JAX, the module's outputs differ from PyTorch's {amount}"
        f"{'' if are_real else ', on random inputs'}. The first difference arises in "
        f"{_first_to_differ(function, trial)}, where torchax computes some operation wrongly. "
        "Write that part with other operations."
    )


def _warn_of_no_comparison(reason: str) -> None:
    warnings.warn(f"The module's function was not compared with PyTorch: {reason}.", stacklevel=2)


def _trials(weights: Mapping[str, Any], arguments: Arguments) -> Iterator[_Trial]:
    """Yields the cheapest and sharpest trial first, then others for modules that refuse it."""
    params = {name: to_numpy(tensor) for name, tensor in weights.items()}
    few = _two_examples(arguments)
    for chosen in (few, arguments):
        yield _Trial(_in_float32(params), True, _in_float32(chosen))
    for chosen in (few, arguments):
        yield _Trial(params, False, chosen)


def _in_float32(tree: Any) -> Any:
    def convert(leaf: Any) -> Any:
        is_float = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
        return np.asarray(leaf, np.float32) if is_float else leaf

    return jax.tree.map(convert, tree)


def _two_examples(arguments: Arguments) -> Arguments:
    """Keeps the examples with the fewest and the most zeros. In text, zeros are padding."""
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if getattr(leaf, "ndim", 0)]
    count = len(arrays[0]) if arrays else 0
    if count <= 2:
        return arguments

    def has_examples(leaf: Any) -> bool:
        return getattr(leaf, "shape", ())[:1] == (count,)

    zeros = np.zeros(count)
    for array in filter(has_examples, arrays):
        zeros += (np.asarray(array) == 0).reshape(count, -1).sum(axis=1)
    chosen = np.argsort(zeros, kind="stable")[[0, -1]]
    return jax.tree.map(lambda x: np.asarray(x)[chosen] if has_examples(x) else x, arguments)


def _torch_module(function: Function, trial: _Trial) -> Any:
    def as_tensor(array: np.ndarray) -> Any:
        return from_numpy(_in_float32(array) if trial.is_float32 else array)

    return function.filled(trial.params, as_tensor)


def _in_torch(function: Function, trial: _Trial) -> Any:
    return modules.call_for_check(_torch_module(function, trial), trial.arguments)


def _evaluate(run: Callable[[Any, Arguments], Any], trial: _Trial) -> Any:
    """Returns the values of `run(params, arguments)`, also while an enclosing `jit` is tracing."""
    leaves, structure = jax.tree.flatten(trial.arguments)
    arrays = {place: leaf for place, leaf in enumerate(leaves) if hasattr(leaf, "shape")}

    def on_arrays(params: Any, arrays: dict[int, Any]) -> Any:
        filled = [arrays.get(place, leaf) for place, leaf in enumerate(leaves)]
        return run(params, jax.tree.unflatten(structure, filled))

    with jax.default_matmul_precision("highest"):
        try:
            lowered = jax.jit(on_arrays).lower(trial.params, arrays)
        except Exception:  # A module that branches on its data runs only step by step.
            with jax.ensure_compile_time_eval():
                return on_arrays(trial.params, arrays)
        return lowered.compile()(trial.params, arrays)


def _is_random(function: Function, trial: _Trial, expected: Any) -> bool:
    import torch

    with torch.random.fork_rng(devices=[]):
        torch.rand(1)  # The first run left the generator as it was, so move it on.
        return modules.difference(_in_torch(function, trial), expected) > trial.tolerance


class _Event(NamedTuple):
    """A submodule is entered or left."""

    name: str
    is_exit: bool
    repeat: int  # How often the same has happened before.


def _first_to_differ(function: Function, trial: _Trial) -> str:
    """Runs both sides again, and compares what goes into and comes out of each submodule.

    In `x = self.a(x); x = x.flip(1); x = self.b(x)`, a wrong `a` shows first when `a` is left. A
    wrong `flip` shows first when `b` is entered, and then the module that calls `b` is named.
    """
    module = _torch_module(function, trial)
    expected: dict[_Event, Any] = {}
    _record(expected, module, lambda tensor: to_numpy(tensor).copy())
    modules.call_for_check(module, trial.arguments)

    def recorded_in_jax(params: Any, arguments: Arguments) -> dict[_Event, Any]:
        events: dict[_Event, Any] = {}
        function.run(params, arguments, watch=functools.partial(_record, events))
        return events

    found = _evaluate(recorded_in_jax, trial)
    running = [""]  # The names of the submodules that have been entered and not yet left.
    for event, value in expected.items():
        is_on_both_sides = value is not None and found.get(event) is not None
        if is_on_both_sides and modules.difference(found[event], value) > trial.tolerance:
            break
        if event.is_exit:
            running.pop()
        else:
            running.append(event.name)
    name = running[-1]
    kind = type(module.get_submodule(name)).__name__
    return f"the submodule {name!r} ({kind})" if name else f"the `forward` of {kind} itself"


def _record(events: dict[_Event, Any], module: Any, convert: Callable[[Any], Any]) -> None:
    """Adds hooks that store the first tensor that each submodule takes, and that it returns."""
    repeats: collections.Counter[tuple[str, bool]] = collections.Counter()

    def store(name: str, is_exit: bool, _part: Any, *inputs_and_output: Any) -> None:
        arrays = jax.tree.leaves(modules.as_tree(inputs_and_output[-1], convert))
        events[_Event(name, is_exit, repeats[name, is_exit])] = arrays[0] if arrays else None
        repeats[name, is_exit] += 1

    for name, part in module.named_modules():
        part.register_forward_pre_hook(functools.partial(store, name, False))
        part.register_forward_hook(functools.partial(store, name, True))
