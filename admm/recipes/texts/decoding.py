"""From the bytes of a file to its characters."""

import codecs
import re
from pathlib import Path

from admm.jobs import memory
from admm.jobs.errors import UserError

# The mark of UTF-32 LE begins with that of UTF-16 LE, so it must be tried first.
_ENCODING_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BINARY_FORMAT_BY_START = {
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "Zstandard",
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\xd0\xcf\x11\xe0": "an old Word or Excel file",
    b"ARROW1": "Arrow",
}
_DOS_END_OF_FILE = "\x1a"
_MEMORY_PER_BYTE = 8  # The bytes, the decoded text and its records are all held at once.


def require_memory(path: Path, size: int) -> None:
    """Refuses a file whose `size` bytes of text would not fit in memory once they are read."""
    memory.require(_MEMORY_PER_BYTE * size, str(path), "A few megabytes of text are enough.")


def decode(path: Path) -> str:
    """Returns the whole text of a file, with "\\n" as its only line break."""
    require_memory(path, path.stat().st_size)
    content = path.read_bytes()
    for start, binary_format in _BINARY_FORMAT_BY_START.items():
        if content.startswith(start):
            raise UserError(
                f"{path} is {binary_format}; unpack it, or save it as CSV or JSON Lines."
            )

    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path}, line {line}, is not {encoding} text; save it as UTF-8.") from None
    if "\0" in text:
        raise UserError(f"{path} is not text, or UTF-16 with no byte-order mark; save it as UTF-8.")

    text = normalize(text.rstrip(_DOS_END_OF_FILE))
    if path.suffix.lower() in (".csv", ".tsv"):
        return text  # A tab at either end of a table stands for an empty cell.
    return text.strip()


def normalize(text: str) -> str:
    """Makes all line breaks "\\n", and removes byte-order marks, which joined files repeat."""
    if not text.isascii():
        # JSON can spell half of a surrogate pair, which no tokenizer accepts.
        text = re.sub("[\ud800-\udfff]", "\ufffd", text)
        text = text.replace("\ufeff", "")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(content: bytes) -> str:
    for mark, encoding in _ENCODING_BY_MARK.items():
        if content.startswith(mark):
            return encoding
    return "utf-8"
