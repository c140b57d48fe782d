"""Decoded data sets in the cache: TFDS takes seconds to read what these give at once."""

import json
from pathlib import Path

import numpy as np

from admm.jobs import cache
from experiments.data.dataset import Dataset, Split


def write(entry: Path, data: Dataset) -> None:
    """Stores the four arrays as raw bytes, named "0" to "3", and all else as JSON."""
    arrays = [*data.train, *data.test]
    layouts = [(array.dtype.str, array.shape) for array in arrays]
    members = {"about": json.dumps([data.name, data.classes, data.class_names, layouts]).encode()}
    for number, array in enumerate(arrays):
        members[str(number)] = array.tobytes()
    cache.write(entry, members)


def read(entry: Path) -> Dataset | None:
    """Returns what `write` stored, or None if the entry is absent or damaged."""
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
