"""What a task must say, and the answers that most tasks give."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.recipes.hub.models import examples
from admm.recipes.hub.models.examples import Corpus, Example, Parts, Rows
from admm.recipes.hub.models.loading import HubModel, Source, TextSettings
from admm.recipes.hub.models.network import Batch
from admm.recipes.scoring import Figure

TEXTS, PAIRS, PICTURES = "single texts", "pairs of texts", "pictures"

# From a model's outputs in JAX, and its inputs by name, to the array that should stay the same.
Target = Callable[[HubModel, Sequence[Array], Batch], Array]


def first_output(model: HubModel, outputs: Sequence[Array], inputs: Batch) -> Array:
    return outputs[0]


def roots(logits: Array) -> Array:
    """Returns the square roots of the probabilities, as a target in place of many logits.

    Their squared error is about half of the KL divergence. That of many logits mostly comes from
    answers that are never given.
    """
    return jnp.exp(jax.nn.log_softmax(logits) / 2)


def without_padding(by_token: Array, inputs: Batch) -> Array:
    """Gives the padding zeros in an array of [example, token, …], so that it counts for nothing."""
    if "attention_mask" not in inputs:
        return by_token
    return by_token * inputs["attention_mask"][..., None]


def _no_labels(model: HubModel, name: str, found: Any) -> None:
    return None


def _split_records(model: HubModel, corpus: Corpus) -> Parts:
    return examples.split(model, corpus, examples.records(model, corpus))


def _each_row(outputs: list[np.ndarray], dense_outputs: list[np.ndarray], batch: Batch) -> Any:
    return outputs[0]


class HubTask(NamedTuple):
    """How one kind of model is loaded, what it reads and returns, and how it is scored.

    Attributes:
      name: as in results.json.
      suits: tells whether a model is of this kind.
      takes: which of TEXTS, PAIRS and PICTURES it reads.
      load: loads the model.
      compare_with_library: from an example and the dense ONNX file's outputs for it, to two arrays
        that must be equal: what those outputs say, and what the model's own library says.
      figures: from the scored examples, what `observe` kept of each for a model, and the same for
        the dense model, to the figures by name. The first is "agreement".
      answers: from a scored example and what `observe` kept of it, to the model's answers, each
        with the name of its class first. It is None for a task without classes.
      min_agreement: the limit of a search, unless the user gives one.
      labels: from a file's name and its texts or pictures, to one label for each, or None.
      split: from a corpus to its examples, in three parts.
      encode: from examples to the model's inputs.
      observe: from a model's outputs for a batch, the dense model's, and the batch, to one value
        for each example. By default that is its row of the first output.
      pruned_for: the target that pruning keeps.
      distilled_for: the target that distillation trains towards.
      distillation_errors: from a batch's targets in the pruned and in the dense model, to each
        example's error. By default, `admm.distill` takes the squared error.
      batch_tokens: the sum of the lengths in a batch.
      is_slow: whether only a tenth of --scored_examples are scored.
      searches_split: whether each example searches all of its split. The agreement then falls
        with the split's size, so validation must not have more examples than the test.
    """

    name: str
    suits: Callable[[Source], bool]
    takes: tuple[str, ...]
    load: Callable[[Source, TextSettings], HubModel]
    compare_with_library: Callable[[HubModel, Example, list[np.ndarray]], tuple[Any, Any]]
    figures: Callable[[HubModel, list[Example], list[Any], list[Any]], dict[str, Figure]]
    answers: Callable[[HubModel, Example, Any], set[tuple[Any, ...]]] | None = None
    min_agreement: float = 0.95
    labels: Callable[[HubModel, str, Any], np.ndarray | None] = _no_labels
    split: Callable[[HubModel, Corpus], Parts] = _split_records
    encode: Callable[[HubModel, Rows], Batch] = examples.padded
    observe: Callable[[list[np.ndarray], list[np.ndarray], Batch], Sequence[Any]] = _each_row
    pruned_for: Target = first_output
    distilled_for: Target = first_output
    distillation_errors: Callable[[Array, Array], Array] | None = None
    batch_tokens: int = 512
    is_slow: bool = False
    searches_split: bool = False
