"""Examples, and the batches that they are run in."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from admm.recipes.hub.loading import Model
from admm.recipes.hub.network import Batch

NO_ROLE = ""  # Of a text or pair that is neither a retriever's query nor its passage.
_MOST_SHAPES = 3  # The model is compiled for each length that texts are padded to.
_EXAMPLES_FOR_A_SHAPE = 50  # Fewer are not worth compiling for.


class Example(NamedTuple):
    """One row of a batch.

    Attributes:
      content: one text or a pair, as a tuple; or a picture's path. A window of tokens has none.
      tokens: arrays with one entry for each token, such as "input_ids". A picture has none.
      label: what the user's file says that the answer is, or None.
      group: examples of one group, such as a passage's questions, stay in one split. None is no
        group.
      role: "query" or "document" for the two kinds of text that an embedder retrieves with.
    """

    content: Any
    tokens: dict[str, np.ndarray] = {}
    label: Any = None
    group: Hashable = None
    role: str = NO_ROLE

    @property
    def length(self) -> int:
        """The number of tokens. A picture counts as one."""
        return max(len(self.tokens.get("input_ids", ())), 1)


class Rows(NamedTuple):
    """The examples of one batch, and the length that they are padded to."""

    examples: list[Example]
    length: int


def padded(model: Model, rows: Rows) -> Batch:
    """Returns the model's inputs. Padding comes last, so each row gives what it would alone."""
    config_padding = getattr(model.source.config, "pad_token_id", None)
    padding = model.processor.pad_token_id if config_padding is None else config_padding
    shape = len(rows.examples), rows.length
    batch = {name: np.zeros(shape, np.int64) for name in model.network.input_names}
    batch["input_ids"][:] = padding or 0
    for number, example in enumerate(rows.examples):
        given = example.tokens | {"attention_mask": np.ones(example.length)}
        for name in batch.keys() & given.keys():
            batch[name][number, : len(given[name])] = given[name]
    return batch


def group_numbers(examples: Sequence[Example]) -> list[int]:
    """Numbers the groups from 0, for `scoring`. An example without one is a group of its own."""
    numbers: dict[Hashable, int] = {}
    found = []
    for index, example in enumerate(examples):
        key = index if example.group is None else example.group
        found.append(numbers.setdefault(key, len(numbers)))
    return found


def longest_first(examples: Sequence[Example]) -> list[Example]:
    return sorted(examples, key=lambda example: -example.length)


def scoring_batches(examples: Sequence[Example], batch_tokens: int) -> list[Rows]:
    """Cuts the result of `longest_first` into batches, so each row has nearly its own length."""
    batches = []
    start = 0
    while start < len(examples):
        length = examples[start].length
        size = max(batch_tokens // length, 1)
        batches.append(Rows(list(examples[start : start + size]), length))
        start += size
    return batches


def learning_batches(examples: Sequence[Example], batch_tokens: int, seed: int) -> list[Rows]:
    """Returns full batches of a few shapes, in a random order."""
    rng = np.random.default_rng(seed)
    shuffled = [examples[index] for index in rng.permutation(len(examples))]
    lengths = np.array([example.length for example in shuffled])
    bounds = _padded_lengths(lengths)
    buckets = np.searchsorted(bounds, lengths)  # Each example goes to the first bound that fits.
    largest_size = max(len(examples) // 10, 1)  # Even a few examples give about ten batches.

    batches = []
    for bucket, length in enumerate(bounds):
        members = [shuffled[index] for index in np.flatnonzero(buckets == bucket)]
        size = min(max(batch_tokens // length, 1), largest_size, len(members))
        for start in range(0, len(members) - size + 1, size):
            batches.append(Rows(members[start : start + size], length))
    return [batches[index] for index in rng.permutation(len(batches))]


def _padded_lengths(lengths: np.ndarray) -> list[int]:
    """Chooses the lengths to pad to. Each new one is that which saves the most padding.

    For the lengths [5, 5, 6, 30], the first is 30, which gives 120 places. Adding 6 leaves 48.
    """

    def places(bounds: list[int]) -> int:
        return np.array(bounds)[np.searchsorted(bounds, lengths)].sum()

    bounds = [int(lengths.max())]
    most_shapes = min(_MOST_SHAPES, len(lengths) // _EXAMPLES_FOR_A_SHAPE)
    while len(bounds) < most_shapes:
        choices = [sorted({*bounds, length}) for length in np.unique(lengths).tolist()]
        best = min(choices, key=places)
        if places(best) > 0.95 * places(bounds):
            break
        bounds = best
    return bounds
