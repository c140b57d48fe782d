import copy
import csv
import json
import warnings

import pytest

from experiments.reporting import comparison, log
from experiments.task import ACCURACY, LOSS
from tests.helpers import ROOT


@pytest.fixture
def run():
    return json.loads((ROOT / "experiments/released/lenet5-paper.json").read_text())


def test_spread_is_the_sample_standard_deviation():
    assert comparison.spread([0.90, 0.92, 0.94], ACCURACY) == "92.00 ± 2.00"
    assert comparison.spread([0.001, 0.002, 0.003], LOSS) == "0.002000 ± 0.0010"


@pytest.mark.parametrize(
    "metric, converged, uncut, cut, message",
    [
        (ACCURACY, True, 0.99, 0.99, "ADMM converged"),
        (ACCURACY, False, 0.99, 0.9895, "cut was free"),
        (ACCURACY, False, 0.99, 0.97, "did not converge"),
        (ACCURACY, False, 0.1, 0.1, "did not converge"),
        (LOSS, False, 2.0, 2.01, "cut was free"),
        (LOSS, False, 2.0, 2.1, "did not converge"),
    ],
)
def test_only_a_costly_cut_is_called_unconverged(run, metric, converged, uncut, cut, message):
    key = f"validation_{metric.name}"
    run["dense"][key] = 0.99
    run["admm"] |= {"converged": converged, key: uncut}
    run["cut"][key] = cut
    assert message in log.describe(run, metric)


def test_a_warning_is_shown_once_with_the_advice_for_its_class(capsys):
    with log.plain_warnings({RuntimeWarning: "Try again.", Warning: "Never mind."}):
        warnings.simplefilter("always")
        for _ in range(2):
            warnings.warn("It is late.", RuntimeWarning, stacklevel=1)
    assert capsys.readouterr().out == "Warning: It is late. Try again.\n"


@pytest.mark.parametrize(
    ("steered", "advice"), [(False, "a larger --rho_final"), (True, "more --steps_per_iteration")]
)
def test_a_run_that_did_not_converge_gets_advice_that_suits_its_rho(run, steered, advice):
    run["config"]["steer_rho"] = steered
    run["admm"] |= {"converged": False, "validation_accuracy": 0.9}
    run["cut"]["validation_accuracy"] = 0.5
    assert f"try {advice}." in log.describe(run, ACCURACY)


def test_a_sweep_counts_the_steps_of_a_borrowed_dense_model(run, tmp_path):
    run["config"] |= {"init_from": "", "dense_steps": 20}
    run["steps"] = {"dense": 20, "admm": 10, "retrain": 5}
    for model in ("dense", "pruned", "admm", "cut"):
        run[model] |= {"validation_loss": 0.5, "test_loss": 0.25}
    borrower = copy.deepcopy(run)
    borrower["config"]["init_from"] = "dense.npz"
    borrower["steps"] = {"dense": 0, "admm": 0, "retrain": 15}
    points = [{"method": "admm"}, {"method": "gradual"}]
    table = comparison.report(tmp_path, points, [run, borrower], LOSS)
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    assert [row["steps"] for row in rows] == ["35", "35"]
    assert float(rows[0]["pruned_test_loss"]) == 0.25
    assert "validation loss" in table


def test_a_sweeps_tables_say_how_admm_ended_and_keep_text_as_text(run, tmp_path):
    run["admm"] |= {"converged": False, "residual": 0.02, "validation_accuracy": 0.99}
    run["cut"]["validation_accuracy"] = 0.95
    baseline = {key: value for key, value in run.items() if key != "cut"}
    points = [
        {"rho": "1", "method": "admm", "keep": "*_a|b:5%"},
        {"rho": "", "method": "gradual", "keep": "9"},
    ]
    comparison.report(tmp_path, points, [run, baseline], ACCURACY)
    ours, theirs = csv.DictReader((tmp_path / "sweep.csv").read_text("utf-8").splitlines())
    assert (ours["converged"], ours["residual"], theirs["converged"]) == ("False", "0.02", "")
    assert float(ours["lost_at_cut"]) == pytest.approx(0.04)
    assert r"\*\_a\|b:5%" in (tmp_path / "sweep.md").read_text("utf-8")
    row = (tmp_path / "sweep.tex").read_text("ascii").splitlines()[4]
    assert row.startswith(r"1 & admm & {*}\_a$|$b:5\% & 1 & 40.2$\times$")
    assert row.endswith(r"0/1 & 2.0e-02 & 4.00 \\")
    pdf = (tmp_path / "sweep.pdf").read_bytes()
    assert pdf.startswith(b"%PDF") and b"Type3" not in pdf
