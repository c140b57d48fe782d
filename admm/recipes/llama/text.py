"""From text to windows of tokens for calibration, validation and test."""

import math

import numpy as np

from admm.jobs.errors import UserError
from admm.recipes import scoring
from admm.recipes.llama.tokenizer import Tokenizer

# Of a longer text, only this many characters are tokenized, in evenly spaced passages.
_MOST_CHARACTERS = 2_000_000
_PASSAGES = 200
_CHARACTERS_PER_TOKEN = 10  # More than any usual text has, so that a sample is never too short.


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
    tokens = tokenizer.encode(_sample(text, characters))

    text_per_window = length - len(tokenizer.start)
    rows = []
    for start in range(0, len(tokens) - text_per_window + 1, text_per_window):
        rows.append(tokenizer.start + tokens[start : start + text_per_window])
    calibration_rows = math.ceil(calibration / length)
    if len(rows) <= calibration_rows:
        raise UserError(
            f"The text has {len(tokens):,} tokens, but calibration and one window to score need "
            f"{(calibration_rows + 1) * text_per_window:,}. Give more text, or fewer "
            "--calibration_tokens."
        )

    scored_rows = math.ceil(scored / length)
    parts = scoring.deal(scoring.shuffled(rows), scored_rows, reserved=calibration_rows)
    arrays = {name: np.array(part, np.int32).reshape(-1, length) for name, part in parts.items()}
    rest = arrays.pop("rest")
    chosen = np.random.default_rng(seed).permutation(len(rest))[:calibration_rows]
    return arrays | {"calibration": rest[chosen]}


def _sample(text: str, characters: int) -> str:
    """Returns the text, or if it is longer than `characters`, evenly spaced passages of it."""
    if len(text) <= characters:
        return text
    passage_length = characters // _PASSAGES
    starts = np.linspace(0, len(text) - passage_length, _PASSAGES).astype(int)
    return "\n\n".join(text[start : start + passage_length] for start in starts)
