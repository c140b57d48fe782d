"""A model as one PyTorch module with plain arguments and named outputs, and that module in JAX."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

import admm
from admm.extend import Named
from admm.jobs.errors import blame_user

Batch = dict[str, np.ndarray]  # A model's inputs, by name.

# The tokens that an embedder pools. It is an input only if the pooling leaves out the prompt.
POOLING_MASK = "pooling_mask"
HIDDEN_STATES = "last_hidden_state"
_PREFIX = "model."  # Of the weights' names in a `Network`. Budgets and files do without it.


class Network(torch.nn.Module):
    """Takes the arrays `input_names` in order, and returns a tuple of the arrays `output_names`.

    Without a `head`, those are outputs of `model`. A `head` makes the one output from the hidden
    states and a mask. The hidden states then follow in the tuple, since sentence-transformers
    serves a model from them.
    """

    def __init__(
        self,
        model: Any,
        input_names: Sequence[str],
        output_names: Sequence[str],
        head: torch.nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.model = model
        self.input_names = list(input_names)
        self.output_names = list(output_names)
        self.head = head
        self.fits_config = True  # Whether transformers builds these shapes from `model.config`.
        self.eval()

    def forward(self, *arrays: Any) -> tuple[Any, ...]:
        inputs = dict(zip(self.input_names, arrays, strict=True))
        pooling_mask = inputs.pop(POOLING_MASK, inputs.get("attention_mask"))
        result = self.model(**inputs)
        if self.head is None:
            return tuple(result[name] for name in self.output_names)
        states = result[HIDDEN_STATES]
        return self.head(states, pooling_mask), states


def arguments(network: Network, batch: Batch) -> tuple[np.ndarray, ...]:
    return tuple(batch[name] for name in network.input_names)


def predict(network: Network, batch: Batch) -> list[np.ndarray]:
    """Runs the network in PyTorch, and returns its named outputs."""
    with torch.no_grad():
        outputs = network(*map(torch.from_numpy, arguments(network, batch)))
    return [output.numpy() for output in outputs[: len(network.output_names)]]


def in_jax(network: Network) -> tuple[Callable[..., Any], Named]:
    """Returns `apply`, and `params` under the names that the model of transformers has.

    `apply` returns the named outputs. The stage `check` compares it with PyTorch.
    """
    apply, params = admm.from_torch(network, check=False)

    def renamed(params: Named, *inputs: Any) -> Any:
        return apply(_with_prefix(params), *inputs)[: len(network.output_names)]

    return renamed, {name.removeprefix(_PREFIX): leaf for name, leaf in params.items()}


def with_weights(
    network: Network, params: Named, batch: Batch, kept: Named | None = None
) -> Network:
    """Returns a copy whose layers are resized to fit `params`, after a check on the batch.

    Args:
      network: the dense one.
      params: the new weights.
      batch: inputs for the check.
      kept: the indices that `admm.shrink` kept, if `params` come straight from it.
    """
    inputs = arguments(network, batch)
    with blame_user(), warnings.catch_warnings(record=True, action="always") as caught:
        resized = admm.to_torch(
            network, _with_prefix(params), *inputs, kept=_with_prefix(kept) if kept else None
        )
    # `to_torch` updates the configuration where it can, and a warning is how it tells of failure.
    for warning in caught or []:
        if str(warning.message).startswith("The configuration of"):
            resized.fits_config = False
        else:
            warnings.warn(warning.message, stacklevel=1)
    return resized


def counts(network: Network, params: Named | None = None) -> dict[str, int]:
    """Counts the network's weights, or those that `params` have in their place."""
    weights = []
    for name, weight in network.named_parameters():
        weights.append(params[name.removeprefix(_PREFIX)] if params else weight.detach().numpy())
    return {
        "parameters": sum(weight.size for weight in weights),
        "nonzero": sum(int(np.count_nonzero(weight)) for weight in weights),
    }


def most_inputs(network: Network) -> int:
    """Returns the most inputs that a dense layer has. GPT-2's layers call them `nx`."""
    return max(
        getattr(layer, "in_features", 0) or getattr(layer, "nx", 0) for layer in network.modules()
    )


def _with_prefix(params: Named) -> Named:
    return {_PREFIX + name: leaf for name, leaf in params.items()}
