"""What export refuses. A model is read for one example, so it must treat each on its own."""

import math
from typing import Any

import jax
import numpy as np

from admm.calibration import batches
from admm.common import paths
from admm.deploy.ports import Model, with_batch
from admm.graph.flatten import flatten
from admm.graph.program import Op


class Unsupported(Exception):
    """A rule cannot write its operation. The argument, if any, says in which form."""


def refusal(op: Op, form: Unsupported, advice: str = "") -> ValueError:
    """Returns the error for the user, which names the operation and its line in their source."""
    what = f"{op.name} {form}".strip()
    return ValueError(f"Cannot export {what}, at {op.source}. {advice}".strip())


def check_examples_are_apart(model: Model) -> None:
    """Refuses a model whose result for one example depends on the rest of the batch."""
    op = _mixing_operation(model)
    if op is not None:
        raise ValueError(
            f"Cannot export {op.name}, at {op.source}: it mixes the examples of a batch, as "
            "BatchNorm does in training mode."
        )
    if _depends_on_place(model):
        raise ValueError(
            "An example's result depends on its place in the batch. The batch axis must come "
            "first, and dropout must be off."
        )


def _mixing_operation(model: Model) -> Op | None:
    """Finds the first operation on data whose result does not grow in proportion to the batch.

    It traces batches of 2 and of 3. A layer's result is then [2, 16] and [3, 16], but a mean over
    the batch is [16] both times.
    """
    try:
        of_two = flatten(model.apply, model.params, with_batch(model.inputs, 2), runnable=True)
        of_three = flatten(model.apply, model.params, with_batch(model.inputs, 3), runnable=True)
    except (TypeError, ValueError):  # It is written for one example at a time.
        return None

    from_batch = {x for x in of_two.inputs if of_two.shapes[x]}
    for index_of_two, index_of_three in zip(of_two.needed(), of_three.needed(), strict=False):
        op = of_two.ops[index_of_two]
        if from_batch.isdisjoint(op.inputs):
            continue
        from_batch.update(op.outputs)
        size_of_two = math.prod(of_two.shapes[op.outputs[0]])
        size_of_three = math.prod(of_three.shapes[of_three.ops[index_of_three].outputs[0]])
        if 3 * size_of_two != 2 * size_of_three:
            return op
    return None


def _depends_on_place(model: Model) -> bool:
    """Catches what shapes do not show, by running an example second in a batch and then alone."""
    rng = np.random.default_rng(0)
    pair = [rng.uniform(0, 2, x.shape).astype(x.dtype) for x in with_batch(model.inputs, 2)]
    second = [x[1:] if x.shape else x for x in pair]
    weights = batches.arrays(model.params)
    as_params = paths.with_arrays(model.params)

    @jax.jit
    def run(weights: list[Any], inputs: list[Any]) -> list[Any]:
        # At a lower precision, a device's kernels for the two sizes could disagree by rounding.
        with jax.default_matmul_precision("highest"):
            return batches.arrays(model.apply(as_params(weights), *inputs))

    try:
        results_of_pair = run(weights, pair)
        results_alone = run(weights, second)
    except (TypeError, ValueError):  # It is written for one example at a time.
        return False
    return not all(map(_second_half_equals, results_of_pair, results_alone))


def _second_half_equals(result_of_pair: Any, result_alone: Any) -> bool:
    both = np.ravel(result_of_pair).astype(float)
    alone = np.ravel(result_alone).astype(float)
    if both.size != 2 * alone.size:
        return False
    tolerance = 1e-3 * np.abs(alone).max(initial=1, where=np.isfinite(alone))
    return np.allclose(both[alone.size :], alone, rtol=0, atol=tolerance, equal_nan=True)
