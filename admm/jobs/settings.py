"""Settings that check themselves, and budgets as a setting spells them."""

import dataclasses
import math
import re
import string
from collections.abc import Callable
from typing import Any

import admm
from admm.extend import Keep
from admm.jobs.errors import UserError

_KINDS: dict[str, Callable[[Any], Keep]] = {
    "macs": admm.MACs,
    "channels": admm.Channels,
    "heads": admm.Heads,
    "structured": admm.Structured,
}
_BYTES = {"": 1e6, "kb": 1e3, "mb": 1e6, "gb": 1e9, "kib": 2**10, "mib": 2**20, "gib": 2**30}


def setting(default: Any, description: str, **rules: Any) -> Any:
    """Declares a field. Rules: `choices`; `least`, `above` and `most` for numbers."""
    return dataclasses.field(default=default, metadata={"help": description, **rules})


@dataclasses.dataclass(frozen=True)
class Settings:
    """Checks the rules of its fields."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            rules = field.metadata
            if isinstance(value, float) and not math.isfinite(value):
                problem = "finite"
            elif value not in rules.get("choices", [value]):
                problem = f"one of {', '.join(map(str, rules['choices']))}"
            elif "above" in rules and value <= rules["above"]:
                problem = f"greater than {rules['above']}"
            elif "least" in rules and value < rules["least"]:
                problem = f"at least {rules['least']}"
            elif "most" in rules and value > rules["most"]:
                problem = f"at most {rules['most']}"
            else:
                continue
            raise UserError(f"--{field.name} must be {problem}, not {value}.")


def defaults_of(settings: Any) -> dict[str, Any]:
    """Returns the default of each field of some `Settings`, or of their class."""
    return {field.name: field.default for field in dataclasses.fields(settings)}


def read_patterns(text: str) -> tuple[str, ...]:
    """Reads "fc1, conv*" as ("fc1", "conv*")."""
    patterns = re.sub(r"\s", "", text).split(",")
    return tuple(pattern for pattern in patterns if pattern)


def read_megabytes(text: str) -> float:
    """Reads "80" and "80MB" as 80, and "4.5GB" as 4500."""
    number = text.strip().rstrip(string.ascii_letters)
    unit = text.strip().removeprefix(number).lower()
    try:
        size = float(number) * _BYTES[unit]
    except (ValueError, KeyError):
        raise UserError(f"--megabytes: cannot read {text!r}. Write 80, 80MB or 4.5GB.") from None
    return round(size / 1e6, 9)  # So that all spellings of a size make the same run.


def read_keep(text: str) -> Keep:
    """Reads --keep: "2:4" is `NM(2, 4)`, and "fc1:3,fc2:25%" is `{"fc1": 3, "fc2": 0.25}`."""
    return read_per_layer("keep", text, _budget)


def read_per_layer(flag: str, text: str, read: Callable[[str], Any]) -> Any:
    """Returns one value or, for PATTERN:VALUE,..., a dict. `read` converts a single value."""
    text = re.sub(r"\s", "", text)
    try:
        return read(text)
    except ValueError:
        pass  # It is not a single value, so it must be a list.
    values = {}
    for item in text.removesuffix(",").split(","):
        pattern, _, value = item.partition(":")
        if pattern in values:
            raise UserError(f"--{flag} names {pattern} twice.")
        try:
            values[pattern] = read(value)
        except ValueError:
            raise UserError(f"--{flag}: cannot read {item!r}; --help shows the forms.") from None
    return values


def _budget(text: str) -> Keep:
    kind, colon, amount = text.partition(":")
    if colon and kind in _KINDS:
        return _KINDS[kind](_amount(amount))
    if match := re.fullmatch(r"(\d+):(\d+)", text):
        return admm.NM(int(match[1]), int(match[2]))
    if match := re.fullmatch(r"structured(\d+):(.*)", text):
        return admm.Structured(_amount(match[2]), multiple_of=int(match[1]))
    if match := re.fullmatch(r"blocks(\d+)x(\d+):(.*)", text):
        return admm.Blocks((int(match[1]), int(match[2])), _amount(match[3]))
    return _amount(text)


def _amount(text: str) -> int | float:
    """Reads a count such as "100", or a share such as "9%" or "0.09"."""
    if text.endswith("%"):
        return float(text[:-1]) / 100
    return int(text) if text.isdigit() else float(text)
