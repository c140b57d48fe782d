"""Reading a model's jaxpr, in four steps. `layers.trace` takes them for a user.

flatten    makes it one flat `Program`.
roles      finds what each leaf does: a matrix, a bias, a table.
linking    finds the `Dimensions`: which axes of which values must keep the same indices.
channels   numbers the channels on those dimensions, and finds the entries of each.

`removable` tells which channels can go whole, and `affine` what follows a layer's result. The other
files hold what those steps compute with: axes, labels, symbolic sizes, views and moves.
`exporting` has what the writers of ONNX and C share.
"""
