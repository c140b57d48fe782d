import jax
import jax.numpy as jnp
import numpy as np
import pytest

import admm
from experiments.models import bert
from tests.helpers import optional

pytestmark = pytest.mark.slow


def test_the_stacked_encoder_is_that_of_transformers():
    torch, transformers = optional("torch"), optional("transformers")
    sizes = {"hidden_size": 8, "intermediate_size": 12, "num_attention_heads": 2, "vocab_size": 9}
    torch.manual_seed(0)
    config = transformers.BertConfig(num_hidden_layers=2, initializer_range=0.5, **sizes)
    model = transformers.BertModel(config).eval()
    tensors = {name: tensor.numpy() for name, tensor in model.state_dict().items()}
    tokens = np.array([[1, 5, 7, 2], [1, 3, 0, 0]])
    wanted = model(torch.tensor(tokens), torch.tensor(tokens > 0)).last_hidden_state.detach()
    states = bert.encode(bert.blocks_of(tensors, 2), bert.embed(tensors, tokens), tokens > 0, 2)
    np.testing.assert_allclose(states, wanted, atol=1e-4)


@pytest.mark.parametrize("method", ["gradual, Adam", "prune_pretrained, Adam"])
def test_a_trial_meets_the_budget_and_reports_one_minus_the_cosine(monkeypatch, method):
    distillation = optional("experiments.benchmarks.distillation")

    def apply(params, x, mask):
        states = x @ params["kernel"]
        return states.sum(1) / jnp.linalg.norm(states.sum(1), axis=-1, keepdims=True), states

    rng = np.random.default_rng(0)
    dense = {"kernel": jnp.asarray(rng.normal(size=(8, 8)))}
    batches = [(x, np.ones((16, 4))) for x in rng.normal(size=(12, 16, 4, 8))]
    embedder = distillation.Embedder(apply, dense, batches[2:], {"validation": batches[:1]})
    results, distill = [], admm.distill
    monkeypatch.setattr(
        admm, "distill", lambda *a, **k: results.append(distill(*a, **k)) or results[0]
    )
    recipe = distillation.Recipe(1e-2, states=1.0, rank_one=True, steps=40)
    errors = distillation.trial(embedder, distillation.METHODS[method], 0.5, recipe)

    assert np.count_nonzero(jax.device_get(results[0]["kernel"])) == 32
    ours, wanted = (apply(params, *batches[0])[0] for params in (results[0], dense))
    assert errors["validation"] == pytest.approx(np.square(ours - wanted).sum(1).mean() / 2, 1e-3)
