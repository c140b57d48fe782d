"""The model that `distill` trains: which leaves learn, its loss on a batch, and one update."""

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
from admm.distillation import data, loss
from admm.distillation.loss import Loss, Scale
from admm.graph import roles

_AsBatch = Callable[[Iterable[Any]], Tree]  # Puts a batch's arrays back into its structure.


def trainable_paths(reading: roles.Reading, params: Tree, with_tables: bool) -> set[str]:
    """Chooses the leaves that learn. Running variances never do.

    An embedding table would learn only the rows that the batches use, and takes the most memory. So
    unless `with_tables` is set, it learns only if nothing else can.
    """
    leaves = paths.named(params)
    statistics = roles.statistics(reading)
    role_of = {
        path: leaf.role
        for path, leaf in reading.leaves.items()
        if paths.is_floating(leaves[path]) and path not in statistics
    }
    if all(role == "unused" for role in role_of.values()):
        raise ValueError(
            "`apply` must take its weights from `params`, not from a model that it closes over."
        )
    without_tables = {path for path, role in role_of.items() if role not in ("table", "unused")}
    return set(role_of) if with_tables or not without_tables else without_tables


class Student:
    """Its methods take `weights`: the trainable leaves of `params`, in float32 or wider.

    `weights` has the structure of `params`, with None for each leaf that does not learn.
    """

    def __init__(
        self,
        call: Callable[[Tree, Tree], Any],
        params: Tree,
        trainable: set[str],
        scales: list[Scale],
        own_loss: Callable[[Tree, Tree], Any] | None = None,
    ) -> None:
        """`call(params, batch)` runs the model. `own_loss` is the `loss` of `distill`."""
        self._own_loss = own_loss
        self._call = call
        self._params = params
        self._trainable = trainable
        self._scales = scales
        self._leaves = paths.named(params)
        # These are arguments of the compiled functions, which would otherwise each hold a copy.
        self._frozen: Named = {}
        self._masks: Named = {}  # True where a weight is not pruned.
        for path, leaf in self._leaves.items():
            if path in trainable and not np.all(leaf):
                self._masks[path] = jnp.asarray(leaf != 0)
            elif path not in trainable and paths.is_array(leaf):
                self._frozen[path] = jnp.asarray(leaf)
        self._compiled_loss = _jit_for_each_shape(self._loss)

    def initial_weights(self) -> Tree:
        def start(path: str, leaf: Any) -> Any:
            return loss.at_least_float32(leaf) if path in self._trainable else None

        return paths.map_at(self._leaves, start, self._params)

    def as_params(self, weights: Tree) -> Tree:
        """Returns a tree like the one that the user gave. Later steps do not overwrite it."""
        trained = paths.named(weights)

        def like_the_original(path: str, original: Any) -> Any:
            return meshes.placed_like(np.array(trained[path], original.dtype), original)

        return paths.map_at(trained, like_the_original, self._params)

    def loss(self, batch: Tree, targets: list[Any], weights: Tree) -> Loss:
        return self._compiled_loss(batch, targets, weights, self._frozen)

    def make_step(self, optimizer: optax.GradientTransformationExtraArgs) -> Callable[..., Any]:
        """Returns `step(batch, targets, weights, state)`, which gives `(weights, state), loss`.

        The step takes over the memory of the weights and of the optimizer's state that it gets.
        """

        def update(
            as_batch: _AsBatch,
            arrays: list[Any],
            targets: list[Any],
            weights_and_state: tuple[Tree, optax.OptState],
            frozen: Named,
            masks: Named,
        ) -> Any:
            weights, state = weights_and_state

            def loss_at(weights: Tree) -> Loss:
                return self._loss(as_batch, arrays, targets, weights, frozen)

            def masked(tree: Tree) -> Tree:
                return paths.map_at(masks, lambda path, x: jnp.where(masks[path], x, 0), tree)

            (value, invalid_targets), gradient = jax.value_and_grad(loss_at, has_aux=True)(weights)
            gradient = masked(gradient)
            # A line search needs the three keywords. Other optimizers ignore them.
            updates, state = optimizer.update(
                gradient,
                state,
                weights,
                value=value,
                grad=gradient,
                value_fn=lambda w: loss_at(w).value,
            )
            weights = masked(optax.apply_updates(weights, updates))
            return (weights, state), Loss(value, invalid_targets)

        compiled_update = _jit_for_each_shape(update, donate_argnums=2)

        def step(batch: Tree, targets: list[Any], weights: Tree, state: optax.OptState) -> Any:
            weights_and_state = _without_aliases((weights, state))
            return compiled_update(batch, targets, weights_and_state, self._frozen, self._masks)

        return step

    def _loss(
        self,
        as_batch: _AsBatch,
        arrays: list[Any],
        targets: list[Any],
        weights: Tree,
        frozen: Named,
    ) -> Loss:
        leaves = dict(frozen)
        for path, weight in paths.named(weights).items():
            leaves[path] = weight.astype(jax.dtypes.canonicalize_dtype(self._leaves[path].dtype))
        params = paths.map_at(leaves, lambda path, _: leaves[path], self._params)
        outputs = self._call(params, as_batch(arrays))
        default = loss.relative_error(loading.arrays(outputs), targets, self._scales)
        if self._own_loss is None:
            return default
        value = self._own_loss(outputs, paths.with_arrays(outputs)(targets))
        if jnp.shape(value):
            raise ValueError(f"`loss` must return one number, not the shape {jnp.shape(value)}.")
        return default._replace(value=value)  # The targets are checked all the same.


def _jit_for_each_shape(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Turns `function(as_batch, arrays, *rest)` into a compiled function of `(batch, *rest)`."""

    def build(batch: Tree) -> Callable[..., Any]:
        return jax.jit(functools.partial(function, paths.with_arrays(batch)), **options)

    return data.for_each_shape(build)


def _without_aliases(tree: Tree) -> Tree:
    """An optimizer's first state may hold one array twice, which could not be donated."""
    seen: set[int] = set()

    def distinct(array: Any) -> Any:
        if id(array) in seen:
            return jnp.copy(array)
        seen.add(id(array))
        return array

    return jax.tree.map(distinct, tree)
