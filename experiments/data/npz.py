"""Data sets in NumPy archives."""

import re
import zipfile
from pathlib import Path

from admm import extend
from admm.jobs import memory
from admm.jobs.errors import UserError
from experiments.data import splits
from experiments.data.dataset import Dataset, from_arrays

_KERAS_KEYS = ("x_train", "y_train", "x_test", "y_test")
# The words by which a key may say what it holds.
_KINDS = {"images": "x|images?|imgs?|data|inputs?|features", "labels": "y|labels?|targets?"}
_NAME_KEYS = ("class_names", "label_names", "target_names", "classes")


def load(path: Path) -> Dataset:
    """Reads an .npz with Keras's keys, or others that say as much. Nothing is unpickled."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = {
                member.filename.lower().removesuffix(".npy"): member for member in archive.filelist
            }
            keys = _choose(path, list(members))
            memory.require(2 * sum(members[key].file_size for key in keys), str(path))
            arrays = {
                f"{key} in {path}": extend.read_array(archive, members[key], text=True)
                for key in keys
            }
            return from_arrays(path.name, arrays, _class_names(archive, members))
    except extend.ARCHIVE_ERRORS as error:
        raise UserError(f"{path} is not a whole .npz of numbers: {error}.") from error


def _choose(path: Path, keys: list[str]) -> list[str]:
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
    for pair in splits.in_order(by_role):
        chosen += [pair["images"], pair["labels"]]
    return chosen


def _meaning(key: str) -> tuple[str, str] | None:
    """Reads "labels_val" as ("validation", "labels"), and "x" as ("all", "images")."""
    letters = re.sub(r"[-_ /]", "", key)
    split_words = "|".join(splits.ROLES)
    for kind, kind_words in _KINDS.items():
        match = re.fullmatch(rf"({split_words})?(?:set)?(?:{kind_words})({split_words})?", letters)
        if match:
            split_word = match[1] or match[2]
            return splits.ROLES.get(split_word, "all"), kind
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
