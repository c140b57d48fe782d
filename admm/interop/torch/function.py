"""A PyTorch module as a pure JAX function."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from admm.interop.torch import modules, workarounds
from admm.interop.torch.first_inputs import Arguments
from admm.interop.torch.tensors import to_numpy


class Function:
    """Runs a module in JAX, in evaluation mode, with weights that each call brings.

    It keeps a template: a copy of the module whose tensors are placeholders that take no memory.
    Each call fills a new copy of the template. So whatever `forward` stores, such as a grid that it
    caches for the shape of its input, is gone before the next call, and no tracer outlives a trace.
    """

    def __init__(self, module: Any) -> None:
        self._environment = workarounds.environment()
        weight_names = {id(tensor): name for name, tensor in modules.weights(module).items()}
        # Both are keyed by the `id` of a placeholder.
        self._weight_names: dict[int, str] = {}
        self._constants: dict[int, np.ndarray] = {}

        placeholders = {}
        for tensor in modules.held_tensors(module):
            placeholder = modules.same_kind(tensor, tensor.detach().to("meta"))
            placeholders[id(tensor)] = placeholder
            if id(tensor) in weight_names:
                self._weight_names[id(placeholder)] = weight_names[id(tensor)]
            else:
                self._constants[id(placeholder)] = np.array(to_numpy(tensor))
        self._template = modules.copy_with(module, placeholders).eval()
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

        module = self.filled(params, environment.wrap)
        if watch:
            watch(module, environment.unwrap)
        inputs, keywords = jax.tree.map(as_input, arguments)
        with environment.running():
            return modules.as_tree(module(*inputs, **keywords), environment.unwrap)

    def filled(self, params: Mapping[str, Any], as_tensor: Callable[[Any], Any]) -> Any:
        """Returns a copy of the module that holds `as_tensor(array)` for each of its arrays."""
        replacements = dict(self._shared)
        for placeholder_id, name in self._weight_names.items():
            replacements[placeholder_id] = as_tensor(params[name])
        for placeholder_id, constant in self._constants.items():
            replacements[placeholder_id] = as_tensor(constant)
        return modules.copy_with(self._template, replacements)


def _configurations_and_tokenizers(module: Any) -> dict[int, Any]:
    """Returns these objects of transformers by their `id`. They are slow to copy for each call."""
    found = {}
    for part in module.modules():
        for value in vars(part).values():
            if hasattr(type(value), "save_pretrained") and not modules.is_module(value):
                found[id(value)] = value
    return found
