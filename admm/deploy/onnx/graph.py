"""ONNX operators as plain data, from which the file is written at the end.

A node only points at its operands, and the file holds only what the outputs need. So a rule may
build a node just to compare it with another, and drop it at no cost.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from admm.graph import symbols
from admm.graph.axes import Shape

_LARGEST_SHARED_CONSTANT = 16  # Equal constants up to this size are stored once.


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """An operator and its one result. Two nodes are equal only if they are the same object."""

    operator: str
    inputs: tuple["Tensor", ...] = ()
    attributes: Mapping[str, Any] = dataclasses.field(default_factory=dict)


Tensor = Node | np.ndarray


class Mean(NamedTuple):
    """A node that averages, and how many numbers go into each of its results."""

    node: Node
    terms: int


class OnnxGraph:
    """Makes nodes. The same operator on the same operands gives the same node.

    Attributes:
      free_sizes: for each name such as "tokens", an input and an axis of it that has this size.
      reshaped_from: for each Reshape, the shape of its operand.
      mean_of_sum: for each sum of a fixed number of floats, the mean of the same numbers. JAX
        writes a mean as a sum and a division, where ONNX has one operator.
      averaged_terms: for each ReduceMean, how many numbers go into each of its results.
      shared: the nodes that have several readers, so that nothing may be folded into them.
    """

    def __init__(self) -> None:
        self.free_sizes: dict[str, tuple[Node, int]] = {}
        self.reshaped_from: dict[Node, Shape] = {}
        self.mean_of_sum: dict[Node, Mean] = {}
        self.averaged_terms: dict[Node, int] = {}
        self.shared: set[Node] = set()
        self._nodes: dict[Hashable, Node] = {}
        self._constants: dict[Hashable, np.ndarray] = {}

    def add(self, operator: str, *operands: Any, **attributes: Any) -> Node:
        """An operand may be a node or an array. Python's ints become int64, and floats float32."""
        inputs = tuple(x if isinstance(x, Node) else self._constant(x) for x in operands)
        key = operator, tuple(map(id, inputs)), repr(attributes)
        return self._nodes.setdefault(key, Node(operator, inputs, attributes))

    def cast(self, x: Tensor, dtype: Any) -> Tensor:
        if isinstance(x, np.ndarray):
            return x.astype(dtype)
        return self.add("Cast", x, to=np.dtype(dtype))

    def convert(self, x: Tensor, old_dtype: Any, new_dtype: Any) -> Tensor:
        """Casts a tensor, unless it has the new dtype already."""
        return x if old_dtype == new_dtype else self.cast(x, new_dtype)

    def integers(self, sizes: Sequence[Any]) -> Tensor:
        """Returns a vector of sizes. Free ones are computed from the shapes of the inputs."""
        if not symbols.is_symbolic(*sizes):
            return np.array(sizes, np.int64)
        if len(sizes) == 1:
            return self._free_size(sizes[0])
        parts = [self._free_size(size) if symbols.is_symbolic(size) else [size] for size in sizes]
        return self.add("Concat", *parts, axis=0)

    def reshape(self, x: Tensor, before: Shape, after: Shape) -> Tensor:
        """Reshapes a tensor, if possible with a constant for its new shape.

        In ONNX, 0 repeats the old size at that place, and −1 takes what is left. So from
        [batch, tokens, 4, 16] to [batch, 4 * tokens, 16], the new shape is [0, −1, 16].
        """
        if before == after:
            return x
        if isinstance(x, np.ndarray):
            return x.reshape(after)
        sizes = list(after)
        for axis, (old_size, new_size) in enumerate(zip(before, after, strict=False)):
            if symbols.is_symbolic(new_size) and new_size == old_size:
                sizes[axis] = 0
        free_axes = [axis for axis, size in enumerate(sizes) if symbols.is_symbolic(size)]
        if len(free_axes) == 1:
            sizes[free_axes[0]] = -1
        node = self.add("Reshape", x, self.integers(sizes))
        self.reshaped_from[node] = before
        return node

    def _free_size(self, size: Any) -> Node:
        """Computes a formula such as `2*tokens + 1`, as a vector of one integer."""

        def variable(name: str) -> Node:
            if name not in self.free_sizes:
                raise ValueError(f"`shapes` must give {name} alone as the size of some axis.")
            source, axis = self.free_sizes[name]
            return self.add("Gather", self.add("Shape", source), [axis])

        def floor_divide(a: Any, b: Any) -> Node:
            # Div rounds towards zero, so the remainder is taken off first.
            return self.add("Div", self.add("Sub", a, self.add("Mod", a, b)), b)

        rules: dict[str, Callable[..., Any]] = {
            "number": lambda number: [number],
            "variable": variable,
            "floordiv": floor_divide,
        }
        for name in ("add", "sub", "mul", "mod", "max", "min"):
            rules[name] = functools.partial(self.add, name.title())
        return symbols.evaluate(size, rules)

    def _constant(self, value: Any) -> np.ndarray:
        array = np.asarray(value, np.int64 if isinstance(value, list | tuple | int) else None)
        if array.dtype == np.float64:
            array = array.astype(np.float32)
        if array.size > _LARGEST_SHARED_CONSTANT:
            return array
        return self._constants.setdefault((array.dtype, array.shape, array.tobytes()), array)


def wide_dtype(dtype: Any) -> Any:
    """Returns the dtype to compute in. Runtimes have few kernels but for these three.

    A cast back to a narrow integer keeps the low bits, so that arithmetic wraps as it does in JAX.
    """
    if jnp.issubdtype(dtype, jnp.floating):
        return np.float32
    return np.int32 if dtype == np.int32 else np.int64
