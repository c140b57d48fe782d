"""Prints the table and the test score of saved weights.

  python -m experiments.evaluate --model=lenet5 --weights=FILE.npz [-- flags of the experiment]

The settings, such as the data set, come from the results beside the weights, or else from the
first preset. Flags override them.
"""

from pathlib import Path

from experiments import cli

# isort: split
from absl import flags

import admm
from admm import Summary
from experiments.config import EXPERIMENT_HELP, Job, find_experiment
from experiments.flags import parsing
from experiments.models import saved
from experiments.task import Task, load_variables
from experiments.training import steps

_IMAGE_FLAGS = ("dataset", "data_dir", "image_size")  # These need no -- before them.


def evaluate(task: Task, weights: Path) -> tuple[Summary, dict[str, float]]:
    """Returns the table, and the task's metrics on its test set."""
    variables = load_variables(weights, task.shapes)
    table = admm.summary(variables["params"], layers=task.layers)
    return table, steps.make_evaluate(task)(variables, task.test)


def main(arguments: list[str]) -> None:
    values = flags.FlagValues()
    flags.DEFINE_string("model", None, EXPERIMENT_HELP, values)
    flags.DEFINE_string("weights", None, "A dense.npz, a pruned.npz or a released model.", values)
    for name in _IMAGE_FLAGS:
        flags.DEFINE_string(name, "", "As for training an image classifier.", values)
    passed_on = parsing.parse(values, arguments, __doc__, required=("model", "weights"))
    passed_on += [values[name].serialize() for name in _IMAGE_FLAGS if values[name].present]

    experiment = find_experiment(values.model)
    weights = Path(values.weights).expanduser()
    run_flags = parsing.experiment_flags(experiment, passed_on)
    if run_flags["preset"].present:
        config, _ = parsing.read_settings(experiment, passed_on)
    else:
        changes = parsing.given(run_flags, experiment.presets[run_flags.preset])
        config = saved.config_beside(experiment, weights, changes)
    from experiments.classification import task_of  # Only now, so that a bad flag fails fast.

    task = task_of(experiment, config, Job(**parsing.given(run_flags, Job())))
    table, scores = evaluate(task, weights)
    metric = experiment.goal
    print(f"{table}\n\nTest {metric.label} on {task.name}: {metric.format(scores[metric.name])}.")


if __name__ == "__main__":
    cli.run(main)
