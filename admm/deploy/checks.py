"""What export refuses. A model is read for one example, so it must treat each on its own."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from admm.calibration import batches
from admm.common import paths
from admm.common.paths import Tree
from admm.deploy import ports
from admm.graph.flatten import flatten
from admm.graph.program import Op


class Unsupported(Exception):
    """A rule cannot write its operation. The argument, if any, says in which form."""


def refusal(op: Op, form: Unsupported, advice: str = "") -> ValueError:
    what = f"{op.name} {form}".strip()
    return ValueError(f"Cannot export {what}, at {op.source}. {advice}".strip())


def check_examples_are_apart(apply: Callable[..., Any], params: Tree, inputs: list[Any]) -> None:
    if op := _mixing_operation(apply, params, inputs):
        raise ValueError(
            f"Cannot export {op.name}, at {op.source}: it mixes the examples of a batch, as "
            "BatchNorm does in training mode."
        )
    if _depends_on_place(apply, params, inputs):
        raise ValueError(
            "An example's result depends on its place in the batch. The batch axis must come "
            "first, and dropout must be off."
        )


def _mixing_operation(apply: Callable[..., Any], params: Tree, inputs: list[Any]) -> Op | None:
    """Finds the first operation on data whose result does not grow with the batch."""
    sizes = (ports.with_batch(inputs, n) for n in (2, 3))
    try:
        two, three = (flatten(apply, params, batch, runnable=True) for batch in sizes)
    except (TypeError, ValueError):  # It is written for one example at a time.
        return None
    batched = {x for x in two.inputs if two.shapes[x]}
    for a, b in zip(two.needed(), three.needed(), strict=False):
        batched.update(() if batched.isdisjoint(two.ops[a].inputs) else two.ops[a].outputs)
        x, y = two.ops[a].outputs[0], three.ops[b].outputs[0]
        if x in batched and 3 * math.prod(two.shapes[x]) != 2 * math.prod(three.shapes[y]):
            return two.ops[a]
    return None


def _depends_on_place(apply: Callable[..., Any], params: Tree, inputs: list[Any]) -> bool:
    """Catches what shapes do not show, by running an example second in a batch and then alone."""
    rng, fill = np.random.default_rng(0), paths.with_arrays(params)
    two = [rng.uniform(0, 2, x.shape).astype(x.dtype) for x in ports.with_batch(inputs, 2)]
    with jax.default_matmul_precision("highest"):
        run = jax.jit(lambda weights, *xs: batches.arrays(apply(fill(weights), *xs)))
        try:
            results = [
                run(batches.arrays(params), *xs)
                for xs in (two, [x[1:] if x.shape else x for x in two])
            ]
        except (TypeError, ValueError):  # It is written for one example at a time.
            return False

    def differs(together: np.ndarray, alone: np.ndarray) -> bool:
        if together.size != 2 * alone.size:
            return True
        tolerance = 1e-3 * np.abs(alone).max(initial=1, where=np.isfinite(alone))
        return not np.allclose(together[alone.size :], alone, 0, tolerance, equal_nan=True)

    return any(
        differs(*(np.ravel(y).astype(float) for y in own)) for own in zip(*results, strict=True)
    )
