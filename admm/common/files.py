"""Writing a file atomically, and reading a NumPy archive that may be damaged."""

import contextlib
import math
import os
import pathlib
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

PathLike = str | os.PathLike[str]

# What reading a damaged archive can raise. RuntimeError covers encryption and odd compression.
ARCHIVE_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError)

_NUMBER_KINDS = "biufc"  # As in `numpy.dtype.kind`.
_TEXT_KINDS = "SU"


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Opens a file that replaces `path` only once it is complete."""
    path = pathlib.Path(path)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo, text: bool = False) -> np.ndarray:
    """Reads one .npy member. It unpickles nothing, and allocates no more than the member holds.

    Args:
      archive: an open .npz file.
      member: the entry to read.
      text: whether an array of strings is accepted too.
    """
    allowed_kinds = _NUMBER_KINDS + _TEXT_KINDS if text else _NUMBER_KINDS
    with archive.open(member) as file:
        if np.lib.format.read_magic(file) == (1, 0):
            read_header = np.lib.format.read_array_header_1_0
        else:
            read_header = np.lib.format.read_array_header_2_0
        try:
            shape, _, dtype = read_header(file)
        except (tokenize.TokenError, SyntaxError, TypeError, IndexError, ValueError) as error:
            raise ValueError(f"the header of {member.filename} is damaged") from error

        if dtype.hasobject:
            raise ValueError(f"{member.filename} is pickled; save it with astype(float or str)")
        if dtype.kind not in allowed_kinds:
            raise ValueError(f"{member.filename} holds {dtype} values, not numbers")
        bytes_after_header = member.file_size - file.tell()
        if math.prod(shape) * dtype.itemsize != bytes_after_header:
            raise ValueError(f"the header of {member.filename} does not match its length")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
