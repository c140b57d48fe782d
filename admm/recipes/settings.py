"""From a call of a recipe to its request: the settings that it gives, or those of a stored run.

A recipe's keyword arguments are the flags of its script, so messages spell a setting as --name.
Nothing here needs an extra, so that --help and a mistyped setting get their answer without one.
"""

import dataclasses
import importlib.util
import os
from collections.abc import Container, Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

from admm.jobs import workdir
from admm.jobs.errors import UserError, missing_extra
from admm.jobs.settings import Settings, defaults_of, read_megabytes, setting

METHODS = ("admm", "osscar", "sparsegpt", "wanda", "magnitude")
TEXT_HELP = (
    "Prose, JSON Lines, JSON, CSV, TSV or Parquet; or the name of a public text, such as mixed or "
    "news; docs/text.md lists them. Several, with commas between, are read as one."
)
# These settings name files. A workdir stores only digests of their contents.
INPUTS = ("model", "weights", "images", "text", "eval_text", "damping_text")
PATHS = (*INPUTS, "workdir", "reuse", "output")
# These change no result. The model that a revision names counts by its digest.
OF_THE_CALL = ("reuse", "output", "revision", "dry_run")


@dataclasses.dataclass(frozen=True)
class Request(Settings):
    """The settings that all recipes have."""

    RECIPE: ClassVar[str]  # Its name, as settings.json has it under "model".
    PRODUCTS: ClassVar[tuple[str, ...]]  # The first of these that a run writes is for --output.

    text_column: str = setting(
        "",
        "The column or key that holds the text, or two with a comma for pairs, as in "
        "query,passage. Default: text, or a chat.",
    )
    exclude: str = setting("", "Patterns of layers that stay dense, with commas between.")
    split: str = setting(
        "test", "The part to score. Tune on validation.", choices=("test", "validation")
    )
    seed: int = setting(0, "Chooses the calibration inputs.", least=0)
    method: str = setting("admm", "Ours, or a baseline.", choices=METHODS)
    workdir: str = setting(
        "", "Folder for all outputs. Default: under runs/, named by the settings."
    )
    reuse: str = setting(
        "",
        "The workdir of a run whose pruned weights to start from. Only the flags of later stages "
        "may differ, such as --distill_steps, --int8, --eval_text and --split.",
    )
    output: str = setting(
        "", "A new path, outside the workdir, that gets a copy of the finished model."
    )
    revision: str = setting("", "The model's branch, tag or commit on the hub. Default: main.")
    dry_run: bool = setting(False, "Print the plan and stop, before any weights are downloaded.")

    def settled(self, given: Container[str]) -> Self:
        """Fills in the defaults that depend on which settings were `given`."""
        return self


AnyRequest = TypeVar("AnyRequest", bound=Request)


def read_request(kind: type[AnyRequest], keywords: Mapping[str, Any]) -> tuple[AnyRequest, bool]:
    """Returns the request of a call, and whether it has the settings of a stored run.

    It has those if the call gives nothing but paths and `OF_THE_CALL`, and its workdir holds a run
    of this recipe. A keyword whose value is None counts as not given.
    """
    defaults = defaults_of(kind)
    given = {}
    for name, value in keywords.items():
        if name not in defaults:
            raise TypeError(f"{kind.RECIPE} has no setting {name!r}, only {', '.join(defaults)}.")
        if value is not None:
            given[name] = _converted(name, value, type(defaults[name]))

    if given.get("workdir") and given.keys() <= {*PATHS, *OF_THE_CALL}:
        stored = workdir.stored_settings(Path(given["workdir"]).expanduser())
        if stored.get("model") == kind.RECIPE:
            names = [name for name in defaults if name in stored and name not in PATHS]
            return kind(**given, **{name: stored[name] for name in names}), True
    return kind(**given).settled(given), False


def _converted(name: str, value: Any, kind: type) -> Any:
    """Gives a value the type of its flag, so that a call and a command make the same run."""
    if type(value) is kind:
        return value
    if name == "megabytes" and isinstance(value, str):
        return read_megabytes(value)
    if kind is float and type(value) is int:
        return float(value)
    if kind is str and isinstance(value, os.PathLike | int | float):
        return str(value)
    if kind is str and isinstance(value, list | tuple):
        return ",".join(map(str, value))
    raise UserError(f"--{name} must be of type {kind.__name__}, not {value!r}.")


def require_extra(what: str, extra: str, modules: Iterable[str]) -> None:
    if not all(map(importlib.util.find_spec, modules)):
        raise missing_extra(what, extra)
