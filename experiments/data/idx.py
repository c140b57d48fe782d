"""The IDX files in which MNIST and its relatives come.

A file starts with two zero bytes, a byte for its dtype and a byte for its number of axes. The
length of each axis follows, and then the values. All numbers are big-endian.
"""

import gzip
import io
import math
import re
import struct
import zlib
from pathlib import Path
from typing import IO

import numpy as np

from admm.jobs import memory
from admm.jobs.errors import UserError

NAMES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)
_DTYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_PIECE_BYTES = 1 << 24

_Files = dict[str, Path]  # The files of one data set, by their names in NAMES.


def find(place: Path) -> _Files:
    """Returns those of the four files that `place` holds.

    `place` is a folder, or a folder and a prefix of its files, such as emnist/emnist-letters.
    """
    if not place.is_dir():
        if not place.parent.is_dir():
            return {}
        return _sets_by_prefix(place.parent).get(place.name.lower(), {})
    sets = _sets_by_place(place)
    if not sets:
        for folder in (*place.glob("raw"), *sorted(place.glob("*/raw"))):  # As in torchvision.
            if folder.is_dir():
                sets |= _sets_by_place(folder)
    if len(sets) > 1:
        choices = ", ".join(map(str, sets))
        raise UserError(f"{place} holds several data sets; choose one of {choices}.")
    return next(iter(sets.values()), {})


def read_folder(place: Path) -> dict[str, np.ndarray]:
    """Returns the four arrays, by the paths of their files."""
    files = find(place)
    if not files and not place.is_dir():
        raise UserError(f"{place} is not a folder.")
    missing = [name for name in NAMES if name not in files]
    if missing:
        raise UserError(f"{place} lacks {', '.join(missing)} (gzipped or not).")
    arrays = {}
    for name in NAMES:
        with files[name].open("rb") as file:
            arrays[str(files[name])] = read(file, str(files[name]))
    return arrays


def class_names(place: Path) -> list[str]:
    """Reads EMNIST's list of each label and the code of its character, if there is one."""
    images = find(place)[NAMES[0]]
    mapping = images.with_name(re.sub(r"(?i)train-images.*", "mapping.txt", images.name))
    if not mapping.is_file():
        return []
    rows = re.findall(rb"(?m)^(\d{1,4}) (\d{1,4})\b", mapping.read_bytes())
    names = {int(label): chr(int(code)) for label, code in rows}
    return [names.get(label, "") for label in range(max(names, default=-1) + 1)]


def read(file: IO[bytes], name: str) -> np.ndarray:
    """Reads one array. The content, not the name, tells whether it is gzipped."""
    is_gzipped = file.read(2) == b"\x1f\x8b"
    file_bytes = file.seek(0, io.SEEK_END)
    file.seek(0)
    stream = gzip.GzipFile(fileobj=file) if is_gzipped else file
    try:
        dtype, shape = _read_header(stream)
        claimed = math.prod(shape) * dtype.itemsize
        if is_gzipped or claimed <= file_bytes:  # Otherwise the header is false, as is said below.
            memory.require(2 * claimed, f"{name}, by what its header claims,")
        # In pieces, so that a false header allocates nothing.
        content = bytearray()
        while len(content) <= claimed:
            piece = stream.read(_PIECE_BYTES)
            if not piece:
                break
            content += piece
        if len(content) != claimed:
            held = len(content) if len(content) < claimed else "more"
            raise ValueError(f"its header claims {claimed} bytes, but it holds {held}")
        return np.frombuffer(content, dtype).reshape(shape)
    except (ValueError, EOFError, gzip.BadGzipFile, zlib.error, struct.error) as error:
        raise UserError(f"{name} is damaged: {error}.") from error


def _read_header(stream: IO[bytes] | gzip.GzipFile) -> tuple[np.dtype, tuple[int, ...]]:
    magic = stream.read(4)
    if magic.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        raise ValueError("it is a web page, so its download failed")
    if len(magic) < 4 or magic[:2] != b"\0\0" or magic[2] not in _DTYPES:
        raise ValueError("it has no IDX header")
    dtype_code, axes = magic[2:]
    shape = struct.unpack(f">{axes}I", stream.read(4 * axes))
    return np.dtype(_DTYPES[dtype_code]), shape


def encode(array: np.ndarray) -> bytes:
    """Returns the IDX file of an array of bytes."""
    header = struct.pack(f">4B{array.ndim}I", 0, 0, 0x08, array.ndim, *array.shape)
    return header + array.astype(np.uint8).tobytes()


def _sets_by_place(folder: Path) -> dict[Path, _Files]:
    """Names each set in a folder as `find` takes it. A set without a prefix hides the others."""
    sets = _sets_by_prefix(folder)
    if "" in sets:
        return {folder: sets[""]}
    return {folder / prefix: files for prefix, files in sets.items()}


def _sets_by_prefix(folder: Path) -> dict[str, _Files]:
    """Groups a folder's IDX files, however they are spelled.

    "emnist-digits-test-images.idx3-ubyte.gz" has the prefix "emnist-digits", and stands for
    "t10k-images-idx3-ubyte".
    """
    sets: dict[str, _Files] = {}
    for path in sorted(folder.iterdir()):
        spelling = path.name.lower().removesuffix(".gz").replace(".idx", "-idx")
        spelling = re.sub(r"test-(?=images|labels)", "t10k-", spelling)
        match = re.fullmatch(rf"(?:([^.].*)[-_])?({'|'.join(NAMES)})", spelling)
        if not match:
            continue
        prefix, name = match.groups(default="")
        # Kaggle puts each file in a folder of its own name.
        files = sorted(path.glob(f"{path.name[:4]}*")) if path.is_dir() else [path]
        if files:
            sets.setdefault(prefix, {}).setdefault(name, files[0])
    return sets
