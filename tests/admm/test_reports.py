import numpy as np
import optax
import pytest

import admm
from tests.admm.storage.test_archive import PARAMS
from tests.admm.test_wrapper_in_use import START, X, train


def test_summary_counts_weights_and_products():
    table = admm.summary(PARAMS, uses={"fc": 10})
    assert table.layers == {"fc": (6, 5, 60, 50)}
    assert str(table).splitlines()[-1].split() == ["Total", "6", "5", "83.33%", "1.2×", "60", "50"]


def test_a_hasty_cut_is_reported_with_its_layers():
    (_, state), _ = train(admm.prune(optax.adam(1e-3), {"b": 4}, total_steps=10), 10)
    with pytest.warns(UserWarning, match="far from convergence in b .*rho_final"):
        admm.status(state)


def test_status_knows_the_slices_of_a_stack():
    w = {"w": np.stack([START["a"], 1e-3 * START["a"]])}
    layers = admm.trace(lambda p, x: [x @ w for w in p["w"]], w, X)
    tx = admm.prune(optax.sgd(1e-3), 0.2, total_steps=1, layers=layers)
    with pytest.warns(UserWarning):
        assert admm.status(tx.update(w, tx.init(w), w)[1]).emptied == ["w[1]"]
