"""Writes a pruned model as ONNX or as C, without its dead channels, or as a packed file.

admm export --model=lenet5 --weights=FILE.npz --format=onnx|c|packed --output=PATH
"""

import importlib.util
from pathlib import Path
from typing import Any

from experiments import cli

# isort: split
import jax
from absl import flags

from admm import extend
from admm.jobs.errors import UserError, blame_user, missing_extra
from experiments.config import find_experiment
from experiments.flags import parsing
from experiments.models import saved
from experiments.task import save_variables


def main(arguments: list[str]) -> None:
    values = flags.FlagValues()
    saved.define_flags(values)
    flags.DEFINE_enum("format", None, ["onnx", "c", "packed"], "What to write.", values)
    flags.DEFINE_string(
        "output", None, "The file to write. C also gets a header beside it.", values
    )
    parsing.parse(values, arguments, __doc__, required=("model", "weights", "format", "output"))

    weights = Path(values.weights).expanduser()
    output = Path(values.output).expanduser()
    _check_output(output, values.format, weights)
    if values.format == "onnx" and not all(map(importlib.util.find_spec, ("onnx", "onnxruntime"))):
        raise missing_extra("ONNX export", "onnx")
    experiment = find_experiment(values.model)
    model = saved.load(experiment, weights, values.image_shape)
    if values.format == "packed":
        output.parent.mkdir(parents=True, exist_ok=True)
        save_variables(output, model.variables)
        print(f"Wrote {output} ({output.stat().st_size:,} bytes).")
        return

    if values.format == "c":
        stem = output.stem if output.suffix in (".c", ".h") else output.name
        output = output.parent / f"{stem}.c"
    names = {} if experiment.task else _names_of_classifier(model)
    with blame_user():
        print(extend.export_as(values.format, *model, output, **names))


def _names_of_classifier(model: saved.Saved) -> dict[str, Any]:
    """Returns the arguments of `export_as` that say what an image classifier takes and gives."""
    _, height, width, channels = model.example.shape
    classes = jax.eval_shape(*model).size
    macros = {"HEIGHT": height, "WIDTH": width, "CHANNELS": channels, "CLASSES": classes}
    return {"onnx_names": ("images", "logits"), "c_macros": macros}


def _check_output(output: Path, file_format: str, weights: Path) -> None:
    """Refuses a name that would overwrite weights, or that `admm.load` would misread."""
    could_hold_weights = output.suffix == ".npz" or output.resolve() == weights.resolve()
    suffix_fits = (output.suffix == ".packed") == (file_format == "packed")
    if output.is_dir() or could_hold_weights or not suffix_fits:
        raise UserError(f"--output={output} must name the .{file_format} file to write.")


if __name__ == "__main__":
    cli.run(main)
