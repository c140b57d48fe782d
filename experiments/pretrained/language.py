"""The figures of a language model on windows of tokens, for both `hub` and `llama`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from experiments.host.errors import UserError
from experiments.pretrained import scoring
from experiments.pretrained.scoring import Figure

TASK = "causal language model"
_LARGEST_LOSS = 700  # The exponential of a larger one overflows.


def observe(logits: ArrayLike, dense_logits: ArrayLike, tokens: ArrayLike) -> list[np.ndarray]:
    """Returns [agreement, KL, loss] for each window, from logits as [window, place, token]."""
    means = np.asarray(_means_by_window(logits, dense_logits, tokens))
    if not np.all(means[:, 2] < _LARGEST_LOSS):
        raise UserError("The model's loss is not finite; its weights may be damaged.")
    return list(means)


@jax.jit
def _means_by_window(logits: Array, dense_logits: Array, tokens: Array) -> Array:
    # One window at a time keeps the temporary arrays small.
    return jax.lax.map(lambda window: _means(*window), (logits, dense_logits, tokens))


def _means(logits: Array, dense_logits: Array, tokens: Array) -> Array:
    """Takes one window's logits, as [place, token]."""
    logits = logits.astype(jnp.float32)
    dense_logits = dense_logits.astype(jnp.float32)
    log_p = jax.nn.log_softmax(dense_logits)
    log_q = jax.nn.log_softmax(logits)
    divergence = jnp.sum(jnp.exp(log_p) * (log_p - log_q), axis=-1)
    # argmax is slow on a CPU. Instead, ask whether the dense model's choice has the largest logit.
    is_dense_choice = dense_logits == dense_logits.max(-1, keepdims=True)
    same_token = jnp.where(is_dense_choice, logits, -jnp.inf).max(-1) == logits.max(-1)
    # Each place predicts the token after it.
    loss = -jnp.take_along_axis(log_q[:-1], tokens[1:, None], axis=-1)
    return jnp.stack([same_token.mean(), divergence.mean(), loss.mean()])


def figures(observed: list[np.ndarray]) -> dict[str, Figure]:
    """Agreement is the share of places where the likeliest next token is the dense model's."""
    agreement, divergence, loss = np.transpose(observed)
    log_perplexity = scoring.mean(loss)
    return {
        "agreement": scoring.share(agreement),
        "KL": scoring.mean(divergence),
        "perplexity": Figure(*(math.exp(min(x, _LARGEST_LOSS)) for x in log_perplexity)),
    }
