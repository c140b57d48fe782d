"""Pruning and quantizing a trained model one layer at a time, from unlabelled inputs.

Start with problem.py, which states the regression that each layer poses. Every pass through a model
then has these steps, each of which returns what the next one takes:

  calibration = calibrate(apply, params, batches)          trace once for each shape of batch
  uses = tasks.find_uses(calibration, layers)              where each layer meets the data
  measured = sensitivity.measure(calibration, paths)       the backward pass
  to_do = tasks.weighted(calibration, uses, measured)      each layer's rows, in order of use
  walk = Walk(calibration)                                 the batches, before the first layer
  for task in to_do:
      problem = walk.pose(task)                            the sums of its rows, by sums.py
      walk.store(layer, the solver's weights)

The passes differ in the set that their solver searches:

  pass         set                          solver
  pruning      few weights                  ADMM, in layer_solver
  quantizing   a grid of integers           ADMM, in layer_solver
  groupwise    few channels and heads       greedy elimination, in elimination
  blockwise    the caller's, on a model that is too large to hold at once
"""
