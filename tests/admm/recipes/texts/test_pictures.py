import hashlib

import numpy as np
import pytest
from PIL import Image

from admm.jobs.errors import UserError
from admm.recipes.texts import pictures


def write(folder, names, rng):
    paths = [folder / name for name in names]
    for path in paths:
        path.parent.mkdir(exist_ok=True)
        Image.fromarray(rng.integers(0, 255, (64, 48, 3), np.uint8)).save(path)
    return paths


def cut_in_half(path):
    content = path.read_bytes()
    path.write_bytes(content[: len(content) // 2])


def test_subfolders_give_labels_and_a_copy_counts_once(tmp_path, rng):
    cat, copy, dog, loose = write(tmp_path, ["cat/a.png", "cat/b.png", "dog/a.jpg", "e.png"], rng)
    copy.write_bytes(cat.read_bytes())
    found = pictures.read(tmp_path)
    assert found.paths == [cat, dog, loose]
    assert found.labels == ["cat", "dog", None]
    assert found.hashes == [hashlib.sha256(p.read_bytes()).digest() for p in (cat, cat, dog, loose)]
    assert pictures.read(tmp_path / "cat").labels is None


@pytest.mark.parametrize("suffix", ["jpg", "png", "bmp", "gif"])
def test_a_half_copied_picture_is_left_out_and_many_are_an_error(tmp_path, rng, capsys, suffix):
    paths = write(tmp_path, [f"{number}.{suffix}" for number in range(10)], rng)
    cut_in_half(paths[0])
    assert pictures.read(tmp_path).paths == paths[1:]
    assert str(paths[0]) in capsys.readouterr().out
    cut_in_half(paths[1])
    with pytest.raises(UserError, match="2 of 10 images"):
        pictures.read(tmp_path)
