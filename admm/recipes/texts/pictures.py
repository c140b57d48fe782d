"""The images in a folder, for an image classifier."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from admm.jobs import images
from admm.jobs.errors import UserError


class Pictures(NamedTuple):
    """The images below a folder, at any depth.

    Attributes:
      paths: The images that can be decoded. Of files with the same bytes, only the first.
      labels: For each path, the name of its subfolder. None if there are no subfolders.
      hashes: The SHA-256 of every image file, with repeats. They identify the run.
    """

    paths: list[Path]
    labels: list[str | None] | None
    hashes: list[bytes]


def read(folder: Path) -> Pictures:
    """Checks each image, so that a half-copied one is found before the long work."""
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder.")

    hashes = []
    path_by_hash: dict[bytes, Path] = {}
    for path in images.image_files(folder):
        file_hash = hashlib.sha256(path.read_bytes()).digest()
        hashes.append(file_hash)
        path_by_hash.setdefault(file_hash, path)

    paths = _decodable(sorted(path_by_hash.values()))
    labels = [None if path.parent == folder else path.parent.name for path in paths]
    return Pictures(paths, labels if any(labels) else None, hashes)


def pixels(path: Path) -> np.ndarray:
    """Returns an image as a viewer shows it, in uint8 of shape [height, width, 3]."""
    return images.pixels(path, channels=3)


def _decodable(paths: list[Path]) -> list[Path]:
    """Leaves out a few damaged images, with a note. Many of them are an error."""
    whole = []
    errors = []
    for path in paths:
        try:
            if not _is_whole_jpeg(path):
                pixels(path)
            whole.append(path)
        except UserError as error:
            errors.append(error)
    if len(errors) > len(paths) / 10:
        raise UserError(f"{len(errors)} of {len(paths)} images cannot be read. {errors[0]}")
    for failure in errors:
        print(f"Note: {failure} It is left out.")
    return whole


def _is_whole_jpeg(path: Path) -> bool:
    """Saves decoding thousands of photos: one with a sound header and an end marker is whole."""
    if not path.read_bytes().endswith(b"\xff\xd9"):
        return False
    try:
        with Image.open(path, formats=["JPEG"]):
            return True
    except (OSError, Image.DecompressionBombError):
        return False
