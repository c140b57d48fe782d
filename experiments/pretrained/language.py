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
    log_p = jax.nn.log_softmax(dense_logits.astype(jnp.float32))
    log_q = jax.nn.log_softmax(logits.astype(jnp.float32))
    same_token = logits.argmax(-1) == dense_logits.argmax(-1)
    divergence = jnp.sum(jnp.exp(log_p) * (log_p - log_q), axis=-1)
    # Each place predicts the token after it.
    loss = -jnp.take_along_axis(log_q[:, :-1], tokens[:, 1:, None], axis=-1)[..., 0]
    return jnp.stack([same_token.mean(1), divergence.mean(1), loss.mean(1)], axis=1)


def figures(observed: list[np.ndarray]) -> dict[str, Figure]:
    """Agreement is the share of places where the likeliest next token is the dense model's."""
    agreement, divergence, loss = np.transpose(observed)
    log_perplexity = scoring.mean(loss)
    return {
        "agreement": scoring.share(agreement),
        "KL": scoring.mean(divergence),
        "perplexity": Figure(*(math.exp(min(x, _LARGEST_LOSS)) for x in log_perplexity)),
    }
