"""A model as one flat list of operations on numbered values. `flatten` makes it from a jaxpr."""

import collections
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax.extend import core, source_info_util

from admm.graph import symbols
from admm.graph.axes import Shape
from admm.graph.moves import MOVES, Site

# "either" is our own: its result is one of its operands, as after a branch.
ELEMENTWISE = frozenset(
    "abs acos add add_any and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type "
    "copy cos cosh div either eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite "
    "le log log1p logistic lt max min mul ne neg not or pow reduce_precision rem round rsqrt "
    "select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor".split()
)
PRODUCTS = ("dot_general", "conv_general_dilated")
_SHARDINGS = ("sharding", "out_sharding")


class Op(NamedTuple):
    """One operation: a primitive of JAX, or one of MOVES."""

    name: str
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    equation: core.JaxprEqn  # Where it came from.
    repeats: int = 1  # How many turns of a loop it stands for.
    caller: "Op | None" = None

    @property
    def origin(self) -> core.JaxprEqn:
        """The innermost equation that knows a line of the user's."""
        if self.caller and not source_info_util.summarize(self.equation.source_info):
            return self.caller.origin
        return self.equation

    @property
    def source(self) -> str:
        """The user's file and line."""
        return source_info_util.summarize(self.origin.source_info) or "an unknown line"

    def run(self, *arguments: Any) -> list[Any]:
        if self.name == "copy":
            return list(arguments)
        if self.name in MOVES:
            return [MOVES[self.name].arrays(*arguments, **self.params)]
        # The arguments need not be on the mesh that the model was traced on.
        params = self.params | {name: None for name in _SHARDINGS if name in self.params}
        primitive = self.equation.primitive
        results = primitive.bind(*arguments, **primitive.get_bind_params(params))
        return results if primitive.multiple_results else [results]


class Call(NamedTuple):
    """A call, and the operations from `start` up to `end` that it was inlined as."""

    op: Op
    start: int
    end: int


@dataclasses.dataclass
class Program:
    """Operations in the order in which they run. A value is a number, and indexes `shapes`."""

    runnable: bool  # Otherwise it shows the paths that values can take, and is only for reading.
    loops: bool = False  # Whether a loop over time stays a loop, even if it uses weights.
    calls: dict[int, Call] | None = None  # If kept: around each operation that is inside one.
    ops: list[Op] = dataclasses.field(default_factory=list)
    shapes: list[Shape] = dataclasses.field(default_factory=list)  # Of each value.
    dtypes: list[Any] = dataclasses.field(default_factory=list)
    constants: dict[int, Any] = dataclasses.field(default_factory=dict)
    leaves: dict[str, int] = dataclasses.field(default_factory=dict)  # The value of each path.
    inputs: Sequence[int] = ()
    outputs: Sequence[int] = ()
    output_types: Sequence[Any] = ()
    as_result: Callable[[Sequence[Any]], Any] = list  # Puts the outputs into the model's pytree.
    from_data: set[int] = dataclasses.field(default_factory=set)  # Depend on the inputs.
    from_weights: set[int] = dataclasses.field(default_factory=set)  # Depend on the leaves alone.

    def new_value(self, shape: Shape, dtype: Any) -> int:
        self.shapes.append(tuple(map(symbols.plain, shape)))
        self.dtypes.append(dtype)
        return len(self.shapes) - 1

    def append(self, op: Op) -> Sequence[int]:
        self.ops.append(op)
        if not self.from_data.isdisjoint(op.inputs):
            self.from_data.update(op.outputs)
        elif not self.from_weights.isdisjoint(op.inputs):
            self.from_weights.update(op.outputs)
        return op.outputs

    def run(self, *inputs: Any) -> list[Any]:
        """Computes the outputs of a runnable program that has no leaves."""
        values = self.constants | dict(zip(self.inputs, inputs, strict=True))
        for op in self.ops:
            results = op.run(*(values[x] for x in op.inputs))
            values.update(zip(op.outputs, results, strict=True))
        return [values[x] for x in self.outputs]

    def site(self, op: Op) -> Site:
        return Site(op.params, [self.shapes[x] for x in op.inputs], self.shapes[op.outputs[0]])

    def call_around(self, index: int) -> Call | None:
        return self.calls.get(index) if self.calls else None

    def makers(self) -> dict[int, Op]:
        """Returns the operation that makes each value."""
        return {value: op for op in self.ops for value in op.outputs}

    def readers(self) -> dict[int, list[Op]]:
        """Returns the operations that read each value."""
        readers = collections.defaultdict(list)
        for op in self.ops:
            for value in op.inputs:
                readers[value].append(op)
        return readers

    def needed(self) -> list[int]:
        """Returns the numbers of the operations that the outputs depend on."""
        wanted = set(self.outputs)
        found = []
        for index, op in reversed(list(enumerate(self.ops))):
            if not wanted.isdisjoint(op.outputs):
                wanted.update(op.inputs)
                call = self.call_around(index)
                if call:  # Its derivatives may read all arguments.
                    wanted.update(call.op.inputs)
                found.append(index)
        return found[::-1]
