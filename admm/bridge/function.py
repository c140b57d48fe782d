"""A PyTorch module as a pure JAX function, and the comparison of the two.

torchax computes some operations wrongly. So both sides run on two examples, and if their outputs
differ, they run again with hooks that find the submodule where they part. `interop` decides when.
"""

import collections
import functools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admm.bridge import workarounds
from admm.common import tensors
from admm.interop import pytorch
from admm.interop.first_inputs import Arguments, ConversionError
from admm.interop.pytorch import from_numpy, to_numpy

# How far the two sides may be apart, as a share of the largest output.
_TOLERANCE = 1e-3
_HALF_TOLERANCE = 1e-1  # For a module that runs only in half precision.


class ModuleFunction:
    """Runs a module in JAX, in evaluation mode, with weights that each call brings.

    It keeps a template: a copy of the module whose tensors are placeholders that take no memory.
    Each call fills a new copy of the template. So whatever `forward` stores, such as a grid that it
    caches for the shape of its input, is gone before the next call, and no tracer outlives a trace.
    """

    def __init__(self, module: Any) -> None:
        self._environment = workarounds.environment()
        weight_names = {id(tensor): name for name, tensor in pytorch.weights(module).items()}
        # Both are keyed by the `id` of a placeholder.
        self._weight_names: dict[int, str] = {}
        self._constants: dict[int, np.ndarray] = {}

        placeholders = {}
        for tensor in pytorch.held_tensors(module):
            placeholder = pytorch.same_kind(tensor, tensor.detach().to("meta"))
            placeholders[id(tensor)] = placeholder
            if id(tensor) in weight_names:
                self._weight_names[id(placeholder)] = weight_names[id(tensor)]
            else:
                self._constants[id(placeholder)] = np.array(to_numpy(tensor))
        self._template = pytorch.copy_with(module, placeholders).eval()
        # An `id` is only unique while its object lives, also if the template has let go of it.
        self._placeholders = list(placeholders.values())
        self._shared = _configurations_and_tokenizers(self._template)

    def run(
        self,
        params: Mapping[str, Any],
        arguments: Arguments,
        watch: Callable[[Any, Callable[[Any], Any]], None] | None = None,
    ) -> Any:
        """Calls the module in JAX.

        Args:
          params: the weights, by name.
          arguments: those of `forward`, as arrays.
          watch: called first, with the copy of the module that is about to run, and the function
            that gives the array in one of its tensors.
        """
        environment = self._environment

        def as_input(leaf: Any) -> Any:
            return environment.wrap(leaf) if hasattr(leaf, "shape") else leaf

        weights = dict(params)
        for name in self._weight_names.values():
            if isinstance(name, pytorch.BufferName):
                weights[name] = jax.lax.stop_gradient(tensors.as_arrays(params[name]))
        module = self.filled(weights, environment.wrap)
        if watch:
            watch(module, environment.unwrap)
        inputs, keywords = jax.tree.map(as_input, arguments)
        with environment.running():
            return pytorch.as_tree(module(*inputs, **keywords), environment.unwrap)

    def filled(self, params: Mapping[str, Any], as_tensor: Callable[[Any], Any]) -> Any:
        """Returns a copy of the module that holds `as_tensor(array)` for each of its arrays."""
        replacements = dict(self._shared)
        for placeholder_id, name in self._weight_names.items():
            replacements[placeholder_id] = as_tensor(params[name])
        for placeholder_id, constant in self._constants.items():
            replacements[placeholder_id] = as_tensor(constant)
        return pytorch.copy_with(self._template, replacements)


def _configurations_and_tokenizers(module: Any) -> dict[int, Any]:
    """Returns these objects of transformers by their `id`. They are slow to copy for each call."""
    found = {}
    for part in module.modules():
        for value in vars(part).values():
            if hasattr(type(value), "save_pretrained") and not pytorch.is_module(value):
                found[id(value)] = value
    return found


class _Attempt(NamedTuple):
    """What both sides get."""

    params: Mapping[str, np.ndarray]
    is_float32: bool
    arguments: Arguments

    @property
    def tolerance(self) -> float:
        return _TOLERANCE if self.is_float32 else _HALF_TOLERANCE


def compare(
    function: ModuleFunction, weights: Mapping[str, Any], arguments: Arguments, are_real: bool
) -> None:
    """Raises a `ConversionError` unless JAX and PyTorch agree on two examples of `arguments`.

    Args:
      function: the module's function.
      weights: the module's own tensors. Pruned weights could hide a difference behind their zeros.
      arguments: those of `forward`, as arrays.
      are_real: whether they are the user's. Random ones may be invalid, which needs no warning.
    """
    errors = []
    for attempt in _attempts(weights, arguments):
        try:
            expected = _in_torch(function, attempt)
            found = _evaluate(function.run, attempt)
            break
        except Exception as error:  # Whatever the module raises.
            errors.append(error)
    else:
        if are_real:
            _warn_of_no_comparison(f"on these inputs, it raises {errors[-1]!r:.300}")
        return

    difference = pytorch.difference(found, expected)
    if difference <= attempt.tolerance:
        return
    if _is_random(function, attempt, expected):
        _warn_of_no_comparison("its outputs are random, also in evaluation mode")
        return
    amount = "in their shapes, NaNs or infinities"
    if np.isfinite(difference):
        amount = f"by {difference:.1e} of the largest one"
    raise ConversionError(
        f"In JAX, the module's outputs differ from PyTorch's {amount}"
        f"{'' if are_real else ', on random inputs'}. The first difference arises in "
        f"{_first_to_differ(function, attempt)}, where torchax computes some operation wrongly. "
        "Write that part with other operations."
    )


def _warn_of_no_comparison(reason: str) -> None:
    warnings.warn(f"The module's function was not compared with PyTorch: {reason}.", stacklevel=2)


def _attempts(weights: Mapping[str, Any], arguments: Arguments) -> Iterator[_Attempt]:
    """Yields the cheapest and sharpest attempt first, then others for modules that refuse it."""
    params = {name: to_numpy(tensor) for name, tensor in weights.items()}
    few = _two_examples(arguments)
    for chosen in (few, arguments):
        yield _Attempt(_in_float32(params), True, _in_float32(chosen))
    for chosen in (few, arguments):
        yield _Attempt(params, False, chosen)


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


def _torch_module(function: ModuleFunction, attempt: _Attempt) -> Any:
    def as_tensor(array: np.ndarray) -> Any:
        return from_numpy(_in_float32(array) if attempt.is_float32 else array)

    return function.filled(attempt.params, as_tensor)


def _in_torch(function: ModuleFunction, attempt: _Attempt) -> Any:
    return pytorch.call_for_check(_torch_module(function, attempt), attempt.arguments)


def _evaluate(run: Callable[[Any, Arguments], Any], attempt: _Attempt) -> Any:
    """Returns the values of `run(params, arguments)`, also while an enclosing `jit` is tracing."""
    leaves, structure = jax.tree.flatten(attempt.arguments)
    arrays = {place: leaf for place, leaf in enumerate(leaves) if hasattr(leaf, "shape")}

    def on_arrays(params: Any, arrays: dict[int, Any]) -> Any:
        filled = [arrays.get(place, leaf) for place, leaf in enumerate(leaves)]
        return run(params, jax.tree.unflatten(structure, filled))

    with jax.default_matmul_precision("highest"):
        try:
            lowered = jax.jit(on_arrays).lower(attempt.params, arrays)
        except Exception:  # A module that branches on its data runs only step by step.
            with jax.ensure_compile_time_eval():
                return on_arrays(attempt.params, arrays)
        return lowered.compile()(attempt.params, arrays)


def _is_random(function: ModuleFunction, attempt: _Attempt, expected: Any) -> bool:
    import torch

    with torch.random.fork_rng(devices=[]):
        torch.rand(1)  # The first run left the generator as it was, so move it on.
        return pytorch.difference(_in_torch(function, attempt), expected) > attempt.tolerance


class _Event(NamedTuple):
    """A submodule is entered or left."""

    name: str
    is_exit: bool
    repeat: int  # How often the same has happened before.


def _first_to_differ(function: ModuleFunction, attempt: _Attempt) -> str:
    """Runs both sides again, and compares what goes into and comes out of each submodule.

    In `x = self.a(x); x = x.flip(1); x = self.b(x)`, a wrong `a` shows first when `a` is left. A
    wrong `flip` shows first when `b` is entered, and then the module that calls `b` is named.
    """
    module = _torch_module(function, attempt)
    expected: dict[_Event, Any] = {}
    _record(expected, module, lambda tensor: to_numpy(tensor).copy())
    pytorch.call_for_check(module, attempt.arguments)

    def recorded_in_jax(params: Any, arguments: Arguments) -> dict[_Event, Any]:
        events: dict[_Event, Any] = {}
        function.run(params, arguments, watch=functools.partial(_record, events))
        return events

    found = _evaluate(recorded_in_jax, attempt)
    running = [""]  # The names of the submodules that have been entered and not yet left.
    for event, value in expected.items():
        is_on_both_sides = value is not None and found.get(event) is not None
        if is_on_both_sides and pytorch.difference(found[event], value) > attempt.tolerance:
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
        arrays = jax.tree.leaves(pytorch.as_tree(inputs_and_output[-1], convert))
        events[_Event(name, is_exit, repeats[name, is_exit])] = arrays[0] if arrays else None
        repeats[name, is_exit] += 1

    for name, part in module.named_modules():
        part.register_forward_pre_hook(functools.partial(store, name, False))
        part.register_forward_hook(functools.partial(store, name, True))
