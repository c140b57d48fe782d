"""Writes a pruned model as ONNX or as C, without its dead channels, or as a packed file.

python -m experiments.export --model=lenet5 --weights=FILE.npz --format=onnx|c|packed --output=PATH
"""

import importlib.util
from pathlib import Path

import jax
from absl import flags

from admm import extend
from admm.jobs.errors import UserError, blame_user, missing_extra
from experiments import cli
from experiments.config import find_experiment
from experiments.flags import parsing
from experiments.models import saved, variables

_ONNX_NAMES = ("images", "logits")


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
    if values.format == "onnx" and not importlib.util.find_spec("onnx"):
        raise missing_extra("ONNX export", "onnx")
    model = saved.load(find_experiment(values.model), weights, values.image_shape)
    if values.format == "packed":
        output.parent.mkdir(parents=True, exist_ok=True)
        variables.save(output, model.variables)
        print(f"Wrote {output} ({output.stat().st_size:,} bytes).")
        return

    macros = None
    if values.format == "c":
        stem = output.stem if output.suffix in (".c", ".h") else output.name
        output = output.parent / f"{stem}.c"
        _, height, width, channels = model.example.shape
        classes = jax.eval_shape(*model).size
        macros = {"HEIGHT": height, "WIDTH": width, "CHANNELS": channels, "CLASSES": classes}
    with blame_user():
        print(extend.export_as(values.format, *model, output, _ONNX_NAMES, macros))


def _check_output(output: Path, file_format: str, weights: Path) -> None:
    """Refuses a name that would overwrite weights, or that `admm.load` would misread."""
    could_hold_weights = output.suffix == ".npz" or output.resolve() == weights.resolve()
    suffix_fits = (output.suffix == ".packed") == (file_format == "packed")
    if output.is_dir() or could_hold_weights or not suffix_fits:
        raise UserError(f"--output={output} must name the .{file_format} file to write.")


if __name__ == "__main__":
    cli.run(main)
