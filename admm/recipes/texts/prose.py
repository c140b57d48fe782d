"""Cutting text to about the length that a model takes, before any tokenizer sees it."""

import itertools
import re
import unicodedata

# Scripts that put no spaces between words: Thai, Lao, Tibetan, Burmese, Khmer, Japanese, Chinese.
_UNSPACED = (
    "\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff\u3001-\u30ff\u3400-\u9fff\uf900-\ufaff\uff01-\uff9f"
    "\U00020000-\U0003ffff"
)
# In those scripts, each character counts as a word, since it is about one token.
_WORD = re.compile(rf"[{_UNSPACED}]|[^\s{_UNSPACED}]+")


def lines(text: str) -> list[str]:
    """Returns the lines that are not blank, without the spaces around them."""
    return [line.strip() for line in text.splitlines() if line.strip()]


def pieces(line: str, max_tokens: int) -> list[str]:
    """Cuts a long line between words, so that each piece has about `max_tokens` at most.

    A word is taken to be 4/3 of a token.
    """
    max_words = max(3 * max_tokens // 4, 1)
    if len(line) <= max_words:
        return [line]
    cuts = [0, *_word_starts(line)[max_words::max_words], len(line)]
    return [line[start:end].strip() for start, end in itertools.pairwise(cuts)]


def _word_starts(text: str) -> list[int]:
    """Returns where each word begins. An accent or a vowel sign stays with its letter."""
    starts = [match.start() for match in _WORD.finditer(text)]
    return [start for start in starts if not unicodedata.category(text[start]).startswith("M")]


def clipped(text: str, max_tokens: int, side: str = "right") -> str:
    """Drops the part of a long text that truncation to `max_tokens` is sure to drop.

    A tokenizer splits the whole text before it truncates, and needs tens of bytes of memory for
    each character. Here, a run of up to 32 characters without a space is taken to give at least
    half a token.

    Args:
      text: A record's text.
      max_tokens: The length to which the tokenizer will truncate.
      side: The end that is cut off, "right" or "left", as a tokenizer's `truncation_side`.
    """
    if side == "left":
        return clipped(text[::-1], max_tokens)[::-1]
    runs = 2 * max_tokens
    start = re.match(rf"(?:\s*+\S{{1,32}}+){{{runs}}}", text)
    return start[0] if start else text
