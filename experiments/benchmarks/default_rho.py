"""How `admm.prune` fares on MNIST with its default ρ and schedule, under Adam and under SGD."""

from typing import Any

import flax.linen as nn
import jax
import optax

import admm
from experiments.benchmarks.timing import Rows
from experiments.data import batches, sources
from experiments.data.dataset import Split, hold_out
from experiments.models import lenet, variables
from experiments.training import feed

_BATCH = 64
_KEEP = 0.05
_DENSE_STEPS = 1000
_CUT_STEP = 4000  # After the default schedule, of 30 iterations of 100 steps.
_LAST_STEP = 4500
# The steps after which validation accuracy is measured, with the titles of their columns.
_SCORED_STEPS = {
    _DENSE_STEPS: "Dense",
    _CUT_STEP - 1: "Before the cut",
    _CUT_STEP: "After it",
    _LAST_STEP: "Retrained",
}


def measure() -> Rows:
    train, validation = hold_out(sources.load("mnist").train, 5000)
    models = {"LeNet-300-100": lenet.lenet300(10), "LeNet-5": lenet.lenet5(10)}
    optimizers = {"adam(1e-3)": optax.adam(1e-3), "sgd(0.02, 0.9)": optax.sgd(0.02, 0.9)}
    rows: Rows = []
    for model_name, model in models.items():
        for optimizer_name, optimizer in optimizers.items():
            scores = _run(model, optimizer, train, validation)
            rows.append({"Model": model_name, "Optimizer": optimizer_name, **scores})
    return rows


def _run(
    model: nn.Module, optimizer: optax.GradientTransformation, train: Split, validation: Split
) -> dict[str, str]:
    tx = admm.prune(optimizer, _KEEP, start_step=_DENSE_STEPS)

    @jax.jit
    def step(params: Any, state: Any, images: jax.Array, labels: jax.Array) -> Any:
        def loss(params: Any) -> jax.Array:
            logits = model.apply(params, images / 255)
            return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

        updates, state = tx.update(jax.grad(loss)(params), state, params)
        return optax.apply_updates(params, updates), state

    params = variables.initialize(model, (28, 28, 1), 0)
    state = tx.init(params)
    accuracy = feed.make_accuracy(model)
    all_batches = batches.indices(0, len(train.labels), _BATCH, range(_LAST_STEP))
    row = {}
    for done, batch in enumerate(all_batches, 1):
        params, state = step(params, state, train.images[batch], train.labels[batch])
        if done in _SCORED_STEPS:
            row[_SCORED_STEPS[done]] = f"{accuracy(params, validation):.2%}"
    return {**row, "Primal residual": f"{admm.status(state).primal_residual:.0e}"}
