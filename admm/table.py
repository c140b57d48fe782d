"""The paper's table of weights before and after pruning."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from admm import paths
from admm.paths import Tree


class Row(NamedTuple):
    """Weights and multiply-accumulates, in all and with a non-zero weight."""

    weights: int
    kept: int
    macs: int
    macs_kept: int


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """A row for each layer. Prints as a table."""

    layers: dict[str, Row]
    notes: tuple[str, ...] = ()

    @property
    def total(self) -> Row:
        return _sum(self.layers.values())

    @property
    def compression(self) -> float:
        """All weights divided by non-zero weights."""
        return _ratio(self.total.weights, self.total.kept)

    def __repr__(self) -> str:
        header = ["Layer", "Weights", "Kept", "Kept %", "Compression"]
        if self.total.macs:
            header += ["MACs", "MACs kept"]
        lines = [header]
        for name, row in [*self.layers.items(), ("Total", self.total)]:
            share = f"{row.kept / max(row.weights, 1):.2%}"
            ratio = f"{_ratio(row.weights, row.kept):.1f}×"
            cells = [name, f"{row.weights:,}", f"{row.kept:,}", share, ratio]
            lines.append([*cells, f"{row.macs:,}", f"{row.macs_kept:,}"][: len(header)])
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        text = [
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in lines
        ]
        rule = "-" * len(text[0])
        return "\n".join([text[0], rule, *text[1:-1], rule, text[-1], *self.notes])


def summary(params: Tree, uses: Mapping[str, int] | None = None) -> Summary:
    """Counts the weights of every prunable leaf. Biases, norms and embeddings are not counted.

    Args:
      params: any pytree, outside `jit`.
      uses: for each layer, how often one example uses each weight: 1 in a dense layer, the number
        of output positions in a convolution. Adds columns of multiply-accumulates.
    """
    layers, notes = {}, []
    for path, leaf in paths.named(params).items():
        if not paths.is_prunable(path, leaf):
            continue
        xp = np if isinstance(leaf, np.ndarray) else jnp
        name, kept = paths.layer_of(path), int(xp.count_nonzero(leaf))
        name = path if name in layers else name
        times = uses.get(name, 1) if uses is not None else 0
        layers[name] = Row(leaf.size, kept, leaf.size * times, kept * times)
        if not kept:
            notes.append(f"Warning: {name} is empty; no signal passes through it.")
        if not xp.isfinite(leaf).all():
            notes.append(f"Warning: {name} holds NaN or infinite weights.")
    return Summary(layers, tuple(notes))


def _sum(rows: Iterable[Row]) -> Row:
    return Row(*map(sum, zip(Row(0, 0, 0, 0), *rows, strict=True)))


def _ratio(weights: int, kept: int) -> float:
    return weights / kept if kept else math.inf
