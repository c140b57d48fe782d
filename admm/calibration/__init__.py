"""Running a model on unlabelled examples, to pose a regression problem for each of its layers.

Start with problem.py, which states that problem. Each step below returns what the next one takes:

  calibration = calibrate(apply, params, batches)          trace once for each shape of batch
  uses = tasks.find_uses(calibration, layers)              where each layer meets the data
  measured = sensitivity.measure(calibration, paths)       the backward pass
  to_do = tasks.weighted(calibration, uses, measured)      each layer's rows, in order of use
  walk = Walk(calibration)                                 the batches, before the first layer
  for task in to_do:
      problem = walk.pose(task)
      walk.store(layer, the solver's weights)
"""
