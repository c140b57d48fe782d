"""The model that `distill` trains: its loss on a batch, which leaves learn, and one update.

The default loss is the mean, over the model's outputs y, of ‖y − t‖² / ‖t‖². The size ‖t‖² of each
target comes from the held-out batches, so it is the same in every step.

Models rule out a class or a position by giving it a logit such as −∞ or −1e9. Such an entry is a
mask, and no value to be learnt. It is left out, provided that the student masks it too.
"""

import functools
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from admm.common import meshes, paths
from admm.common.paths import Named, Tree
from admm.distillation.targets import for_each_shape
from admm.graph import batches as loading
from admm.graph import roles
from admm.interop import pytorch

_MAY_BE_A_MASK, _IS_A_MASK = 1e8, 1e30
_GAP = 1e4  # A mask is at least so many times as large as the usual values beside it.

_AsBatch = Callable[[Iterable[Any]], Tree]  # Puts a batch's arrays back into its structure.


class TargetScale(NamedTuple):
    """The sizes of one output's targets."""

    root_mean_square: float  # Of the entries that are not masks.
    smallest_mask: float


class BatchLoss(NamedTuple):
    value: Any
    invalid_targets: Any  # How many are NaN, or masks that the student does not share.


def target_scales(held_out_targets: Sequence[Sequence[Any]]) -> list[TargetScale]:
    """Returns a `TargetScale` for each output, from its targets in all held-out batches."""
    found = []
    value_counts = []  # Of each target in floats.
    for arrays in zip(*held_out_targets, strict=True):
        sizes = np.abs(np.concatenate([np.asarray(x, np.float64).ravel() for x in arrays]))
        if np.isnan(sizes).any():
            raise ValueError("The teacher's outputs hold NaN.")
        smallest_mask = _smallest_mask(sizes)
        values = sizes[sizes < smallest_mask]
        found.append(TargetScale(_root_mean_square(values) or 1.0, smallest_mask))
        if paths.is_floating(arrays[0]):
            value_counts.append(values.size)
    if value_counts and not any(value_counts):
        raise ValueError("The teacher's outputs are all infinite or masked, which teaches nothing.")
    return found


def _smallest_mask(sizes: np.ndarray) -> float:
    """Masks repeat a few numbers. Real large values, such as sums of money, mostly differ."""
    large = sizes[(sizes >= _MAY_BE_A_MASK) & (sizes < _IS_A_MASK)]
    if len(np.unique(large)) > max(len(large) / 2, 1):
        return _IS_A_MASK
    return max(_MAY_BE_A_MASK, _GAP * _root_mean_square(sizes[sizes < _MAY_BE_A_MASK]))


def _root_mean_square(values: np.ndarray) -> float:
    return math.sqrt(np.mean(values**2)) if values.size else 0.0


def _relative_error(pairs: Sequence[tuple[Any, Any, TargetScale]]) -> BatchLoss:
    """Takes each output with its target. Those that are not floats, as an argmax, do not count."""
    output_shapes = [output.shape for output, _, _ in pairs]
    target_shapes = [target.shape for _, target, _ in pairs]
    if output_shapes != target_shapes:
        raise ValueError(
            f"`apply` returns arrays of shapes {output_shapes}, but the teacher {target_shapes}."
        )
    losses = []
    for output, target, scale in pairs:
        if paths.is_floating(output) and output.size:
            losses.append(_loss_of_one_output(output, jnp.asarray(target), scale))
    mean = sum(loss.value for loss in losses) / max(len(losses), 1)
    return BatchLoss(mean, sum(loss.invalid_targets for loss in losses))


def _loss_of_one_output(output: Any, target: Any, scale: TargetScale) -> BatchLoss:
    def loss(y: Any, t: Any) -> BatchLoss:
        y = _float32_copy(y)
        t = _float32_copy(t)
        is_value = jnp.abs(t) < scale.smallest_mask
        # Where the student has diverged to NaN, the comparison is false: the teacher is not blamed.
        is_invalid = jnp.isnan(t) | (~is_value & (jnp.sign(t) * y < _MAY_BE_A_MASK))
        relative = jnp.where(is_value, y - t, 0) / scale.root_mean_square
        return BatchLoss(jnp.mean(relative**2), jnp.sum(is_invalid))

    return meshes.sharded_like(BatchLoss(0.0, 0), loss, output, target)


def check_targets(loss: BatchLoss, where: str) -> None:
    if loss.invalid_targets:
        raise ValueError(
            f"For {where}, {int(loss.invalid_targets)} of the teacher's outputs are NaN, infinite "
            "or a mask such as -1e9. Those cannot be learnt. A mask is left out only if `apply` "
            "masks the same entry."
        )


def _float32_copy(x: Any) -> jax.Array:
    """Returns a copy, which may be donated."""
    return jnp.array(x, jnp.promote_types(jax.dtypes.canonicalize_dtype(x.dtype), "float32"))


# The student.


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
        scales: list[TargetScale],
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
            return _float32_copy(leaf) if path in self._trainable else None

        return paths.map_at(self._leaves, start, self._params)

    def as_params(self, weights: Tree) -> Tree:
        """Returns a tree like the one that the user gave. Later steps do not overwrite it."""
        trained = paths.named(weights)

        def like_the_original(path: str, original: Any) -> Any:
            return meshes.placed_like(np.array(trained[path], original.dtype), original)

        return paths.map_at(trained, like_the_original, self._params)

    def loss(self, batch: Tree, targets: list[Any], weights: Tree) -> BatchLoss:
        return self._compiled_loss(batch, targets, weights, self._frozen)

    def make_step(
        self, optimizer: optax.GradientTransformationExtraArgs, unmasked: set[str]
    ) -> Callable[..., Any]:
        """Returns `step(batch, targets, weights, state)`, which gives `(weights, state), loss`.

        The step takes over the memory of the weights and of the optimizer's state that it gets.
        The gradient is 0 at the pruned weights, except in the leaves `unmasked`.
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

            def loss_at(weights: Tree) -> BatchLoss:
                return self._loss(as_batch, arrays, targets, weights, frozen)

            def masked(tree: Tree, leaves: Collection[str]) -> Tree:
                return paths.map_at(leaves, lambda path, x: jnp.where(masks[path], x, 0), tree)

            (value, invalid_targets), gradient = jax.value_and_grad(loss_at, has_aux=True)(weights)
            gradient = masked(gradient, masks.keys() - unmasked)
            # A line search needs the three keywords. Other optimizers ignore them.
            updates, state = optimizer.update(
                gradient,
                state,
                weights,
                value=value,
                grad=gradient,
                value_fn=lambda w: loss_at(w).value,
            )
            updates = pytorch.hold_buffers(updates, weights)
            weights = masked(optax.apply_updates(weights, updates), masks)
            return (weights, state), BatchLoss(value, invalid_targets)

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
    ) -> BatchLoss:
        leaves = dict(frozen)
        for path, weight in paths.named(weights).items():
            leaves[path] = weight.astype(jax.dtypes.canonicalize_dtype(self._leaves[path].dtype))
        params = paths.map_at(leaves, lambda path, _: leaves[path], self._params)
        outputs = self._call(params, as_batch(arrays))
        pairs = list(zip(loading.arrays(outputs), targets, self._scales, strict=True))
        if self._own_loss is None:
            return _relative_error(pairs)

        value = self._own_loss(outputs, paths.with_arrays(outputs)(targets))
        if jnp.shape(value):
            raise ValueError(f"`loss` must return one number, not the shape {jnp.shape(value)}.")
        # Targets in floats are checked all the same. Labels are left to the loss that reads them.
        in_floats = [(y, t, scale) for y, t, scale in pairs if paths.is_floating(t)]
        return BatchLoss(value, _relative_error(in_floats).invalid_targets)


def _jit_for_each_shape(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Turns `function(as_batch, arrays, *rest)` into a compiled function of `(batch, *rest)`."""

    def build(batch: Tree) -> Callable[..., Any]:
        return jax.jit(functools.partial(function, paths.with_arrays(batch)), **options)

    return for_each_shape(build)


def _without_aliases(tree: Tree) -> Tree:
    """An optimizer's first state may hold one array twice, which could not be donated."""
    seen: set[int] = set()

    def distinct(array: Any) -> Any:
        if id(array) in seen:
            return jnp.copy(array)
        seen.add(id(array))
        return array

    return jax.tree.map(distinct, tree)
