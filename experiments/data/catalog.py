"""Named data sets, through tensorflow-datasets. Reading a prepared copy needs no TensorFlow.

TFDS's folder belongs to the user's other programs, so only TFDS's usual TFRecords are written
there. Without TensorFlow a set is prepared in our cache, as Parquet, which every system can read.
"""

import contextlib
import importlib.util
import io
import math
import os
import shutil
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any
from unittest import mock

import google_crc32c
import numpy as np
import tensorflow_datasets as tfds
from tensorflow_datasets.core import file_adapters, hashing, read_only_builder

from admm.jobs import cache, memory
from admm.jobs.errors import UserError, missing_extra
from experiments.data import dataset, mnist
from experiments.data.dataset import Dataset, Size, Split

_EXAMPLES_AT_ONCE = 1000
_ADVICE_ON_MEMORY = "Pass a smaller --image_size."


class _Damaged(UserError):
    """A prepared copy cannot be read."""


def load(name: str, data_dir: str, size: Size | None) -> Dataset:
    """Reads the user's copy of a set, or else the one in our cache, or else prepares one."""
    root = Path(data_dir or os.environ.get("TFDS_DATA_DIR") or "~/tensorflow_datasets").expanduser()
    tfds.disable_progress_bar()
    if builder := _existing(name, root):
        try:
            return _read(name, builder, size)
        except _Damaged:
            if name != "mnist" or data_dir:  # MNIST can be had again, unless this copy was named.
                raise
    # Of the jobs that start together, one prepares the data and the others find it done.
    with cache.workspace() as workspace:
        if name == "mnist":
            return _downloaded_mnist(size)
        builder = _builder(name, root)
        _check_before_download(name, builder, size)
        is_stock_set = type(builder).__module__.startswith("tensorflow_datasets.")
        if not is_stock_set:
            return _cached_copy(name, workspace, size)
        if not _has_tensorflow():
            raise missing_extra(f"Preparing {name}", "tensorflow")
        _prepare(name, builder)
        return _read(name, builder, size)


@contextlib.contextmanager
def _silent_attempt() -> Iterator[None]:
    """TFDS raises errors of any type, and prints advice, when it finds no set."""
    with contextlib.suppress(Exception), contextlib.redirect_stdout(io.StringIO()):
        yield


def _existing(name: str, root: Path) -> Any:
    """Returns the builder of a prepared copy, or None.

    `root` is TFDS's data folder, or the folder of the set, or that of one version of it.
    """
    builder = None
    versions = sorted(root.glob("[0-9]*.*.*"), reverse=True)
    with _silent_attempt():
        for folder in (root, *versions):
            if (folder / "dataset_info.json").exists():
                builder = tfds.builder_from_directory(folder)
                break
    if builder is not None:
        if name not in (builder.name, root.resolve().name):
            raise UserError(f"{root} holds {builder.name}, not {name}.")
        return builder

    with _silent_attempt():
        return read_only_builder.builder_from_files(name, data_dir=root)
    return None


def _downloaded_mnist(size: Size | None) -> Dataset:
    """Stands in for TFDS's builder of MNIST, which needs TensorFlow."""
    entry = cache.path("data", mnist.HASHES)
    data = dataset.read_cached(entry)
    if data is None:
        data = dataset.from_arrays("mnist", dict(zip(mnist.NAMES, mnist.download(), strict=True)))
        dataset.write_cached(entry, data)
    if size is None:
        return data

    def resized(split: Split) -> Split:
        memory.require(3 * len(split.images) * math.prod(size), "mnist", _ADVICE_ON_MEMORY)
        images = [dataset.resized(image, size) for image in split.images]
        return Split(np.array(images), split.labels)

    return data._replace(train=resized(data.train), test=resized(data.test))


def _cached_copy(name: str, workspace: Path, size: Size | None) -> Dataset:
    """Reads the copy in our cache. One that is absent or damaged is prepared anew."""

    def prepare_and_read() -> Dataset:
        builder = _builder(name, workspace / "tfds", file_format="parquet")
        _prepare(name, builder)
        return _read(name, builder, size)

    set_name = name.split("/")[0].split(":")[0]  # Of NAME/CONFIG:VERSION.
    copy = workspace / "tfds" / set_name
    if copy.exists():
        with contextlib.suppress(UserError):
            return prepare_and_read()
        shutil.rmtree(copy)
    return prepare_and_read()


def _builder(name: str, root: Path, **options: str) -> Any:
    try:
        # TFDS prints a page of advice when it misses TensorFlow.
        with contextlib.redirect_stdout(io.StringIO()):
            return tfds.builder(name, data_dir=root, **options)
    except tfds.core.DatasetNotFoundError as error:
        raise UserError(f"--dataset={name} is not an .npz, a folder or a TFDS name.") from error
    except Exception as error:
        if isinstance(error, ImportError) and "tensorflow" in str(error):
            raise missing_extra(f"Preparing {name}", "tensorflow") from error
        raise UserError(f"TFDS cannot open {name} in {root}: {_first_line(error)}") from error


def _check_before_download(name: str, builder: Any, size: Size | None) -> None:
    image, _ = _image_and_label_keys(name, builder.info)
    if None in builder.info.features[image].shape[:2] and not size:
        raise UserError(f"The images of {name} differ in size; choose one with --image_size.")
    if len(builder.BUILDER_CONFIGS) < 2 and not size:  # Otherwise the sum says little.
        download = sum(info.size for info in (builder.url_infos or {}).values())
        memory.require(download, f"{name}, even while compressed,")


def _prepare(name: str, builder: Any) -> None:
    adapter = file_adapters.ParquetFileAdapter
    write_examples = adapter.write_examples

    # Given an iterator and not a list, TFDS 4.9.10 leaves most examples out of a Parquet file.
    def write_all_examples(path: Any, examples: Iterator[Any]) -> Any:
        return write_examples(path, list(examples))

    try:
        with mock.patch.object(adapter, "write_examples", write_all_examples):
            builder.download_and_prepare()
    except Exception as error:
        raise UserError(f"TFDS could not prepare {name}: {_first_line(error)}") from error


def _has_tensorflow() -> bool:
    return importlib.util.find_spec("tensorflow") is not None


def _image_and_label_keys(name: str, info: tfds.core.DatasetInfo) -> tuple[str, str]:
    image, label, *_ = info.supervised_keys or ("image", "label")
    if not (
        all(isinstance(key, str) and key in info.features for key in (image, label))
        and isinstance(info.features[label], tfds.features.ClassLabel)
        and isinstance(info.features[image], tfds.features.Image | tfds.features.Tensor)
        and len(info.features[image].shape) in (2, 3)
    ):
        raise UserError(f"{name} is not an image classification set.")
    return image, label


def _read(name: str, builder: Any, size: Size | None) -> Dataset:
    """Decodes a prepared copy, unless the cache has these very files decoded."""
    folder = Path(builder.data_dir).resolve()
    is_original_mnist = name == "mnist" and not size
    if is_original_mnist:
        entry = cache.path("data", mnist.HASHES)
    else:
        entry = cache.path("data", name, folder, _file_stamps(folder), size)
    if data := dataset.read_cached(entry):
        return data

    image_key, label_key = _image_and_label_keys(name, builder.info)
    arrays: dict[str, np.ndarray] = {}
    for split in _splits(name, builder):
        images, labels = _decode(name, builder, split, size)
        if is_original_mnist:
            images, labels = _in_original_order(split, images, labels)
        if arrays and labels.max() < 0:  # Some test splits keep their labels secret.
            continue
        arrays[f"{name} {split} {image_key}"] = images
        arrays[f"{name} {split} {label_key}"] = labels
        if len(arrays) == 4:  # There is a split to train on, and one for the test.
            break
    if is_original_mnist and not all(mnist.are_original(arrays.values())):
        raise _Damaged(f"The prepared copy in {folder} is damaged (wrong hash); delete it.")

    class_names = builder.info.features[label_key].names
    if class_names == [str(label) for label in range(len(class_names))]:
        class_names = []  # TFDS has made them up.
    data = dataset.from_arrays(name, arrays, class_names)
    dataset.write_cached(entry, data)
    return data


def _file_stamps(folder: Path) -> list[tuple[str, int, int]]:
    """Returns what changes when any file in the folder does."""
    stamps = []
    for path in sorted(folder.iterdir()):
        status = path.stat()
        stamps.append((path.name, status.st_size, status.st_mtime_ns))
    return stamps


def _splits(name: str, builder: Any) -> list[str]:
    """Returns the split to train on, and then those that could serve for the test."""
    held_out = [split for split in ("test", "validation") if split in builder.info.splits]
    others = sorted(set(builder.info.splits) - set(held_out))
    if not others and not held_out:
        raise _Damaged(f"The prepared copy in {builder.data_dir} is damaged; delete it.")
    if "train" in others:
        return ["train", *held_out]
    splits = others[:1] + held_out
    print(f"Note: {name} has no train split, so {splits[0]} serves as one.")
    return splits


def _decode(
    name: str, builder: Any, split: str, size: Size | None
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the images and the labels of one split."""
    image_key, label_key = _image_and_label_keys(name, builder.info)
    count = builder.info.splits[split].num_examples
    images = []
    labels = []
    try:
        for example in _examples(builder, split):
            image = np.asarray(example[image_key])
            images.append(dataset.resized(image, size) if size else image)
            labels.append(example[label_key])
            if len(images) == 1:
                memory.require(3 * count * images[0].nbytes, name, _ADVICE_ON_MEMORY)
            elif images[-1].shape != images[0].shape:
                raise UserError(f"The images of {name} differ in size; pass --image_size.")
        if len(images) != count:
            raise ValueError(f"it has {len(images)} of {count} examples")
    except (UserError, MemoryError):
        raise
    except Exception as error:  # TFDS, its formats and protobuf share no error type.
        raise _Damaged(
            f"The prepared copy in {builder.data_dir} is damaged, or unreadable on this system; "
            f"delete that folder ({_first_line(error)})."
        ) from error
    return np.array(images), np.array(labels)


def _examples(builder: Any, split: str) -> Iterator[dict[str, Any]]:
    """Yields each example's features as NumPy values, from Parquet, ArrayRecord or TFRecord."""
    if builder.info.file_format in tfds.core.FileFormat.with_random_access():
        source = builder.as_data_source(split)
        for start in range(0, len(source), _EXAMPLES_AT_ONCE):
            stop = min(start + _EXAMPLES_AT_ONCE, len(source))
            yield from source.__getitems__(range(start, stop))
        return
    for shard in builder.info.splits[split].file_instructions:
        records = list(_tfrecords(Path(shard.filename)))
        if len(records) != shard.examples_in_shard:
            raise ValueError(f"{shard.filename} is incomplete")
        yield from map(builder.info.features.deserialize_example_np, records)


def _tfrecords(path: Path) -> Iterator[bytes]:
    """A record is its length, in 8 bytes, and then its content. A checksum follows each."""
    with path.open("rb") as file:
        while file.peek(1):
            [length] = struct.unpack("<Q", _read_checked(file, 8))
            yield _read_checked(file, length)


def _read_checked(file: IO[bytes], size: int) -> bytes:
    content = file.read(size)
    crc = google_crc32c.value(content)
    # The format stores the CRC-32C rotated right by 15 bits, plus a constant.
    rotated = crc >> 15 | crc << 17
    masked = (rotated + 0xA282EAD8) % 2**32
    if file.read(4) != struct.pack("<I", masked):
        raise ValueError(f"{file.name} fails its checksum")
    return content


def _in_original_order(
    split: str, images: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Undoes TFDS's shuffle of MNIST, which sorts by a hash of each example's index."""
    original_indices = sorted(range(len(labels)), key=hashing.Hasher(salt=split).hash_key)
    order = np.argsort(original_indices)
    return images[order].reshape(images.shape[:3]), labels[order]


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__
