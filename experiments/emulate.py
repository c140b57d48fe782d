"""Runs a model's C on an emulated Cortex-M4, checks it against JAX, and reports what it costs.

admm emulate --model=lenet5 --weights=FILE.npz
"""

from pathlib import Path

from experiments import cli

# isort: split
from absl import flags

from admm.common import tables
from admm.jobs.errors import UserError
from experiments.benchmarks import cortex_m4
from experiments.benchmarks.timing import Rows
from experiments.config import find_experiment
from experiments.flags import parsing
from experiments.models import saved


def main(arguments: list[str]) -> Rows:
    values = flags.FlagValues()
    saved.define_flags(values)
    parsing.parse(values, arguments, __doc__, required=("model", "weights"))
    cortex_m4.require_tools()
    weights = Path(values.weights).expanduser()
    model = saved.load(find_experiment(values.model), weights, values.image_shape)
    rows = [{"Model": "pruned", **cortex_m4.run(model)}]
    try:
        dense_costs = cortex_m4.run(saved.filled(model))
    except UserError as error:  # It may be too large where the pruned one is not.
        print(f"The dense model is left out: {error}")
    else:
        rows.insert(0, {"Model": "dense", **dense_costs})
    print(f"On an emulated Cortex-M4, for one input:\n\n{tables.table(rows)}")
    return rows


if __name__ == "__main__":
    cli.run(main)
