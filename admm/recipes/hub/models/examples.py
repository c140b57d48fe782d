"""From the texts of a file to tokenized examples in three splits, and from those to batches.

    records → tokenized → dealt → arranged by the task → without repeats → some joined → batches

A task says what its records are and how they are tokenized. The rest is the same for all.
"""

import collections
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from admm.jobs.errors import UserError
from admm.recipes import scoring
from admm.recipes.hub.models import loading
from admm.recipes.hub.models.loading import HubModel
from admm.recipes.hub.models.network import Batch
from admm.recipes.texts import documents, prose

NO_ROLE = ""  # Of a text or pair that is neither a retriever's query nor its passage.
_FEWEST = 10  # Examples, or groups of them.
_MOST = 50_000  # Records that are read.
_AT_ONCE = 256  # Texts that are tokenized together. A tokenizer's result is large.
_JOINED_SHARE = 0.5  # Of the tokens to learn from.
_LEAST_LONG_TOKENS = 128  # Even a model for short texts gets some examples of this length.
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


# "test", "validation", and the "rest" to learn from. A search also has "spare" examples.
Parts = dict[str, list[Example]]
# From a tokenizer's result and a row of it, to more arrays for that example's `tokens`.
Annotate = Callable[[Any, int], dict[str, np.ndarray]]


class Corpus(NamedTuple):
    """One of the user's texts, or a folder of pictures."""

    name: str
    found: Any  # `documents.Texts`, or `pictures.Pictures`.
    labels: np.ndarray | None  # As the task has read them.
    scored: int  # The most examples in a split that is scored.
    is_learnt: bool  # False for --eval_text, which is only scored.
    # The tokens, or pictures, that learning needs. If it is given, further examples are "spare".
    needed_to_learn: int | None = None


def long_tokens(model: HubModel, all_texts: Iterable[documents.Texts]) -> int:
    """Returns the length that one in a hundred examples reaches, in the text with the longest."""
    lengths = [_LEAST_LONG_TOKENS]
    for found in all_texts:
        texts = prose.lines(found.texts[0]) if found.is_prose else documents.joined_pairs(found)
        long_text = sorted(texts, key=len)[len(texts) * 99 // 100]
        lengths.append(len(bare_tokens(model, long_text)))
    return min(max(lengths), model.max_tokens)


def records(model: HubModel, corpus: Corpus, group_column: int | None = None) -> list[Example]:
    """Returns an example for each record, or for each piece of prose.

    Args:
      model: gives the length that prose is cut to.
      corpus: the texts.
      group_column: pairs that share their text in this column, 0 or 1, form a group.
    """
    found = corpus.found
    if found.paired is None:
        contents: list[Any] = [(text,) for text in documents.passages(found, model.max_tokens)]
    else:
        contents = list(zip(found.texts, found.paired, strict=True))
    examples = []
    for number, content in enumerate(contents):
        label = None if corpus.labels is None else corpus.labels[number]
        group = None if group_column is None else _group_key(content[group_column])
        examples.append(Example(content, label=label, group=group))
    return examples


def _group_key(text: str) -> str:
    return " ".join(text.casefold().split())


def split(
    model: HubModel,
    corpus: Corpus,
    examples: Sequence[Example],
    annotate: Annotate | None = None,
    arrange: Callable[[list[Example], bool], list[Example]] | None = None,
) -> Parts:
    """Tokenizes the examples and deals them. No two rows of the result have the same tokens.

    Args:
      model: has the tokenizer.
      corpus: where the examples are from.
      examples: the result of `records`.
      annotate: adds arrays that the task needs for scoring.
      arrange: from a part, and whether it is learnt from, to the rows that are run for it.
    """

    def tokenize(examples: Sequence[Example]) -> list[Example]:
        return _tokenized(model, examples, annotate)

    examples = _first_of_each(examples, lambda example: (example.content, example.role))
    examples = scoring.shuffled(sample(examples))
    if not corpus.is_learnt:
        # Most of a long file would be tokenized for nothing. This leaves enough for both scored
        # splits, even if four in five turn out to be repeats.
        examples = first_groups(examples, 10 * corpus.scored)
    parts = deal(corpus, _first_of_each(tokenize(examples), _token_key))

    if arrange:
        parts = {name: tokenize(arrange(part, name == "rest")) for name, part in parts.items()}
    parts["rest"] = tokenize(_with_all_lengths(model, parts["rest"]))
    seen: set[Hashable] = set()
    return {name: _first_of_each(part, _token_key, seen) for name, part in parts.items()}


def sample(items: list[Any]) -> list[Any]:
    """Returns the items in their order, or a random choice of them if there are very many."""
    chosen = scoring.shuffled(range(len(items)))[:_MOST]
    return [items[index] for index in sorted(chosen)]


def deal(corpus: Corpus, shuffled: Sequence[Example]) -> Parts:
    """Gives the test up to a fifth of the examples, or half of those that are only scored."""
    groups = len(set(map(_group, shuffled)))
    if groups < _FEWEST:
        has_groups = any(example.group is not None for example in shuffled)
        what = "queries or passages" if has_groups else "examples"
        raise UserError(
            f"{corpus.name} gives {groups} different {what}, and at least {_FEWEST} are needed."
        )
    share = 5 if corpus.is_learnt else 2
    scored = min(corpus.scored, len(shuffled) // share)
    parts = scoring.deal(shuffled, scored, group_of=_group)
    if not parts["validation"] or (corpus.is_learnt and len(parts["rest"]) < 2):
        raise UserError(
            f"Nearly all of {corpus.name} has the same query or passage, so it cannot be split. "
            "Give more varied text."
        )
    if not corpus.is_learnt:
        return parts | {"rest": []}
    if corpus.needed_to_learn is None:
        return parts
    return _with_spare(parts, corpus.needed_to_learn, most=2 * corpus.scored)


def _with_spare(parts: Parts, needed_tokens: int, most: int) -> Parts:
    """Takes from the rest some examples that learning does not need, so that they can validate."""
    rest = parts["rest"]
    needed = int(needed_tokens / np.mean([example.length for example in rest]))
    count = min(len(rest) - needed, most)
    # This deals two parts of whole groups, and both are spare.
    dealt = scoring.deal(rest, count // 2, reserved=_FEWEST, group_of=_group)
    return {
        "test": parts["test"],
        "validation": parts["validation"],
        "spare": dealt["test"] + dealt["validation"],
        "rest": dealt["rest"],
    }


def distinct(examples: Iterable[Example]) -> list[Example]:
    """Keeps the first of the examples that have the same tokens."""
    return _first_of_each(examples, _token_key)


def _tokenized(
    model: HubModel, examples: Sequence[Example], annotate: Annotate | None = None
) -> list[Example]:
    """Returns the examples in the same order, with the tokens that they lacked."""
    waiting = collections.defaultdict(list)  # Each role has its own prompt.
    for index, example in enumerate(examples):
        if not example.tokens:
            waiting[example.role].append(index)
    result = list(examples)
    for role, indices in waiting.items():
        for start in range(0, len(indices), _AT_ONCE):
            chosen = indices[start : start + _AT_ONCE]
            contents = [examples[index].content for index in chosen]
            rows = _tokens(model, contents, role, annotate)
            for index, tokens in zip(chosen, rows, strict=True):
                check_vocabulary(model, tokens["input_ids"])
                result[index] = examples[index]._replace(tokens=tokens)
    return result


def bare_tokens(model: HubModel, text: str) -> list[int]:
    """Returns the first tokens of a text, without any prompt or special token."""
    start = prose.clipped(text, model.max_tokens)
    return model.processor.encode(start, add_special_tokens=False, truncation=True)


def check_vocabulary(model: HubModel, ids: np.ndarray) -> None:
    if ids.max(initial=0) >= model.source.config.vocab_size:
        raise UserError(
            f"The tokenizer of {model.source.name} has more tokens than the model. Give the one "
            "that it was trained with."
        )


def _tokens(
    model: HubModel, contents: list[tuple[str, ...]], role: str, annotate: Annotate | None
) -> list[dict[str, np.ndarray]]:
    side = model.processor.truncation_side
    inputs = []
    for content in contents:
        clipped = tuple(prose.clipped(text, model.max_tokens, side) for text in content)
        inputs.append(clipped if len(clipped) == 2 else clipped[0])
    if model.library is not None:
        return loading.library_tokens(model, inputs, role)

    encoded = model.processor(inputs, truncation=True, max_length=model.max_tokens)
    names = [name for name in ("input_ids", "token_type_ids") if name in encoded]
    rows = []
    for number in range(len(inputs)):
        row = {name: np.array(encoded[name][number], np.int32) for name in names}
        rows.append(row | annotate(encoded, number) if annotate else row)
    return rows


def _with_all_lengths(model: HubModel, examples: Sequence[Example]) -> list[Example]:
    """Joins some examples into longer ones, which then hold about half of all tokens.

    A model that is pruned for short texts alone loses the heads that read long ones. So a long
    example is begun whenever the long ones are behind. It takes the next examples' texts until it
    has a random length, between a quarter of `long_tokens` and all of it. An example that is long
    enough stays as it is. Of a pair only the second text grows, and queries stay short.
    """
    rng = np.random.default_rng(0)
    result = [example for example in examples if example.role == "query"]
    waiting = collections.deque(example for example in examples if example.role != "query")
    all_tokens = joined_tokens = 0
    while waiting:
        pieces = [waiting.popleft()]
        length = pieces[0].length
        if joined_tokens < _JOINED_SHARE * all_tokens:
            wanted = rng.integers(model.long_tokens // 4, model.long_tokens + 1)
            while waiting and length < wanted:
                pieces.append(waiting.popleft())
                length += len(bare_tokens(model, pieces[-1].content[-1]))
            length = min(length, model.max_tokens)
            joined_tokens += length
        all_tokens += length
        result.append(_joined(pieces))
    return result


def _joined(pieces: list[Example]) -> Example:
    """Returns one example without tokens, unless there is nothing to join."""
    first = pieces[0]
    if len(pieces) == 1:
        return first
    text = " ".join(piece.content[-1] for piece in pieces)
    return Example((*first.content[:-1], text), role=first.role)


def first_groups(examples: Sequence[Example], count: int) -> list[Example]:
    """Keeps whole groups, in their order, until there are `count` examples and enough groups."""
    sizes = collections.Counter(map(_group, examples))
    chosen: set[Hashable] = set()
    for group, size in sizes.items():
        if count <= 0 and len(chosen) >= _FEWEST:
            break
        chosen.add(group)
        count -= size
    return [example for example in examples if _group(example) in chosen]


def _group(example: Example) -> Hashable:
    return id(example) if example.group is None else example.group


def _token_key(example: Example) -> bytes:
    return example.tokens["input_ids"].tobytes()


def _first_of_each(
    examples: Iterable[Example],
    key_of: Callable[[Example], Hashable],
    seen: set[Hashable] | None = None,
) -> list[Example]:
    """Drops each example whose key came before, or is in `seen`, which gets the new keys."""
    seen = set() if seen is None else seen
    kept = []
    for example in examples:
        key = key_of(example)
        if key not in seen:
            seen.add(key)
            kept.append(example)
    return kept


class Rows(NamedTuple):
    """The examples of one batch, and the length that they are padded to."""

    examples: list[Example]
    length: int


def padded(model: HubModel, rows: Rows) -> Batch:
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
