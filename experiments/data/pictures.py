"""Bringing images to one size."""

import re
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageOps

from admm.jobs.errors import UserError

Size = tuple[int, int]  # Height and width.


def parse_size(text: str) -> Size | None:
    """Reads --image_size."""
    if not text:
        return None
    if match := re.fullmatch(r"([1-9]\d{0,4})(?:[x×,]([1-9]\d{0,4}))?", text.replace(" ", "")):
        return int(match[1]), int(match[2] or match[1])
    raise UserError(f"--image_size must look like 32x32 or 32, not {text!r}.")


def common_size(name: str, sizes: Sequence[Size]) -> Size:
    """Returns the median height and width."""
    height, width = np.sort(sizes, axis=0)[len(sizes) // 2].tolist()
    if len(set(sizes)) > 1:
        print(
            f"Note: the images of {name} differ in size, so each is scaled and cropped to the "
            f"median, {height}x{width}. --image_size chooses another."
        )
    return height, width


def fit(image: np.ndarray, size: Size) -> np.ndarray:
    """Scales an HWC image until it covers `size`, and keeps the centre."""
    if image.shape[:2] == size:
        return image
    height, width = size
    fitted_channels = []  # One by one, since Pillow takes only some numbers of channels at once.
    for channel in np.moveaxis(np.atleast_3d(image), 2, 0):
        fitted = ImageOps.fit(Image.fromarray(channel), (width, height))
        fitted_channels.append(np.asarray(fitted))
    return np.dstack(fitted_channels)
