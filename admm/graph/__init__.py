"""Reading a model's jaxpr, in four steps.

flatten    makes it one flat `Program`.
roles      finds what each leaf does: a matrix, a bias, a table.
linking    finds the `Dimensions`: which axes of which values must keep the same indices.
channels   numbers the channels on those dimensions, and finds the entries of each.
"""
