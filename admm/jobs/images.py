"""Image files: finding them in a folder, and reading them as a viewer shows them."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from admm.jobs.errors import UserError

_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF")  # None runs a program.
_SUFFIXES = "png jpg jpeg jfif bmp gif tif tiff webp ppm pgm pbm pnm avif heic heif".split()
_QUARTER_TURNS = (5, 6, 7, 8)  # The EXIF orientations that swap height and width.


class Header(NamedTuple):
    size: tuple[int, int]  # When the image is upright.
    has_colours: bool


def entries(folder: Path) -> list[Path]:
    """Leaves out what systems and editors put beside the user's files."""
    hidden = (".", "__MACOSX", "@eaDir")
    return sorted(path for path in folder.iterdir() if not path.name.startswith(hidden))


def image_files(folder: Path) -> Iterator[Path]:
    """Yields the files at any depth whose suffix is an image's, in sorted order and unopened."""
    for path in entries(folder):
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


def header(path: Path) -> Header:
    with _opened(path) as image:
        width, height = image.size
        orientation = image.getexif().get(ExifTags.Base.Orientation)
        if orientation in _QUARTER_TURNS and image.format != "TIFF":  # Its size is upright already.
            width, height = height, width
        return Header((height, width), _has_colours(image))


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
