"""The light path for the Llama family, which needs no PyTorch: its files, tokens and run."""
