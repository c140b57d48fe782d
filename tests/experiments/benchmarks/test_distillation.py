import jax.numpy as jnp
import numpy as np
import pytest

import admm
from tests.helpers import optional


@pytest.mark.slow
def test_each_method_meets_the_budget_and_leaves_the_table_alone(monkeypatch):
    optional("transformers")
    from experiments.benchmarks import distillation

    def apply(params, tokens, mask):
        states = params["embedding"][tokens] @ params["w"] * mask[..., None]
        pooled = states.sum(axis=1)
        return pooled / jnp.linalg.norm(pooled, axis=-1, keepdims=True), states

    rng = np.random.default_rng(0)
    dense = {"embedding": rng.normal(size=(20, 8)), "w": rng.normal(size=(8, 8))}
    dense = {name: jnp.asarray(leaf) for name, leaf in dense.items()}
    batches = [(tokens, np.ones_like(tokens)) for tokens in rng.integers(0, 20, (12, 16, 4))]
    embedder = distillation.Embedder(apply, dense, batches[2:], {"validation": batches[:2]})
    results, distill = [], admm.distill

    def recording(*arguments, **options):
        results.append(distill(*arguments, **options))
        return results[-1]

    monkeypatch.setattr(admm, "distill", recording)
    for method in distillation.METHODS:
        [row] = distillation.trials(embedder, method, 0.5, 160, [3e-2])
        assert np.count_nonzero(results[-1]["w"]) == 32
        assert np.array_equal(results[-1]["embedding"], dense["embedding"])
        assert 0 < row["validation"] < 0.1
