"""The SentencePiece tokenizer of a GGUF file, as llama.cpp runs it.

A text begins as single characters. Then, again and again, the two neighbouring pieces that make
the token of the highest score are joined. With the scores {"bc": 2, "ab": 1, "abc": 0}:

    a b c d   ->   a bc d   ->   abc d

Of equal scores, the leftmost pair goes first. A ranked list of merges, as the `tokenizers` library
takes it, cannot say that, and converters do write equal scores. So we run the algorithm here.
"""

import functools
import heapq
import itertools
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

_SPACE = "▁"  # SentencePiece's sign for a space.


def encoder(
    fields: Mapping[str, Any], special_ids: Mapping[str, int]
) -> Callable[[str], list[int]]:
    """Returns the function from a text to its tokens' ids.

    Args:
      fields: The file's keys below "tokenizer.ggml.".
      special_ids: The tokens that are never split or joined, such as "<s>", with their ids.
    """
    ids = {token: token_id for token_id, token in enumerate(fields["tokens"])}
    scores = dict(zip(fields["tokens"], fields["scores"], strict=True))
    unknown_id = fields.get("unknown_token_id", 0)
    prefix = " " if fields.get("add_space_prefix", True) else ""
    joinable_pairs: set[tuple[str, str]] = set()
    for token in ids:
        joinable_pairs.update(itertools.pairwise(token))

    @functools.cache  # Words recur, so most are joined only once.
    def encode_word(word: str) -> list[int]:
        word_ids = []
        for piece in _join_pieces(word, scores):
            if piece in ids:
                word_ids.append(ids[piece])
            else:  # A character that has no token is spelled by its bytes.
                word_ids += [ids.get(f"<0x{byte:02X}>", unknown_id) for byte in piece.encode()]
        return word_ids

    def encode(text: str) -> list[int]:
        text_ids = []
        for part in _split_at_special_tokens(text, special_ids):
            if part in special_ids:
                text_ids.append(special_ids[part])
                continue
            for word in _words((prefix + part).replace(" ", _SPACE), joinable_pairs):
                text_ids += encode_word(word)
        return text_ids

    return encode


def _split_at_special_tokens(text: str, special_tokens: Collection[str]) -> list[str]:
    """Turns "a<s>b" into ["a", "<s>", "b"]."""
    longest_first = sorted((token for token in special_tokens if token), key=len, reverse=True)
    parts = [text]
    if longest_first:
        pattern = "|".join(re.escape(token) for token in longest_first)
        parts = re.split(f"({pattern})", text)
    return [part for part in parts if part]


def _words(text: str, joinable_pairs: set[tuple[str, str]]) -> list[str]:
    """Cuts between any two characters that no token has side by side.

    No join can cross such a cut, so each word can be tokenized on its own.
    """
    words = []
    start = 0
    for position, pair in enumerate(itertools.pairwise(text), 1):
        if pair not in joinable_pairs:
            words.append(text[start:position])
            start = position
    words.append(text[start:])
    return words


def _join_pieces(word: str, scores: Mapping[str, float]) -> list[str]:
    """Joins the characters of a word until no two neighbouring pieces make a token.

    A piece is `word[start:end]`, and two dicts link the pieces to their neighbours. For the pieces
    a, bc and d, `end_by_start` is {0: 1, 1: 3, 3: 4} and `start_by_end` is {1: 0, 3: 1, 4: 3}.

    A heap holds the possible joins, the best first. A join can spoil others that wait there.
    Those are not removed, but skipped when they come up.
    """
    end_by_start = {start: start + 1 for start in range(len(word))}
    start_by_end = {end: start for start, end in end_by_start.items()}
    joins: list[tuple[float, int, int]] = []  # Minus the score, the start and the end.

    def offer_join(start: int) -> None:
        """Adds the join of the piece at `start` with the next one, if they make a token."""
        middle = end_by_start[start]
        if middle == len(word):
            return
        end = end_by_start[middle]
        if word[start:end] in scores:
            heapq.heappush(joins, (-scores[word[start:end]], start, end))

    for start in range(len(word)):
        offer_join(start)
    while joins:
        _, start, end = heapq.heappop(joins)
        middle = end_by_start.get(start)
        if middle is None or end_by_start.get(middle) != end:
            continue  # One of the two pieces has been joined to another since.
        del end_by_start[middle]
        end_by_start[start] = end
        start_by_end[end] = start
        offer_join(start)
        if start > 0:
            offer_join(start_by_end[start])
    return [word[start:end] for start, end in end_by_start.items()]
