"""Image classification data: sources, checks and batches."""
