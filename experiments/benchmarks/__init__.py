"""The measurements behind the commands `benchmark`, `compare_gguf` and `emulate`."""
