"""From a PyTorch module to `apply` and `params`, and back to a smaller module.

`function` runs a module in JAX, through torchax and our `workarounds` for it. `resizing` builds the
smaller module. Importing this package does not import PyTorch.
"""

import contextlib
import functools
import warnings
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from admm.bridge import resizing
from admm.bridge.function import ModuleFunction, compare
from admm.bridge.resizing import ConfigurationWarning
from admm.common import paths, tensors
from admm.common.paths import Named
from admm.graph.layers import trace
from admm.interop import first_inputs, pytorch
from admm.interop.first_inputs import Arguments
from admm.interop.pytorch import dtype_of, to_numpy
from admm.structure import padding

__all__ = ["ConfigurationWarning", "from_torch", "to_torch"]

# For each module, the shapes of the inputs that its `apply` last got, for `to_torch` to check with.
_LAST_INPUTS: weakref.WeakKeyDictionary[Any, Arguments] = weakref.WeakKeyDictionary()
# How far a resized module may be from the padded one, as a share of the largest output.
_TOLERANCE = 1e-4
_HALF_TOLERANCE = 3e-2
_LARGEST_ROUNDING = 1e-2  # A smaller difference may come from float32 alone.


def from_torch(
    module: Any, *, check: bool = True
) -> tuple[Callable[..., Any], dict[str, np.ndarray]]:
    """Turns a PyTorch module into a JAX function, through torchax. It needs the `hub` extra.

    The function is compared with the module once, on two examples of the first real inputs that it
    gets, directly or through another function of this library. If they differ, that call raises a
    `ValueError` which names the first submodule that does.

    Args:
      module: a `torch.nn.Module`, which is not changed. It is run as in evaluation mode.
      check: whether to make that comparison. It costs a compilation and a run on each side.

    Returns:
      `apply(params, ...)`, which takes the arguments of `forward` as arrays or tensors, and
      `params`. Those are copies of the floating-point tensors of `state_dict()`, under their names.
      A tied tensor has only its first name. Buffers, such as BatchNorm's statistics, get no
      gradient, and this library's optimizers do not move them. `apply` returns a mapping as a dict,
      and leaves out caches.

    Example:
      >>> import torch
      >>> apply, params = admm.from_torch(torch.nn.Linear(3, 2))
      >>> sorted(params), apply(params, jnp.ones((5, 3))).shape
      (['bias', 'weight'], (5, 2))
    """
    if not pytorch.is_module(module):
        raise ValueError(f"from_torch needs a torch.nn.Module, not {type(module).__name__}.")
    function = ModuleFunction(module)
    weights = {name: tensor.detach() for name, tensor in pytorch.weights(module).items()}
    comparison = functools.partial(compare, function, weights)
    pending = first_inputs.Comparison(comparison if check else None)
    module_reference = weakref.ref(module)

    def apply(params: Mapping[str, Any], *inputs: Any, **keywords: Any) -> Any:
        arguments = tensors.as_arrays((inputs, keywords))
        pending.before_call(arguments)
        result = function.run(params, arguments)
        pending.after_call(arguments)
        living_module = module_reference()
        if living_module is not None:
            _LAST_INPUTS[living_module] = first_inputs.types_of(arguments)
        return result

    return apply, {name: np.array(to_numpy(tensor)) for name, tensor in weights.items()}


def to_torch(
    module: Any,
    params: Mapping[str, Any],
    *example_inputs: Any,
    kept: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> Any:
    """Returns a copy of `module` that has these weights, with its layers resized to fit them.

    A resized copy is run and checked. Where the model's code fixes a width, that part is padded
    with zeros to its old size, and a warning names it. A layer that only training uses, and that
    reads a pruned one, is resized and named too. A model of transformers gets its configuration
    updated, or a warning that says how else to save it.

    Args:
      module: the module that `from_torch` got.
      params: its weights, as `prune_pretrained`, `shrink` or `distill` return them.
      *example_inputs: arguments of `forward`, for the check. By default they are made up, in the
        shapes that the module's `apply` last got.
      kept: the attribute `kept` of the function that `shrink` returned. Only a module that treats
        its heads or channels by their places needs it, as one with ALiBi does.
      **keywords: more arguments of `forward`.

    Returns:
      A `torch.nn.Module`, in evaluation mode.

    Example:
      >>> from torch import nn
      >>> module, x = nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 2)), jnp.ones((1, 4))
      >>> apply, params = admm.from_torch(module)
      >>> sparse = admm.project(params, admm.Structured(0.5), admm.trace(apply, params, x))
      >>> admm.to_torch(module, admm.shrink(apply, sparse, x, report=None)[1])[0]
      Linear(in_features=4, out_features=16, bias=True)
    """
    dense = _types_of_weights(module)
    small = _checked_params(dense, params)
    if all(small[name].shape == dense[name].shape for name in dense):
        return resizing.with_weights(module, small)

    if example_inputs or keywords:
        example = tensors.as_arrays((example_inputs, keywords))
    else:
        example = first_inputs.random_like(_LAST_INPUTS.get(module))
    if example is None:
        resized = resizing.with_weights(module, small)
        messages = ["The resized module was not checked. Give to_torch inputs for that."]
    else:
        resized, messages = _resize_and_check(module, dense, small, kept, example)
    for message in messages:
        warnings.warn(message, stacklevel=2)
    resizing.update_configurations(resized)
    return resized


def _types_of_weights(module: Any) -> Named:
    types = {}
    for name, tensor in pytorch.weights(module).items():
        dtype = jax.dtypes.canonicalize_dtype(dtype_of(tensor))
        types[name] = jax.ShapeDtypeStruct(tuple(tensor.shape), dtype)
    return types


def _checked_params(dense: Named, params: Mapping[str, Any]) -> Named:
    """Returns `params` as NumPy's arrays, if they can be the module's weights or narrower ones."""
    params = tensors.as_arrays(params)
    if not isinstance(params, Mapping) or params.keys() != dense.keys():
        odd_names = sorted(dense.keys() ^ params.keys()) if isinstance(params, Mapping) else ["all"]
        raise ValueError(
            "`params` must have the names that from_torch gives, and differs in "
            f"{paths.listed(odd_names)}."
        )
    small = {name: np.asarray(weight) for name, weight in params.items()}
    for name, weight in small.items():
        dense_shape = dense[name].shape
        if weight.ndim != len(dense_shape) or np.greater(weight.shape, dense_shape).any():
            raise ValueError(f"{name} has shape {weight.shape}, but {dense_shape} in the module.")
        if np.isnan(weight).any():
            raise ValueError(f"{name} holds NaN.")
    return small


def _resize_and_check(
    module: Any, dense: Named, small: Named, kept: Mapping[str, Any] | None, example: Arguments
) -> tuple[Any, list[str]]:
    """Returns the narrowest module that gives the right outputs, and warnings for the user.

    A gap is a set of channels that `shrink` has removed. `padder` can fill any of them with zeros.
    """
    layers = trace(ModuleFunction(module).run, dense, first_inputs.types_of(example))
    padder = padding.find(layers, small, kept)
    if padder is None:
        raise ValueError(
            "These shapes are not the module's less whole channels and heads. Prune with "
            "Structured, Heads or Channels, or give to_torch the weights from before `shrink`."
        )
    filled = _gaps_that_must_be_filled(module, padder, example, places_are_known=kept is not None)
    resized = resizing.with_weights(module, padder.padded(filled))

    messages = []
    if filled:
        fixed_layers = []
        for gap in sorted(filled):
            fixed_layers += padder.gaps[gap].layers
        messages.append(
            f"The module's code fixes the width of {paths.listed(dict.fromkeys(fixed_layers))}. "
            "They keep it, with zeros for what was pruned. Exclude them to spend the budget "
            "elsewhere."
        )
    unused = [name for name, leaf in layers.of(dense).items() if leaf.role == "unused"]
    return resized, messages + resizing.refit_training_heads(module, resized, unused, example)


def _gaps_that_must_be_filled(
    module: Any, padder: padding.Padding, example: Arguments, places_are_known: bool
) -> set[int]:
    """Finds the widths that the module's code fixes, as `x.view(batch, 12, 64)` does.

    With zeros in all gaps, the module has its old shapes, and gives the right outputs. Any gap that
    can be left open without a change in those outputs is left open.

    Unless their places are known, the kept channels go first and the zeros last. That is right only
    if the module treats all channels alike, so the opposite order must give the same outputs.
    """
    all_gaps = set(range(len(padder.gaps)))

    def outputs_with(params: Named, in_float64: bool = False) -> Any:
        copy = resizing.with_weights(module, params)
        return pytorch.call_for_check(copy.double() if in_float64 else copy, example)

    try:
        expected = outputs_with(padder.padded(all_gaps))
    except Exception as error:  # Whatever the module raises.
        raise ValueError(
            f"Even at its old size, the module fails on the inputs of the check: {error!r:.300}. "
            "Give to_torch inputs that the module takes."
        ) from error
    if any(np.isnan(output).any() for output in jax.tree.leaves(expected)):
        raise ValueError(
            "With zeros in place of the pruned channels, the module's outputs hold NaN, so the "
            "resized module cannot be checked. Either it does not take the inputs of the check, "
            "or it divides by a pruned weight or channel, whose layer you should exclude."
        )
    tolerance = _tolerance(module, expected)

    def change_with(params: Named) -> float:
        """Other shapes are summed in another order, and some models magnify that rounding."""
        change = pytorch.difference(outputs_with(params), expected)
        if tolerance < change < _LARGEST_ROUNDING:
            with contextlib.suppress(RuntimeError, TypeError):  # Not all code runs in float64.
                precise = outputs_with(padder.padded(all_gaps), in_float64=True)
                change = pytorch.difference(outputs_with(params, in_float64=True), precise)
        return change

    if not places_are_known:
        change = change_with(padder.padded(all_gaps, last=True))
        if change > tolerance:
            raise ValueError(
                "The module treats its heads or channels by their places: its outputs change by "
                f"{change:.1e} of the largest when the kept ones move. Give to_torch their places, "
                "as kept=small_apply.kept, or the weights from before `shrink`."
            )

    def is_right_with(filled: set[int]) -> bool:
        try:
            return change_with(padder.padded(filled)) <= tolerance
        except Exception:  # Whatever the module raises for widths that it did not expect.
            return False

    if is_right_with(set()):
        return set()
    filled = set(all_gaps)
    for gap in sorted(all_gaps):
        if is_right_with(filled - {gap}):
            filled.remove(gap)
    return filled


def _tolerance(module: Any, outputs: Any) -> float:
    """A module that computes in half precision may still return float32."""
    arrays = [*_types_of_weights(module).values(), *jax.tree.leaves(outputs)]
    has_halves = any(paths.is_floating(array) and array.dtype.itemsize < 4 for array in arrays)
    return _HALF_TOLERANCE if has_halves else _TOLERANCE
