"""`llama --megabytes`: a type for each matrix, so that the file fits and its outputs change least.

`sensitivity` measures how much an error in each weight changes the outputs. `divergences` turns
that into the KL divergence that each type would cause in each matrix. These add up, so the best
`choice` is a `knapsack` problem.
"""

from admm.recipes.llama.sizes.choice import check, choose

__all__ = ["check", "choose"]
