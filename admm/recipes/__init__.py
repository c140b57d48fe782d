"""What `experiments.llama` and `experiments.hub` share: sources, text, methods and the workdir."""
