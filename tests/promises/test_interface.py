"""The names, arguments, fields and flags that releases offered are all still there."""

import importlib
import inspect
import json
import re

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import admm
from tests.promises import programs

# A default follows "=", "*" marks a keyword, and "..." or "**" an argument that takes all the rest.
ARGUMENTS = {
    "NM": "n m axis=None",
    "Blocks": "shape keep",
    "Channels": "keep",
    "Dual": "z u rho",
    "Heads": "keep",
    "Int": "bits block=None inputs=False",
    "MACs": "keep",
    "Quantized": "params layers",
    "Report": "name error done total weights",
    "Residuals": "primal change",
    "Status": "phase step iteration primal_residual change_residual emptied",
    "Structured": "keep multiple_of=8",
    "Summary": "layers notes=()",
    "apply_masks": "params masks",
    "converged": "residuals epsilon",
    "distill": "apply params batches teacher steps=400 *rate=1.0 *optimizer=None *held_out=None "
    "*report=",
    "equalize": "params layers",
    "export": "apply params example path *shapes=None *constraints=()",
    "from_torch": "module",
    "hold_zeros": "masks",
    "init_dual": "params keep rho layers=None exclude=()",
    "load": "path like=None",
    "masks": "params keep layers=None exclude=()",
    "project": "params keep layers=None exclude=()",
    "proximal_penalty": "dual",
    "prune": "optimizer keep rho=None steps_per_iteration=None iterations=None start_step=None "
    "*rho_final=None *epsilon=None *total_steps=None *layers=None *exclude=()",
    "prune_pretrained": "apply params batches keep *exclude=() *damping= *report=",
    "quantize": "optimizer bits total_steps *rho=0.001 *layers=None *exclude=()",
    "quantize_pretrained": "apply params batches grid *exclude=() *damping= *report=",
    "rho_at": "iteration iterations rho rho_final",
    "save": "path params",
    "set_rho": "dual rho",
    "shrink": "apply params ...example_inputs *report=",
    "status": "opt_state",
    "summary": "params uses=None layers=None",
    "to_torch": "module params ...example_inputs **keywords",
    "trace": "apply params ...example_inputs",
    "tree_map_params": "optimizer f state ...rest *transform_non_params=None *is_leaf=None",
    "update_dual": "dual params keep layers=None exclude=()",
    "w_step": "optimizer dual masks",
}
IMPORTS = {
    "admm.extend": "masks_for prune_with",
    "experiments.cli": "run_experiment",
    "experiments.config": "Config Experiment",
    "experiments.models.chain": "Chain Conv Convolution Dense Pool Relu",
}
FLAGS = json.loads((programs.HERE / "flags.json").read_text())  # By command, with their choices.


@pytest.mark.parametrize("name", ARGUMENTS)
def test_released_arguments_keep_their_places_and_new_ones_are_optional(name):
    assert name in admm.__all__
    found = dict(inspect.signature(getattr(admm, name)).parameters)
    order = list(found)
    for place, released in enumerate(ARGUMENTS[name].split()):
        argument, optional, default = released.lstrip("*.").partition("=")
        parameter = found.pop(argument)
        assert (parameter.kind == parameter.VAR_POSITIONAL) == released.startswith("...")
        assert (parameter.kind == parameter.VAR_KEYWORD) == released.startswith("**")
        if not released.startswith("*"):
            assert order[place] == argument and parameter.kind != parameter.KEYWORD_ONLY
        assert not optional or parameter.default is not parameter.empty
        assert not default or repr(parameter.default) == default
    assert all(new.default is not new.empty for new in found.values())


def test_what_is_returned_keeps_its_fields():
    params, reports = {"w": jnp.arange(1.0, 9).reshape(4, 2)}, []
    status = admm.status(admm.prune(optax.sgd(1), 4).init(params))
    assert " ".join(status._fields) == (
        "phase step iteration primal_residual change_residual emptied"
    )
    table = admm.summary(admm.project(params, 4))
    assert (table.compression, table.notes, list(table.layers)) == (2, (), ["w"])
    assert table.total._asdict() == {"weights": 8, "kept": 4, "macs": 0, "macs_kept": 0}
    x = np.random.default_rng(0).normal(size=(64, 4)).astype("f")
    admm.prune_pretrained(lambda p, x: x @ p["w"], params, [x], 4, report=reports.append)
    [(name, error, done, total, weights)] = reports
    assert (name, done, total, weights.shape) == ("w", 1, 1, (1, 4, 2)) and 0 < error < 1
    assert reports[0]._fields == ("name", "error", "done", "total", "weights")


def test_results_have_the_public_types():
    params = {"a": jnp.ones((2, 3)), "b": jnp.array([[1.0], [0.0], [2.0]])}
    x, reports = np.random.default_rng(0).normal(size=(64, 2)).astype("f"), []

    def apply(params, x):
        return jnp.tanh(x @ params["a"]) @ params["b"]

    assert isinstance(admm.trace(apply, params, x), admm.Layers)
    assert isinstance(admm.summary(params), admm.Summary)
    assert isinstance(admm.status(admm.prune(optax.sgd(1), 4).init(params)), admm.Status)
    admm.prune_pretrained(apply, params, [x], {"a": 4}, report=reports.append)
    assert [type(report) for report in reports] == [admm.Report]

    tables = []
    small_apply, small = admm.shrink(apply, params, x, report=tables.append)  # A pair, no more.
    assert small["a"].shape == (2, 2) and len(tables) == 1 and isinstance(tables[0], str)
    np.testing.assert_allclose(small_apply(small, x), apply(params, x), atol=1e-6)


@pytest.mark.parametrize("module", IMPORTS)
def test_documented_imports_are_there(module):
    assert set(IMPORTS[module].split()) <= set(dir(importlib.import_module(module)))


@pytest.mark.parametrize("command", FLAGS)
def test_each_command_keeps_its_flags_and_their_choices(command, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [command])
    assert programs.command(command, "--help") == 0
    listed = dict(re.findall(r"^  --(\w+)\n +(<[^>]*>)?", capsys.readouterr().out, re.MULTILINE))
    assert FLAGS[command].keys() - listed.keys() == set()
    for flag, choices in FLAGS[command].items():
        assert set(choices) <= set(re.findall(r"[\w.-]+", listed[flag])), flag
