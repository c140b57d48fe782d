"""Folders of images, with a subfolder for each class."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from admm.jobs import memory
from admm.jobs.errors import UserError
from admm.jobs.images import Header, entries, header, image_files, pixels
from experiments.data import pictures, splits
from experiments.data.dataset import Dataset, from_arrays
from experiments.data.pictures import Size


class _Example(NamedTuple):
    path: Path
    class_name: str


def load(folder: Path, size: Size | None) -> Dataset:
    """Reads all images at one size: the given one, or else the training images' median."""
    examples_by_split = {split: _examples(split) for split in _split_folders(folder)}

    # The headers alone tell the shape of the arrays, and so whether they fit in memory.
    headers: list[Header] = []
    for examples in examples_by_split.values():
        headers += [header(example.path) for example in examples]
        if size is None:  # The training split comes first.
            size = pictures.common_size(folder.name, [header.size for header in headers])
    assert size is not None
    height, width = size
    channels = 3 if any(header.has_colours for header in headers) else 1
    needed = 2 * len(headers) * height * width * channels
    memory.require(needed, f"{folder}, at {height}x{width},", "Pass a smaller --image_size.")

    arrays = {}
    for split, examples in examples_by_split.items():
        images = np.empty((len(examples), height, width, channels), np.uint8)
        for index, example in enumerate(examples):
            images[index] = pictures.fit(pixels(example.path, channels), size)
        arrays[f"the images in {split}"] = images
        arrays[str(split)] = np.array([example.class_name for example in examples])
    return from_arrays(folder.resolve().name, arrays)


def _split_folders(folder: Path) -> list[Path]:
    """Returns the folders that hold folders of classes: for training, the test and validation."""
    subfolders = _subfolders(folder)
    if len(subfolders) == 1 and _subfolders(subfolders[0]):
        return _split_folders(subfolders[0])  # An unpacked archive, or a training split alone.
    by_role: dict[str, Path] = {}
    for path in subfolders:
        role = _role(path)
        # A class may be called "train" too, but it holds no folders.
        if role is None or not _subfolders(path):
            continue
        if role in by_role:
            raise UserError(f"Both {by_role[role]} and {path} could be the {role} split.")
        by_role[role] = path
    if not by_role:
        return [folder]
    if "train" not in by_role:
        raise UserError(f"{folder} has a {min(by_role)} folder, but no train folder of classes.")
    for path in subfolders:
        if path not in by_role.values():
            print(f"Note: {path} is not used, since it is not a split with folders of classes.")
    return splits.in_order(by_role)


def _subfolders(folder: Path) -> list[Path]:
    return [path for path in entries(folder) if path.is_dir()]


def _role(folder: Path) -> str | None:
    """Returns the split that a folder's name speaks of: "test" for "seg_test"."""
    for word in folder.name.lower().replace("-", "_").split("_"):
        if word in splits.ROLES:
            return splits.ROLES[word]
    return None


def _examples(folder: Path) -> list[_Example]:
    examples = []
    for class_folder in _subfolders(folder):
        paths = list(image_files(class_folder))
        if not paths:
            raise UserError(f"{class_folder} would be a class, but it holds no images.")
        examples += [_Example(path, class_folder.name) for path in paths]
    if not examples:
        raise UserError(f"{folder} holds neither IDX files nor a folder of images for each class.")
    return examples
