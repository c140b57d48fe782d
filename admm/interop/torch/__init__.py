"""PyTorch's tensors and modules, without importing PyTorch. `admm.bridge` builds on these."""
