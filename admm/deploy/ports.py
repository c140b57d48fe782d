"""The inputs and outputs of an exported model: their names, dtypes and free axes.

Unless the user names the free axes, a model is read for one example, and the file repeats that for
a batch. So it must treat each example on its own, which `check_examples_are_apart` makes sure of.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from admm.common import paths, tensors
from admm.common.paths import Tree
from admm.graph import batches
from admm.graph.flatten import flatten
from admm.graph.program import Op, Program
from admm.interop.first_inputs import ConversionError, types_of

NAMES = ("inputs", "outputs")


class FlatModel(NamedTuple):
    """A model that is called as `apply(params, *arrays)`, with one array for each of `inputs`."""

    apply: Callable[..., Any]
    params: Tree  # On the host.
    inputs: list[jax.ShapeDtypeStruct]  # As JAX sees the user's example, so int64 may be int32.
    dtypes_in_file: list[np.dtype]


def as_model(apply: Callable[..., Any], params: Tree, example: Any) -> FlatModel:
    """Finds out how `apply` takes the example, and wraps it to take a flat list of arrays.

    With the example `{"ids": a, "mask": b}`, the new `apply(params, a, b)` may call the user's as
    `apply(params, ids=a, mask=b)`. The first trace gets the example's values, so that a function
    from `from_torch` is compared with its module on those.
    """
    params = _on_host(tensors.as_arrays(params))
    example = _on_host(_as_arrays(example))
    inputs = types_of(batches.arrays(example))
    dtypes_in_file = [_dtype_in_file(x) for x in batches.arrays(example)]
    if not inputs or any(0 in x.shape[1:] for x in inputs):
        raise ValueError(
            "`example` must be an array, or a tuple or a mapping of arrays, none empty."
        )
    if paths.is_array(example):
        try:
            flatten(apply, params, [example], runnable=True)
        except ConversionError:
            raise
        except (TypeError, ValueError):
            pass  # It may be written for one example at a time. If not, the next trace says why.
        return FlatModel(apply, params, inputs, dtypes_in_file)

    convention, _ = batches.find_convention(apply, params, example)
    as_example = paths.with_arrays(example)

    def apply_to_arrays(params: Tree, *arrays: Any) -> Any:
        return convention(apply, params, as_example(arrays))

    return FlatModel(apply_to_arrays, params, inputs, dtypes_in_file)


def _as_arrays(example: Any) -> Tree:
    return batches.as_arrays(tensors.as_arrays(example))


def _on_host(tree: Tree) -> Tree:
    def fetch(leaf: Any) -> Any:
        is_on_device = isinstance(leaf, jax.Array) and not paths.is_key(leaf)
        return np.asarray(leaf) if is_on_device else leaf

    return jax.tree.map(fetch, tree)


def _dtype_in_file(array: Any) -> np.dtype:
    """Floats of any width are float32 in the file. Integers keep the example's dtype."""
    return np.dtype(np.float32 if paths.is_floating(array) else array.dtype)


def values_in_file(example: Any, inputs: Sequence[Any]) -> list[np.ndarray]:
    """Returns the example's arrays as the file takes them, cut to the batch size of `inputs`."""
    values = []
    for array, wanted in zip(batches.arrays(_as_arrays(example)), inputs, strict=True):
        if isinstance(array, jax.ShapeDtypeStruct) or not array.size:
            raise ValueError("A quantized model is checked on `example`, so give real inputs.")
        array = np.asarray(array, _dtype_in_file(array))
        values.append(array[: wanted.shape[0]] if array.ndim else array)
    return values


def with_batch(inputs: Sequence[Any], size: Any) -> list[Any]:
    """Gives all inputs but scalars this many examples."""
    batch_sizes = {x.shape[0] for x in inputs if x.shape}
    if len(batch_sizes) != 1:
        raise ValueError(
            f"The inputs have shapes {[x.shape for x in inputs]}, so they share no leading batch "
            "axis. For ONNX, say which axes are free with `shapes`."
        )
    return [x.update(shape=(size, *x.shape[1:])) if x.shape else x for x in inputs]


def trace_with_batch(model: FlatModel) -> Program:
    """Traces a model for a batch of free size, by mapping it over batches of one example.

    For an input of [batch, 28, 28], the model sees [1, 28, 28]. So it may use `len(x)`, or assume
    that there is one example, neither of which works on a free size.
    """
    batch_axes = [0 if x.shape else None for x in model.inputs]  # All examples share a scalar.

    def without_batch(result: Any) -> Any:
        return result[0] if np.shape(result)[:1] == (1,) else result

    def apply_to_all(params: Tree, *arrays: Any) -> Tree:
        def apply_to_one(*rows: Any) -> Tree:
            batches_of_one = []
            for row, axis in zip(rows, batch_axes, strict=True):
                batches_of_one.append(row if axis is None else row[None])
            return jax.tree.map(without_batch, model.apply(params, *batches_of_one))

        return jax.vmap(apply_to_one, batch_axes)(*arrays)

    [batch] = jax.export.symbolic_shape("batch")
    return flatten(apply_to_all, model.params, with_batch(model.inputs, batch), runnable=True)


def with_shapes(
    example: Any, inputs: Sequence[Any], shapes: Any, constraints: Sequence[str]
) -> list[Any]:
    """Returns `inputs` with the free sizes that the user's `shapes` and `constraints` describe."""
    like_example = paths.with_arrays(_as_arrays(example))(inputs)
    if isinstance(constraints, str):
        constraints = [constraints]
    try:
        specs = jax.export.symbolic_args_specs(like_example, shapes, constraints)
        free_inputs = batches.arrays(specs)
        if [x.ndim for x in free_inputs] != [x.ndim for x in inputs]:
            raise ValueError('Write "_" for a fixed axis, and "..." for all that follow.')
    except ValueError as error:
        input_shapes = [x.shape for x in inputs]
        raise ValueError(
            f"shapes={shapes!r} does not fit inputs of shapes {input_shapes}: {error}"
        ) from None
    return free_inputs


def trace_with_shapes(model: FlatModel, free_inputs: Sequence[Any]) -> Program:
    try:
        return flatten(model.apply, model.params, free_inputs, runnable=True)
    except Exception as error:  # Whatever the model raises.
        raise ValueError(
            f"`apply` cannot be traced with the free sizes in `shapes`: {error}\n"
            "Use x.shape[0] for len(x), and state any limit that the model relies on, as in "
            'constraints=["tokens <= 512"].'
        ) from error


def names(tree: Tree, default: str) -> list[str]:
    """Names the arrays of a tree.

    With the default "inputs", a lone array is "inputs", those of a tuple are "inputs_0" and
    "inputs_1", and those of a mapping have its keys.
    """
    found = []
    for path, leaf in paths.named(_as_arrays(tree)).items():
        if not paths.is_array(leaf):
            continue
        if path[:1].isdigit():
            found.append(f"{default}_{path}")
        else:
            found.append(path or default)
    return found


def output_names(program: Program, default: str, taken: Collection[str]) -> list[str]:
    """As `names`, but a name that an input has taken gets `default` in front."""
    if not program.outputs:
        raise ValueError("`apply` returns no array.")
    found = names(program.as_result(program.output_types), default)
    return [f"{default}_{name}" if name in taken else name for name in found]


def check_examples_are_apart(model: FlatModel) -> None:
    """Refuses a model whose result for one example depends on the rest of the batch."""
    op = _mixing_operation(model)
    if op is not None:
        raise ValueError(
            f"Cannot export {op.name}, at {op.source}: it mixes the examples of a batch, as "
            "BatchNorm does in training mode."
        )
    if _depends_on_place(model):
        raise ValueError(
            "An example's result depends on its place in the batch. The batch axis must come "
            "first, and dropout must be off."
        )


def _mixing_operation(model: FlatModel) -> Op | None:
    """Finds the first operation on data whose result does not grow in proportion to the batch.

    It traces batches of 2 and of 3. A layer's result is then [2, 16] and [3, 16], but a mean over
    the batch is [16] both times.
    """
    try:
        of_two = flatten(model.apply, model.params, with_batch(model.inputs, 2), runnable=True)
        of_three = flatten(model.apply, model.params, with_batch(model.inputs, 3), runnable=True)
    except (TypeError, ValueError):  # It is written for one example at a time.
        return None

    from_batch = {x for x in of_two.inputs if of_two.shapes[x]}
    for index_of_two, index_of_three in zip(of_two.needed(), of_three.needed(), strict=False):
        op = of_two.ops[index_of_two]
        if from_batch.isdisjoint(op.inputs):
            continue
        from_batch.update(op.outputs)
        size_of_two = math.prod(of_two.shapes[op.outputs[0]])
        size_of_three = math.prod(of_three.shapes[of_three.ops[index_of_three].outputs[0]])
        if 3 * size_of_two != 2 * size_of_three:
            return op
    return None


def _depends_on_place(model: FlatModel) -> bool:
    """Catches what shapes do not show, by running an example second in a batch and then alone."""
    rng = np.random.default_rng(0)
    pair = [rng.uniform(0, 2, x.shape).astype(x.dtype) for x in with_batch(model.inputs, 2)]
    second = [x[1:] if x.shape else x for x in pair]
    weights = batches.arrays(model.params)
    as_params = paths.with_arrays(model.params)

    @jax.jit
    def run(weights: list[Any], inputs: list[Any]) -> list[Any]:
        # At a lower precision, a device's kernels for the two sizes could disagree by rounding.
        with jax.default_matmul_precision("highest"):
            return batches.arrays(model.apply(as_params(weights), *inputs))

    try:
        results_of_pair = run(weights, pair)
        results_alone = run(weights, second)
    except (TypeError, ValueError):  # It is written for one example at a time.
        return False
    return not all(map(_second_half_equals, results_of_pair, results_alone))


def _second_half_equals(result_of_pair: Any, result_alone: Any) -> bool:
    both = np.ravel(result_of_pair).astype(float)
    alone = np.ravel(result_alone).astype(float)
    if both.size != 2 * alone.size:
        return False
    tolerance = 1e-3 * np.abs(alone).max(initial=1, where=np.isfinite(alone))
    return np.allclose(both[alone.size :], alone, rtol=0, atol=tolerance, equal_nan=True)
