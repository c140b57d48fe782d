"""Batches of unlabelled examples."""
