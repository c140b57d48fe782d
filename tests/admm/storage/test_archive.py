import collections
import pickle
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import admm
from admm import storage

PARAMS = {"fc": {"kernel": np.arange(6, dtype=np.float32).reshape(2, 3), "bias": np.ones(3)}}


@pytest.fixture
def path(tmp_path):
    admm.save(tmp_path / "weights.npz", PARAMS)
    return tmp_path / "weights.npz"


def test_round_trip_is_exact(path, rng):
    values = np.array([*rng.normal(size=5), -0.0, np.inf, 1e-40])
    dtypes = (jnp.bfloat16, np.float16, np.float32, np.float64)
    tree = {"a/b": [values.astype(d) for d in dtypes], "c": ({3: np.int8(2)}, None, np.array(True))}
    admm.save(path, tree)
    loaded = admm.load(path)
    assert jax.tree.structure(loaded) == jax.tree.structure(tree)
    for got, wanted in zip(jax.tree.leaves(loaded), jax.tree.leaves(tree), strict=True):
        assert (got.dtype, got.shape, got.tobytes()) == (
            wanted.dtype,
            wanted.shape,
            wanted.tobytes(),
        )


def test_like_restores_any_container(path):
    state = nnx.state(nnx.Linear(2, 3, rngs=nnx.Rngs(0)))
    tree = collections.namedtuple("Model", "state")(state)
    admm.save(path, tree)
    loaded = admm.load(path, like=jax.tree.map(jnp.zeros_like, tree))
    np.testing.assert_array_equal(loaded.state["kernel"][...], state["kernel"][...])
    with pytest.raises(ValueError, match="fc/bias is absent in the file"):
        admm.load(path, like=PARAMS)


def test_numpy_reads_our_files_and_we_read_numpy_files(path):
    with np.load(path) as archive:
        arrays = dict(archive)
    assert list(arrays) == ["fc/bias", "fc/kernel"]
    np.savez(path, **arrays)
    np.testing.assert_array_equal(admm.load(path)["fc"]["kernel"], PARAMS["fc"]["kernel"])


def test_a_failed_save_keeps_the_old_file(path):
    before = path.read_bytes()
    with pytest.raises(ValueError, match="name holds"):
        admm.save(path, {**PARAMS, "name": "text"})
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def false_header(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("a/b.npy", "w") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(file, header)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(path.read_bytes()[:-40]),
        lambda path: path.write_bytes(path.read_bytes()[:-3]),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(pickle.dumps(PARAMS)),
        lambda path: np.savez(path, x_train=np.ones(3)),
        lambda path: np.savez(path, **{"a/b": np.array([{}], object)}),
        false_header,
    ],
)
def test_damaged_and_foreign_files_are_named(path, damage):
    damage(path)
    with pytest.raises(ValueError, match="weights.npz is not a whole archive"):
        admm.load(path)


def test_a_newer_format_is_refused(path, monkeypatch):
    monkeypatch.setattr(storage, "FORMAT_VERSION", 99)
    admm.save(path, {"fc": {"w": np.ones(2)}})
    with pytest.raises(ValueError, match="newer release"):
        admm.load(path)


def test_a_large_array_is_deflated_only_if_that_pays(tmp_path):
    dense = np.random.default_rng(0).normal(size=(1000, 600)).astype("f")
    params = {"dense": dense, "sparse": dense * (np.arange(600) >= 300)}
    admm.save(tmp_path / "w.npz", params)
    with zipfile.ZipFile(tmp_path / "w.npz") as archive:
        shares = [member.compress_size / member.file_size for member in archive.filelist]
    assert shares[0] == 1 and shares[1] < 0.55
    jax.tree.map(np.testing.assert_array_equal, admm.load(tmp_path / "w.npz"), params)


def test_a_huge_sparse_array_is_deflated_and_comes_back(tmp_path, rng):
    w = rng.random(3_000_000, np.float32)
    w[w < 0.9] = 0
    admm.save(tmp_path / "w.npz", {"w": w})
    assert (tmp_path / "w.npz").stat().st_size < w.nbytes / 4
    np.testing.assert_array_equal(admm.load(tmp_path / "w.npz")["w"], w)
