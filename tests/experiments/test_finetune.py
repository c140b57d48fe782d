import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.numpy
import scipy.special

from admm.jobs import memory
from admm.jobs.errors import UserError
from admm.recipes.llama import checkpoint, hub_folder
from experiments import finetune
from experiments.config import Job
from experiments.training import pipeline, steps
from tests.admm.recipes.llama import tiny
from tests.helpers import optional


@pytest.fixture
def config(tmp_path):
    (tmp_path / "text.txt").write_text(tiny.TEXT, "utf-8")
    (tmp_path / "other.txt").write_text(tiny.TEXT.upper(), "utf-8")
    return dataclasses.replace(
        finetune.HOUR,
        weights=str(tiny.write_folder(tmp_path / "model", "qwen2")),
        text=str(tmp_path / "text.txt"),
        eval_text=str(tmp_path / "other.txt"),
        window=16,
        scored_tokens=128,
        admm_iterations=4,
        steps_per_iteration=10,
        retrain_steps=20,
        prune_learning_rate=1e-2,
        retrain_learning_rate=3e-3,
    )


def log_probabilities(variant, window):
    return scipy.special.log_softmax(tiny.numpy_logits(variant, window), axis=-1)[:-1]


def test_each_text_has_the_perplexity_of_a_forward_pass_in_numpy(config):
    task = finetune.task(config, Job())
    scores = steps.make_evaluate(task)(task.initialize(0), task.test)
    tokens, targets = task.test
    losses = np.array([-log_probabilities("qwen2", row)[range(15), row[1:]] for row in tokens])
    for number, name in enumerate(["perplexity", "perplexity_other.txt"]):
        assert scores[name] == pytest.approx(np.exp(losses[targets["text"] == number].mean()), 1e-4)


@pytest.mark.slow
def test_the_loss_in_training_mixes_the_text_and_a_teacher(config, tmp_path):
    teacher = str(tiny.write_folder(tmp_path / "teacher", "tied"))
    config = dataclasses.replace(config, teacher=teacher, distill=0.25, rematerialize=True)
    task = finetune.task(config, Job())
    tokens, targets = jax.tree.map(lambda x: x[:1], task.train)
    outputs, _ = task.functions.in_training(task.initialize(0), tokens, jax.random.key(0))
    own, wanted = (log_probabilities(variant, tokens[0]) for variant in ("qwen2", "tied"))
    divergence = np.sum(np.exp(wanted) * (wanted - own), axis=1).mean()
    expected = -0.75 * own[range(15), tokens[0, 1:]].mean() + 0.25 * divergence
    assert task.loss(outputs, targets)[0] == pytest.approx(expected, 1e-4)


@pytest.mark.slow
def test_the_folder_meets_the_budget_and_scores_the_same_in_transformers(config, tmp_path):
    torch, transformers = optional("torch"), optional("transformers")
    config = dataclasses.replace(config, keep="2:4")
    results = pipeline.run(finetune.EXPERIMENT, config, Job(workdir=str(tmp_path / "run")))
    folder = tmp_path / "run/pruned"

    tensors = safetensors.numpy.load_file(folder / "model.safetensors")
    matrices = [w for name, w in tensors.items() if name.endswith("proj.weight")]
    assert len(matrices) == 14
    assert all((np.count_nonzero(w.reshape(-1, 4), axis=1) == 2).all() for w in matrices)
    pruned, dense = (
        checkpoint.load(hub_folder.open_model(p)) for p in (folder, tmp_path / "model")
    )
    assert jnp.array_equal(pruned["head"]["weight"], dense["head"]["weight"])

    tokens = torch.tensor(finetune.task(config, Job()).validation[0]).long()
    loss = transformers.AutoModelForCausalLM.from_pretrained(folder)(tokens, labels=tokens).loss
    assert loss.item() == pytest.approx(results["pruned"]["validation_loss"], 1e-4)


@pytest.mark.slow
def test_a_baseline_learns_the_text_in_bfloat16(config, tmp_path):
    changes = {"method": "gradual", "optimizer": "adam", "distill": 0.0, "dtype": "bfloat16"}
    config = dataclasses.replace(config, **changes)
    results = pipeline.run(finetune.EXPERIMENT, config, Job(workdir=str(tmp_path / "run")))
    assert results["pruned"]["test_perplexity"] < results["dense"]["test_perplexity"] / 4


def test_other_weights_are_another_run(config, tmp_path):
    other = str(tiny.write_folder(tmp_path / "other", "tied"))
    configs = [
        config,
        *(dataclasses.replace(config, **{key: other}) for key in ("weights", "teacher")),
    ]
    assert len({finetune.task(each, Job()).data_identity for each in configs}) == 3


def test_bad_input_is_refused(config, tmp_path, monkeypatch):
    file = tiny.write_folder(tmp_path / "teacher", "tied") / "tokenizer.json"
    tokenizer = json.loads(file.read_text())
    ids = tokenizer["model"]["vocab"]
    ids["a"], ids["b"] = ids["b"], ids["a"]
    file.write_text(json.dumps(tokenizer))
    for changes, message in [
        ({"teacher": str(file.parent)}, "must have the tokenizer"),
        ({"window": 257}, "longer than the 256 tokens"),
        ({"scored_tokens": 5000}, "Give more text, or fewer --scored_tokens"),
        ({"weights": config.text}, "takes a Hugging Face folder"),
    ]:
        with pytest.raises(UserError, match=message):
            finetune.task(dataclasses.replace(config, **changes), Job())
    monkeypatch.setattr(memory, "available", lambda: 1000)
    with pytest.raises(UserError, match="Training model.*prunes without training"):
        finetune.task(config, Job())
