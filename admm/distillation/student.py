"""The model that `distill` trains: its loss, and one update.

The loss is the mean, over the arrays that the model returns, of ‖y − t‖² / ‖t‖². The teacher's
‖t‖² comes from the held-out batches, so that it is the same in every step.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from admm.calibration import batches as loading
from admm.common import meshes, paths
from admm.common.paths import Named, Tree
from admm.distillation import targets as lessons

_MASKED = 1e8  # A larger output, such as a logit of −∞, is a mask and no target.


class Student:
    """Trains in float32 or wider. Its trees of weights have None for the leaves that stay."""

    def __init__(
        self,
        call: Callable[[Tree, Tree], Any],
        params: Tree,
        learning: set[str],
        targets: list[list[Any]],
    ) -> None:
        self.call, self.params, self.learning = call, params, learning
        self.leaves = leaves = paths.named(params)
        self.fixed = {
            i: jnp.asarray(x) for i, x in leaves.items() if paths.is_array(x) and i not in learning
        }
        self.masks = {i: jnp.asarray(leaves[i] != 0) for i in learning if not np.all(leaves[i])}
        self.scales = [_mean_square(own) for own in zip(*targets, strict=True)]
        self._losses = _jitted_for_each_shape(self._loss)

    def start(self) -> Tree:
        return paths.map_at(
            self.leaves, lambda i, x: _wide(x) if i in self.learning else None, self.params
        )

    def loss(self, batch: Tree, targets: list[Any], weights: Tree) -> float:
        return float(self._losses(batch, targets, weights, self.fixed))

    def stepper(self, optimizer: optax.GradientTransformationExtraArgs) -> Callable[..., Any]:
        def step(
            fill: Any, arrays: list[Any], targets: list[Any], carry: Any, fixed: Named, masks: Named
        ) -> Any:
            weights, state = carry

            def loss(weights: Tree) -> Any:
                return self._loss(fill, arrays, targets, weights, fixed)

            def masked(tree: Tree) -> Tree:
                return paths.map_at(masks, lambda i, x: jnp.where(masks[i], x, 0), tree)

            value, gradient = jax.value_and_grad(loss)(weights)
            gradient = masked(gradient)
            objective = {"value": value, "grad": gradient, "value_fn": loss}  # For a line search.
            updates, state = optimizer.update(gradient, state, weights, **objective)
            return masked(optax.apply_updates(weights, updates)), state

        steps = _jitted_for_each_shape(step, donate_argnums=2)

        def run(batch: Tree, targets: list[Any], *carry: Any) -> Any:
            return steps(batch, targets, _without_aliases(carry), self.fixed, self.masks)

        return run

    def result(self, weights: Tree) -> Tree:
        """Returns a copy that later steps do not overwrite."""
        new = paths.named(weights)
        return paths.map_at(
            new,
            lambda i, old: meshes.placed_like(np.array(new[i]).astype(old.dtype), old),
            self.params,
        )

    def _loss(
        self, fill: Any, arrays: list[Any], targets: list[Any], weights: Tree, fixed: Named
    ) -> Any:
        given = fixed | {
            i: w.astype(jax.dtypes.canonicalize_dtype(self.leaves[i].dtype))
            for i, w in paths.named(weights).items()
        }
        outputs = loading.arrays(
            self.call(paths.map_at(given, lambda i, _: given[i], self.params), fill(arrays))
        )

        def error(y: Any, t: Any) -> Any:
            return jnp.mean(jnp.where(jnp.abs(t) < _MASKED, _wide(y) - t, 0) ** 2)

        errors = [
            meshes.sharded_like(0.0, error, y, jnp.asarray(t)) / scale
            for y, t, scale in zip(outputs, targets, self.scales, strict=True)
            if paths.is_floating(y) and y.size
        ]
        return sum(errors) / len(errors)


def _jitted_for_each_shape(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Makes `function(fill, arrays, ...)`, where `fill(arrays)` is a batch, an `f(batch, ...)`."""
    return lessons.for_each_shape(
        lambda batch: jax.jit(functools.partial(function, paths.with_arrays(batch)), **options)
    )


def _wide(x: Any) -> jax.Array:
    return jnp.array(x, jnp.promote_types(jax.dtypes.canonicalize_dtype(x.dtype), "float32"))


def _without_aliases(tree: Tree) -> Tree:
    """An optimizer's first state may hold one array twice, which could not be donated."""
    seen: set[int] = set()

    def own(x: Any) -> Any:
        is_repeat = id(x) in seen
        seen.add(id(x))
        return jnp.copy(x) if is_repeat else x

    return jax.tree.map(own, tree)


def _mean_square(arrays: Iterable[Any]) -> float:
    values = np.concatenate([np.asarray(x, np.float64).ravel() for x in arrays])
    if np.isnan(values).any():
        raise ValueError("The teacher's outputs hold NaN.")
    values = values[np.abs(values) < _MASKED]
    return float(np.mean(values**2)) if values.any() else 1.0
