"""Whole channels and heads: accuracy without labels, and the speed of the result."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import admm
from admm import extend
from admm.extend import Tree
from admm.recipes import baselines
from experiments import resnet20
from experiments.benchmarks import inference, large
from experiments.benchmarks.timing import Rows, compare
from experiments.data import batches, dataset, sources
from experiments.training import feed

_KEEP = admm.Structured(0.5, multiple_of=1)  # The narrowest layers have just 8 channels.
_BATCH = 64
_SCORED_BATCH = 200
_CALIBRATION_BATCHES = 16
_DISTILLATION_STEPS = 2000


class Model(NamedTuple):
    apply: Callable[..., Any]
    params: Tree


def measure(data_dir: str) -> Rows:
    """Halves the MACs of the released ResNet-20 once more. No method sees a label."""
    data = sources.load("fashion_mnist", data_dir)
    train, validation = dataset.training_and_validation(data, resnet20.CHANNELS.validation_size)
    batch_count = len(train.images) // _BATCH
    images = batches.model_inputs(train.images[: batch_count * _BATCH])
    unlabelled = np.split(np.asarray(images), batch_count)
    example = unlabelled[0]
    calibration = unlabelled[-_CALIBRATION_BATCHES:]
    dense = Model(*admm.shrink(*inference.released("resnet20-channels"), report=None))

    def row(name: str, model: Model, seconds: float | None) -> dict[str, object]:
        return {
            "Method": name,
            "MACs": f"{_macs(model, example):,}",
            "Validation": f"{_accuracy(model, validation):.2%}",
            "Test": f"{_accuracy(model, data.test):.2%}",
            "s": "" if seconds is None else seconds,
        }

    methods: dict[str, Callable[[], Tree]] = {
        "magnitude": lambda: admm.project(dense.params, _KEEP, admm.trace(*dense, example)),
        "OSSCAR": lambda: extend.prune_groupwise(
            *dense, calibration, _KEEP, baselines.osscar, weighted=False, report=None
        ),
        "ours": lambda: admm.prune_pretrained(*dense, calibration, _KEEP, report=None),
    }
    teacher = functools.partial(dense.apply, dense.params)
    rows = [row("before", dense, None)]
    distilled_rows = []
    for name, prune in methods.items():
        started = time.perf_counter()
        small = Model(*admm.shrink(dense.apply, prune(), example, report=None))
        rows.append(row(name, small, time.perf_counter() - started))

        started = time.perf_counter()
        trained = admm.distill(*small, unlabelled, teacher, _DISTILLATION_STEPS, report=None)
        seconds = time.perf_counter() - started
        distilled_rows.append(row(f"{name}, distilled", Model(small.apply, trained), seconds))
    return rows + distilled_rows


def measure_speed() -> Rows:
    """Six blocks of width 768, with random weights, pruned by magnitude."""
    model = large.Decoder(blocks=6, vocabulary=256)
    tokens = np.random.default_rng(0).integers(0, model.vocabulary, (8, 128))
    dense = Model(model.apply, jax.jit(model.init)(jax.random.key(0), tokens))
    sparse = admm.project(dense.params, admm.Structured(0.5), admm.trace(*dense, tokens))
    shrunk = Model(*admm.shrink(dense.apply, sparse, tokens, report=None))
    rows: Rows = []
    for batch in (tokens[:1], tokens):
        tasks = {
            "dense": functools.partial(jax.jit(dense.apply), dense.params, batch),
            "shrunk": functools.partial(jax.jit(shrunk.apply), shrunk.params, batch),
        }
        seconds = compare(tasks, repeats=15)
        rows.append(
            {
                "Batch": "{} × {} tokens".format(*batch.shape),
                "Dense ms": 1e3 * seconds["dense"],
                "Shrunk ms": 1e3 * seconds["shrunk"],
                "Speed-up": seconds["dense"] / seconds["shrunk"],
            }
        )
    return rows


def _accuracy(model: Model, split: dataset.Split) -> float:
    inputs = np.asarray(batches.model_inputs(split.images))
    predict = jax.jit(model.apply)
    parts = np.split(inputs, len(inputs) // _SCORED_BATCH)
    logits = np.concatenate([predict(model.params, part) for part in parts])
    return feed.scores(logits, split.labels)["accuracy"]


def _macs(model: Model, example: np.ndarray) -> int:
    return admm.summary(model.params, layers=admm.trace(*model, example)).total.macs
