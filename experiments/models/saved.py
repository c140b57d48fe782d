"""An experiment's model with saved weights, for the commands that do not train."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import flags

import admm
from admm import extend
from admm.jobs import workdir
from admm.jobs.errors import UserError, blame_user
from experiments.config import EXPERIMENT_HELP, BaseConfig, Experiment, Job, override
from experiments.flags import parsing
from experiments.task import PureModel, Variables, load_variables

Shape = tuple[int, ...]

_MNIST: dict[str, Any] = {"image_shape": (28, 28, 1), "classes": 10}


class Saved(NamedTuple):
    """The first three arguments of `admm.export`."""

    apply: Callable[..., Any]
    variables: Variables
    example: Any  # The shapes of the inputs, for a batch of one.


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_string("model", None, EXPERIMENT_HELP, values)
    flags.DEFINE_string("weights", None, "A pruned.npz or a released model.", values)
    default = "Default: from the results beside the weights, or 28x28x1."
    flags.DEFINE_string("image_shape", "", f"HxWxC. {default}", values)


def load(experiment: Experiment, weights: Path, image_shape: str = "") -> Saved:
    """Builds the model that suits `weights`, by the results beside them.

    An image classifier needs no data for that, and `image_shape` may take their place.
    """
    if experiment.task:
        task = experiment.task(config_beside(experiment, weights, {}), Job())
        return Saved(task.functions.apply, load_variables(weights, task.shapes), task.example)

    assert experiment.model
    results = _MNIST | _results_beside(weights)
    shape = _parse_shape(image_shape) if image_shape else tuple(results["image_shape"])
    example = jax.ShapeDtypeStruct((1, *shape), np.float32)
    classes = _classes(experiment.model, weights, example) or results["classes"]
    model = PureModel.of(experiment.model(classes))
    try:
        variables = load_variables(weights, model.shapes(example))
    except UserError as error:
        raise UserError(f"{error} Check --model and --image_shape, now {shape}.") from error
    return Saved(model.apply, variables, example)


def config_beside(experiment: Experiment, weights: Path, changes: Mapping[str, Any]) -> BaseConfig:
    """Returns the settings in the results beside `weights`, or the first preset, with `changes`."""
    preset = next(iter(experiment.presets.values()))
    if stored := _results_beside(weights).get("config"):
        files = {name: stored[name] for name in preset.marked("file") if name in stored}
        preset = parsing.restored(experiment, stored, files)
    return override(preset, changes)


def filled(model: Saved) -> Saved:
    """Returns a dense model of the same shapes, to be timed: no weight is zero or on a level."""
    rng = np.random.default_rng(0)

    def fill(w: np.ndarray) -> np.ndarray:
        fan_in_scale = (w.shape[-1] / w.size) ** 0.5
        magnitudes = rng.uniform(0.5, 1, w.shape) * fan_in_scale
        signs = rng.choice([-1, 1], w.shape) if w.ndim > 1 else 1  # Variances stay positive.
        return (magnitudes * signs).astype(np.float32)

    return model._replace(variables=jax.tree.map(fill, model.variables))


def _results_beside(weights: Path) -> dict[str, Any]:
    for path in (weights.with_suffix(".json"), weights.with_name("results.json")):
        if path.exists():
            return workdir.read(path)
    return {}


def _classes(model: Callable[[int], Any], weights: Path, example: Any) -> int | None:
    """Reads the number of classes from the stored weights.

    An axis counts classes if it has length 2 in a model for two classes, and 3 in one for three.
    """
    if weights.suffix == ".packed":
        return None
    with blame_user():
        stored = extend.named(admm.load(weights))
    for_two = extend.named(PureModel.of(model(2)).shapes(example)["params"])
    for_three = extend.named(PureModel.of(model(3)).shapes(example)["params"])
    for path in sorted(for_two.keys() & stored.keys()):
        axes = zip(for_two[path].shape, for_three[path].shape, stored[path].shape, strict=False)
        for length_for_two, length_for_three, stored_length in axes:
            if (length_for_two, length_for_three) == (2, 3):
                return stored_length
    return None


def _parse_shape(text: str) -> Shape:
    match = re.fullmatch(r"([1-9]\d*)[x×,]([1-9]\d*)(?:[x×,]([1-9]\d*))?", text.replace(" ", ""))
    if not match:
        raise UserError(f"--image_shape must look like 32x32x3, not {text!r}.")
    return int(match[1]), int(match[2]), int(match[3] or 1)
