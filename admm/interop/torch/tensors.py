"""Between PyTorch's tensors and NumPy's arrays. A tensor can exist only once PyTorch is loaded."""

import sys
from typing import Any

import jax.numpy as jnp
import numpy as np


def is_tensor(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def dtype_of(tensor: Any) -> np.dtype:
    """Returns the NumPy dtype of the same name. JAX has taught NumPy bfloat16 and float8."""
    return jnp.dtype(str(tensor.dtype).removeprefix("torch."))


def to_numpy(tensor: Any) -> np.ndarray:
    """Returns the values of a tensor on any device. The result may share the tensor's memory."""
    tensor = tensor.detach().cpu().to_dense()
    dtype = dtype_of(tensor)
    if _is_unknown_to_torch(dtype):
        return tensor.float().numpy().astype(dtype)
    return tensor.numpy(force=True)


def from_numpy(array: Any) -> Any:
    """Returns a tensor on the CPU that holds a copy of a NumPy or JAX array."""
    import torch

    array = np.array(array, order="C")
    if _is_unknown_to_torch(array.dtype):
        return torch.from_numpy(array.astype(np.float32)).to(getattr(torch, array.dtype.name))
    return torch.from_numpy(array)


def _is_unknown_to_torch(dtype: np.dtype) -> bool:
    """PyTorch exchanges only NumPy's own dtypes. The others go through float32, without loss."""
    return dtype.name.startswith(("bfloat", "float8"))
