import jax
import numpy as np
import pytest
import scipy.ndimage

from experiments.data import batches


def test_each_epoch_is_a_permutation_however_the_steps_are_cut():
    whole = batches.indices(1, 10, 4, range(10))
    assert (np.sort(whole.reshape(4, 10)) == np.arange(10)).all()
    np.testing.assert_array_equal(batches.indices(1, 10, 4, range(3, 8)), whole[3:8])


def test_augmentation_reaches_every_shift_and_mirror():
    images = np.zeros((300, 5, 9, 1), np.uint8)
    images[:, 2, 1] = 1
    _, rows, columns, _ = np.nonzero(
        np.asarray(batches.augment(jax.random.key(0), images, 1, 1.0, True))
    )
    assert len(rows) == 300
    assert set(zip(rows, columns, strict=True)) == {
        (r, c) for r in (1, 2, 3) for c in (0, 1, 2, 6, 7, 8)
    }


def test_shift_probability_leaves_the_other_images_alone():
    images = np.tile(np.arange(25, dtype=np.uint8).reshape(5, 5, 1), (2000, 1, 1, 1))
    moved = (batches.augment(jax.random.key(0), images, 1, 0.45, False) != images).any((1, 2, 3))
    assert moved.mean() == pytest.approx(0.45 * 8 / 9, abs=0.04)


@pytest.mark.parametrize("seed", range(5))
def test_warping_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    image, (down, right, angle, growth) = (
        rng.random((7, 9, 2), "f4"),
        rng.uniform(-0.5, 0.5, 4) * [8, 8, 2, 1],
    )
    matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) / (
        1 + growth
    )
    offset = [3, 4] - matrix @ [3 + down, 4 + right]
    expected = [
        scipy.ndimage.affine_transform(plane, matrix, offset, order=1, mode="grid-constant")
        for plane in image.transpose(2, 0, 1)
    ]
    warped = batches.warp(image, down, right, angle, growth)
    np.testing.assert_allclose(warped, np.stack(expected, -1), atol=1e-5)


def test_distortion_leaves_the_other_images_as_they_are(rng):
    images = rng.random((400, 6, 6, 1), "f4")
    same = (batches.distort(jax.random.key(0), images, 1, 10, 0.1, 0.6) == images).all((1, 2, 3))
    assert 0.32 < same.mean() < 0.48
