"""Streams, shards, and the options of the optimizer."""

import dataclasses
import json

import jax
import numpy as np
import pytest

import admm
from admm import extend
from admm.jobs.errors import UserError
from experiments.config import Job
from experiments.data import batches
from experiments.training import feeding, pipeline, stages
from tests.experiments.tasks import REGRESSION, SHORT, regression, run, trained
from tests.helpers import assert_trees_close, finish, metrics, start

TASK = regression()


class Batches:
    """An epoch of seven batches, with the two methods by which Grain's iterators resume."""

    def __init__(self, epoch, read):
        self.epoch, self.read, self.next = epoch, read, 0

    def __iter__(self):
        return self

    def __next__(self):
        if self.next == 7:
            raise StopIteration
        self.read.append(self.next)
        self.next += 1
        return tuple(x[16 * self.next - 16 :][:16] + self.epoch for x in TASK.train)

    def get_state(self):
        return {"next": self.next}

    def set_state(self, state):
        self.next = state["next"]


def in_place(epoch, read):
    """The same batches from a plain generator, which writes each over the last."""
    buffer = np.zeros((16, 6))
    for x, y in Batches(epoch, read):
        buffer[:] = x
        yield buffer, y


def inputs_of(stream, position, first_step, steps):
    feed = feeding.make_feed(dataclasses.replace(TASK, stream=stream), SHORT, 1, None, position)
    return [np.asarray(chunk.examples[0]) for chunk in feed.chunks(first_step, np.ones(steps))]


@pytest.mark.parametrize("stops_at", [7, 10])
@pytest.mark.parametrize("tells_position", [True, False])
def test_a_stream_goes_on_where_it_stopped(tells_position, stops_at):
    def stream(read):
        return lambda epoch: Batches(epoch, read) if tells_position else in_place(epoch, read)

    position, read = {}, []
    before = inputs_of(stream([]), position, 0, stops_at)
    after = inputs_of(stream(read), json.loads(json.dumps(position)), stops_at, 15 - stops_at)
    wanted = [TASK.train[0][16 * (step % 7) :][:16] + step // 7 for step in range(15)]
    np.testing.assert_allclose(before + after, wanted, atol=1e-6)
    assert read[0] == (stops_at % 7 if tells_position else 0)


@pytest.mark.parametrize(
    "stream, message",
    [(lambda _: [], "gave no batch"), (lambda _: [TASK.train], "drop the remainder")],
)
def test_a_bad_stream_is_refused(stream, message):
    with pytest.raises(UserError, match=message):
        inputs_of(stream, {}, 0, 1)


@pytest.mark.slow
def test_a_run_on_a_stream_saves_its_position_and_a_profile(tmp_path):
    task = dataclasses.replace(TASK, stream=lambda epoch: Batches(epoch, []))
    experiment = dataclasses.replace(REGRESSION, task=lambda config, job: task)
    results = pipeline.run(experiment, SHORT, Job(workdir=str(tmp_path), profile=True))
    _, progress = pipeline.checkpoint.restore(tmp_path / "checkpoints", {})
    assert sum(results["steps"].values()) == 7 * 7 + 5
    assert progress["position"] == {"epoch": 7, "batches": 5, "state": {"json": '{"next": 5}'}}
    assert list(tmp_path.glob("profile/**/*.xplane.pb"))


def one_step(**changes):
    """Returns the weights before a step at the rate 1, and what it has added to them."""
    setup = stages.make_setup(REGRESSION, dataclasses.replace(SHORT, **changes), TASK)
    before = TASK.initialize(0)
    after = trained(setup, before, [1.0]).params
    return before["params"], jax.tree.map(np.subtract, after, before["params"])


@pytest.mark.parametrize("changes", [{"accumulate": 4}, {"clip_norm": 0.5}])
def test_a_step_of_sgd_is_the_gradient_of_the_whole_batch_within_the_limit(changes):
    params, step = one_step(optimizer="sgd", **changes)
    x, y = (array[batches.indices(0, 131, 16, range(1))[0]] for array in TASK.train)
    gradient = jax.grad(lambda p: ((TASK.model.apply({"params": p}, x) - y) ** 2).mean())(params)
    norm = np.sqrt(sum(np.square(leaf).sum() for leaf in jax.tree.leaves(gradient)))
    assert norm > 1
    scale = changes.get("clip_norm", norm) / norm
    assert_trees_close(step, jax.tree.map(lambda g: -scale * g, gradient), 1e-5)


def test_adamw_decays_only_the_matrices():
    (params, plain), (_, decayed) = one_step(), one_step(optimizer="adamw", weight_decay=0.25)
    wanted = jax.tree.map(lambda step, w: step - 0.25 * w * (w.ndim > 1), plain, params)
    assert_trees_close(decayed, wanted, 1e-5)


def test_the_log_has_the_rate_with_its_warm_up_and_the_sparsity(tmp_path):
    run(tmp_path, rho="1e-3", warmup_steps=10)
    dense, *iterations, last = metrics(tmp_path)
    rates = [line["learning_rate"] for line in iterations]
    np.testing.assert_allclose(rates, [0.01] + 5 * [0.02], rtol=1e-6)
    assert (dense["sparsity"], last["sparsity"]) == (0, 0.75) and last["examples_per_second"] > 0


ON_FOUR_DEVICES = """
import sys, jax
from experiments.config import Job
from experiments.training import pipeline, steps
from tests.experiments.tasks import REGRESSION, SHORT

make_train, put = steps.make_train, jax.make_array_from_callback
sent = []

def counting_put(shape, *arguments):
    array = put(shape, *arguments)
    if shape == (16, 6):
        sent.extend(shard.data.size for shard in array.addressable_shards)
    return array

def checked_train(*arguments, **options):
    train = make_train(*arguments, **options)
    def checked(state, chunk):
        new = train(state, chunk)
        for old, leaf in zip(jax.tree.leaves(state), jax.tree.leaves(new)):
            assert old.is_deleted()
            assert not leaf.ndim or 4 * leaf.addressable_shards[0].data.size == leaf.size
        return new
    return checked

steps.make_train, jax.make_array_from_callback = checked_train, counting_put
pipeline.run(REGRESSION, SHORT, Job(workdir=sys.argv[1], shard=True, device_data_mb=0))
assert 54 * 16 * 6 <= sum(sent) <= 57 * 16 * 6, sum(sent)
"""


@pytest.mark.slow
def test_each_device_holds_its_share_of_the_state_and_gets_its_share_of_a_batch(tmp_path):
    finish(start("-c", ON_FOUR_DEVICES, tmp_path / "sharded", devices=4))
    run(tmp_path / "whole")
    sharded, whole = (admm.load(tmp_path / name / "pruned.npz") for name in ("sharded", "whole"))
    assert_trees_close(sharded, whole, 1e-4)
    assert sum(np.count_nonzero(w) for w in extend.named(sharded).values() if w.ndim > 1) == 20
