"""The inputs and outputs of an exported model: their names, dtypes and free axes."""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import numpy as np

from admm.calibration import batches
from admm.common import paths
from admm.common.paths import Tree
from admm.graph.flatten import flatten
from admm.graph.program import Program

NAMES = ("inputs", "outputs")


def on_arrays(
    apply: Callable[..., Any], params: Tree, example: Any
) -> tuple[Callable[..., Any], list[Any]]:
    """Returns `call(params, *arrays)` for the arrays in `example`, and their shapes and dtypes."""
    example = batches.as_arrays(example)
    inputs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in batches.arrays(example)]
    if not inputs or any(0 in x.shape[1:] for x in inputs):
        raise ValueError(
            "`example` must be an array, or a tuple or a mapping of arrays, none empty."
        )
    if paths.is_array(example):
        return apply, inputs
    fill = paths.with_arrays(example)
    convention, _ = batches.find_convention(apply, params, fill(inputs))
    return lambda params, *arrays: convention(apply, params, fill(arrays)), inputs


def dtype_of(example: Any) -> Any:
    return np.dtype(np.float32 if paths.is_floating(example) else example.dtype)


def with_batch(inputs: Sequence[Any], size: Any) -> list[Any]:
    """Gives all inputs but scalars this many examples."""
    if len({x.shape[0] for x in inputs if x.shape}) != 1:
        raise ValueError(
            f"The inputs have shapes {[x.shape for x in inputs]}, so they share no leading batch "
            "axis. For ONNX, say which axes are free with `shapes`."
        )
    return [x.update(shape=(size, *x.shape[1:])) if x.shape else x for x in inputs]


def trace_with_batch(call: Callable[..., Any], params: Tree, inputs: Sequence[Any]) -> Program:
    """Maps the model for one example over a free batch. So it may use `len(x)`, or assume 1."""

    def for_one(params: Tree, *rows: Any) -> Tree:
        results = call(
            params, *(row[None] if x.shape else row for row, x in zip(rows, inputs, strict=True))
        )
        return jax.tree.map(lambda y: y[0] if np.shape(y)[:1] == (1,) else y, results)

    def for_all(params: Tree, *arrays: Any) -> Tree:
        axes = [0 if x.shape else None for x in inputs]
        return jax.vmap(functools.partial(for_one, params), axes)(*arrays)

    return flatten(
        for_all, params, with_batch(inputs, *jax.export.symbolic_shape("batch")), runnable=True
    )


def with_shapes(
    example: Any, inputs: Sequence[Any], shapes: Any, constraints: Sequence[str]
) -> list[Any]:
    tree = paths.with_arrays(batches.as_arrays(example))(inputs)
    constraints = [constraints] if isinstance(constraints, str) else constraints
    try:
        specs = batches.arrays(jax.export.symbolic_args_specs(tree, shapes, constraints))
        if any(spec.ndim != x.ndim for spec, x in zip(specs, inputs, strict=True)):
            raise ValueError('Write "_" for a fixed axis, and "..." for all that follow.')
    except ValueError as error:
        found = [x.shape for x in inputs]
        raise ValueError(
            f"shapes={shapes!r} does not fit inputs of shapes {found}: {error}"
        ) from None
    return specs


def trace_with_shapes(call: Callable[..., Any], params: Tree, specs: Sequence[Any]) -> Program:
    try:
        return flatten(call, params, specs, runnable=True)
    except Exception as error:  # Whatever the model raises.
        raise ValueError(
            f"`apply` cannot be traced with the free sizes in `shapes`: {error}\nUse x.shape[0] "
            "for "
            'len(x), and state any limit that the model relies on, as in constraints=["tokens <= '
            '512"].'
        ) from error


def names(tree: Tree, default: str) -> list[str]:
    """Names arrays by their keys. Those without any get `default`, and a number if they need it."""
    found = [path for path, x in paths.named(batches.as_arrays(tree)).items() if paths.is_array(x)]
    return [f"{default}_{path}" if path[:1].isdigit() else path or default for path in found]


def output_names(program: Program, default: str, taken: Collection[str]) -> list[str]:
    if not program.outputs:
        raise ValueError("`apply` returns no array.")
    found = names(program.as_result(program.output_types), default)
    return [f"{default}_{name}" if name in taken else name for name in found]
