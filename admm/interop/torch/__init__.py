"""What the library knows of PyTorch. Importing this package does not import PyTorch.

| File | Its job |
| --- | --- |
| `tensors` | tensors to arrays, and back |
| `modules` | finding a module's weights, copying it, and calling it in PyTorch |
| `function` | a module as a JAX function |
| `workarounds/` | all that is mended in torchax, which runs PyTorch's operations in JAX |
| `first_inputs`, `comparison` | when and how that function is compared with the module |
| `resizing`, `training_heads`, `configuration` | a module with narrower weights |
"""

from admm.interop.torch.tensors import is_tensor, to_numpy

__all__ = ["is_tensor", "to_numpy"]
