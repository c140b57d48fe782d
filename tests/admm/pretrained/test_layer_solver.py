"""The W-step of the layer solver, against NumPy in float64."""

import jax
import numpy as np
import pytest

from admm.pretrained import layer_solver


@pytest.mark.parametrize("rho", [0.3, 0.003])
def test_the_inverse_by_halves_is_as_exact_as_a_solve(rng, monkeypatch, rho):
    monkeypatch.setattr(layer_solver, "_LARGEST_WHOLE_INVERSE", 100)
    # Two feature groups, with fewer rows than inputs, which nearly all follow one direction.
    x = rng.normal(size=(2, 200, 1)) + 0.1 * rng.normal(size=(2, 200, 301))
    a = np.float32(x.mT @ x / 200 + rho * np.eye(301))
    layer = rng.normal(size=(1, 301, 8)).astype("f")
    wanted = np.hstack(np.linalg.solve(np.float64(a), np.stack(np.split(layer[0], 2, axis=1))))

    def error(columns, groups=1):
        part = np.s_[..., : 4 * groups]
        [found] = jax.jit(lambda a: layer_solver._linear_solver(a, columns)(layer[part]))(
            a[:groups]
        )
        return np.linalg.norm(found - wanted[part]) / np.linalg.norm(wanted[part])

    by_inverse = error(columns=1000)
    by_solve = error(columns=1)
    assert max(by_inverse, error(columns=1000, groups=2)) < 5 * by_solve < 0.02

    monkeypatch.setattr(layer_solver, "_LARGEST_INVERSE", 300)
    assert error(columns=1000) == by_solve != by_inverse
