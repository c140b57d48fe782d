import gzip
import struct
import sys
import zipfile

import numpy as np
import pytest
import tensorflow_datasets as tfds

from admm.jobs.errors import UserError
from experiments.data import batches, dataset, mnist, sources
from tests.helpers import finish, keras_arrays, start

ARRAYS = keras_arrays()
EXPECTED = dataset.fingerprint(dataset.from_arrays("clean", ARRAYS))


def write_idx(folder, rename=lambda name: name, pack=lambda content: content):
    for name, array in zip(mnist.NAMES, ARRAYS.values(), strict=True):
        array = array.squeeze()
        header = bytes([0, 0, 8, array.ndim]) + b"".join(n.to_bytes(4, "big") for n in array.shape)
        path = folder / rename(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pack(header + array.tobytes()))


@pytest.mark.parametrize(
    "spelling",
    [
        {},
        {"rename": lambda name: f"{name}.gz", "pack": gzip.compress},
        {"rename": lambda name: f"{name}.gz"},
        {"pack": gzip.compress},
        {"rename": lambda name: name.replace("-idx", ".idx")},
        {"rename": lambda name: f"emnist-digits-{name.replace('t10k', 'test')}"},
        {"rename": lambda name: f"MNIST/raw/{name}"},
        {"rename": lambda name: f"{name}/{name}"},
        {"rename": lambda name: f"{name}/{name.replace('-idx', '.idx')}"},
    ],
)
def test_idx_spellings(tmp_path, spelling):
    write_idx(tmp_path, **spelling)
    for data in (sources.load(str(tmp_path)), sources.load("fashion_mnist", str(tmp_path))):
        assert dataset.fingerprint(data) == EXPECTED
        assert (data.image_shape, data.classes) == ((16, 16, 1), 3)


def test_other_files_are_not_called_mnist(tmp_path):
    write_idx(tmp_path)
    assert "not MNIST" in sources.load("mnist", str(tmp_path)).name


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:-1], "header claims"),
        (lambda content: content + b"0", "holds more"),
        (lambda content: content[:6], "damaged"),
        (lambda content: b"", "no IDX header"),
        (lambda content: gzip.compress(content)[:-20], "damaged"),
        (lambda content: b"<!DOCTYPE html><title>404</title>", "web page"),
        (lambda content: content[:4] + b"\xff" * 12 + content[16:], "header claims"),
        (lambda content: content[:4] + struct.pack(">I", 199) + content[8:-256], "199 images"),
    ],
)
def test_damaged_idx_is_named(tmp_path, damage, message):
    write_idx(tmp_path)
    path = tmp_path / mnist.NAMES[0]
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(UserError, match=f"{mnist.NAMES[0]}.*{message}"):
        sources.load(str(tmp_path))


def load_npz(tmp_path, images=lambda x: x, labels=lambda y: y):
    arrays = {key: (images if key[0] == "x" else labels)(array) for key, array in ARRAYS.items()}
    np.savez(tmp_path / "own.npz", **arrays)
    return sources.load(str(tmp_path / "own.npz"))


@pytest.mark.parametrize(
    "spelling",
    [
        {"images": np.squeeze},
        {"images": lambda x: x / 255},
        {"images": lambda x: (x / 255).astype(np.float16)},
        {"images": lambda x: x.astype(np.float32)},
        {"images": lambda x: np.asfortranarray(x, np.int64)},
        {"images": lambda x: x.transpose(0, 3, 1, 2)},
        {"images": lambda x: x.reshape(len(x), -1)},
        {"labels": lambda y: np.array(["ant", "bee ", "cat"])[y]},
        {"labels": lambda y: np.array([b"2", b"9", b"10"])[y]},
        {"labels": lambda y: y[:, None]},
        {"labels": lambda y: np.eye(3)[y]},
        {"labels": lambda y: y.astype(float)},
    ],
)
def test_npz_spellings(tmp_path, spelling):
    assert dataset.fingerprint(load_npz(tmp_path, **spelling)) == EXPECTED


@pytest.mark.parametrize(
    "mistake",
    [
        {"images": lambda x: x / 100},
        {"images": lambda x: x / 128 - (len(x) > 99)},
        {"images": lambda x: x.reshape(len(x), -1)[:, 1:]},
        {"images": lambda x: x * np.nan},
        {"images": lambda x: x[:0]},
        {"images": lambda x: x.astype(object)},
        {"labels": lambda y: y[1:]},
        {"labels": lambda y: y - 1.0},
        {"labels": lambda y: y + 0.5},
        {"labels": lambda y: (y + len(y)).astype(str)},
        {"labels": lambda y: np.ones((len(y), 3))},
    ],
)
def test_bad_npz_is_named(tmp_path, mistake):
    with pytest.raises(UserError, match="own.npz"):
        load_npz(tmp_path, **mistake)


def test_prefixed_sets_in_one_folder_must_be_told_apart(tmp_path):
    for kind in ("digits", "letters"):
        write_idx(tmp_path, lambda name, kind=kind: f"emnist-{kind}-{name}")
    (tmp_path / "emnist-letters-mapping.txt").write_text("1 65 97\n2 66 98\n")
    with pytest.raises(UserError, match="several data sets.*emnist-digits.*emnist-letters"):
        sources.load(str(tmp_path))
    assert sources.load(str(tmp_path / "emnist-letters")).class_names == ("", "A", "B")


@pytest.mark.parametrize(
    "keys",
    [
        "train_images train_labels test_images test_labels",
        "X_train Y_train X_val Y_val",
        "trainX trainY testX testY",
        "images_train labels_train images_test labels_test",
    ],
)
def test_npz_keys(tmp_path, keys):
    arrays = dict(zip(keys.split(), ARRAYS.values(), strict=True))
    np.savez(tmp_path / "own.npz", class_names=list("cba"), **arrays)
    data = sources.load(str(tmp_path / "own.npz"))
    assert (dataset.fingerprint(data), data.class_names) == (EXPECTED, ("c", "b", "a"))


def test_npz_without_splits_and_with_doubtful_keys(tmp_path):
    x, y, *_ = ARRAYS.values()
    np.savez(tmp_path / "own.npz", images=x, labels=y)
    assert len(sources.load(str(tmp_path / "own.npz")).test.labels) == 20
    for arrays, message in (
        ({"x": x, "images": x, "y": y}, "both x and images"),
        ({"x_train": x, "y_train": y, "x_test": x}, "lacks the test labels"),
    ):
        np.savez(tmp_path / "own.npz", **arrays)
        with pytest.raises(UserError, match=message):
            sources.load(str(tmp_path / "own.npz"))


def test_standardised_floats_reach_the_model_unchanged(tmp_path):
    data = load_npz(tmp_path, images=lambda x: (x - 127.3) / 61)
    expected = np.float32((ARRAYS["x_train"] - 127.3) / 61)
    np.testing.assert_array_equal(batches.model_inputs(data.train.images), expected)


def test_any_damage_to_an_npy_header_is_named(tmp_path, rng):
    load_npz(tmp_path)
    with zipfile.ZipFile(tmp_path / "own.npz") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for position in range(75):
        content = bytearray(members["x_train.npy"])
        content[position] = rng.choice(list(b"\0([{'\\\n\xff"))
        with zipfile.ZipFile(tmp_path / "own.npz", "w") as archive:
            for name, member in (members | {"x_train.npy": bytes(content)}).items():
                archive.writestr(name, member)
        try:
            assert dataset.fingerprint(sources.load(str(tmp_path / "own.npz"))) == EXPECTED
        except UserError as error:
            assert "own.npz" in str(error)


@pytest.mark.slow
def test_an_array_beyond_the_memory_limit_is_refused_unread(tmp_path):
    with zipfile.ZipFile(tmp_path / "big.npz", "w") as archive:
        for key in ARRAYS:
            archive.writestr(f"{key}.npy", "")
        archive.filelist[0].file_size = 4_700_000_000
    program = (
        "import resource, runpy; resource.setrlimit(resource.RLIMIT_AS, (4 << 30,) * 2);"
        "runpy.run_module('experiments.evaluate', run_name='__main__')"
    )
    flags = "--model=lenet5", "--weights=w.npz", f"--dataset={tmp_path / 'big.npz'}"
    assert "big.npz needs 9.4 GB" in finish(start("-c", program, *flags), code=1)


class TinyBlobs(tfds.core.GeneratorBasedBuilder):
    VERSION = tfds.core.Version("1.0.0")

    def _info(self):
        image = tfds.features.Tensor(shape=(16, 16, 1), dtype=np.uint8, encoding="bytes")
        features = {"picture": image, "kind": tfds.features.ClassLabel(num_classes=3)}
        return self.dataset_info_from_configs(
            features=tfds.features.FeaturesDict(features),
            supervised_keys=("picture", "kind"),
            disable_shuffling=True,
        )

    def _split_generators(self, dl_manager):
        return {
            "train": self._generate_examples("train"),
            "validation": self._generate_examples("test"),
        }

    def _generate_examples(self, split):
        for i, (x, y) in enumerate(zip(ARRAYS[f"x_{split}"], ARRAYS[f"y_{split}"], strict=True)):
            yield i, {"picture": x, "kind": int(y)}


def test_any_tfds_image_set_without_array_record(tmp_path, own_cache, monkeypatch):
    for module in ("array_record", "array_record.python"):
        monkeypatch.setitem(sys.modules, module, None)
    assert dataset.fingerprint(sources.load("tiny_blobs", str(tmp_path))) == EXPECTED
    # A damaged copy in our cache is prepared anew.
    for path in [*own_cache.glob("*.zip"), *own_cache.rglob("*train.parquet*")]:
        path.write_bytes(path.read_bytes()[:100])
    assert dataset.fingerprint(sources.load("tiny_blobs", str(tmp_path))) == EXPECTED


class Photos(TinyBlobs):
    def _info(self):
        features = {
            "image": tfds.features.Image(),
            "label": tfds.features.ClassLabel(num_classes=2),
        }
        return self.dataset_info_from_configs(features=tfds.features.FeaturesDict(features))

    def _split_generators(self, dl_manager):
        pytest.fail("The download began.")


def test_an_unsuitable_set_is_refused_before_its_download(own_cache):
    with pytest.raises(UserError, match="differ in size.*--image_size"):
        sources.load("photos")


def test_tfds_errors_say_what_to_do(tmp_path, monkeypatch, own_cache):
    monkeypatch.setattr("experiments.data.catalog._has_tensorflow", lambda: False)
    with pytest.raises(UserError, match="EXTRAS=tensorflow ./run.sh setup"):
        sources.load("cifar10", str(tmp_path))
    with pytest.raises(UserError, match="not an .npz, a folder or a TFDS name"):
        sources.load("no_such_set", str(tmp_path))


def test_validation_is_apart_from_training():
    rest, held = dataset.hold_out(dataset.Split(np.arange(50), np.arange(50)), 5000)
    assert len(held.labels) == 5 and sorted([*rest.labels, *held.labels]) == list(range(50))
