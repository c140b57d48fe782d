"""What commit 5b62f30 stored still opens. test_interface.py holds what it offered."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import orbax.checkpoint as ocp
import pytest

import admm
from admm.jobs import workdir
from tests.helpers import assert_trees_close, metrics
from tests.promises import programs

STORED = Path(__file__).with_name("stored")
FOLDERS = {"shared": "small-admm-seed0-6d9113d0", "channels": "small-admm-seed0-2c9bf2a9"}


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))
    monkeypatch.setattr("sys.argv", ["small"])
    programs.write_data()


def test_weights_open():
    loaded = admm.load(STORED / "weights.npz")
    assert jax.tree.all(
        jax.tree.map(lambda a, b: a.dtype == b.dtype and (a == b).all(), loaded, programs.WEIGHTS)
    )


def test_a_saved_prune_state_restores_and_goes_on(stored):
    with ocp.StandardCheckpointer() as checkpointer:
        carry = checkpointer.restore(Path("prune_state").resolve(), programs.wrapper(0))
    phase, step, iteration, primal, change, emptied = admm.status(carry[1])
    assert (phase, step, iteration, emptied) == ("admm", 5, 1, []) and 0 < change < primal
    assert_trees_close(programs.wrapper(5, carry)[0], admm.load("prune_final.npz"), 1e-6)


@pytest.mark.parametrize("name", programs.RUNS)
def test_results_open(stored, capsys, name):
    assert programs.run(*programs.RUNS[name], f"--workdir=finished/{name}") == 0
    output = capsys.readouterr().out
    assert "finished already" in output and "dense 50.00%" in output


@pytest.mark.parametrize("name", programs.RUNS)
def test_a_stopped_run_is_found_and_ends_as_it_would_have(stored, capsys, name):
    assert programs.run(*programs.RUNS[name]) == 0
    assert "Resuming from step 25" in capsys.readouterr().out
    folder = Path("runs", FOLDERS[name])
    expected = admm.load(f"finished/{name}/pruned.npz")
    assert_trees_close(admm.load(folder / "pruned.npz"), expected, 1e-5)
    assert [line["step"] for line in metrics(folder)] == [10, 15, 20, 25, 30, 35]
    old, new = (
        json.loads((f / "results.json").read_text()) for f in (Path("finished", name), folder)
    )
    assert set(old) <= set(new) and old["layers"] == new["layers"]


def test_a_new_setting_changes_the_folder_only_when_it_is_used():
    configs = programs.PRESET, dataclasses.replace(programs.PRESET, image_size="6")
    plain, resized = (workdir.settings("small", config, "0") for config in configs)
    before = {name: value for name, value in plain.items() if name != "image_size"}
    assert workdir.default(before) == workdir.default(plain) != workdir.default(resized)
