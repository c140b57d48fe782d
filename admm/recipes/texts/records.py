"""What the reader of each format returns, and how a record's columns are found by name."""

from collections.abc import Collection
from typing import Any, NamedTuple

from admm.jobs.errors import UserError


class Record(NamedTuple):
    """One row of a table, one value of a JSON file, or the whole of a file of prose."""

    place: str  # For messages, such as "line 7". Prose has none.
    value: Any  # A dict by column, a string, or a list of the turns of a chat.


class Contents(NamedTuple):
    """The records of a file.

    Attributes:
      records: The records, in the file's order.
      note: Tells the user what had to be guessed, if anything.
      earlier_records: What release a4fe244 found in the file, if that was something else.
    """

    records: list[Record]
    note: str = ""
    earlier_records: list[Record] | None = None


class MissingColumn(UserError):
    """The file has no column of the name that was asked for."""


def same_name(key: object, name: str) -> bool:
    """Compares column names, whatever their letter case and the spaces or quotes around them."""
    return str(key).strip().strip('"').casefold() == name.strip().casefold()


def find_key(keys: Collection[str], *names: str) -> str | None:
    """Returns the key that spells the first of `names` that is among `keys`, or None."""
    for name in names:
        if name in keys:
            return name
        for key in keys:
            if same_name(key, name):
                return key
    return None


def find_columns(keys: Collection[str], flag: str) -> list[str] | None:
    """Returns the keys that a flag such as "query,passage" names, or None if any is absent.

    A single column may have a comma in its name, so the whole flag is tried too.
    """
    names = flag.split(",")
    found = [find_key(keys, name) for name in names if name.strip()]
    if found and None not in found:
        return [key for key in found if key is not None]
    whole = find_key(keys, flag)
    return None if whole is None else [whole]
