import json

import numpy as np
import pytest
from PIL import Image

from admm.jobs.errors import UserError
from experiments import lenet300
from experiments.data import sources
from experiments.flags import parsing
from experiments.training import pipeline
from tests.helpers import TINY, blobs

NAMES = ("car", "train", "école")


def write(folder, count=30, seed=0, shape=(8, 8, 3)):
    images, labels = blobs(count, shape, seed=seed)
    for i, (image, label) in enumerate(zip(images, labels, strict=True)):
        (folder / NAMES[label]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / NAMES[label] / f"{i:03}.PNG")
    order = np.argsort(labels, kind="stable")
    return images[order], labels[order]


def test_ready_made_splits_are_used_as_they_are(tmp_path):
    expected = [write(tmp_path / "set" / n, seed=len(n)) for n in ("Train", "seg_test", "val")]
    for junk in (".DS_Store", "Thumbs.db", "._000.PNG"):
        (tmp_path / "set/Train/car" / junk).write_text("junk")
    (tmp_path / "__MACOSX/set").mkdir(parents=True)
    data = sources.load(str(tmp_path))
    np.testing.assert_equal([data.train, data.test, data.validation], expected)
    assert data.class_names == NAMES


@pytest.mark.slow
def test_one_folder_of_mixed_sizes_trains(tmp_path, capsys):
    write(tmp_path / "data", 60)
    Image.new("L", (31, 12)).save(tmp_path / "data/car/wide.jpg")
    flags = [*TINY, f"--dataset={tmp_path / 'data'}", f"--workdir={tmp_path / 'run'}"]
    pipeline.run(lenet300.EXPERIMENT, *parsing.read_settings(lenet300.EXPERIMENT, flags))
    results = json.loads((tmp_path / "run/results.json").read_text())
    assert (results["class_names"], results["image_shape"]) == (list(NAMES), [8, 8, 3])
    assert "median, 8x8" in capsys.readouterr().out
    assert sources.load(str(tmp_path / "data"), image_size="4x6").image_shape == (4, 6, 3)


def test_images_look_as_they_do_in_a_viewer(tmp_path):
    picture = np.arange(24, dtype=np.uint8).reshape(4, 6) * 10
    turned = Image.Exif()
    turned[0x0112] = 6
    for split in ("train/a", "train/b", "test/a"):
        folder = tmp_path / split
        folder.mkdir(parents=True)
        Image.fromarray(picture.astype(np.uint16) * 257).save(folder / "deep.png")
        Image.fromarray(np.rot90(picture)).save(folder / "turned.png", exif=turned)
        Image.fromarray(np.dstack([0 * picture, 255 - picture])).save(folder / "clear.png")
        Image.fromarray(picture).convert("P").save(folder / "palette.gif")
        Image.fromarray(np.pad(picture, [(0, 0), (3, 3)])).save(folder / "wide.bmp")
    np.testing.assert_array_equal(sources.load(str(tmp_path)).test.images[..., 0], [picture] * 5)


# How a camera stores an upright picture under each orientation, by the EXIF standard.
STORED_AS = {
    1: lambda x: x,
    2: np.fliplr,
    3: lambda x: np.rot90(x, 2),
    4: np.flipud,
    5: lambda x: x.swapaxes(0, 1),
    6: np.rot90,
    7: lambda x: np.rot90(x, 2).swapaxes(0, 1),
    8: lambda x: np.rot90(x, -1),
}


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
@pytest.mark.parametrize("mode", ["L", "RGB"])
@pytest.mark.parametrize("orientation", STORED_AS)
def test_every_orientation_is_read_upright(tmp_path, suffix, mode, orientation):
    upright = np.kron([[0, 50, 100], [150, 200, 250]], np.ones((8, 8))).astype(np.uint8)
    exif = Image.Exif()
    exif[0x0112] = orientation
    stored = Image.fromarray(STORED_AS[orientation](upright)).convert(mode)
    for folder in ("train/a", "train/b", "test/a"):
        (tmp_path / folder).mkdir(parents=True)
        stored.save(tmp_path / folder / f"picture.{suffix}", exif=exif)
    [found] = sources.load(str(tmp_path)).test.images
    assert found.shape == (16, 24, len(mode))
    np.testing.assert_allclose(found[..., 0].astype(int), upright, atol=2 * (suffix == "jpg"))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda f: (f / "train/car/000.PNG").write_text("<html>"), "000.PNG is damaged"),
        (lambda f: (p := f / "test/car/003.PNG").write_bytes(p.read_bytes()[:99]), "003.PNG"),
        (lambda f: (f / "test/car").rename(f / "test/cars"), "'cars', which the training data"),
        (lambda f: (f / "train/empty").mkdir(), "holds no images"),
        (lambda f: write(f / "training"), "could be the train split"),
    ],
)
def test_mistakes_are_named(tmp_path, mistake, message):
    write(tmp_path / "train"), write(tmp_path / "test")
    mistake(tmp_path)
    with pytest.raises(UserError, match=message):
        sources.load(str(tmp_path))
