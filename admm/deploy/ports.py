"""The inputs and outputs of an exported model: their names, dtypes and free axes."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from admm.calibration import batches
from admm.common import paths, tensors
from admm.common.paths import Tree
from admm.graph.flatten import flatten
from admm.graph.program import Program
from admm.interop.torch.first_inputs import ConversionError

NAMES = ("inputs", "outputs")


class Model(NamedTuple):
    """A model that is called as `apply(params, *arrays)`, with one array for each of `inputs`."""

    apply: Callable[..., Any]
    params: Tree  # On the host.
    inputs: list[jax.ShapeDtypeStruct]  # As in the user's example.


def as_model(apply: Callable[..., Any], params: Tree, example: Any) -> Model:
    """Finds out how `apply` takes the example, and wraps it to take a flat list of arrays.

    With the example `{"ids": a, "mask": b}`, the new `apply(params, a, b)` may call the user's as
    `apply(params, ids=a, mask=b)`. The first trace gets the example's values, so that a function
    from `from_torch` is compared with its module on those.
    """
    params = _on_host(tensors.as_arrays(params))
    example = _on_host(_as_arrays(example))
    inputs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in batches.arrays(example)]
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
        return Model(apply, params, inputs)

    convention, _ = batches.find_convention(apply, params, example)
    as_example = paths.with_arrays(example)

    def apply_to_arrays(params: Tree, *arrays: Any) -> Any:
        return convention(apply, params, as_example(arrays))

    return Model(apply_to_arrays, params, inputs)


def _as_arrays(example: Any) -> Tree:
    return batches.as_arrays(tensors.as_arrays(example))


def _on_host(tree: Tree) -> Tree:
    def fetch(leaf: Any) -> Any:
        is_on_device = isinstance(leaf, jax.Array) and not paths.is_key(leaf)
        return np.asarray(leaf) if is_on_device else leaf

    return jax.tree.map(fetch, tree)


def dtype_in_file(array: Any) -> Any:
    """Floats of any width are float32 in the file. Integers keep the example's dtype."""
    return np.dtype(np.float32 if paths.is_floating(array) else array.dtype)


def values_in_file(example: Any, inputs: Sequence[Any]) -> list[np.ndarray]:
    """Returns the example's arrays as the file takes them, cut to the batch size of `inputs`."""
    values = []
    for array, wanted in zip(batches.arrays(_as_arrays(example)), inputs, strict=True):
        if isinstance(array, jax.ShapeDtypeStruct) or not array.size:
            raise ValueError("A quantized model is checked on `example`, so give real inputs.")
        array = np.asarray(array, dtype_in_file(array))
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


def trace_with_batch(model: Model) -> Program:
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


def trace_with_shapes(model: Model, free_inputs: Sequence[Any]) -> Program:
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
