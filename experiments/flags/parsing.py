"""From a command line to settings."""

import dataclasses
import logging
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import absl.logging
import jax
from absl import flags

from admm.jobs import workdir
from admm.jobs.errors import UserError, blame_user
from admm.jobs.settings import Settings, defaults_of
from experiments.config import BaseConfig, Experiment, Job, override

_DEFINE: dict[Any, Any] = {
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
    try:
        arguments = values.read_flags_from_files(list(arguments))
    except (flags.Error, UnicodeError) as error:
        raise UserError(f"--flagfile: {str(error).removeprefix('ERROR:: ')}") from error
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
        _, *unexpected = values(["", *_apply_standard_flags(arguments)])
    except flags.Error as error:
        raise UserError(str(error)) from error
    if unexpected:
        raise UserError(f"Unexpected argument {unexpected[0]!r}; flags look like --name=value.")
    _refuse_urls(values)
    missing = [f"--{name}" for name in required if not values[name].value]
    if missing:
        raise UserError(f"Missing {' and '.join(missing)}; see --help.")
    return passed_on


def define_flags(settings: Settings, values: flags.FlagValues) -> None:
    """Adds a flag to `values` for each field of `settings`, with its value as the default."""
    for field in dataclasses.fields(settings):
        description = field.metadata.get("help", "")
        if choices := field.metadata.get("choices"):
            description = f"<{'|'.join(map(str, choices))}>: {description}"
        define = _DEFINE.get(field.type) or _DEFINE.get(type(field.default))
        if not define:
            raise UserError(f"The setting {field.name} must be an int, float, str or bool.")
        if field.name in values:
            raise UserError(f"--{field.name} is a flag already, so the setting needs another name.")
        define(field.name, getattr(settings, field.name), description, flag_values=values)


def experiment_flags(experiment: Experiment, arguments: Sequence[str]) -> flags.FlagValues:
    """Parses the flags of a run. The defaults that --help shows are those of the first preset."""
    experiment.check()
    values = flags.FlagValues()
    names = list(experiment.presets)
    flags.DEFINE_enum("preset", names[0], names, "The recipe that other flags override.", values)
    for settings in (experiment.presets[names[0]], Job()):
        define_flags(settings, values)
    usage = f"Trains {experiment.name}, prunes it, retrains it and prints the table.\n"
    if passed_on := parse(values, arguments, usage):
        raise UserError(f"Unexpected argument {passed_on[0]!r} after --.")
    return values


def read_settings(experiment: Experiment, arguments: Sequence[str]) -> tuple[BaseConfig, Job]:
    """Returns the chosen preset with the flags applied to it, and how the run is to execute.

    If the flags name a run's workdir and no setting but input files, that run's settings count.
    """
    values = experiment_flags(experiment, arguments)
    job = Job(**given(values, Job()))
    preset = experiment.presets[values.preset]
    changes = given(values, preset)
    names_only_files = changes.keys() <= set(preset.marked("file"))
    if job.workdir and names_only_files and not values["preset"].present:
        if stored := workdir.stored_settings(Path(job.workdir).expanduser()):
            return restored(experiment, stored, changes), job
    return override(preset, changes), job


def given(values: flags.FlagValues, settings: Settings) -> dict[str, Any]:
    """Returns those fields of `settings` that the command line sets."""
    return {name: values[name].value for name in defaults_of(settings) if values[name].present}


def restored(
    experiment: Experiment, stored: Mapping[str, Any], changes: Mapping[str, Any]
) -> BaseConfig:
    """Returns the settings that a run has stored, with `changes`.

    A setting that is newer than the run has its default. A run knows its input files only by their
    content, so those that `changes` lacks come from the preset that is most like it.
    """

    def distance(preset: BaseConfig) -> int:
        return len(workdir.differences(dict(stored), preset.without_files()))

    preset = min(experiment.presets.values(), key=distance)
    defaults = defaults_of(preset)
    settings = {name: stored.get(name, defaults[name]) for name in preset.without_files()}
    return dataclasses.replace(preset, **settings | dict(changes))


def _print_help(values: flags.FlagValues, usage: str | None) -> None:
    print(f"{usage}\nFlags (or --flagfile=FILE, with one flag a line):\n")
    for name in values:
        description = values[name].help
        default = values[name].default_as_str
        if default not in (None, "''"):
            description += f" (default: {default})"
        print(f"  --{name}")
        print(flags.text_wrap(description, length=100, indent=" " * 6))
    print("\nabsl's logging flags and JAX's, such as --verbosity and --jax_debug_nans, work too.")


def _refuse_urls(values: flags.FlagValues) -> None:
    """Python would take gs://bucket/run for a local folder named "gs:"."""
    for name in values:
        if re.match(r"[a-z][a-z0-9]+://", str(values[name].value), re.IGNORECASE):
            raise UserError(
                f"--{name}={values[name].value} must be a path on this machine. Mount the bucket, "
                "as gcsfuse does, and give the mounted folder."
            )


def _apply_standard_flags(arguments: Sequence[str]) -> list[str]:
    """Puts the flags of absl and JAX among `arguments` into effect, and returns the others."""
    if any("jax_" in argument for argument in arguments) and "jax_debug_nans" not in flags.FLAGS:
        jax.config.config_with_absl()  # Defines JAX's flags, and may be called only once.
    for_logging, for_jax = _standard_flags()
    values = flags.FlagValues()
    for flag in (*for_logging, *for_jax):
        flag.present = 0  # These flags are global, and an earlier call may have counted them.
        values[flag.name] = flag
    _, *others = values(["", *arguments], known_only=True)

    for flag in for_jax:
        if flag.present:
            with blame_user():
                jax.config.update(flag.name, flag.value)
    if any(flag.present for flag in for_logging):
        flags.FLAGS.mark_as_parsed()
        absl.logging.use_absl_handler()
        logging.getLogger("absl").setLevel(logging.NOTSET)
        if values.log_dir:
            absl.logging.get_absl_handler().use_absl_log_file()
    return others


def standard_flags_given() -> list[str]:
    """Spells out the flags of absl and JAX that the last `parse` found, for another process."""
    for_logging, for_jax = _standard_flags()
    return [flag.serialize() for flag in (*for_logging, *for_jax) if flag.present]


def _standard_flags() -> tuple[list[flags.Flag], list[flags.Flag]]:
    """Returns absl's logging flags, and those of JAX that are defined."""
    for_jax = [flags.FLAGS[name] for name in jax.config.values if name in flags.FLAGS]
    return flags.FLAGS.get_flags_for_module(absl.logging), for_jax
