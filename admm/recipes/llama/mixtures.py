"""Calibration from several kinds of text, so that the solver does not overfit any one of them.

A mixture is named by its parts, as in "mixed+code+code". Each name gets an equal share of the
windows. A part is a public text, a user's file, or text that the model writes itself: "sampled"
from random first tokens, or "chat" in its template.
"""

import collections
import contextlib
import hashlib
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from admm.jobs.errors import UserError
from admm.recipes.llama import sampling, sampling_prompts, text
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.texts import documents, downloads

DEFAULT = "broad"
# The damping is chosen on these. They are of other kinds than the default's parts.
DAMPING_TEXTS = ("manuals", "dialogues")
# A little code and a few lines of other languages protect those. More prose then helps all kinds.
_NAMED = {"broad": 5 * "mixed+" + "code+languages+chat"}
_SAMPLED = ("sampled", "chat")
# So many tokens of a part's test split, and of its validation split, are never calibrated on.
_HELD_OUT_TOKENS = 8192


class Mixture(NamedTuple):
    from_texts: np.ndarray  # Tokens, as int32 [window, place].
    prompts: list[list[int]]  # The first tokens of each window that the model is to write.


def is_mixture(name: str) -> bool:
    if Path(name).expanduser().is_file():
        return False
    return "+" in name or name in _NAMED or name in _SAMPLED


def digest(name: str, stack: contextlib.ExitStack, text_column: str = "") -> str:
    """Identifies a mixture by its contents. It fetches the texts, but samples nothing."""
    hashed = hashlib.sha256()
    for part in _parts(name):
        content = part if part in _SAMPLED else _prose(part, text_column, stack)
        hashed.update(hashlib.sha256(content.encode()).digest())
    return hashed.hexdigest()[:16]


def read(
    name: str,
    model: Checkpoint,
    length: int,
    tokens: int,
    seed: int,
    stack: contextlib.ExitStack,
    text_column: str = "",
) -> Mixture:
    """Cuts the texts of a mixture into windows. It samples nothing, and so refuses quickly.

    Args:
      name: The mixture.
      model: The dense model, which tokenizes the texts.
      length: The tokens in one window.
      tokens: The tokens wanted in all.
      seed: Chooses the windows of each text, and the first tokens of the sampled ones.
      stack: Downloads last as long as it does.
      text_column: The column with the text, in those parts that have it.
    """
    parts = _parts(name)
    # The parts take turns, so their shares differ by one window at most.
    turns = range(math.ceil(tokens / length))
    count_by_part = collections.Counter(parts[turn % len(parts)] for turn in turns)

    rows = [np.zeros((0, length), np.int32)]
    for part, count in count_by_part.items():
        if part not in _SAMPLED:
            prose = _prose(part, text_column, stack)
            try:
                splits = text.windows(
                    prose, model.tokenizer, length, count * length, _HELD_OUT_TOKENS, seed
                )
            except UserError as error:
                raise UserError(f"{part}: {error}") from error
            rows.append(splits["calibration"])
    from_texts = np.concatenate(rows)
    if from_texts.max(initial=0) >= model.architecture.vocabulary:
        raise UserError("The tokenizer has more tokens than the model.")
    prompts = _prompts(model, count_by_part["sampled"], count_by_part["chat"], length, seed)
    return Mixture(from_texts, prompts)


def windows(mixture: Mixture, model: Checkpoint, seed: int) -> np.ndarray:
    """Has the model continue the prompts. Returns all windows in a random order."""
    _, length = mixture.from_texts.shape
    sampled = sampling.sample(model, mixture.prompts, length, seed)
    return np.random.default_rng(seed).permutation(np.concatenate([mixture.from_texts, sampled]))


def _parts(name: str) -> list[str]:
    parts = []
    for part in name.split("+"):
        if not part.strip():
            raise UserError(f"--text={name} lacks a name beside a plus sign.")
        parts += _NAMED.get(part.strip(), part.strip()).split("+")
    return parts


def _prose(part: str, text_column: str, stack: contextlib.ExitStack) -> str:
    found = documents.read_other(downloads.text(part, stack), text_column)
    return "\n".join(documents.joined_pairs(found))


def _prompts(model: Checkpoint, free: int, chats: int, length: int, seed: int) -> list[list[int]]:
    """Returns the first tokens of `free` windows of any text, and of `chats` conversations."""
    if not chats:
        return sampling_prompts.random_starts(model, free, seed)
    chat_start = sampling_prompts.chat_start(model)
    if chat_start is None or len(chat_start) > length // 2:
        print("Note: the model has no chat template that fits a window, so it writes plain text.")
        return sampling_prompts.random_starts(model, free + chats, seed)
    return sampling_prompts.random_starts(model, free, seed) + [chat_start] * chats
