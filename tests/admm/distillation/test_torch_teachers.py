"""A teacher in PyTorch."""

import numpy as np
import optax
import pytest
import torch
from torch import nn

import admm

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("as_function", [False, True], ids=["module", "function of tensors"])
def test_the_student_learns_the_teachers_weights(as_function):
    torch.manual_seed(0)
    module = nn.Sequential(nn.Linear(6, 2, bias=False), nn.Dropout(0.5)).train(not as_function)
    module[0].eval()
    modes = [part.training for part in module.modules()]
    dense, batches = module[0].weight, list(torch.randn(25, 32, 6))
    teacher = (lambda x: module(x)) if as_function else module
    found = admm.distill(lambda w, x: x @ w.T, dense / 2, batches, teacher, 100, report=None)
    np.testing.assert_allclose(found, dense.detach(), atol=0.02)
    assert [part.training for part in module.modules()] == modes


def test_weight_decay_leaves_the_buffers_of_a_module_alone():
    torch.manual_seed(0)
    module = nn.Sequential(nn.Linear(6, 4), nn.BatchNorm1d(4)).eval()
    module[1].running_mean.normal_()
    batches = list(torch.randn(10, 32, 6))
    apply, params = admm.from_torch(module)
    params["0.weight"] = params["0.weight"] / 2
    optimizer = optax.adamw(0.01, weight_decay=0.1)
    found = admm.distill(apply, params, batches, module, 32, optimizer=optimizer, report=None)
    assert found is not params
    np.testing.assert_array_equal(found["1.running_mean"], module[1].running_mean)
