"""Pruning an embedder by `admm.distill`, with ADMM and with its rivals.

Each method gets the same batches, and the recipe that suited it best on the validation sentences.
The errors are 1 − cosine with the dense model: on those, on other held-out sentences, and on a text
of another kind.
"""

import contextlib
import functools
import json
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import safetensors.numpy
from jax import Array

import admm
from admm.extend import Keep, Named, Tree
from admm.jobs.settings import read_keep
from admm.recipes import sources
from admm.recipes.llama.tokenizer import from_json
from admm.recipes.texts import documents, downloads
from experiments.benchmarks.timing import Rows
from experiments.models import bert

_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_BLOCKS, _HEADS = 6, 12
_PADDING, _END = 0, 102  # Tokens.
_TEXT, _OTHER_TEXT = "rotten_tomatoes", "news"
_STEPS, _BATCH_SIZE, _TOKENS = 240, 16, 32
_SCORED_BATCHES = 32  # Of each split.
_CALIBRATION_BATCHES = 40
_WARM_UP = 0.05  # Of the steps.
_VALIDATION = "validation"

_adam = functools.partial(optax.adam, b2=0.99)  # As in `second_order`.


class Contender(NamedTuple):
    wrapper: Callable[..., optax.GradientTransformation] | None  # None trains under a fixed mask.
    optimizer: Callable[..., optax.GradientTransformation]
    is_solved_first: bool = False  # By `prune_pretrained`.


METHODS = {
    "ADMM, second_order": Contender(admm.prune, admm.second_order),
    "prune_pretrained, ADMM, second_order": Contender(admm.prune, admm.second_order, True),
    "gradual, second_order": Contender(admm.gradual, admm.second_order),
    "gradual, Adam": Contender(admm.gradual, _adam),
    "prune_pretrained, Adam": Contender(None, _adam, True),
}


class Recipe(NamedTuple):
    rate: float
    states: float = 0.0  # The weight of the tokens' states in the loss, beside the embedding.
    power: float = 0.5  # Of the second moment, in the score.
    rank_one: bool = False  # Whether that moment is replaced by the product of its means.
    steps: int = _STEPS


_TRIALS: list[tuple[str, str, Recipe]] = []

Batch = tuple[np.ndarray, np.ndarray]  # Tokens, and a mask of those that are no padding.


class Embedder(NamedTuple):
    apply: Callable[..., tuple[Array, Array]]  # To unit vectors, and the states that they pool.
    dense: Tree
    train: list[Batch]
    scored: Mapping[str, list[Batch]]  # One is "validation".


def measure() -> Rows:
    embedder = load()
    rows: Rows = []
    for budget, method, recipe in _TRIALS:
        errors = trial(embedder, METHODS[method], read_keep(budget), recipe)
        rows.append({"Kept": budget, "Method": method, "Steps": recipe.steps, **errors})
    return rows


def load() -> Embedder:
    folder = sources.locate(_MODEL)
    tokenizer = from_json(json.loads((folder / "tokenizer.json").read_bytes()), _MODEL)
    tensors = safetensors.numpy.load_file(folder / "model.safetensors")

    def apply(blocks: Tree, embedded: Array, mask: Array) -> tuple[Array, Array]:
        states = bert.encode(blocks, embedded, mask, _HEADS) * mask[..., None]
        pooled = states.sum(axis=1)
        return pooled / jnp.linalg.norm(pooled, axis=-1, keepdims=True), states

    def tokens_of(text: str) -> list[int]:
        tokens = [*tokenizer.start, *tokenizer.encode(text)][: _TOKENS - 1] + [_END]
        return tokens + [_PADDING] * (_TOKENS - len(tokens))

    def batches_of(name: str) -> list[Batch]:
        with contextlib.ExitStack() as stack:
            records = documents.read_labelled(downloads.text(name, stack))
        texts = np.random.default_rng(0).permutation(documents.passages(records, _TOKENS))
        tokens = np.array([tokens_of(text) for text in texts.tolist()])
        # The tables do not learn, so the batches hold what is looked up in them.
        embedded = bert.embed(tensors, tokens)
        masks = (tokens != _PADDING).astype(np.float32)
        starts = range(0, len(texts) - _BATCH_SIZE + 1, _BATCH_SIZE)
        return [(embedded[at:][:_BATCH_SIZE], masks[at:][:_BATCH_SIZE]) for at in starts]

    batches = batches_of(_TEXT)
    scored = {
        _VALIDATION: batches[:_SCORED_BATCHES],
        _TEXT: batches[_SCORED_BATCHES : 2 * _SCORED_BATCHES],
        _OTHER_TEXT: batches_of(_OTHER_TEXT)[:_SCORED_BATCHES],
    }
    dense = jax.device_put(bert.blocks_of(tensors, _BLOCKS))
    return Embedder(apply, dense, batches[2 * _SCORED_BATCHES :], scored)


def trial(embedder: Embedder, method: Contender, keep: Keep, recipe: Recipe) -> dict[str, float]:
    """Prunes and trains, and returns the error on each split."""
    apply, dense, train, scored = embedder
    embed = jax.jit(apply)
    teacher = functools.partial(embed, dense)

    def loss(outputs: tuple[Array, Array], targets: tuple[Array, Array]) -> Array:
        of_embeddings, of_states = jax.tree.map(_relative_error, outputs, targets)
        return of_embeddings + recipe.states * of_states

    params = dense
    if method.is_solved_first:
        params = admm.prune_pretrained(
            apply, dense, train[:_CALIBRATION_BATCHES], keep, report=None
        )
    params = admm.distill(
        apply,
        params,
        train,
        teacher,
        recipe.steps,
        loss=loss,
        optimizer=_optimizer(method, admm.trace(apply, dense, *train[0]), keep, recipe),
        held_out=scored[_VALIDATION][:2],
        report=None,
    )
    errors = {}
    for name, batches in scored.items():
        cosines = [np.sum(embed(params, *b)[0] * teacher(*b)[0], axis=1) for b in batches]
        errors[name] = 1 - float(np.mean(cosines))
    return errors


def _relative_error(outputs: Array, targets: Array) -> Array:
    return jnp.sum((outputs - targets) ** 2) / jnp.sum(targets**2)


def _optimizer(
    method: Contender, layers: admm.Layers, keep: Keep, recipe: Recipe
) -> optax.GradientTransformation:
    """The rate rises and falls linearly."""
    warm_up = math.ceil(_WARM_UP * recipe.steps)
    rising = optax.linear_schedule(recipe.rate / warm_up, recipe.rate, warm_up - 1)
    falling = optax.linear_schedule(recipe.rate, 0, recipe.steps - warm_up)
    options: dict[str, Any] = {"layers": layers} if method.optimizer is admm.second_order else {}
    tx = method.optimizer(optax.join_schedules([rising, falling], [warm_up]), **options)

    def score(v: Named, state: optax.OptState) -> Named:
        if recipe.rank_one:
            state = optax.tree.set(state, nu=jax.tree.map(_rank_one, optax.tree.get(state, "nu")))
        return admm.saliency(v, state, recipe.power)

    if method.wrapper is None:
        return tx
    phases = {"total_steps": recipe.steps, "start_step": warm_up}
    return method.wrapper(tx, keep, **phases, layers=layers, score=score)


def _rank_one(nu: Array) -> Array:
    """Returns the product of the rows' and the columns' means, as Adafactor keeps it."""
    rows, columns = nu.mean(-1, keepdims=True), nu.mean(-2, keepdims=True)
    return rows / (rows.mean(-2, keepdims=True) + 1e-30) * columns
