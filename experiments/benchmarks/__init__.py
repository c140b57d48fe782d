"""The measurements behind `python -m experiments.benchmark`."""
