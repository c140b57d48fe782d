"""A teacher in PyTorch."""

import numpy as np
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
