"""From a model to a program: traces it, inlines its calls and unrolls its stacks.

It is a jaxpr interpreter that emits operations instead of computing. Most primitives are kept as
they are. Those in `_RULES` are rewritten, so that no other module has to know them: `jnp.split`
becomes two slices, and a `scan` over three stacked layers becomes three copies of its body.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

from admm.common import paths, tensors
from admm.common.paths import Tree, is_array
from admm.graph import symbols
from admm.graph.axes import Shape
from admm.graph.program import Call, Op, Program
from admm.interop import first_inputs

_CALLS = (
    "jit pjit closed_call core_call remat remat2 checkpoint custom_jvp_call custom_vjp_call "
    "custom_vmap_call"
).split()
_IDENTITIES = "copy copy_p device_put name optimization_barrier reshard sharding_constraint".split()

# Two kinds of call hold more than their jaxpr shows, so `shrink` must keep them as calls.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
ANY_WIDTH: dict[str, Callable[..., Any]] = {}  # By the name that their calls have in a jaxpr.


def flatten(
    apply: Callable[..., Any],
    params: Tree,
    inputs: Sequence[Tree],
    runnable: bool = False,
    loops: bool = False,
    calls: bool = False,
) -> Program:
    """Traces `apply(params, *inputs)` from shapes alone.

    Args:
      runnable: if false, the program is only for reading, and shows every path that a value can
        take: all branches of a `cond`, joined by "either", and two turns of a loop over time.
      loops: whether a runnable program keeps a loop over time whole, even if it uses weights.
      calls: whether it keeps the calls that its derivatives need.
    """
    params, inputs = map(tensors.as_arrays, (params, tuple(inputs)))
    program = Program(runnable, loops, {} if calls else None)
    # Only arrays are traced. Any other leaf, such as a flag, reaches `apply` as it is.
    with_arrays = paths.with_arrays((params, inputs))

    def on_arrays(*arrays: Any) -> list[Any]:
        tree, arguments = with_arrays(arrays)
        result = apply(tree, *arguments)
        program.as_result = paths.with_arrays(result)
        return list(filter(is_array, jax.tree.leaves(result)))

    types = [_abstract(leaf) for leaf in jax.tree.leaves((params, inputs)) if is_array(leaf)]
    with first_inputs.offered(apply, params, inputs):
        jaxpr = jax.make_jaxpr(on_arrays)(*types)
    program.output_types = jaxpr.out_avals
    values = [_value_like(program, variable) for variable in jaxpr.jaxpr.invars]
    leaf_paths = [path for path, leaf in paths.named(params).items() if is_array(leaf)]
    program.leaves = dict(zip(leaf_paths, values, strict=False))
    program.inputs = values[len(leaf_paths) :]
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
        avals = (*param.in_avals, *param.out_avals)
        if not any(aval.sharding.mesh.explicit_axes for aval in avals):
            return param
        body = Program(runnable=True)
        body.inputs = [_value_like(body, variable) for variable in param.jaxpr.invars]
        body.outputs = _inline(body, param, body.inputs, repeats=1, caller=None)
        types = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in param.in_avals)
        return jax.make_jaxpr(forget_shardings(body).run)(*types)

    for index, op in enumerate(program.ops):
        if op.name in ("scan", "while", "cond"):
            params = {name: retraced(param) for name, param in op.params.items()}
            program.ops[index] = op._replace(params=params)
    return program


def any_width(function: Callable[..., Any]) -> Callable[..., Any]:
    """Marks a function that `shrink` is to call anew, with the narrower arrays.

    It can then choose its method by their widths. It must work for any widths, and return one
    array. Its positional arguments are arrays, and its keywords are settings that `repr` spells.
    """

    @functools.cache
    def as_call(**settings: Any) -> Callable[..., Any]:
        def call(*arrays: Any) -> Any:
            return function(*arrays, **settings)

        call.__name__ = f"{function.__module__}.{function.__qualname__}{sorted(settings.items())}"
        ANY_WIDTH[call.__name__] = jax.jit(call)
        return ANY_WIDTH[call.__name__]

    return functools.wraps(function)(lambda *arrays, **settings: as_call(**settings)(*arrays))


def _abstract(leaf: Any) -> Any:
    # An array's explicit sharding is part of its type, and the model may rely on it.
    if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct):
        return leaf
    return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))


def _value_like(program: Program, atom: Any) -> int:
    return program.new_value(getattr(atom.aval, "shape", ()), getattr(atom.aval, "dtype", None))


def _inline(
    program: Program, closed: Any, arguments: Sequence[int], repeats: int, caller: Op | None
) -> list[int]:
    """The interpreter's loop. Returns the values of the jaxpr's results.

    Args:
      closed: a jaxpr, with or without its constants.
      arguments: the values of its inputs.
      repeats: how many turns of a loop this one pass through it stands for.
      caller: the operation whose body it is.
    """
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
        rule = _RULES.get(op.name, _keep)
        env.update(zip(eqn.outvars, rule(program, op), strict=True))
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
    if program.shapes[x] == shape:
        return x
    return _emit(program, op, name, [x], shape, shape=shape)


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
    results = []
    for candidates in zip(*outcomes, strict=True):
        result = candidates[0]
        if len(set(candidates)) > 1:
            result = _emit(program, op, "either", candidates, program.shapes[result])
        results.append(result)
    return results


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
    must_stay = op.name in _CUSTOM_DERIVATIVES or op.params.get("name") in ANY_WIDTH
    if program.calls is None or not must_stay:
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
    if op.name == "reshape" and op.params["dimensions"]:  # It transposes first.
        order = op.params["dimensions"]
        shape = tuple(program.shapes[x][axis] for axis in order)
        x = _emit(program, op, "transpose", [x], shape, permutation=tuple(order))
    return [_reshaped(program, op, x, _result_shape(op))]


def _broadcast_in_dim(program: Program, op: Op) -> Sequence[int]:
    [x] = op.inputs
    shape = _result_shape(op)
    sizes = dict(zip(op.params["broadcast_dimensions"], program.shapes[x], strict=True))
    if list(sizes) != sorted(sizes):
        return _keep(program, op)
    x = _reshaped(program, op, x, tuple(sizes.get(axis, 1) for axis in range(len(shape))))
    return [_broadcast_to(program, op, x, shape)]


def _tile(program: Program, op: Op) -> Sequence[int]:
    """Puts a new axis before each, and broadcasts it to the number of copies.

    To tile (3, 4) twice along its last axis: (1, 3, 1, 4), then (1, 3, 2, 4), then (3, 8).
    """
    [x] = op.inputs
    single: Shape = ()
    copies: Shape = ()
    for count, size in zip(op.params["reps"], program.shapes[x], strict=True):
        single += (1, size)
        copies += (count, size)
    x = _broadcast_to(program, op, _reshaped(program, op, x, single), copies)
    return [_reshaped(program, op, x, _result_shape(op))]


def _slice(program: Program, op: Op) -> Sequence[int]:
    start, stop, step = (op.params[key] for key in ("start_indices", "limit_indices", "strides"))
    bounds = {"start": start, "stop": stop, "step": step or (1,) * len(start)}
    return [_emit(program, op, "slice", op.inputs, _result_shape(op), **bounds)]


def _concatenate(program: Program, op: Op) -> Sequence[int]:
    """Drops empty operands, which `jnp.pad` makes from the edges of an axis that it leaves."""
    axis = op.params["dimension"]
    filled = tuple(x for x in op.inputs if program.shapes[x][axis] != 0) or op.inputs[:1]
    if len(filled) == 1:
        return filled
    return _keep(program, op._replace(inputs=filled))


def _split(program: Program, op: Op) -> Sequence[int]:
    [x] = op.inputs
    parts = []
    start = 0
    for size in op.params["sizes"]:
        parts.append(_sliced(program, op, x, op.params["axis"], start, size))
        start += size
    return parts


def _unstack(program: Program, op: Op) -> Sequence[int]:
    [x] = op.inputs
    axis = op.params["axis"]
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
    if symbols.is_symbolic(length) or not length:
        return _keep(program, op)
    # To be run, a recurrent layer must meet each of its inputs.
    deciding = op.inputs if program.runnable and not program.loops else stacks
    is_short = length < 3 and not program.loops
    unrolled = is_short or not program.from_weights.isdisjoint(deciding)
    if program.runnable and not unrolled:
        return _keep(program, op)

    # For each turn that is inlined, how many turns it stands for.
    repeats = dict.fromkeys(range(length), 1) if unrolled else {0: 1, 1: length - 1}
    emitted = {}  # By turn, what the body returns beside its carry.
    for turn in sorted(repeats, reverse=op.params["reverse"]):
        arguments = [*fixed, *carry, *(_indexed(program, op, x, 0, turn) for x in stacks)]
        results = _inline(program, op.params["jaxpr"], arguments, op.repeats * repeats[turn], op)
        emitted[turn] = results[len(carry) :]
        carry = tuple(results[: len(carry)])

    outputs = list(carry)
    if unrolled:
        for of_all_turns in zip(*(emitted[turn] for turn in range(length)), strict=True):
            outputs.append(_stacked(program, op, of_all_turns, 0))
    else:
        for of_any_turn in _either(program, op, *emitted.values()):
            row = _stacked(program, op, [of_any_turn], 0)
            outputs.append(_broadcast_to(program, op, row, (length, *program.shapes[of_any_turn])))
    return outputs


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
    platforms = op.params.get("branches_platforms")
    if platforms:  # The same function, in several ways.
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
