"""Shrinking a pruned chain of layers, and writing it as ONNX or C."""
