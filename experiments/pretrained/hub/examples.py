"""Texts or pictures as a model's inputs: their splits, labels and batches."""

import functools
import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.data import folders
from experiments.host.errors import UserError
from experiments.pretrained import run
from experiments.pretrained.documents import Texts
from experiments.pretrained.hub import tasks
from experiments.pretrained.hub.tasks import Task

_FEWEST, _MOST = 10, 50_000  # Examples. Of more, a random sample is read.
_BATCH_TOKENS, _BATCH_IMAGES = 512, 8
_SHAPES = 3  # The model is compiled for each length that texts are padded to.

Batch = dict[str, np.ndarray]


class Examples(NamedTuple):
    lengths: np.ndarray  # In tokens. A picture counts as one.
    labels: np.ndarray | None
    encode: Callable[[np.ndarray, int], Batch]  # From the numbers of examples, and a length.
    per_batch: int  # The sum of the lengths.
    digest: str

    def split(self, scored: int, share: int = 5) -> dict[str, np.ndarray]:
        """Deals the numbers into "test", "validation" and "rest", in the same way for any seed."""
        order = np.random.default_rng(0).permutation(len(self.lengths))
        each = min(scored, max(len(order) // share, 1))
        return dict(
            zip(("test", "validation", "rest"), np.split(order, [each, 2 * each]), strict=True)
        )

    def sorted_batches(self, numbers: np.ndarray) -> Iterator[tuple[np.ndarray, Batch]]:
        """Yields each example once, beside others of nearly its length."""
        numbers = numbers[np.argsort(-self.lengths[numbers], kind="stable")]
        while len(numbers):
            length = int(self.lengths[numbers[0]])
            chosen, numbers = np.split(numbers, [max(self.per_batch // length, 1)])
            yield chosen, self.encode(chosen, length)

    def shuffled_batches(self, numbers: np.ndarray, seed: int) -> list[tuple[np.ndarray, int]]:
        """Returns the arguments of `encode` for full batches of a few shapes."""
        rng = np.random.default_rng(seed)
        numbers, found = rng.permutation(numbers), []
        bounds = _bounds(self.lengths[numbers])
        for bucket, length in enumerate(bounds):
            own = numbers[np.searchsorted(bounds, self.lengths[numbers]) == bucket]
            size = min(max(self.per_batch // length, 1), max(len(numbers) // 10, 1), len(own))
            found += [
                (own[start : start + size], length) for start in range(0, len(own) - size + 1, size)
            ]
        return [found[i] for i in rng.permutation(len(found))]


def _bounds(lengths: np.ndarray) -> list[int]:
    """Chooses the lengths to pad to. Each new one is that which saves the most padding."""
    bounds = [int(lengths.max())]

    def padded(bounds: list[int]) -> int:
        return np.array(bounds)[np.searchsorted(bounds, lengths)].sum()

    while len(bounds) < _SHAPES and len(lengths) > 100:
        best = min((sorted({*bounds, n}) for n in np.unique(lengths).tolist()), key=padded)
        if padded(best) > 0.95 * padded(bounds):
            break
        bounds = best
    return bounds


def of_texts(name: str, found: Texts, task: Task, max_tokens: int) -> Examples:
    """A record is one example, and so is each line of prose. A language model gets windows."""
    tokenizer, (texts, labels) = task.processor, found
    limit = min(
        max_tokens,
        tokenizer.model_max_length,
        getattr(task.config, "max_position_embeddings", max_tokens),
    )
    is_prose = len(texts) == 1
    texts = [line.strip() for line in texts[0].splitlines() if line.strip()] if is_prose else texts
    has_classes = task.kind == tasks.CLASSIFIER and not is_prose
    classes = _classes(name, labels, task) if labels and has_classes else None
    digest = run.digest_of_text(repr((texts, None if classes is None else classes.tolist())))
    # A repeated text could be both trained on and scored.
    chosen = sorted({text: i for i, text in reversed(list(enumerate(texts)))}.values())
    chosen = np.sort(np.random.default_rng(0).permutation(chosen)[:_MOST]).tolist()
    texts = [texts[i] for i in chosen]
    if task.kind == tasks.LANGUAGE_MODEL:
        rows = _windows(tokenizer, texts, limit)
    else:
        if is_prose:
            texts = list(dict.fromkeys(piece for text in texts for piece in _pieces(text, limit)))
        rows = tokenizer(texts[:_MOST], truncation=True, max_length=limit)["input_ids"]
    if len(rows) < _FEWEST:
        raise UserError(
            f"{name} gives {len(rows)} different examples, and at least {_FEWEST} are needed."
        )
    if max(map(max, filter(None, rows))) >= task.config.vocab_size:
        raise UserError("The tokenizer has more tokens than the model.")
    padding = next(
        own for own in (task.config.pad_token_id, tokenizer.pad_token_id, 0) if own is not None
    )

    def encode(numbers: np.ndarray, length: int) -> Batch:
        ids = np.full((len(numbers), length), padding, np.int64)
        mask = np.zeros_like(ids)
        for place, row in enumerate(rows[i] or [padding] for i in numbers):
            ids[place, : len(row)], mask[place, : len(row)] = row, 1
        return {"input_ids": ids, "attention_mask": mask, "token_type_ids": np.zeros_like(ids)}

    lengths = np.array([max(len(row), 1) for row in rows])
    return Examples(
        lengths, None if classes is None else classes[chosen], encode, _BATCH_TOKENS, digest
    )


def _pieces(line: str, tokens: int) -> list[str]:
    """Cuts a long line into its sentences, and a long sentence between words."""
    step = max(3 * tokens // 4, 1)
    sentences = (
        re.split(r"(?<=[a-z\d][.!?])\s+(?=[A-Z\"“])", line) if len(line.split()) > step else [line]
    )
    return [
        " ".join(words[i : i + step])
        for words in map(str.split, sentences)
        for i in range(0, len(words), step)
    ]


def _windows(tokenizer: Any, texts: list[str], length: int) -> list[list[int]]:
    start = [token for token in tokenizer("a")["input_ids"][:1] if token == tokenizer.bos_token_id]
    prose = "\n".join(texts)[: 100 * _MOST]
    tokens = tokenizer(prose, add_special_tokens=False, verbose=False)["input_ids"]
    step = length - len(start)
    return [start + tokens[i : i + step] for i in range(0, len(tokens) - step + 1, step)]


def _numbers_by_name(task: Task) -> dict[str, int]:
    """ImageNet's classes have several names each, with commas between. Shared ones are left out."""
    whole = {_plain(name): number for number, name in task.config.id2label.items()}
    parts = [(part.strip(), number) for name, number in whole.items() for part in name.split(",")]
    names = [name for name, _ in parts]
    return {name: number for name, number in parts if names.count(name) == 1} | whole


def _plain(label: Any) -> str:
    return str(label).strip().casefold().replace("_", " ")


def _classes(name: str, labels: Sequence[Any], task: Task) -> np.ndarray | None:
    """A label is one of the model's names for its classes, or else a class's number."""
    count = task.config.num_labels
    words = [_plain(int(x) if isinstance(x, bool) else x).removesuffix(".0") for x in labels]
    are_hidden = set(words) <= {"", "-1", "none"}  # As in many public test sets.
    if count == 1 or are_hidden:  # A single output is a score, not a class.
        return None
    by_name, by_number = _numbers_by_name(task), {str(number): number for number in range(count)}
    for known in (by_name, by_number):
        if set(words) <= set(known):
            return np.array([known[word] for word in words])
    odd = min(set(words) - {*by_name, *by_number}, default=words[0])
    names = ", ".join(list(task.config.id2label.values())[:8])
    print(
        f"Note: {name} has the label {odd!r}, and the model's are {names}, or 0 to {count - 1}. "
        "So no accuracy is given."
    )
    return None


def of_images(folder: Path, task: Task) -> Examples:
    paths = folders.pictures_below(folder)
    contents = [hashlib.sha256(path.read_bytes()).digest() for path in paths]
    paths = sorted(dict(zip(contents[::-1], paths[::-1], strict=True)).values())
    if len(paths) < _FEWEST:
        raise UserError(
            f"{folder} holds {len(paths)} different pictures, and at least {_FEWEST} are needed."
        )
    is_flat = all(path.parent == folder for path in paths)
    labels = None if is_flat else _classes(str(folder), [path.parent.name for path in paths], task)

    @functools.lru_cache(256)
    def pixels(number: int) -> np.ndarray:
        picture = folders.pixels(paths[number], channels=3)
        return np.asarray(
            task.processor(picture, input_data_format="channels_last")["pixel_values"][0],
            np.float32,
        )

    def encode(numbers: np.ndarray, _: int) -> Batch:
        return {"pixel_values": np.stack([pixels(int(number)) for number in numbers])}

    digest = run.digest_of_text(repr((contents, None if labels is None else labels.tolist())))
    return Examples(np.ones(len(paths), int), labels, encode, _BATCH_IMAGES, digest)
