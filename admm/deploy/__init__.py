"""From a pruned model to a small ONNX model or C file.

`shrink` removes what is dead. `onnx` then writes the model's operations on whole arrays, and `c`
turns them into loops over the non-zero weights.
"""

import contextlib
import pathlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax

from admm.common import files, paths
from admm.common.files import PathLike
from admm.common.paths import Tree
from admm.deploy import checks, ports
from admm.deploy.c import folding, lowering
from admm.deploy.c import writer as c_writer
from admm.deploy.c.network import Network
from admm.deploy.onnx import writer as onnx_writer
from admm.structure import shrinking

# From 8 input channels up, ONNX Runtime's fast CPU convolution needs a multiple of 4.
_ONNX_CHANNEL_MULTIPLE = 4


def export(
    apply: Callable[..., Any],
    params: Tree,
    example: Any,
    path: PathLike,
    *,
    shapes: Any = None,
    constraints: Sequence[str] = (),
) -> None:
    """Writes a model without its dead channels and heads, as ONNX or as C.

    Args:
      apply: a pure function. For C, it takes one array and returns one. For ONNX, it may return any
        pytree of arrays.
      params: any pytree.
      example: one array, a tuple of `apply`'s inputs, or a mapping, which `apply` takes whole or as
        keywords. Only shapes and dtypes go into the file.
      path: "net.onnx", or "net.c", which also writes "net.h" and defines
        `void net_predict(const float *inputs, float *outputs, size_t count)`.
      shapes: for ONNX, the free axes, such as "batch, tokens": one text for all inputs, or one for
        each, as in `jax.export.symbolic_args_specs`. By default the first axis of each input is a
        free batch, and `apply` must treat each example on its own.
      constraints: what `apply` may assume of those sizes, such as `["tokens <= 512"]`.

    Raises:
      ValueError: the model holds an operation that is not supported. Nothing is written.

    Example:
      >>> admm.export(lambda w, x: jax.nn.relu(x @ w), jnp.eye(3), jnp.ones((1, 3)), "net.c")
      >>> "void net_predict(" in open("net.h").read()
      True
    """
    path = pathlib.Path(path)
    if path.suffix not in (".c", ".onnx"):
        raise ValueError(f"{path} must end in .c or .onnx.")
    if shapes is not None and path.suffix == ".c":
        raise ValueError("C has no free axis but the batch. Leave out `shapes`, or export ONNX.")
    if constraints and shapes is None:
        raise ValueError("`constraints` needs `shapes`, which names the sizes.")
    if path.suffix == ".c":
        export_as("c", apply, params, example, path)
    else:
        content, _ = as_onnx(apply, params, example, shapes=shapes, constraints=constraints)
        write({path: content})


def export_as(
    language: str,
    apply: Callable[..., Any],
    params: Tree,
    example: Any,
    path: pathlib.Path,
    onnx_names: tuple[str, str] = ports.NAMES,
    c_macros: Mapping[str, int] | None = None,
) -> str:
    """As `export`, but the caller chooses the names, and gets a report.

    Args:
      language: "c" or "onnx", whatever the suffix of `path` is.
      apply: as for `export`.
      params: as for `export`.
      example: as for `export`.
      path: the file to write. C also gets a header beside it.
      onnx_names: the names of an input and of an output that has no key of its own.
      c_macros: more numbers for the header to define, each after the file's prefix.

    Returns:
      The table of `shrink`, and a line for each file.
    """
    if language == "c":
        network, table = as_network(apply, params, example)
        contents = c_writer.contents(network, path, c_macros)
    else:
        content, table = as_onnx(apply, params, example, onnx_names)
        contents = {path: content}
    write(contents)
    lines = [f"Wrote {file} ({len(content):,} bytes)." for file, content in contents.items()]
    return "\n".join([table, *lines])


def as_network(apply: Callable[..., Any], params: Tree, example: Any) -> tuple[Network, str]:
    """Returns the nodes that C is written from, and the table of `shrink`."""
    with _exact_products():
        model = ports.as_model(apply, params, example)
        one_example = ports.with_batch(model.inputs, 1)
        small, table = _shrunk(model, one_example, fixed_shapes=True, channel_multiple=1)
        checks.check_examples_are_apart(model)
        network = lowering.lower(small.apply, small.params, one_example)
    return folding.folded(network), table


def as_onnx(
    apply: Callable[..., Any],
    params: Tree,
    example: Any,
    names: tuple[str, str] = ports.NAMES,
    shapes: Any = None,
    constraints: Sequence[str] = (),
) -> tuple[bytes, str]:
    """Returns the file's content, and the table of `shrink`."""
    with _exact_products():
        model = ports.as_model(apply, params, example)
        if shapes is None:
            one_example = ports.with_batch(model.inputs, 1)
            small, table = _shrunk(model, one_example, fixed_shapes=True)
            checks.check_examples_are_apart(model)
            program = ports.trace_with_batch(small)
        else:
            free_inputs = ports.with_shapes(example, model.inputs, shapes, constraints)
            small, table = _shrunk(model, model.inputs, fixed_shapes=False)
            program = ports.trace_with_shapes(small, free_inputs)

        input_name, output_name = names
        input_dtypes = {}
        for name, array in zip(ports.names(example, input_name), model.inputs, strict=True):
            input_dtypes[name] = ports.dtype_in_file(array)
        output_names = ports.output_names(program, output_name, taken=input_dtypes)
        leaves = paths.named(small.params)
        return onnx_writer.contents(program, leaves, input_dtypes, output_names), table


def write(contents: Mapping[pathlib.Path, bytes]) -> None:
    """Writes several files. None of them appears until all are complete."""
    with contextlib.ExitStack() as stack:
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(files.atomic_write(path))
            file.write(content)
            file.flush()


def _exact_products() -> contextlib.AbstractContextManager[Any]:
    """Whatever is traced inside multiplies in full float32, which a GPU or TPU does not by default.

    This reaches the products that `shrink` folds into biases, and those in a loop over weights.
    """
    return jax.default_matmul_precision("highest")


def _shrunk(
    model: ports.Model,
    inputs: list[Any],
    fixed_shapes: bool,
    channel_multiple: int = _ONNX_CHANNEL_MULTIPLE,
) -> tuple[ports.Model, str]:
    """Returns the model without its dead channels, and the table of `shrink`.

    Args:
      inputs: the shapes and dtypes at which the model is analyzed.
      fixed_shapes: whether only the size of the batch can differ from those.
      channel_multiple: convolutions keep a multiple of this many channels.
    """
    shrunk = shrinking.analyze(
        model.apply, model.params, tuple(inputs), fixed_shapes, channel_multiple
    )
    apply = shrinking.narrowed(model.apply, shrunk.kept) if shrunk.kept else model.apply
    return model._replace(apply=apply, params=shrunk.params), shrunk.table
