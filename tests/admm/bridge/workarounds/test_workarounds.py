"""What we mend in torchax, against PyTorch itself."""

import itertools

import jax
import numpy as np
import pytest
import torch
import transformers
from torch import nn
from torch.nn import functional

import admm
from tests.helpers import finish, start

pytestmark = pytest.mark.slow

X = torch.from_numpy(np.random.default_rng(0).normal(size=(2, 4, 6, 7)).astype("f"))


class Calls(nn.Module):
    """Gives each function its own copy of the input."""

    def __init__(self, *functions):
        super().__init__()
        self.functions = functions
        self.layers = nn.ModuleList(f for f in functions if isinstance(f, nn.Module))

    def forward(self, x):
        return [function(x.clone()) for function in self.functions]


def assert_agrees(*functions):
    module = Calls(*functions).eval()
    apply, params = admm.from_torch(module, check=False)
    pairs = zip(jax.jit(apply)(params, X.numpy()), module(X), functions, strict=True)
    for found, expected, function in pairs:
        np.testing.assert_allclose(found, expected.detach(), atol=1e-5, err_msg=str(function))


def test_transposed_convolutions():
    torch.manual_seed(0)
    assert_agrees(
        nn.ConvTranspose2d(4, 6, 3, stride=2, padding=1, output_padding=1, groups=2),
        nn.ConvTranspose2d(4, 8, (2, 3), dilation=2, groups=4, bias=False),
        nn.ConvTranspose2d(4, 3, 4, stride=2, padding=1),
        nn.Sequential(nn.Flatten(2), nn.ConvTranspose1d(4, 4, 3, stride=3, groups=2)),
    )


def test_pools():
    pools = [nn.AvgPool3d(2, ceil_mode=True), nn.AvgPool2d(3, 2, 1, True, divisor_override=2)]
    for width, stride, padding, ceil_mode in itertools.product(
        (2, 3), (2, 3), (0, 1), (False, True)
    ):
        pools.append(nn.MaxPool2d(width, stride, padding, ceil_mode=ceil_mode))
        pools.append(nn.AvgPool2d(width, stride, padding, ceil_mode, count_include_pad=True))
        pools.append(nn.AvgPool2d(width, stride, padding, ceil_mode, count_include_pad=False))
    assert_agrees(*pools, lambda x: functional.avg_pool1d(x[0], 4, 2, 1, ceil_mode=True))


def test_group_norm():
    layer = nn.GroupNorm(2, 4)
    layer.weight.data, layer.bias.data = X[0, 0, :2, :4].clone()
    assert_agrees(layer, nn.GroupNorm(1, 4, affine=False))


def test_writes_reach_the_base_exactly_where_they_do_in_pytorch():
    def base_after(write):
        return lambda x: (write(x), x)[1]

    def view_after_a_write_to_its_base(x):
        view = x.transpose(1, 2)[0]
        x.add_(1)
        return view

    writes = [
        lambda x: x.view(2, -1).mul_(2),
        lambda x: x.permute(0, 2, 3, 1)[..., 1].sigmoid_(),
        lambda x: x.chunk(2, 1)[1].relu_(),
        lambda x: x.unbind(1)[2].zero_(),
        lambda x: x.flatten(1).clamp_(0, 1),
        lambda x: x[:, 0].copy_(x[0, 1, 0]),
        lambda x: x.unsqueeze_(1),
        # These write to copies.
        lambda x: x.transpose(1, 2).contiguous().add_(1),
        lambda x: x.transpose(1, 2).reshape(2, -1).add_(1),
        lambda x: x[[1, 0]].add_(1),
        lambda x: x.type_as(x.long()),
    ]
    assert_agrees(*map(base_after, writes), view_after_a_write_to_its_base)


def test_devices():
    def without_autocast(x):
        with torch.autocast(x.device.type, enabled=False):
            return x + torch.ones_like(x, device=x.device)

    assert_agrees(without_autocast, lambda x: x + torch.arange(7))


def test_attention_with_a_query_whose_keys_are_all_masked():
    allowed = torch.ones(6, 6, dtype=bool).tril(-1)
    bias = torch.where(allowed, X[0, 0, :, :6], -torch.inf)
    attend = functional.scaled_dot_product_attention
    functions = [
        lambda x: attend(x, x, x, allowed),
        lambda x: attend(x, x, x, bias, scale=0.5),
        lambda x: attend(x, x[:, :2, :4], x[:, 2:, :4], is_causal=True, enable_gqa=True),
    ]
    assert_agrees(*functions)
    apply, params = admm.from_torch(Calls(functions[0]), check=False)
    gradient = jax.jit(jax.grad(lambda x: apply(params, x)[0].sum()))(X.numpy())
    x = X.clone().requires_grad_()
    functions[0](x).sum().backward()
    np.testing.assert_allclose(gradient, x.grad, atol=1e-4)


def test_a_llama_that_is_padded_on_the_left():
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
    config = transformers.LlamaConfig(vocab_size=9, num_hidden_layers=2, **sizes)
    module, mask = transformers.LlamaModel(config).eval(), np.array([[0, 0, 1, 1, 1]])
    apply, params = admm.from_torch(module, check=False)
    found = jax.jit(apply)(params, 5 * mask, mask)["last_hidden_state"]
    expected = module(torch.tensor(5 * mask), torch.tensor(mask)).last_hidden_state
    np.testing.assert_allclose(found, expected.detach(), atol=1e-4)


def test_what_forward_caches_is_not_kept_between_calls():
    class Grid(nn.Module):
        def __init__(self):
            super().__init__()
            self.grids = {}

        def forward(self, x):
            if x.shape not in self.grids:
                self.grids[x.shape] = torch.arange(x.shape[-1], device=x.device)
            return x + self.grids[x.shape]

    apply, params = admm.from_torch(Grid())
    for call in (jax.jit(apply), apply, apply):
        np.testing.assert_allclose(call(params, X.numpy()), X + torch.arange(7))


def test_pytorch_is_left_as_it_was():
    program = """
import os, sys, torch, torch._decomp, admm
def state():
    return (
        torch.accelerator.current_accelerator(), torch._C._get_privateuse1_backend_name(),
        torch.backends.mha.get_fastpath_enabled(), hasattr(torch, "privateuseone"),
        [f for f in torch._decomp.decomposition_table.values() if "torchax" in f.__module__],
        torch.get_rng_state().tolist(), "ENABLE_RUNTIME_UPTIME_TELEMETRY" in os.environ,
    )
module, x = torch.nn.Linear(2, 2), torch.rand(3, 2)
before = state()
apply, params = admm.from_torch(module)
apply(params, x)
assert state() == before
with torch.random.fork_rng():
    print(len(list(torch.utils.data.DataLoader(x, pin_memory=True))))
"""
    assert finish(start("-W", "ignore", "-c", program)).split()[-1] == "3"
