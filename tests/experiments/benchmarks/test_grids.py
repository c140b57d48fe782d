import numpy as np
import pytest

import admm
from admm import extend
from experiments.benchmarks import grids


def test_damping_is_chosen_on_validation_rows_and_the_error_is_that_of_test_rows(rng, monkeypatch):
    w = rng.normal(size=(40, 4)).astype("f")
    fitted, validation, test = rng.normal(size=(3, 99, 40)).astype("f")
    validation[:, 0] = test[:, 1] = 0
    rounded = extend.project_onto_grid(admm.Int(4, block=32), w, np.ones_like(w))

    def solver(hessian, aim, is_zero, grid, damping):
        """Spoils input 0, which validation does not see, at one damping, and otherwise input 1."""
        return rounded._replace(codes=rounded.codes.at[int(damping != 0.1)].set(0))

    solvers = {"GPTQ": lambda *_: rounded, "ADMM": solver}
    monkeypatch.setattr(grids, "_SOLVERS", solvers)
    problem = grids.Problem(w, *(x.T @ x for x in (fitted, validation, test)))
    kind, everything = grids.compare({"layer.0.output.dense": problem})

    found = np.array(rounded.codes * rounded.scales.repeat(32, axis=0)[:40])
    error_of_gptq = np.linalg.norm(test @ (found - w))
    found[0] = 0
    ratio = np.linalg.norm(test @ (found - w)) / error_of_gptq
    assert kind["Layers"] == "output.dense"
    assert everything["ADMM / GPTQ"] == pytest.approx(ratio, rel=1e-4)
