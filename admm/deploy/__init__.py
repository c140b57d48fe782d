"""From a pruned model to a small ONNX model or C file.

`shrink` removes what is dead. `onnx` then writes the model's operations on whole arrays, and `c`
turns them into loops over the non-zero weights. For a quantized model, `onnx.integers` puts the
codes into the ONNX file.
"""

import contextlib
import os
import pathlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from admm.common import files, paths
from admm.common.files import PathLike
from admm.common.paths import Tree
from admm.deploy import c, ports
from admm.deploy.c import lowering
from admm.deploy.c.network import CNetwork, folded
from admm.quantization.quantized import Quantized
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
      params: any pytree, or a `Quantized`. ONNX then holds its codes and rounds its inputs, and the
        model is not shrunk. C takes its floats, and so refuses rounded inputs.
      example: one array, a tuple of `apply`'s inputs, or a mapping, which `apply` takes whole or as
        keywords. Only shapes and dtypes go into the file. A quantized file is compared with JAX on
        its values, so give real ones.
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
        _write({path: content})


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
        contents = c.contents(network, path, c_macros)
    else:
        content, table = as_onnx(apply, params, example, onnx_names)
        contents = {path: content}
    _write(contents)
    lines = [f"Wrote {file} ({len(content):,} bytes)." for file, content in contents.items()]
    return "\n".join([table, *lines])


def as_network(apply: Callable[..., Any], params: Tree, example: Any) -> tuple[CNetwork, str]:
    """Returns the nodes that C is written from, and the table of `shrink`."""
    if isinstance(params, Quantized):
        params = _as_floats(params)
    with _exact_products():
        model = ports.as_model(apply, params, example)
        one_example = ports.with_batch(model.inputs, 1)
        small, table = _shrunk(model, one_example, fixed_shapes=True, channel_multiple=1)
        ports.check_examples_are_apart(model)
        network = lowering.lower(small.apply, small.params, one_example)
    [dtype] = model.dtypes_in_file
    if dtype != np.float32:
        raise ValueError(
            f"The example holds {dtype} values, but the C function takes floats. Give a float32 "
            "example, and pass it the same numbers, or export ONNX."
        )
    return folded(network), table


def as_onnx(
    apply: Callable[..., Any],
    params: Tree,
    example: Any,
    names: tuple[str, str] = ports.NAMES,
    shapes: Any = None,
    constraints: Sequence[str] = (),
) -> tuple[bytes, str]:
    """Returns the file's content, and the table of `shrink`."""
    with _needing_onnx():
        from admm.deploy import onnx

    quantized = params if isinstance(params, Quantized) else None
    with _exact_products():
        model = ports.as_model(apply, quantized.params if quantized else params, example)
        if shapes is None:
            inputs = ports.with_batch(model.inputs, 1)
        else:
            inputs = model.inputs
            free_inputs = ports.with_shapes(example, model.inputs, shapes, constraints)

        if quantized:  # To remove a channel would cut through its blocks and its grids.
            small, table = model, ""
            example_values = ports.values_in_file(example, inputs)
        else:
            small, table = _shrunk(model, inputs, fixed_shapes=shapes is None)

        if shapes is None:
            ports.check_examples_are_apart(model)
            program = ports.trace_with_batch(small)
        else:
            program = ports.trace_with_shapes(small, free_inputs)
        input_name, output_name = names
        input_names = ports.names(example, input_name)
        input_dtypes = dict(zip(input_names, model.dtypes_in_file, strict=True))
        output_names = ports.output_names(program, output_name, taken=input_names)
        content = onnx.contents(program, paths.named(small.params), input_dtypes, output_names)
    if quantized:
        on_host = quantized._replace(params=model.params)
        content = quantize_onnx(content, model.apply, on_host, example_values)
    return content, table


def quantize_onnx(
    content: bytes | PathLike,
    apply: Callable[..., Any],
    quantized: Quantized,
    inputs: Sequence[Any],
    exported: Tree | None = None,
    for_onnx_runtime: bool = False,
) -> bytes:
    """Replaces the weights of an ONNX model by their codes, and rounds the inputs of its layers.

    Args:
      content: an ONNX file in float32, or its path. Only a path leads to weights that lie beside
        the file, where PyTorch's exporter puts them.
      apply: the same model in JAX. `apply(params, *inputs)` returns the file's outputs in order.
      quantized: the result of `quantize_pretrained`.
      inputs: a few real examples, as one array for each of the file's inputs, in order. The new
        file is compared with `run_quantized` on them.
      exported: the weights that `content` holds, by default `quantized.params`. Give those from
        before quantizing to reuse their file, which saves a second export.
      for_onnx_runtime: whether to use MatMulInteger for dense layers with rounded inputs, and the
        tanh approximation for a GELU before them. Both are standard, and a little faster in ONNX
        Runtime. MatMulInteger is far slower in OpenVINO.

    Returns:
      The content of the new file. Its inputs and outputs are those of the old one.

    Raises:
      ValueError: a layer is not in the file, or the new file does not agree with JAX.
    """
    with _needing_onnx():
        from admm.deploy.onnx import integers

    exported = quantized.params if exported is None else exported
    new_content = integers.rewritten(content, quantized, exported, for_onnx_runtime)
    integers.check(new_content, apply, quantized, inputs)
    return new_content


@contextlib.contextmanager
def _needing_onnx() -> Iterator[None]:
    """Wraps an import of `onnx/`. That loads ONNX, which `import admm` must not."""
    keep_onnx_runtime_quiet()
    try:
        yield
    except ModuleNotFoundError as error:
        raise ImportError(
            f'{error}. ONNX export needs the onnx extra: pip install ".[onnx]"'
        ) from None


def _as_floats(quantized: Quantized) -> Tree:
    """Returns the weights for C, which cannot round a layer's inputs."""
    rounded = [name for name, layer in quantized.layers.items() if layer.inputs]
    if rounded:
        raise ValueError(
            f"C computes in floats, but the inputs of {paths.listed(rounded)} are rounded. Export "
            "ONNX, or quantize without `inputs=True`."
        )
    return quantized.params


def _write(contents: Mapping[pathlib.Path, bytes]) -> None:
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
    model: ports.FlatModel,
    inputs: list[Any],
    fixed_shapes: bool,
    channel_multiple: int = _ONNX_CHANNEL_MULTIPLE,
) -> tuple[ports.FlatModel, str]:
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


def keep_onnx_runtime_quiet() -> None:
    """Turns off the telemetry of its official builds, unless the user has chosen. Call it first."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
