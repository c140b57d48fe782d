"""Every public function gives the same result for PyTorch's tensors as for NumPy's arrays."""

import collections
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import torch
from torch import nn

import admm
from admm.common.tensors import as_arrays
from admm.interop.pytorch import from_numpy

pytestmark = pytest.mark.slow

QUIET = {"report": None}


def apply(params, x):
    return jax.nn.relu(x @ params["0.weight"].T) @ params["2.weight"].T


def module(x):
    layers = nn.Linear(4, 6, bias=False), nn.ReLU(), nn.Linear(6, 2, bias=False)
    return nn.Sequential(*layers).to(getattr(torch, str(x.dtype).removeprefix("torch.")))


def one_update(optimizer, params):
    return optimizer.update(params, optimizer.init(params), params)[0]


def dual(params):
    return admm.init_dual(params, 0.5, rho=0.5)


def nonzero(params):
    return {name: weight != 0 for name, weight in params.items()}


def shrink(params, x):
    small_apply, small = admm.shrink(apply, params, x, **QUIET)
    return small, small_apply(small, x)


def export(params, x):
    admm.export(apply, params, x, "net.c")
    with open("net.c") as file:
        return file.read()


def load(params, _):
    admm.save("weights.npz", params)
    return admm.load("weights.npz", like=params)


def quantize_pretrained(params, x):
    return admm.quantize_pretrained(apply, params, [x], admm.Int(4), damping=1, **QUIET).params


def status(params, _):
    optimizer = admm.prune(optax.sgd(0.1), 0.5)
    return admm.status(optimizer.update(params, optimizer.init(params), params)[1])[:3]


def tree_map_params(params, _):
    optimizer = admm.prune(optax.adam(0.1), 0.5)
    return admm.tree_map_params(optimizer, lambda _, w: w, optimizer.init(params), params).masks


def to_torch(params, x):
    small = {"0.weight": params["0.weight"][1:], "2.weight": params["2.weight"][:, 1:]}
    return [w.float().tolist() for w in admm.to_torch(module(x), small, x).parameters()]


# Each takes the weights and a batch.
CALLS = {
    "apply_masks": lambda p, x: admm.apply_masks(p, nonzero(p)),
    "converged": lambda p, x: admm.converged(admm.Residuals({"w": x[0, 0]}, {"w": x[0, 1]}), 9.0),
    "distill": lambda p, x: admm.distill(apply, p, [x], lambda x: x[:, :2], 4, **QUIET),
    "equalize": lambda p, x: admm.equalize(p, admm.trace(apply, p, x)),
    "export": export,
    "from_torch": lambda p, x: admm.from_torch(module(x), check=False)[0](p, x),
    "gradual": lambda p, x: one_update(admm.gradual(optax.sgd(0.1), 0.5, 100), p),
    "hold_zeros": lambda p, x: one_update(admm.hold_zeros(nonzero(p)), p),
    "init_dual": lambda p, x: dual(p),
    "iterative": lambda p, x: one_update(admm.iterative(optax.sgd(0.1), 0.5, 100), p),
    "load": load,
    "masks": lambda p, x: admm.masks(p, 0.5),
    "project": lambda p, x: admm.project(p, 0.5),
    "proximal_penalty": lambda p, x: one_update(admm.proximal_penalty(dual(p)), p),
    "prune": lambda p, x: one_update(admm.prune(optax.sgd(0.1), 0.5), p),
    "prune_pretrained": lambda p, x: admm.prune_pretrained(apply, p, [x], 0.5, damping=1, **QUIET),
    "quantize": lambda p, x: one_update(admm.quantize(optax.sgd(0.1), 2, 40), p),
    "quantize_pretrained": quantize_pretrained,
    "rho_at": lambda p, x: admm.rho_at(1, 3, abs(x[0, 0]), abs(x[0, 1])),
    "saliency": lambda p, x: admm.saliency(p, optax.ScaleByRmsState(nu=nonzero(p))),
    "save": load,
    "second_order": lambda p, x: one_update(admm.second_order(0.1), p),
    "set_rho": lambda p, x: admm.set_rho(dual(p), abs(x[0, 0])),
    "shrink": shrink,
    "status": status,
    "summary": lambda p, x: repr(admm.summary(p)),
    "to_torch": to_torch,
    "trace": lambda p, x: repr(admm.trace(apply, p, x)),
    "tree_map_params": tree_map_params,
    "update_dual": lambda p, x: admm.update_dual(dual(p), p, 0.5),
    "w_step": lambda p, x: one_update(admm.w_step(optax.sgd(0.1), dual(p), nonzero(p)), p),
}
FUNCTIONS = [name for name in admm.__all__ if inspect.isfunction(getattr(admm, name))]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_tensors_that_need_gradients_give_what_arrays_give(name, tmp_path, monkeypatch):
    """NumPy can read neither bfloat16 nor a tensor that needs a gradient by itself."""
    monkeypatch.chdir(tmp_path)
    dtype = "float32" if name == "export" else "bfloat16"  # C has no bfloat16.
    rng = np.random.default_rng(0)
    params = {"0.weight": rng.normal(size=(6, 4)), "2.weight": rng.normal(size=(2, 6))}
    params["2.weight"][:, 0] = 0
    values = params, rng.normal(size=(40, 4))
    arrays = jax.tree.map(lambda x: x.astype(jnp.dtype(dtype)), values)

    def as_tensor(array):
        return torch.tensor(array.astype("f"), dtype=getattr(torch, dtype), requires_grad=True)

    tensors = jax.tree.map(as_tensor, arrays)
    found, expected = CALLS[name](*tensors), CALLS[name](*arrays)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for leaf, expected_leaf in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert not torch.is_tensor(leaf)
        np.testing.assert_array_equal(leaf, expected_leaf, strict=True)
    for tensor, array in zip(jax.tree.leaves(tensors), jax.tree.leaves(arrays), strict=True):
        assert tensor.tolist() == array.astype(float).tolist()


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "float16", "float8_e4m3fn", "int64"])
def test_values_and_dtypes_survive_both_ways(dtype):
    tensor = torch.tensor([[1.0, -2.0], [0.0, 6.0]]).to(getattr(torch, dtype)).T
    tensor.requires_grad_(tensor.is_floating_point())
    array = as_arrays({"x": [tensor]})["x"][0]
    assert array.dtype.name == dtype and array.astype(float).tolist() == [[1, 0], [-2, 6]]
    back = from_numpy(array)
    assert back.dtype == tensor.dtype and back.float().tolist() == [[1, 0], [-2, 6]]


def test_a_tree_without_tensors_is_the_same_object():
    tree = {"x": np.ones(2), "settings": collections.UserDict(name="a")}
    assert as_arrays(tree) is tree


def test_a_tokenizers_mapping_and_a_tensor_without_values():
    batch = collections.UserDict(ids=torch.ones(2, 3, device="meta"), name="a")
    assert as_arrays([batch]) == [{"ids": jax.ShapeDtypeStruct((2, 3), "float32"), "name": "a"}]
