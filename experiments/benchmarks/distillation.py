"""Pruning an embedder by `admm.distill`, with ADMM and with its rivals.

Each method gets the same batches, steps, loss, score and learning rates to try. There is a row for
each trial. The errors are 1 − cosine with the dense model: on sentences that may choose the rate,
on other held-out sentences, and on a text of another kind.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import transformers
from jax import Array

import admm
from admm import extend
from admm.extend import Keep, Tree
from admm.jobs.settings import read_keep
from admm.recipes import sources
from admm.recipes.texts import documents, downloads
from experiments.benchmarks.timing import Rows

_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_TEXT, _OTHER_TEXT = "rotten_tomatoes", "news"
_RATES = (6e-4, 1.5e-3)
_STEPS, _BATCH_SIZE, _TOKENS = 240, 16, 32
_SCORED_BATCHES = 32  # Of each split.
_CALIBRATION_BATCHES = 40
_WARM_UP = 0.05  # Of the steps.
_VALIDATION = "validation"

_adam = functools.partial(optax.adam, b2=0.99)  # As in `second_order`.
_score = functools.partial(admm.saliency, power=1, factored=True)


class Contender(NamedTuple):
    is_solved_first: bool  # By `prune_pretrained`, whose zeros then stay.
    wrapper: Callable[..., optax.GradientTransformation] | None
    optimizer: Callable[..., optax.GradientTransformation]


METHODS = {
    "ADMM, second_order": Contender(False, admm.prune, admm.second_order),
    "prune_pretrained, ADMM, second_order": Contender(True, admm.prune, admm.second_order),
    "gradual, second_order": Contender(False, admm.gradual, admm.second_order),
    "gradual, Adam": Contender(False, admm.gradual, _adam),
    "prune_pretrained, Adam": Contender(True, None, _adam),
    "prune_pretrained, second_order": Contender(True, None, admm.second_order),
}
_FROM_DENSE, _FROM_SOLVED, *_RIVALS = METHODS
# Among four weights, a score for each alone chooses much worse than the layer solver does.
_OURS_BY_BUDGET = {"20%": _FROM_DENSE, "2:4": _FROM_SOLVED}

Row = dict[str, object]
Batch = tuple[np.ndarray, np.ndarray]  # Tokens, and a mask of those that are no padding.


class Embedder(NamedTuple):
    apply: Callable[..., tuple[Array, Array]]  # To unit vectors, and the states that they pool.
    dense: Tree
    train: list[Batch]
    scored: Mapping[str, list[Batch]]  # One is "validation".


def measure() -> Rows:
    embedder = load()
    rows = []
    for budget, ours in _OURS_BY_BUDGET.items():
        for method in (ours, *_RIVALS):
            found = trials(embedder, method, read_keep(budget), _STEPS, _RATES)
            rows += [{"Kept": budget} | row for row in found]
    return rows


def load() -> Embedder:
    folder = sources.locate(_MODEL)
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    module = transformers.AutoModel.from_pretrained(folder, add_pooling_layer=False)
    encode, dense = admm.from_torch(module)

    def apply(params: Tree, tokens: Array, mask: Array) -> tuple[Array, Array]:
        # The tokens' states are outputs too, since one vector for a sentence teaches little.
        states = encode(params, tokens, mask)["last_hidden_state"] * mask[..., None]
        pooled = states.sum(axis=1)
        return pooled / jnp.linalg.norm(pooled, axis=-1, keepdims=True), states

    def batches_of(name: str) -> list[Batch]:
        with contextlib.ExitStack() as stack:
            texts = documents.passages(
                documents.read_labelled(downloads.text(name, stack)), _TOKENS
            )
        texts = np.random.default_rng(0).permutation(texts).tolist()
        encoded = tokenizer(texts, padding="max_length", truncation=True, max_length=_TOKENS)
        rows = np.array([encoded["input_ids"], encoded["attention_mask"]], np.int32)
        starts = range(0, len(texts) - _BATCH_SIZE + 1, _BATCH_SIZE)
        return [tuple(rows[:, start : start + _BATCH_SIZE]) for start in starts]

    batches = batches_of(_TEXT)
    scored = {
        _VALIDATION: batches[:_SCORED_BATCHES],
        _TEXT: batches[_SCORED_BATCHES : 2 * _SCORED_BATCHES],
        _OTHER_TEXT: batches_of(_OTHER_TEXT)[:_SCORED_BATCHES],
    }
    return Embedder(apply, dense, batches[2 * _SCORED_BATCHES :], scored)


def trials(
    embedder: Embedder, method: str, keep: Keep, steps: int, rates: Sequence[float]
) -> Iterator[Row]:
    """Prunes and trains at each rate, and scores the result."""
    apply, dense, train, scored = embedder
    embed = jax.jit(apply)
    teacher = functools.partial(embed, dense)
    layers = admm.trace(apply, dense, *train[0])
    is_solved_first = METHODS[method].is_solved_first

    started = time.process_time()
    calibration = train[:_CALIBRATION_BATCHES]
    start = admm.prune_pretrained(apply, dense, calibration, keep) if is_solved_first else dense
    seconds_before = time.process_time() - started

    for rate in rates:
        started = time.process_time()
        tx = _optimizer(METHODS[method], layers, keep, steps, rate)
        held_out = scored[_VALIDATION][:2]
        params = admm.distill(
            apply, start, train, teacher, steps, optimizer=tx, held_out=held_out, report=None
        )
        seconds = round(seconds_before + time.process_time() - started)

        row: Row = {"Method": method, "Rate": rate, "CPU s": seconds}
        for name, batches in scored.items():
            cosines = [np.sum(embed(params, *b)[0] * teacher(*b)[0], axis=1) for b in batches]
            row[name] = 1 - float(np.mean(cosines))
        yield row


def _optimizer(
    method: Contender, layers: admm.Layers, keep: Keep, steps: int, rate: float
) -> optax.GradientTransformation:
    """The rate rises and falls linearly, and the embedding tables stay as they are."""
    warm_up = math.ceil(_WARM_UP * steps)
    rising = optax.linear_schedule(rate / warm_up, rate, warm_up - 1)
    falling = optax.linear_schedule(rate, 0, steps - warm_up)
    tx = method.optimizer(optax.join_schedules([rising, falling], [warm_up]))
    if method.wrapper and method.is_solved_first:  # It cuts at once, to the solver's mask.
        tx = method.wrapper(tx, keep, iterations=1, steps_per_iteration=1, layers=layers)
    elif method.wrapper:
        phases = {"total_steps": steps, "start_step": warm_up}
        tx = method.wrapper(tx, keep, **phases, layers=layers, score=_score)

    def is_table(params: Tree) -> Tree:
        leaves = layers.of(extend.named(params))
        return extend.map_at(leaves, lambda path, _: leaves[path].role == "table", params)

    return optax.partition({False: tx, True: optax.set_to_zero()}, is_table)
