"""The flags that users of absl and JAX expect of any program."""

import logging
from collections.abc import Sequence

import absl.logging
import jax
from absl import flags

from admm.jobs.errors import blame_user

HELP = "absl's logging flags, such as --verbosity, and JAX's, such as --jax_debug_nans, work too."


def apply(arguments: Sequence[str]) -> list[str]:
    """Puts the standard flags among `arguments` into effect, and returns the other arguments."""
    if any("jax_" in argument for argument in arguments) and "jax_debug_nans" not in flags.FLAGS:
        jax.config.config_with_absl()  # Defines JAX's flags, and may be called only once.
    for_logging, for_jax = _flags()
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


def given() -> list[str]:
    """Spells out the flags that the last `apply` found, to pass them on to another process."""
    for_logging, for_jax = _flags()
    return [flag.serialize() for flag in (*for_logging, *for_jax) if flag.present]


def _flags() -> tuple[list[flags.Flag], list[flags.Flag]]:
    """Returns absl's logging flags, and those of JAX that are defined."""
    for_jax = [flags.FLAGS[name] for name in jax.config.values if name in flags.FLAGS]
    return flags.FLAGS.get_flags_for_module(absl.logging), for_jax
