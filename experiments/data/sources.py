"""From --dataset and --data_dir to a data set.

NumPy archives and folders of images are read here, IDX files in `mnist`, and TFDS in `catalog`.
"""

import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from admm import extend
from admm.jobs import cache, memory
from admm.jobs.errors import UserError
from admm.jobs.images import entries, header, image_files, pixels
from experiments.data import mnist
from experiments.data.dataset import Dataset, Size, from_arrays, read_cached, resized

# In the order that `from_arrays` takes. So with no test split, validation serves as one.
_SPLITS = ("train", "test", "validation")
# The words by which the name of a folder or of an array may say what it holds.
_SPLIT_BY_WORD = {
    **dict.fromkeys(("training", "train"), "train"),
    **dict.fromkeys(("testing", "test"), "test"),
    **dict.fromkeys(("validation", "valid", "val", "dev"), "validation"),
}
_KINDS = {"images": "x|images?|imgs?|data|inputs?|features", "labels": "y|labels?|targets?"}
_KERAS_KEYS = ("x_train", "y_train", "x_test", "y_test")
_NAME_KEYS = ("class_names", "label_names", "target_names", "classes")


def load(dataset: str, data_dir: str = "", image_size: str = "") -> Dataset:
    """Loads an .npz, a folder of images or of IDX files, or a TFDS set."""
    size = _parse_size(image_size)
    data = _load(dataset, data_dir, size)
    if size and data.image_shape[:2] != size:
        raise UserError(f"--image_size resizes image folders and TFDS sets, but not {data.name}.")
    return data


def _parse_size(text: str) -> Size | None:
    """Reads --image_size."""
    if not text:
        return None
    if match := re.fullmatch(r"([1-9]\d{0,4})(?:[x×,]([1-9]\d{0,4}))?", text.replace(" ", "")):
        return int(match[1]), int(match[2] or match[1])
    raise UserError(f"--image_size must look like 32x32 or 32, not {text!r}.")


def _load(dataset: str, data_dir: str, size: Size | None) -> Dataset:
    """--dataset may be a path or a name. What it is decides which reader gets it."""
    path = Path(dataset).expanduser()
    if path.suffix.lower() == ".npz" or path.is_file():
        return _load_npz(path)
    if dataset == "mnist":
        return _load_mnist(data_dir, size)
    if mnist.find_idx(path):
        return _load_idx(path.resolve().name, path)
    if path.is_dir() and _is_of_tfds(path):
        return _load_from_tfds(path.resolve().name, str(path), size)
    if path.is_dir():
        return _load_images(path, size)

    data_folder = Path(data_dir).expanduser()
    if data_dir and mnist.find_idx(data_folder):
        return _load_idx(dataset, data_folder)
    if dataset.startswith((".", "/", "~")):
        raise UserError(f"{path} is not a folder.")
    return _load_from_tfds(dataset, data_dir, size)


def _load_mnist(data_dir: str, size: Size | None) -> Dataset:
    if data_dir:
        folder = Path(data_dir).expanduser()
        # A data folder that is not TFDS's must hold the files: a typo is no reason to download.
        if mnist.find_idx(folder) or not _is_of_tfds(folder):
            return _read_mnist(folder)
    elif size is None:
        cached = read_cached(cache.path("data", mnist.HASHES))
        if cached:
            return cached
    return _load_from_tfds("mnist", data_dir, size)


def _read_mnist(folder: Path) -> Dataset:
    """Reads four IDX files, and calls them MNIST only if all have the original hashes."""
    arrays = mnist.read_idx_files(folder)
    dataset = from_arrays("mnist", arrays)
    original = mnist.are_original(arrays.values())
    if all(original):
        return dataset
    if any(original):
        name = list(arrays)[original.index(False)]
        raise UserError(
            f"{name} is damaged: its hash is not MNIST's. If you meant to change it, pass the "
            "folder as --dataset."
        )
    print(f"Note: the files in {folder} are not MNIST; the results are named after the folder.")
    return dataset._replace(name=f"{folder.resolve().name} (not MNIST)")


def _load_idx(name: str, place: Path) -> Dataset:
    return from_arrays(name, mnist.read_idx_files(place), mnist.idx_class_names(place))


def _load_from_tfds(name: str, data_dir: str, size: Size | None) -> Dataset:
    from experiments.data import catalog  # TFDS takes seconds to import.

    return catalog.load(name, data_dir, size)


def _is_of_tfds(folder: Path) -> bool:
    """Tells whether this is TFDS's data folder, or that of one set, config or version in it."""
    return any(any(folder.glob("*/" * depth + "dataset_info.json")) for depth in range(4))


# NumPy archives.


def _load_npz(path: Path) -> Dataset:
    """Reads an .npz with Keras's keys, or others that say as much. Nothing is unpickled."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = {
                member.filename.lower().removesuffix(".npy"): member for member in archive.filelist
            }
            keys = _choose_keys(path, list(members))
            memory.require(2 * sum(members[key].file_size for key in keys), str(path))
            arrays = {
                f"{key} in {path}": extend.read_array(archive, members[key], text=True)
                for key in keys
            }
            return from_arrays(path.name, arrays, _class_names(archive, members))
    except extend.ARCHIVE_ERRORS as error:
        raise UserError(f"{path} is not a whole .npz of numbers: {error}.") from error


def _choose_keys(path: Path, keys: list[str]) -> list[str]:
    """Returns the keys of the images and of the labels of each split, in `from_arrays`' order."""
    if set(_KERAS_KEYS) <= set(keys):
        return list(_KERAS_KEYS)
    by_role: dict[str, dict[str, str]] = {}  # As {"train": {"images": "trainx", ...}, ...}.
    for key in keys:
        meaning = _meaning(key)
        if meaning is None:
            continue
        role, kind = meaning
        pair = by_role.setdefault(role, {})
        if kind in pair:
            raise UserError(f"{path}: both {pair[kind]} and {key} could be the {kind}.")
        pair[kind] = key

    unsplit = by_role.pop("all", {})
    by_role.setdefault("train", unsplit)
    for role, pair in by_role.items():
        missing = [kind for kind in _KINDS if kind not in pair]
        if missing:
            raise UserError(
                f"{path} lacks the {role} {' and '.join(missing)}. It has {', '.join(keys[:12])}; "
                f"name the arrays {', '.join(_KERAS_KEYS)}."
            )
    chosen = []
    for role in sorted(by_role, key=_SPLITS.index):
        chosen += [by_role[role]["images"], by_role[role]["labels"]]
    return chosen


def _meaning(key: str) -> tuple[str, str] | None:
    """Reads "labels_val" as ("validation", "labels"), and "x" as ("all", "images")."""
    letters = re.sub(r"[-_ /]", "", key)
    split_words = "|".join(_SPLIT_BY_WORD)
    for kind, kind_words in _KINDS.items():
        match = re.fullmatch(rf"({split_words})?(?:set)?(?:{kind_words})({split_words})?", letters)
        if match:
            split_word = match[1] or match[2]
            return _SPLIT_BY_WORD.get(split_word, "all"), kind
    return None


def _class_names(archive: zipfile.ZipFile, members: dict[str, zipfile.ZipInfo]) -> list[str]:
    for key in _NAME_KEYS:
        if key not in members:
            continue
        try:
            names = extend.read_array(archive, members[key], text=True)
        except ValueError as error:  # The names are not worth refusing the data for.
            print(f"Note: the class names are left out, since {error}.")
            return []
        if names.ndim == 1 and names.dtype.kind == "U":
            return list(names)
        if names.ndim == 1 and names.dtype.kind == "S":
            return [name.decode(errors="replace") for name in names]
    return []


# Folders of images, with a subfolder for each class.


class _Example(NamedTuple):
    path: Path
    class_name: str


def _load_images(folder: Path, size: Size | None) -> Dataset:
    """Reads all images at one size: the given one, or else the training images' median."""
    examples_by_split = {split: _examples(split) for split in _split_folders(folder)}

    # The headers alone tell the shape of the arrays, and so whether they fit in memory.
    headers_by_split = []
    for examples in examples_by_split.values():
        headers_by_split.append([header(example.path) for example in examples])
    training_sizes = [found.size for found in headers_by_split[0]]
    size = size or _median_size(folder.name, training_sizes)
    headers = sum(headers_by_split, [])
    height, width = size
    channels = 3 if any(found.has_colours for found in headers) else 1
    needed = 2 * len(headers) * height * width * channels
    memory.require(needed, f"{folder}, at {height}x{width},", "Pass a smaller --image_size.")

    arrays = {}
    for split, examples in examples_by_split.items():
        images = np.empty((len(examples), height, width, channels), np.uint8)
        for index, example in enumerate(examples):
            images[index] = resized(pixels(example.path, channels), size)
        arrays[f"the images in {split}"] = images
        arrays[str(split)] = np.array([example.class_name for example in examples])
    return from_arrays(folder.resolve().name, arrays)


def _median_size(name: str, sizes: Sequence[Size]) -> Size:
    """Returns the median height and width."""
    height, width = np.sort(sizes, axis=0)[len(sizes) // 2].tolist()
    if len(set(sizes)) > 1:
        print(
            f"Note: the images of {name} differ in size, so each is scaled and cropped to the "
            f"median, {height}x{width}. --image_size chooses another."
        )
    return height, width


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
    return [by_role[role] for role in _SPLITS if role in by_role]


def _subfolders(folder: Path) -> list[Path]:
    return [path for path in entries(folder) if path.is_dir()]


def _role(folder: Path) -> str | None:
    """Returns the split that a folder's name speaks of: "test" for "seg_test"."""
    for word in folder.name.lower().replace("-", "_").split("_"):
        if word in _SPLIT_BY_WORD:
            return _SPLIT_BY_WORD[word]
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
