"""What the library knows of Flax, optax and PyTorch. Importing it loads no framework."""
