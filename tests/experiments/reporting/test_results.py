import json

import pytest

from experiments.reporting import comparison, results
from tests.helpers import ROOT


def test_spread_is_the_sample_standard_deviation():
    assert comparison.spread([0.90, 0.92, 0.94]) == "92.00 ± 2.00"


@pytest.mark.parametrize(
    ("steered", "advice"), [(False, "a larger --rho_final"), (True, "more --steps_per_iteration")]
)
def test_a_run_that_did_not_converge_gets_advice_that_suits_its_rho(steered, advice):
    run = json.loads((ROOT / "tests/promises/stored/finished/channels/results.json").read_text())
    run["config"]["steer_rho"] = steered
    run["admm"] |= {"converged": False, "validation_accuracy": 0.9}
    run["cut"]["validation_accuracy"] = 0.5
    assert f"try {advice}." in results.describe(run)
