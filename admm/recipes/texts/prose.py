"""Cutting text to about the length that a model takes, before any tokenizer sees it."""

import re
import unicodedata

# Scripts that put no spaces between words: Thai, Lao, Tibetan, Burmese, Khmer, Japanese, Chinese.
_UNSPACED = (
    "\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff\u3001-\u30ff\u3400-\u9fff\uf900-\ufaff\uff01-\uff9f"
    "\U00020000-\U0003ffff"
)
# In those scripts, each character counts as a word, since it is about one token.
_WORD = re.compile(rf"[{_UNSPACED}]|[^\s{_UNSPACED}]+")
_NOT_LATIN = re.compile("[\u0370-\u1dff\u2e80-\uffff\U00020000-\U0003ffff]")

_LATIN_SENTENCE_GAP = re.compile(r"(?<=[a-z\d][.!?])\s+(?=[A-Z\"“])")
# A script's own full stop always ends a sentence. Latin marks must follow a word of several
# letters, which an initial is not, and come before a space. Closing quotes stay with the sentence.
_SENTENCE_END = re.compile(r"[。｡！？।॥؟۔။។።]+[”’」』）»\")]*|(?<=\w\w)[.!?]+[”’»\")]*(?=\s)")


def lines(text: str) -> list[str]:
    """Returns the lines that are not blank, without the spaces around them."""
    return [line.strip() for line in text.splitlines() if line.strip()]


def pieces(line: str, max_tokens: int) -> list[str]:
    """Cuts a long line into its sentences, and a long sentence between words.

    A word is taken to be 4/3 of a token, so that each piece has about `max_tokens` at most.
    """
    max_words = max(3 * max_tokens // 4, 1)
    is_latin = len(_NOT_LATIN.findall(line)) < 0.2 * len(line)
    if is_latin:
        return _latin_pieces(line, max_words)
    return _pieces_in_any_script(line, max_words)


def _latin_pieces(line: str, max_words: int) -> list[str]:
    is_long = len(line.split()) > max_words
    sentences = _LATIN_SENTENCE_GAP.split(line) if is_long else [line]
    found = []
    for sentence in sentences:
        words = sentence.split()
        for start in range(0, len(words), max_words):
            found.append(" ".join(words[start : start + max_words]))
    return found


def _pieces_in_any_script(line: str, max_words: int) -> list[str]:
    sentences = [line]
    if len(_word_starts(line)) > max_words:
        sentences = _cut_at(line, [match.end() for match in _SENTENCE_END.finditer(line)])
    found = []
    for sentence in sentences:
        found += _cut_at(sentence, _word_starts(sentence)[max_words::max_words])
    return found


def _word_starts(text: str) -> list[int]:
    """Returns where each word begins. An accent or a vowel sign stays with its letter."""
    starts = [match.start() for match in _WORD.finditer(text)]
    return [start for start in starts if not unicodedata.category(text[start]).startswith("M")]


def _cut_at(text: str, positions: list[int]) -> list[str]:
    starts = [0, *positions]
    ends = [*positions, len(text)]
    parts = [text[start:end].strip() for start, end in zip(starts, ends, strict=True)]
    return [part for part in parts if part]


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
