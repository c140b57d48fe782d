"""From a model to a program: traces it, inlines its calls and unrolls its stacks.

It is a jaxpr interpreter that emits operations instead of computing. Most primitives are kept as
they are. Those in `_RULES` are rewritten, so that no other module has to know them: `jnp.split`
becomes two slices, and a `scan` over three stacked layers becomes three copies of its body.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from admm.common import paths
from admm.common.paths import Tree, is_array
from admm.graph import symbols
from admm.graph.axes import Shape
from admm.graph.calls import ANY_WIDTH, CUSTOM_DERIVATIVES
from admm.graph.program import Call, Op, Program

_CALLS = (
    "jit pjit closed_call core_call remat remat2 checkpoint custom_jvp_call custom_vjp_call "
    "custom_vmap_call"
).split()
_IDENTITIES = "copy copy_p device_put name optimization_barrier reshard sharding_constraint".split()


def flatten(
    apply: Callable[..., Any],
    params: Tree,
    inputs: Sequence[Tree],
    runnable: bool = False,
    loops: bool = False,
    calls: bool = False,
) -> Program:
    """Traces `apply(params, *inputs)` from shapes alone.

    Unless the program must be `runnable`, it shows every path that a value can take: all branches
    of a `cond`, joined by "either", and two turns of a loop that has no stack of weights. With
    `loops`, a runnable program keeps such a loop whole. With `calls`, it keeps what its derivatives
    need.
    """
    given = params, tuple(inputs)
    program, fill = Program(runnable, loops, {} if calls else None), paths.with_arrays(given)

    def on_arrays(*arrays: Any) -> list[Any]:
        tree, arguments = fill(arrays)
        result = apply(tree, *arguments)
        program.as_result = paths.with_arrays(result)
        return list(filter(is_array, jax.tree.leaves(result)))

    jaxpr = jax.make_jaxpr(on_arrays)(*map(_abstract, filter(is_array, jax.tree.leaves(given))))
    program.output_types = jaxpr.out_avals
    values = [_value_like(program, variable) for variable in jaxpr.jaxpr.invars]
    names = [path for path, leaf in paths.named(params).items() if is_array(leaf)]
    program.leaves, program.inputs = dict(zip(names, values, strict=False)), values[len(names) :]
    program.from_weights.update(program.leaves.values())
    program.from_data.update(program.inputs)
    program.outputs = _inline(program, jaxpr, values, repeats=1, caller=None)
    return program


def forget_shardings(program: Program) -> Program:
    """Traces anew the bodies of loops and branches whose types name an explicit sharding.

    `Op.run` drops the sharding of any other operation, so the program then runs on any devices.
    """

    def retraced(param: Any) -> Any:
        if type(param) is tuple:
            return tuple(map(retraced, param))
        if not isinstance(param, core.ClosedJaxpr):
            return param
        if not any(own.sharding.mesh.explicit_axes for own in (*param.in_avals, *param.out_avals)):
            return param
        body = Program(runnable=True)
        body.inputs = [_value_like(body, variable) for variable in param.jaxpr.invars]
        body.outputs = _inline(body, param, body.inputs, repeats=1, caller=None)
        types = (jax.ShapeDtypeStruct(own.shape, own.dtype) for own in param.in_avals)
        return jax.make_jaxpr(forget_shardings(body).run)(*types)

    for index, op in enumerate(program.ops):
        if op.name in ("scan", "while", "cond"):
            program.ops[index] = op._replace(params={k: retraced(v) for k, v in op.params.items()})
    return program


def _abstract(leaf: Any) -> Any:
    # An array's explicit sharding is part of its type, and the model may rely on it.
    known = isinstance(leaf, jax.Array | jax.ShapeDtypeStruct)
    return leaf if known else jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


def _value_like(program: Program, atom: Any) -> int:
    return program.new_value(getattr(atom.aval, "shape", ()), getattr(atom.aval, "dtype", None))


def _inline(
    program: Program, closed: Any, arguments: Sequence[int], repeats: int, caller: Op | None
) -> list[int]:
    """The interpreter's loop. Returns the values of the jaxpr's results."""
    jaxpr = getattr(closed, "jaxpr", closed)

    def constant(atom: Any, array: Any) -> int:
        number = _value_like(program, atom)
        program.constants[number] = array
        return number

    def value(atom: Any) -> int:
        return constant(atom, atom.val) if isinstance(atom, core.Literal) else env[atom]

    env = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, array in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        env[variable] = constant(variable, array)
    for eqn in jaxpr.eqns:
        inputs = tuple(map(value, eqn.invars))
        op = Op(eqn.primitive.name, eqn.params, inputs, (), eqn, repeats, caller)
        env.update(zip(eqn.outvars, _RULES.get(op.name, _keep)(program, op), strict=True))
    return list(map(value, jaxpr.outvars))


# These functions emit moves on behalf of the operation `op`, and return the resulting value.


def _emit(
    program: Program, op: Op, name: str, inputs: Sequence[int], result: Shape, **params: Any
) -> int:
    output = program.new_value(result, program.dtypes[inputs[0]])
    program.append(Op(name, params, tuple(inputs), (output,), op.equation, op.repeats, op.caller))
    return output


def _reshaped(program: Program, op: Op, x: int, shape: Shape, name: str = "reshape") -> int:
    shape = tuple(map(symbols.plain, shape))
    return x if program.shapes[x] == shape else _emit(program, op, name, [x], shape, shape=shape)


def _broadcast_to(program: Program, op: Op, x: int, shape: Shape) -> int:
    return _reshaped(program, op, x, shape, name="broadcast")


def _sliced(program: Program, op: Op, x: int, axis: int, first: int, count: int) -> int:
    shape = program.shapes[x]
    start = tuple(symbols.plain(first) if i == axis else 0 for i in range(len(shape)))
    result = (*shape[:axis], symbols.plain(count), *shape[axis + 1 :])
    stop = tuple(low + n for low, n in zip(start, result, strict=True))
    return _emit(program, op, "slice", [x], result, start=start, stop=stop, step=(1,) * len(shape))


def _indexed(program: Program, op: Op, x: int, axis: int, index: int) -> int:
    shape = program.shapes[x]
    part = _sliced(program, op, x, axis, index, 1)
    return _reshaped(program, op, part, shape[:axis] + shape[axis + 1 :])


def _stacked(program: Program, op: Op, xs: Sequence[int], axis: int) -> int:
    before, after = program.shapes[xs[0]][:axis], program.shapes[xs[0]][axis:]
    parts = [_reshaped(program, op, x, (*before, 1, *after)) for x in xs]
    return _emit(program, op, "concatenate", parts, (*before, len(xs), *after), dimension=axis)


def _either(program: Program, op: Op, *outcomes: Sequence[int]) -> list[int]:
    """Joins several outcomes of `op`, result by result."""
    return [
        xs[0] if len(set(xs)) == 1 else _emit(program, op, "either", xs, program.shapes[xs[0]])
        for xs in zip(*outcomes, strict=True)
    ]


# The rules. Each returns the values of its operation's results.


def _keep(program: Program, op: Op) -> Sequence[int]:
    if not op.equation.outvars:  # Such as a debugging print.
        return ()
    outputs = tuple(_value_like(program, variable) for variable in op.equation.outvars)
    return program.append(op._replace(outputs=outputs))


def _result_shape(op: Op) -> Shape:
    return op.equation.outvars[0].aval.shape  # type: ignore[attr-defined]


def _call(program: Program, op: Op) -> Sequence[int]:
    body = next(op.params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in op.params)
    start = len(program.ops)
    results = _inline(program, body, op.inputs, op.repeats, op)
    if program.calls is None or not (
        op.name in CUSTOM_DERIVATIVES or op.params.get("name") in ANY_WIDTH
    ):
        return results
    # Each result must be the call's own, even where it only hands an argument on.
    results = [_emit(program, op, "copy", [x], program.shapes[x]) for x in results]
    call = Call(op._replace(outputs=tuple(results)), start, len(program.ops))
    program.calls |= dict.fromkeys(range(call.start, call.end), call)
    return results


def _stop_gradient(program: Program, op: Op) -> Sequence[int]:
    return op.inputs if program.calls is None else _keep(program, op)


def _reshape(program: Program, op: Op) -> Sequence[int]:
    x = op.inputs[0]
    if op.name == "reshape" and (order := op.params["dimensions"]):
        shape = tuple(program.shapes[x][i] for i in order)
        x = _emit(program, op, "transpose", [x], shape, permutation=tuple(order))
    return [_reshaped(program, op, x, _result_shape(op))]


def _broadcast_in_dim(program: Program, op: Op) -> Sequence[int]:
    [x], shape = op.inputs, _result_shape(op)
    sizes = dict(zip(op.params["broadcast_dimensions"], program.shapes[x], strict=True))
    if list(sizes) != sorted(sizes):
        return _keep(program, op)
    x = _reshaped(program, op, x, tuple(sizes.get(axis, 1) for axis in range(len(shape))))
    return [_broadcast_to(program, op, x, shape)]


def _tile(program: Program, op: Op) -> Sequence[int]:
    """Puts a new axis before each, and broadcasts it to the number of copies."""
    [x], shape = op.inputs, program.shapes[op.inputs[0]]
    single = tuple(itertools.chain(*((1, n) for n in shape)))
    copies = tuple(itertools.chain(*zip(op.params["reps"], shape, strict=True)))
    x = _broadcast_to(program, op, _reshaped(program, op, x, single), copies)
    return [_reshaped(program, op, x, _result_shape(op))]


def _slice(program: Program, op: Op) -> Sequence[int]:
    start, stop, step = (op.params[key] for key in ("start_indices", "limit_indices", "strides"))
    bounds = {"start": start, "stop": stop, "step": step or (1,) * len(start)}
    return [_emit(program, op, "slice", op.inputs, _result_shape(op), **bounds)]


def _concatenate(program: Program, op: Op) -> Sequence[int]:
    """Drops empty operands, which `jnp.pad` makes from the edges of an axis that it leaves."""
    filled = [x for x in op.inputs if program.shapes[x][op.params["dimension"]] != 0] or op.inputs[
        :1
    ]
    return filled if len(filled) == 1 else _keep(program, op._replace(inputs=tuple(filled)))


def _split(program: Program, op: Op) -> Sequence[int]:
    sizes = op.params["sizes"]
    spans = zip(np.cumsum([0, *sizes]), sizes, strict=False)
    return [_sliced(program, op, op.inputs[0], op.params["axis"], *span) for span in spans]


def _unstack(program: Program, op: Op) -> Sequence[int]:
    [x], axis = op.inputs, op.params["axis"]
    return [_indexed(program, op, x, axis, i) for i in range(program.shapes[x][axis])]


def scan_operands(op: Op) -> tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...]]:
    """Returns a scan's constants, its first carry, and the stacks that it goes through."""
    if "ft_in" in op.params:  # Newer releases of JAX.
        fixed, carried, _ = map(len, op.params["ft_in"].unpack())
    else:
        fixed, carried = op.params["num_consts"], op.params["num_carry"]
    return op.inputs[:fixed], op.inputs[fixed : fixed + carried], op.inputs[fixed + carried :]


def _scan(program: Program, op: Op) -> Sequence[int]:
    """Unrolls a scan over layers. Of one over time, a program for reading has just two turns."""
    fixed, carry, stacks = scan_operands(op)
    length = op.params["length"]
    # To be run, a recurrent layer must meet each of its inputs.
    read = op.inputs if program.runnable and not program.loops else stacks
    if symbols.is_symbolic(length):
        return _keep(program, op)
    unrolled = not program.from_weights.isdisjoint(read) or (length < 3 and not program.loops)
    if not length or (program.runnable and not unrolled):
        return _keep(program, op)

    repeats = dict.fromkeys(range(length), 1) if unrolled else {0: 1, 1: length - 1}
    emitted = {}
    for turn in sorted(repeats, reverse=op.params["reverse"]):
        arguments = [*fixed, *carry, *(_indexed(program, op, x, 0, turn) for x in stacks)]
        results = _inline(program, op.params["jaxpr"], arguments, op.repeats * repeats[turn], op)
        carry, emitted[turn] = tuple(results[: len(carry)]), results[len(carry) :]
    if unrolled:
        columns = zip(*(emitted[turn] for turn in range(length)), strict=True)
        return [*carry, *(_stacked(program, op, column, 0) for column in columns)]
    rows = [_stacked(program, op, [y], 0) for y in _either(program, op, *emitted.values())]
    return [
        *carry,
        *(_broadcast_to(program, op, y, (length, *program.shapes[y][1:])) for y in rows),
    ]


def _while(program: Program, op: Op) -> Sequence[int]:
    """The second turn shows what the body does with its own results, and counts no operations."""
    if program.runnable:
        return _keep(program, op)
    rest = op.inputs[op.params["cond_nconsts"] :]
    fixed, carry = rest[: op.params["body_nconsts"]], rest[op.params["body_nconsts"] :]
    once = _inline(program, op.params["body_jaxpr"], [*fixed, *carry], op.repeats, op)
    twice = _inline(program, op.params["body_jaxpr"], [*fixed, *once], 0, op)
    return _either(program, op, carry, once, twice)


def _cond(program: Program, op: Op) -> Sequence[int]:
    branches = op.params["branches"]
    if platforms := op.params.get("branches_platforms"):  # The same function, in several ways.
        branches = [branches[platforms.index(None) if None in platforms else 0]]
    elif program.runnable:
        return _keep(program, op)
    outcomes = [_inline(program, branch, op.inputs[1:], op.repeats, op) for branch in branches]
    return _either(program, op, *outcomes)


_RULES: dict[str, Callable[[Program, Op], Sequence[int]]] = {
    **dict.fromkeys(_CALLS, _call),
    **dict.fromkeys(_IDENTITIES, lambda _, op: op.inputs),
    "stop_gradient": _stop_gradient,
    "reshape": _reshape,
    "squeeze": _reshape,
    "broadcast_in_dim": _broadcast_in_dim,
    "tile": _tile,
    "slice": _slice,
    "concatenate": _concatenate,
    "split": _split,
    "unstack": _unstack,
    "stack": lambda program, op: [_stacked(program, op, op.inputs, op.params["axis"])],
    "scan": _scan,
    "while": _while,
    "cond": _cond,
}
