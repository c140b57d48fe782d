"""From a command line to settings."""

import contextlib
import dataclasses
import re
import sys
from collections.abc import Sequence
from typing import Any

from absl import flags

from admm.jobs.errors import UserError
from admm.jobs.settings import Settings
from experiments.config import Config, Experiment, Job, override
from experiments.flags import flagfile, standard
from experiments.runs import legacy

_DEFINE: dict[type, Any] = {
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    str: flags.DEFINE_string,
    bool: flags.DEFINE_boolean,
}


def parse(
    values: flags.FlagValues,
    arguments: Sequence[str],
    usage: str | None,
    required: Sequence[str] = (),
) -> list[str]:
    """Fills `values` from a command line, or answers --help and exits.

    Args:
      values: the command's flags.
      arguments: the command line, without the program's name.
      usage: what --help prints above the flags.
      required: the names of the flags that must have a value.

    Returns:
      The arguments after a bare `--`, which are meant for another command.
    """
    arguments = flagfile.expand(arguments)
    passed_on: list[str] = []
    if "--" in arguments:
        divider = arguments.index("--")
        passed_on = arguments[divider + 1 :]
        arguments = arguments[:divider]
    if {"-h", "--help", "--helpshort", "--helpfull"} & set(arguments):
        _print_help(values, usage)
        sys.exit(0)
    try:
        # absl takes and returns a command line that starts with the program's name.
        _, *unexpected = values(["", *standard.apply(arguments)])
    except flags.Error as error:
        raise UserError(str(error)) from error
    if unexpected:
        raise UserError(f"Unexpected argument {unexpected[0]!r}; flags look like --name=value.")
    _refuse_urls(values)
    missing = [f"--{name}" for name in required if not values[name].value]
    if missing:
        raise UserError(f"Missing {' and '.join(missing)}; see --help.")
    return passed_on


def _print_help(values: flags.FlagValues, usage: str | None) -> None:
    print(f"{usage}\nFlags (or --flagfile=FILE, with one flag a line):\n")
    for name in values:
        description = values[name].help
        default = values[name].default_as_str
        if default not in (None, "''"):
            description += f" (default: {default})"
        print(f"  --{name}")
        print(flags.text_wrap(description, length=100, indent=" " * 6))
    print(f"\n{standard.HELP}")


def _refuse_urls(values: flags.FlagValues) -> None:
    """Python would take gs://bucket/run for a local folder named "gs:"."""
    for name in values:
        if re.match(r"[a-z][a-z0-9]+://", str(values[name].value), re.IGNORECASE):
            raise UserError(
                f"--{name}={values[name].value} must be a path on this machine. Mount the bucket, "
                "as gcsfuse does, and give the mounted folder."
            )


def experiment_flags(experiment: Experiment) -> flags.FlagValues:
    """Defines a flag for each setting. The defaults shown are those of the default preset."""
    values = flags.FlagValues()
    names = list(experiment.presets)
    flags.DEFINE_enum("preset", names[0], names, "The recipe that other flags override.", values)
    for settings in (experiment.presets[names[0]], Job()):
        define_flags(settings, values)
    return values


def define_flags(settings: Settings, values: flags.FlagValues) -> None:
    """Adds a flag to `values` for each field of `settings`, with its value as the default."""
    for field in dataclasses.fields(settings):
        description = field.metadata["help"]
        if field.metadata.get("choices"):
            description = f"<{'|'.join(field.metadata['choices'])}>: {description}"
        define = _DEFINE[type(field.default)]
        define(field.name, getattr(settings, field.name), description, flag_values=values)


def read_settings(experiment: Experiment, arguments: Sequence[str]) -> tuple[Config, Job]:
    """Returns the chosen preset with the flags applied to it, and how the run is to execute."""
    values = experiment_flags(experiment)
    usage = f"Trains {experiment.name}, prunes it, retrains it and prints the table.\n"
    passed_on = parse(values, arguments, usage)
    if passed_on:
        raise UserError(f"Unexpected argument {passed_on[0]!r} after --.")
    config = override(experiment.presets[values.preset], _given(values, Config))
    return config, Job(**_given(values, Job))


def _given(values: flags.FlagValues, kind: type[Settings]) -> dict[str, Any]:
    """Returns those fields of `kind` that the command line sets."""
    names = [field.name for field in dataclasses.fields(kind)]
    return {name: values[name].value for name in names if values[name].present}


def earlier_settings(experiment: Experiment, arguments: Sequence[str]) -> list[Config]:
    """Returns what `arguments` meant in earlier releases, where that differs from today."""
    values = experiment_flags(experiment)
    parse(values, arguments, None)
    current, _ = read_settings(experiment, arguments)
    configs = []
    for earlier_arguments in legacy.earlier_flags(arguments, values.preset, experiment.presets):
        with contextlib.suppress(UserError):
            config, _ = read_settings(experiment, earlier_arguments)
            if config != current:
                configs.append(config)
    return configs
