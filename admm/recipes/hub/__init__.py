"""Models of transformers, through PyTorch: their tasks, inputs, files, scores and run."""
