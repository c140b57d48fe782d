"""Expands --flagfile for files as editors and shells really save them."""

import codecs
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from admm.jobs.errors import UserError

_LARGEST_FILE = 1_000_000
# Removes byte-order marks, zero-width spaces, and the mark with which DOS ends a file.
_WITHOUT_INVISIBLE = str.maketrans("", "", "\ufeff\u200b\x1a")
# A word may hold spaces inside quotes. The spaces between words are matches too.
_WORD_OR_SPACES = re.compile(r"""(?:"[^"]*"|'[^']*'|\S)+|\s+""")


def expand(arguments: Sequence[str], parents: tuple[Path, ...] = ()) -> list[str]:
    """Replaces each --flagfile by the flags in it. Whatever follows a bare `--` stays as it is.

    Args:
      arguments: a command line, or the flags of a file.
      parents: the flag files that led to these arguments, from the outermost.
    """
    expanded: list[str] = []
    rest = iter(arguments)
    for argument in rest:
        name, equals, value = argument.partition("=")
        if argument == "--":
            return [*expanded, argument, *rest]
        if name not in ("--flagfile", "-flagfile"):
            expanded.append(argument)
            continue
        if not equals:
            value = next(rest, "")
        if not value:
            raise UserError("--flagfile needs a path.")
        path = Path(value).expanduser()
        if parents and not path.exists():
            path = parents[-1].parent / path
        if path.resolve() in parents:
            raise UserError(f"The flagfile {path} includes itself.")
        expanded += expand(list(_flags_in(path)), (*parents, path.resolve()))
    return expanded


def _flags_in(path: Path) -> Iterator[str]:
    """Yields the file's flags, each as --name or --name=value."""
    lines = _text(path).translate(_WITHOUT_INVISIBLE).splitlines()
    for number, line in enumerate(lines, 1):
        line = line.strip()
        if not line or line.startswith(("#", "//")):
            continue
        if not line.startswith("-"):
            raise UserError(f"{path}, line {number}: {line[:60]!r} is not a flag such as --seed=1.")
        for flag in _split_into_flags(line):
            yield _with_equals_sign(flag)


def _split_into_flags(line: str) -> list[str]:
    """Splits "--flip --l2 = 0  # Why" into "--flip " and "--l2 = 0  "."""
    flags: list[str] = []
    for word in _WORD_OR_SPACES.findall(line):
        if word.startswith("#"):
            break
        if not flags or word.startswith("--"):
            flags.append(word)
        else:
            flags[-1] += word
    return flags


def _with_equals_sign(flag: str) -> str:
    """Spells `--rho 0.5`, `--rho = 0.5` and `--rho="0.5"` as `--rho=0.5`."""
    flag = re.sub(r"\s+\\$", "", flag.strip())  # A final backslash is left from a shell command.
    parts = re.split(r"\s*=\s*|\s+", flag, maxsplit=1)
    if len(parts) == 1:
        return flag
    name, value = parts
    unquoted = re.sub(r"""^(["'])(.*)\1$""", r"\2", value)
    return f"{name}={unquoted}"


def _text(path: Path) -> str:
    with path.open("rb") as file:
        content = file.read(_LARGEST_FILE + 1)
    if len(content) > _LARGEST_FILE:
        raise UserError(f"The flagfile {path} is larger than 1 MB.")
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if utf16 else "utf-8", errors="replace")
    # A comment may be in any code page; a flag must not be guessed at.
    if "\0" in text or re.search(r"^[^#\n\r]*\ufffd", text, re.MULTILINE):
        raise UserError(f"The flagfile {path} is not UTF-8 text; save it as UTF-8.")
    return text
