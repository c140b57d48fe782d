"""Folders of images, with a subfolder for each class."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from experiments.data import pictures, splits
from experiments.data.dataset import Dataset, from_arrays
from experiments.data.pictures import Size
from experiments.host import memory
from experiments.host.errors import UserError

_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF")  # None runs a program.
_SUFFIXES = "png jpg jpeg jfif bmp gif tif tiff webp ppm pgm pbm pnm avif heic heif".split()
_QUARTER_TURNS = (5, 6, 7, 8)  # The EXIF orientations that swap height and width.


class _Example(NamedTuple):
    path: Path
    class_name: str


class _Header(NamedTuple):
    size: Size  # When the image is upright.
    has_colours: bool


def load(folder: Path, size: Size | None) -> Dataset:
    """Reads all images at one size: the given one, or else the training images' median."""
    examples_by_split = {split: _examples(split) for split in _split_folders(folder)}

    # The headers alone tell the shape of the arrays, and so whether they fit in memory.
    headers: list[_Header] = []
    for examples in examples_by_split.values():
        headers += [_header(example.path) for example in examples]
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


def _entries(folder: Path) -> list[Path]:
    """Leaves out what systems and editors put beside the user's files."""
    hidden = (".", "__MACOSX", "@eaDir")
    return sorted(path for path in folder.iterdir() if not path.name.startswith(hidden))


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
    return [path for path in _entries(folder) if path.is_dir()]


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


def image_files(folder: Path) -> Iterator[Path]:
    """Yields the files at any depth whose suffix is an image's, in sorted order and unopened."""
    for path in _entries(folder):
        if path.is_dir():
            yield from image_files(path)
        elif path.suffix[1:].lower() in _SUFFIXES:
            yield path


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    """Opens an image. Any failure to read it, also inside the `with`, names the file."""
    Image.init()
    formats = [name for name in _FORMATS if name in Image.OPEN]
    try:
        # Given a name and not a file, Pillow maps a turned TIFF into memory with the wrong width.
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            with Image.open(file, formats=formats) as image:
                yield image
    except UnidentifiedImageError as error:
        raise UserError(f"{path} is damaged, or in a format that is not read.") from error
    except (OSError, ValueError, SyntaxError, EOFError, Image.DecompressionBombError) as error:
        raise UserError(f"{path} is damaged, or in a format that is not read: {error}.") from error


def _header(path: Path) -> _Header:
    with _opened(path) as image:
        width, height = image.size
        orientation = image.getexif().get(ExifTags.Base.Orientation)
        if orientation in _QUARTER_TURNS and image.format != "TIFF":  # Its size is upright already.
            width, height = height, width
        return _Header((height, width), _has_colours(image))


def _has_colours(image: Image.Image) -> bool:
    if image.mode != "P":
        return Image.getmodebase(image.mode) != "L"
    # A palette may hold only greys, whose red, green and blue are equal.
    rgb = np.asarray(image.convert("RGB"))
    return bool((rgb != rgb[..., :1]).any())


def pixels(path: Path, channels: int) -> np.ndarray:
    """Returns an image as a viewer shows it, as bytes of shape [height, width, 1 or 3]."""
    with _opened(path) as stored:
        image = ImageOps.exif_transpose(stored)
        is_widened = image.mode == "I" and stored.format in ("PNG", "PPM")  # From 16 to 32 bits.
        if is_widened or image.mode.startswith("I;16"):  # Pillow would clip 16 bits at 255.
            image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
        elif image.mode in ("I", "F"):
            raise ValueError("its 32-bit pixels have no known scale")
        if image.has_transparency_data:  # Drawings often are black on a clear ground.
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA"))
        return np.atleast_3d(np.asarray(image.convert("RGB" if channels == 3 else "L")))
