"""One checked form for every data set: NHWC bytes or floats, and integer labels."""

import hashlib
import json
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from admm.jobs import cache
from admm.jobs.errors import UserError

Size = tuple[int, int]  # Height and width.

MOST_CLASSES = 100_000


class Split(NamedTuple):
    images: np.ndarray  # [count, height, width, channels], as uint8 pixels or float32 inputs.
    labels: np.ndarray  # [count], as int32.


class Dataset(NamedTuple):
    name: str
    train: Split
    test: Split
    classes: int
    class_names: tuple[str, ...] | None = None  # By label, if the data has names.
    validation: Split | None = None  # If the data comes with one.

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.train.images.shape[1:]


def from_arrays(
    name: str, arrays: Mapping[str, np.ndarray], class_names: Sequence[str] = ()
) -> Dataset:
    """Checks a data set, and brings it to our form.

    Args:
      name: what the results call it.
      arrays: the training images, the training labels, and then any such pairs for the test and
        for validation, in that order. Each key says where its array came from, for messages.
      class_names: by label. Labels that are text give the names themselves.
    """
    keys = list(arrays)
    pairs = list(zip(keys[0::2], keys[1::2], strict=True))
    train_images_key, train_labels_key = pairs[0]
    has_text_labels = _is_text(arrays[train_labels_key])
    if has_text_labels:
        class_names = _sorted_names(_texts(arrays[train_labels_key]))

    splits: list[Split] = []
    for images_key, labels_key in pairs:
        images = _with_known_scale(images_key, _channels_last(images_key, arrays[images_key]))
        labels = arrays[labels_key]
        if _is_text(labels):
            labels = _numbered(labels_key, labels, class_names)
        elif has_text_labels:
            raise UserError(f"{train_labels_key} holds text, but {labels_key} holds numbers.")
        labels = _labels(labels_key, labels)
        if len(images) != len(labels):
            raise UserError(
                f"{images_key} has {len(images)} images, but {labels_key} has {len(labels)} labels."
            )
        if splits and _form(images) != _form(splits[0].images):
            raise UserError(
                f"{train_images_key} has {_form(splits[0].images)}, but {images_key} has "
                f"{_form(images)}."
            )
        splits.append(Split(images, labels))

    train = splits[0]
    if train.labels.min() == train.labels.max():
        raise UserError(f"{train_labels_key} holds only one class.")
    classes = max(int(split.labels.max()) for split in splits) + 1
    if 0 < len(class_names) < classes:
        raise UserError(f"{name} has {len(class_names)} class names for {classes} classes.")
    if len(splits) == 1:
        print(f"Note: {name} has no test split, so a fixed tenth of it is held out.")
        train, test = hold_out(train, len(train.labels))
    else:
        test = splits[1]
    validation = splits[2] if len(splits) > 2 else None
    return Dataset(name, train, test, classes, tuple(class_names[:classes]) or None, validation)


def training_and_validation(dataset: Dataset, size: int) -> tuple[Split, Split]:
    """Uses the data's own validation split, or else holds out at most `size` training examples."""
    if dataset.validation is None:
        return hold_out(dataset.train, size)
    return dataset.train, dataset.validation


def hold_out(train: Split, size: int) -> tuple[Split, Split]:
    """Splits off `size` examples, but at most a tenth. Returns the rest, and those.

    The choice is random, but the same for every seed of a run.
    """
    order = np.random.default_rng(0).permutation(len(train.labels))
    size = max(1, min(size, len(order) // 10))
    held_indices = order[:size]
    rest_indices = order[size:]
    rest = Split(train.images[rest_indices], train.labels[rest_indices])
    held = Split(train.images[held_indices], train.labels[held_indices])
    return rest, held


def fingerprint(dataset: Dataset) -> str:
    """Identifies the examples, however and wherever they were stored."""
    digest = hashlib.sha256(str(dataset.image_shape).encode())
    for array in (*dataset.train, *dataset.test, *(dataset.validation or ())):
        digest.update(array.data)
    return digest.hexdigest()[:16]


def resized(image: np.ndarray, size: Size) -> np.ndarray:
    """Scales an HWC image until it covers `size`, and keeps the centre."""
    if image.shape[:2] == size:
        return image
    height, width = size
    fitted_channels = []  # One by one, since Pillow takes only some numbers of channels at once.
    for channel in np.moveaxis(np.atleast_3d(image), 2, 0):
        fitted = ImageOps.fit(Image.fromarray(channel), (width, height))
        fitted_channels.append(np.asarray(fitted))
    return np.dstack(fitted_channels)


def write_cached(entry: Path, data: Dataset) -> None:
    """Keeps a decoded data set in the cache, which gives at once what takes TFDS seconds.

    The four arrays are stored as raw bytes, named "0" to "3", and all else as JSON.
    """
    arrays = [*data.train, *data.test]
    layouts = [(array.dtype.str, array.shape) for array in arrays]
    members = {"about": json.dumps([data.name, data.classes, data.class_names, layouts]).encode()}
    for number, array in enumerate(arrays):
        members[str(number)] = array.tobytes()
    cache.write(entry, members)


def read_cached(entry: Path) -> Dataset | None:
    """Returns what `write_cached` stored, or None if the entry is absent or damaged."""
    members = cache.read(entry)
    arrays = []
    try:
        name, classes, class_names, layouts = json.loads(members["about"])
        for number, (dtype, shape) in enumerate(layouts):
            arrays.append(np.frombuffer(members[str(number)], dtype).reshape(shape))
    except KeyError:
        return None
    train = Split(*arrays[:2])
    test = Split(*arrays[2:])
    return Dataset(name, train, test, classes, tuple(class_names) if class_names else None)


def _form(images: np.ndarray) -> str:
    kind = "pixels" if images.dtype == np.uint8 else "unrounded floats"
    return f"images of shape {images.shape[1:]}, as {kind}"


def _channels_last(name: str, array: np.ndarray) -> np.ndarray:
    """Returns [count, height, width, channels], from flat rows, grey images or either order."""
    if array.ndim == 2 and array.size:
        side = round(array.shape[1] ** 0.5)
        if side**2 != array.shape[1]:
            raise UserError(
                f"{name} has rows of {array.shape[1]} values, which is no square grey image, so "
                "their order is unknown. Reshape it to (count, height, width, channels)."
            )
        array = array.reshape(-1, side, side)
    if array.ndim not in (3, 4) or not array.size:
        raise UserError(f"{name} has shape {array.shape}, not (count, height, width[, channels]).")
    if array.ndim == 3:
        return array[..., None]
    if array.shape[1] in (1, 3) and min(array.shape[2:]) > 4:  # PyTorch's channels-first order.
        return array.transpose(0, 2, 3, 1)
    return array


def _with_known_scale(name: str, array: np.ndarray) -> np.ndarray:
    """Returns bytes from 0 to 255, or floats for the model to take as they are."""
    if array.dtype.kind not in "biuf":  # Boolean, signed, unsigned or floating-point.
        raise UserError(f"{name} holds {array.dtype} values, not pixels.")
    if array.dtype == np.uint8:
        return np.ascontiguousarray(array)
    low = float(array.min())
    high = float(array.max())
    if array.dtype.kind in "fb" and 0 <= low and high <= 1:
        return np.ascontiguousarray(np.rint(array * np.float32(255)), np.uint8)
    if 0 <= low and high <= 255 and _whole(array):
        return np.ascontiguousarray(array, np.uint8)
    if array.dtype.kind == "f" and -1e30 < low < 0 and high < 1e30:  # Standardised.
        return np.ascontiguousarray(array, np.float32)
    if array.dtype.kind == "f" and 0 <= low and 127 < high <= 255:  # Resized pixels.
        return np.ascontiguousarray(array / 255, np.float32)
    raise UserError(
        f"{name} has values from {low:g} to {high:g}, so their scale is unknown. Give pixels from "
        "0 to 255 or from 0 to 1, or finite floats that are standardised around 0."
    )


def _is_text(labels: np.ndarray) -> bool:
    return labels.dtype.kind in "SU"


def _texts(labels: np.ndarray) -> list[str]:
    """Returns text labels in one spelling: decoded, stripped, and with composed accents."""
    texts = []
    for label in labels.flat:
        text = label.decode(errors="replace") if isinstance(label, bytes) else label
        texts.append(unicodedata.normalize("NFC", text).strip())
    return texts


def _sorted_names(names: Iterable[str]) -> list[str]:
    """Sorts the distinct names of classes. Numbers go by value, so that "10" follows "9"."""
    distinct = sorted(set(names))
    return sorted(distinct, key=int) if all(map(str.isdecimal, distinct)) else distinct


def _numbered(name: str, labels: np.ndarray, class_names: Sequence[str]) -> np.ndarray:
    """Replaces each text label by its place in `class_names`."""
    numbers = {text: number for number, text in enumerate(class_names)}
    texts = _texts(labels)
    if "" in texts:
        raise UserError(f"{name} has an empty label, for image {texts.index('')}.")
    if unknown := set(texts) - set(numbers):
        raise UserError(f"{name} has the class {min(unknown)!r}, which the training data lacks.")
    return np.array([numbers[text] for text in texts], int).reshape(labels.shape)


def _labels(name: str, array: np.ndarray) -> np.ndarray:
    """Returns int32 labels, from whole numbers, a column of them, or one-hot rows."""
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    elif array.ndim == 2 and _is_one_hot(array):
        array = array.argmax(axis=1)
    if array.ndim != 1 or not array.size:
        raise UserError(f"{name} has shape {array.shape}, and is neither labels nor one-hot rows.")
    if not (0 <= array.min() and array.max() < MOST_CLASSES and _whole(array)):
        raise UserError(f"{name} must hold whole numbers from 0 to {MOST_CLASSES - 1}.")
    return np.ascontiguousarray(array, np.int32)


def _is_one_hot(rows: np.ndarray) -> bool:
    return bool(np.isin(rows, (0, 1)).all() and (rows.sum(axis=1) == 1).all())


def _whole(array: np.ndarray) -> bool:
    """Tells whether all values are whole numbers."""
    if array.dtype.kind == "f":
        return not np.any(array % 1)
    return array.dtype.kind in "biu"
