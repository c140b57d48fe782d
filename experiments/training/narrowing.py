"""Training only the units that are left, as `admm.shrink` runs them.

The run's state keeps its full shapes. It is narrowed for each chunk of steps, and widened again.
If the second of three hidden units is dead in a network of shape 2 → 3 → 1, its `Units` are

  "fc1/kernel": [[True, True], [True, False, True]]     narrowed from (2, 3) to (2, 2)
  "fc1/bias":   [[True, False, True]]                   from (3,) to (2,)
  "fc2/kernel": [[True, False, True], [True]]           from (3, 1) to (2, 1)
"""

import functools
import math
from collections.abc import Container
from typing import Any

import jax
import numpy as np

import admm
from admm import extend
from admm.extend import Named, Tree
from experiments.host import cluster
from experiments.task import PureModel, Task, Variables, first

# For each leaf of a model's variables, a mask of the indices that are left along each axis. As in
# the files of weights, the paths have no "params/": "conv/kernel", but "batch_stats/norm/mean".
Units = dict[str, list[np.ndarray]]

# Of its layer's largest weight. Below this, Adam only jitters a weight that the loss has let go.
_FADED = 0.01
# A narrower model is compiled anew, which a smaller gain would not repay.
_MOST_LEFT = 0.8


def whole(variables: Variables) -> Units:
    """Returns the units of a model in which all are alive."""
    units = {}
    for path, leaf in extend.named(variables).items():
        if leaf.ndim:
            units[_key(path)] = [np.ones(size, bool) for size in leaf.shape]
    return units


def narrowed(
    task: Task,
    variables: Variables,
    masks: Named,
    units: Units,
    clear: bool,
) -> tuple[Tree, Units]:
    """Gives up the units that a cut has left dead, unless that would change the model's outputs.

    Args:
      task: the model, and its examples, of which a few are used.
      variables: the model's variables, after the cut.
      masks: the weights that the cut kept, by path in the parameters.
      units: those that were alive before it.
      clear: whether the weights of dead units become zero. Their biases always do.

    Returns:
      The parameters, in their full shapes, and the units that are left.
    """
    variables, before = cluster.to_host((variables, units))
    after = find(task, variables, masks, before)
    if not _is_exact(task, variables, after):
        return variables["params"], before
    to_clear = {path: axes for path, axes in after.items() if clear or len(axes) == 1}
    return cleared(variables["params"], to_clear), after


def shed(task: Task, variables: Variables, units: Units) -> tuple[Tree, Units]:
    """As `narrowed`, without a cut: a weight counts as gone once it has faded."""
    params, before = cluster.to_host((variables["params"], units))
    masks = {}
    for path, w in extend.named(params).items():
        if w.ndim > 1:
            masks[path] = abs(w) > _FADED * abs(w).max()
    after = find(task, variables, masks, before)
    if _entries_left(params, after) > _MOST_LEFT * _entries_left(params, before):
        return variables["params"], units
    return narrowed(task, variables, masks, units, clear=True)


def find(task: Task, variables: Variables, masks: Named, before: Units) -> Units:
    """Returns the units of `before` that `admm.shrink` keeps, whatever the weights in `masks` are.

    A unit is dead if the masks hold all that writes it at zero, or all that could read it.
    """
    masks = cluster.to_host(masks)
    may_be_nonzero = jax.tree.map(lambda leaf: np.ones(leaf.shape, bool), variables)
    may_be_nonzero["params"] = extend.map_at(
        _paths_in(variables["params"], before),
        lambda path, _: _box(before[path]) & masks.get(path, True),
        may_be_nonzero["params"],
    )
    inputs = task.prepare(first(2, task.train[0]))
    kept = extend.kept_if_nonzero(task.functions.apply, may_be_nonzero, inputs)

    after = dict(before)
    for path, axes in kept.items():
        # Each axis has a mask for each slice of a stack. All slices keep what any of them needs.
        needed = [by_slice.any(axis=0) for by_slice in axes]
        after[_key(path)] = [old & new for old, new in zip(before[_key(path)], needed, strict=True)]
    return after


def cleared(params: Tree, units: Units) -> Tree:
    """Zeroes the entries of dead units, in the parameters or in arrays that have their paths."""
    units = cluster.to_host(units)
    return admm.apply_masks(params, {path: _box(units[path]) for path in _paths_in(params, units)})


def applied(model: PureModel, units: Units) -> PureModel:
    """Returns the model's functions for the narrow variables."""

    def narrow(full_apply: Any, variables: Variables, inputs: Tree) -> Any:
        kept = {}
        for path, axes in _units_in(variables, units).items():
            kept[path] = [alive[None] for alive in axes]  # One mask for all slices of a stack.
        # The statistics that training returns are narrow too.
        return extend.narrowed(full_apply, kept, fixed_outputs=False)(variables, inputs)

    def train(variables: Variables, inputs: Tree, key: jax.Array) -> Any:
        return narrow(functools.partial(model.in_training, key=key), variables, inputs)

    return model._replace(apply=functools.partial(narrow, model.apply), train=train)


def gather(tree: Tree, units: Units) -> Tree:
    """Narrows the variables in `tree`, and all that is kept for each of them, such as Z and U."""
    indices = _indices_in(tree, units)
    return extend.map_at(indices, lambda path, leaf: leaf[indices[path]], tree)


def scatter(tree: Tree, narrow: Tree, units: Units) -> Tree:
    """Undoes `gather`: widens `narrow`, with the entries of dead units as they are in `tree`."""
    indices = _indices_in(tree, units)
    full = extend.named(tree)
    return extend.map_at(indices, lambda path, leaf: full[path].at[indices[path]].set(leaf), narrow)


def suits(opt_state: Tree, params: Tree) -> bool:
    """Tells whether `gather` can narrow an optimizer's state, as it cannot Adafactor's.

    Each of its arrays must be a scalar, or have the path and the shape of a parameter.
    """
    shapes = {path: leaf.shape for path, leaf in extend.named(params).items()}
    return all(
        not leaf.ndim or leaf.shape == shapes.get(_longest_ending(path, shapes))
        for path, leaf in extend.named(opt_state).items()
    )


def _is_exact(task: Task, variables: Variables, units: Units) -> bool:
    """Tells whether the narrow model can be trained, and gives the full one's outputs.

    A model may need more channels in training, and a faded weight may still matter.
    """
    if not all(alive.any() for alive in jax.tree.leaves(units)):
        return False
    inputs = task.prepare(first(8, task.train[0]))
    model = applied(task.functions, units)
    narrow_variables = gather(variables, units)
    try:
        jax.eval_shape(model.in_training, narrow_variables, inputs, jax.random.key(0))
        narrow_outputs = jax.jit(model.apply)(narrow_variables, inputs)
    except ValueError:
        return False
    full_outputs = jax.jit(task.functions.apply)(variables, inputs)

    def agree(narrow: jax.Array, full: jax.Array) -> bool:
        tolerance = 1e-3 * math.sqrt(np.square(full).mean())
        return narrow.shape == full.shape and np.allclose(narrow, full, atol=tolerance)

    return jax.tree.all(jax.tree.map(agree, narrow_outputs, full_outputs))


def _key(path_in_variables: str) -> str:
    return path_in_variables.removeprefix("params/")


def _paths_in(params: Tree, units: Units) -> list[str]:
    return [path for path in extend.named(params) if path in units]


def _box(axes: list[np.ndarray]) -> np.ndarray:
    """Marks the entries of a leaf that are left: those whose index is alive along every axis."""
    return functools.reduce(np.logical_and.outer, axes)


def _entries_left(params: Tree, units: Units) -> int:
    return sum(int(_box(units[path]).sum()) for path in _paths_in(params, units))


def _indices_in(tree: Tree, units: Units) -> dict[str, tuple[np.ndarray, ...]]:
    return {path: np.ix_(*axes) for path, axes in _units_in(tree, units).items()}


def _units_in(tree: Tree, units: Units) -> Units:
    """Returns the units of each array in `tree` that belongs to a variable, by its path there.

    The path of such an array ends with its variable's, as "opt_state/0/mu/fc1/kernel" and
    "dual/z/fc1/kernel" do. The longest ending counts. Scalars, such as ρ, have no units.
    """
    found = {}
    for path, leaf in extend.named(tree).items():
        owner = _longest_ending(path, units)
        if owner and np.ndim(leaf):
            found[path] = units[owner]
    return found


def _longest_ending(path: str, known: Container[str]) -> str:
    parts = path.split("/")
    endings = ("/".join(parts[start:]) for start in range(len(parts)))
    return next((ending for ending in endings if ending in known), "")
