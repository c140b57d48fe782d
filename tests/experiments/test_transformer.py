import dataclasses

import jax
import numpy as np
import pytest
import scipy.special

import admm
from admm.jobs.errors import UserError
from experiments import transformer
from experiments.config import Job
from experiments.training import pipeline, steps


@pytest.fixture
def config(tmp_path):
    (tmp_path / "text").write_bytes(b"The quick brown fox jumps over the lazy dog. " * 40)
    sizes = {"context": 8, "width": 16, "blocks": 1, "batch_size": 8, "held_out": 100}
    counts = {"dense_steps": 60, "admm_iterations": 3, "steps_per_iteration": 5}
    return dataclasses.replace(
        transformer.QUICK, text=str(tmp_path / "text"), retrain_steps=30, **sizes, **counts
    )


def test_the_splits_share_no_byte_and_each_target_is_the_next(config, tmp_path):
    (tmp_path / "text").write_bytes(bytes(range(256)))  # Each byte is its own position.
    task = transformer.task(config, Job())
    splits = [task.train, task.validation, task.test]
    assert [(x.min(), y.max()) for x, y in splits] == [(0, 200), (206, 230), (231, 255)]
    assert all((y == x + 1).all() for x, y in splits)
    with pytest.raises(UserError, match="need more than --context=25"):
        transformer.task(dataclasses.replace(config, context=25), Job())


def test_the_model_is_causal_and_scored_in_bits(config):
    task = transformer.task(config, Job())
    variables = task.initialize(0)
    x, y = task.test
    apply = jax.jit(task.model.apply)
    logits = apply(variables, x)
    changed = apply(variables, np.where(np.arange(8) == 5, 0, x))
    np.testing.assert_array_equal((logits != changed).any(axis=(0, 2)), np.arange(8) >= 5)
    probabilities = np.take_along_axis(scipy.special.softmax(logits, -1), y[..., None], -1)
    bits = steps.make_evaluate(task)(variables, task.test)["bits_per_byte"]
    assert bits == pytest.approx(-np.log2(probabilities).mean(), rel=1e-5)


def has_two_of_four(block):
    return ((block["up"]["kernel"] != 0).reshape(-1, 4, 64).sum(axis=1) == 2).all()


def has_half_of_its_tiles(block):
    tiles = (block["down"]["kernel"] != 0).reshape(16, 4, 4, 4)
    return tiles.all(axis=(1, 3)).sum() == tiles.any(axis=(1, 3)).sum() == 32


def has_two_heads(block):
    return block["attention"]["out"]["kernel"].any(axis=(1, 2)).sum() == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "keep, meets_budget",
    [
        ("2:4", has_two_of_four),
        ("blocks4x4:50%", has_half_of_its_tiles),
        ("heads:2", has_two_heads),
    ],
)
def test_structured_budgets(config, tmp_path, capsys, keep, meets_budget):
    config = dataclasses.replace(config, keep=keep, learning_rate=0.02, retrain_learning_rate=0.02)
    results = pipeline.run(transformer.EXPERIMENT, config, Job(workdir=str(tmp_path / "run")))
    assert meets_budget(admm.load(tmp_path / "run/pruned.npz")["block0"])
    assert results["pruned"]["test_bits_per_byte"] < 3
    assert "Convolutions" not in capsys.readouterr().out
