"""From a run's texts to windows of tokens: for calibration, for the damping, and to be scored.

Calibration can mix several kinds of text, so that the solver does not overfit any one of them. A
mixture is named by its parts, as in "mixed+code+code", and each name gets an equal share of the
windows. A part is a public text, a user's file, or text that the model writes itself: "sampled"
from random first tokens, or "chat" in its template.
"""

import collections
import contextlib
import functools
import hashlib
import math
import os
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from admm.jobs.errors import UserError
from admm.recipes import run, scoring
from admm.recipes.llama import sampling
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.llama.settings import LlamaRequest
from admm.recipes.llama.tokenizer import Tokenizer
from admm.recipes.texts import documents, downloads

# A little code and a few lines of other languages protect those. More prose then helps all kinds.
_NAMED = {"broad": 5 * "mixed+" + "code+languages+chat"}
_SAMPLED = ("sampled", "chat")
# These are of other kinds than the parts of "broad".
_UNSEEN_TEXTS = ("speeches", "news")
_DAMPING_TEXTS = ("manuals", "dialogues")
_DAMPING_TOKENS = 2048  # Of each text.
# So many tokens of a part's test split, and of its validation split, are never calibrated on.
_HELD_OUT_TOKENS = 8192

# Of a longer text, only this many characters are tokenized, in evenly spaced passages.
_MOST_CHARACTERS = 2_000_000
_PASSAGES = 200
_CHARACTERS_PER_TOKEN = 10  # More than any usual text has, so that a sample is never too short.


class Prose(NamedTuple):
    """What the three settings for texts name, before any model has tokenized it."""

    name: str  # Of --text.
    mixture: list[str]  # Its parts, with repeats. It is empty for a single text.
    calibration: dict[str, str]  # By the name of the text, or of each part that is not sampled.
    scored: dict[str, str]  # By title, as is the next.
    damping: dict[str, str]


class Tokens(NamedTuple):
    """Each array holds tokens, as [window, place]."""

    # It takes the model with its weights, which may be slow to sample some of the tokens.
    calibration: Callable[[Checkpoint], np.ndarray]
    held_out: np.ndarray  # The windows on which the layers' errors are measured.
    scored: dict[str, np.ndarray]  # By the text's title. Those of --text come first, if it has any.
    sampled: int  # How many of the calibration's windows the model writes.


def read(request: LlamaRequest, stack: contextlib.ExitStack) -> Prose:
    """Reads the texts, or their defaults. Downloads last as long as `stack`."""
    name, scored_names, damping_names = _names(request)
    column = request.text_column

    def read_others(names: str) -> dict[str, str]:
        found = documents.read_others(names, column, stack)
        return {title: joined(records) for title, records in found.items()}

    mixture = _parts(name)
    calibration = {}
    for part in dict.fromkeys(mixture):
        if part not in _SAMPLED:  # Only some of the parts may have the --text_column.
            calibration[part] = joined(documents.read_other(downloads.text(part, stack), column))
    if not mixture:
        calibration[name] = joined(documents.read_as_one(name, column, stack))
    return Prose(name, mixture, calibration, read_others(scored_names), read_others(damping_names))


def _names(request: LlamaRequest) -> tuple[str, str, str]:
    """Returns --text, --eval_text and --damping_text, with their defaults filled in."""
    if not request.quantizes:
        default_scored = "" if request.text else ",".join(_UNSEEN_TEXTS)
        return request.text or "mixed", request.eval_text or default_scored, ""

    name = request.text or "broad"

    def apart_from_calibration(defaults: tuple[str, ...]) -> str:
        return ",".join(default for default in defaults if default not in name.split("+"))

    scored_names = request.eval_text or apart_from_calibration(_UNSEEN_TEXTS + _DAMPING_TEXTS)
    if request.damping_text or request.damping:
        return name, scored_names, request.damping_text
    damping_names = apart_from_calibration(_DAMPING_TEXTS)
    if not damping_names:
        raise UserError("--text holds the default --damping_text. Give another, or --damping.")
    return name, scored_names, damping_names


def _parts(name: str) -> list[str]:
    """Returns the parts of a mixture, or none if this is the name of a single text."""
    is_mixture = "+" in name or name in _NAMED or name in _SAMPLED
    if not is_mixture or all(map(_is_file, documents.listed(name))):
        return []
    parts = []
    for part in name.split("+"):
        if not part.strip():
            raise UserError(f"--text={name} lacks a name beside a plus sign.")
        parts += _NAMED.get(part.strip(), part.strip()).split("+")
    return parts


def _is_file(name: str) -> bool:
    return os.path.isfile(os.path.expanduser(name))


def joined(records: documents.Texts) -> str:
    return "\n".join(documents.joined_pairs(records))


def digests(prose: Prose) -> dict[str, str]:
    """Identifies the texts by their contents, for each of the three settings."""
    if prose.mixture:
        hashed = hashlib.sha256()
        for part in prose.mixture:
            content = prose.calibration.get(part, part)  # A sampled part counts by its name.
            hashed.update(hashlib.sha256(content.encode()).digest())
        of_calibration = hashed.hexdigest()[:16]
    else:
        of_calibration = run.digest_of_text(prose.calibration[prose.name])
    return {
        "text": of_calibration,
        "eval_text": ",".join(map(run.digest_of_text, prose.scored.values())),
        "damping_text": ",".join(map(run.digest_of_text, prose.damping.values())),
    }


def tokenize(request: LlamaRequest, prose: Prose, model: Checkpoint) -> Tokens:
    """Cuts all texts into windows. It samples nothing yet, and so refuses quickly."""

    @functools.cache  # A text may both be scored and choose the damping.
    def splits_of(title: str, text: str, calibration_tokens: int = 0) -> dict[str, np.ndarray]:
        splits = checked_windows(
            model,
            title,
            text,
            request.window,
            calibration_tokens,
            request.scored_tokens,
            request.seed,
        )
        if not len(splits[request.split]):
            raise UserError(
                f"{title} leaves nothing for validation; give more, or fewer --scored_tokens."
            )
        return splits

    scored = {}
    held_out = [np.zeros((0, request.window), np.int32)]
    prompts: list[list[int]] = []
    if prose.mixture:
        calibrated, prompts = _mixed(request, prose, model)
    else:
        title = run.title_of_text(prose.name, prose.scored)
        splits = splits_of(title, prose.calibration[prose.name], request.calibration_tokens)
        calibrated = splits["calibration"]
        scored[title] = splits[request.split]
        if not request.quantizes:  # Pruning alone has no --damping_text.
            held_out.append(splits["validation"])

    for title, text in prose.scored.items():
        scored[title] = unseen(splits_of(title, text)[request.split], calibrated, title)
    if not scored:
        raise UserError("No text is left to score. Give an --eval_text that is not in --text.")

    for title, text in prose.damping.items():
        validation = splits_of(title, text)["validation"]
        if not len(validation):
            raise UserError(f"--damping_text: {title} must hold more than --scored_tokens.")
        held_out.append(validation[: max(_DAMPING_TOKENS // request.window, 1)])

    def calibration(writer: Checkpoint) -> np.ndarray:
        if not prose.mixture:
            return calibrated
        return _with_samples(calibrated, prompts, writer, request.seed)

    return Tokens(calibration, np.concatenate(held_out), scored, len(prompts))


def checked_windows(
    model: Checkpoint, title: str, text: str, length: int, calibration: int, scored: int, seed: int
) -> dict[str, np.ndarray]:
    """Is `windows`, with refusals that name the text."""
    try:
        splits = windows(text, model.tokenizer, length, calibration, scored, seed)
    except UserError as error:
        message = f"{title}: {error}" if calibration else f"{title} does not fill one --window."
        raise UserError(message) from None
    check_tokens(model, splits.values())
    return splits


def check_tokens(model: Checkpoint, splits: Iterable[np.ndarray]) -> None:
    if max(split.max(initial=0) for split in splits) >= model.architecture.vocabulary:
        raise UserError("The tokenizer has more tokens than the model.")


def unseen(windows: np.ndarray, calibrated: np.ndarray, name: str) -> np.ndarray:
    """A short text in a mixture has too few windows to keep all of its scored ones apart."""
    seen = {window.tobytes() for window in calibrated}
    others = [window for window in windows if window.tobytes() not in seen]
    if not others:
        raise UserError(f"All windows of {name} that would be scored are in the calibration.")
    return np.array(others)


def _mixed(
    request: LlamaRequest, prose: Prose, model: Checkpoint
) -> tuple[np.ndarray, list[list[int]]]:
    """Returns a mixture's windows of text, and the first tokens of those that the model writes."""
    # The parts take turns, so their shares differ by one window at most.
    turns = range(math.ceil(request.calibration_tokens / request.window))
    count_by_part = collections.Counter(prose.mixture[turn % len(prose.mixture)] for turn in turns)

    rows = [np.zeros((0, request.window), np.int32)]
    for part, count in count_by_part.items():
        if part not in _SAMPLED:
            tokens = count * request.window
            text = prose.calibration[part]
            splits = checked_windows(
                model, part, text, request.window, tokens, _HELD_OUT_TOKENS, request.seed
            )
            rows.append(splits["calibration"])
    free, chats = count_by_part["sampled"], count_by_part["chat"]
    return np.concatenate(rows), _prompts(model, free, chats, request.window, request.seed)


def _prompts(model: Checkpoint, free: int, chats: int, length: int, seed: int) -> list[list[int]]:
    """Returns the first tokens of `free` windows of any text, and of `chats` conversations."""
    if not chats:
        return sampling.random_starts(model, free, seed)
    chat_start = sampling.chat_start(model)
    if chat_start is None or len(chat_start) > length // 2:
        print("Note: the model has no chat template that fits a window, so it writes plain text.")
        return sampling.random_starts(model, free + chats, seed)
    return sampling.random_starts(model, free, seed) + [chat_start] * chats


def _with_samples(
    from_texts: np.ndarray, prompts: list[list[int]], model: Checkpoint, seed: int
) -> np.ndarray:
    """Has the model continue the prompts. Returns all windows in a random order."""
    _, length = from_texts.shape
    sampled = sampling.sample(model, prompts, length, seed)
    return np.random.default_rng(seed).permutation(np.concatenate([from_texts, sampled]))


def windows(
    text: str, tokenizer: Tokenizer, length: int, calibration: int, scored: int, seed: int
) -> dict[str, np.ndarray]:
    """Cuts a text into windows, and deals them into "test", "validation" and "calibration".

    Args:
      text: The whole text.
      tokenizer: The model's own. Each window begins with its `start`.
      length: The tokens in one window.
      calibration: The tokens that calibration needs.
      scored: The tokens wanted for the test, and again for validation. If the text is too short,
        the test gets what calibration leaves, and validation may be empty.
      seed: Chooses the windows for calibration. The other two parts do not depend on it.

    Returns:
      For each part, its tokens as int32 of shape [windows, length].
    """
    characters = max(_MOST_CHARACTERS, _CHARACTERS_PER_TOKEN * (calibration + 2 * scored))
    text = _passages(text, characters)
    rows = cut(text, tokenizer, length)
    calibration_rows = math.ceil(calibration / length)
    if len(rows) <= calibration_rows:
        raise UserError(
            f"The text has {len(tokenizer.encode(text)):,} tokens, but calibration and one window "
            f"to score need {(calibration_rows + 1) * (length - len(tokenizer.start)):,}. Give "
            "more text, or fewer --calibration_tokens."
        )

    scored_rows = math.ceil(scored / length)
    parts = scoring.deal(scoring.shuffled(rows), scored_rows, reserved=calibration_rows)
    arrays = {name: np.array(part, np.int32).reshape(-1, length) for name, part in parts.items()}
    rest = arrays.pop("rest")
    chosen = np.random.default_rng(seed).permutation(len(rest))[:calibration_rows]
    return arrays | {"calibration": rest[chosen]}


def cut(text: str, tokenizer: Tokenizer, length: int) -> list[list[int]]:
    """Returns all whole windows of a text. Each begins with the tokenizer's `start`."""
    tokens = tokenizer.encode(text)
    text_per_window = length - len(tokenizer.start)
    starts = range(0, len(tokens) - text_per_window + 1, text_per_window)
    return [tokenizer.start + tokens[start : start + text_per_window] for start in starts]


def _passages(text: str, characters: int) -> str:
    """Returns the text, or if it is longer than `characters`, evenly spaced passages of it."""
    if len(text) <= characters:
        return text
    passage_length = characters // _PASSAGES
    starts = np.linspace(0, len(text) - passage_length, _PASSAGES).astype(int)
    return "\n\n".join(text[start : start + passage_length] for start in starts)
