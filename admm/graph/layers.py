"""`trace`, and its result: what a model does with each of its leaves."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from admm.common import paths
from admm.common.paths import Named, Tree
from admm.common.tables import format_table
from admm.graph import roles
from admm.graph.axes import Axes
from admm.graph.channels import Ties, tie_outputs
from admm.graph.dimensions import Dimensions
from admm.graph.flatten import flatten
from admm.graph.linking import find_dimensions
from admm.graph.removable import Removable, find_removable
from admm.graph.roles import Leaf, Reading
from admm.interop import flax


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Layers:
    """What `trace` returns, to be passed on as `layers=`.

    It holds no arrays, so it can be an argument of a jitted function. It prints as a table of each
    leaf's role and axes. Its attributes are not part of the stable interface.

    Example:
      >>> isinstance(admm.trace(jnp.matmul, jnp.ones((3, 4)), jnp.ones((4, 1))), admm.Layers)
      True
    """

    reading: Reading

    def __post_init__(self) -> None:
        if all(leaf.role == "unused" for leaf in self.reading.leaves.values()):
            raise ValueError(
                "`apply` uses no leaf of `params` on its inputs. It must take the weights from its "
                "first argument, not from a model that it closes over."
            )

    @functools.cached_property
    def dimensions(self) -> Dimensions:
        """The analysis of channels. It is made when a budget first needs it."""
        return find_dimensions(self.reading.program)

    @functools.cached_property
    def ties(self) -> Ties:
        """A channel for each output of each layer."""
        return tie_outputs(self.reading, self.dimensions)

    @functools.cached_property
    def removable(self) -> Removable:
        """The channels and heads that `shrink` could take out, if no layer is excluded."""
        return find_removable(self.reading, self.dimensions)

    def with_uses(self, uses: Mapping[str, float]) -> "Layers":
        """Returns a copy in which an example meets each weight of these leaves so many times."""
        leaves = self.reading.leaves
        changed = {path: leaves[path]._replace(uses=count) for path, count in uses.items()}
        return Layers(self.reading._replace(leaves=leaves | changed))

    def traced_path(self, path: str) -> str:
        """Flax's variables may have been traced, and their parameters pruned, or the reverse."""
        spellings = (path, flax.PARAMS + path, path.removeprefix(flax.PARAMS))
        for spelling in spellings:
            if spelling in self.reading.leaves:
                return spelling
        return path

    def of(self, leaves: Named) -> dict[str, Leaf]:
        """Looks up the floating-point leaves of a tree, and checks that it is the traced one."""
        found = {}
        for path, array in leaves.items():
            leaf = self.reading.leaves.get(self.traced_path(path))
            if not paths.is_floating(array) or (leaf is None and array.ndim < 2):
                continue
            if leaf is None or leaf.shape != tuple(array.shape):
                raise ValueError(
                    f"{path} has shape {array.shape}, but is {leaf.shape if leaf else 'absent'} in "
                    "`layers`. Give admm.trace the same tree."
                )
            found[path] = leaf
        return found

    def __repr__(self) -> str:
        rows = [["Leaf", "Shape", "Role", "Inputs", "Outputs", "Stack"]]
        for path, leaf in self.reading.leaves.items():
            role = f"{leaf.role} ({leaf.obstacle})" if leaf.obstacle else leaf.role
            sizes = [_describe_axes(leaf, kind) for kind in ("input", "output", "stack")]
            rows.append([path, "×".join(map(str, leaf.shape)), role, *sizes])
        return format_table(rows)


def trace(apply: Callable[..., Any], params: Tree, *example_inputs: Tree) -> Layers:
    """Reads what `apply(params, *example_inputs)` does with each leaf, from shapes alone.

    Args:
      apply: any pure function. Trace the model as it is evaluated.
      params: any pytree. Arrays may be `jax.ShapeDtypeStruct`s, here and in the inputs.
      *example_inputs: the other arguments of `apply`, with a leading batch axis.

    Returns:
      `Layers`, to be passed to other functions as `layers=`.

    Example:
      >>> params = {"w": jnp.ones((4, 3)), "b": jnp.ones(4)}
      >>> admm.trace(lambda p, x: x @ p["w"].T + p["b"], params, jnp.ones((1, 3)))
      Leaf  Shape  Role    Inputs       Outputs      Stack
      b     4      bias
      w     4×3    matrix  3 on axis 1  4 on axis 0
    """
    program = flatten(apply, params, example_inputs)
    # Only plain numbers are kept: arrays may be large, or belong to an enclosing `jit`.
    program.constants = {
        value: float(constant)
        for value, constant in program.constants.items()
        if _is_plain_number(constant)
    }
    return Layers(roles.read(program))


def slice_names(path: str, axes: Axes | None) -> list[str]:
    """Names the layers in a leaf: "blocks/fc/kernel[0]" and so on, if it is a stack."""
    count = axes.size("stack") if axes else 1
    return [path] if count == 1 else [f"{path}[{i}]" for i in range(count)]


def _is_plain_number(value: Any) -> bool:
    on_host = isinstance(value, int | float | np.number | np.ndarray)
    return on_host and np.ndim(value) == 0 and np.isrealobj(value)


def _describe_axes(leaf: Leaf, kind: str) -> str:
    """Says how many inputs, say, there are, and along which of the leaf's own axes."""
    if leaf.axes is None:
        return ""
    if leaf.axes.size(kind) == 1:
        return "" if kind == "stack" else "1"
    return f"{leaf.axes.size(kind)} on axis {', '.join(map(str, leaf.axes_with(kind)))}"
