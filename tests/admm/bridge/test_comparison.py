"""A function that differs from its module is refused, whoever brings its first inputs."""

import functools

import jax
import numpy as np
import pytest
import torch
from torch import nn

import admm

pytestmark = pytest.mark.slow

X = np.random.default_rng(0).normal(size=(40, 4)).astype("f")
QUIET = {"report": None}


@pytest.fixture(autouse=True)
def warm_caches(request, monkeypatch):
    """A refusal clears JAX's caches, which would slow down the other tests."""
    if "trace of jit" not in request.node.name:
        monkeypatch.setattr(jax, "clear_caches", lambda: None)


def is_in_torch(x):
    return type(x) is torch.Tensor


class WrongWhenNegative(nn.Module):
    """Stands for a fault of torchax that only real inputs show, since random ones are positive."""

    def forward(self, x):
        return x * 1 if is_in_torch(x) else x.abs()


class Spy(nn.Module):
    seen = []

    def forward(self, x):
        if is_in_torch(x):
            Spy.seen.append(x.numpy())
        return x


def network(first):
    torch.manual_seed(0)
    return nn.Sequential(nn.Sequential(first), nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 2))


WAYS_IN = {
    "call": lambda f, p, _: f(p, X),
    "trace": lambda f, p, _: admm.trace(f, p, X),
    "trace of shapes": lambda f, p, _: admm.trace(f, jax.eval_shape(lambda: p), X),
    "trace of jit": lambda f, p, _: admm.trace(jax.jit(f), p, X),
    "trace of a lambda": lambda f, p, _: admm.trace(lambda p, b: f(p, b["x"] / 2), p, {"x": X}),
    "shrink": lambda f, p, _: admm.shrink(f, p, X, **QUIET),
    "prune_pretrained": lambda f, p, _: admm.prune_pretrained(f, p, [X], 0.5, **QUIET),
    "keywords": lambda f, p, _: admm.prune_pretrained(f, p, [{"input": X}], 0.5, **QUIET),
    "student": lambda f, p, _: admm.distill(f, p, [X], lambda x: x[:, :2], **QUIET),
    "teacher": lambda f, p, _: admm.distill(
        lambda w, x: x @ w, X[:4, :2], [X], functools.partial(f, p), **QUIET
    ),
    "export": lambda f, p, folder: admm.export(f, p, X, folder / "net.c"),
}


@pytest.mark.parametrize("way", WAYS_IN)
def test_the_first_real_inputs_show_the_submodule_that_differs(way, tmp_path):
    apply, params = admm.from_torch(network(WrongWhenNegative()))
    with pytest.raises(ValueError, match=r"arises in the submodule '0.0' \(WrongWhenNegative\)"):
        WAYS_IN[way](apply, params, tmp_path)
    with pytest.raises(ValueError, match="differ from PyTorch's"):
        jax.jit(apply)(params, X)


def test_a_fault_between_two_submodules_is_their_parents():
    class Parent(nn.Sequential):
        def forward(self, x):
            return self[1](self[0](x) + is_in_torch(x))

    apply, params = admm.from_torch(network(Parent(nn.ReLU(inplace=True), nn.Tanh())))
    with pytest.raises(ValueError, match=r"on random inputs.*'0.0' \(Parent\)"):
        jax.jit(apply)(params, X)


def test_it_compares_once_on_two_examples_of_which_one_has_the_most_padding():
    Spy.seen.clear()
    apply, params = admm.from_torch(network(Spy()))
    x = X.copy()
    x[7, 1:] = 0
    for _ in range(2):
        admm.trace(apply, params, x)
        apply(params, x)
    np.testing.assert_array_equal(Spy.seen, [x[[0, 7]]])


def test_placeholders_do_not_count_as_real_inputs():
    apply, params = admm.from_torch(network(WrongWhenNegative()))
    admm.trace(apply, params, np.ones((1, 4), "f"))
    with pytest.raises(ValueError, match="WrongWhenNegative"):
        apply(params, X)


def test_modules_that_need_all_examples_or_branch_on_them_are_compared_too():
    class Picky(WrongWhenNegative):
        def forward(self, x):
            return super().forward(x.view(40, 4)) if x.sum() != 0 else x

    apply, params = admm.from_torch(network(Picky()))
    with pytest.raises(ValueError, match="Picky"):
        apply(params, X)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_rounding_is_no_difference(dtype):
    module, x = network(nn.GELU()).to(dtype), torch.from_numpy(X).to(dtype)
    apply, params = admm.from_torch(module)
    found = np.asarray(apply(params, x), float)
    np.testing.assert_allclose(found, module(x).detach().double(), atol=0.02)


def test_a_random_module_cannot_be_compared_and_says_so():
    class Noisy(nn.Module):
        def forward(self, x):
            return x + torch.randn_like(x)

    apply, params = admm.from_torch(network(Noisy()))
    with pytest.warns(UserWarning, match="not compared.*random"):
        apply(params, X)
