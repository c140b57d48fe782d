"""Measures the training step, the library and the exported models.

  python -m experiments.benchmark [--only=step,inference]

Run it on an idle machine. All of it takes about 45 minutes and up to 8 GB of memory.
"""

import json
from collections.abc import Callable
from pathlib import Path

import jax
from absl import flags

from admm.common import tables
from admm.jobs.errors import UserError
from experiments import cli
from experiments.benchmarks import (
    default_rho,
    encoder,
    grids,
    inference,
    int8,
    large,
    llama_cpp,
    optimizers,
    overhead,
    packing,
    pretrained,
    projection,
    step,
    structured,
)
from experiments.benchmarks.timing import Rows
from experiments.flags import parsing

BENCHMARKS: dict[str, Callable[..., Rows]] = {
    "step": step.measure,
    "projection": projection.measure,
    "scaling": projection.measure_scaling,
    "compilation": projection.measure_compilation,
    "overhead": overhead.measure,
    "trace": large.measure_trace,
    "gpt2": large.measure_step,
    "optimizers": optimizers.measure,
    "default_rho": default_rho.measure,
    "pretrained": pretrained.measure,
    "grids": grids.measure,
    "int8": int8.measure,
    "growth": pretrained.measure_growth,
    "structured": structured.measure,
    "shrink": structured.measure_speed,
    "encoder": encoder.measure,
    "llama_cpp": llama_cpp.measure,
    "packing": packing.measure,
    "compiler": packing.measure_compiler,
    "inference": inference.measure,
    "resnet": inference.measure_resnet,
    "layers": inference.measure_layers,
    "footprint": inference.measure_footprint,
}


def main(arguments: list[str]) -> None:
    values = flags.FlagValues()
    flags.DEFINE_list("only", list(BENCHMARKS), "The benchmarks to run.", values)
    flags.DEFINE_string("output", "", "A folder that gets NAME.json for each benchmark.", values)
    flags.DEFINE_string("data_dir", "", "A folder with Fashion-MNIST, for `structured`.", values)
    flags.DEFINE_list("gguf", [], "GGUF files, whose speed `llama_cpp` measures.", values)
    flags.DEFINE_string("pruned", "", "A workdir of hub on DistilBERT, for `int8`.", values)
    parsing.parse(values, arguments, __doc__)
    if unknown := set(values.only) - set(BENCHMARKS):
        raise UserError(f"No benchmark {min(unknown)!r}; there are {', '.join(BENCHMARKS)}.")
    if values.output:
        Path(values.output).mkdir(parents=True, exist_ok=True)

    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    # These benchmarks take a flag's value as their argument.
    inputs = {"structured": [values.data_dir], "llama_cpp": [values.gguf], "int8": [values.pruned]}
    for name in values.only:
        print(f"\n{name}", flush=True)
        try:
            rows = BENCHMARKS[name](*inputs.get(name, []))
        except UserError as reason:
            print(f"Skipped: {reason}")
            continue
        print(tables.table(rows), flush=True)
        if values.output:
            Path(values.output, f"{name}.json").write_text(json.dumps(rows, indent=1) + "\n")


if __name__ == "__main__":
    cli.run(main)
