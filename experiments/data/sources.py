"""From --dataset and --data_dir to a data set."""

from pathlib import Path

from admm.jobs import cache
from admm.jobs.errors import UserError
from experiments.data import folders, idx, mnist, npz, pictures, stored
from experiments.data.dataset import Dataset, from_arrays


def load(dataset: str, data_dir: str = "", image_size: str = "") -> Dataset:
    """Loads an .npz, a folder of images or of IDX files, or a TFDS set."""
    size = pictures.parse_size(image_size)
    data = _load(dataset, data_dir, size)
    if size and data.image_shape[:2] != size:
        raise UserError(f"--image_size resizes image folders and TFDS sets, but not {data.name}.")
    return data


def _load(dataset: str, data_dir: str, size: pictures.Size | None) -> Dataset:
    """--dataset may be a path or a name. What it is decides which reader gets it."""
    path = Path(dataset).expanduser()
    if path.suffix.lower() == ".npz" or path.is_file():
        return npz.load(path)
    if dataset == "mnist":
        return _load_mnist(data_dir, size)
    if idx.find(path):
        return _load_idx(path.resolve().name, path)
    if path.is_dir() and _is_of_tfds(path):
        return _load_from_tfds(path.resolve().name, str(path), size)
    if path.is_dir():
        return folders.load(path, size)

    data_folder = Path(data_dir).expanduser()
    if data_dir and idx.find(data_folder):
        return _load_idx(dataset, data_folder)
    if dataset.startswith((".", "/", "~")):
        raise UserError(f"{path} is not a folder.")
    return _load_from_tfds(dataset, data_dir, size)


def _load_mnist(data_dir: str, size: pictures.Size | None) -> Dataset:
    if data_dir:
        folder = Path(data_dir).expanduser()
        # A data folder that is not TFDS's must hold the files: a typo is no reason to download.
        if idx.find(folder) or not _is_of_tfds(folder):
            return _read_mnist(folder)
    elif size is None:
        cached = stored.read(cache.path("data", mnist.HASHES))
        if cached:
            return cached
    return _load_from_tfds("mnist", data_dir, size)


def _load_idx(name: str, place: Path) -> Dataset:
    return from_arrays(name, idx.read_folder(place), idx.class_names(place))


def _load_from_tfds(name: str, data_dir: str, size: pictures.Size | None) -> Dataset:
    from experiments.data import catalog  # TFDS takes seconds to import.

    return catalog.load(name, data_dir, size)


def _is_of_tfds(folder: Path) -> bool:
    """Tells whether this is TFDS's data folder, or that of one set, config or version in it."""
    for depth in range(4):
        if any(folder.glob("*/" * depth + "dataset_info.json")):
            return True
    return False


def _read_mnist(folder: Path) -> Dataset:
    """Reads four IDX files, and calls them MNIST only if all have the original hashes."""
    arrays = idx.read_folder(folder)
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
