"""All that exists only so that the runs of earlier releases are still found, and finished."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from admm.jobs import workdir

_UNITS = "state:units:"  # In a checkpoint, the names of the live units begin with this.


def is_earlier_preset(name: str) -> bool:
    """A preset NAME_v1, NAME_v2 and so on is what NAME was before."""
    return bool(re.search(r"_v\d+$", name))


def earlier_presets(name: str, presets: Iterable[str]) -> list[str]:
    """Returns those of `presets` that are earlier forms of the preset `name`."""
    return [
        preset
        for preset in presets
        if is_earlier_preset(preset) and preset.rpartition("_")[0] == name
    ]


def earlier_flags(arguments: Sequence[str], name: str, presets: Iterable[str]) -> list[list[str]]:
    """Returns command lines that mean today what `arguments` meant in earlier releases.

    Those releases never steered ρ, and may have had another form of the preset `name`. The flag
    against steering comes first, so that a --steer_rho of the user's overrides it.
    """
    forms = [name, *earlier_presets(name, presets)]
    return [["--nosteer_rho", *arguments, f"--preset={form}"] for form in forms]


def is_traced(folder: Path) -> bool:
    """The first release guessed budgets from names, and its checkpoints fit no others.

    Its runs therefore go on with no `layers`, and so are never narrowed.
    """
    settings = folder / "settings.json"
    return not settings.is_file() or "traced" in workdir.read(settings)


def join_rounds(rounds: Sequence[Any], **changes: Any) -> list[Any]:
    """The baselines of an untraced run take all of ADMM's rounds as a single long one."""
    rates = np.concatenate([each.rates for each in rounds])
    return [rounds[0]._replace(rates=rates, **changes)]


def with_all_units(stored: dict[str, Any], fresh: dict[str, Any]) -> dict[str, Any]:
    """Adds the live units that the checkpoints of earlier releases did not record.

    Those releases narrowed a norm's statistics with its scale, so a missing
    "state:units:batch_stats:norm:mean:0" is "state:units:norm:scale:0". Any other leaf that they
    left out stayed whole.

    Args:
      stored: the arrays of a checkpoint, by name.
      fresh: those of a run that has just begun.
    """
    if not any(name.startswith(_UNITS) for name in stored):
        return stored
    added = {}
    for name, whole in fresh.items():
        if name.startswith(_UNITS) and name not in stored:
            scale = re.sub(r"batch_stats:(.*:)?[^:]+:(\d+)$", r"\1scale:\2", name)
            added[name] = stored.get(scale, whole)
    return stored | added
