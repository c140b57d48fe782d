"""Measures an accelerator, the training step, the projection, exported models and int8.

  admm benchmark [--only=step,inference]

Run it on an idle machine with 8 GB of memory. docs/benchmarks.md and docs/results.md explain the
tables.
"""

import json
from collections.abc import Callable
from pathlib import Path

from experiments import cli

# isort: split
import jax
from absl import flags

from admm.common import tables
from admm.jobs.errors import UserError
from admm.recipes.settings import require_extra
from experiments.benchmarks import accelerator, cortex_m4, projection, runtimes, step
from experiments.benchmarks.timing import Rows
from experiments.flags import parsing


def _int8() -> Rows:
    require_extra("It", "hub", ("onnxscript", "sentence_transformers", "torchax"))
    require_extra("It", "oracles", ("nncf", "openvino"))
    from experiments.benchmarks import int8

    return int8.measure()


def _distillation() -> Rows:
    require_extra("It", "hub", ("torchax", "transformers"))
    from experiments.benchmarks import distillation

    return distillation.measure()


BENCHMARKS: dict[str, Callable[[], Rows]] = {
    "accelerator": accelerator.measure,  # First, while other processes can still have the device.
    "step": step.beside_others,
    "overhead": step.overhead,
    "gpt2": step.overhead_on_gpt2,
    "second_order": step.second_order_over_adam,
    "projection": projection.measure,
    "inference": runtimes.speed_of_lenet5,
    "resnet": runtimes.speed_of_resnet,
    "footprint": cortex_m4.footprints,
    "int8": _int8,
    "distillation": _distillation,
}
_ON_REQUEST = ("accelerator", "distillation")


def main(arguments: list[str]) -> None:
    values = flags.FlagValues()
    by_default = [name for name in BENCHMARKS if name not in _ON_REQUEST]
    also = " and ".join(_ON_REQUEST)
    flags.DEFINE_list("only", by_default, f"The benchmarks to run. There are also {also}.", values)
    flags.DEFINE_string(
        "output",
        "",
        "A folder that gets NAME.json for each benchmark. accelerator always writes one.",
        values,
    )
    parsing.parse(values, arguments, __doc__)
    if unknown := set(values.only) - set(BENCHMARKS):
        raise UserError(f"No benchmark {min(unknown)!r}; there are {', '.join(BENCHMARKS)}.")
    if values.output:
        Path(values.output).mkdir(parents=True, exist_ok=True)

    for name in sorted(values.only, key=list(BENCHMARKS).index):
        print(f"\n{name}", flush=True)
        try:
            rows = BENCHMARKS[name]()
        except UserError as reason:
            print(f"Skipped: {reason}")
            continue
        print(tables.table(rows), flush=True)
        if values.output or name == "accelerator":
            Path(values.output, f"{name}.json").write_text(json.dumps(rows, indent=1) + "\n")
        if failed := [str(row["Measure"]) for row in rows if row.get("Note") == accelerator.FAILED]:
            raise UserError(f"These failed on the device: {'; '.join(failed)}.")
    print(f"\nJAX {jax.__version__} on {jax.devices()[0].device_kind}")


if __name__ == "__main__":
    cli.run(main)
