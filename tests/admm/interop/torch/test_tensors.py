"""Tensors become arrays with the same values."""

import collections

import jax
import numpy as np
import pytest
import torch

from admm.common.tensors import as_arrays
from admm.interop.torch.tensors import from_numpy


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
