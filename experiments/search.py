"""Finds the highest compression whose validation accuracy stays near the dense model's.

  python -m experiments.search --experiment=lenet300 --max_drop=0.2 --workdir=DIR -- [flags]

The flags set the recipe of every trial. The preset's budget, or --compression, is the first guess.
"""

from pathlib import Path

from absl import flags

from admm.jobs.errors import UserError
from experiments import cli
from experiments.config import find_experiment
from experiments.flags import parsing


def main(arguments: list[str]) -> None:
    values = flags.FlagValues()
    flags.DEFINE_string("experiment", None, "lenet5, lenet300, resnet20 or your own.", values)
    flags.DEFINE_float("max_drop", 0.2, "Points of accuracy that may be lost.", flag_values=values)
    flags.DEFINE_string("workdir", None, "Folder for the trials and the winner.", values)
    flags.DEFINE_integer(
        "trials", None, "Compressions to try. Default: what five runs cost.", 1, flag_values=values
    )
    common = parsing.parse(values, arguments, __doc__, required=("experiment", "workdir"))
    if not 0 <= values.max_drop < 100:
        raise UserError(f"--max_drop must be from 0 to below 100 points, not {values.max_drop}.")
    experiment = find_experiment(values.experiment)
    config, job = parsing.read_settings(experiment, common)
    if job.workdir:
        raise UserError("Give --workdir to the search, before the --.")
    if config.method == "dense":
        raise UserError("--method=dense prunes nothing, so there is nothing to search.")
    trial_flags = parsing.experiment_flags(experiment)
    parsing.parse(trial_flags, common, None)
    if trial_flags["keep"].present:
        raise UserError("The search sets one budget for all layers; leave out --keep.")
    from experiments.training import searching  # Only now, so that a bad flag fails fast.

    folder = Path(values.workdir).expanduser()
    searching.run(experiment, config, job, folder, values.max_drop, values.trials)


if __name__ == "__main__":
    cli.run(main)
