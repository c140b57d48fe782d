"""Range coding of numbers, symbols and masks, on top of the package `constriction`.

A range coder spends −log₂ p bits on a symbol of probability p. Its stream has no structure of its
own, so each method of `Reader` must be called in the same order, and with the same sizes, as the
method of `Writer` that has its name.
"""

import math
from typing import Any

import numpy as np

_PIECE = 1 << 16  # Larger whole numbers are coded in several pieces.


def _constriction() -> Any:
    import constriction  # Only packed files need it.

    return constriction.stream


class Writer:
    def __init__(self) -> None:
        self._models = _constriction().model
        self._encoder = _constriction().queue.RangeEncoder()
        self._last_masks: dict[int, np.ndarray] = {}  # By length.

    def content(self) -> bytes:
        return self._encoder.get_compressed().astype("<u4").tobytes()

    def integer(self, value: int, bound: int) -> None:
        """Writes a number from 0 up to `bound`, in log₂(bound) bits."""
        if not 0 <= value < bound:
            raise ValueError("a number is out of range")
        if bound > _PIECE:
            high, low = divmod(value, _PIECE)
            self.integer(high, math.ceil(bound / _PIECE))
            self.integer(low, _PIECE)
        elif bound > 1:
            self._encoder.encode(np.array([value], np.int32), self._models.Uniform(bound))

    def flag(self, value: bool) -> None:
        self.integer(int(value), 2)

    def symbols(self, values: np.ndarray, alphabet: int) -> None:
        """Writes numbers from 0 up to `alphabet`, after a table of their counts if that pays.

        A thousand bits of which 50 are set take 286 bits once that count is known, and the count
        takes 10. Without a table, each symbol is taken to be equally likely.
        """
        symbols = np.ravel(values).astype(np.int32)
        counts = np.bincount(symbols, minlength=alphabet)
        has_table = _table_pays(counts)
        self.flag(has_table)
        if not has_table:
            self._encoder.encode(symbols, self._models.Uniform(alphabet))
            return

        remaining = len(symbols)
        for count in counts[:-1].tolist():  # The last count is what remains.
            self.integer(count, remaining + 1)
            remaining -= count
        if counts.max() < len(symbols):  # If all symbols are equal, the table has said it all.
            model = self._models.Categorical(counts.astype(np.float64), perfect=False)
            self._encoder.encode(symbols, model)

    def mask(self, mask: np.ndarray) -> None:
        """Writes a Boolean vector, in one bit if it equals the last one of its length.

        A layer's outputs, its bias and the next layer's inputs often have the same dead units.
        """
        last_mask = self._last_masks.get(len(mask))
        if last_mask is not None:
            is_repeated = np.array_equal(mask, last_mask)
            self.flag(is_repeated)
            if is_repeated:
                return
        self.symbols(mask, 2)
        self._last_masks[len(mask)] = mask


class Reader:
    def __init__(self, content: bytes) -> None:
        words = np.frombuffer(content, "<u4").astype(np.uint32)
        self._models = _constriction().model
        self._decoder = _constriction().queue.RangeDecoder(words)
        self._last_masks: dict[int, np.ndarray] = {}  # By length.

    def integer(self, bound: int) -> int:
        value = 0
        if bound > _PIECE:
            high = self.integer(math.ceil(bound / _PIECE))
            low = self.integer(_PIECE)
            value = high * _PIECE + low
        elif bound > 1:
            value = int(self._decoder.decode(self._models.Uniform(bound), 1)[0])
        if not 0 <= value < bound:
            raise ValueError("a number is out of range")
        return value

    def flag(self) -> bool:
        return bool(self.integer(2))

    def symbols(self, length: int, alphabet: int) -> np.ndarray:
        has_table = self.flag()
        if not has_table:
            return self._decoder.decode(self._models.Uniform(alphabet), length)

        counts = np.zeros(alphabet)
        remaining = length
        for symbol in range(alphabet - 1):
            counts[symbol] = self.integer(remaining + 1)
            remaining -= int(counts[symbol])
        counts[-1] = remaining
        if counts.max() == length:
            return np.full(length, counts.argmax(), np.int32)
        return self._decoder.decode(self._models.Categorical(counts, perfect=False), length)

    def mask(self, length: int) -> np.ndarray:
        is_repeated = length in self._last_masks and self.flag()
        if not is_repeated:
            self._last_masks[length] = self.symbols(length, 2).astype(bool)
        return self._last_masks[length]


def _table_pays(counts: np.ndarray) -> bool:
    """Tells whether symbols with these counts take fewer bits with a table than without."""
    total = counts.sum()
    remaining = total - np.cumsum(counts) + counts  # Before each count is written.
    table_bits = np.log2(1 + remaining)[:-1].sum()
    seen = counts[counts > 0]
    symbol_bits = seen @ np.log2(total / seen)
    uniform_bits = total * np.log2(len(counts))
    return bool(table_bits + symbol_bits < uniform_bits)
