"""Writes a model as C99 that holds only its non-zero weights. There are three stages:

1. `lowering` turns the program, for one example, into a `network` of four kinds of node.
   `lower_layers` and `lower_maps` hold its rules, and `builder` keeps track of the layouts.
2. `folding` merges nodes, such as a BatchNorm into the convolution before it.
3. `writer` puts the file together. `schedule` orders the loops and places the buffers, and `nodes`,
   `layers` and `copies` write the body of each node's function.
"""
