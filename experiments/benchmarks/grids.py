"""ADMM beside GPTQ, on layers of e5-small-v2 at 4 bits in blocks of 32.

Both get the same problem for each layer: its weights, and its inputs in the dense model. The texts
are in three parts. A solver sees the first, its damping is chosen for each layer on the second, and
the error ‖X (Ŵ − W)‖ / ‖X W‖ is that on the third.
"""

import collections
import contextlib
import functools
import importlib.util
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import admm
from admm import extend
from admm.jobs.errors import missing_extra
from admm.recipes import baselines
from admm.recipes.texts import documents, downloads
from experiments.benchmarks.timing import Rows

_MODEL = "intfloat/e5-small-v2"  # ADMM's schedule was tuned on another model.
_BLOCKS = ("layer.1.", "layer.4.", "layer.7.", "layer.10.")  # Of its twelve.
_TEXT = "rotten_tomatoes"
_TEXTS_IN_PARTS = (1024, 256, 256)
_BATCH_SIZE = 32
_MAX_TOKENS = 128
_BLOCK = 32
_GRID = admm.Int(4, block=_BLOCK)
_DAMPINGS = (0.0001, 0.001, 0.01, 0.1, 1.0)
_SOLVERS = {
    "Rounded": baselines.nearest,
    "GPTQ": baselines.gptq,
    "ADMM": extend.solve_on_grid,
}


class Problem(NamedTuple):
    """A layer's weights [input, output], and XᵀX for each part of the texts."""

    weights: np.ndarray
    fitted: np.ndarray
    validation: np.ndarray
    test: np.ndarray


def measure() -> Rows:
    """Has a row for each kind of layer, and one for all. Each holds means over its layers."""
    if not all(map(importlib.util.find_spec, ("torch", "transformers"))):
        raise missing_extra("It", "hub")
    return compare(_problems())


def compare(problems: dict[str, Problem]) -> Rows:
    """The names are as "layer.3.output.dense", whose kind is "output.dense"."""
    by_kind = collections.defaultdict(list)
    all_layers = []
    for name, problem in problems.items():
        errors = {method: _test_error(solver, problem) for method, solver in _SOLVERS.items()}
        by_kind[name.split(".", 2)[-1]].append(errors)
        all_layers.append(errors)
    by_kind["all"] = all_layers

    rows: Rows = []
    for kind, layers in by_kind.items():
        row: dict[str, Any] = {"Layers": kind, "Count": len(layers)}
        for method in _SOLVERS:
            row[method] = float(np.mean([errors[method] for errors in layers]))
        ratios = np.array([errors["ADMM"] / errors["GPTQ"] for errors in layers])
        row["ADMM / GPTQ"] = float(ratios.mean())
        row["The same, of squared errors"] = float(np.mean(ratios**2))
        row["Worst layer"] = float(ratios.max())
        rows.append(row)
    return rows


def _test_error(solver: Callable[..., extend.OnGrid], problem: Problem) -> float:
    weights = problem.weights
    solutions = []
    for damping in _DAMPINGS:
        codes, scales = solver(problem.fitted[None], weights, weights == 0, _GRID, damping)
        solutions.append(np.asarray(codes * scales.repeat(_BLOCK, axis=0)[: len(weights)]))
    # With too little damping, a factorization may fail and give NaN.
    best = np.nanargmin([_error(found, weights, problem.validation) for found in solutions])
    return _error(solutions[best], weights, problem.test)


def _error(found: np.ndarray, weights: np.ndarray, hessian: np.ndarray) -> float:
    change = found - weights
    squared_error = np.sum(change * (hessian @ change))
    return float(np.sqrt(squared_error / np.sum(weights * (hessian @ weights))))


def _problems() -> dict[str, Problem]:
    import torch
    import transformers

    from admm.recipes.hub import loading

    source = loading.open_source(_MODEL)
    model = loading.weights(source, transformers.AutoModel).eval()
    tokenizer = loading.tokenizer(source)
    with contextlib.ExitStack() as stack:
        texts = documents.read_labelled(downloads.text(_TEXT, stack))
    passages = documents.passages(texts, _MAX_TOKENS)
    chosen = np.random.default_rng(0).permutation(len(passages))
    *parts, _ = np.split(chosen, np.cumsum(_TEXTS_IN_PARTS))

    layers = {}
    for name, module in model.encoder.named_modules():
        if isinstance(module, torch.nn.Linear) and name.startswith(_BLOCKS):
            layers[name] = module
    hessians = []
    for part in parts:
        hessians.append(_hessians(model, tokenizer, layers, [passages[index] for index in part]))

    problems = {}
    for name, layer in layers.items():
        weights = layer.weight.detach().numpy().T
        problems[name] = Problem(weights, *(of_part[name] for of_part in hessians))
    return problems


def _hessians(
    model: Any, tokenizer: Any, layers: dict[str, Any], texts: Sequence[str]
) -> dict[str, np.ndarray]:
    """Returns XᵀX for each layer, over the tokens that are not padding."""
    import torch

    inputs = {}  # Of each layer, in the latest batch.

    def record(name: str, module: Any, arguments: tuple[Any, ...]) -> None:
        inputs[name] = arguments[0]

    sums = {name: np.zeros((layer.in_features,) * 2) for name, layer in layers.items()}
    with contextlib.ExitStack() as hooks, torch.no_grad():
        for name, layer in layers.items():
            hooks.enter_context(layer.register_forward_pre_hook(functools.partial(record, name)))
        for start in range(0, len(texts), _BATCH_SIZE):
            batch = tokenizer(
                texts[start : start + _BATCH_SIZE],
                padding=True,
                truncation=True,
                max_length=_MAX_TOKENS,
                return_tensors="pt",
            )
            model(**batch)
            for name in layers:
                x = inputs[name][batch["attention_mask"].bool()]
                sums[name] += (x.T @ x).numpy()
    return {name: total.astype(np.float32) for name, total in sums.items()}
