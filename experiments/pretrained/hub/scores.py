"""How each model does beside the dense one on held-out examples."""

import collections
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.special

from experiments.pretrained.hub import tasks
from experiments.pretrained.hub.examples import Batch, Examples

Predictor = Callable[[Batch], np.ndarray]
_NEIGHBOURS = 10


def compare(
    kind: str, predictors: Mapping[str, Predictor], examples: Examples, numbers: np.ndarray
) -> dict[str, dict[str, float]]:
    """The first model is the dense one. All take turns on each batch, so their times are fair."""
    seconds = dict.fromkeys(predictors, 0.0)
    found: dict[str, list[dict[str, np.ndarray]]] = collections.defaultdict(list)
    for chosen, batch in examples.sorted_batches(numbers):
        outputs = {}
        for name, predict in predictors.items():
            if not found:  # The first call allocates memory.
                predict(batch)
            started = time.perf_counter()
            outputs[name] = predict(batch)
            seconds[name] += time.perf_counter() - started
        dense = next(iter(outputs.values()))
        labels = None if examples.labels is None else examples.labels[chosen]
        for name, own in outputs.items():
            found[name].append(_by_example(kind, own, dense, labels, batch))
    joined = {
        name: {key: np.concatenate([own[key] for own in parts]) for key in parts[0]}
        for name, parts in found.items()
    }
    reference = next(iter(joined.values()))
    return {
        name: _summary(own, reference) | {"ms": 1e3 * seconds[name] / len(numbers)}
        for name, own in joined.items()
    }


def _by_example(
    kind: str, y: np.ndarray, dense: np.ndarray, labels: Any, batch: Batch
) -> dict[str, np.ndarray]:
    if kind == tasks.EMBEDDER:
        y, dense = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (y, dense))
        return {"cosine": np.sum(y * dense, axis=1), "neighbours": y}
    if y.shape[-1] == 1:  # A score, as of a reranker.
        return {"absolute error": np.abs(y - dense)[:, 0]}
    log_p, log_q = (scipy.special.log_softmax(x, axis=-1) for x in (dense, y))
    found = {
        "agreement": y.argmax(-1) == dense.argmax(-1),
        "KL": np.sum(np.exp(log_p) * (log_p - log_q), axis=-1),
    }
    if kind == tasks.LANGUAGE_MODEL:
        found["perplexity"] = -np.take_along_axis(
            log_q[:, :-1], batch["input_ids"][:, 1:, None], -1
        )
    elif labels is not None:
        found["accuracy"] = y.argmax(-1) == labels
    return {key: own.ravel() for key, own in found.items()}


def _summary(found: dict[str, np.ndarray], dense: dict[str, np.ndarray]) -> dict[str, float]:
    means = {key: float(np.mean(own, dtype=np.float64)) for key, own in found.items()}
    if "perplexity" in found:
        means["perplexity"] = float(np.exp(means["perplexity"]))
    if "neighbours" in found:
        pairs = zip(_nearest(found["neighbours"]), _nearest(dense["neighbours"]), strict=True)
        means["neighbours"] = float(np.mean([np.isin(own, wanted).mean() for own, wanted in pairs]))
    return means


def _nearest(vectors: np.ndarray) -> list[np.ndarray]:
    """Returns each vector's nearest others."""
    count = max(min(_NEIGHBOURS, len(vectors) - 1), 1)
    itself = np.arange(len(vectors))
    return [
        np.argsort(np.where(itself == i, np.inf, -vectors @ own))[:count].copy()
        for i, own in enumerate(vectors)
    ]
