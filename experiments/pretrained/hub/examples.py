"""Texts or pictures as a model's inputs: their splits, labels and batches."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.host.errors import UserError
from experiments.pretrained import run
from experiments.pretrained.documents import Texts
from experiments.pretrained.hub import tasks
from experiments.pretrained.hub.tasks import Task
from experiments.pretrained.reading import labels, pictures, prose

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
    tokenizer, texts = task.processor, found.texts
    limit = min(
        max_tokens,
        tokenizer.model_max_length,
        getattr(task.config, "max_position_embeddings", max_tokens),
    )
    is_prose = found.is_prose
    texts = prose.lines(texts[0]) if is_prose else texts
    has_classes = task.kind == tasks.CLASSIFIER and not is_prose
    classes = labels.classes(name, found.labels, task.config.id2label) if has_classes else None
    digest = run.digest_of_text(repr((texts, None if classes is None else classes.tolist())))
    # A repeated text could be both trained on and scored.
    chosen = sorted({text: i for i, text in reversed(list(enumerate(texts)))}.values())
    chosen = np.sort(np.random.default_rng(0).permutation(chosen)[:_MOST]).tolist()
    texts = [texts[i] for i in chosen]
    if task.kind == tasks.LANGUAGE_MODEL:
        rows = _windows(tokenizer, texts, limit)
    else:
        if is_prose:
            pieces = (piece for text in texts for piece in prose.pieces(text, limit))
            texts = list(dict.fromkeys(pieces))
        texts = [prose.clipped(text, limit, tokenizer.truncation_side) for text in texts[:_MOST]]
        rows = tokenizer(texts, truncation=True, max_length=limit)["input_ids"]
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


def _windows(tokenizer: Any, texts: list[str], length: int) -> list[list[int]]:
    start = [token for token in tokenizer("a")["input_ids"][:1] if token == tokenizer.bos_token_id]
    joined = "\n".join(texts)[: 100 * _MOST]
    tokens = tokenizer(joined, add_special_tokens=False, verbose=False)["input_ids"]
    step = length - len(start)
    return [start + tokens[i : i + step] for i in range(0, len(tokens) - step + 1, step)]


def of_images(folder: Path, task: Task) -> Examples:
    paths, folder_names, contents = pictures.read(folder)
    if len(paths) < _FEWEST:
        raise UserError(
            f"{folder} holds {len(paths)} different pictures, and at least {_FEWEST} are needed."
        )
    classes = labels.classes(str(folder), folder_names, task.config.id2label)

    @functools.lru_cache(256)
    def pixels(number: int) -> np.ndarray:
        picture = pictures.pixels(paths[number])
        return np.asarray(
            task.processor(picture, input_data_format="channels_last")["pixel_values"][0],
            np.float32,
        )

    def encode(numbers: np.ndarray, _: int) -> Batch:
        return {"pixel_values": np.stack([pixels(int(number)) for number in numbers])}

    digest = run.digest_of_text(repr((contents, None if classes is None else classes.tolist())))
    return Examples(np.ones(len(paths), int), classes, encode, _BATCH_IMAGES, digest)
