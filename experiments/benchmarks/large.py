from experiments.benchmarks.step import Decoder  # noqa: F401
