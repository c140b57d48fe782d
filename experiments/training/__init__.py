"""The pipeline: dense training, pruning, retraining."""
